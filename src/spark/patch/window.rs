//! A window. There is no patch for one, but Spark cuts a ranking short by itself.

use super::{Counting, Limits, Offers, Proposal, Remedy, plain::merged_anyway};
use crate::{
    skew::{Baseline, Forecast, Load, Side, Situation, report::Strategy, window},
    spark::{
        conf,
        evidence::{Evidence, Rows},
    },
};

pub fn offers(top: Option<u64>, rows: &Rows, evidence: &Evidence, limits: &Limits) -> (Offers, Situation) {
    let (profile, facts) = (&evidence.profile, &evidence.sides[Side::Left]);
    let mut forecast: Forecast = window::plain(profile);
    let top = top.filter(|&top| top as f64 <= limits.conf.amount(conf::TOP_RANKS));
    for (key, &count) in profile.sides[Side::Left].counts.iter().enumerate() {
        let kept = top.map_or(count, |top| count.min(top * facts.key_scans[key].max(1) as u64));
        forecast.rows[profile.partition(key)] -= 2.0 * (count - kept) as f64;
    }
    let leave_alone = match top {
        Some(top) => Some(format!("Spark keeps the first {top} of each key in every task before the shuffle")),
        None => merged_anyway(limits.conf, facts.shuffled_bytes(forecast.longest(profile.partitions))),
    };
    let situation =
        Situation { heaviest: window::heaviest(profile, &rows.title), leave_alone, baseline: Baseline::SPARK };
    let shuffled = forecast.rows.iter().sum::<f64>() / 2.0;
    let remedy = Remedy {
        loads: forecast.rows.iter().map(|rows| Load { left: rows / 2.0, right: 0.0, output: rows / 2.0 }).collect(),
        counting: if top.is_some() { Counting::Predicted } else { Counting::Profiled },
        shuffled_rows: Some(shuffled * 0.98..=shuffled * 1.02),
        ..Remedy::default()
    };
    let method = "leaves the text as it is, since a window needs all rows of a key in one task".into();
    (vec![(Strategy::None, Ok(Proposal::new(forecast, &limits.terms, 1.0, method, remedy)))], situation)
}
