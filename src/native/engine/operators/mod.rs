//! The few operators that DataFusion lacks. Each but `overlap` reads one partition and writes one.
//!
//! They share one `ExecutionPlan`, and serialize as JSON, so one codec carries them all to a
//! cluster. Joins, aggregates and shuffles are DataFusion's own.

pub mod cut;
pub mod edges;
pub mod in_place;
pub mod meter;
pub mod overlap;
pub mod pick;
pub mod route;
pub mod settle;
pub mod sketch;
pub mod tally;
pub mod tie;
pub mod weigh;
pub mod write;

use std::{fmt, sync::Arc};

use datafusion::{
    arrow::{array::RecordBatch, datatypes::SchemaRef},
    common::{Result, Statistics, stats::Precision},
    execution::{SendableRecordBatchStream, TaskContext},
    physical_plan::{
        DisplayAs, DisplayFormatType, Distribution, ExecutionPlan, ExecutionPlanProperties,
        InputDistributionRequirements, Partitioning, PlanProperties, StatisticsArgs,
        metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet},
        stream::RecordBatchStreamAdapter,
    },
};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use self::{
    cut::Cut,
    edges::Edges,
    in_place::InPlace,
    meter::{Meter, Unread},
    pick::Pick,
    route::Route,
    settle::Settle,
    sketch::Sketcher,
    tally::Tally,
    tie::Tie,
    weigh::Weigh,
    write::Write,
};
use super::{
    interrupt,
    plan::{self, Plan},
    readings::metric_name,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Operator {
    /// Passes rows on, and gives way to other tasks, which is when an executor can cancel its own.
    Checkpoint,
    Cut(Arc<Cut>),
    Edges(Edges),
    InPlace(Arc<InPlace>),
    Meter(Meter),
    Pick(Arc<Pick>),
    Route(Arc<Route>),
    Settle(Settle),
    Sketch(Sketcher),
    /// Cuts batches down to this many rows, without copying.
    Slice(usize),
    Tally(Arc<Tally>),
    Tie(Tie),
    Weigh(Weigh),
    /// Passes rows on, and insists on one partition, so that Ballista does not undo a merge below it.
    Whole,
    Write(Write),
}

impl Operator {
    pub fn over(self, input: Plan) -> Result<Plan> {
        let schema = match &self {
            Self::Meter(meter) => meter.schema(&input.schema())?,
            Self::Route(route) => route.schema(&input.schema()),
            Self::Sketch(_) => Sketcher::schema(),
            Self::Write(_) => Write::schema(),
            Self::Cut(cut) => cut.schema(&input.schema()),
            Self::Edges(_) => Edges::schema(),
            Self::Tally(_) => Tally::schema(&input.schema()),
            Self::InPlace(scan) => scan.schema()?,
            Self::Tie(_) => Tie::schema(&input.schema()),
            Self::Weigh(weigh) => weigh.schema(&input.schema())?,
            Self::Checkpoint | Self::Pick(_) | Self::Settle(_) | Self::Slice(_) | Self::Whole => input.schema(),
        };
        let count = input.output_partitioning().partition_count();
        let partitioning = match &self {
            Self::Meter(Meter::Input { together, .. }) if !together.is_empty() => {
                Partitioning::Hash(plan::physical_columns(together, &schema)?, count)
            }
            _ => Partitioning::UnknownPartitioning(count),
        };
        let properties = match self {
            Self::Checkpoint => input.properties().clone(),
            _ => plan::properties(schema, partitioning),
        };
        Ok(Arc::new(OperatorExec {
            operator: self,
            input,
            properties,
            metrics: ExecutionPlanMetricsSet::new(),
            unread: Unread::default(),
        }))
    }
}

/// One partition's run of an operator.
pub struct Task {
    partition: usize,
    schema: SchemaRef,
    context: Arc<TaskContext>,
    metrics: ExecutionPlanMetricsSet,
}

impl Task {
    fn counter(&self, stage: usize, quantity: &str) -> Count {
        MetricBuilder::new(&self.metrics).counter(metric_name(stage, quantity), self.partition)
    }
}

fn slices(batch: RecordBatch, rows: usize) -> impl Iterator<Item = Result<RecordBatch>> {
    let total = batch.num_rows();
    (0..total).step_by(rows).map(move |start| Ok(batch.slice(start, rows.min(total - start))))
}

#[derive(Debug)]
pub struct OperatorExec {
    pub operator: Operator,
    input: Plan,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    unread: Unread,
}

impl DisplayAs for OperatorExec {
    fn fmt_as(&self, _: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        match &self.operator {
            Operator::Checkpoint => formatter.write_str("Checkpoint"),
            Operator::Cut(cut) => write!(formatter, "Cut: {}", cut.ranges.count()),
            Operator::Edges(_) => formatter.write_str("Edges"),
            Operator::Settle(_) => formatter.write_str("Settle"),
            Operator::Tie(_) => formatter.write_str("Tie"),
            Operator::Weigh(_) => formatter.write_str("Weigh"),
            Operator::InPlace(_) => formatter.write_str("InPlace"),
            Operator::Tally(_) => formatter.write_str("Tally"),
            Operator::Meter(meter) => write!(formatter, "Meter: {meter:?}"),
            Operator::Pick(_) => formatter.write_str("Pick"),
            Operator::Route(route) => write!(formatter, "Route: {}", route.column),
            Operator::Sketch(_) => formatter.write_str("Sketch"),
            Operator::Slice(rows) => write!(formatter, "Slice: {rows}"),
            Operator::Whole => formatter.write_str("Whole"),
            Operator::Write(write) => write!(formatter, "Write: {}", write.folder),
        }
    }
}

impl ExecutionPlan for OperatorExec {
    plan::plain_node!("UnskewExec");

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        self.operator.clone().over(children.swap_remove(0))
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        let is_whole = matches!(self.operator, Operator::Whole);
        InputDistributionRequirements::new(vec![if is_whole {
            Distribution::SinglePartition
        } else {
            Distribution::UnspecifiedDistribution
        }])
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![matches!(self.operator, Operator::Checkpoint)]
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    /// Ballista broadcasts a join side whose size it knows, and only then. Telling it the size of
    /// broadcast sides alone keeps every strategy as it was chosen.
    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let mut statistics = Statistics::new_unknown(&self.schema());
        if let Operator::Meter(Meter::Broadcast { bytes, .. }) = self.operator {
            statistics.total_byte_size = Precision::Inexact(bytes.max(1) as usize);
        }
        Ok(Arc::new(statistics))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let input = self.input.execute(partition, context.clone())?;
        let task = Task { partition, schema: self.schema(), context, metrics: self.metrics.clone() };
        let (mut seen, mut has_matched) = (0, false);
        let batches = match self.operator.clone() {
            Operator::Checkpoint | Operator::Whole => interrupt::giving_way(input).boxed(),
            Operator::Cut(cut) => cut.run(input, &task),
            Operator::Edges(edges) => stream::once(edges.run(input)).boxed(),
            Operator::Settle(settle) => input.map(move |batch| settle.apply(&batch?, &mut has_matched)).boxed(),
            Operator::Tie(tie) => input.map(move |batch| tie.apply(&batch?, &task.schema, &mut seen)).boxed(),
            Operator::Weigh(weigh) => input.map(move |batch| weigh.apply(&batch?, &task.schema, &mut seen)).boxed(),
            Operator::InPlace(scan) => scan.run(input, task),
            Operator::Tally(tally) => tally.run(input, task.schema),
            Operator::Meter(meter) => meter.run(input, &task, self),
            Operator::Pick(pick) => input.map(move |batch| pick.apply(&batch?)).boxed(),
            Operator::Route(route) => route.run(input, &task),
            Operator::Sketch(sketcher) => stream::once(sketcher.run(input)).boxed(),
            Operator::Slice(rows) => input.map_ok(move |batch| stream::iter(slices(batch, rows))).try_flatten().boxed(),
            Operator::Write(write) => stream::once(write.run(input, task)).boxed(),
        };
        let batches = batches.map(|batch| interrupt::check().and(batch));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
