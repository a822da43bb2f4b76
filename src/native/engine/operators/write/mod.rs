//! Writes each partition to a Parquet file of its own, wherever the partition runs.

mod target;

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{AsArray, RecordBatch, StringArray},
        datatypes::{DataType, Field, Schema, SchemaRef},
    },
    common::{DataFusionError, Result},
    execution::{SendableRecordBatchStream, TaskContext},
};
use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use self::target::Target;
use super::Task;
use crate::native::engine::{encoding, row_groups::RowGroups, size, storage::Location};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Write {
    pub folder: Location,
    /// A row group is closed when it reaches this size, decoded.
    pub buffer_bytes: usize,
    pub will_sync: bool,
}

/// Only the files that finished tasks report belong to a table, so a retry adds no rows.
#[derive(Debug, Serialize, Deserialize)]
pub struct WrittenFile {
    pub name: String,
    pub partition: usize,
    pub bytes: u64,
    pub rows: u64,
    pub column_bytes: Vec<u64>,
    pub column_nulls: Vec<u64>,
    pub column_widest: Vec<u64>,
}

impl WrittenFile {
    pub fn new(name: String, schema: &Schema) -> Self {
        let zeros = vec![0; schema.fields().len()];
        Self {
            name,
            partition: 0,
            bytes: 0,
            rows: 0,
            column_bytes: zeros.clone(),
            column_nulls: zeros.clone(),
            column_widest: zeros,
        }
    }

    pub fn count(&mut self, batch: &RecordBatch) {
        self.rows += batch.num_rows() as u64;
        for (index, column) in batch.columns().iter().enumerate() {
            self.column_bytes[index] += size::decoded_bytes(column);
            self.column_nulls[index] += column.logical_null_count() as u64;
            self.column_widest[index] = self.column_widest[index].max(size::widest_value(column));
        }
    }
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
        let file =
            self.write_file(input, &task.context).await?.map(|file| WrittenFile { partition: task.partition, ..file });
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
        let target = Target::create(&self.folder, &file.name, self.will_sync, context)?;
        let mut groups = RowGroups::new(target, &schema, encoding::for_result(&first), self.buffer_bytes)?;
        let mut next = Some(first);
        while let Some(batch) = next {
            file.count(&batch);
            groups.write(&batch)?;
            groups.writer.inner_mut().send().await?;
            next = input.try_next().await?;
        }
        groups.writer.finish()?;
        groups.writer.inner_mut().close().await?;
        file.bytes = groups.writer.bytes_written() as u64;
        Ok(Some(file))
    }
}
