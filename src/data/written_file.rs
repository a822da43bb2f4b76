//! What is known of a Parquet file once it has been written.

use datafusion::arrow::{array::RecordBatch, datatypes::Schema};
use serde::{Deserialize, Serialize};

use super::size;

/// Only the files that finished tasks report belong to a table, so a retry adds no rows.
#[derive(Debug, Serialize, Deserialize)]
pub struct WrittenFile {
    pub name: String,
    pub partition: usize,
    pub bytes: u64,
    pub rows: u64,
    pub column_bytes: Vec<u64>,
    pub column_nulls: Vec<u64>,
    pub column_widest: Vec<u64>,
}

impl WrittenFile {
    pub fn new(name: String, schema: &Schema) -> Self {
        let zeros = vec![0; schema.fields().len()];
        Self {
            name,
            partition: 0,
            bytes: 0,
            rows: 0,
            column_bytes: zeros.clone(),
            column_nulls: zeros.clone(),
            column_widest: zeros,
        }
    }

    pub fn count(&mut self, batch: &RecordBatch) {
        self.rows += batch.num_rows() as u64;
        for (index, column) in batch.columns().iter().enumerate() {
            self.column_bytes[index] += size::decoded_bytes(column);
            self.column_nulls[index] += column.logical_null_count() as u64;
            self.column_widest[index] = self.column_widest[index].max(size::widest_value(column));
        }
    }
}
