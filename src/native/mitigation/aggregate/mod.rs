//! Mitigations for a group-by.

pub mod grouping_sets;
mod measure;
mod model;
mod phases;
mod two_phase;

pub use self::{measure::State, model::Model};
use super::{Chosen, repartition};
use crate::{
    error::Result,
    native::{
        engine::plan::{Measure, Plan},
        profile::Source,
    },
    skew::{Terms, choose, report::Strategy},
};

/// Its output is the source's keys, then the measures.
pub struct Aggregate {
    pub source: Source,
    pub measures: Vec<Measure>,
    /// Whether each task aggregates its own rows before the shuffle.
    pub combine: bool,
}

impl Aggregate {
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

    pub fn choose<'a>(&'a self, model: &'a Model, wanted: Strategy, terms: &Terms) -> Result<Chosen<'a>> {
        let forecast = |partitions| model.plain(partitions, 0);
        let mut offers = repartition::offers(terms, forecast, move |wiring, partitions| {
            if model.relies_on_combining() {
                wiring.engine.always_combine();
            }
            self.ordinary(wiring, self.read(&self.measures)?, "groups", partitions)
        });
        offers.push((Strategy::TwoPhase, two_phase::offer(self, model, terms)));
        choose(wanted, offers, &model.situation(), terms)
    }
}
