//! Hashes keys as the engine's shuffle does, and finds rows whose key is in a set.

use std::sync::OnceLock;

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, AsArray, RecordBatch, make_comparator},
        buffer::NullBuffer,
        compute::SortOptions,
        datatypes::{Int64Type, Schema},
    },
    common::{Result, hash_utils::create_hashes},
    physical_plan::repartition::REPARTITION_RANDOM_STATE,
};
use hashbrown::HashTable;
use serde::{Deserialize, Serialize};

/// A shuffle sends each row to its hash modulo the partition count.
pub fn shuffle_hashes(keys: &[ArrayRef]) -> Result<Vec<u64>> {
    let mut hashes = vec![0; keys.first().map_or(0, |key| key.len())];
    create_hashes(keys, REPARTITION_RANDOM_STATE.random_state(), &mut hashes)?;
    Ok(hashes)
}

/// `hash % count`, without a division when `count` is a power of two.
#[inline]
pub fn bucket(hash: u64, count: usize) -> usize {
    let count = count as u64;
    (if count.is_power_of_two() { hash & (count - 1) } else { hash % count }) as usize
}

/// SplitMix64's finalizer.
#[inline]
pub fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// Which rows have a null in some part of their key.
pub fn key_nulls(keys: &[ArrayRef]) -> Option<NullBuffer> {
    keys.iter().fold(None, |nulls, key| NullBuffer::union(nulls.as_ref(), key.logical_nulls().as_ref()))
}

/// A 64-bit name for each row's key, odd when the key holds a null.
///
/// The shuffle hash will not do: it skips nulls, so `(a, null)` and `(null, a)` can share one.
pub fn key_ids(keys: &[ArrayRef], shuffle_hashes: &[u64]) -> Vec<u64> {
    const OFFSET: u64 = 0x9e37_79b9_7f4a_7c15;
    let name = |hash: u64| mix(hash.wrapping_add(OFFSET)) & !1;
    let mut ids: Vec<u64> = shuffle_hashes.iter().copied().map(name).collect();
    let Some(nulls) = key_nulls(keys) else { return ids };
    let null_rows = !nulls.inner();
    for key in keys {
        let nulls = key.logical_nulls();
        for row in null_rows.set_indices() {
            let is_null = nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
            ids[row] = name(ids[row] ^ if is_null { OFFSET } else { 0 }) | 1;
        }
    }
    ids
}

pub fn columns_of(batch: &RecordBatch, names: &[String]) -> Result<Vec<ArrayRef>> {
    let schema: &Schema = batch.schema_ref();
    names.iter().map(|name| Ok(batch.column(schema.index_of(name)?).clone())).collect()
}

/// Keys by value, one to a row. Nulls equal nulls here.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeySet {
    #[serde(with = "super::ipc")]
    keys: RecordBatch,
    #[serde(skip)]
    index: OnceLock<HashTable<(u64, u32)>>,
}

impl KeySet {
    pub const ABSENT: u32 = u32::MAX;

    pub fn new(keys: RecordBatch) -> Self {
        Self { keys, index: OnceLock::new() }
    }

    /// For each row, its key's position in the set, or [`Self::ABSENT`].
    pub fn positions(&self, keys: &[ArrayRef], shuffle_hashes: &[u64]) -> Result<Vec<u32>> {
        let own = self.keys.columns();
        if let ([own], [keys]) = (own, keys)
            && let (Some(own), Some(keys)) = (own.as_primitive_opt::<Int64Type>(), keys.as_primitive_opt::<Int64Type>())
            && own.null_count() + keys.null_count() == 0
        {
            let (own, keys) = (own.values(), keys.values());
            return self.find(shuffle_hashes, |position, row| own[position] == keys[row]);
        }
        let comparators = own.iter().zip(keys).map(|(own, key)| make_comparator(own, key, SortOptions::default()));
        let comparators = comparators.collect::<Result<Vec<_>, _>>()?;
        self.find(shuffle_hashes, |position, row| comparators.iter().all(|compare| compare(position, row).is_eq()))
    }

    fn find(&self, hashes: &[u64], equal: impl Fn(usize, usize) -> bool) -> Result<Vec<u32>> {
        let index = self.index()?;
        let position = |(row, &hash): (usize, &u64)| {
            let found = index.find(hash, |&(own, position)| own == hash && equal(position as usize, row));
            found.map_or(Self::ABSENT, |&(_, position)| position)
        };
        Ok(hashes.iter().enumerate().map(position).collect())
    }

    fn index(&self) -> Result<&HashTable<(u64, u32)>> {
        if let Some(index) = self.index.get() {
            return Ok(index);
        }
        // Most lookups miss, and a sparse table rejects them at the first probe.
        let mut index = HashTable::with_capacity(self.keys.num_rows() * 4);
        for (hash, position) in shuffle_hashes(self.keys.columns())?.into_iter().zip(0..) {
            index.insert_unique(hash, (hash, position), |&(hash, _)| hash);
        }
        Ok(self.index.get_or_init(|| index))
    }
}
