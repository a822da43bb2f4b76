//! Filters the rows of a group-by by the keys that the other side of its join can have.
//!
//! ```text
//! few_parts join (select part, avg(n) from sales group by part)
//!   ⇒   few_parts join (select part, avg(n) from sales semi join few_parts group by part)
//! ```
//!
//! The filter is a step like any other, so all of the table's keys are still counted and reported. Applying it while
//! Parquet is decoded would hide them, and is slower: a page can be skipped only if none of its rows is wanted.

use std::sync::Arc;

use datafusion::{
    common::{
        Column, JoinConstraint, JoinType, NullEquality,
        tree_node::{Transformed, TreeNode},
    },
    logical_expr::{Expr, Join, LogicalPlan, Projection},
};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use unskew_core::{error::Result, skew::Side, words::unused_name};

use super::join_tree::{JoinTree, Node};
use crate::native::pipeline::count_steps;

/// A column of one of a tree's inputs, by the positions of both.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct InputColumn {
    pub input: usize,
    column: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyFilter {
    /// One of the group-by's keys, as it comes out of its input.
    pub grouped: InputColumn,
    /// The column that has all of the values which the join can match.
    pub wanted: InputColumn,
}

/// The input of the group-by that makes column number `index` of `node` as one of its keys, and that key.
fn grouped_rows(node: &LogicalPlan, index: usize) -> Option<(&LogicalPlan, &Column)> {
    let (input, made_by) = (*node.inputs().first()?, |expr: &Expr| {
        let plain = if let Expr::Alias(alias) = expr { &alias.expr } else { expr };
        node.inputs()[0].schema().maybe_index_of_column(plain.try_as_col()?)
    });
    match node {
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Filter(_) => grouped_rows(input, index),
        LogicalPlan::Projection(projection) => grouped_rows(input, made_by(&projection.expr[index])?),
        // A grouping set is no column, and is the only expression of its node.
        LogicalPlan::Aggregate(aggregate) => Some((input, aggregate.group_expr.get(index)?.try_as_col()?)),
        _ => None,
    }
}

/// `node` with `rows` as the input of its first group-by.
fn with_grouped_rows(node: LogicalPlan, rows: &LogicalPlan) -> datafusion::common::Result<Transformed<LogicalPlan>> {
    let is_group_by = matches!(node, LogicalPlan::Aggregate(_));
    node.map_children(
        |input| if is_group_by { Ok(Transformed::yes(rows.clone())) } else { with_grouped_rows(input, rows) },
    )
}

impl JoinTree {
    fn locate(&self, key: &Expr) -> Option<InputColumn> {
        let column = key.try_as_col()?;
        let of_input = |(input, rows): (usize, &LogicalPlan)| {
            let position = rows.schema().columns().iter().position(|own| own == column)?;
            Some(InputColumn { input, column: position })
        };
        self.inputs.iter().enumerate().find_map(of_input)
    }

    /// The pairs of columns that a join holds equal, neither of which is then null.
    fn equal_columns(&self, join: usize) -> Vec<[InputColumn; 2]> {
        let own = &self.joins[join];
        if own.null_aware || own.null_equality != NullEquality::NullEqualsNothing {
            return Vec::new();
        }
        own.on.iter().filter_map(|(left, right)| Some([self.locate(left)?, self.locate(right)?])).collect()
    }

    /// Columns that each have every value but null which `key` has as it comes out of `node`.
    fn covering(&self, node: Node, key: InputColumn) -> Vec<InputColumn> {
        let Node::Join(join) = node else { return vec![key] };
        let mut found = self.shape.sides[join].map(|side| self.covering(side, key)).concat();
        if matches!(self.joins[join].join_type, JoinType::Inner | JoinType::LeftSemi) {
            found.extend(self.equal_columns(join).into_iter().filter(|pair| pair.contains(&key)).flatten());
        }
        found.into_iter().unique_by(|own| (own.input, own.column)).collect()
    }

    /// All that would leave the tree's rows as they are.
    pub fn key_filters(&self) -> Vec<KeyFilter> {
        let mut filters = Vec::new();
        for (join, side) in (0..self.joins.len()).cartesian_product(Side::BOTH) {
            let drops_unmatched = side == Side::Right || self.joins[join].join_type == JoinType::Inner;
            let sides = self.shape.sides[join];
            for pair in self.equal_columns(join).into_iter().filter(|_| drops_unmatched) {
                let grouped = pair[side];
                let rows = grouped_rows(&self.inputs[grouped.input], grouped.column);
                // After a join of its own, most of the work is already done.
                if sides[side] == Node::Input(grouped.input)
                    && rows.is_some_and(|(rows, _)| matches!(count_steps(rows), Ok(0)))
                {
                    let wanted = self.covering(sides[side.other()], pair[side.other()]);
                    filters.extend(wanted.into_iter().map(|wanted| KeyFilter { grouped, wanted }));
                }
            }
        }
        filters
    }

    /// For one of [`Self::key_filters`].
    pub fn apply(&mut self, KeyFilter { grouped, wanted }: KeyFilter) -> Result<()> {
        let (target, source) = (&self.inputs[grouped.input], &self.inputs[wanted.input]);
        let Some((rows, key)) = grouped_rows(target, grouped.column) else { return Ok(()) };
        let own_key = source.schema().columns().swap_remove(wanted.column);
        // The export needs the two sides' columns to have different names.
        let is_taken = |name: &str| {
            let may_clash =
                |table: Option<_>| table.is_none() || own_key.relation.is_none() || table == own_key.relation.as_ref();
            rows.schema().iter().any(|(table, field)| field.name() == name && may_clash(table))
        };
        let named = Column::new(own_key.relation.clone(), unused_name(&own_key.name, is_taken));
        let value = Expr::Column(own_key).alias_qualified(named.relation.clone(), &named.name);
        let keys = Projection::try_new(vec![value], Arc::new(source.clone()))?;
        let filtered = Join::try_new(
            Arc::new(rows.clone()),
            Arc::new(LogicalPlan::Projection(keys)),
            vec![(Expr::Column(key.clone()), Expr::Column(named))],
            None,
            JoinType::LeftSemi,
            JoinConstraint::On,
            NullEquality::NullEqualsNothing,
            false,
        )?;
        self.inputs[grouped.input] = with_grouped_rows(target.clone(), &LogicalPlan::Join(filtered))?.data;
        Ok(())
    }
}
