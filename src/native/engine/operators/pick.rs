//! Filters rows by key. SQL's `IN` will not do: to it a null key is neither in nor out.

use datafusion::{
    arrow::{
        array::{BooleanArray, RecordBatch},
        buffer::BooleanBuffer,
        compute::filter_record_batch,
    },
    common::Result,
};
use serde::{Deserialize, Serialize};

use crate::{
    data::hash::shuffle_hashes,
    native::engine::key_set::{KeySet, columns_of, key_nulls},
};

#[derive(Debug, Serialize, Deserialize)]
pub struct Pick {
    pub keys: Vec<String>,
    pub rule: Rule,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Rule {
    Only(KeySet),
    Except { listed: KeySet, nulls: bool },
}

fn found(positions: &[u32]) -> BooleanBuffer {
    BooleanBuffer::collect_bool(positions.len(), |row| positions[row] != KeySet::ABSENT)
}

impl Pick {
    pub(super) fn apply(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let keys = columns_of(batch, &self.keys)?;
        let hashes = shuffle_hashes(&keys)?;
        let member = |set: &KeySet| set.positions(&keys, &hashes).map(|positions| found(&positions));
        let kept = match &self.rule {
            Rule::Only(set) => member(set)?,
            Rule::Except { listed, nulls } => {
                let others = !&member(listed)?;
                match key_nulls(&keys).filter(|_| *nulls) {
                    Some(nulls) => &others & nulls.inner(),
                    None => others,
                }
            }
        };
        Ok(filter_record_batch(batch, &BooleanArray::new(kept, None))?)
    }
}
