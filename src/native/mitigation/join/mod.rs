//! Mitigations for a join. One without an equality has one constant key.

mod band;
pub mod broadcast;
mod grid;
mod heavy_rows;
mod model;
mod nested_loop;
pub mod not_in;
mod operator;
pub mod or_union;
pub mod ranges;
mod salt_replicate;
mod split_union;

use datafusion::logical_expr::{Expr, utils::split_conjunction};
use unskew_core::{
    error::Result,
    skew::{
        Side, Situation, StepLimits,
        join::Kind,
        report::{StepName, Strategy, keys::StepKeys},
    },
};

pub use self::model::Model;
use self::operator::{Joining, Meeting};
use super::{Offer, repartition, wiring::Wiring};
use crate::native::{
    engine::{functions::without_stop, plan::Plan},
    profile::Source,
};

/// The column in which a [`Kind::Mark`] join says whether a row matched.
pub const MARK: &str = "mark";
const SALTS: [&str; 2] = ["left_salt", "right_salt"];

#[derive(Clone)]
pub struct Join {
    pub sides: [Source; 2],
    pub kind: Kind,
    /// A condition beside the keys.
    pub filter: Option<Expr>,
    /// The share of the pairs with equal keys that meet it.
    pub selectivity: f64,
    /// `IS NOT DISTINCT FROM`.
    pub nulls_match: bool,
    /// `NOT IN`, where one null on the right empties the result.
    pub null_aware: bool,
    pub output: Vec<String>,
    /// Whether it runs in this process, where all tasks can share one hash table.
    pub is_local: bool,
    /// The small side, where the other streams past it whatever its keys are.
    pub held: Option<Side>,
}

impl Join {
    pub fn has_keys(&self) -> bool {
        self.sides[Side::Left].has_keys()
    }

    /// The parts of its condition that must all hold.
    fn conditions(&self) -> Vec<&Expr> {
        self.filter.iter().flat_map(|filter| split_conjunction(without_stop(filter))).collect()
    }

    /// The one side whose columns a value is made from, the same each time.
    fn side_of(&self, value: &Expr) -> Option<Side> {
        let columns = value.column_refs();
        let has_all = |&side: &Side| columns.iter().all(|column| self.sides[side].columns.contains(&column.name));
        Side::BOTH.into_iter().find(has_all).filter(|_| !columns.is_empty() && !value.is_volatile())
    }

    /// One side's keys, and those of its columns that the output or the condition needs.
    fn read(&self, side: Side) -> Result<Plan> {
        let in_filter = self.filter.as_ref().map(Expr::column_refs).unwrap_or_default();
        let needed =
            |name: &&String| self.output.contains(name) || in_filter.iter().any(|column| column.name == **name);
        self.sides[side].read(self.sides[side].columns.iter().filter(needed))
    }

    fn joining(&self) -> Joining<'_> {
        Joining { join: self, kind: self.kind, output: self.output.clone(), flagged: false }
    }

    fn plain(&self, wiring: &mut Wiring, model: &Model, partitions: usize) -> Result<Plan> {
        let stage = wiring.stage("shuffle join", partitions);
        self.joining().shuffled(
            wiring,
            stage,
            [self.read(Side::Left)?, self.read(Side::Right)?],
            Meeting::ByKey,
            &model.plain(partitions, 0),
        )
    }

    /// The memory of a hash table over all of one side.
    pub fn table_bytes(&self, side: Side) -> u64 {
        self.shape().table_bytes(side, self.sides[side].rows as f64)
    }

    pub fn step_keys(&self, name: StepName, model: &Model) -> StepKeys {
        model.step_keys(name, self.sides.each_ref().map(|side| &side.labels[..]))
    }

    pub fn situation(&self, model: &Model) -> Situation {
        Situation { preselected: self.held.map(|_| Strategy::Broadcast), ..model.situation() }
    }

    /// The plain plan first.
    pub fn offers<'a>(&'a self, model: &'a Model, terms: &StepLimits) -> Vec<(Strategy, Offer<'a>)> {
        let broadcast = (Strategy::Broadcast, broadcast::offer(self, model, terms));
        let grid = (Strategy::Grid, grid::offer(self, model, terms));
        if !self.has_keys() {
            return vec![(Strategy::None, Ok(nested_loop::plain(self, model, terms))), broadcast, grid];
        }
        let forecast = |partitions| model.unmitigated(partitions);
        let mut offers =
            repartition::offers(terms, forecast, move |wiring, partitions| self.plain(wiring, model, partitions));
        offers.extend([
            broadcast,
            (Strategy::SplitUnion, split_union::offer(self, model, terms)),
            (Strategy::SaltReplicate, salt_replicate::offer(self, model, terms)),
            grid,
        ]);
        offers
    }
}
