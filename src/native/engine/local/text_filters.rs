//! Reads a text column as string views where a filter on the scan compares it with constants.
//!
//! A view points into the file's page, so the text of a row that the filter drops is never copied. What passes becomes
//! plain text again: views share whole pages, which would make a partition's bytes meaningless.

use std::{collections::HashSet, sync::Arc};

use datafusion::{
    arrow::datatypes::{DataType, Schema},
    common::{
        Result, ScalarValue,
        tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion},
    },
    datasource::provider_as_source,
    logical_expr::{
        BinaryExpr, Expr, Filter, Like, LogicalPlan, LogicalPlanBuilder, Operator, Projection, cast, expr::InList,
    },
};

use crate::native::engine::{inspect::scanned, table::Table};

fn is_text(expr: &Expr) -> bool {
    matches!(expr, Expr::Literal(ScalarValue::Utf8(_), _))
}

/// The name of the column that a test compares with constant texts.
fn compared_column(test: &Expr) -> Option<&String> {
    use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
    let column = match test {
        Expr::BinaryExpr(BinaryExpr { left, op: Eq | NotEq | Lt | LtEq | Gt | GtEq, right }) if is_text(right) => left,
        Expr::Like(Like { expr, pattern, .. }) if is_text(pattern) => expr,
        Expr::InList(InList { expr, list, .. }) if list.iter().all(is_text) => expr,
        _ => return None,
    };
    column.try_as_col().map(|column| &column.name)
}

/// The columns that a condition uses in no other way.
fn only_compared(condition: &Expr) -> Result<HashSet<&String>> {
    let (mut compared, mut others) = (HashSet::new(), HashSet::new());
    condition.apply(|expr| {
        if let Some(name) = compared_column(expr) {
            compared.insert(name);
            return Ok(TreeNodeRecursion::Jump);
        }
        others.extend(expr.try_as_col().map(|column| &column.name));
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(&compared - &others)
}

/// The same filter over views, and the columns that are now views. `None` if there are none.
fn over_views(node: &LogicalPlan) -> Result<Option<(LogicalPlan, HashSet<&String>)>> {
    let LogicalPlan::Filter(Filter { predicate, input, .. }) = node else { return Ok(None) };
    let (LogicalPlan::TableScan(scan), Some(table)) = (&**input, scanned::<Table>(input)) else { return Ok(None) };
    let in_files = table.schema.fields().len() - table.files.first().map_or(0, |file| file.folder_values.len());
    let mut views = only_compared(predicate)?;
    views.retain(|name| {
        let column = table.schema.column_with_name(name);
        column.is_some_and(|(index, field)| index < in_files && *field.data_type() == DataType::Utf8)
    });
    if views.is_empty() || table.reading.is_some() || scan.fetch.is_some() {
        return Ok(None);
    }
    let fields = table.schema.fields().iter().map(|field| match views.contains(field.name()) {
        true => Arc::new((**field).clone().with_data_type(DataType::Utf8View)),
        false => field.clone(),
    });
    let table = Table { schema: Arc::new(Schema::new(fields.collect::<Vec<_>>())), ..table.clone() };
    let source = provider_as_source(Arc::new(table));
    let rows = LogicalPlanBuilder::scan(scan.table_name.clone(), source, scan.projection.clone())?.build()?;
    let as_view = |operand: Expr| {
        Ok(match operand {
            Expr::Literal(ScalarValue::Utf8(text), _) => {
                Transformed::yes(Expr::Literal(ScalarValue::Utf8View(text), None))
            }
            column => Transformed::no(column),
        })
    };
    let condition = predicate.clone().transform_down(|test| match compared_column(&test) {
        Some(name) if views.contains(name) => test.map_children(as_view),
        _ => Ok(Transformed::no(test)),
    });
    Ok(Some((LogicalPlan::Filter(Filter::try_new(condition.data()?, Arc::new(rows))?), views)))
}

fn rewrite(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let filter = if let LogicalPlan::Projection(projection) = &node { &projection.input } else { &node };
    let Some((filtered, views)) = over_views(filter)? else { return Ok(Transformed::no(node)) };
    let values = match &node {
        LogicalPlan::Projection(projection) => projection.expr.clone(),
        _ => node.schema().columns().into_iter().map(Expr::Column).collect(),
    };
    let as_text = |expr: Expr| {
        Ok(match expr.try_as_col().is_some_and(|column| views.contains(&column.name)) {
            true => Transformed::yes(cast(expr, DataType::Utf8)),
            false => Transformed::no(expr),
        })
    };
    let values = values.into_iter().zip(node.schema().columns()).map(|(value, column)| {
        Ok(value.unalias().transform_up(as_text).data()?.alias_qualified(column.relation, column.name))
    });
    let projection = Projection::try_new(values.collect::<Result<_>>()?, Arc::new(filtered))?;
    Ok(Transformed::new(LogicalPlan::Projection(projection), true, TreeNodeRecursion::Jump))
}

/// `None` if the plan has no filter on a scan.
pub fn with_views(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let is_candidate = |node: &LogicalPlan| {
        Ok(matches!(node, LogicalPlan::Filter(filter) if scanned::<Table>(&filter.input).is_some()))
    };
    plan.exists(is_candidate)?.then(|| plan.clone().transform_down(rewrite).data()).transpose()
}
