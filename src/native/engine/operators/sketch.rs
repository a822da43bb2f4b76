//! Summarizes the keys of a scan in bounded memory.
//!
//! Two samples are taken. Rows drawn at random reveal every frequent key, wherever it sits in the
//! file. Keys drawn by their hash, each with its exact count, describe the rest: how many there
//! are, how large, and, since both sides of a join draw the same keys, how they match.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{ArrayRef, AsArray, ListArray, RecordBatch, UInt64Array},
        buffer::OffsetBuffer,
        datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type},
    },
    common::Result,
    execution::SendableRecordBatchStream,
};
use futures::TryStreamExt;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde::{Deserialize, Serialize};
use unskew_core::skew::profile::IdCounts;
use unskew_spark::types::Type;

use super::tally::keys_and_weights;
use crate::{
    data::hash::{own_hashes, shuffle_hashes, spark_hashes},
    native::engine::{
        hash_index::passing,
        key_set::{bucket, key_ids, key_nulls},
    },
};

/// Up to this many distinct keys, the sketch counts them all.
const MAX_COUNTED_KEYS: usize = 32_768;

/// The rule that sends a key to a partition.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Partitioner {
    Engine,
    /// With the Spark type of each key column.
    Spark(Vec<Type>),
    /// Spark's, for keys in their own types. Nested ones go where the engine sends them.
    AsSpark,
}

impl Partitioner {
    pub fn assign(&self, keys: &[ArrayRef], shuffle_hashes: &[u64], partitions: usize) -> Result<Vec<u32>> {
        let of_spark = match self {
            Self::Engine => None,
            Self::Spark(types) => Some(spark_hashes(keys, types)?),
            Self::AsSpark => own_hashes(keys)?,
        };
        Ok(match of_spark {
            Some(hashes) => hashes.iter().map(|hash| hash.rem_euclid(partitions as i32) as u32).collect(),
            None => shuffle_hashes.iter().map(|&hash| bucket(hash, partitions) as u32).collect(),
        })
    }
}

/// Every input column is a part of the key, but for a weight.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sketcher {
    pub partitioner: Partitioner,
    pub buckets: usize,
    /// One row in this many is drawn, on average.
    pub stride: u64,
    /// Looks only at the keys of this bucket. Not for rows with weights.
    pub only_bucket: Option<u32>,
    /// The input is known to have so many keys, which spares counting those that would be thinned out.
    pub least_keys: u64,
}

#[derive(Debug, Default)]
pub struct Sketch {
    pub bucket_rows: Vec<u64>,
    pub null_rows: u64,
    /// The ids of the rows drawn.
    pub drawn: Vec<u64>,
    /// Exact counts of the keys whose id starts with `level` zero bits.
    pub counted: IdCounts,
    pub level: u32,
}

impl Sketch {
    pub fn count_all(&mut self, ids: &[u64], rows: impl Fn(usize) -> u64) {
        // A piece at a time, so that few are counted only to be thinned out.
        for start in (0..ids.len()).step_by(MAX_COUNTED_KEYS / 2) {
            let (highest, piece) = (u64::MAX >> self.level, start..ids.len().min(start + MAX_COUNTED_KEYS / 2));
            let sampled = passing(piece, |row| ids[row] <= highest).into_iter().map(|row| row as usize);
            self.counted.add_all(&Vec::from_iter(sampled.map(|row| (ids[row], rows(row)))));
            self.thin_to(0);
        }
    }

    pub fn distinct(&self) -> u64 {
        (self.counted.len() as u64) << self.level
    }

    fn thin_to(&mut self, level: u32) {
        while self.level < level || self.counted.len() > MAX_COUNTED_KEYS {
            self.level = level.max(self.level + 1);
            self.counted.drop_above(u64::MAX >> self.level);
        }
    }

    /// Adds up what the [`Sketcher`]s of several scans sent.
    pub fn merge(batches: &[RecordBatch], buckets: usize) -> Self {
        let mut merged = Self { bucket_rows: vec![0; buckets], ..Self::default() };
        for (batch, row) in batches.iter().flat_map(|batch| (0..batch.num_rows()).map(move |row| (batch, row))) {
            let [bucket_rows, drawn, ids, counts, totals] = std::array::from_fn(|column| {
                batch.column(column).as_list::<i32>().value(row).as_primitive::<UInt64Type>().values().clone()
            });
            merged.bucket_rows.iter_mut().zip(&bucket_rows).for_each(|(total, rows)| *total += rows);
            merged.drawn.extend(&drawn);
            merged.null_rows += totals[0];
            merged.thin_to(totals[1] as u32);
            merged.count_all(&ids, |key| counts[key]);
        }
        merged
    }

    fn into_batch(self) -> Result<RecordBatch> {
        let (ids, counts) = self.counted.all().into_iter().unzip();
        let lists =
            [self.bucket_rows, self.drawn, ids, counts, vec![self.null_rows, self.level.into()]].map(|values| {
                let (item, offsets) =
                    (Field::new_list_field(DataType::UInt64, true), OffsetBuffer::from_lengths([values.len()]));
                Arc::new(ListArray::new(Arc::new(item), offsets, Arc::new(UInt64Array::from(values)), None)) as ArrayRef
            });
        Ok(RecordBatch::try_new(Sketcher::schema(), lists.into())?)
    }
}

impl Sketcher {
    pub(super) fn schema() -> SchemaRef {
        let list = |name| Field::new(name, DataType::new_list(DataType::UInt64, true), false);
        Arc::new(Schema::new(["bucket_rows", "drawn", "ids", "counts", "totals"].map(list).to_vec()))
    }

    pub(super) async fn run(self, mut input: SendableRecordBatchStream) -> Result<RecordBatch> {
        // With a margin of many times what chance can do, so the level ends where it would have anyway.
        let level =
            (self.least_keys / (MAX_COUNTED_KEYS as u64 * 21 / 20)).checked_ilog2().map_or(0, |level| level + 1);
        let mut sketch = Sketch { bucket_rows: vec![0; self.buckets], level, ..Sketch::default() };
        // Random gaps, since a fixed one can keep missing a key that recurs in step with it.
        // A fixed seed lets every job share the profile.
        let mut gaps = SmallRng::seed_from_u64(self.stride);
        let mut next_drawn = 0;
        while let Some(batch) = input.try_next().await? {
            let (keys, weights) = keys_and_weights(&batch);
            let weight = |row: usize| weights.map_or(1, |all| all[row] as u64);
            let hashes = shuffle_hashes(keys)?;
            let buckets = self.partitioner.assign(keys, &hashes, self.buckets)?;
            buckets.iter().enumerate().for_each(|(row, &bucket)| sketch.bucket_rows[bucket as usize] += weight(row));
            sketch.null_rows += key_nulls(keys).map_or(0, |nulls| (!nulls.inner()).set_indices().map(weight).sum());

            let mut ids = key_ids(keys, &hashes);
            if let Some(only) = self.only_bucket {
                ids = ids.into_iter().zip(buckets).filter(|&(_, bucket)| bucket == only).map(|(id, _)| id).collect();
            }
            sketch.count_all(&ids, weight);
            let mut gap = || gaps.random_range(1..self.stride * 2) as usize;
            if let Some(weights) = weights {
                for (&id, &rows) in ids.iter().zip(weights) {
                    while next_drawn < rows as usize {
                        sketch.drawn.push(id);
                        next_drawn += gap();
                    }
                    next_drawn -= rows as usize;
                }
            } else {
                while let Some(&id) = ids.get(next_drawn) {
                    sketch.drawn.push(id);
                    next_drawn += gap();
                }
                next_drawn -= ids.len();
            }
        }
        sketch.into_batch()
    }
}
