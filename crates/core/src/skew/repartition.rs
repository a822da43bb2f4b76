//! More partitions part warm keys that happened to share one. They cannot split a key.

use super::{Forecast, StepLimits, profile::BUCKETS_PER_PARTITION};

/// A further doubling has to gain this much to be worth its tasks.
const WORTHWHILE_GAIN: f64 = 1.05;

/// The forecast for the best larger count, and the strategy's method.
pub fn more_partitions(
    limits: &StepLimits,
    forecast: impl Fn(usize) -> Forecast,
) -> Result<(Forecast, String), String> {
    let given = limits.partitions;
    let counts = (1..=BUCKETS_PER_PARTITION.ilog2())
        .map(|doublings| given << doublings)
        .filter(|&count| count <= limits.max_partitions);
    let best = counts
        .map(forecast)
        .reduce(|best, next| if next.longest(given) * WORTHWHILE_GAIN < best.longest(given) { next } else { best })
        .ok_or_else(|| format!("twice {given} partitions is over the limit of {}", limits.max_partitions))?;
    let count = best.rows.len();
    Ok((
        best,
        format!(
            "shuffles by key over {count} partitions, which separates keys that shared a partition, but cannot split one key"
        ),
    ))
}
