//! DataFusion sometimes lifts a condition past an operator that drops the column which it reads. The plan then fails
//! with an error about a column that the user never wrote, in the optimizer or only when it runs.

use datafusion::{
    common::{Column, DataFusionError, Result, tree_node::TreeNode},
    logical_expr::{Expr, LogicalPlan},
};

use super::lifting::refuse;
use crate::native::engine::inspect::any_node;

const PLACE: &str =
    "in a set operation, a derived table or a second `LATERAL` that does not pass the compared column on";

fn reads_a_missing_column(node: &LogicalPlan) -> bool {
    let inputs = node.inputs();
    let is_missing = |column: &Column| !inputs.iter().any(|input| input.schema().has_column(column));
    let holds_one = |expr: &Expr| expr.exists(|own| Ok(own.try_as_col().is_some_and(is_missing))).unwrap_or(false);
    matches!(node, LogicalPlan::Join(_) | LogicalPlan::Filter(_) | LogicalPlan::Projection(_))
        && node.expressions().iter().any(holds_one)
}

/// Turns such a fault into a refusal. `written` is the plan before it was optimized.
pub fn check_outcome(written: &LogicalPlan, optimized: Result<LogicalPlan>) -> Result<LogicalPlan> {
    if !any_node(written, LogicalPlan::contains_outer_reference)? {
        return optimized;
    }
    match optimized {
        Ok(plan) if any_node(&plan, reads_a_missing_column)? => refuse(PLACE),
        Err(error) if matches!(error.find_root(), DataFusionError::SchemaError(..)) => refuse(PLACE),
        other => other,
    }
}
