//! The last rewrite of an optimized plan: aggregates, windows and sorts whose answers depend
//! neither on the order of the rows nor on the engine. It adds no step and removes none, so the
//! export can follow a job's steps in the plan as it was.
//!
//! ```text
//! sum(f), stddev(f), median(f)   ⇒   exact_sum(f), exact_stddev(f), exact_median(f)
//! max(f)                         ⇒   ranked_float(max(float_rank(f)))
//! sum(d) of a wide decimal       ⇒   cast(sum(d as 76 digits) as 38 digits)
//! sum(cast(i as decimal))        ⇒   sum(widened(i))
//! bit_xor(distinct i)            ⇒   xor_of_items(array_agg(distinct i))
//! order by f                     ⇒   order by canonical_float(f)
//! x in (1, f(y))                 ⇒   x in (1) or x = f(y)
//! repeat(text, n)                ⇒   bounded_repeat(text, n)
//! ```

use std::sync::Arc;

use datafusion::{
    arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType},
    common::{
        DFSchema, Result,
        tree_node::{Transformed, TransformedResult, TreeNode},
    },
    functions_aggregate::{
        array_agg::array_agg_udaf,
        min_max::{max_udaf, min_udaf},
    },
    logical_expr::{
        AggregateUDF, Expr, ExprSchemable, LogicalPlan, Projection, ScalarUDF, SortExpr, WindowFunctionDefinition,
        expr::NullTreatment, lit, utils::merge_schema, when,
    },
};
use itertools::Itertools;

use super::{
    compare::convert,
    edges::{guard, make_key},
    keeping_names,
};
use crate::data::zone::Zone;
use crate::native::engine::functions::{
    Bounded, FLOAT_RANK, RANKED_FLOAT, STOPPABLE, SkippingNulls, WIDE_INTEGER, WIDENED, exact, spark::Kernel,
};

/// DataFusion gives a sum ten more digits than its values, up to the most there are.
const SUM_DIGITS: u8 = 10;

pub fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| rewrite_node(node).map(Transformed::yes)).data()
}

fn rewrite_node(node: LogicalPlan) -> Result<LogicalPlan> {
    let (schema, output) = (merge_schema(&node.inputs()), node.schema().clone());
    let mut ranked = Vec::new();
    let mut node = keeping_names(node, |expr| {
        let (_, column) = expr.qualified_name();
        expr.transform_up(|mut expr| {
            if rewrite_call(&mut expr, &schema)? == Gives::Rank {
                ranked.push(column.clone());
            }
            // The optimizer makes comparisons and arithmetic of its own.
            guard(expr, &schema).map(compare_computed_items).map(Transformed::yes)
        })
    })?
    .data;
    match &mut node {
        LogicalPlan::Sort(sort) => make_keys(&mut sort.expr, &schema)?,
        LogicalPlan::Join(join) => join.filter = join.filter.take().map(|filter| STOPPABLE.call(vec![filter])),
        LogicalPlan::Aggregate(_) | LogicalPlan::Window(_) => {
            return restore(node.recompute_schema()?, &output, &ranked);
        }
        _ => {}
    }
    Ok(node)
}

/// DataFusion tries a list on no rows to see whether it is constant, and a `CASE` can pass for that.
fn compare_computed_items(expr: Expr) -> Expr {
    let Expr::InList(test) = &expr else { return expr };
    let (computed, constant): (Vec<Expr>, Vec<Expr>) = test.list.iter().cloned().partition(Expr::any_column_refs);
    if computed.is_empty() {
        return expr;
    }
    let listed = (!constant.is_empty()).then(|| test.expr.clone().in_list(constant, false));
    let equal = computed.into_iter().map(|item| test.expr.as_ref().clone().eq(item));
    let found = listed.into_iter().chain(equal).tree_reduce(Expr::or).unwrap_or_default();
    if test.negated { !found } else { found }
}

/// Gives a node's columns the types that they had.
fn restore(node: LogicalPlan, wanted: &DFSchema, ranked: &[String]) -> Result<LogicalPlan> {
    let own = node.schema();
    if own.fields().iter().zip(wanted.fields()).all(|(own, wanted)| own.data_type() == wanted.data_type()) {
        return Ok(node);
    }
    let columns =
        own.columns().into_iter().zip(own.fields().iter().zip(wanted.fields())).map(|(column, (own, wanted))| {
            let value = Expr::Column(column.clone());
            let restored = match own.data_type() {
                same if same == wanted.data_type() => return value,
                _ if ranked.contains(&column.name) => {
                    convert(RANKED_FLOAT.call(vec![value]), &DataType::Float64, wanted.data_type())
                }
                DataType::List(_) if wanted.data_type().is_integer() => {
                    let xor = Kernel::new("xor_of_items", 0, wanted.data_type().clone(), Zone::UTC);
                    ScalarUDF::from(xor).call(vec![value])
                }
                other => convert(value, other, wanted.data_type()),
            };
            restored.alias_qualified(column.relation, column.name)
        });
    Ok(LogicalPlan::Projection(Projection::try_new(columns.collect(), Arc::new(node))?))
}

fn make_keys(order: &mut [SortExpr], schema: &DFSchema) -> Result<()> {
    order.iter_mut().try_for_each(|key| make_key(&mut key.expr, schema))
}

#[derive(PartialEq)]
enum Gives {
    Value,
    /// A float as `float_rank` gives it.
    Rank,
}

fn rewrite_call(expr: &mut Expr, schema: &DFSchema) -> Result<Gives> {
    match expr {
        Expr::AggregateFunction(call) => {
            let params = &mut call.params;
            make_keys(&mut params.order_by, schema)?;
            // DataFusion's own distinct forms of these give partial results of the wrong type.
            match (call.func.name(), &params.args[..]) {
                ("bit_and" | "bit_or", _) => params.distinct = false,
                ("bit_xor", [value]) if params.distinct && value.get_type(schema)?.is_signed_integer() => {
                    call.func = array_agg_udaf();
                }
                _ => {}
            }
            rewrite_aggregate(&mut call.func, &mut params.args, params.distinct, &mut params.order_by, schema)
        }
        Expr::WindowFunction(call) => {
            let params = &mut call.params;
            params.partition_by.iter_mut().try_for_each(|key| make_key(key, schema))?;
            make_keys(&mut params.order_by, schema)?;
            // A plan loses a window's FILTER and IGNORE NULLS on its way to a cluster, so both are said otherwise.
            let skips_nulls = params.null_treatment == Some(NullTreatment::IgnoreNulls);
            match &mut call.fun {
                WindowFunctionDefinition::AggregateUDF(function) => {
                    if let Some(value) = params.args.first_mut()
                        && let Some(filter) = params.filter.take_if(|_| skips_nulls || function.name() != "array_agg")
                    {
                        *value = when(*filter, value.clone()).end()?;
                    }
                    // Only the extremes can let go of the rows that leave a frame.
                    match function.name() {
                        "bool_and" => *function = min_udaf(),
                        "bool_or" => *function = max_udaf(),
                        _ => {}
                    }
                    rewrite_aggregate(function, &mut params.args, params.distinct, &mut Vec::new(), schema)
                }
                WindowFunctionDefinition::WindowUDF(function) => {
                    if skips_nulls {
                        (*function, params.null_treatment) = (SkippingNulls::around(function.clone()), None);
                    }
                    Ok(Gives::Value)
                }
            }
        }
        Expr::ScalarFunction(call) => {
            Bounded::around(&call.func).into_iter().for_each(|bounded| call.func = bounded);
            Ok(Gives::Value)
        }
        _ => Ok(Gives::Value),
    }
}

fn rewrite_aggregate(
    function: &mut Arc<AggregateUDF>,
    arguments: &mut Vec<Expr>,
    is_distinct: bool,
    order: &mut Vec<SortExpr>,
    schema: &DFSchema,
) -> Result<Gives> {
    let Some(value) = arguments.first_mut() else { return Ok(Gives::Value) };
    let from = value.get_type(schema)?;
    if is_distinct || function.name() == "approx_distinct" {
        make_key(value, schema)?;
    }
    match (function.name(), &from) {
        ("min" | "max", _) if from.is_floating() => {
            *value = FLOAT_RANK.call(vec![convert(value.clone(), &from, &DataType::Float64)]);
            return Ok(Gives::Rank);
        }
        ("sum" | "avg", &DataType::Decimal128(digits, scale)) if digits + SUM_DIGITS > DECIMAL128_MAX_PRECISION => {
            *value = convert(value.clone(), &from, &DataType::Decimal256(digits, scale));
        }
        ("sum", _) if from == WIDE_INTEGER => {
            if let Expr::Cast(cast) = value
                && let narrow = cast.expr.get_type(schema)?
                && narrow.is_signed_integer()
            {
                *value = WIDENED.call(vec![convert(*cast.expr.clone(), &narrow, &DataType::Int64)]);
            }
        }
        (name, _) if from.is_floating() => {
            let Some(exact) = exact::replacing(name) else { return Ok(Gives::Value) };
            *value = convert(value.clone(), &from, &DataType::Float64);
            let from_the_top = std::mem::take(order).first().is_some_and(|key| !key.asc);
            arguments.extend((name == "percentile_cont").then(|| lit(from_the_top)));
            *function = exact;
        }
        _ => {}
    }
    Ok(Gives::Value)
}
