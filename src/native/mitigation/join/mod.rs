//! Mitigations for an equi-join.

mod broadcast;
mod grid;
mod model;
mod operator;
mod salt_replicate;
mod split_union;

use datafusion::logical_expr::Expr;

pub use self::model::Model;
use self::operator::{Joining, Meeting};
use super::{Chosen, repartition, wiring::Wiring};
use crate::{
    error::Result,
    native::{engine::plan::Plan, profile::Source},
    skew::{Side, Terms, choose, join::Kind, report::Strategy},
};

/// The column in which a [`Kind::Mark`] join says whether a row matched.
pub const MARK: &str = "mark";
const SALTS: [&str; 2] = ["left_salt", "right_salt"];

pub struct Join {
    pub sides: [Source; 2],
    pub kind: Kind,
    /// A condition beside the keys.
    pub filter: Option<Expr>,
    /// `IS NOT DISTINCT FROM`.
    pub nulls_match: bool,
    /// `NOT IN`, where one null on the right empties the result.
    pub null_aware: bool,
    pub output: Vec<String>,
}

impl Join {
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

    pub fn choose<'a>(&'a self, model: &'a Model, wanted: Strategy, terms: &Terms) -> Result<Chosen<'a>> {
        if self.null_aware {
            return broadcast::not_in(self, model, terms);
        }
        let forecast = |partitions| model.forecast(&model.plain(partitions, 0));
        let mut offers =
            repartition::offers(terms, forecast, move |wiring, partitions| self.plain(wiring, model, partitions));
        offers.extend([
            (Strategy::Broadcast, broadcast::offer(self, model, terms)),
            (Strategy::SplitUnion, split_union::offer(self, model, terms)),
            (Strategy::SaltReplicate, salt_replicate::offer(self, model, terms)),
            (Strategy::Grid, grid::offer(self, model, terms)),
        ]);
        choose(wanted, offers, &model.situation(), terms)
    }
}
