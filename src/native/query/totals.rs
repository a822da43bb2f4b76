//! Keeps a filter above an aggregate that gives a row even for no input.
//!
//! DataFusion pushes a condition without columns below any aggregate. A total would then be 0 where
//! it should be gone.

use std::sync::Arc;

use datafusion::{
    common::{Result, tree_node::Transformed},
    logical_expr::{Expr, LogicalPlan},
    optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule},
};

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

pub fn guard(rule: Rule) -> Rule {
    if rule.name() == "push_down_filter" { Arc::new(AboveTotals(rule)) } else { rule }
}

#[derive(Debug)]
struct AboveTotals(Rule);

fn filters_a_total(plan: &LogicalPlan) -> bool {
    let LogicalPlan::Filter(filter) = plan else { return false };
    match &*filter.input {
        LogicalPlan::Aggregate(node) => node.group_expr.iter().all(|key| matches!(key, Expr::GroupingSet(_))),
        other => filters_a_total(other),
    }
}

impl OptimizerRule for AboveTotals {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        if filters_a_total(&plan) { Ok(Transformed::no(plan)) } else { self.0.rewrite(plan, config) }
    }
}
