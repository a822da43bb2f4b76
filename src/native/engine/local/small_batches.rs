//! Runs a stage with smaller batches than the job's.
//!
//! DataFusion's joins allocate a whole batch for each column of each partition, however few its rows.

use std::{
    fmt,
    sync::{Arc, OnceLock},
};

use datafusion::{
    common::Result,
    execution::{SendableRecordBatchStream, TaskContext},
    physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties},
};

use super::with_batch_rows;
use crate::native::engine::{
    Engine,
    plan::{self, Plan},
};

/// A wrong prediction then costs little.
const MIN_ROWS: usize = 256;

#[derive(Debug)]
struct SmallBatches {
    input: Plan,
    rows: usize,
    context: OnceLock<Arc<TaskContext>>,
    properties: Arc<PlanProperties>,
}

impl Engine {
    /// For a stage whose partitions are predicted to take or give at most `rows` each.
    pub fn sized_for(&self, stage: Plan, rows: f64) -> Plan {
        let rows = (rows as usize).max(MIN_ROWS);
        if !self.resources.is_local() || rows > self.batch_rows() / 2 { stage } else { SmallBatches::over(stage, rows) }
    }
}

impl SmallBatches {
    fn over(input: Plan, rows: usize) -> Plan {
        Arc::new(Self { properties: input.properties().clone(), input, rows, context: OnceLock::new() })
    }
}

impl DisplayAs for SmallBatches {
    fn fmt_as(&self, _: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "SmallBatches: {}", self.rows)
    }
}

impl ExecutionPlan for SmallBatches {
    plan::plain_node!("SmallBatches");

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Self::over(children.swap_remove(0), self.rows))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.input.execute(partition, self.context.get_or_init(|| with_batch_rows(&context, self.rows)).clone())
    }
}
