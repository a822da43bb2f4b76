//! `none` and `repartition`: the plain shuffle, over the job's partitions or over more of them.
//!
//! More partitions part warm keys that happened to share one. They cannot split a key.

use super::{Forecast, Offer, Proposal, Terms, wiring::Wiring};
use crate::{
    error::Result,
    native::{engine::plan::Plan, profile::BUCKETS_PER_PARTITION},
    skew::report::Strategy,
};

/// A further doubling has to gain this much to be worth its tasks.
const WORTHWHILE_GAIN: f64 = 1.05;

/// Both offers, given a forecast and a plan for any partition count.
pub fn offers<'a>(
    terms: &Terms,
    forecast: impl Fn(usize) -> Forecast,
    build: impl Fn(&mut Wiring, usize) -> Result<Plan> + Copy + Send + 'a,
) -> Vec<(Strategy, Offer<'a>)> {
    let given = terms.partitions;
    let plain =
        Proposal::new(forecast(given), terms, 1.0, format!("shuffles by key over {given} partitions"), move |wiring| {
            build(wiring, given)
        });

    let counts = (1..=BUCKETS_PER_PARTITION.ilog2())
        .map(|doublings| given << doublings)
        .filter(|&count| count <= terms.max_partitions);
    let best = counts
        .map(&forecast)
        .reduce(|best, next| if next.longest(given) * WORTHWHILE_GAIN < best.longest(given) { next } else { best });
    let more = best
        .ok_or_else(|| format!("twice {given} partitions is over the limit of {}", terms.max_partitions))
        .map(|forecast| {
            let count = forecast.rows.len();
            let method = format!(
                "shuffles by key over {count} partitions, which parts keys that shared one but cannot split one key"
            );
            Proposal::new(forecast, terms, 1.1, method, move |wiring| build(wiring, count))
        });
    vec![(Strategy::None, Ok(plain)), (Strategy::Repartition, more)]
}
