//! Batches in a file without a name, to be read back in any order.

use std::{fs::File, io::Write, ops::Range, os::unix::fs::FileExt, path::PathBuf};

use datafusion::{
    arrow::{
        array::RecordBatch,
        ipc::{reader::StreamReader, writer::StreamWriter},
    },
    common::{Result, internal_datafusion_err},
};

#[derive(Debug)]
pub struct Spill {
    folder: PathBuf,
    file: Option<File>,
    bytes: u64,
}

impl Spill {
    pub fn within(folder: PathBuf) -> Self {
        Self { folder, file: None, bytes: 0 }
    }

    pub fn is_used(&self) -> bool {
        self.file.is_some()
    }

    /// Gives the batch's place.
    pub fn write(&mut self, batch: &RecordBatch) -> Result<Range<u64>> {
        let mut writer = StreamWriter::try_new(Vec::new(), batch.schema_ref())?;
        writer.write(batch)?;
        let (bytes, start) = (writer.into_inner()?, self.bytes);
        let file = self.file.take().map_or_else(|| tempfile::tempfile_in(&self.folder), Ok)?;
        self.file.insert(file).write_all(&bytes)?;
        self.bytes += bytes.len() as u64;
        Ok(start..self.bytes)
    }

    pub fn read(&self, place: Range<u64>) -> Result<RecordBatch> {
        let lost = || internal_datafusion_err!("a spilled batch is lost");
        let mut bytes = vec![0; (place.end - place.start) as usize];
        self.file.as_ref().ok_or_else(lost)?.read_exact_at(&mut bytes, place.start)?;
        Ok(StreamReader::try_new(bytes.as_slice(), None)?.next().ok_or_else(lost)??)
    }
}
