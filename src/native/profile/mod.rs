//! Finds the keys that matter and counts them exactly, in two passes over the key columns.
//!
//! The first pass sketches each input and nominates candidates. The second counts the candidates
//! of every input in every input, by value, so both sides of a join know the same keys.
//!
//! The sketch has two parts. Rows that are drawn at random reveal hot keys wherever they lie in a file. Keys that are
//! chosen by their hash, and counted in full, give the distinct count, the histogram and the output of the cold keys.

mod cache;
pub mod condition;
pub mod sample;
pub mod source;
mod weights;

use std::{cmp::Reverse, ops::Deref, sync::Arc};

use datafusion::{
    arrow::{
        array::{AsArray, BooleanArray, RecordBatch, UInt32Array},
        compute::take_record_batch,
        datatypes::Int64Type,
        row::{Row, RowConverter, SortField},
    },
    common::runtime::SpawnedTask,
    functions_aggregate::sum::sum,
    physical_plan::aggregates::AggregateMode,
};
use futures::future::try_join_all;
use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::profile::{BUCKETS_PER_PARTITION, Counts, IdCounts, KnownKeys, Profile, Survey, surely_drawn_above},
};

use self::source::Known;
pub use self::{cache::Cache, source::Source};
use crate::{
    data::{hash::shuffle_hashes, keys::key_at},
    native::engine::{
        Engine,
        hash_index::passing,
        key_set::{KeySet, key_ids, mix},
        operators::{
            Operator,
            sketch::{Partitioner, Sketch, Sketcher},
            tally::{Tally, WEIGHT},
        },
        plan::{self, Measure},
    },
};

/// Below this, the second pass costs too little to do without its list of keys.
const LARGE_INPUT_ROWS: u64 = 500_000;
/// Of a partition's even share.
const NEGLIGIBLE_SHARE: f64 = 0.02;
/// From here on, the two sides of a join are worth a thread each.
const SPAWNED_ROWS: u64 = 10_000;
const MAX_LISTED_KEYS: usize = 1024;

pub struct Profiler<'a> {
    pub engine: &'a Engine,
    pub cache: &'a Cache,
    pub partitions: usize,
    pub partitioner: Partitioner,
    /// Whether the second pass may be left out where no key of a large input can matter.
    pub may_stop_early: bool,
}

/// A profile, with its known keys in the form that operators compare.
pub struct Profiled {
    pub numbers: Profile,
    /// One to a row.
    pub values: RecordBatch,
    pub partitioner: Partitioner,
}

impl Deref for Profiled {
    type Target = Profile;

    fn deref(&self) -> &Profile {
        &self.numbers
    }
}

impl Profiler<'_> {
    pub async fn profile(&self, sources: &[&Source]) -> Result<Profiled> {
        self.profile_with(sources, Vec::new()).await
    }

    /// Also finds the keys that are heavy in bytes, where some rows are far larger than most.
    pub async fn profile_with_bytes(&self, sources: &[&Source]) -> Result<Profiled> {
        let weights = try_join_all(sources.iter().map(|source| self.weigh(source))).await?;
        let heavy = weights.iter().flatten().flat_map(|weights| weights.heavy.keys().copied()).collect();
        let mut profile = self.profile_with(sources, heavy).await?;
        profile.numbers.sides.iter_mut().zip(weights).for_each(|(side, weights)| side.weights = weights);
        Ok(profile)
    }

    /// All rows have the one constant key, so there is nothing to count.
    fn without_keys(&self, sources: &[&Source]) -> Result<Profiled> {
        let values = RecordBatch::try_new(sources[0].key_schema()?, vec![Arc::new(BooleanArray::from(vec![true]))])?;
        let (hashes, buckets) = (shuffle_hashes(values.columns())?, self.partitions * BUCKETS_PER_PARTITION);
        let bucket = self.partitioner.assign(values.columns(), &hashes, buckets)?[0] as usize;
        let numbers =
            Profile::without_keys(&sources.iter().map(|source| source.rows).collect_vec(), self.partitions, bucket);
        Ok(Profiled { numbers, values, partitioner: self.partitioner.clone() })
    }

    /// The keys with these `ids` are counted, however few their rows.
    async fn profile_with(&self, sources: &[&Source], ids: Vec<u64>) -> Result<Profiled> {
        if !sources[0].has_keys() {
            return self.without_keys(sources);
        }
        // Decoding the keys costs more than either pass.
        let held = try_join_all(sources.iter().map(|source| self.hold_keys(source))).await?;
        let sources: Vec<&Source> =
            held.iter().zip(sources).map(|(held, source)| held.as_ref().unwrap_or(source)).collect();
        let surveys = try_join_all(sources.iter().map(|source| self.survey(source))).await?;
        let is_enough = self.may_stop_early && ids.is_empty() && self.shows_no_key_matters(&surveys);
        let surveys =
            if is_enough { surveys.iter().map(|survey| without_candidates(survey)).collect() } else { surveys };
        self.confirm(&sources, surveys, ids).await
    }

    /// Even if each side's largest key were the same one.
    fn shows_no_key_matters(&self, surveys: &[Arc<Survey>]) -> bool {
        let (rows, largest) = (
            surveys.iter().map(|survey| survey.rows()).sum::<u64>(),
            surveys.iter().map(|survey| survey.largest as f64),
        );
        let load = largest.clone().sum::<f64>() + largest.product::<f64>();
        rows >= LARGE_INPUT_ROWS && load < rows as f64 / self.partitions as f64 * NEGLIGIBLE_SHARE
    }

    async fn hold_keys(&self, source: &Source) -> Result<Option<Source>> {
        let is_surveyed = self.cache.surveys.has(survey_name(source, &self.whole(source)));
        if is_surveyed { Ok(None) } else { source.keys_in_memory(self.engine).await }
    }

    pub async fn survey(&self, source: &Source) -> Result<Arc<Survey>> {
        match &source.known {
            Known::Survey(survey) => Ok(survey.clone()),
            _ => self.survey_with(source, self.whole(source)).await,
        }
    }

    /// The same source, with its first pass made.
    pub async fn surveyed(&self, mut source: Source) -> Result<Source> {
        source.known = Known::Survey(self.survey(&source).await?);
        Ok(source)
    }

    /// A profile whose known keys are the heaviest of one partition, which holds `rows`.
    pub async fn profile_partition(&self, source: &Source, partition: usize, rows: u64) -> Result<Profiled> {
        let survey = self.survey_with(source, self.sketcher(self.partitions, Some(partition as u32), rows)).await?;
        self.confirm(&[source], vec![survey], Vec::new()).await
    }

    fn whole(&self, source: &Source) -> Sketcher {
        self.sketcher(self.partitions * BUCKETS_PER_PARTITION, None, source.rows)
    }

    fn sketcher(&self, buckets: usize, only_bucket: Option<u32>, rows: u64) -> Sketcher {
        // At 512 draws for each partition, a key of 2% of an even share is drawn ten times.
        let draws = (self.partitions as u64 * 512).clamp(1 << 18, 1 << 21);
        Sketcher {
            partitioner: self.partitioner.clone(),
            buckets,
            stride: (rows / draws).max(1),
            only_bucket,
            least_keys: 0,
        }
    }

    async fn survey_with(&self, source: &Source, sketcher: Sketcher) -> Result<Arc<Survey>> {
        let name = survey_name(source, &sketcher);
        let survey = async {
            let Sketcher { stride, buckets, .. } = sketcher;
            let least_keys = match source.known {
                Known::LeastKeys(keys) if sketcher.only_bucket.is_none() => keys,
                _ => 0,
            };
            let batches = self
                .engine
                .collect(
                    Operator::Sketch(Sketcher { least_keys, ..sketcher })
                        .over(self.engine.in_few_tasks(source.read_weighed_keys()?)?)?,
                )
                .await?;
            // Wide keys are held by value later, so fewer of them are nominated.
            let room = self.engine.resources.memory / 64 / source.row_bytes().max(16) as usize;
            let most = (4096 + 16 * self.partitions).min(50_000).min(room.max(256));
            let (is_large, survey) =
                (source.rows >= SPAWNED_ROWS, move || nominate(Sketch::merge(&batches, buckets), stride, most));
            Ok(if is_large { SpawnedTask::spawn(async move { survey() }).join_unwind().await? } else { survey() })
        };
        self.cache.surveys.get_or(name, survey).await
    }

    async fn confirm(&self, sources: &[&Source], surveys: Vec<Arc<Survey>>, more: Vec<u64>) -> Result<Profiled> {
        let ids: Vec<u64> = surveys
            .iter()
            .flat_map(|survey| &survey.candidates)
            .copied()
            .chain(more)
            .sorted_unstable()
            .dedup()
            .collect();
        let counted = try_join_all(sources.iter().map(|source| self.count(source, &ids))).await?;

        let schema = sources[0].key_schema()?;
        let converter =
            RowConverter::new(schema.fields().iter().map(|field| SortField::new(field.data_type().clone())).collect())?;
        let mut rows = converter.empty_rows(0, 0);
        let mut tallies = Vec::new();
        for (side, batches) in counted.iter().enumerate() {
            for (counts, keys) in batches.iter().filter_map(|batch| batch.columns().split_last()) {
                converter.append(&mut rows, keys)?;
                tallies.extend(counts.as_primitive::<Int64Type>().values().iter().map(|&count| (side, count as u64)));
            }
        }
        // Ordered by value, so that the same data gives the same plan.
        let mut by_key: Vec<(Row, [u64; 2])> = Vec::new();
        for (key, (side, count)) in rows.iter().zip(tallies).sorted_unstable() {
            match by_key.last_mut() {
                Some((last, counts)) if *last == key => counts[side] += count,
                _ => by_key.push((key, std::array::from_fn(|own| if own == side { count } else { 0 }))),
            }
        }

        let keys = RecordBatch::try_new(schema, converter.convert_rows(by_key.iter().map(|(key, _)| *key))?)?;
        let (hashes, columns) = (shuffle_hashes(keys.columns())?, keys.columns().to_vec());
        let sides = surveys.into_iter().enumerate().map(|(side, survey)| Counts {
            survey,
            weights: None,
            counts: by_key.iter().map(|(_, counts)| counts[side]).collect(),
        });
        let numbers = Profile {
            partitions: self.partitions,
            sides: sides.collect(),
            buckets: self.partitioner.assign(keys.columns(), &hashes, self.partitions * BUCKETS_PER_PARTITION)?,
            ids: key_ids(keys.columns(), &hashes),
            keys: KnownKeys::new(keys.num_rows(), move |key| key_at(&columns, key)),
        };
        Ok(Profiled { numbers, values: keys, partitioner: self.partitioner.clone() })
    }

    /// Each scan's counts of the keys with these ids: the key columns, then the count.
    async fn count(&self, source: &Source, ids: &[u64]) -> Result<Arc<Vec<RecordBatch>>> {
        if ids.is_empty() {
            return Ok(Arc::default());
        }
        let name = source
            .identity()
            .map(|identity| format!("{identity} {}", ids.iter().fold(0, |digest, id| mix(digest ^ id))));
        let counts = async {
            let keys = self.engine.in_few_tasks(source.read_weighed_keys()?)?;
            let tallied = Operator::Tally(Arc::new(Tally { ids: ids.to_vec() })).over(keys)?;
            let measure = Measure { expr: sum(plan::column(WEIGHT)), name: "rows".into() };
            self.engine.collect(plan::aggregate(AggregateMode::Partial, tallied, &source.keys, &[measure])?).await
        };
        self.cache.counts.get_or(name, counts).await
    }
}

fn survey_name(source: &Source, sketcher: &Sketcher) -> Option<String> {
    source.identity().map(|identity| format!("{identity} {sketcher:?}"))
}

fn without_candidates(survey: &Survey) -> Arc<Survey> {
    Arc::new(Survey { candidates: Vec::new(), complete_above: survey.most_rows, ..survey.clone() })
}

/// Drops most of the ids that come only once, which is quicker than sorting them.
fn keep_possible_repeats(ids: &mut Vec<u64>) {
    let mut times = vec![0_u8; (ids.len() * 4).next_power_of_two()];
    let last = times.len() - 1;
    let place = |id: u64| (id >> 32) as usize & last;
    ids.iter().for_each(|&id| times[place(id)] = times[place(id)].saturating_add(1));
    *ids = passing(0..ids.len(), |at| times[place(ids[at])] > 1).into_iter().map(|at| ids[at as usize]).collect();
}

fn nominate(mut sketch: Sketch, stride: u64, most: usize) -> Survey {
    let estimates = if sketch.level == 0 {
        sketch.counted.all()
    } else {
        let mut drawn = std::mem::take(&mut sketch.drawn);
        keep_possible_repeats(&mut drawn);
        let draws: IdCounts = drawn.into_iter().map(|id| (id, 1)).collect();
        let exact = sketch.counted.all().into_iter().filter(|&(_, rows)| rows > 1);
        let repeated = draws.all().into_iter().filter(|&(_, draws)| draws > 1);
        let is_counted = |id: u64| id <= u64::MAX >> sketch.level;
        repeated.filter(|&(id, _)| !is_counted(id)).map(|(id, draws)| (id, draws * stride)).chain(exact).collect()
    };
    let mut ranked: Vec<(Reverse<u64>, u64)> = estimates.into_iter().map(|(id, rows)| (Reverse(rows), id)).collect();
    // A key of one row is worth knowing by value only to fill a report's list.
    let wanted = ranked.iter().filter(|(rows, _)| rows.0 > 1).count().max(MAX_LISTED_KEYS).min(most + 1);
    if wanted < ranked.len() {
        ranked.select_nth_unstable(wanted);
        ranked.truncate(wanted);
    }
    ranked.sort_unstable();
    let first_left_out = ranked.get(most).map_or(0, |(rows, _)| rows.0);
    let largest = ranked.first().map_or(1, |(rows, _)| rows.0);
    let bound = |estimate: u64| {
        if sketch.level == 0 || stride == 1 { estimate.max(1) } else { surely_drawn_above(estimate, stride) }
    };
    let (complete_above, most_rows) = (if sketch.level == 0 { 0 } else { bound(first_left_out) }, bound(largest));
    let Sketch { bucket_rows, null_rows, counted, level, .. } = sketch;
    let candidates = ranked.into_iter().take(most).map(|(_, id)| id).collect();
    Survey { bucket_rows, null_rows, counted, level, candidates, complete_above, largest, most_rows }
}

impl Profiled {
    pub fn select(&self, keys: impl IntoIterator<Item = usize>) -> Result<RecordBatch> {
        let positions = UInt32Array::from_iter_values(keys.into_iter().map(|key| key as u32));
        Ok(take_record_batch(&self.values, &positions)?)
    }

    pub fn key_set(&self, keys: impl IntoIterator<Item = usize>) -> Result<KeySet> {
        Ok(KeySet::new(self.select(keys)?))
    }
}
