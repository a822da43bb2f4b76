//! Joins that follow each other directly, as a tree in which one of them can be moved.
//!
//! ```text
//! (sales join stock) join item   ⇒   (sales join item) join stock
//! ```
//!
//! A join moves down, towards the input that has its key. On the way it may enter either side of an inner join, but only
//! the left side of a left, semi or anti join. That never changes the rows.

use std::{collections::HashSet, sync::Arc};

use datafusion::{
    common::{
        self, Column, ExprSchema, JoinType,
        tree_node::{Transformed, TransformedResult, TreeNode},
    },
    logical_expr::{Expr, Join, LogicalPlan, Projection},
};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use unskew_core::{
    error::{Code, Result},
    skew::Side,
};

use super::{Parts, key_filters::KeyFilter};

/// The search for a better order takes a time that grows with the cube of this.
const MAX_INPUTS: usize = 32;

/// Joins and inputs keep their numbers wherever they move. Both are counted in the order written.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Node {
    Input(usize),
    Join(usize),
}

/// Takes a join and one of its sides out of the tree, and joins that side to `onto` instead.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Move {
    pub join: usize,
    pub takes_right: bool,
    pub onto: Node,
}

impl Move {
    pub fn taken(self) -> Side {
        Side::right_if(self.takes_right)
    }
}

/// What is done to one tree: first the moves, in their order, and then the filters.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Changes {
    pub moves: Vec<Move>,
    pub filters: Vec<KeyFilter>,
}

/// Which node is joined to which.
#[derive(Clone)]
pub struct Shape {
    pub root: Node,
    /// For each join.
    pub sides: Vec<[Node; 2]>,
}

impl Shape {
    fn replace(&mut self, old: Node, new: Node) {
        let places = self.sides.iter_mut().flatten().chain([&mut self.root]);
        places.filter(|own| **own == old).for_each(|own| *own = new);
    }

    pub fn after(&self, change: Move) -> Self {
        let (mut shape, join, stays) = (self.clone(), Node::Join(change.join), change.taken().other());
        shape.replace(join, self.sides[change.join][stays]);
        shape.replace(change.onto, join);
        shape.sides[change.join][stays] = change.onto;
        shape
    }
}

#[derive(Clone)]
pub struct JoinTree {
    pub inputs: Vec<LogicalPlan>,
    /// Only their types and conditions count. [`Self::shape`] has their sides.
    pub joins: Vec<Join>,
    pub shape: Shape,
    output: Vec<Column>,
}

/// The join that a node is, or that it only takes columns from.
fn as_join(node: &LogicalPlan) -> Option<&Join> {
    use JoinType::{Inner, Left, LeftAnti, LeftSemi};
    match node {
        LogicalPlan::Projection(own) if own.expr.iter().all(|expr| matches!(expr, Expr::Column(_))) => {
            as_join(&own.input)
        }
        LogicalPlan::Join(join) if matches!(join.join_type, Inner | Left | LeftSemi | LeftAnti) => Some(join),
        _ => None,
    }
}

impl JoinTree {
    /// `None` unless `node` ends two or more joins whose inputs' columns can be told apart by name.
    fn at(node: &LogicalPlan) -> Option<Self> {
        let join = as_join(node)?;
        as_join(&join.left).or(as_join(&join.right))?;
        let shape = Shape { root: Node::Input(0), sides: Vec::new() };
        let mut tree = Self { inputs: Vec::new(), joins: Vec::new(), shape, output: node.schema().columns() };
        tree.shape.root = tree.add(node);
        let columns = tree.inputs.iter().flat_map(|input| input.schema().columns()).collect_vec();
        let is_ambiguous =
            |own: &Column| own.relation.is_none() && columns.iter().filter(|other| other.name == own.name).count() > 1;
        let is_usable =
            tree.inputs.len() <= MAX_INPUTS && columns.iter().all_unique() && !columns.iter().any(is_ambiguous);
        is_usable.then_some(tree)
    }

    fn add(&mut self, node: &LogicalPlan) -> Node {
        let Some(join) = as_join(node) else {
            self.inputs.push(node.clone());
            return Node::Input(self.inputs.len() - 1);
        };
        let left = self.add(&join.left);
        let right = self.add(&join.right);
        self.joins.push(join.clone());
        self.shape.sides.push([left, right]);
        Node::Join(self.joins.len() - 1)
    }

    /// Stored changes may not fit, if a later version plans the query differently.
    pub fn after(&self, changes: &Changes) -> Result<Self> {
        let misfit = || {
            Code::NotExportable
                .because("This version of unskew orders the job's joins differently. Submit the job again.")
        };
        let mut tree = self.clone();
        for &change in &changes.moves {
            if change.join >= tree.joins.len() || !tree.places_for(change.join, change.taken()).contains(&change.onto) {
                return Err(misfit());
            }
            tree.shape = tree.shape.after(change);
        }
        for &filter in &changes.filters {
            if !tree.key_filters().contains(&filter) {
                return Err(misfit());
            }
            tree.apply(filter)?;
        }
        Ok(tree)
    }

    /// The key of one side of a join.
    pub fn key(&self, join: usize, side: Side) -> Vec<&Expr> {
        self.joins[join].on.iter().map(|(left, right)| [left, right][side]).collect()
    }

    /// Whether all the columns of `key` come out of a node.
    fn has(&self, node: Node, key: &[&Expr]) -> bool {
        key.iter().flat_map(|part| part.column_refs()).all(|column| self.has_column(node, column))
    }

    fn has_column(&self, node: Node, column: &Column) -> bool {
        match node {
            Node::Input(input) => self.inputs[input].schema().has_column(column),
            Node::Join(join) => self.shape.sides[join].iter().any(|&side| self.has_column(side, column)),
        }
    }

    /// The side of a join that has all of `key`, if rows may be removed from that side before the join.
    pub fn open_side_with(&self, join: usize, key: &[&Expr]) -> Option<Side> {
        let is_open = |side: Side| side == Side::Left || self.joins[join].join_type == JoinType::Inner;
        Side::BOTH.into_iter().find(|&side| is_open(side) && self.has(self.shape.sides[join][side], key))
    }

    /// The nodes that the `taken` side of a join can be joined to instead, from the top down.
    pub fn places_for(&self, join: usize, taken: Side) -> Vec<Node> {
        let (own, key) = (&self.joins[join], self.key(join, taken.other()));
        let is_of_kind =
            own.join_type == JoinType::Inner || own.join_type == JoinType::LeftSemi && taken == Side::Right;
        // The moved join meets rows that earlier joins had removed, so nothing that it computes may fail.
        if !is_of_kind || own.filter.is_some() || key.is_empty() || !key.iter().all(|part| self.is_plain(part)) {
            return Vec::new();
        }
        let below = |node: &Node| match *node {
            Node::Input(_) => None,
            Node::Join(lower) => self.open_side_with(lower, &key).map(|side| self.shape.sides[lower][side]),
        };
        std::iter::successors(Some(self.shape.sides[join][taken.other()]), below).skip(1).collect()
    }

    /// Whether it is a column, or an integer column that is made wider.
    fn is_plain(&self, key: &Expr) -> bool {
        let Expr::Cast(cast) = key else { return matches!(key, Expr::Column(_)) };
        let field = |column| self.inputs.iter().find_map(|input| input.schema().field_from_column(column).ok());
        let wider = cast.field.data_type();
        cast.expr.try_as_col().and_then(field).is_some_and(|field| {
            let own = field.data_type();
            own.is_signed_integer() && wider.is_signed_integer() && own.primitive_width() <= wider.primitive_width()
        })
    }

    fn into_plan(self) -> common::Result<LogicalPlan> {
        select(self.plan_of(self.shape.root, &self.output.iter().collect())?, self.output)
    }

    /// The joins within the node pass on only those columns that are `needed` above it, or by a later join.
    fn plan_of(&self, node: Node, needed: &HashSet<&Column>) -> common::Result<LogicalPlan> {
        let number = match node {
            Node::Input(input) => return Ok(self.inputs[input].clone()),
            Node::Join(number) => number,
        };
        let old = &self.joins[number];
        let conditions = old.on.iter().flat_map(|(left, right)| [left, right]).chain(&old.filter);
        let needed_below: HashSet<&Column> =
            conditions.flat_map(Expr::column_refs).chain(needed.iter().copied()).collect();
        let [left, right] = self.shape.sides[number].map(|side| {
            let rows = self.plan_of(side, &needed_below)?;
            let wanted = rows.schema().columns().into_iter().filter(|own| needed_below.contains(own)).collect();
            if matches!(side, Node::Join(_)) { select(rows, wanted) } else { Ok(rows) }.map(Arc::new)
        });
        let (on, filter) = (old.on.clone(), old.filter.clone());
        Join::try_new(left?, right?, on, filter, old.join_type, old.join_constraint, old.null_equality, old.null_aware)
            .map(LogicalPlan::Join)
    }
}

fn select(rows: LogicalPlan, columns: Vec<Column>) -> common::Result<LogicalPlan> {
    Projection::try_new(columns.into_iter().map(Expr::Column).collect(), Arc::new(rows)).map(LogicalPlan::Projection)
}

/// Gives a tree another shape or other inputs, or `None` to leave it as it is.
type Change<'a> = dyn FnMut(&JoinTree) -> Result<Option<JoinTree>> + 'a;

/// Calls `change` with each tree, and with one in an input before the one around it.
pub fn rewrite_all(parts: Parts, change: &mut Change) -> Result<Parts> {
    parts.map(|plan| Ok(rewrite(plan, change).data()?))
}

fn rewrite(node: LogicalPlan, change: &mut Change) -> common::Result<Transformed<LogicalPlan>> {
    let Some(mut tree) = JoinTree::at(&node) else {
        let node = node.map_subqueries(|subquery| rewrite(subquery, change))?;
        return node.transform_data(|node| node.map_children(|input| rewrite(input, change)));
    };
    let mut has_new_input = false;
    for input in &mut tree.inputs {
        let new = rewrite(input.clone(), change)?;
        (*input, has_new_input) = (new.data, has_new_input || new.transformed);
    }
    let changed = change(&tree).map_err(|error| common::DataFusionError::External(error.into()))?;
    match changed.or(has_new_input.then_some(tree)) {
        Some(tree) => tree.into_plan().map(Transformed::yes),
        None => Ok(Transformed::no(node)),
    }
}
