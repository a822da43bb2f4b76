//! Writes each partition to a Parquet file of its own, wherever the partition runs.

use std::{io::Write as _, sync::Arc};

use bytes::Bytes;
use datafusion::{
    arrow::{
        array::{AsArray, RecordBatch, StringArray},
        datatypes::{DataType, Field, Schema, SchemaRef},
    },
    common::{DataFusionError, Result},
    execution::{SendableRecordBatchStream, TaskContext},
    parquet::{
        self,
        arrow::{AsyncArrowWriter, async_writer::AsyncFileWriter},
        basic::Compression,
        file::properties::{EnabledStatistics, WriterProperties, WriterPropertiesBuilder},
        schema::types::ColumnPath,
    },
};
use futures::{TryStreamExt, future::BoxFuture};
use hashbrown::HashSet;
use object_store::buffered::BufWriter;
use serde::{Deserialize, Serialize};

use super::{Task, decoded_bytes};
use crate::engine::{key_set::shuffle_hashes, storage::Location, table::ROW_GROUP_ROWS};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Write {
    pub folder: Location,
    /// A row group is closed when it reaches this size.
    pub buffer_bytes: usize,
    pub will_sync: bool,
}

/// `object_store` would copy every byte once more on the way to a local file.
struct LocalFile {
    file: std::fs::File,
    will_sync: bool,
}

impl AsyncFileWriter for LocalFile {
    fn write(&mut self, bytes: Bytes) -> BoxFuture<'_, parquet::errors::Result<()>> {
        let written = self.file.write_all(&bytes);
        // Starts the disk now, so that the final sync has little left to wait for.
        #[cfg(target_os = "linux")]
        if self.will_sync {
            // SAFETY: the descriptor is open, and no memory is passed.
            unsafe {
                libc::sync_file_range(std::os::fd::AsRawFd::as_raw_fd(&self.file), 0, 0, libc::SYNC_FILE_RANGE_WRITE)
            };
        }
        Box::pin(std::future::ready(written.map_err(Into::into)))
    }

    fn complete(&mut self) -> BoxFuture<'_, parquet::errors::Result<()>> {
        Box::pin(std::future::ready(Ok(())))
    }
}

/// Only the files that finished tasks report belong to a table, so a retry adds no rows.
#[derive(Debug, Serialize, Deserialize)]
pub struct WrittenFile {
    pub name: String,
    pub bytes: u64,
    pub rows: u64,
    pub column_bytes: Vec<u64>,
    pub column_nulls: Vec<u64>,
}

impl WrittenFile {
    pub fn new(name: String, schema: &Schema) -> Self {
        let zeros = vec![0; schema.fields().len()];
        Self { name, bytes: 0, rows: 0, column_bytes: zeros.clone(), column_nulls: zeros }
    }

    pub fn count(&mut self, batch: &RecordBatch) {
        self.rows += batch.num_rows() as u64;
        for (index, column) in batch.columns().iter().enumerate() {
            self.column_bytes[index] += decoded_bytes(column);
            self.column_nulls[index] += column.logical_null_count() as u64;
        }
    }
}

/// Snappy, and dictionaries only for columns whose first rows repeat: building one that is then
/// abandoned costs more than all the rest of the encoding.
pub fn parquet_settings(first: &RecordBatch) -> WriterPropertiesBuilder {
    let mut settings = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_max_row_group_row_count(Some(ROW_GROUP_ROWS))
        .set_statistics_enabled(EnabledStatistics::Chunk);
    for (field, column) in first.schema().fields().iter().zip(first.columns()) {
        let hashes = shuffle_hashes(std::slice::from_ref(column)).unwrap_or_default();
        if hashes.iter().collect::<HashSet<_>>().len() * 4 > first.num_rows() {
            settings = settings.set_column_dictionary_enabled(ColumnPath::from(field.name().as_str()), false);
        }
    }
    settings
}

impl Write {
    pub(super) fn schema() -> SchemaRef {
        Arc::new(Schema::new(vec![Field::new("file", DataType::Utf8, false)]))
    }

    /// The files named in this operator's output.
    pub fn files(receipts: &[RecordBatch]) -> serde_json::Result<Vec<WrittenFile>> {
        receipts
            .iter()
            .flat_map(|batch| batch.column(0).as_string::<i32>().iter().flatten())
            .map(serde_json::from_str)
            .collect()
    }

    pub(super) async fn run(self, input: SendableRecordBatchStream, task: Task) -> Result<RecordBatch> {
        let file = self.write_file(input, &task.context).await?;
        let receipt = file.iter().map(serde_json::to_string).collect::<Result<Vec<_>, _>>();
        let receipt = receipt.map_err(|error| DataFusionError::External(error.into()))?;
        Ok(RecordBatch::try_new(task.schema, vec![Arc::new(StringArray::from(receipt))])?)
    }

    /// Writes nothing for a partition without rows.
    pub async fn write_file(
        &self,
        input: SendableRecordBatchStream,
        context: &TaskContext,
    ) -> Result<Option<WrittenFile>> {
        let schema = input.schema();
        let mut input = input.try_filter(|batch| std::future::ready(batch.num_rows() > 0));
        let Some(first) = input.try_next().await? else { return Ok(None) };

        let mut file = WrittenFile::new(format!("{}.parquet", uuid::Uuid::now_v7()), &schema);
        let target: Box<dyn AsyncFileWriter> = match self.folder.local_path() {
            Some(folder) => {
                std::fs::create_dir_all(&folder)?;
                Box::new(LocalFile { file: std::fs::File::create(folder.join(&file.name))?, will_sync: self.will_sync })
            }
            None => {
                let store = context.runtime_env().object_store(self.folder.url()?)?;
                Box::new(BufWriter::new(store, self.folder.join(&file.name).object_path()?).with_max_concurrency(2))
            }
        };
        // These files are only ever read whole, so statistics would prune nothing.
        let settings = parquet_settings(&first)
            .set_statistics_enabled(EnabledStatistics::None)
            .set_max_row_group_bytes(Some(self.buffer_bytes));
        let mut writer = AsyncArrowWriter::try_new(target, schema, Some(settings.build()))?;
        let mut next = Some(first);
        while let Some(batch) = next {
            file.count(&batch);
            writer.write(&batch).await?;
            next = input.try_next().await?;
        }
        writer.finish().await?;
        file.bytes = writer.bytes_written() as u64;
        Ok(Some(file))
    }
}
