//! Hashes keys as the engine's shuffle does, and finds rows whose key is in a set.

use std::sync::OnceLock;

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch},
        buffer::NullBuffer,
        datatypes::Schema,
    },
    common::Result,
};
use serde::{Deserialize, Serialize};

use super::{
    equality::Equality,
    hash_index::{self, HashIndex},
};
use crate::data::hash::shuffle_hashes;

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
    // The hash is well mixed already, and one multiplication carries all of it to the top bits.
    let mut ids: Vec<u64> =
        shuffle_hashes.iter().map(|hash| hash.wrapping_add(OFFSET).wrapping_mul(OFFSET) & !1).collect();
    let Some(nulls) = key_nulls(keys) else { return ids };
    let null_rows = !nulls.inner();
    if keys.len() == 1 {
        null_rows.set_indices().for_each(|row| ids[row] = OFFSET | 1);
        return ids;
    }
    for key in keys {
        let nulls = key.logical_nulls();
        for row in null_rows.set_indices() {
            let is_null = nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
            ids[row] = mix(ids[row].wrapping_add(if is_null { OFFSET } else { 0 })) | 1;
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
    #[serde(with = "crate::data::ipc")]
    keys: RecordBatch,
    #[serde(skip)]
    index: OnceLock<(HashIndex, Vec<u64>)>,
}

impl KeySet {
    pub const ABSENT: u32 = hash_index::ABSENT;

    pub fn new(keys: RecordBatch) -> Self {
        Self { keys, index: OnceLock::new() }
    }

    pub fn columns(&self) -> &[ArrayRef] {
        self.keys.columns()
    }

    /// For each row, its key's position in the set, or [`Self::ABSENT`].
    pub fn positions(&self, keys: &[ArrayRef], shuffle_hashes: &[u64]) -> Result<Vec<u32>> {
        let (own, (index, own_hashes)) = (self.keys.columns(), self.index()?);
        if let ([own], [keys]) = (own, keys)
            && let (Some(own), Some(keys)) = (own.as_primitive_opt(), keys.as_primitive_opt())
            && Int64Array::null_count(own) <= 1
        {
            return Ok(integer_positions(index, own, keys, shuffle_hashes));
        }
        let equality = Equality::between(own, keys)?;
        Ok(index.find_all(shuffle_hashes, |position, row| {
            own_hashes[position] == shuffle_hashes[row] && equality.holds(position, row)
        }))
    }

    fn index(&self) -> Result<&(HashIndex, Vec<u64>)> {
        if let Some(index) = self.index.get() {
            return Ok(index);
        }
        let hashes = shuffle_hashes(self.keys.columns())?;
        Ok(self.index.get_or_init(|| (HashIndex::new(&hashes), hashes)))
    }
}

/// The most common kind of key, compared without a call or a branch. `own` has at most one null.
fn integer_positions(index: &HashIndex, own: &Int64Array, keys: &Int64Array, hashes: &[u64]) -> Vec<u32> {
    let null_position = own.nulls().and_then(|nulls| nulls.iter().position(|is_valid| !is_valid));
    let null_position = null_position.map_or(KeySet::ABSENT, |position| position as u32);
    let (own_values, values): (&[i64], &[i64]) = (own.values(), keys.values());
    // A null's slot holds some number, which must not match.
    let mut positions = index
        .find_all(hashes, |position, row| (own_values[position] == values[row]) & (position as u32 != null_position));
    if let Some(nulls) = keys.nulls() {
        (!nulls.inner()).set_indices().for_each(|row| positions[row] = null_position);
    }
    positions
}
