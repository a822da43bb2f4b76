//! Tells whether the hot keys of a screening still reach the step, after the joins and filters that it skipped.
//!
//! Spark carries a filter on the keys over to the tables that are joined by them, so this costs far less than a count
//! of all keys. It cannot correct the other keys' figures, and so is used only where the job asks for a sample.

use itertools::Itertools;
use unskew_core::error::Result;

use super::{
    Probes,
    keys::{id_of, ids_in},
    reading::first_number,
};
use crate::stats::{StepStats, keys_to_inspect};

/// The share of the hot keys' rows that must be left for the screening to stand.
const MIN_SURVIVING_SHARE: f64 = 0.8;

impl Probes<'_> {
    /// It gives `false` where it cannot tell: for a join, and for an input that is not sampled.
    pub async fn hot_rows_survive(&self, screened: &StepStats) -> Result<bool> {
        let [reading] = self.sides else { return Ok(false) };
        let profile = &screened.profile;
        let hot = keys_to_inspect(profile);
        let Some(share) = reading.share.filter(|_| !hot.is_empty()) else { return Ok(false) };
        let ids = hot.iter().map(|&key| profile.ids[key]).collect_vec();
        let is_hot = ids_in(&id_of(&self.keys_of(&reading.counted)), &ids);
        let query = (self.standalone)(reading.counted.select("count(*)", Some(is_hot)));
        let surviving = first_number(self.meter, query, None).await? as f64 / share;
        let expected = hot.iter().map(|&key| profile.sides[0].counts[key]).sum::<u64>() as f64;
        Ok(surviving >= MIN_SURVIVING_SHARE * expected)
    }
}
