//! Mitigations for a group-by.

mod brackets;
mod combined;
pub mod grouping_sets;
mod measure;
mod model;
mod phases;
mod two_phase;

use std::sync::Arc;

use datafusion::physical_plan::{aggregates::AggregateMode, coalesce_partitions::CoalescePartitionsExec};
use unskew_core::{
    error::Result,
    skew::{Forecast, StepLimits, choose, report::Strategy},
};

pub use self::{measure::State, model::Model};
use super::{Chosen, repartition, wiring::Wiring};
use crate::native::{
    engine::plan::{self, Measure, Plan},
    profile::Source,
};

/// Its output is the source's keys, then the measures.
pub struct Aggregate {
    pub source: Source,
    pub measures: Vec<Measure>,
    /// Whether each task aggregates its own rows before the shuffle.
    pub combine: bool,
    /// Whether it stands for grouping sets, which the engine's own plan never spreads by value.
    is_of_sets: bool,
    /// Set once the source holds these in place of its rows.
    states: Option<combined::States>,
}

impl Aggregate {
    pub fn new(source: Source, measures: Vec<Measure>, combine: bool) -> Self {
        Self { source, measures, combine, is_of_sets: false, states: None }
    }

    /// Whether its rows, or all their bytes, go through its shuffle.
    pub fn moves_bytes(&self) -> bool {
        !self.combine || self.measures.iter().any(|measure| measure.state() == State::List)
    }

    /// Without keys, even no rows give one group.
    pub fn of_no_rows(&self, wiring: &mut Wiring) -> Result<Plan> {
        let stage = wiring.stage("groups", 1);
        let rows = wiring.enter(stage, Arc::new(CoalescePartitionsExec::new(self.read(&self.measures)?)), &[], None)?;
        wiring.leave(stage, plan::aggregate(AggregateMode::Single, rows, &[], &self.measures)?)
    }

    /// The keys, and the columns that `measures` need.
    pub fn read(&self, measures: &[Measure]) -> Result<Plan> {
        let used = |name: &&String| {
            measures.iter().any(|measure| measure.expr.column_refs().iter().any(|column| column.name == **name))
        };
        self.source.read(self.source.columns.iter().filter(used))
    }

    pub fn output(&self) -> Vec<String> {
        self.source.keys.iter().chain(self.measures.iter().map(|measure| &measure.name)).cloned().collect()
    }

    pub fn choose<'a>(&'a self, model: &'a Model, wanted: Strategy, terms: &StepLimits) -> Result<Chosen<'a>> {
        let bytes = |partitions| {
            model.profile.partition_bytes(partitions, &[self.source.row_bytes()]).filter(|_| self.moves_bytes())
        };
        let forecast = |partitions| Forecast { bytes: bytes(partitions), ..model.plain(partitions, 0) };
        let mut offers = repartition::offers(terms, forecast, move |wiring, partitions| {
            if let Some(states) = &self.states {
                return self.merge(wiring, states, partitions);
            }
            if model.relies_on_combining() {
                wiring.engine.always_combine();
            }
            self.ordinary(wiring, self.read(&self.measures)?, "groups", partitions)
        });
        let split = match self.states {
            Some(_) => Err("each task has combined its rows, which leaves no hot group to split".into()),
            None => two_phase::offer(self, model, terms),
        };
        offers.push((Strategy::TwoPhase, split));
        choose(wanted, offers, &model.situation(), terms)
    }
}
