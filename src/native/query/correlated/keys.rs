//! Gives a column of its own to each inner value of a correlated condition that DataFusion would mistake.
//!
//! It finds a lifted column by its bare name, so of `b.k` and `c.k` it takes the first. And for
//! `cast(t as date) = outer.day` it groups a total by `t`, which gives a row for each time of that day.

use std::sync::Arc;

use datafusion::{
    arrow::datatypes::DataType,
    common::{
        DFSchema, Result,
        alias::AliasGenerator,
        tree_node::{Transformed, TreeNode, TreeNodeRecursion},
    },
    logical_expr::{
        BinaryExpr, Expr, ExprSchemable, Filter, LogicalPlan, LogicalPlanBuilder, Operator, ident,
        utils::{conjunction, split_conjunction},
    },
};
use itertools::Itertools;

pub fn name(plan: LogicalPlan, names: &AliasGenerator) -> Result<Transformed<LogicalPlan>> {
    match &plan {
        LogicalPlan::Filter(filter) if filter.predicate.contains_outer() => {
            let fields = filter.input.schema().fields();
            let namesakes = correlated(filter)
                .flat_map(Expr::column_refs)
                .filter(|column| fields.iter().filter(|field| *field.name() == column.name).count() > 1);
            let values = namesakes.sorted().dedup().cloned().map(Expr::Column).collect();
            Ok(with_columns(filter, values, names)?.map_or(Transformed::no(plan), Transformed::yes))
        }
        LogicalPlan::Aggregate(node) if let LogicalPlan::Filter(filter) = &*node.input => {
            let computed =
                correlated(filter).filter_map(equated).filter(|value| !is_a_column(value, filter.input.schema()));
            let Some(input) = with_columns(filter, computed.unique().cloned().collect(), names)? else {
                return Ok(Transformed::no(plan));
            };
            let mut node = node.clone();
            node.input = Arc::new(input);
            Ok(Transformed::yes(LogicalPlan::Aggregate(node)))
        }
        _ => Ok(Transformed::no(plan)),
    }
}

/// The conditions that read an outer column.
pub fn correlated(filter: &Filter) -> impl Iterator<Item = &Expr> {
    split_conjunction(&filter.predicate).into_iter().filter(|condition| condition.contains_outer())
}

/// The inner side of `inner = outer`.
pub fn equated(condition: &Expr) -> Option<&Expr> {
    let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = condition else { return None };
    let is_inner =
        |own: &Expr, other: &Expr| own.any_column_refs() && !own.contains_outer() && !other.any_column_refs();
    [(left, right), (right, left)].into_iter().find(|(own, other)| is_inner(own, other)).map(|(own, _)| &**own)
}

/// Or a cast of one that keeps different values apart.
pub fn is_a_column(value: &Expr, schema: &DFSchema) -> bool {
    let Expr::Cast(cast) = value else { return matches!(value, Expr::Column(_)) };
    let keeps_apart = match (cast.expr.get_type(schema), value.get_type(schema)) {
        (Ok(DataType::Decimal128(_, from)), Ok(DataType::Decimal128(_, to))) => from <= to,
        (Ok(from), Ok(to)) => {
            from.is_integer() && (to.is_integer() || matches!(to, DataType::Decimal128(_, 0..)))
                || from.is_string() && to.is_string()
        }
        _ => false,
    };
    keeps_apart && matches!(*cast.expr, Expr::Column(_))
}

/// The same rows, with `values` computed below the correlated conditions. `None` if there are none.
fn with_columns(filter: &Filter, values: Vec<Expr>, names: &AliasGenerator) -> Result<Option<LogicalPlan>> {
    if values.is_empty() {
        return Ok(None);
    }
    let named = values.into_iter().map(|value| (value, names.next("__correlated_key"))).collect_vec();
    let (outer, own): (Vec<_>, Vec<_>) =
        split_conjunction(&filter.predicate).into_iter().cloned().partition(Expr::contains_outer);
    let by_name = |expr: Expr| {
        Ok(match named.iter().find(|(value, _)| *value == expr) {
            Some((_, name)) => Transformed::new(ident(name), true, TreeNodeRecursion::Jump),
            None => Transformed::no(expr),
        })
    };
    let outer = conjunction(outer).map(|all| all.transform_down(by_name)).transpose()?.map(|all| all.data);
    let columns = || filter.input.schema().columns().into_iter().map(Expr::Column);
    // The subquery's own conditions come first, since they may keep a cast from failing.
    let rows = LogicalPlanBuilder::from(filter.input.clone());
    let rows = conjunction(own).into_iter().try_fold(rows, LogicalPlanBuilder::filter)?;
    let rows = rows.project(columns().chain(named.iter().map(|(value, name)| value.clone().alias(name))))?;
    outer.into_iter().try_fold(rows, LogicalPlanBuilder::filter)?.project(columns())?.build().map(Some)
}
