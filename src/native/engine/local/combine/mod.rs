//! Aggregates each task's rows to states, a stretch of rows at a time, and merges the states of a partition.
//!
//! One table for all of a task's groups outgrows the cache, and gains little if each group has few
//! rows. So a stretch is short, and grows only once the same groups are seen to come again.

mod packed;
mod table;

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use datafusion::{
    arrow::{
        array::{Int64Array, RecordBatch},
        datatypes::{DataType, Field, Schema, SchemaRef},
    },
    common::Result,
    execution::{
        SendableRecordBatchStream, TaskContext,
        memory_pool::{MemoryConsumer, MemoryReservation},
    },
    physical_plan::{
        DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
        aggregates::AggregateExec, stream::RecordBatchStreamAdapter,
    },
};
use futures::{TryStreamExt, stream};
use itertools::Itertools;

use self::table::Table;
use super::coalesced;
use crate::{
    data::hash::shuffle_hashes,
    native::engine::{
        interrupt,
        key_set::key_ids,
        operators::{sketch::Sketch, tally::WEIGHT},
        plan::{self, Plan},
    },
};

const FIRST_STRETCH_ROWS: usize = 1 << 16;
const GROWTH: usize = 8;
/// Beyond this many states for each group, a larger table saves more than it costs: while the groups
/// are few enough for the cache, and after that.
const MAX_STATES_PER_GROUP: [f64; 2] = [1.1, 1.9];
const CACHED_GROUPS: u64 = 1 << 18;
/// Groups are numbered with 32 bits, and their text is addressed with 31.
pub const MAX_TABLE_BYTES: usize = 1 << 30;

#[derive(Debug, Default)]
pub struct Combined {
    pub rows: AtomicU64,
    /// A group has at most one state from each.
    pub stretches: AtomicU64,
}

#[derive(Debug)]
pub struct Combine {
    /// Says what to do, and is never run.
    aggregate: Arc<AggregateExec>,
    input: Plan,
    /// Set where it makes states.
    counts: Option<Arc<Combined>>,
    properties: Arc<PlanProperties>,
}

impl Combine {
    /// The states of `partial`, each with the [`WEIGHT`] of its rows.
    pub fn rows(partial: Arc<AggregateExec>, counts: Arc<Combined>) -> Plan {
        Self::over(partial.input().clone(), partial, Some(counts))
    }

    /// The answers of `last`. It cannot spill.
    pub fn states(last: Arc<AggregateExec>) -> Plan {
        Self::over(last.input().clone(), last, None)
    }

    fn over(input: Plan, aggregate: Arc<AggregateExec>, counts: Option<Arc<Combined>>) -> Plan {
        let weight = counts.iter().map(|_| Arc::new(Field::new(WEIGHT, DataType::Int64, false)));
        let schema = Schema::new(aggregate.schema().fields().iter().cloned().chain(weight).collect_vec());
        let tasks = Partitioning::UnknownPartitioning(input.output_partitioning().partition_count());
        Arc::new(Self { properties: plan::properties(schema.into(), tasks), aggregate, input, counts })
    }
}

/// How a task's rows are cut into stretches.
struct Stretches {
    counts: Arc<Combined>,
    rows: usize,
    keys: usize,
    groups: Sketch,
    states: usize,
}

impl Stretches {
    fn end(&mut self, rows: usize, states: &RecordBatch) -> Result<()> {
        self.counts.rows.fetch_add(rows as u64, Relaxed);
        self.counts.stretches.fetch_add(1, Relaxed);
        if rows < self.rows {
            return Ok(());
        }
        let keys = &states.columns()[..self.keys];
        self.groups.count_all(&key_ids(keys, &shuffle_hashes(keys)?), |_| 1);
        self.states += states.num_rows();
        let groups = self.groups.distinct();
        if self.states as f64 > groups as f64 * MAX_STATES_PER_GROUP[usize::from(groups > CACHED_GROUPS)] {
            self.rows = self.rows.saturating_mul(GROWTH);
        }
        Ok(())
    }
}

struct Task {
    /// `None` once it has ended.
    input: Option<SendableRecordBatchStream>,
    table: Table,
    memory: MemoryReservation,
    stretches: Option<Stretches>,
    schema: SchemaRef,
}

impl Task {
    /// The groups of the next stretch, or of all the states.
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let (mut rows, mut weights, mut is_full) = (0, Vec::new(), false);
        while let Some(input) = &mut self.input {
            let Some(batch) = input.try_next().await? else {
                self.input = None;
                break;
            };
            interrupt::check()?;
            self.table.add(&batch)?;
            rows += batch.num_rows();
            let Some(stretches) = &self.stretches else {
                self.memory.resize(self.table.bytes());
                continue;
            };
            weights.resize(self.table.groups(), 0_i64);
            self.table.numbers.iter().for_each(|&group| weights[group] += 1);
            let bytes = self.table.bytes() + size_of_val(weights.as_slice());
            is_full = bytes > MAX_TABLE_BYTES || self.memory.try_resize(bytes).is_err();
            if is_full || rows >= stretches.rows {
                break;
            }
        }
        if rows == 0 {
            return Ok(None);
        }
        let mut columns = self.table.take()?;
        if is_full || self.input.is_none() {
            self.table.shrink();
            self.memory.free();
        }
        columns.extend(self.stretches.is_some().then(|| Arc::new(Int64Array::from(weights)) as _));
        let groups = RecordBatch::try_new(self.schema.clone(), columns)?;
        self.stretches.iter_mut().try_for_each(|stretches| stretches.end(rows, &groups))?;
        Ok(Some(groups))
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
        Ok(Self::over(children.swap_remove(0), self.aggregate.clone(), self.counts.clone()))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (keys, batch_rows) = (self.aggregate.group_expr().expr().len(), context.session_config().batch_size());
        let stretches =
            |counts| Stretches { counts, rows: FIRST_STRETCH_ROWS, keys, groups: Sketch::default(), states: 0 };
        let task = Task {
            memory: MemoryConsumer::new("An aggregate's groups").with_can_spill(true).register(context.memory_pool()),
            input: Some(coalesced(self.input.execute(partition, context)?, batch_rows)),
            table: Table::new(self.aggregate.clone())?,
            stretches: self.counts.clone().map(stretches),
            schema: self.schema(),
        };
        let in_batches = move |groups: RecordBatch| {
            let (all, starts) = (groups.num_rows(), (0..groups.num_rows()).step_by(batch_rows));
            stream::iter(starts.map(move |start| Result::<_>::Ok(groups.slice(start, batch_rows.min(all - start)))))
        };
        let next =
            move |mut task: Task| async move { Result::<_>::Ok(task.next().await?.map(|own| (in_batches(own), task))) };
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), stream::try_unfold(task, next).try_flatten())))
    }
}
