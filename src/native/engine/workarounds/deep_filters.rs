//! DataFusion's physical optimizer pushes a filter through every projection below it, by writing their expressions into
//! it. Through a chain that uses a column twice at each link, the filter doubles each time.
//!
//! The logical optimizer has already put each filter that is worth it right above its scan.

use std::sync::Arc;

use datafusion::{
    common::{Result, tree_node::TreeNode},
    execution::{SessionState, SessionStateBuilder},
    logical_expr::LogicalPlan,
};

const MAX_PROJECTIONS: usize = 3;

fn projections_below(plan: &LogicalPlan) -> usize {
    let own = usize::from(matches!(plan, LogicalPlan::Projection(_)));
    own + plan.inputs().into_iter().map(projections_below).max().unwrap_or(0)
}

pub fn without_deep_filter_pushdown(state: &Arc<SessionState>, plan: &LogicalPlan) -> Result<Arc<SessionState>> {
    if !plan.exists(|node| Ok(matches!(node, LogicalPlan::Filter(_)) && projections_below(node) > MAX_PROJECTIONS))? {
        return Ok(state.clone());
    }
    let rules = state.physical_optimizers().iter().filter(|rule| !rule.name().starts_with("FilterPushdown")).cloned();
    let builder = SessionStateBuilder::new_from_existing(SessionState::clone(state));
    Ok(builder.with_physical_optimizer_rules(rules.collect()).build().into())
}
