//! Draws rows with a chance in proportion to their bytes, and gives their keys and the bytes that each stands for.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{RecordBatch, UInt32Array, UInt64Array},
        compute::take_arrays,
        datatypes::{DataType, Field, Schema, SchemaRef},
    },
    common::Result,
};
use serde::{Deserialize, Serialize};

use crate::{
    data::size::{expanded_bytes, fixed_bytes},
    native::engine::key_set::{columns_of, mix},
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Weigh {
    pub keys: Vec<String>,
    /// A row of so many bytes is sure to be drawn.
    pub stride: u64,
}

impl Weigh {
    pub(super) fn schema(&self, input: &Schema) -> Result<SchemaRef> {
        let keys = self.keys.iter().map(|key| Ok(input.field_with_name(key)?.clone()));
        Ok(Arc::new(Schema::new(
            keys.chain([Ok(Field::new("bytes", DataType::UInt64, false))]).collect::<Result<Vec<_>>>()?,
        )))
    }

    /// `seen` counts the scan's rows.
    pub(super) fn apply(&self, batch: &RecordBatch, schema: &SchemaRef, seen: &mut u64) -> Result<RecordBatch> {
        let mut sizes = vec![0; batch.num_rows()];
        for column in batch.columns() {
            let fixed = fixed_bytes(column.data_type());
            sizes
                .iter_mut()
                .enumerate()
                .for_each(|(row, size)| *size += fixed.unwrap_or_else(|| expanded_bytes(column, row..row + 1)));
        }
        let first = std::mem::replace(seen, *seen + batch.num_rows() as u64);
        let drawn =
            (0..).zip(sizes).filter(|&(row, size): &(u32, u64)| mix(first + u64::from(row) + 1) % self.stride < size);
        let (rows, bytes): (Vec<u32>, Vec<u64>) = drawn.map(|(row, size)| (row, size.max(self.stride))).unzip();
        let mut columns = take_arrays(&columns_of(batch, &self.keys)?, &UInt32Array::from(rows), None)?;
        columns.push(Arc::new(UInt64Array::from(bytes)));
        Ok(RecordBatch::try_new(schema.clone(), columns)?)
    }
}
