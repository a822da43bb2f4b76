//! Counts a step's keys on Spark. Only counts, hashes and the values of frequent keys come back.
//!
//! 1. A sample of each task's rows nominates keys. It is all of them if the tasks are small.
//! 2. Otherwise a second probe counts rows by partition, and by key for the nominees of both sides and
//!    for some keys that are drawn by their hash.
//! 3. If a key is hot, some of its rows tell their width, and whether a salt would part them.
//! 4. For a join that carries text or lists, [`weights`] finds where their bytes go.

mod compression;
mod keys;
mod weights;

use std::{collections::HashMap, sync::Arc};

use futures::future::try_join_all;
use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::{
        Side,
        join::Kind,
        profile::{BUCKETS_PER_PARTITION, Counts, Profile, Survey, surely_drawn_above},
        report::keys::Key,
    },
};

use self::keys::{id_of, ids_in};
use super::{
    physical,
    session::{Row, SqlSession},
    stats::{InputSql, ROWS_INSPECTED, SaltSpread, SideStats, StepStats, keys_to_inspect},
    types::Type,
};

/// A task's first so many rows are all drawn, of the next so many every second, and so on.
const FULLY_DRAWN: u64 = 4096;
const MAX_NOMINEES: usize = 2000;
const KEYS_DRAWN_BY_HASH: u64 = 16_384;
const MAX_COUNTS: usize = 400_000;
/// In `monotonically_increasing_id()`, below the task's number.
const ROW_BITS: u32 = 33;

pub struct Probes<'a> {
    pub session: &'a dyn SqlSession,
    pub sides: &'a [InputSql],
    pub types: &'a [Type],
    /// For a join: its kind, and for each key whether nulls match.
    pub join: Option<(Kind, &'a [bool])>,
    pub can_be_salted: bool,
    /// Makes a query over the sides' tables stand alone.
    pub standalone: &'a (dyn Fn(String) -> String + Sync),
    pub partitions: usize,
    pub seed: u64,
}

struct SampledKey {
    id: u64,
    key: Key,
    hash: i32,
    estimate: u64,
    draws: u64,
    scans: usize,
}

#[derive(Default)]
struct Sample {
    /// Most frequent first.
    keys: Vec<SampledKey>,
    rows: u64,
    longest_stride: u64,
    scans: usize,
    is_truncated: bool,
}

impl Probes<'_> {
    async fn run(&self, sql: String) -> Result<Vec<Row>> {
        self.session.rows(&(self.standalone)(sql)).await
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

    fn keyed(&self, rows: &InputSql, more: &str) -> String {
        let keys = rows.keys.iter().zip(self.key_names()).map(|(sql, name)| format!("{sql} AS {name}")).join(", ");
        rows.select(&format!("{keys}{more}"), None)
    }

    async fn sample(&self, rows: &InputSql) -> Result<Sample> {
        let names = self.key_names();
        let seed = self.seed % (1 << 31);
        let keys = names.join(", ");
        let id = id_of(&names);
        let hash = self.hash(&names);
        let groups = self
            .run(format!(
                "SELECT {id}, {hash}, sum(_stride) AS _rows, count(*), max(_task) - min(_task) + 1, max(_stride), grouping_id(), {}
                 FROM (SELECT *, shiftright(_row, {ROW_BITS}) AS _task, (_row & {}) DIV {FULLY_DRAWN} + 1 AS _stride FROM ({}))
                 WHERE rand({seed}) * _stride < 1 GROUP BY GROUPING SETS (({keys}), ()) ORDER BY _rows DESC LIMIT {}",
                keys::encode(&names, self.types),
                (1_u64 << ROW_BITS) - 1,
                self.keyed(rows, ", monotonically_increasing_id() AS _row"),
                MAX_NOMINEES + 2
            ))
            .await?;
        let mut sample = Sample { is_truncated: groups.len() > MAX_NOMINEES + 1, ..Sample::default() };
        for group in groups {
            let [id, hash, estimate, draws, scans, stride, is_total] =
                std::array::from_fn(|column| group.integer(column));
            if draws == 0 {
                continue;
            }
            if is_total > 0 {
                sample.rows = estimate as u64;
                sample.longest_stride = stride as u64;
                sample.scans = scans as usize;
            } else {
                sample.keys.push(SampledKey {
                    id: id as u64,
                    key: keys::decode(group.0.get(7..).unwrap_or_default(), self.types),
                    hash: hash as i32,
                    estimate: estimate as u64,
                    draws: draws as u64,
                    scans: scans as usize,
                });
            }
        }
        Ok(sample)
    }

    fn bucket(&self, hash: i32) -> usize {
        hash.rem_euclid((self.partitions * BUCKETS_PER_PARTITION) as i32) as usize
    }

    /// One side's survey, and the rows of at least the keys with these ids.
    async fn count(&self, rows: &InputSql, sample: &Sample, ids: &[u64]) -> Result<(Survey, HashMap<u64, u64>)> {
        let buckets = self.partitions * BUCKETS_PER_PARTITION;
        let mut survey = Survey { bucket_rows: vec![0; buckets], ..Survey::default() };
        let mut counts: Vec<(usize, Option<u64>, bool, u64)> = Vec::new();
        if sample.longest_stride <= 1 && !sample.is_truncated {
            counts.extend(
                sample.keys.iter().map(|key| (self.bucket(key.hash), Some(key.id), key.id & 1 == 1, key.estimate)),
            );
        } else {
            let names = self.key_names();
            let least = sample.keys.last();
            // Few keys are likely if even the rarest of the sample came often, and it is worth a try.
            let likely = least.filter(|key| key.draws >= 4).map_or(sample.rows, |key| sample.rows / key.estimate * 2);
            let seen_once = sample.keys.iter().filter(|key| key.draws == 1).map(|key| key.estimate).sum::<u64>();
            let likely = if sample.is_truncated { likely } else { sample.keys.len() as u64 + seen_once };
            for level in [likely, sample.rows].map(|keys| keys.div_ceil(KEYS_DRAWN_BY_HASH).next_power_of_two().ilog2())
            {
                let is_drawn =
                    if level == 0 { "true".into() } else { format!("shiftrightunsigned(_id, {}) = 0", 64 - level) };
                let groups = self
                    .run(format!(
                        "SELECT _bucket, _counted, _null, count(*) FROM (
                           SELECT _bucket, IF({is_drawn} OR {}, _id, NULL) AS _counted, _id & 1 AS _null
                           FROM (SELECT pmod({}, {buckets}) AS _bucket, {} AS _id FROM ({})))
                         GROUP BY _bucket, _counted, _null LIMIT {MAX_COUNTS}",
                        ids_in("_id", ids),
                        self.hash(&names),
                        id_of(&names),
                        self.keyed(rows, "")
                    ))
                    .await?;
                let count = |group: &Row| {
                    let id = group.optional_integer(1).map(|id| id as u64);
                    (group.integer(0) as usize % buckets, id, group.integer(2) == 1, group.integer(3) as u64)
                };
                counts = groups.iter().map(count).collect();
                survey.level = level;
                if counts.len() < MAX_COUNTS {
                    break;
                }
            }
            let first_left_out = least.filter(|_| sample.is_truncated).map_or(0, |key| key.estimate);
            survey.complete_above = match sample.longest_stride {
                1 => first_left_out,
                stride => surely_drawn_above(first_left_out, stride.max(1)),
            };
        }
        let mut by_id = HashMap::new();
        for (bucket, id, has_null, rows) in counts {
            survey.bucket_rows[bucket] += rows;
            survey.null_rows += if has_null { rows } else { 0 };
            id.into_iter().for_each(|id| *by_id.entry(id).or_default() += rows);
        }
        survey.counted =
            by_id.iter().map(|(&id, &rows)| (id, rows)).filter(|(id, _)| *id <= u64::MAX >> survey.level).collect();
        Ok((survey, by_id))
    }

    /// Fills in the width of some hot keys' rows, and how far they differ.
    async fn inspect_hot_rows(
        &self,
        rows: &InputSql,
        profile: &Profile,
        hot: &[usize],
        facts: &mut SideStats,
    ) -> Result<()> {
        let sizes = rows.varying_bytes(self.types);
        if hot.is_empty() {
            return Ok(());
        }
        if rows.other_columns.is_empty() && sizes.is_none() {
            facts.hot_row_shuffled_bytes = Some(compression::row_bytes(std::iter::empty(), 0, facts.row_bytes));
            return Ok(());
        }
        let id = id_of(&rows.keys);
        let ids = hot.iter().map(|&key| profile.ids[key]).collect_vec();
        let salt = if rows.deterministic_columns.is_empty() {
            "0".into()
        } else {
            format!("hash({})", rows.deterministic_columns.join(", "))
        };
        let items = format!(
            "{id}, {salt}, {}, {}",
            sizes.unwrap_or("0L".into()),
            compression::sampled_value(&rows.other_columns)
        );
        let inspected =
            self.run(format!("{} LIMIT {ROWS_INSPECTED}", rows.select(&items, Some(ids_in(&id, &ids))))).await?;
        if !inspected.is_empty() {
            let bytes: i64 = inspected.iter().map(|row| row.integer(2)).sum();
            facts.row_bytes = rows.row_bytes(Some(bytes as f64 / inspected.len() as f64));
            let samples = inspected.iter().map(|row| row.integer(3));
            facts.hot_row_shuffled_bytes =
                Some(compression::row_bytes(samples, rows.other_columns.len(), facts.row_bytes));
        }

        let by_key = inspected.iter().map(|row| (row.integer(0) as u64, row.integer(1))).into_group_map();
        for (key, salts) in hot.iter().filter_map(|&key| Some((key, by_key.get(&profile.ids[key])?))) {
            facts.salt_spread.insert(key, SaltSpread::of(salts));
        }
        Ok(())
    }

    async fn without_keys(&self) -> Result<StepStats> {
        let mut counts = Vec::new();
        let mut sides = Vec::new();
        for rows in self.sides {
            let tasks = rows.select("spark_partition_id() AS _task", None);
            let totals = self.run(format!("SELECT count(*), count(DISTINCT _task) FROM ({tasks})")).await?;
            let scans = totals.first().map_or(0, |row| row.integer(1) as usize).max(1);
            counts.push(totals.first().map_or(0, |row| row.integer(0) as u64));
            sides.push(SideStats {
                scans,
                key_scans: vec![scans],
                row_bytes: rows.row_bytes(None),
                ..SideStats::default()
            });
        }
        let profile = Profile::without_keys(&counts, self.partitions, 0);
        Ok(StepStats { profile, hashes: vec![0], sides, has_plan: true, broadcast: None, has_unshuffled_side: false })
    }

    pub async fn gather(&self) -> Result<StepStats> {
        if self.types.is_empty() {
            return self.without_keys().await;
        }
        let sides = self.sides;
        let (weights, heavy): (Vec<_>, Vec<_>) =
            try_join_all(sides.iter().map(|rows| self.weigh(rows))).await?.into_iter().unzip();
        let samples = try_join_all(sides.iter().map(|rows| self.sample(rows))).await?;
        let nominees = samples
            .iter()
            .flat_map(|sample| sample.keys.iter().filter(|key| key.draws > 1 || sample.longest_stride == 1));
        let known =
            nominees.chain(heavy.iter().flatten()).unique_by(|key| key.id).sorted_by_key(|key| key.id).collect_vec();
        let ids = known.iter().map(|key| key.id).collect_vec();
        let counted =
            try_join_all(sides.iter().zip(&samples).map(|(rows, sample)| self.count(rows, sample, &ids))).await?;
        let counts = |((survey, by_id), weights): ((Survey, HashMap<u64, u64>), _)| Counts {
            survey: Arc::new(survey),
            weights,
            counts: ids.iter().map(|id| by_id.get(id).copied().unwrap_or(0)).collect(),
        };
        let profile = Profile {
            partitions: self.partitions,
            sides: counted.into_iter().zip(weights).map(counts).collect(),
            keys: known.iter().map(|key| key.key.clone()).collect(),
            buckets: known.iter().map(|key| self.bucket(key.hash) as u32).collect(),
            ids,
        };

        let hot = if self.can_be_salted { keys_to_inspect(&profile) } else { Vec::new() };
        let mut facts = Vec::new();
        for (rows, sample) in sides.iter().zip(&samples) {
            let scans: HashMap<u64, usize> = sample.keys.iter().map(|key| (key.id, key.scans)).collect();
            let key_scans = profile.ids.iter().map(|id| scans.get(id).copied().unwrap_or(1)).collect();
            let mut side_stats = SideStats {
                scans: sample.scans.max(1),
                key_scans,
                row_bytes: rows.row_bytes(None),
                ..SideStats::default()
            };
            self.inspect_hot_rows(rows, &profile, &hot, &mut side_stats).await?;
            facts.push(side_stats);
        }
        let (broadcast, has_unshuffled_side) = match self.join {
            Some((kind, nulls_match)) => {
                let join = physical::join_query([&sides[Side::Left], &sides[Side::Right]], kind, nulls_match);
                physical::read(&self.session.explain(&(self.standalone)(join)).await?)
            }
            None => (None, false),
        };
        Ok(StepStats {
            hashes: known.iter().map(|key| key.hash).collect(),
            profile,
            sides: facts,
            has_plan: true,
            broadcast,
            has_unshuffled_side,
        })
    }
}
