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
use crate::data::{encoding, row_groups::RowGroups, storage::Location, written_file::WrittenFile};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Write {
    pub folder: Location,
    /// A row group is closed when it reaches this size, decoded.
    pub buffer_bytes: usize,
    pub will_sync: bool,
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
