//! A window. Spark cuts a ranking with a limit short by itself, and others are cut into [`ranges`].

mod carried;
mod cut;
mod joined_back;
mod one_pass;
mod ranges;
mod staggered;

use unskew_core::{
    error::Result,
    skew::{Baseline, Forecast, Side, Situation, cost::spark as cost, report::Strategy, window},
};

use super::{Counting, Fix, Offers, Prober, Site, plain::coalesced_anyway};
use crate::{conf, declined::catch_declined, text::WindowCall};

/// What one more shuffle, sort and window costs for a row.
const SHUFFLED_ROW: f64 = cost::SHUFFLE_WRITE + cost::SHUFFLE_READ + cost::SORT + cost::WINDOW;

impl Site<'_> {
    pub async fn window_offers(
        &self,
        prober: &mut Prober<'_, '_>,
        top: Option<u64>,
        calls: Option<&[WindowCall]>,
    ) -> Result<(Offers, Situation)> {
        let profile = &self.stats.profile;
        let facts = &self.stats.sides[Side::Left];
        let mut forecast: Forecast = window::plain(profile);
        let top = top.filter(|&top| top as f64 <= self.context.conf.amount(conf::TOP_RANKS));
        for (key, &count) in profile.sides[Side::Left].counts.iter().enumerate() {
            let kept = top.map_or(count, |top| count.min(top * facts.key_scans[key].max(1) as u64));
            forecast.rows[profile.partition(key)] -= 2.0 * (count - kept) as f64;
        }
        let leave_alone = match top {
            Some(top) => Some(format!("Spark keeps the first {top} of each key in every task before the shuffle")),
            None => coalesced_anyway(self.context.conf, facts.shuffled_bytes(forecast.longest(profile.partitions))),
        };
        let heaviest = window::heaviest(profile, &self.rows.title);
        let situation = Situation { heaviest, leave_alone, baseline: Baseline::SPARK, ..Situation::default() };
        let ranges = match calls {
            _ if !self.context.is_forced
                && (situation.leave_alone.is_some() || situation.is_even(&forecast, profile.partitions)) =>
            {
                Err("it needs no fix".into())
            }
            Some(calls) => catch_declined(ranges::offer(self, prober, calls).await)?,
            None => Err(format!(
                "a function near line {} has DISTINCT, FILTER or the like. Write FILTER as IF inside its argument",
                self.editor.names.script.line(self.step.token)
            )),
        };
        let fix =
            Fix { counting: if top.is_some() { Counting::Predicted } else { Counting::Profiled }, ..Fix::default() };
        let plain = self.propose(forecast, "leaves the text as it is".into(), fix);
        Ok((vec![(Strategy::None, Ok(plain)), (Strategy::Ranges, ranges)], situation))
    }
}
