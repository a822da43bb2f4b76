//! Gives SQL the answers that specs get: sums that do not wrap, medians that do not round, and
//! keys of different types compared without loss.

use datafusion::{
    arrow::datatypes::DataType,
    common::{
        DFSchema, Result,
        tree_node::{Transformed, TreeNode},
    },
    logical_expr::{
        BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, cast, expr_rewriter::NamePreserver, utils::merge_schema,
    },
};
use itertools::Itertools;

use crate::{
    engine::functions::as_key,
    query::compare::{Common, WIDE_INTEGER, text_warning},
};

/// The rewritten plan, and warnings about it.
pub fn rewrite(plan: LogicalPlan) -> Result<(LogicalPlan, Vec<String>)> {
    let mut warnings = Vec::new();
    let rewritten = plan.transform_up_with_subqueries(|mut node| {
        let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
        if let LogicalPlan::Join(join) = &mut node {
            join.on.iter_mut().for_each(|(left, right)| align(left, right, &schema, &mut warnings));
        }
        let node = node.map_expressions(|expr| {
            let name = names.save(&expr);
            let rewritten = expr.transform_up(|mut expr| {
                match &mut expr {
                    Expr::AggregateFunction(call) => {
                        widen(call.func.name(), call.params.distinct, &mut call.params.args, &schema)
                    }
                    Expr::WindowFunction(call) => {
                        widen(call.fun.name(), call.params.distinct, &mut call.params.args, &schema)
                    }
                    Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq | Operator::IsNotDistinctFrom, right }) => {
                        align(left, right, &schema, &mut warnings)
                    }
                    _ => {}
                }
                Ok(Transformed::yes(expr))
            })?;
            Ok(rewritten.update_data(|expr| name.restore(expr)))
        })?;
        Ok(Transformed::yes(node.data.recompute_schema()?))
    })?;
    Ok((rewritten.data, warnings.into_iter().unique().collect()))
}

fn widen(function: &str, distinct: bool, arguments: &mut [Expr], schema: &DFSchema) {
    let [value] = arguments else { return };
    *value = match (function, value.get_type(schema)) {
        ("sum", Ok(data_type)) if data_type.is_integer() => cast(value.clone(), WIDE_INTEGER),
        ("median", Ok(data_type)) if data_type.is_integer() => cast(value.clone(), DataType::Float64),
        ("count", Ok(data_type)) if distinct => as_key(value.clone(), &data_type),
        _ => return,
    };
}

/// Leaves comparisons with a constant to DataFusion, which reads the constant as the column's type.
fn align(left: &mut Expr, right: &mut Expr, schema: &DFSchema, warnings: &mut Vec<String>) {
    let varies = |expr: &Expr| expr.any_column_refs() || expr.contains_outer();
    let (Ok(left_type), Ok(right_type), true) =
        (left.get_type(schema), right.get_type(schema), varies(left) && varies(right))
    else {
        return;
    };
    let Some(common @ (Common::Text | Common::Digits)) = Common::of(&left_type, &right_type) else { return };
    if common == Common::Text {
        warnings.push(text_warning(&left.human_display().to_string(), &right.human_display().to_string()));
    }
    *left = common.convert(left.clone(), &left_type);
    *right = common.convert(right.clone(), &right_type);
}
