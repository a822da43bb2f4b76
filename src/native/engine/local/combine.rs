//! Aggregates each task's rows to states, a stretch of rows at a time.
//!
//! One table for all of a task's groups outgrows the cache, and gains little if each group has few
//! rows. So a stretch is short, and grows only once the same groups are seen to come again.

use std::{
    fmt,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use datafusion::{
    arrow::{array::RecordBatch, datatypes::SchemaRef},
    common::Result,
    execution::{SendableRecordBatchStream, TaskContext},
    physical_plan::{
        DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
        aggregates::AggregateExec,
        replace_children_if_necessary,
        stream::RecordBatchStreamAdapter,
        streaming::{PartitionStream, StreamingTableExec},
    },
};
use futures::{StreamExt, TryStreamExt, stream};

use super::configured;
use crate::native::engine::{
    key_set::{key_ids, shuffle_hashes},
    operators::sketch::Sketch,
    plan::{self, Plan},
};

const FIRST_STRETCH_ROWS: usize = 1 << 16;
const GROWTH: usize = 8;
/// Beyond this many states for each group, a larger table saves more than it costs: while the groups
/// are few enough for the cache, and after that.
const MOST_STATES_PER_GROUP: [f64; 2] = [1.1, 1.9];
const CACHED_GROUPS: u64 = 1 << 18;

#[derive(Debug, Default)]
pub struct Combined {
    pub rows: AtomicU64,
    /// A group has at most one state from each.
    pub stretches: AtomicU64,
}

#[derive(Debug)]
pub struct Combine {
    /// It is run anew over each stretch.
    partial: Arc<AggregateExec>,
    input: Plan,
    counts: Arc<Combined>,
    properties: Arc<PlanProperties>,
}

impl Combine {
    pub fn of(partial: Arc<AggregateExec>, counts: Arc<Combined>) -> Plan {
        Self::over(partial.input().clone(), partial, counts)
    }

    fn over(input: Plan, partial: Arc<AggregateExec>, counts: Arc<Combined>) -> Plan {
        let tasks = Partitioning::UnknownPartitioning(input.output_partitioning().partition_count());
        Arc::new(Self { properties: plan::properties(partial.schema(), tasks), partial, input, counts })
    }
}

struct Rows {
    /// `None` once it has ended.
    input: Option<SendableRecordBatchStream>,
    left_in_stretch: usize,
    counts: Arc<Combined>,
}

impl Rows {
    fn poll(&mut self, context: &mut Context) -> Poll<Option<Result<RecordBatch>>> {
        let Some(input) = self.input.as_mut().filter(|_| self.left_in_stretch > 0) else { return Poll::Ready(None) };
        let next = ready!(input.poll_next_unpin(context));
        let rows = next.iter().flatten().map(RecordBatch::num_rows).sum();
        self.left_in_stretch = self.left_in_stretch.saturating_sub(rows);
        self.counts.rows.fetch_add(rows as u64, Relaxed);
        self.input.take_if(|_| next.is_none());
        Poll::Ready(next)
    }
}

/// Ends with each stretch, and goes on from there when it is read again.
struct Stretches(SchemaRef, Arc<Mutex<Rows>>);

impl fmt::Debug for Stretches {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Stretches")
    }
}

impl PartitionStream for Stretches {
    fn schema(&self) -> &SchemaRef {
        &self.0
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let rows = self.1.clone();
        let batches = stream::poll_fn(move |context| rows.lock().unwrap_or_else(PoisonError::into_inner).poll(context));
        Box::pin(RecordBatchStreamAdapter::new(self.0.clone(), batches))
    }
}

struct Task {
    rows: Arc<Mutex<Rows>>,
    partial: Plan,
    keys: usize,
    context: Arc<TaskContext>,
    stretch_rows: usize,
    open: Option<SendableRecordBatchStream>,
    groups: Sketch,
    states: usize,
}

impl Task {
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            if let Some(open) = &mut self.open {
                if let Some(states) = open.try_next().await? {
                    let keys = &states.columns()[..self.keys];
                    self.groups.count_all(&key_ids(keys, &shuffle_hashes(keys)?), |_| 1);
                    self.states += states.num_rows();
                    return Ok(Some(states));
                }
                let groups = self.groups.distinct();
                if self.states as f64 > groups as f64 * MOST_STATES_PER_GROUP[usize::from(groups > CACHED_GROUPS)] {
                    self.stretch_rows = self.stretch_rows.saturating_mul(GROWTH);
                }
            }
            let mut rows = self.rows.lock().unwrap_or_else(PoisonError::into_inner);
            if rows.input.is_none() {
                return Ok(None);
            }
            rows.left_in_stretch = self.stretch_rows;
            rows.counts.stretches.fetch_add(1, Relaxed);
            self.open = Some(self.partial.execute(0, self.context.clone())?);
        }
    }
}

impl DisplayAs for Combine {
    fn fmt_as(&self, _: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Combine")
    }
}

impl ExecutionPlan for Combine {
    plan::plain_node!("Combine");

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Self::over(children.swap_remove(0), self.partial.clone(), self.counts.clone()))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (input, schema) = (Some(self.input.execute(partition, context.clone())?), self.input.schema());
        let rows = Arc::new(Mutex::new(Rows { input, left_in_stretch: 0, counts: self.counts.clone() }));
        let stretches = Arc::new(Stretches(schema.clone(), rows.clone()));
        let stretches = Arc::new(StreamingTableExec::try_new(schema, vec![stretches], None, [], false, None)?);
        // DataFusion would stop combining where the first rows look unique, and miss a hot group further on.
        let context = configured(&context, |options| options.skip_partial_aggregation_probe_ratio_threshold = 1.0);
        let task = Task {
            rows,
            partial: replace_children_if_necessary(self.partial.clone(), vec![stretches])?,
            keys: self.partial.group_expr().expr().len(),
            context,
            stretch_rows: FIRST_STRETCH_ROWS,
            open: None,
            groups: Sketch::default(),
            states: 0,
        };
        let states =
            stream::try_unfold(task, |mut task| async move { Ok(task.next().await?.map(|states| (states, task))) });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), states)))
    }
}
