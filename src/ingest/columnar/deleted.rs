//! The rows of a file that a Delta table has deleted without rewriting the file.

use base64::{Engine, prelude::BASE64_STANDARD};
use datafusion::arrow::{
    array::{BooleanArray, RecordBatch},
    compute::filter_record_batch,
};
use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};
use unskew_core::error::{Code, Result};

use super::file::Batches;

/// Their numbers, as a portable Roaring bitmap in Base64. It is stored with a registered dataset, which so stays
/// at its version when the table's own copy is vacuumed.
#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct DeletedRows(String);

impl DeletedRows {
    pub fn new(rows: &RoaringTreemap) -> Result<Self> {
        let mut bytes = Vec::new();
        rows.serialize_into(&mut bytes)?;
        Ok(Self(BASE64_STANDARD.encode(bytes)))
    }

    pub(super) fn numbers(&self) -> Result<RoaringTreemap> {
        let bytes = BASE64_STANDARD.decode(&self.0).map_err(|cause| Code::Internal.because(cause.to_string()))?;
        Ok(RoaringTreemap::deserialize_from(bytes.as_slice())?)
    }
}

/// `batches` start at the file's row `first_row`.
pub fn skip(batches: Batches, first_row: u64, deleted: RoaringTreemap) -> Batches {
    let mut next_row = first_row;
    let kept = move |batch: Result<RecordBatch>| {
        let batch = batch?;
        let rows = next_row..next_row + batch.num_rows() as u64;
        next_row = rows.end;
        let is_kept: BooleanArray = rows.map(|row| Some(!deleted.contains(row))).collect();
        Ok(filter_record_batch(&batch, &is_kept)?)
    };
    Box::new(batches.map(kept))
}
