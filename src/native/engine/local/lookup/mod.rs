//! A broadcast hash join that leaves the large side's rows where they are.
//!
//! They are dealt to the partitions in runs, but only on the books: each thread joins its own batches
//! against the one table. A partition's lookups are timed by themselves. The time for copying a
//! batch's matches is shared out by the pairs that each partition has among them.

mod index;
mod probe;
mod ranks;
mod small;

use std::{
    fmt,
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
};

use datafusion::{
    arrow::{
        array::RecordBatch,
        datatypes::{Schema, SchemaRef},
    },
    common::{JoinSide, Result},
    execution::{SendableRecordBatchStream, TaskContext},
    physical_plan::{
        DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
        joins::utils::JoinFilter, stream::RecordBatchStreamAdapter,
    },
};
use futures::{TryStreamExt, stream};
use itertools::Itertools;

use self::probe::{Deal, Probe};
pub use self::small::Small;
use super::{
    Shares,
    census::{Census, Counter},
    coalesced,
};
use crate::native::engine::{
    interrupt,
    plan::{self, Plan},
    readings::{PartitionReading, StageReading},
};

const RUNS_PER_PARTITION: u64 = 64;

/// The length of the runs in which `rows` are dealt out.
pub fn run_rows(rows: u64, partitions: usize) -> usize {
    (rows / RUNS_PER_PARTITION / partitions as u64).clamp(1, 8192) as usize
}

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
    pub loaded: Option<Loaded>,
}

/// A small side that was loaded before the join was planned, and what counts the large one's keys.
#[derive(Clone)]
pub struct Loaded {
    pub table: Small,
    pub census: Arc<Census>,
}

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
        let places = |schema: &Schema, names: &[String]| {
            names.iter().map(|name| schema.index_of(name)).collect::<Result<Vec<_>, _>>()
        };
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
        let own_columns = |Loaded { table, census }| {
            let table = table.with_columns(&places(table.rows.schema_ref(), &plan::names(&inputs[0]))?)?;
            Result::<_>::Ok(Loaded { table, census })
        };
        let loaded = self.loaded.map(own_columns).transpose()?;
        Ok(LookupExec::over(lookup.into(), loaded, inputs))
    }
}

impl Lookup {
    fn readings(&self) -> MutexGuard<'_, Vec<PartitionReading>> {
        self.readings.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Joins one task's share of the large side.
struct Task {
    lookup: Arc<Lookup>,
    small: Small,
    large: SendableRecordBatchStream,
    most_rows: usize,
    deal: Deal,
    dealt_rows: usize,
    probe: Option<Probe>,
    counting: Option<(Arc<Census>, Counter)>,
}

impl Task {
    /// A batch may have no rows, so that the work can be stopped between any two.
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        interrupt::check()?;
        loop {
            if let Some(batch) = self.probe.as_mut().map(Probe::next).transpose()?.flatten() {
                return Ok(Some(batch));
            }
            self.probe = None;
            let Some(batch) = self.large.try_next().await? else {
                self.counting.take().into_iter().for_each(|(census, counter)| census.end(counter));
                return Ok(None);
            };
            let probe = Probe::new(self.lookup.clone(), self.small.clone(), batch.clone(), self.deal, self.most_rows)?;
            if let Some((_, counter)) = &mut self.counting {
                counter.count(&batch, batch.project(&self.lookup.keys[1])?.columns(), probe.found())?;
            }
            self.dealt_rows += batch.num_rows();
            (self.deal, self.probe) = (self.deal.after(batch.num_rows(), self.dealt_rows), Some(probe));
        }
    }
}

pub struct LookupExec {
    lookup: Arc<Lookup>,
    loaded: Option<Loaded>,
    inputs: [Plan; 2],
    shares: Shares<Small>,
    properties: Arc<PlanProperties>,
}

impl LookupExec {
    fn over(lookup: Arc<Lookup>, loaded: Option<Loaded>, inputs: [Plan; 2]) -> Plan {
        let tasks = inputs[1].output_partitioning().partition_count();
        let properties = plan::properties(lookup.schema.clone(), Partitioning::UnknownPartitioning(tasks));
        Arc::new(Self { lookup, loaded, inputs, shares: Shares::new(tasks), properties })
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
        self.fmt_as(DisplayFormatType::Default, formatter)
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
        Ok(Self::over(self.lookup.clone(), self.loaded.clone(), [children[0].clone(), children[1].clone()]))
    }

    fn execute(&self, task: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (share, loaded) = (self.shares.take(task)?, self.loaded.clone());
        let (lookup, [small, large], most_rows) =
            (self.lookup.clone(), self.inputs.clone(), context.session_config().batch_size());
        let (partitions, run_rows) = (lookup.readings().len(), lookup.run_rows);
        // Tasks start at different partitions, or each would give the first ones a run more.
        let start = task * partitions / large.output_partitioning().partition_count() * run_rows;
        let joined = async move {
            let (small, census) = match loaded {
                Some(Loaded { table, census }) => (table, Some(census)),
                None => {
                    let load = Small::load(small, lookup.keys[0].clone(), lookup.nulls_match, context.clone());
                    (share.get(load).await?, None)
                }
            };
            lookup.small_rows.get_or_init(|| small.rows.num_rows() as u64);
            let task = Task {
                lookup,
                small,
                large: coalesced(large.execute(task, context)?, most_rows),
                most_rows,
                deal: Deal { start, run_rows, partitions },
                dealt_rows: 0,
                probe: None,
                counting: census.map(|census| (census.clone(), census.counter())),
            };
            let next = |mut task: Task| async { Result::<_>::Ok(task.next().await?.map(|batch| (batch, task))) };
            Result::<_>::Ok(stream::try_unfold(task, next))
        };
        let batches = interrupt::giving_way(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            stream::once(joined).try_flatten(),
        )));
        let batches = batches.try_filter(|batch| std::future::ready(batch.num_rows() > 0));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
