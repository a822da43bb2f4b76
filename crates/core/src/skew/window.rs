//! Predicts a window's loads. Each row goes in and comes out.

use super::{Forecast, Side, profile::Profile};
use crate::words;

pub fn plain(profile: &Profile) -> Forecast {
    let mut rows = vec![0.0; profile.partitions];
    for (bucket, &count) in profile.sides[Side::Left].survey.bucket_rows.iter().enumerate() {
        rows[bucket % profile.partitions] += 2.0 * count as f64;
    }
    Forecast { rows, ..Forecast::default() }
}

/// The heaviest key's load, and a clause that names it.
pub fn heaviest(profile: &Profile, input: &str) -> Option<(f64, String)> {
    let key = *profile.ranked(Side::Left).first()?;
    let side = &profile.sides[Side::Left];
    let rows = side.counts[key] as f64;
    if !profile.has_keys() {
        return Some((
            2.0 * rows,
            format!("Without PARTITION BY, all {} of {input} go to one task", words::counted(rows as u64, "row")),
        ));
    }
    let share = words::percent(rows / side.survey.rows() as f64);
    Some((2.0 * rows, format!("Key {} holds {share} of {input}", profile.key(key))))
}
