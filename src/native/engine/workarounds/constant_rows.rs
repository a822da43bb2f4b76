//! Reads the rows of `select 5`, and of an input known to be empty, from a table in memory.
//!
//! Ballista 55 gives the tasks of a union different operators for those, depending on whose branch
//! they are. Their metrics then do not line up, and the scheduler drops the tasks' results.

use std::sync::Arc;

use datafusion::{
    arrow::array::{ArrayRef, BooleanArray, RecordBatch},
    common::{
        Result,
        tree_node::{Transformed, TreeNode},
    },
    datasource::memory::MemorySourceConfig,
    physical_expr::projection::ProjectionExpr,
    physical_plan::{
        ExecutionPlanProperties, empty::EmptyExec, placeholder_row::PlaceholderRowExec, projection::ProjectionExec,
    },
};

use crate::native::engine::plan::Plan;

pub fn apply(plan: Plan) -> Result<Plan> {
    let applied = plan.transform_up(|node| {
        let partitions = node.output_partitioning().partition_count();
        Ok(if node.is::<EmptyExec>() {
            let none = vec![vec![RecordBatch::new_empty(node.schema())]; partitions];
            Transformed::yes(MemorySourceConfig::try_new_exec(&none, node.schema(), None)? as Plan)
        } else if node.is::<PlaceholderRowExec>() && node.schema().fields().is_empty() {
            // A row without columns does not survive encoding.
            let row = RecordBatch::try_from_iter([("row", Arc::new(BooleanArray::from(vec![true])) as ArrayRef)])?;
            let rows = MemorySourceConfig::try_new_exec(&vec![vec![row.clone()]; partitions], row.schema(), None)?;
            Transformed::yes(Arc::new(ProjectionExec::try_new(Vec::<ProjectionExpr>::new(), rows)?) as Plan)
        } else {
            Transformed::no(node)
        })
    })?;
    Ok(applied.data)
}
