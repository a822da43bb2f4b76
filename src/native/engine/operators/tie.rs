//! Gives each row a number that looks random, but is the same whenever its scan is run again.
//!
//! It draws samples, and it orders rows that tie. It follows from the row's place in its scan and from
//! some of its columns, so rows of two scans share one only if those columns cannot tell them apart.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{RecordBatch, UInt64Array},
        datatypes::{DataType, Field, Schema, SchemaRef},
    },
    common::Result,
};
use serde::{Deserialize, Serialize};

use crate::{
    data::hash::shuffle_hashes,
    native::engine::key_set::{columns_of, key_ids, mix},
};

pub const TIE: &str = "tie";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tie {
    pub columns: Vec<String>,
    pub seed: u64,
}

impl Tie {
    pub(super) fn schema(input: &Schema) -> SchemaRef {
        let tie = Arc::new(Field::new(TIE, DataType::UInt64, false));
        Arc::new(Schema::new(input.fields().iter().cloned().chain([tie]).collect::<Vec<_>>()))
    }

    /// `seen` counts the scan's rows.
    pub(super) fn apply(&self, batch: &RecordBatch, schema: &SchemaRef, seen: &mut u64) -> Result<RecordBatch> {
        let columns = columns_of(batch, &self.columns)?;
        let mut ids = key_ids(&columns, &shuffle_hashes(&columns)?);
        ids.resize(batch.num_rows(), 0);
        let first = std::mem::replace(seen, *seen + batch.num_rows() as u64);
        let ties = ids
            .into_iter()
            .zip(first..)
            .map(|(id, place)| mix(id ^ mix(place.wrapping_add(mix(self.seed.wrapping_add(1))))));
        let columns = batch.columns().iter().cloned().chain([Arc::new(UInt64Array::from_iter_values(ties)) as _]);
        Ok(RecordBatch::try_new(schema.clone(), columns.collect())?)
    }
}
