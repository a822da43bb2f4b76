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
use super::{Chosen, Terms, choose, repartition, wiring::Wiring};
use crate::{
    error::Result,
    native::{engine::plan::Plan, profile::Source},
    skew::{Side, report::Strategy},
};

/// The column in which a [`Kind::Mark`] join says whether a row matched.
pub const MARK: &str = "mark";
const SALTS: [&str; 2] = ["left_salt", "right_salt"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Inner,
    Left,
    Right,
    Full,
    Semi,
    Anti,
    /// Every left row, with whether it matched. SQL's `EXISTS` under an `OR` needs it.
    Mark,
}

impl Kind {
    /// Whether the output is left rows alone, each at most once.
    pub fn tests_left(self) -> bool {
        matches!(self, Self::Semi | Self::Anti | Self::Mark)
    }

    /// Whether a row of this side gives one output row that depends on all of the other side.
    /// Such a row cannot be copied as it is: each copy would decide for itself.
    pub fn preserves(self, side: Side) -> bool {
        match self {
            Self::Inner => false,
            Self::Full => true,
            Self::Right => side == Side::Right,
            Self::Left | Self::Semi | Self::Anti | Self::Mark => side == Side::Left,
        }
    }

    /// This outer join without the unmatched rows of one side.
    pub fn without_unmatched(self, side: Side) -> Self {
        match (self, side) {
            (Self::Left, Side::Left) | (Self::Right, Side::Right) => Self::Inner,
            (Self::Full, Side::Left) => Self::Right,
            (Self::Full, _) => Self::Left,
            _ => self,
        }
    }
}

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
