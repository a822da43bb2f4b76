//! Runs many partitions on few threads.
//!
//! DataFusion starts every partition at once, so a partitioned join holds all its hash tables
//! together and cannot spill. Taken a few at a time, only those few tables are in memory, and the
//! rows of the others wait in the shuffle, which can spill.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use datafusion::{
    common::Result,
    execution::{SendableRecordBatchStream, TaskContext},
    physical_plan::{
        DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
        stream::RecordBatchStreamAdapter,
    },
};
use futures::{StreamExt, TryStreamExt, stream};

use super::{
    interrupt,
    plan::{self, Plan},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pace {
    /// Each thread finishes one partition before it takes the next.
    OneByOne,
    /// All partitions advance together, so no rows wait. For partitions that hold no state.
    Together,
}

#[derive(Debug)]
pub struct Waves {
    input: Plan,
    pace: Pace,
    next_partition: Arc<AtomicUsize>,
    properties: Arc<PlanProperties>,
}

impl Waves {
    pub fn new(input: Plan, threads: usize, pace: Pace) -> Self {
        let properties = plan::properties(input.schema(), Partitioning::UnknownPartitioning(threads));
        Self { input, pace, next_partition: Arc::default(), properties }
    }

    fn threads(&self) -> usize {
        self.properties.partitioning.partition_count()
    }
}

impl DisplayAs for Waves {
    fn fmt_as(&self, _: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "Waves: {:?}", self.pace)
    }
}

impl ExecutionPlan for Waves {
    plan::plain_node!("Waves");

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self::new(children.swap_remove(0), self.threads(), self.pace)))
    }

    fn execute(&self, thread: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let input = self.input.clone();
        let partitions = input.output_partitioning().partition_count();
        let start = move |partition| input.execute(partition, context.clone());
        let batches = match self.pace {
            Pace::OneByOne => {
                let next = self.next_partition.clone();
                let claimed = std::iter::repeat_with(move || next.fetch_add(1, Ordering::Relaxed))
                    .take_while(move |&partition| partition < partitions);
                stream::iter(claimed.map(start)).try_flatten().boxed()
            }
            Pace::Together => {
                let own = (thread..partitions).step_by(self.threads());
                stream::select_all(own.map(start).collect::<Result<Vec<_>>>()?).boxed()
            }
        };
        let batches = Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches));
        // A join can emit for minutes without awaiting, and a cancel only lands at an await.
        Ok(interrupt::giving_way(batches))
    }
}
