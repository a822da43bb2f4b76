//! Questions about logical plans and their expressions.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{ArrayRef, RecordBatch, RecordBatchOptions},
        datatypes::Schema,
    },
    common::{
        DFSchema, Result,
        tree_node::{TreeNode, TreeNodeRecursion},
    },
    execution::context::ExecutionProps,
    logical_expr::{Expr, LogicalPlan},
    physical_expr::create_physical_expr,
};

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
