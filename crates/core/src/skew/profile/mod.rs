//! What an engine has counted of a step's keys.
//!
//! An engine names each key by an id: a well-mixed hash that is odd if the key holds a null.

mod bytes;
mod counts;
mod distribution;
mod findings;

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

pub use self::counts::IdCounts;
use super::{Side, report::keys::Key};

/// Rows are counted in this many buckets for each partition, so that the loads of a shuffle with
/// 2, 4 or 8 times the partitions are known too.
pub const BUCKETS_PER_PARTITION: usize = 8;

/// What was counted of one input. It does not depend on the step's other inputs, so it can be cached.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    pub bucket_rows: Vec<u64>,
    pub null_rows: u64,
    /// Exact counts of the keys whose id starts with `level` zero bits.
    pub counted: IdCounts,
    pub level: u32,
    /// The ids of the keys that may be hot.
    pub candidates: Vec<u64>,
    /// A key with more rows than this is all but certain to be a candidate.
    pub complete_above: u64,
    /// `largest` estimates the rows of the largest key, and `most_rows` is a bound that they almost surely stay under.
    pub largest: u64,
    pub most_rows: u64,
}

impl Survey {
    pub fn rows(&self) -> u64 {
        self.bucket_rows.iter().sum()
    }

    /// Distinct keys, null ones included; exact when few.
    pub fn distinct(&self) -> u64 {
        (self.counted.len() as u64) << self.level
    }
}

/// The rows above which a key is all but sure to seem larger than `estimate`, when one row in
/// `stride` is drawn.
pub fn surely_drawn_above(estimate: u64, stride: u64) -> u64 {
    // The Poisson mean at which so few draws happen less than once in a thousand times.
    let draws = (estimate / stride).max(1) as f64;
    ((draws + 4.0 * draws.sqrt() + 5.0) * stride as f64) as u64
}

pub struct Counts {
    pub survey: Arc<Survey>,
    /// The exact rows of each known key.
    pub counts: Vec<u64>,
    /// Where its bytes go. This is measured only where rows differ widely in size.
    pub weights: Option<Weights>,
}

/// Estimates of an input's bytes, by bucket and by key.
pub struct Weights {
    pub buckets: Vec<f64>,
    /// The bytes of the keys that have most, by their ids. These keys are among the known ones.
    pub heavy: HashMap<u64, f64>,
}

/// Keys that are known by value. Few of them are ever shown, so each is written out when it is asked for.
pub struct KnownKeys {
    count: usize,
    key: Box<dyn Fn(usize) -> Key + Send + Sync>,
}

impl KnownKeys {
    pub fn new(count: usize, key: impl Fn(usize) -> Key + Send + Sync + 'static) -> Self {
        Self { count, key: Box::new(key) }
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }
}

impl FromIterator<Key> for KnownKeys {
    fn from_iter<Keys: IntoIterator<Item = Key>>(keys: Keys) -> Self {
        let keys = Vec::from_iter(keys);
        Self::new(keys.len(), move |key| keys[key].clone())
    }
}

pub struct Profile {
    pub partitions: usize,
    pub sides: Vec<Counts>,
    /// The keys that are known by value: the hot candidates of every side.
    pub keys: KnownKeys,
    /// The bucket of each known key.
    pub buckets: Vec<u32>,
    pub ids: Vec<u64>,
}

/// Keys that are not known by value, as the sample of keys describes them.
pub struct SampledKeys {
    /// The rows on each side, and whether the key holds a null.
    pub keys: Vec<([u64; 2], bool)>,
    /// How many keys each one stands for.
    pub weight: u64,
}

impl Profile {
    /// The profile of a step without keys. All its rows count as having one key of no columns.
    pub fn without_keys(rows: &[u64], partitions: usize, bucket: usize) -> Self {
        let side = |&rows: &u64| {
            let mut survey = Survey { bucket_rows: vec![0; partitions * BUCKETS_PER_PARTITION], ..Survey::default() };
            survey.bucket_rows[bucket] = rows;
            Counts { survey: Arc::new(survey), counts: vec![rows], weights: None }
        };
        Self {
            partitions,
            sides: rows.iter().map(side).collect(),
            keys: KnownKeys::new(1, |_| Key(Vec::new())),
            buckets: vec![bucket as u32],
            ids: vec![0],
        }
    }

    pub fn has_keys(&self) -> bool {
        self.keys.len() != 1 || !self.key(0).0.is_empty()
    }

    pub fn key(&self, key: usize) -> Key {
        (self.keys.key)(key)
    }

    pub fn has_null(&self, key: usize) -> bool {
        self.ids[key] & 1 == 1
    }

    pub fn partition(&self, key: usize) -> usize {
        self.buckets[key] as usize % self.partitions
    }

    /// The rows of one side in each bucket that belong to no known key.
    pub fn other_rows(&self, side: Side) -> Vec<u64> {
        let side = &self.sides[side];
        let mut rows = side.survey.bucket_rows.clone();
        for (&bucket, &count) in self.buckets.iter().zip(&side.counts) {
            rows[bucket as usize] = rows[bucket as usize].saturating_sub(count);
        }
        rows
    }

    pub fn sampled_keys(&self) -> SampledKeys {
        let level = self.sides.iter().map(|side| side.survey.level).max().unwrap_or(0);
        let known: HashSet<u64> = self.ids.iter().copied().collect();
        let counted = |side: usize| self.sides.get(side).map(|counts| &counts.survey.counted);
        let rows = |side: usize, id: u64| counted(side).map_or(0, |counts| counts.rows(id));
        let sampled = |side: usize| counted(side).into_iter().flat_map(|counts| counts.up_to(u64::MAX >> level));
        let on_the_left = sampled(0).map(|(id, left)| (id, [left, rows(1, id)]));
        let only_on_the_right = sampled(1).filter(|&(id, _)| rows(0, id) == 0).map(|(id, right)| (id, [0, right]));
        let keys = on_the_left.chain(only_on_the_right).filter(|(id, _)| !known.contains(id));
        SampledKeys { keys: keys.map(|(id, rows)| (rows, id & 1 == 1)).collect(), weight: 1 << level }
    }
}
