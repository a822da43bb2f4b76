//! Makes the pairs of an [`Overlap`](super::overlap::Overlap) into an outer, semi, anti or mark join's rows.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{AsArray, BooleanArray, RecordBatch},
        compute::filter_record_batch,
    },
    common::Result,
};
use serde::{Deserialize, Serialize};

use super::overlap::IS_LAST;

/// Whether a pair meets the join's condition. In a closing row, it becomes whether any of its pairs did.
pub const HOLDS: &str = "holds";

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Settle {
    pub keeps_pairs: bool,
    pub keeps_matched: bool,
    pub keeps_unmatched: bool,
}

impl Settle {
    /// `has_matched` carries over to the next batch, in which the same row's pairs may go on.
    pub(super) fn apply(self, batch: &RecordBatch, has_matched: &mut bool) -> Result<RecordBatch> {
        let [last, holds] = [IS_LAST, HOLDS].map(|name| batch.schema_ref().index_of(name));
        let (is_last, holds, mut columns) = (batch.column(last?).as_boolean(), holds?, batch.columns().to_vec());
        let rows = is_last.values().iter().zip(batch.column(holds).as_boolean().values()).map(|(is_last, holds)| {
            if is_last {
                let matched = std::mem::take(has_matched);
                return (if matched { self.keeps_matched } else { self.keeps_unmatched }, matched);
            }
            *has_matched |= holds;
            (holds && self.keeps_pairs, holds)
        });
        let (kept, marks): (Vec<bool>, Vec<bool>) = rows.unzip();
        columns[holds] = Arc::new(BooleanArray::from(marks));
        Ok(filter_record_batch(&RecordBatch::try_new(batch.schema(), columns)?, &kept.into())?)
    }
}
