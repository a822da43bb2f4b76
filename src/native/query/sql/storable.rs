//! Refuses a query whose values could not be stored or shown, before it runs.

use datafusion::{
    common::{Result, plan_err, tree_node::TreeNodeRecursion},
    logical_expr::LogicalPlan,
};
use unskew_core::words::quoted;

use crate::data::types::{flaw, holds_fine_intervals};

pub fn check(plan: &LogicalPlan) -> Result<()> {
    // Any node's rows may be kept as Parquet between two steps.
    plan.apply_with_subqueries(|node| {
        match node.schema().fields().iter().find_map(|field| Some((field.name(), flaw(field.data_type())?))) {
            Some((name, flaw)) => plan_err!("The column {} would have {flaw}", quoted(name)),
            None => Ok(TreeNodeRecursion::Continue),
        }
    })?;
    match plan.schema().fields().iter().find(|field| holds_fine_intervals(field.data_type())) {
        Some(field) => plan_err!(
            "The column {} would have intervals, which Parquet cannot hold. Cast it to text",
            quoted(field.name())
        ),
        None => Ok(()),
    }
}
