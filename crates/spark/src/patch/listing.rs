//! Decides how a step's patch knows its hot keys, so that it still works tomorrow.
//!
//! With `keys=any` the query finds them itself, in the table that the step's rows come from:
//!
//! ```sql
//! WITH _hot_keys1 AS (
//!   SELECT collect_list(_hash) AS hashes FROM (
//!     SELECT pmod(hash(customer), 65536) AS _hash FROM orders GROUP BY _hash HAVING count(*) > 20000
//!   )
//! )
//! ```
//!
//! Hashes stand in for the keys, so that nulls and keys of several columns need no test of their own. They are folded
//! into a fixed number of buckets, so that each task shuffles only that many counts, however many keys there are. A cold
//! key in a hot key's bucket is spread without need, which changes no row.

use itertools::Itertools;
use unskew_core::skew::{Side, report::advice::KeyListing};

use super::{Editor, Hazards, Need};
use crate::{
    declined::Declinable,
    stats::{InputSql, StepStats},
    text::{Step, pins},
};

/// A bucket of cold keys has at most this share of the rows that would make it count as hot.
const COLD_BUCKET_SHARE: f64 = 0.01;
const MAX_BUCKETS: u64 = 1 << 30;

/// The CTE that finds the hot keys in each run.
pub struct HotKeysCte {
    name: String,
    buckets: u64,
}

impl HotKeysCte {
    fn bucket_of(&self, keys: &[String]) -> String {
        format!("pmod(hash({}), {})", keys.join(", "), self.buckets)
    }

    /// The SQL that is true for a hot key.
    pub fn test(&self, keys: &[String]) -> String {
        format!("array_contains((SELECT hashes FROM {}), {})", self.name, self.bucket_of(keys))
    }
}

pub enum Listing {
    /// By today's values of the key columns at these positions. The others are pinned, and change from run to run.
    Values(Vec<usize>),
    /// By this CTE, or not at all, for this reason.
    Computed(Declinable<HotKeysCte>),
    /// Every key counts as hot, since there are few.
    AllKeys,
}

/// The side on which the heaviest key has most rows, and that key.
pub fn heaviest_key(stats: &StepStats) -> Option<(Side, usize)> {
    let profile = &stats.profile;
    let load = |&key: &usize| -> f64 {
        let counts = profile.sides.iter().map(|side| side.counts[key].max(1) as f64);
        // Under `=`, rows with a null in their key make no pairs.
        if profile.key(key).0.iter().any(|value| value.is_null()) { counts.sum() } else { counts.product() }
    };
    let key = (0..profile.keys.len()).max_by(|first, second| load(first).total_cmp(&load(second)))?;
    let (side, _) = Side::BOTH.into_iter().zip(&profile.sides).rev().max_by_key(|(_, side)| side.counts[key])?;
    Some((side, key))
}

impl Editor<'_> {
    /// This also adds the CTE that a computed listing needs. It reaches the text only if a patch reads it.
    pub fn choose_listing(
        &mut self,
        wanted: KeyListing,
        (step, number): (&Step, usize),
        sides: &[InputSql],
        (stats, hazards): (&StepStats, &Hazards),
    ) -> Listing {
        let heaviest = heaviest_key(stats);
        let is_a_variables_date = |position: usize| {
            let value = heaviest.and_then(|(_, key)| Some(stats.profile.key(key).0.get(position)?.to_string()));
            let value = value.filter(|value| pins::looks_like_a_date(value));
            value.is_some_and(|value| {
                self.names.script.variable_values().any(|own| own.contains(value.trim_matches('"')))
            })
        };
        let is_pinned = |&position: &usize| {
            let mut keys = step.inputs.iter().filter_map(|input| input.keys.get(position));
            keys.any(|&key| pins::is_pinned(self.names, key)) || is_a_variables_date(position)
        };
        let free = (0..sides[0].keys.len()).filter(|position| !is_pinned(position)).collect_vec();
        let has_few_keys =
            sides.len() == 1 && stats.profile.sides[0].survey.distinct() <= stats.profile.partitions as u64;
        match (wanted, heaviest) {
            _ if free.is_empty() => Listing::AllKeys,
            (KeyListing::Listed, _) => Listing::Values(free),
            (KeyListing::Any, Some((side, key))) if !has_few_keys => {
                let counts = &stats.profile.sides[side];
                let least_rows = (counts.survey.rows() / stats.profile.partitions as u64).min(counts.counts[key]) / 2;
                let buckets = counts.survey.rows() as f64 / (COLD_BUCKET_SHARE * least_rows.max(1) as f64);
                let cte = HotKeysCte {
                    name: self.names.unused(&format!("_hot_keys{number}")),
                    buckets: (buckets as u64).min(MAX_BUCKETS).next_power_of_two(),
                };
                Listing::Computed(self.add_hot_keys_cte(cte, (side, &sides[side]), least_rows, hazards))
            }
            (KeyListing::Any, _) => Listing::AllKeys,
        }
    }

    fn add_hot_keys_cte(
        &mut self,
        cte: HotKeysCte,
        (side, rows): (Side, &InputSql),
        least_rows: u64,
        hazards: &Hazards,
    ) -> Declinable<HotKeysCte> {
        hazards.check(&[Need::Determinism])?;
        let hash = self.names.unused("_hash");
        let hashes = match rows.shortcut.as_ref().and_then(|shortcut| shortcut.for_patches.as_ref()) {
            Some((keys, source)) => format!("SELECT {} AS {hash} FROM {source}", cte.bucket_of(keys)),
            None => {
                let needs = hazards.check(&[Need::RepeatableKeys(side), Need::InputThatCannotFail]);
                needs.map_err(|reason| format!("to find the hot keys by itself {reason}. Use `keys=listed`"))?;
                rows.select(&format!("{} AS {hash}", cte.bucket_of(&rows.keys)), None)
            }
        };
        let unit = 10_u64.pow(least_rows.max(1).ilog10());
        let [outer, middle, inner] =
            [0, 1, 2].map(|steps| self.line_break(self.names.select(self.select).query_start.0, steps));
        let query = format!(
            "({middle}SELECT collect_list({hash}) AS hashes FROM ({inner}{hashes}{inner}GROUP BY {hash} HAVING count(*) > {}{middle}){outer})",
            least_rows / unit * unit
        );
        self.ctes.retain(|(own, _)| *own != cte.name);
        self.ctes.push((cte.name.clone(), query));
        Ok(cte)
    }
}
