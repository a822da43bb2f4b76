//! Gives each window node one `PARTITION BY` and one `ORDER BY`, so that it is one step.
//!
//! DataFusion puts functions together whose rows are sorted alike, as for `partition by a order by b` and `order by a, b`.

use std::sync::Arc;

use datafusion::{
    common::{
        Result,
        tree_node::{Transformed, TransformedResult},
    },
    logical_expr::{Expr, LogicalPlan, Window},
};

pub fn split(plan: LogicalPlan) -> Result<LogicalPlan> {
    let clauses = |function: &Expr| match function.clone().unalias_nested().data {
        Expr::WindowFunction(call) => Some((call.params.partition_by, call.params.order_by)),
        _ => None,
    };
    plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Window(window) = &node else { return Ok(Transformed::no(node)) };
        let mut alike = window.window_expr.chunk_by(|first, second| clauses(first) == clauses(second));
        if alike.clone().count() == 1 {
            return Ok(Transformed::no(node));
        }
        let stack =
            |input, functions: &[Expr]| Window::try_new(functions.to_vec(), Arc::new(input)).map(LogicalPlan::Window);
        alike.try_fold(window.input.as_ref().clone(), stack).map(Transformed::yes)
    })
    .data()
}
