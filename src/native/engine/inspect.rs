//! Questions about logical plans and their expressions.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{ArrayRef, RecordBatch, RecordBatchOptions},
        datatypes::Schema,
    },
    catalog::{TableProvider, default_table_source::DefaultTableSource},
    common::{
        DFSchema, Result,
        tree_node::{TreeNode, TreeNodeRecursion},
    },
    execution::context::ExecutionProps,
    logical_expr::{Expr, LogicalPlan},
    physical_expr::create_physical_expr,
};
use itertools::Itertools;

/// The value of an expression that reads no column, as an array of one row.
pub fn evaluate_constant(expr: &Expr) -> Result<ArrayRef> {
    let physical = create_physical_expr(expr, &DFSchema::empty(), &ExecutionProps::new(), &Default::default())?;
    let one_row = RecordBatchOptions::new().with_row_count(Some(1));
    let row = RecordBatch::try_new_with_options(Arc::new(Schema::empty()), Vec::new(), &one_row)?;
    physical.evaluate(&row)?.into_array(1)
}

/// The number of an expression's terms, where each column counts as `of_column` says.
pub fn count_terms(expr: &Expr, of_column: &dyn Fn(&Expr) -> usize) -> usize {
    let mut terms = 0;
    let _ = expr.apply(|own| {
        terms += match own {
            Expr::Column(_) => of_column(own),
            Expr::Alias(_) => 0,
            _ => 1,
        };
        Ok(TreeNodeRecursion::Continue)
    });
    terms
}

/// Whether `holds` is true of any node, also in subqueries.
pub fn any_node(plan: &LogicalPlan, holds: impl Fn(&LogicalPlan) -> bool) -> Result<bool> {
    let search = plan.apply_with_subqueries(|node| {
        Ok(if holds(node) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    Ok(search? == TreeNodeRecursion::Stop)
}

/// Whether the node's own expressions have one.
pub fn has_subquery(node: &LogicalPlan) -> bool {
    matches!(node.apply_subqueries(|_| Ok(TreeNodeRecursion::Stop)), Ok(TreeNodeRecursion::Stop))
}

/// What a node scans, if it is a scan of that kind of table.
pub fn scanned<Provider: TableProvider>(node: &LogicalPlan) -> Option<&Provider> {
    let LogicalPlan::TableScan(scan) = node else { return None };
    scan.source.downcast_ref::<DefaultTableSource>()?.table_provider.downcast_ref()
}

/// What the reports call a step's input: the tables and earlier steps that it reads.
pub fn input_name(input: &LogicalPlan) -> Result<String> {
    let mut tables = Vec::new();
    input.apply(|node| {
        if let LogicalPlan::TableScan(scan) = node {
            tables.push(scan.table_name.table().to_owned());
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(if tables.is_empty() { "values".into() } else { tables.iter().unique().join(" + ") })
}
