//! A hash shuffle that sends each row where DataFusion's would. As on a cluster, all rows are sent
//! before any partition starts, so a partition's time is its own work's.

mod piles;

use std::{fmt, path::PathBuf, sync::Arc};

use datafusion::{
    common::Result,
    execution::{SendableRecordBatchStream, TaskContext, memory_pool::MemoryConsumer},
    physical_plan::{
        DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
        stream::RecordBatchStreamAdapter,
    },
};
use futures::{TryStreamExt, stream};
use itertools::Itertools;

use self::piles::Piles;
use super::{Shares, coalesced, run_all, with_batch_rows};
use crate::native::engine::{
    Engine, interrupt,
    memory::KEPT_ROWS,
    plan::{self, Plan},
};

#[derive(Clone, Debug)]
pub struct Shuffle {
    by: Vec<usize>,
    kept: Vec<usize>,
    partitions: usize,
    /// The job's, whatever the stage that it feeds runs with.
    batch_rows: usize,
    least_bytes: usize,
    folder: PathBuf,
}

impl Shuffle {
    /// The column `spent` only steers the rows, and is left behind.
    pub fn of(input: Plan, by: &[String], spent: Option<&str>, partitions: usize, engine: &Engine) -> Result<Plan> {
        let (schema, resources) = (input.schema(), &engine.resources);
        let shuffle = Self {
            by: by.iter().map(|name| schema.index_of(name)).try_collect()?,
            kept: schema.fields().iter().positions(|field| Some(field.name().as_str()) != spent).collect(),
            partitions,
            batch_rows: engine.batch_rows(),
            least_bytes: resources.memory / 16 / resources.threads,
            folder: resources.spill_dir.clone(),
        };
        shuffle.over(input)
    }

    fn over(self, input: Plan) -> Result<Plan> {
        let schema = input.schema().project(&self.kept)?.into();
        let properties = plan::properties(schema, Partitioning::UnknownPartitioning(self.partitions));
        let shares = Shares::new(self.partitions);
        Ok(Arc::new(ShuffleExec { shuffle: self.into(), input, shares, properties }))
    }

    async fn send(self: Arc<Self>, input: Plan, task: usize, context: Arc<TaskContext>) -> Result<Piles> {
        let (memory, batch_rows) = (MemoryConsumer::new(KEPT_ROWS).register(context.memory_pool()), self.batch_rows);
        let context = with_batch_rows(&context, batch_rows);
        let mut piles = Piles::new(self.partitions, batch_rows, memory, self.least_bytes, &self.folder);
        let mut rows = coalesced(input.execute(task, context)?, batch_rows);
        while let Some(batch) = rows.try_next().await? {
            interrupt::check()?;
            piles.add(batch.project(&self.by)?.columns(), &batch.project(&self.kept)?)?;
        }
        piles.finish()
    }
}

struct ShuffleExec {
    shuffle: Arc<Shuffle>,
    input: Plan,
    shares: Shares<Vec<Arc<Piles>>>,
    properties: Arc<PlanProperties>,
}

impl fmt::Debug for ShuffleExec {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.shuffle.fmt(formatter)
    }
}

impl DisplayAs for ShuffleExec {
    fn fmt_as(&self, _: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "Shuffle: {}", self.shuffle.partitions)
    }
}

impl ExecutionPlan for ShuffleExec {
    plan::plain_node!("Shuffle");

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Shuffle::clone(&self.shuffle).over(children.swap_remove(0))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let sent = self.shares.take(partition)?;
        let (shuffle, input) = (self.shuffle.clone(), self.input.clone());
        let received = async move {
            let tasks = 0..input.output_partitioning().partition_count();
            let tasks = tasks.map(move |task| shuffle.clone().send(input.clone(), task, context.clone()));
            let all = sent.get(async { Ok(run_all(tasks).await?.into_iter().map(Arc::new).collect()) }).await?;
            let batches = all.into_iter().flat_map(move |piles| piles.take(partition));
            Result::<_>::Ok(stream::iter(batches))
        };
        Ok(interrupt::giving_way(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            stream::once(received).try_flatten(),
        ))))
    }
}
