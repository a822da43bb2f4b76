//! A file in an object store, for readers that block.

use std::{
    io::{self, Read},
    sync::Arc,
};

use bytes::{Buf, Bytes};
use datafusion::parquet::{
    errors::Result,
    file::reader::{ChunkReader, Length},
};
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use tokio::runtime::Handle;

/// Enough for a page header, which is what is read without a known length.
const BLOCK_BYTES: u64 = 16 << 10;

/// Must not be read on one of the runtime's own threads.
#[derive(Clone)]
pub struct StoredFile {
    pub store: Arc<dyn ObjectStore>,
    pub object: ObjectMeta,
    pub runtime: Handle,
}

impl Length for StoredFile {
    fn len(&self) -> u64 {
        self.object.size
    }
}

impl ChunkReader for StoredFile {
    type T = Blocks;

    fn get_read(&self, start: u64) -> Result<Blocks> {
        Ok(Blocks { file: self.clone(), next: start, block: Bytes::new() })
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        if length == 0 {
            return Ok(Bytes::new());
        }
        Ok(self.runtime.block_on(self.store.get_range(&self.object.location, start..start + length as u64))?)
    }
}

pub struct Blocks {
    file: StoredFile,
    next: u64,
    block: Bytes,
}

impl Read for Blocks {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.block.is_empty() {
            let length = self.file.len().saturating_sub(self.next).min(BLOCK_BYTES);
            self.block = self.file.get_bytes(self.next, length as usize).map_err(io::Error::other)?;
            self.next += length;
        }
        (&mut self.block).reader().read(buffer)
    }
}
