//! Counts the rows of some keys, which are known so far only by their [`key_ids`].
//!
//! The first row with an id stands for its key. A later row that shares only the id is passed on by
//! itself, so the counts are by value whatever the hash does.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{ArrayRef, AsArray, Int64Array, RecordBatch, UInt32Array, new_empty_array},
        compute::{concat, take_arrays},
        datatypes::{DataType, Field, Int64Type, Schema, SchemaRef},
    },
    common::Result,
    execution::SendableRecordBatchStream,
};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::{
    data::hash::shuffle_hashes,
    native::engine::{
        equality::Equality,
        hash_index::{ABSENT, HashIndex, passing},
        key_set::key_ids,
    },
};

/// The column that says how many rows a row stands for. Where an input has it, it comes last.
pub const WEIGHT: &str = "weight";

/// A batch's key columns, and its weights if it has any.
pub(super) fn keys_and_weights(batch: &RecordBatch) -> (&[ArrayRef], Option<&[i64]>) {
    match batch.columns().split_last() {
        Some((weights, keys)) if batch.schema_ref().field(keys.len()).name() == WEIGHT => {
            (keys, Some(weights.as_primitive::<Int64Type>().values()))
        }
        _ => (batch.columns(), None),
    }
}

/// Gives the keys and their [`WEIGHT`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Tally {
    pub ids: Vec<u64>,
}

struct Counter {
    tally: Arc<Tally>,
    index: HashIndex,
    schema: SchemaRef,
    /// For each id, its row in `keys` and `counts`.
    places: Vec<u32>,
    keys: Vec<ArrayRef>,
    counts: Vec<i64>,
}

impl Tally {
    pub fn schema(input: &Schema) -> SchemaRef {
        let keys = input.fields().iter().filter(|field| field.name() != WEIGHT).cloned();
        Arc::new(Schema::new(keys.chain([Field::new(WEIGHT, DataType::Int64, false).into()]).collect_vec()))
    }

    pub(super) fn run(
        self: Arc<Self>,
        input: SendableRecordBatchStream,
        schema: SchemaRef,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let keys = schema.fields().iter().dropping_back(1).map(|field| new_empty_array(field.data_type())).collect();
        let (index, places) = (HashIndex::new(&self.ids), vec![ABSENT; self.ids.len()]);
        let counter = Counter { tally: self, index, schema, places, keys, counts: Vec::new() };
        let counted = stream::try_unfold(Some((counter, input)), |state| async move {
            let Some((mut counter, mut input)) = state else { return Ok(None) };
            while let Some(batch) = input.try_next().await? {
                if let Some(strangers) = counter.count(&batch)? {
                    return Ok(Some((strangers, Some((counter, input)))));
                }
            }
            Ok(Some((weighed(&counter.schema, counter.keys, counter.counts)?, None)))
        });
        counted.boxed()
    }
}

fn weighed(schema: &SchemaRef, mut keys: Vec<ArrayRef>, weights: Vec<i64>) -> Result<RecordBatch> {
    keys.push(Arc::new(Int64Array::from(weights)));
    Ok(RecordBatch::try_new(schema.clone(), keys)?)
}

impl Counter {
    /// Gives the rows that have another key's id.
    fn count(&mut self, batch: &RecordBatch) -> Result<Option<RecordBatch>> {
        let (keys, weights) = keys_and_weights(batch);
        let ids = key_ids(keys, &shuffle_hashes(keys)?);
        let found = self.index.find_all(&ids, |position, row| self.tally.ids[position] == ids[row]);
        let mut rows = passing(0..found.len(), |row| found[row] != ABSENT);

        let (mut firsts, has_met_all) = (Vec::new(), self.counts.len() == self.places.len());
        for &row in rows.iter().take_while(|_| !has_met_all) {
            let place = &mut self.places[found[row as usize] as usize];
            if *place == ABSENT {
                *place = (self.counts.len() + firsts.len()) as u32;
                firsts.push(row);
            }
        }
        if !firsts.is_empty() {
            self.counts.resize(self.counts.len() + firsts.len(), 0);
            let new = take_arrays(keys, &UInt32Array::from(firsts), None)?;
            self.keys = self.keys.iter().zip(new).map(|(old, new)| concat(&[old, &new])).try_collect()?;
        }

        let place = |row: usize| self.places[found[row] as usize] as usize;
        let strangers = Equality::between(&self.keys, keys)?.unequal(&rows, place);
        let weight = |row: u32| weights.map_or(1, |all| all[row as usize]);
        if !strangers.is_empty() {
            rows.retain(|row| strangers.binary_search(row).is_err());
        }
        rows.iter().for_each(|&row| self.counts[place(row as usize)] += weight(row));
        if strangers.is_empty() {
            return Ok(None);
        }
        let weights = strangers.iter().copied().map(weight).collect();
        weighed(&self.schema, take_arrays(keys, &UInt32Array::from(strangers), None)?, weights).map(Some)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_with_the_id_of_another_is_counted_apart() {
        let keys: ArrayRef = Arc::new(Int64Array::from(vec![7, 8, 7]));
        let batch = RecordBatch::try_from_iter([("k", keys.clone())]).unwrap();
        let ids = key_ids(batch.columns(), &shuffle_hashes(batch.columns()).unwrap())[..1].to_vec();
        let (index, schema) = (HashIndex::new(&ids), Tally::schema(&batch.schema()));
        // As if 8 had come first, with the id of 7.
        let mut counter = Counter {
            tally: Tally { ids }.into(),
            index,
            schema,
            places: vec![0],
            keys: vec![keys.slice(1, 1)],
            counts: vec![1],
        };
        let strangers = counter.count(&batch).unwrap().unwrap();
        assert_eq!(strangers.column(0).as_primitive::<Int64Type>().values(), &[7, 7]);
        assert_eq!(counter.counts, [1]);
    }
}
