//! Spark computes the second operand of `AND` and `OR` only where the first leaves the answer open, and
//! queries count on it. DataFusion computes both.
//!
//! ```text
//! n <> 0 and x / n > 1   ⇒   case n <> 0 when false then false when true then x / n > 1 else null and x / n > 1 end
//! ```

use datafusion::{
    common::{
        Result, ScalarValue,
        tree_node::{Transformed, TransformedResult, TreeNode},
    },
    logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator, binary_expr, case, lit},
};

use crate::native::{engine::functions::spark::Kernel, query::keeping_names};

fn may_fail(expr: &Expr) -> Result<bool> {
    expr.exists(|own| {
        Ok(matches!(own, Expr::ScalarFunction(call) if Kernel::of(&call.func).is_some_and(Kernel::may_need_guard)))
    })
}

fn guarded(expr: Expr) -> Result<Transformed<Expr>> {
    match expr {
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) if may_fail(&right)? => {
            let (decides, unknown) =
                (op == Operator::Or, binary_expr(lit(ScalarValue::Boolean(None)), op, (*right).clone()));
            case(*left)
                .when(lit(decides), lit(decides))
                .when(lit(!decides), *right)
                .otherwise(unknown)
                .map(Transformed::yes)
        }
        other => Ok(Transformed::no(other)),
    }
}

/// For an optimized plan. A join keeps its conditions apart, since its strategies look for ranges among them.
pub fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| {
        if matches!(node, LogicalPlan::Join(_) | LogicalPlan::TableScan(_)) {
            return Ok(Transformed::no(node));
        }
        keeping_names(node, |expr| expr.transform_up(guarded))
    })
    .data()
}
