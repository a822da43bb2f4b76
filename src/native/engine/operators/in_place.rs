//! Scans registered files with the readers that uploads go through, so that both give the same rows.
//!
//! Its input is each task's number. Ballista gives a task its own part of only the sources that it knows,
//! and tells it nothing else of which task it is.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{ArrayRef, AsArray, RecordBatch, UInt32Array},
        datatypes::{SchemaRef, UInt32Type},
    },
    common::{self, DataFusionError},
    datasource::memory::MemorySourceConfig,
    execution::{SendableRecordBatchStream, memory_pool::MemoryLimit},
    physical_plan::stream::RecordBatchReceiverStreamBuilder,
};
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use itertools::Itertools;
use object_store::ObjectStore;
use serde::{Deserialize, Serialize};
use unskew_core::{error::Result, limits::Limits, words::quoted};

use super::{Operator, Task, slices};
use crate::{
    data::storage::Location,
    ingest::{self, Blob, ColumnarFile, Opening, Share, options::Format},
    native::engine::{
        plan::Plan,
        table::{File, Reading, Table},
    },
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
        let numbered =
            |task| RecordBatch::try_from_iter([("task", Arc::new(UInt32Array::from(vec![task as u32])) as ArrayRef)]);
        let tasks: Vec<Vec<RecordBatch>> =
            (0..self.tasks.len()).map(|task| numbered(task).map(|own| vec![own])).try_collect()?;
        Operator::InPlace(self.into()).over(MemorySourceConfig::try_new_exec(&tasks, numbered(0)?.schema(), None)?)
    }

    pub(super) fn schema(&self) -> common::Result<SchemaRef> {
        common::project_schema(&self.reading.shape.schema, self.columns.as_ref())
    }

    pub(super) fn run(
        self: Arc<Self>,
        numbers: SendableRecordBatchStream,
        task: Task,
    ) -> BoxStream<'static, common::Result<RecordBatch>> {
        let limits = Limits::of_a_scan(match task.context.memory_pool().memory_limit() {
            MemoryLimit::Finite(bytes) => bytes as u64,
            _ => 0,
        });
        let read = move |numbers: common::Result<RecordBatch>| {
            let (scan, numbers) = (self.clone(), numbers?.column(0).as_primitive::<UInt32Type>().values().clone());
            let store = task.context.runtime_env().object_store(scan.folder.url()?)?;
            let mut batches = RecordBatchReceiverStreamBuilder::new(task.schema.clone(), 1);
            let (sender, rows) = (batches.tx(), task.context.session_config().batch_size());
            batches.spawn_blocking(move || {
                let give = |batch| slices(batch, rows).all(|slice| sender.blocking_send(slice).is_ok());
                let read = || numbers.iter().try_for_each(|&own| scan.read(own as usize, &store, limits, give));
                ingest::guarded(read).map_err(|error| DataFusionError::External(error.into()))
            });
            common::Result::<_>::Ok(batches.build())
        };
        numbers.map(read).try_flatten().boxed()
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
            let opened = opened.without(file.deleted_rows.as_ref())?;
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
