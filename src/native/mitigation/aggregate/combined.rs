//! Measures of a fixed size are combined as their input streams by, and only the states are kept.
//!
//! ```text
//! sum(v) group by k   ⇒   each task: k, state of sum(v), count(*)   then profiled, shuffled and merged
//! ```
//!
//! A hot group is then a few states, and needs no fix. Its counts make the profile that of the rows.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use datafusion::physical_plan::{
    ExecutionPlan,
    aggregates::{AggregateExec, AggregateMode},
};
use unskew_core::error::Result;

use super::{Aggregate, State};
use crate::native::{
    engine::{
        Engine, Kept,
        local::combine::{Combine, Combined, MAX_TABLE_BYTES},
        operators::tally::WEIGHT,
        plan::{self, Measure, Plan},
    },
    mitigation::wiring::Wiring,
};

/// What a group takes in a table beside its state, at most.
const GROUP_BYTES: u64 = 128;
/// No partition gets this many times its share of the groups, unless they are few.
const MAX_SHARES: u64 = 4;

/// What the source's rows are, once they are combined.
pub struct States {
    partial: Arc<AggregateExec>,
    /// The most that one group has.
    pub per_group: usize,
    /// As one table of groups.
    most_bytes: u64,
}

impl Measure {
    pub fn combines_in_any_order(&self) -> bool {
        self.state() == State::Fixed && self.call().is_some_and(|call| call.params.order_by.is_empty())
    }
}

impl Aggregate {
    /// Reads the source, once, and puts its states in its place.
    pub async fn combine_now(&mut self, engine: &Engine) -> Result<()> {
        let partial =
            plan::aggregate(AggregateMode::Partial, self.read(&self.measures)?, &self.source.keys, &self.measures)?;
        let counts = Arc::<Combined>::default();
        let names = [self.state_columns(&partial), vec![WEIGHT.into()]].concat();
        let states = engine.keep(plan::rename(Combine::rows(partial.clone(), counts.clone()), &names)?).await?;
        // The profile goes by the size of a row.
        let rows = counts.rows.load(Relaxed);
        let bytes = states.bytes.div_ceil(states.rows.max(1)).saturating_mul(rows);
        let per_group = counts.stretches.load(Relaxed) as usize;
        self.states =
            Some(States { partial, per_group, most_bytes: states.rows.saturating_mul(states.widest + GROUP_BYTES) });
        self.source = self.source.holding(Kept { rows, bytes, ..states });
        Ok(())
    }

    /// By position, since two functions may give their states one name.
    fn state_columns(&self, partial: &AggregateExec) -> Vec<String> {
        let states = (self.source.keys.len()..partial.schema().fields().len()).map(|index| format!("state{index}"));
        self.source.keys.iter().cloned().chain(states).collect()
    }

    pub(super) fn merge(
        &self,
        wiring: &mut Wiring,
        States { partial, most_bytes, .. }: &States,
        partitions: usize,
    ) -> Result<Plan> {
        let (stage, columns) = (wiring.stage("groups", partitions), self.state_columns(partial));
        let states = wiring.shuffle(stage, self.source.read(&columns)?, &self.source.keys)?;
        let (merged, resources) = (plan::merge_states(partial, states)?, &wiring.engine.resources);
        let room = (resources.memory / 4 / resources.threads).min(MAX_TABLE_BYTES) as u64;
        let fits = (most_bytes / partitions as u64).saturating_mul(MAX_SHARES).min(*most_bytes) <= room;
        wiring.leave(stage, if fits { Combine::states(merged) } else { merged })
    }
}
