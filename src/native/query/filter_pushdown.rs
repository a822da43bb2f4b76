//! Stops DataFusion from pushing a filter down in two places.
//!
//! - It pushes a condition without columns below any aggregate. A total would then be 0 where it should be gone.
//! - It pushes a condition below a projection by writing the projection's expressions into it. Through a chain of CTEs
//!   that each use a column twice, the condition would double at each. Its search for an outer join that a filter makes
//!   an inner one does the same.

use std::sync::Arc;

use datafusion::{
    common::{
        Result,
        tree_node::{Transformed, TreeNode, TreeNodeRecursion},
    },
    logical_expr::{
        Expr, Filter, LogicalPlan, Projection,
        utils::{conjunction, split_conjunction},
    },
    optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule},
};

use crate::native::engine::inspect::count_terms;

/// A condition stays where it is if pushing it would make it grow beyond this many terms.
const MAX_TERMS: usize = 400;
/// The same goes for its depth, since each of the optimizer's rules takes a time that grows with the square of that.
const MAX_DEPTH: usize = 32;

/// A filter that is further above an outer join than this meets it in the optimizer's next pass.
const MAX_PROJECTIONS_TO_JOIN: usize = 4;
const PUSHDOWN: &str = "push_down_filter";
const OUTER_JOINS: &str = "eliminate_outer_join";

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

pub fn guard(rule: Rule) -> Rule {
    if [PUSHDOWN, OUTER_JOINS].contains(&rule.name()) { Arc::new(Guarded(rule)) } else { rule }
}

#[derive(Debug)]
struct Guarded(Rule);

/// The conditions of the filters at the top of a plan, and what lies below them.
fn conditions(mut plan: &LogicalPlan) -> (Vec<&Expr>, &LogicalPlan) {
    let mut all = Vec::new();
    while let LogicalPlan::Filter(filter) = plan {
        all.extend(split_conjunction(&filter.predicate));
        plan = &filter.input;
    }
    (all, plan)
}

/// The number of projections at the top of a plan.
fn count_projections(plan: &LogicalPlan) -> usize {
    if let LogicalPlan::Projection(projection) = plan { 1 + count_projections(&projection.input) } else { 0 }
}

fn depth(expr: &Expr) -> usize {
    let mut deepest = 0;
    let _ = expr.apply_children(|own| {
        deepest = deepest.max(depth(own));
        Ok(TreeNodeRecursion::Continue)
    });
    1 + deepest
}

fn would_grow_too_large(condition: &Expr, projection: &Projection) -> bool {
    let of_definition = |column: &Expr| {
        let position = column.try_as_col().and_then(|column| projection.schema.maybe_index_of_column(column));
        position.map_or(1, |position| count_terms(&projection.expr[position], &|_| 1))
    };
    let (now, pushed) = (count_terms(condition, &|_| 1), count_terms(condition, &of_definition));
    // A long list of values over a simple cast hardly grows, and is worth pushing.
    pushed > MAX_TERMS && pushed > now + now / 8 || pushed > now && depth(condition) > MAX_DEPTH
}

impl OptimizerRule for Guarded {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        match conditions(&plan) {
            (all, _) if all.is_empty() => self.0.rewrite(plan, config),
            (_, below) if self.name() == OUTER_JOINS => match count_projections(below) > MAX_PROJECTIONS_TO_JOIN {
                true => Ok(Transformed::no(plan)),
                false => self.0.rewrite(plan, config),
            },
            (_, LogicalPlan::Aggregate(node))
                if node.group_expr.iter().all(|key| matches!(key, Expr::GroupingSet(_))) =>
            {
                Ok(Transformed::no(plan))
            }
            (all, below @ LogicalPlan::Projection(projection)) => {
                let (large, small): (Vec<_>, Vec<_>) =
                    all.into_iter().partition(|own| would_grow_too_large(own, projection));
                if large.is_empty() {
                    return self.0.rewrite(plan, config);
                } else if small.is_empty() {
                    return Ok(Transformed::no(plan));
                }
                // The optimizer goes on to the inner filter, and pushes that one.
                let mut layers = [small, large].into_iter().filter_map(|own| conjunction(own.into_iter().cloned()));
                let filtered = |rows: LogicalPlan, test| Filter::try_new(test, rows.into()).map(LogicalPlan::Filter);
                layers.try_fold(below.clone(), filtered).map(Transformed::yes)
            }
            _ => self.0.rewrite(plan, config),
        }
    }
}
