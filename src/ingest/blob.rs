//! A file on disk or in an object store, for readers that block.

use std::{
    fs::File,
    io::{self, BufRead, ErrorKind, Read, Seek, SeekFrom},
    os::unix::fs::FileExt,
    path::Path,
    sync::Arc,
};

use bytes::{Buf, Bytes};
use datafusion::parquet::{
    self,
    file::reader::{ChunkReader, Length},
};
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::runtime::Handle;
use unskew_core::error::Result;

use crate::data::storage::Location;

/// Enough for a page header, which is what is most often read without a known length.
const FIRST_BLOCK_BYTES: u64 = 16 << 10;
const MAX_BLOCK_BYTES: u64 = 4 << 20;

#[derive(Clone)]
enum Origin {
    Local(Arc<File>),
    Stored(Arc<dyn ObjectStore>, object_store::path::Path, Handle),
}

/// Must not be read on one of the runtime's own threads.
#[derive(Clone)]
pub struct Blob {
    origin: Origin,
    pub bytes: u64,
}

impl Blob {
    pub fn local(path: &Path) -> Result<Self> {
        let file = File::open(path)?;
        Ok(Self { bytes: file.metadata()?.len(), origin: Origin::Local(file.into()) })
    }

    pub fn at(location: &Location, bytes: u64, store: &Arc<dyn ObjectStore>) -> Result<Self> {
        match location.local_path() {
            Some(path) => Self::local(&path),
            None => {
                Ok(Self { origin: Origin::Stored(store.clone(), location.object_path()?, Handle::current()), bytes })
            }
        }
    }

    pub fn read(&self, start: u64, length: u64) -> io::Result<Bytes> {
        let Some(end) = start.checked_add(length).filter(|&end| end <= self.bytes) else {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, "it points beyond its own end"));
        };
        match &self.origin {
            _ if length == 0 => Ok(Bytes::new()),
            Origin::Local(file) => {
                let mut bytes = vec![0; length as usize];
                file.read_exact_at(&mut bytes, start).map(|()| bytes.into())
            }
            Origin::Stored(store, path, runtime) => {
                runtime.block_on(store.get_range(path, start..end)).map_err(io::Error::other)
            }
        }
    }

    pub fn head(&self, most: u64) -> io::Result<Bytes> {
        self.read(0, most.min(self.bytes))
    }

    pub fn tail(&self, most: u64) -> io::Result<Bytes> {
        self.read(self.bytes.saturating_sub(most), most.min(self.bytes))
    }

    pub fn stream(&self, start: u64) -> Blocks {
        Blocks { blob: self.clone(), next: start, block: Bytes::new(), block_bytes: FIRST_BLOCK_BYTES }
    }
}

impl Length for Blob {
    fn len(&self) -> u64 {
        self.bytes
    }
}

impl ChunkReader for Blob {
    type T = Blocks;

    fn get_read(&self, start: u64) -> parquet::errors::Result<Blocks> {
        Ok(self.stream(start))
    }

    fn get_bytes(&self, start: u64, length: usize) -> parquet::errors::Result<Bytes> {
        Ok(self.read(start, length as u64)?)
    }
}

/// Reads further ahead the longer it is read.
pub struct Blocks {
    blob: Blob,
    next: u64,
    block: Bytes,
    block_bytes: u64,
}

impl BufRead for Blocks {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.block.is_empty() && self.next < self.blob.bytes {
            let length = (self.blob.bytes - self.next).min(self.block_bytes);
            self.block = self.blob.read(self.next, length)?;
            self.next += length;
            self.block_bytes = MAX_BLOCK_BYTES.min(self.block_bytes * 2);
        }
        Ok(&self.block)
    }

    fn consume(&mut self, bytes: usize) {
        self.block.advance(bytes);
    }
}

impl Read for Blocks {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.fill_buf()?.read(buffer)?;
        self.consume(bytes);
        Ok(bytes)
    }
}

impl Seek for Blocks {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let here = self.next - self.block.len() as u64;
        let there = match to {
            SeekFrom::Start(start) => Some(start),
            SeekFrom::End(by) => self.blob.bytes.checked_add_signed(by),
            SeekFrom::Current(by) => here.checked_add_signed(by),
        };
        let there = there.ok_or_else(|| io::Error::new(ErrorKind::InvalidData, "it points before its own start"))?;
        if (here..=self.next).contains(&there) {
            self.consume((there - here) as usize);
        } else {
            *self = self.blob.stream(there);
        }
        Ok(there)
    }
}
