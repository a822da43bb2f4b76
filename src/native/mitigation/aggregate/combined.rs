//! Measures of a fixed size are combined as their input streams by, and only the states are kept.
//!
//! ```text
//! sum(v) group by k   ⇒   each task: k, state of sum(v), count(*)   then profiled, shuffled and merged
//! ```
//!
//! A hot group is then a few states, and needs no fix. Its counts make the profile that of the rows.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use datafusion::{
    functions_aggregate::count::count,
    physical_plan::{
        ExecutionPlan,
        aggregates::{AggregateExec, AggregateMode},
    },
    prelude::lit,
};

use super::{Aggregate, State};
use crate::{
    error::Result,
    native::{
        engine::{
            Engine, Kept,
            local::combine::{Combine, Combined},
            operators::tally::WEIGHT,
            plan::{self, Measure, Plan},
        },
        mitigation::wiring::Wiring,
    },
};

/// What the source's rows are, once they are combined.
pub struct States {
    partial: Arc<AggregateExec>,
    /// The most that one group has.
    pub per_group: usize,
}

impl Measure {
    pub fn combines_in_any_order(&self) -> bool {
        self.state() == State::Fixed && self.call().is_some_and(|call| call.params.order_by.is_empty())
    }
}

impl Aggregate {
    /// Reads the source, once, and puts its states in its place.
    pub async fn combine_now(&mut self, engine: &Engine) -> Result<()> {
        let (rows, keys) = (self.read(&self.measures)?, &self.source.keys);
        let partial = plan::aggregate(AggregateMode::Partial, rows.clone(), keys, &self.measures)?;
        let counted = [&self.measures[..], &[Measure { expr: count(lit(1_i64)), name: WEIGHT.into() }]].concat();
        let (counted, counts) =
            (plan::aggregate(AggregateMode::Partial, rows, keys, &counted)?, Arc::<Combined>::default());
        let names = [self.state_columns(&partial), vec![WEIGHT.into()]].concat();
        let states = engine.keep(plan::rename(Combine::of(counted, counts.clone()), &names)?).await?;
        // The profile goes by the size of a row.
        let rows = counts.rows.load(Relaxed);
        let bytes = states.bytes.div_ceil(states.rows.max(1)).saturating_mul(rows);
        self.source = self.source.holding(Kept { rows, bytes, ..states });
        self.states = Some(States { partial, per_group: counts.stretches.load(Relaxed) as usize });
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
        States { partial, .. }: &States,
        partitions: usize,
    ) -> Result<Plan> {
        let (stage, columns) = (wiring.stage("groups", partitions), self.state_columns(partial));
        let states = wiring.shuffle(stage, self.source.read(&columns)?, &self.source.keys)?;
        wiring.leave(stage, plan::merge_states(partial, states)?)
    }
}
