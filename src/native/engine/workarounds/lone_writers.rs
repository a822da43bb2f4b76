//! Gives each task that feeds a shuffle a `RepartitionExec` of its own.
//!
//! In DataFusion 55, tasks that share one can each open a spill file for the same partition. Its
//! reader then waits at the end of the first file for a batch that is in the second, while the
//! writers wait for the reader, and the job hangs. With one writer there is only one open file.

use std::{fmt, sync::Arc};

use datafusion::{
    common::{
        Result,
        tree_node::{Transformed, TreeNode},
    },
    execution::{SendableRecordBatchStream, TaskContext},
    physical_plan::{
        DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
        repartition::RepartitionExec, stream::RecordBatchStreamAdapter,
    },
};
use futures::stream;

use crate::native::engine::plan::{self, Plan};

pub fn apply(plan: Plan) -> Result<Plan> {
    let applied = plan.transform_up(|node| match node.downcast_ref::<RepartitionExec>() {
        Some(shared) if !shared.preserve_order() && shared.input().output_partitioning().partition_count() > 1 => {
            Ok(Transformed::yes(Shuffles::over(shared.input().clone(), shared.properties().clone())?))
        }
        _ => Ok(Transformed::no(node)),
    })?;
    Ok(applied.data)
}

/// A partition is that partition of every shuffle.
#[derive(Debug)]
struct Shuffles {
    input: Plan,
    shuffles: Vec<RepartitionExec>,
    properties: Arc<PlanProperties>,
}

impl Shuffles {
    fn over(input: Plan, properties: Arc<PlanProperties>) -> Result<Plan> {
        let shuffle = |partition| {
            let one = plan::properties(input.schema(), Partitioning::UnknownPartitioning(1));
            RepartitionExec::try_new(
                Arc::new(OneTask { input: input.clone(), partition, properties: one }),
                properties.partitioning.clone(),
            )
        };
        let shuffles = (0..input.output_partitioning().partition_count()).map(shuffle).collect::<Result<_>>()?;
        Ok(Arc::new(Self { input, shuffles, properties }))
    }
}

impl DisplayAs for Shuffles {
    fn fmt_as(&self, _: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "Shuffles: {}", self.properties.partitioning)
    }
}

impl ExecutionPlan for Shuffles {
    plan::plain_node!("Shuffles");

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Self::over(children.swap_remove(0), self.properties.clone())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let parts = self.shuffles.iter().map(|shuffle| shuffle.execute(partition, context.clone()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            stream::select_all(parts.collect::<Result<Vec<_>>>()?),
        )))
    }
}

#[derive(Debug)]
struct OneTask {
    input: Plan,
    partition: usize,
    properties: Arc<PlanProperties>,
}

impl DisplayAs for OneTask {
    fn fmt_as(&self, _: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "OneTask: {}", self.partition)
    }
}

impl ExecutionPlan for OneTask {
    plan::plain_node!("OneTask");

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.input.execute(self.partition, context)
    }
}
