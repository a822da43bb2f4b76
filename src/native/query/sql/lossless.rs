//! Settles a plan's types, and gives SQL the answers that specs get: sums that do not wrap,
//! quotients that keep their digits, and keys of different types compared without loss.
//!
//! Each node is coerced as soon as it is rewritten. Until then DataFusion takes the type of a `CASE`
//! or a union from its first branch, and a sum of 1 and 0.5 would look like a sum of integers.

use std::sync::Arc;

use datafusion::{
    arrow::datatypes::DataType,
    common::{
        DFSchema, Result,
        tree_node::{Transformed, TreeNode, TreeNodeRewriter},
    },
    config::ConfigOptions,
    logical_expr::{
        BinaryExpr, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, Subquery, cast, utils::merge_schema,
    },
    optimizer::{
        AnalyzerRule,
        analyzer::{resolve_grouping_function::ResolveGroupingFunction, type_coercion::TypeCoercionRewriter},
    },
};
use itertools::Itertools;

use crate::native::{
    engine::functions::{Checked, as_written},
    query::{
        compare::{Common, WIDE_INTEGER, text_warning},
        edges, keeping_names,
    },
};

/// The rewritten plan, and warnings about it.
pub fn rewrite(plan: LogicalPlan) -> Result<(LogicalPlan, Vec<String>)> {
    let mut warnings = Vec::new();
    let plan = ResolveGroupingFunction::new().analyze(plan, &ConfigOptions::default())?;
    let plan = settle(plan, &DFSchema::empty(), &mut warnings)?;
    Ok((plan, warnings.into_iter().unique().collect()))
}

/// `outer` has the columns of the queries around this one, as they now are.
fn settle(plan: LogicalPlan, outer: &DFSchema, warnings: &mut Vec<String>) -> Result<LogicalPlan> {
    let mut visible = outer.clone();
    let mut node = plan
        .map_children(|input| {
            let input = settle(input, &visible, warnings)?;
            // The right side of a lateral join sees the left.
            visible.merge(input.schema());
            Ok(Transformed::yes(input))
        })?
        .data;
    let schema = merge_schema(&node.inputs());
    if let LogicalPlan::Join(join) = &mut node {
        join.on.iter_mut().for_each(|(left, right)| align(left, right, &schema, warnings));
    }
    let mut coercion = TypeCoercionRewriter::new(&schema);
    let node = keeping_names(node, |expr| {
        expr.transform_up(|mut expr| {
            if let Some(subquery) = subquery_of(&mut expr) {
                let mut around = schema.clone();
                around.merge(outer);
                subquery.subquery = Arc::new(settle(subquery.subquery.as_ref().clone(), &around, warnings)?);
                subquery.outer_ref_columns = subquery.subquery.all_out_ref_exprs();
            }
            before_coercion(&mut expr, &schema, outer, warnings)?;
            let expr = divide_as_floats(coercion.f_up(expr)?.data, &schema)?;
            edges::guard(expr, &schema).map(Transformed::yes)
        })
    })?;
    coercion.coerce_plan(node.data)?.recompute_schema()
}

fn subquery_of(expr: &mut Expr) -> Option<&mut Subquery> {
    match expr {
        Expr::ScalarSubquery(subquery) => Some(subquery),
        Expr::Exists(test) => Some(&mut test.subquery),
        Expr::InSubquery(test) => Some(&mut test.subquery),
        Expr::SetComparison(test) => Some(&mut test.subquery),
        _ => None,
    }
}

fn is_equality(operator: Operator) -> bool {
    matches!(operator, Operator::Eq | Operator::NotEq | Operator::IsDistinctFrom | Operator::IsNotDistinctFrom)
}

fn before_coercion(expr: &mut Expr, schema: &DFSchema, outer: &DFSchema, warnings: &mut Vec<String>) -> Result<()> {
    match expr {
        Expr::OuterReferenceColumn(field, column) => {
            outer.maybe_index_of_column(column).into_iter().for_each(|index| *field = outer.field(index).clone());
        }
        Expr::AggregateFunction(call) => widen(call.func.name(), &mut call.params.args, schema),
        Expr::WindowFunction(call) => widen(call.fun.name(), &mut call.params.args, schema),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_equality(*op) => align(left, right, schema, warnings),
        Expr::Like(test) => super::like_escapes::use_backslash(test),
        Expr::InSubquery(test) => align_with_subquery(&mut test.expr, &mut test.subquery, schema, warnings)?,
        Expr::SetComparison(test) if is_equality(test.op) => {
            align_with_subquery(&mut test.expr, &mut test.subquery, schema, warnings)?
        }
        _ => {}
    }
    Ok(())
}

fn widen(function: &str, arguments: &mut [Expr], schema: &DFSchema) {
    if let ("sum", [value]) = (function, arguments)
        && value.get_type(schema).is_ok_and(|data_type| data_type.is_integer())
    {
        *value = cast(value.clone(), WIDE_INTEGER);
    }
}

/// DataFusion would keep four more places than the dividend has, and cut off the rest.
fn divide_as_floats(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    match expr {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Divide, right }) if left.get_type(schema)?.is_decimal() => {
            Checked::call(Some(Operator::Divide), vec![cast(*left, DataType::Float64), cast(*right, DataType::Float64)])
        }
        other => Ok(other),
    }
}

fn varies(expr: &Expr) -> bool {
    expr.any_column_refs() || expr.contains_outer() || matches!(expr, Expr::ScalarSubquery(_))
}

/// Leaves comparisons with a constant to DataFusion, which reads the constant as the column's type.
fn align(left: &mut Expr, right: &mut Expr, schema: &DFSchema, warnings: &mut Vec<String>) {
    if let (Ok(left_type), Ok(right_type), true) =
        (left.get_type(schema), right.get_type(schema), varies(left) && varies(right))
    {
        convert([(left, &left_type), (right, &right_type)], warnings);
    }
}

fn align_with_subquery(
    value: &mut Expr,
    subquery: &mut Subquery,
    schema: &DFSchema,
    warnings: &mut Vec<String>,
) -> Result<()> {
    let rows = &subquery.subquery;
    let ([column], true) = (&rows.schema().columns()[..], varies(value)) else { return Ok(()) };
    let (mut listed, own_type) = (Expr::Column(column.clone()), value.get_type(schema)?);
    if convert([(value, &own_type), (&mut listed, rows.schema().field(0).data_type())], warnings) {
        subquery.subquery = Arc::new(LogicalPlanBuilder::from(rows.clone()).project([listed])?.build()?);
    }
    Ok(())
}

/// Converts both where DataFusion's common type would lose something, and says whether it did.
fn convert(sides: [(&mut Expr, &DataType); 2], warnings: &mut Vec<String>) -> bool {
    let Some(common @ (Common::Text | Common::Digits)) = Common::of(sides[0].1, sides[1].1) else { return false };
    if common == Common::Text {
        let [left, right] = sides.each_ref().map(|(side, _)| as_written(side).human_display().to_string());
        warnings.push(text_warning(&left, &right));
    }
    for (side, data_type) in sides {
        *side = common.convert(side.clone(), data_type);
    }
    true
}
