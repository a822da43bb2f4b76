//! Counts a step's keys on Spark. Only counts, hashes and the values of frequent keys come back.
//!
//! 1. [`reading`] decides which rows are read.
//! 2. A [`sample`] of each task's rows nominates keys. It is all of them if the tasks are small.
//! 3. Otherwise a second probe makes the [`count`].
//! 4. For a join with some very wide rows, [`weights`] finds where their bytes go.
//! 5. If a key is hot, some of its rows tell their width, and whether a salt would part them.

mod compression;
mod count;
mod harmless;
mod keys;
mod meter;
mod reading;
mod sample;
mod survival;
mod weights;

use std::{collections::HashMap, sync::Arc};

use futures::future::try_join_all;
use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::{
        Side,
        join::Kind,
        profile::{BUCKETS_PER_PARTITION, Counts, Profile, Weights},
    },
};

use self::{
    count::Counted,
    keys::{id_of, ids_in},
    sample::{Sample, SampledKey},
};
pub use self::{
    harmless::needs_no_count,
    meter::Meter,
    reading::{Purpose, Reader, Reading},
};
use super::{
    physical,
    session::Row,
    stats::{InputSql, ROWS_INSPECTED, SaltSpread, SideStats, StepStats, keys_to_inspect},
    types::Type,
};

/// A key with fewer rows than this is no reason for another pass over an input.
const MIN_ROWS_OF_NOTE: u64 = 200;

pub struct Probes<'a> {
    pub meter: &'a Meter<'a>,
    pub sides: &'a [Reading],
    pub types: &'a [Type],
    /// For a join: its kind, and for each key whether nulls match.
    pub join: Option<(Kind, &'a [bool])>,
    pub can_be_salted: bool,
    /// Makes a query over the sides' tables stand alone.
    pub standalone: &'a (dyn Fn(String) -> String + Sync),
    pub partitions: usize,
    pub seed: u64,
}

/// What has been found out about one side so far.
struct Progress {
    reading: Reading,
    sample: Option<Sample>,
    weights: Option<Weights>,
    heavy_keys: Vec<SampledKey>,
}

/// The keys that any side has nominated, by their ids.
fn known_keys(sides: &[Progress]) -> Vec<SampledKey> {
    let nominees = sides.iter().flat_map(|side| side.sample.iter().flat_map(Sample::nominees).chain(&side.heavy_keys));
    nominees.unique_by(|key| key.id).sorted_by_key(|key| key.id).cloned().collect()
}

impl Probes<'_> {
    async fn run(&self, sql: String, rows_scanned: impl Fn(&[Row]) -> u64) -> Result<Vec<Row>> {
        self.meter.run((self.standalone)(sql), rows_scanned).await
    }

    fn key_names(&self) -> Vec<String> {
        (0..self.types.len()).map(|key| format!("_key{key}")).collect()
    }

    /// The hash by which Spark shuffles the keys.
    fn hash(&self, keys: &[String]) -> String {
        let part = |(index, key): (usize, &String)| {
            let nulls_match = self.join.is_some_and(|(_, nulls_match)| nulls_match[index]);
            let default = self.types[index].default_value().filter(|_| nulls_match);
            default.map_or(key.clone(), |default| format!("coalesce({key}, {default}), {key} IS NULL"))
        };
        format!("hash({})", keys.iter().enumerate().map(part).format(", "))
    }

    /// The keys in a form in which equal ones have equal hashes. `hash` knows nothing of collations.
    fn keys_of(&self, rows: &InputSql) -> Vec<String> {
        let plain = |(sql, kind): (&String, &Type)| {
            if kind.ignores_only_case() { format!("lower({sql})") } else { sql.clone() }
        };
        rows.keys.iter().zip(self.types).map(plain).collect()
    }

    fn keyed(&self, rows: &InputSql, more: &str) -> String {
        let keys = self
            .keys_of(rows)
            .into_iter()
            .zip(self.key_names())
            .map(|(sql, name)| format!("{sql} AS {name}"))
            .join(", ");
        rows.select(&format!("{keys}{more}"), None)
    }

    fn bucket(&self, hash: i32) -> usize {
        hash.rem_euclid((self.partitions * BUCKETS_PER_PARTITION) as i32) as usize
    }

    /// Fills in the width of some hot keys' rows, and how far they differ.
    async fn inspect_hot_rows(
        &self,
        reading: &Reading,
        profile: &Profile,
        hot: &[usize],
        facts: &mut SideStats,
    ) -> Result<()> {
        let (input, rows) = (&reading.input, &reading.inspected);
        let sizes = rows.varying_bytes(self.types);
        if input.other_columns.is_empty() && sizes.is_none() {
            facts.hot_row_shuffled_bytes = Some(compression::row_bytes(std::iter::empty(), 0, facts.row_bytes));
            return Ok(());
        }
        let id = id_of(&self.keys_of(rows));
        let ids = hot.iter().map(|&key| profile.ids[key]).collect_vec();
        let has_salt = !rows.deterministic_columns.is_empty();
        let salt = if has_salt { format!("hash({})", rows.deterministic_columns.join(", ")) } else { "0".into() };
        let first = rows.deterministic_columns.first();
        let items = format!(
            "{id}, {salt}, {}, {}, hash({})",
            sizes.unwrap_or("0L".into()),
            compression::sampled_value(&rows.other_columns),
            first.map_or("0", String::as_str)
        );
        let limit = if reading.share.is_some() { ROWS_INSPECTED / 10 } else { ROWS_INSPECTED };
        let query = format!("{} LIMIT {limit}", rows.select(&items, Some(ids_in(&id, &ids))));
        let inspected = self.run(query, |rows| rows.len() as u64).await?;
        if !inspected.is_empty() {
            let bytes = inspected.iter().map(|row| row.integer(2)).sum::<i64>() as f64 / inspected.len() as f64;
            // A shortcut lacks the columns of other tables, whose sizes stay a guess.
            facts.row_bytes += rows.row_bytes(Some(bytes)) - rows.row_bytes(None);
            let samples = inspected.iter().map(|row| row.integer(3));
            facts.hot_row_shuffled_bytes =
                Some(compression::row_bytes(samples, input.other_columns.len(), facts.row_bytes));
        }
        let distinct = inspected.iter().map(|row| (row.integer(0), row.integer(4))).unique().count();
        facts.unique_column =
            first.filter(|_| distinct >= MIN_ROWS_OF_NOTE as usize && 10 * distinct >= 9 * inspected.len()).cloned();
        if has_salt || input.deterministic_columns.is_empty() {
            let by_key = inspected.iter().map(|row| (row.integer(0) as u64, row.integer(1))).into_group_map();
            let spreads = hot.iter().filter_map(|&key| Some((key, SaltSpread::of(by_key.get(&profile.ids[key])?))));
            facts.salt_spread.extend(spreads);
        }
        Ok(())
    }

    fn side_stats(reading: &Reading, scans: usize, key_scans: Vec<usize>) -> SideStats {
        SideStats {
            scans: scans.max(1),
            key_scans,
            row_bytes: reading.input.row_bytes(None),
            sampled_share: reading.share,
            estimated_from: reading.estimated_from.clone(),
            ..SideStats::default()
        }
    }

    async fn without_keys(&self) -> Result<StepStats> {
        let mut counts = Vec::new();
        let mut sides = Vec::new();
        for reading in self.sides {
            let tasks = reading.counted.select("spark_partition_id() AS _task", None);
            let row_count = |totals: &[Row]| totals.first().map_or(0, |row| row.integer(0) as u64);
            let totals = self.run(format!("SELECT count(*), count(DISTINCT _task) FROM ({tasks})"), row_count).await?;
            let scans = totals.first().map_or(0, |row| row.integer(1) as usize).max(1);
            counts.push((row_count(&totals) as f64 / reading.share.unwrap_or(1.0)) as u64);
            sides.push(Self::side_stats(reading, scans, vec![scans]));
        }
        let profile = Profile::without_keys(&counts, self.partitions, 0);
        Ok(StepStats { profile, hashes: vec![0], sides, has_plan: true, broadcast: None, has_unshuffled_side: false })
    }

    async fn count_all(&self, sides: &[Progress], known: &[SampledKey]) -> Result<Vec<Counted>> {
        let ids = known.iter().map(|key| key.id).collect_vec();
        try_join_all(sides.iter().map(|side| self.count(&side.reading, side.sample.as_ref(), &ids))).await
    }

    /// Looks for the keys behind a large bucket that no nominee explains, and behind very wide rows.
    async fn look_closer(&self, side: &mut Progress, counted: &Counted) -> Result<()> {
        let rows = counted.survey.rows();
        let is_unexplained = counted.most_unnamed_rows > (rows / self.partitions as u64 / 2).max(MIN_ROWS_OF_NOTE);
        if is_unexplained && !(side.reading.nominates_from_counted && side.sample.is_some()) {
            side.sample = Some(self.sample(&side.reading.counted).await?);
            side.reading.nominates_from_counted = true;
        }
        let fixed_bytes = side.reading.counted.row_bytes(Some(0.0));
        if counted.widest.is_none_or(|bytes| bytes as f64 + fixed_bytes >= weights::WIDE_BYTES) {
            (side.weights, side.heavy_keys) = self.weigh(&side.reading, rows).await?;
        }
        Ok(())
    }

    pub async fn gather(&self) -> Result<StepStats> {
        if self.types.is_empty() {
            return self.without_keys().await;
        }
        let begin = async |reading: &Reading| -> Result<Progress> {
            let sample = match &reading.nominated_from {
                Some(rows) => Some(self.sample(rows).await?),
                None => None,
            };
            Ok(Progress { reading: reading.clone(), sample, weights: None, heavy_keys: Vec::new() })
        };
        let mut sides = try_join_all(self.sides.iter().map(begin)).await?;
        let first_known = known_keys(&sides);
        let mut counted = self.count_all(&sides, &first_known).await?;
        for (side, counted) in sides.iter_mut().zip(&counted) {
            self.look_closer(side, counted).await?;
        }
        let known = known_keys(&sides);
        if known.iter().any(|key| first_known.binary_search_by_key(&key.id, |own| own.id).is_err()) {
            counted = self.count_all(&sides, &known).await?;
        }

        let counts = |(side, counted): (&mut Progress, Counted)| Counts {
            counts: known.iter().map(|key| counted.rows_by_id.get(&key.id).copied().unwrap_or(0)).collect(),
            survey: Arc::new(counted.survey),
            weights: side.weights.take(),
        };
        let profile = Profile {
            partitions: self.partitions,
            sides: sides.iter_mut().zip(counted).map(counts).collect(),
            keys: known.iter().map(|key| key.key.clone()).collect(),
            buckets: known.iter().map(|key| self.bucket(key.hash) as u32).collect(),
            ids: known.iter().map(|key| key.id).collect(),
        };
        let (broadcast, has_unshuffled_side) = match self.join {
            Some((kind, nulls_match)) => {
                let join = physical::join_query(Side::BOTH.map(|side| &self.sides[side].input), kind, nulls_match);
                physical::read(&self.meter.session.explain(&(self.standalone)(join)).await?)
            }
            None => (None, false),
        };
        // A broadcast join has no use for a salt, so its large inputs are spared the look at their rows.
        let is_spared = broadcast.is_some() && self.sides.iter().any(|reading| reading.expected_rows > 0);
        let hot = if self.can_be_salted && !is_spared { keys_to_inspect(&profile) } else { Vec::new() };
        let mut facts = Vec::new();
        for (side, counts) in sides.iter().zip(&profile.sides) {
            let sampled = side.sample.iter().flat_map(|sample| &sample.keys);
            let scans: HashMap<u64, usize> = sampled.map(|key| (key.id, key.scans)).collect();
            let key_scans = profile.ids.iter().map(|id| scans.get(id).copied().unwrap_or(1)).collect();
            let mut stats =
                Self::side_stats(&side.reading, side.sample.as_ref().map_or(1, |sample| sample.scans), key_scans);
            let is_costly = side.reading.nominated_from.is_none();
            if hot.iter().any(|&key| !is_costly || counts.counts[key] >= MIN_ROWS_OF_NOTE) {
                self.inspect_hot_rows(&side.reading, &profile, &hot, &mut stats).await?;
            }
            facts.push(stats);
        }
        let hashes = known.iter().map(|key| key.hash).collect();
        Ok(StepStats { hashes, profile, sides: facts, has_plan: true, broadcast, has_unshuffled_side })
    }
}
