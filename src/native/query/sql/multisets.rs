//! Makes `EXCEPT ALL` and `INTERSECT ALL` count. DataFusion only tests whether a row occurs at all.
//!
//! ```text
//! a except all b   ⇒   number the copies of each row on both sides, and match the numbers too
//! ```

use std::sync::Arc;

use datafusion::{
    common::{
        JoinType, NullEquality, Result,
        tree_node::{Transformed, TransformedResult},
    },
    functions_window::expr_fn::row_number,
    logical_expr::{Expr, ExprFunctionExt, Join, LogicalPlan, LogicalPlanBuilder},
};
use unskew_core::words::unused_name;

use crate::native::engine::plan::column;

/// For a plan that is not yet optimized, where only set operations match nulls.
pub fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Join(join) if counts_copies(&join) => by_copy(join).map(Transformed::yes),
        other => Ok(Transformed::no(other)),
    })
    .data()
}

/// Without ALL the left side is made distinct, and a row that occurs once needs no number.
fn counts_copies(join: &Join) -> bool {
    join.null_equality == NullEquality::NullEqualsNull
        && matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
        && !matches!(*join.left, LogicalPlan::Distinct(datafusion::logical_expr::Distinct::All(_)))
}

fn by_copy(join: Join) -> Result<LogicalPlan> {
    let is_taken =
        |name: &str| [&join.left, &join.right].iter().any(|side| side.schema().has_column_with_unqualified_name(name));
    let names = ["copy", "other_copy"].map(|name| unused_name(name, is_taken));
    let numbered = |side: &Arc<LogicalPlan>, name: &str| {
        let number =
            row_number().partition_by(side.schema().columns().into_iter().map(Expr::Column).collect()).build()?;
        LogicalPlanBuilder::from(side.clone()).window([number.alias(name)])?.build().map(Arc::new)
    };
    let on = join.on.iter().cloned().chain([(column(&names[0]), column(&names[1]))]).collect();
    let (left, right) = (numbered(&join.left, &names[0])?, numbered(&join.right, &names[1])?);
    let matched =
        Join::try_new(left, right, on, None, join.join_type, join.join_constraint, join.null_equality, false)?;
    LogicalPlanBuilder::from(LogicalPlan::Join(matched))
        .project(join.schema.columns().into_iter().map(Expr::Column))?
        .build()
}
