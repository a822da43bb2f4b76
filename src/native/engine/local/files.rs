//! Reads local Parquet files on the thread that decodes them.
//!
//! `object_store` hands each read to another thread. For a small table those hand-overs take longer than the decoding,
//! and each such thread holds on to memory of its own.

use std::{fs::File, ops::Range, os::unix::fs::FileExt, path::Path, sync::Arc};

use bytes::Bytes;
use datafusion::{
    common,
    datasource::{listing::PartitionedFile, physical_plan::ParquetFileReaderFactory},
    parquet::{
        arrow::{arrow_reader::ArrowReaderOptions, async_reader::AsyncFileReader},
        errors::{ParquetError, Result},
        file::metadata::{ParquetMetaData, ParquetMetaDataReader},
    },
    physical_plan::metrics::ExecutionPlanMetricsSet,
};
use futures::{FutureExt, future::BoxFuture};

#[derive(Debug)]
pub struct LocalFiles;

struct Reader {
    file: File,
    bytes: u64,
}

impl ParquetFileReaderFactory for LocalFiles {
    fn create_reader(
        &self,
        _: usize,
        file: PartitionedFile,
        _: Option<usize>,
        _: &ExecutionPlanMetricsSet,
    ) -> common::Result<Box<dyn AsyncFileReader + Send>> {
        let (path, bytes) = (Path::new("/").join(file.object_meta.location.as_ref()), file.object_meta.size);
        let file = File::open(&path)
            .map_err(|error| common::exec_datafusion_err!("{} cannot be read: {error}", path.display()))?;
        Ok(Box::new(Reader { file, bytes }))
    }
}

impl Reader {
    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        // A damaged footer may name any range.
        if range.start > range.end || range.end > self.bytes {
            return Err(ParquetError::EOF(format!(
                "the file has {} bytes, and its footer points to {range:?}",
                self.bytes
            )));
        }
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.file.read_exact_at(&mut bytes, range.start)?;
        Ok(bytes.into())
    }
}

impl AsyncFileReader for Reader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, Result<Bytes>> {
        std::future::ready(self.read(range)).boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        options: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, Result<Arc<ParquetMetaData>>> {
        let (footer, bytes) = (ParquetMetaDataReader::new().with_arrow_reader_options(options), self.bytes);
        async move { footer.load_and_finish(self, bytes).await.map(Arc::new) }.boxed()
    }
}
