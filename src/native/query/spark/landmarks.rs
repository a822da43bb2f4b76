//! Ties the steps of an optimized plan to their places in the text, by the columns that they read.

use datafusion::{
    common::{Column, tree_node::TreeNodeRecursion},
    logical_expr::{Expr, LogicalPlan},
};
use unskew_core::skew::report::StepKind;

/// A clause that may become a step, with the columns of each of its sides.
#[derive(Clone, Debug)]
pub struct Landmark {
    pub kind: StepKind,
    pub line: usize,
    pub sides: [Vec<Column>; 2],
}

/// Those of every node.
pub fn all_columns(plan: &LogicalPlan) -> Vec<Column> {
    let below = plan.inputs().into_iter().flat_map(all_columns);
    plan.schema().columns().into_iter().chain(below).collect()
}

/// The line of the first clause that has most of the step's columns.
pub fn line_of(landmarks: &[Landmark], kind: StepKind, node: &LogicalPlan) -> Option<usize> {
    let mut read: Vec<Column> = Vec::new();
    let visited = node.apply_expressions(|expr| {
        read.extend(expr.column_refs().into_iter().cloned());
        read.extend(matches!(expr, Expr::Alias(_)).then(|| Column::from_name(expr.qualified_name().1)));
        Ok(TreeNodeRecursion::Continue)
    });
    visited.ok()?;
    // The optimizer puts a subquery's columns under a name of its own.
    let is_same = |own: &Column, known: &Column| {
        own.name == known.name
            && (own.relation == known.relation
                || own.relation.as_ref().is_some_and(|table| table.table().starts_with("__")))
    };
    let shared = |side: &Vec<Column>| read.iter().filter(|own| side.iter().any(|known| is_same(own, known))).count();
    let scored =
        landmarks.iter().filter(|own| own.kind == kind).map(|own| (own.sides.each_ref().map(shared), own.line));
    let (_, line) = scored
        .filter(|(counts, _)| counts[0] + counts[1] > 0)
        .rev()
        .max_by_key(|([left, right], _)| (*left.min(right) > 0, left + right))?;
    Some(line)
}
