//! Scans registered files with the readers that uploads go through, so that both give the same rows.

use std::{fmt, sync::Arc};

use datafusion::{
    arrow::array::RecordBatch,
    common::{self, DataFusionError},
    execution::{SendableRecordBatchStream, TaskContext, memory_pool::MemoryLimit},
    physical_plan::{
        DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
        stream::{RecordBatchReceiverStreamBuilder, RecordBatchStreamAdapter},
    },
};
use futures::{StreamExt, stream};
use object_store::ObjectStore;
use serde::{Deserialize, Serialize};

use super::{
    operators::slices,
    plan::{self, Plan},
    storage::Location,
    table::{File, Reading, Table},
};
use crate::{
    error::Result,
    ingest::{self, Blob, ColumnarFile, Limits, Opening, Share, options::Format},
    words::quoted,
};

#[derive(Debug, Serialize, Deserialize)]
pub struct InPlace {
    folder: Location,
    reading: Reading,
    columns: Option<Vec<usize>>,
    /// What each task reads, in order.
    tasks: Vec<Vec<(File, Share)>>,
}

impl InPlace {
    /// Deals runs of about equal bytes to at most `splits` tasks.
    pub fn new(table: &Table, reading: &Reading, columns: Option<&Vec<usize>>, splits: usize) -> Self {
        let task_bytes = table.stored_bytes().div_ceil(splits.max(1) as u64).max(1);
        let (mut tasks, mut dealt) = (vec![Vec::new(); splits.max(1)], 0);
        for file in &table.files {
            let of = if reading.format == Format::Avro { 1 } else { file.bytes.div_ceil(task_bytes).max(1) };
            for index in 0..of {
                let middle = dealt + file.bytes * (2 * index + 1) / (2 * of);
                let task = ((middle / task_bytes) as usize).min(tasks.len() - 1);
                tasks[task].push((file.clone(), Share { index: index as usize, of: of as usize }));
            }
            dealt += file.bytes;
        }
        tasks.retain(|own| !own.is_empty());
        Self { folder: table.folder.clone(), reading: reading.clone(), columns: columns.cloned(), tasks }
    }

    pub fn into_plan(self) -> common::Result<Plan> {
        let schema = common::project_schema(&self.reading.shape.schema, self.columns.as_ref())?;
        let properties = plan::properties(schema, Partitioning::UnknownPartitioning(self.tasks.len()));
        Ok(Arc::new(InPlaceExec { scan: self.into(), properties }))
    }

    /// Stops when `give` has had enough.
    fn read(
        &self,
        task: usize,
        store: &Arc<dyn ObjectStore>,
        limits: Limits,
        mut give: impl FnMut(RecordBatch) -> bool,
    ) -> Result<()> {
        for (file, share) in &self.tasks[task] {
            let blob = Blob::at(&self.folder.join(&file.name), file.bytes, store)?;
            let opened = ColumnarFile::open(self.reading.format, blob, Opening::in_place(quoted(&file.name), limits))?;
            let recipe = self.reading.shape.recipe(&opened.schema, &file.folder_values, self.columns.as_deref())?;
            for batch in opened.batches(recipe.columns.clone(), *share) {
                for (piece, _) in ingest::pieces(batch?, recipe.added_row_bytes) {
                    if !give(recipe.apply(&piece)?) {
                        return Ok(());
                    }
                }
            }
        }
        Ok(())
    }
}

#[derive(Debug)]
pub struct InPlaceExec {
    pub scan: Arc<InPlace>,
    properties: Arc<PlanProperties>,
}

impl DisplayAs for InPlaceExec {
    fn fmt_as(&self, _: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "InPlace: {} in {} tasks", self.scan.folder, self.scan.tasks.len())
    }
}

impl ExecutionPlan for InPlaceExec {
    plan::plain_node!("InPlaceExec");

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> common::Result<Plan> {
        Ok(self)
    }

    fn execute(&self, task: usize, context: Arc<TaskContext>) -> common::Result<SendableRecordBatchStream> {
        let store = context.runtime_env().object_store(self.scan.folder.url()?)?;
        let limits = Limits::of_a_scan(match context.memory_pool().memory_limit() {
            MemoryLimit::Finite(bytes) => bytes as u64,
            _ => 0,
        });
        let (scan, rows, schema) = (self.scan.clone(), context.session_config().batch_size(), self.schema());
        let mut batches = RecordBatchReceiverStreamBuilder::new(schema.clone(), 1);
        let sender = batches.tx();
        // Nothing is read until the first batch is asked for.
        let start = async move {
            batches.spawn_blocking(move || {
                let give = |batch| slices(batch, rows).all(|slice| sender.blocking_send(slice).is_ok());
                ingest::guarded(|| scan.read(task, &store, limits, give))
                    .map_err(|error| DataFusionError::External(error.into()))
            });
            batches.build()
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(schema, stream::once(start).flatten())))
    }
}
