//! A broadcast hash join that leaves the large side's rows where they are.
//!
//! They are dealt to the partitions in runs, but only on the books: each thread joins its own batches
//! against the one table. A partition's lookups are timed by themselves. The time for copying a
//! batch's matches is shared out by the pairs that each partition has among them.

mod index;
mod probe;

use std::{
    fmt,
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
};

use datafusion::{
    arrow::{
        array::RecordBatch,
        compute::concat_batches,
        datatypes::{Schema, SchemaRef},
    },
    common::{JoinSide, Result, internal_datafusion_err, resources_err},
    execution::{
        SendableRecordBatchStream, TaskContext,
        memory_pool::{MemoryConsumer, MemoryReservation},
    },
    physical_plan::{
        DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
        coop::make_cooperative, joins::utils::JoinFilter, stream::RecordBatchStreamAdapter,
    },
};
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use self::{
    index::{ABSENT, Index},
    probe::{Deal, Probe},
};
use super::{Once, coalesced, run_all};
use crate::native::engine::{
    interrupt,
    memory::held_bytes,
    plan::{self, Plan},
    readings::{PartitionReading, StageReading},
};

/// Of the large side's rows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Gives {
    Pairs,
    PairsAndUnmatched,
    Matched,
    Unmatched,
}

/// Wherever there are two, the small side comes first, and is the left one.
pub struct Design<'a> {
    pub stage: usize,
    pub partitions: usize,
    pub run_rows: usize,
    pub gives: Gives,
    pub keys: [&'a [String]; 2],
    pub nulls_match: bool,
    pub filter: Option<JoinFilter>,
    pub output: &'a [String],
}

#[derive(Debug)]
struct Lookup {
    stage: usize,
    run_rows: usize,
    gives: Gives,
    keys: [Vec<usize>; 2],
    nulls_match: bool,
    filter: Option<JoinFilter>,
    output: Vec<(JoinSide, usize)>,
    schema: SchemaRef,
    readings: Mutex<Vec<PartitionReading>>,
    small_rows: OnceLock<u64>,
}

struct Small {
    rows: RecordBatch,
    index: Index,
    _memory: Arc<MemoryReservation>,
}

impl Design<'_> {
    pub fn over(self, inputs: [Plan; 2]) -> Result<Plan> {
        let [small, large] = inputs.each_ref().map(|input| input.schema());
        let column = |name: &String| match large.column_with_name(name) {
            Some((index, field)) => Ok(((JoinSide::Right, index), field.clone())),
            None => small
                .index_of(name)
                .map(|index| ((JoinSide::Left, index), small.field(index).clone().with_nullable(true))),
        };
        let (output, fields): (_, Vec<_>) = self.output.iter().map(column).process_results(|all| all.unzip())?;
        let places = |schema: &Schema, names: &[String]| names.iter().map(|name| schema.index_of(name)).try_collect();
        let lookup = Lookup {
            stage: self.stage,
            run_rows: self.run_rows,
            gives: self.gives,
            keys: [places(&small, self.keys[0])?, places(&large, self.keys[1])?],
            nulls_match: self.nulls_match,
            filter: self.filter,
            output,
            schema: Arc::new(Schema::new(fields)),
            readings: Mutex::new(vec![PartitionReading::default(); self.partitions]),
            small_rows: OnceLock::new(),
        };
        Ok(LookupExec::over(lookup.into(), inputs))
    }
}

impl Lookup {
    fn readings(&self) -> MutexGuard<'_, Vec<PartitionReading>> {
        self.readings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn load(self: Arc<Self>, input: Plan, context: Arc<TaskContext>) -> Result<Arc<Small>> {
        let memory = Arc::new(MemoryConsumer::new("A broadcast join's table").register(context.memory_pool()));
        let read = |task| {
            let (rows, memory) = (input.execute(task, context.clone()), memory.clone());
            async move {
                rows?
                    .map(|batch| batch.and_then(|own| memory.try_grow(held_bytes(&own)).map(|()| own)))
                    .try_collect::<Vec<_>>()
                    .await
            }
        };
        let batches = run_all((0..input.output_partitioning().partition_count()).map(read)).await?.concat();
        let rows = concat_batches(&input.schema(), &batches)?;
        drop(batches);
        if rows.num_rows() >= ABSENT as usize {
            return resources_err!("a broadcast side has more rows than a table can hold");
        }
        memory.try_grow(Index::bytes_for(rows.num_rows()))?;
        self.small_rows.get_or_init(|| rows.num_rows() as u64);
        let index = Index::new(rows.project(&self.keys[0])?.columns().to_vec(), self.nulls_match)?;
        Ok(Arc::new(Small { rows, index, _memory: memory }))
    }
}

pub struct LookupExec {
    lookup: Arc<Lookup>,
    inputs: [Plan; 2],
    /// Each task takes its own, so the table is freed when the last has ended.
    shares: Mutex<Vec<Option<Loaded>>>,
    properties: Arc<PlanProperties>,
}

type Loaded = Arc<Once<Arc<Small>>>;

impl LookupExec {
    fn over(lookup: Arc<Lookup>, inputs: [Plan; 2]) -> Plan {
        let tasks = inputs[1].output_partitioning().partition_count();
        let properties = plan::properties(lookup.schema.clone(), Partitioning::UnknownPartitioning(tasks));
        Arc::new(Self { lookup, inputs, shares: Mutex::new(vec![Some(Arc::default()); tasks]), properties })
    }

    /// Its stage, and what that has done so far.
    pub fn reading(&self) -> (usize, StageReading) {
        let partitions = self.lookup.readings().iter().cloned().enumerate().collect();
        let broadcast_rows = self.lookup.small_rows.get().copied().unwrap_or(0);
        (self.lookup.stage, StageReading { partitions, copied_rows: 0, broadcast_rows })
    }
}

impl fmt::Debug for LookupExec {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.lookup.fmt(formatter)
    }
}

impl DisplayAs for LookupExec {
    fn fmt_as(&self, _: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "Lookup: {:?}", self.lookup.gives)
    }
}

impl ExecutionPlan for LookupExec {
    plan::plain_node!("Lookup");

    fn children(&self) -> Vec<&Plan> {
        self.inputs.iter().collect()
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        Ok(Self::over(self.lookup.clone(), [children[0].clone(), children[1].clone()]))
    }

    fn execute(&self, task: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let loaded = self.shares.lock().unwrap_or_else(PoisonError::into_inner)[task].take();
        let loaded = loaded.ok_or_else(|| internal_datafusion_err!("a join's task was run twice"))?;
        let (lookup, [small, large], most_rows) =
            (self.lookup.clone(), self.inputs.clone(), context.session_config().batch_size());
        let (partitions, run_rows) = (lookup.readings().len(), lookup.run_rows);
        // Tasks start at different partitions, or each would give the first ones a run more.
        let start = task * partitions / large.output_partitioning().partition_count() * run_rows;
        let joined = async move {
            let small = loaded.get(lookup.clone().load(small, context.clone())).await?;
            let mut deal = Deal { start, run_rows, partitions };
            let batches = coalesced(large.execute(task, context)?, most_rows).map(move |batch| {
                let (batch, own) = (batch?, deal);
                deal.start += batch.num_rows();
                let mut probe = Probe::new(lookup.clone(), small.clone(), batch, own, most_rows)?;
                Result::<_>::Ok(stream::iter(std::iter::from_fn(move || {
                    interrupt::check().and_then(|()| probe.next()).transpose()
                })))
            });
            Result::<_>::Ok(batches.try_flatten())
        };
        let batches = make_cooperative(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            stream::once(joined).try_flatten(),
        )));
        let batches = batches.try_filter(|batch| std::future::ready(batch.num_rows() > 0));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
