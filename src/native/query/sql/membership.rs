//! Gives `IN` over a subquery its third truth value.
//!
//! DataFusion knows that a null makes it unknown only for a `NOT IN` that is not correlated and
//! stands alone in a `WHERE`. Anywhere else it answers false, which a `NOT` turns into true.
//!
//! ```text
//! x in (s)   ⇒   case when x in (s) then true
//!                     when s has a null, or x is null and s has a row then null
//!                     else false end
//! ```

use std::sync::Arc;

use datafusion::{
    common::{
        Result, ScalarValue,
        tree_node::{Transformed, TransformedResult, TreeNode},
    },
    functions_aggregate::expr_fn::bool_or,
    logical_expr::{
        BinaryExpr, Expr, LogicalPlan, LogicalPlanBuilder, Operator, exists, expr::InSubquery, lit, scalar_subquery,
        when,
    },
};

use crate::native::query::{correlated, keeping_names};

pub fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| {
        let place = if matches!(node, LogicalPlan::Filter(_)) { Place::Required } else { Place::Value };
        keeping_names(node, |expr| visit(expr, place))
    })
    .data()
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    /// A filter keeps no row for which this is not true.
    Required,
    /// In a filter, under nothing but AND and OR. Unknown is as good as false.
    Alternative,
    Value,
}

fn visit(expr: Expr, place: Place) -> Result<Transformed<Expr>> {
    let below = match expr {
        Expr::Not(inner) if matches!(*inner, Expr::InSubquery(_)) => {
            let Expr::InSubquery(test) = *inner else { return Ok(Transformed::no(!*inner)) };
            return visit(Expr::InSubquery(InSubquery { negated: !test.negated, ..test }), place)
                .data()
                .map(Transformed::yes);
        }
        _ if let Some(values) = correlated::as_values(&expr)? => return Ok(Transformed::yes(values)),
        Expr::InSubquery(test) if !is_right_as_it_is(&test, place) => return three_valued(test).map(Transformed::yes),
        Expr::BinaryExpr(BinaryExpr { op: Operator::And, .. }) => place,
        Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. }) if place != Place::Value => Place::Alternative,
        _ => Place::Value,
    };
    expr.map_children(|operand| visit(operand, below))
}

fn is_right_as_it_is(test: &InSubquery, place: Place) -> bool {
    let is_null_aware =
        test.subquery.outer_ref_columns.is_empty() && test.expr.any_column_refs() && !test.expr.contains_outer();
    if test.negated { place == Place::Required && is_null_aware } else { place != Place::Value }
}

fn three_valued(test: InSubquery) -> Result<Expr> {
    let (rows, is_null) = (test.subquery.subquery.clone(), test.expr.clone().is_null());
    let listed_null = Expr::from(rows.schema().qualified_field(0)).is_null();
    let builder = LogicalPlanBuilder::from(rows.clone());
    let is_unknown = if test.subquery.outer_ref_columns.is_empty() {
        // One value, and no join: null if there is no row, and else whether one is null.
        let has_null =
            scalar_subquery(Arc::new(builder.aggregate(Vec::<Expr>::new(), [bool_or(listed_null)])?.build()?));
        has_null.clone().or(is_null.and(has_null.is_not_null()))
    } else {
        exists(Arc::new(builder.filter(listed_null)?.build()?)).or(is_null.and(exists(rows)))
    };
    let found = !test.negated;
    when(Expr::InSubquery(InSubquery { negated: false, ..test }), lit(found))
        .when(is_unknown, lit(ScalarValue::Boolean(None)))
        .otherwise(lit(!found))
}
