//! Makes one plan of two that give the same rows with different columns.
//!
//! ```text
//! select k, sum(v) from t group by k  and  select k, max(w) from t group by k   ⇒   select k, sum(v), max(w) …
//! ```
//!
//! The optimizer leaves each use of a `WITH` only the columns that it reads, so two uses are seldom equal. The merged
//! plan computes nothing that neither of the two would have, and so cannot fail where they would not.

use std::sync::Arc;

use datafusion::logical_expr::{
    Aggregate, Expr, Filter, Join, LogicalPlan, LogicalPlanBuilder, Projection, SubqueryAlias, Window,
};
use itertools::Itertools;

/// It has the columns of both, under their own names. `None` if their rows may differ, or a name means two things.
pub fn merged(first: &LogicalPlan, second: &LogicalPlan) -> Option<LogicalPlan> {
    use LogicalPlan as Plan;
    let inputs = |first, second| merged(first, second).map(Arc::new);
    match (first, second) {
        (Plan::Projection(_), _) | (_, Plan::Projection(_)) => {
            let input = inputs(below_projection(first), below_projection(second))?;
            Projection::try_new(all_of(&values(first), &values(second))?, input).ok().map(Plan::Projection)
        }
        (Plan::TableScan(a), Plan::TableScan(b)) if a.table_name == b.table_name && a.fetch.or(b.fetch).is_none() => {
            let both = a.projection.as_ref().zip(b.projection.as_ref());
            let columns = both.map(|(a, b)| a.iter().chain(b).copied().sorted().dedup().collect());
            LogicalPlanBuilder::scan(a.table_name.clone(), a.source.clone(), columns).ok()?.build().ok()
        }
        (Plan::SubqueryAlias(a), Plan::SubqueryAlias(b)) if a.alias == b.alias => {
            // Under the alias, two tables' columns of one name could no longer be told apart.
            let input = inputs(&a.input, &b.input)
                .filter(|input| input.schema().fields().iter().map(|field| field.name()).all_unique())?;
            SubqueryAlias::try_new(input, a.alias.clone()).ok().map(Plan::SubqueryAlias)
        }
        (Plan::Filter(a), Plan::Filter(b)) if a.predicate == b.predicate => {
            Filter::try_new(a.predicate.clone(), inputs(&a.input, &b.input)?).ok().map(Plan::Filter)
        }
        (Plan::Aggregate(a), Plan::Aggregate(b)) if a.group_expr == b.group_expr => {
            let (input, measures) = (inputs(&a.input, &b.input)?, all_of(&a.aggr_expr, &b.aggr_expr)?);
            Aggregate::try_new(input, a.group_expr.clone(), measures).ok().map(Plan::Aggregate)
        }
        (Plan::Window(a), Plan::Window(b)) if a.window_expr == b.window_expr => {
            Window::try_new(a.window_expr.clone(), inputs(&a.input, &b.input)?).ok().map(Plan::Window)
        }
        (Plan::Join(a), Plan::Join(b)) if pairs_alike(a, b) => {
            let (left, right) = (inputs(&a.left, &b.left)?, inputs(&a.right, &b.right)?);
            let (on, filter) = (a.on.clone(), a.filter.clone());
            Join::try_new(left, right, on, filter, a.join_type, a.join_constraint, a.null_equality, a.null_aware)
                .ok()
                .map(Plan::Join)
        }
        _ => (first == second).then(|| first.clone()),
    }
}

fn pairs_alike(first: &Join, second: &Join) -> bool {
    let kind = |join: &Join| (join.join_type, join.null_equality, join.null_aware);
    kind(first) == kind(second) && first.on == second.on && first.filter == second.filter
}

fn below_projection(plan: &LogicalPlan) -> &LogicalPlan {
    if let LogicalPlan::Projection(projection) = plan { &projection.input } else { plan }
}

/// A plan's columns in terms of what lies [below its projection](below_projection).
fn values(plan: &LogicalPlan) -> Vec<Expr> {
    match plan {
        LogicalPlan::Projection(projection) => projection.expr.clone(),
        _ => plan.schema().columns().into_iter().map(Expr::Column).collect(),
    }
}

/// `None` if two different expressions have one name.
fn all_of(first: &[Expr], second: &[Expr]) -> Option<Vec<Expr>> {
    let all = first.iter().chain(second).unique().cloned().collect_vec();
    all.iter().map(Expr::qualified_name).all_unique().then_some(all)
}
