//! Estimates where an input's bytes go, from rows that are drawn by their size.

use datafusion::arrow::{array::AsArray, datatypes::UInt64Type};
use hashbrown::HashMap;
use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::profile::{BUCKETS_PER_PARTITION, Weights},
};

use super::{Profiler, Source};
use crate::{
    data::hash::shuffle_hashes,
    native::engine::{
        key_set::key_ids,
        operators::{Operator, weigh::Weigh},
    },
};

const DRAWS_PER_PARTITION: u64 = 512;
/// Of an even share of the bytes.
const SMALLEST_HEAVY: f64 = 1.0 / 8.0;

impl Profiler<'_> {
    /// `None` where rows are about equal in size.
    pub(super) async fn weigh(&self, source: &Source) -> Result<Option<Weights>> {
        if !source.has_keys() || !source.has_uneven_rows() {
            return Ok(None);
        }
        let draws = (self.partitions as u64 * DRAWS_PER_PARTITION).min(1 << 18);
        // A key may itself be most of its row.
        let draws = draws.min(self.engine.resources.memory as u64 / 8 / source.widest).max(64);
        let weigh = Weigh { keys: source.keys.clone(), stride: (source.bytes / draws).max(1) };
        let (mut buckets, mut by_key) =
            (vec![0.0; self.partitions * BUCKETS_PER_PARTITION], HashMap::<u64, f64>::new());
        for batch in self.engine.collect(Operator::Weigh(weigh.clone()).over(source.read(&source.columns)?)?).await? {
            let Some((bytes, keys)) = batch.columns().split_last() else { continue };
            let hashes = shuffle_hashes(keys)?;
            let places = self.partitioner.assign(keys, &hashes, buckets.len())?.into_iter().zip(key_ids(keys, &hashes));
            for ((bucket, id), &bytes) in places.zip(bytes.as_primitive::<UInt64Type>().values()) {
                buckets[bucket as usize] += bytes as f64;
                *by_key.entry(id).or_default() += bytes as f64;
            }
        }
        let least =
            (buckets.iter().sum::<f64>() / self.partitions as f64 * SMALLEST_HEAVY).max(2.0 * weigh.stride as f64);
        let heavy = by_key.into_iter().filter(|(_, bytes)| *bytes >= least).collect_vec();
        Ok(Some(Weights { buckets, heavy: heavy.into_iter().collect() }))
    }
}
