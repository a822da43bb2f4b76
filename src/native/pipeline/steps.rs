//! The nodes of a plan that gather rows.

use datafusion::{
    common::tree_node::TreeNodeRecursion,
    logical_expr::{Expr, LogicalPlan},
};
use unskew_core::{error::Result, skew::report::StepKind};

use super::partition_keys;
use crate::native::{
    engine::{inspect::has_subquery, plan::Measure},
    mitigation::aggregate::State,
};

/// To ask what kind of measure an aggregate's expression is.
pub(super) fn unnamed(measure: &Expr) -> Measure {
    Measure { expr: measure.clone().unalias_nested().data, name: String::new() }
}

fn holds_values(measure: &Expr) -> bool {
    unnamed(measure).state() != State::Fixed
}

/// A total of sums, or a sort with a limit, takes only a few rows from each task.
pub fn kind_of(plan: &LogicalPlan) -> Option<StepKind> {
    match plan {
        LogicalPlan::Join(_) => Some(StepKind::Join),
        LogicalPlan::Aggregate(node) if !node.group_expr.is_empty() || node.aggr_expr.iter().any(holds_values) => {
            Some(StepKind::Aggregate)
        }
        LogicalPlan::Window(node) if partition_keys(node).is_some() => Some(StepKind::Window),
        LogicalPlan::Sort(node) if node.fetch.is_none() && !node.expr.is_empty() => Some(StepKind::Sort),
        _ => None,
    }
}

pub(super) fn shuffles_by_key(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Join(node) => !node.on.is_empty(),
        LogicalPlan::Aggregate(node) => !node.group_expr.is_empty(),
        LogicalPlan::Window(node) => partition_keys(node).is_some_and(|keys| !keys.is_empty()),
        _ => false,
    }
}

pub(super) fn count(plan: &LogicalPlan, counts: impl Fn(&LogicalPlan) -> bool) -> Result<usize> {
    let mut nodes = 0;
    plan.apply_with_subqueries(|node| {
        nodes += usize::from(counts(node));
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(nodes)
}

/// Whether a node has steps to run after its input number `index`, in later inputs or in subqueries.
pub(super) fn follow_input(plan: &LogicalPlan, index: usize) -> Result<bool> {
    let later = plan.inputs().into_iter().skip(index + 1).map(count_steps);
    Ok(has_subquery(plan) || itertools::process_results(later, |mut counts| counts.any(|steps| steps > 0))?)
}

pub fn count_steps(plan: &LogicalPlan) -> Result<usize> {
    count(plan, |node| kind_of(node).is_some())
}
