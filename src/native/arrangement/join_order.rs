//! Moves a join earlier if it only removes rows, so that the joins in between get fewer.
//!
//! Such a join is a semi join, or an inner join to a filtered table whose key is unique. No other join is moved: under
//! skew, no estimate tells whether it would explode on rows that the written order had removed.

use std::{collections::HashMap, sync::Arc};

use datafusion::{
    common::{JoinType, NullEquality},
    logical_expr::{LogicalPlan, Projection},
};
use itertools::Itertools;
use unskew_core::{error::Result, skew::Side};

use super::{
    Parts,
    join_tree::{Changes, JoinTree, Move, Node, Shape, rewrite_all},
    key_filters::KeyFilter,
    small_tables::{Read, TABLE_MEMORY_SHARE, largest_table, plain_table, read_small_tables},
};
use crate::native::{engine::Engine, query};

/// A move must save this many rows, and this share of all that the joins get. Otherwise the written order stays.
const MIN_SAVED_ROWS: f64 = 20_000.0;
const MIN_SAVED_SHARE: f64 = 0.05;
/// What is assumed to be left of the rows of an input that is filtered or grouped, and has not been read.
const UNKNOWN_SHARE: f64 = 0.5;
/// A key filter must leave at most this share. It is below [`UNKNOWN_SHARE`], so only a table that has been read qualifies.
const MAX_FILTER_SHARE: f64 = 0.25;

/// The rows of an input or a join.
#[derive(Clone, Copy)]
struct Estimate {
    /// Of its largest table. A join is assumed to find one match for each of these, where nothing is filtered.
    table_rows: f64,
    /// The share that all its filters leave.
    share: f64,
}

impl Estimate {
    fn rows(self) -> f64 {
        self.table_rows * self.share
    }
}

/// The parts with their joins improved, and what was done to each tree.
pub async fn improve(parts: Parts, engine: &Engine) -> Result<(Parts, Vec<Changes>)> {
    let mut trees = Vec::new();
    let parts = rewrite_all(parts, &mut |tree| {
        trees.push(tree.clone());
        Ok(None)
    })?;
    let read = read_small_tables(&trees, MIN_SAVED_ROWS as u64, engine).await?;
    let mut changes = Vec::new();
    for tree in trees {
        let mut search = Search::new(tree, &read, engine)?;
        changes.push(Changes { moves: search.moves().await, filters: search.filters() });
    }
    if read.is_empty() && changes.iter().all(|own| own.moves.is_empty()) {
        return Ok((parts, Vec::new()));
    }
    let mut changes_left = changes.iter();
    let parts = rewrite_all(parts, &mut |tree| {
        let mut tree = tree.clone();
        for input in &mut tree.inputs {
            if let Some(own) = read.iter().find(|own| own.input == *input) {
                *input = own.kept.clone();
            }
        }
        changes_left.next().map(|own| tree.after(own)).transpose()
    })?;
    Ok((parts, changes))
}

struct Search<'a> {
    tree: JoinTree,
    estimates: Vec<Estimate>,
    /// For each input, its rows if they are cheap to read.
    readable: Vec<Option<LogicalPlan>>,
    /// Whether the key of a join is unique in an input, by the numbers of both.
    uniqueness: HashMap<(usize, usize), bool>,
    engine: &'a Engine,
}

impl<'a> Search<'a> {
    fn new(tree: JoinTree, read: &[Read], engine: &'a Engine) -> Result<Self> {
        let (mut estimates, mut readable) = (Vec::new(), Vec::new());
        for input in &tree.inputs {
            let table_rows = largest_table(input)?.max(1) as f64;
            let (share, rows) = match (read.iter().find(|own| own.input == *input), plain_table(input)) {
                (Some(own), _) => (own.rows as f64 / table_rows, Some(own.kept.clone())),
                (None, Some((table, false))) => {
                    (1.0, (table.bytes <= engine.resources.memory as u64 / TABLE_MEMORY_SHARE).then(|| input.clone()))
                }
                _ => (UNKNOWN_SHARE, None),
            };
            estimates.push(Estimate { table_rows, share });
            readable.push(rows);
        }
        Ok(Self { tree, estimates, readable, uniqueness: HashMap::new(), engine })
    }

    /// Adds the rows that go into the node's joins to `cost`.
    fn estimate(&self, shape: &Shape, node: Node, cost: &mut f64) -> Estimate {
        let join = match node {
            Node::Input(input) => return self.estimates[input],
            Node::Join(join) => join,
        };
        let [left, right] = shape.sides[join].map(|side| self.estimate(shape, side, cost));
        *cost += left.rows() + right.rows();
        match self.tree.joins[join].join_type {
            JoinType::Inner => {
                Estimate { table_rows: left.table_rows.max(right.table_rows), share: left.share * right.share }
            }
            JoinType::LeftSemi => Estimate { share: left.share * right.share, ..left },
            _ => left,
        }
    }

    fn cost(&self, shape: &Shape) -> f64 {
        let mut cost = 0.0;
        self.estimate(shape, shape.root, &mut cost);
        cost
    }

    /// The best move of one side of a join, if any saves enough.
    fn best_move(&self, join: usize, taken: Side) -> Option<Move> {
        let shape = &self.tree.shape;
        let removes_rows = self.estimate(shape, shape.sides[join][taken], &mut 0.0).share < 1.0;
        if !removes_rows && self.tree.joins[join].join_type != JoinType::LeftSemi {
            return None;
        }
        let moves = self.tree.places_for(join, taken).into_iter();
        let moves = moves.map(|onto| Move { join, takes_right: taken == Side::Right, onto });
        let costs = moves.map(|change| (self.cost(&shape.after(change)), change));
        let (cost, best) = costs.min_by(|first, second| first.0.total_cmp(&second.0))?;
        let now = self.cost(shape);
        (now - cost >= MIN_SAVED_ROWS.max(now * MIN_SAVED_SHARE)).then_some(best)
    }

    /// Each move lowers the cost by a share, so the search ends.
    async fn moves(&mut self) -> Vec<Move> {
        let mut moves = Vec::new();
        loop {
            let moves_before = moves.len();
            for (join, taken) in (0..self.tree.joins.len()).cartesian_product([Side::Right, Side::Left]) {
                let Some(change) = self.best_move(join, taken) else { continue };
                if self.tree.joins[join].join_type == JoinType::LeftSemi || self.is_unique(join, taken).await {
                    self.tree.shape = self.tree.shape.after(change);
                    moves.push(change);
                }
            }
            if moves.len() == moves_before {
                return moves;
            }
        }
    }

    /// For each group-by, the filter that leaves it the fewest groups, if that is worth a step.
    fn filters(&self) -> Vec<KeyFilter> {
        let share = |filter: &KeyFilter| self.estimates[filter.wanted.input].share;
        let is_worth_it = |filter: &KeyFilter| {
            let [grouped, wanted] =
                [filter.grouped.input, filter.wanted.input].map(|own| self.estimates[own].table_rows);
            // The other table's rows stand for the groups. A few groups cost less than the filter would.
            share(filter) <= MAX_FILTER_SHARE && MIN_SAVED_ROWS <= wanted && wanted <= grouped
        };
        let filters = self.tree.key_filters().into_iter().filter(is_worth_it);
        filters.sorted_by(|a, b| share(a).total_cmp(&share(b))).unique_by(|filter| filter.grouped.input).collect()
    }

    /// Whether no two rows of this side of a join have the same key.
    async fn is_unique(&mut self, join: usize, side: Side) -> bool {
        let mut to_check = vec![(join, side, self.tree.shape.sides[join][side])];
        while let Some((join, side, node)) = to_check.pop() {
            let lower = match node {
                Node::Input(input) if self.is_unique_in(input, join, side).await => continue,
                Node::Input(_) => return false,
                Node::Join(lower) => lower,
            };
            // A key stays unique through a join that gives each of its rows at most one match.
            let Some(own) = self.tree.open_side_with(lower, &self.tree.key(join, side)) else { return false };
            to_check.push((join, side, self.tree.shape.sides[lower][own]));
            if matches!(self.tree.joins[lower].join_type, JoinType::Inner | JoinType::Left) {
                to_check.push((lower, own.other(), self.tree.shape.sides[lower][own.other()]));
            }
        }
        true
    }

    async fn is_unique_in(&mut self, input: usize, join: usize, side: Side) -> bool {
        if let Some(&known) = self.uniqueness.get(&(input, join)) {
            return known;
        }
        let (key, rows) = (self.tree.key(join, side), self.readable[input].clone());
        let Some(rows) = rows.filter(|_| !key.is_empty()) else { return false };
        let nulls_match = self.tree.joins[join].null_equality == NullEquality::NullEqualsNull;
        let has_repeats = async {
            let named = key.iter().enumerate().map(|(index, &part)| part.clone().alias(format!("key{index}")));
            let keys = query::runnable(LogicalPlan::Projection(Projection::try_new(named.collect(), Arc::new(rows))?))?;
            let table = self.engine.load(self.engine.plan(&keys).await?, key.len(), nulls_match).await?;
            Result::<_>::Ok(table.has_repeats())
        };
        // If the keys cannot be computed or held, the join stays where it is, and says so itself.
        let is_unique = matches!(has_repeats.await, Ok(false));
        self.uniqueness.insert((input, join), is_unique);
        is_unique
    }
}
