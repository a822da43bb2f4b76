//! Subqueries that read the outer query's columns.
//!
//! DataFusion makes a join of one by lifting its conditions on outer columns to the top. It lifts them past
//! operators that then give other rows, so each such subquery is put in a form that it gets right, or refused.

mod empty_set;
mod keys;
mod lifting;
mod outcome;
mod total;

use datafusion::{
    common::{Result, tree_node::Transformed},
    logical_expr::LogicalPlan,
    optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule},
};

pub use self::{lifting::refused_place, outcome::check_outcome, total::as_values};

/// The first of the rules that make joins of subqueries.
pub const FIRST_TO_LIFT: &str = "decorrelate_predicate_subquery";

/// Runs just before that rule in each pass, since other rules make and reshape subqueries.
#[derive(Debug)]
pub struct Guard;

impl OptimizerRule for Guard {
    fn name(&self) -> &str {
        "guard_correlated_subqueries"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        lifting::check(&plan)?;
        keys::name(plan, config.alias_generator())
    }
}
