//! Spreads a window's largest keys over the partitions, for the fixes whose rows need not meet.

use unskew_core::{
    error::Result,
    skew::{
        Load, Side, StepLimits,
        placement::{Layout, SplitRule, place},
    },
};

use crate::native::{
    engine::plan::Plan,
    mitigation::wiring::{Salting, Wiring},
    profile::Profiled,
};

const SMALLEST_PLACED: f64 = 1.0 / 200.0;
const SALT: &str = "salt";

/// The largest keys, laid out over the partitions.
pub struct Placed {
    keys: Vec<usize>,
    pub layouts: Vec<Layout>,
    pub rows: Vec<f64>,
}

impl Placed {
    /// `load` gives a key's load from its rows; other keys are taken to be of average size.
    pub fn new(profile: &Profiled, terms: &StepLimits, split_rule: SplitRule, load: impl Fn(f64) -> Load) -> Self {
        let (counts, survey) = (&profile.sides[Side::Left].counts, &profile.sides[Side::Left].survey);
        let smallest = survey.rows() as f64 / terms.partitions as f64 * SMALLEST_PLACED;
        let (keys, small): (Vec<usize>, Vec<usize>) =
            profile.ranked(Side::Left).into_iter().partition(|&key| counts[key] as f64 >= smallest);
        let sampled = profile.sampled_keys().keys;
        let per_row = sampled.iter().map(|(rows, _)| load(rows[0] as f64).total()).sum::<f64>()
            / sampled.iter().map(|(rows, _)| rows[0]).sum::<u64>().max(1) as f64;
        let mut rows = vec![0.0; terms.partitions];
        profile
            .other_rows(Side::Left)
            .into_iter()
            .enumerate()
            .for_each(|(bucket, count)| rows[bucket % terms.partitions] += count as f64 * per_row);
        small.into_iter().for_each(|key| rows[profile.partition(key)] += load(counts[key] as f64).total());

        let loads: Vec<(Load, SplitRule)> = keys.iter().map(|&key| (load(counts[key] as f64), split_rule)).collect();
        let layouts = place(&rows, &loads, None);
        for (partition, load) in loads.iter().zip(&layouts).flat_map(|((load, _), layout)| layout.loads(*load)) {
            rows[partition] += load.total();
        }
        Self { keys, layouts, rows }
    }

    pub fn shuffle(
        &self,
        wiring: &Wiring,
        stage: usize,
        profile: &Profiled,
        input: Plan,
        keys: &[String],
        side: Side,
    ) -> Result<Plan> {
        let salting =
            Salting::placed(profile.key_set(self.keys.iter().copied())?, &self.layouts, side, wiring.partitions)?;
        wiring.shuffle_placed(stage, wiring.salt(stage, input, keys, SALT, salting)?, SALT, keys)
    }
}
