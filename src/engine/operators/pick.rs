//! Filters rows by key. SQL's `IN` will not do: to it a null key is neither in nor out.

use datafusion::{
    arrow::{
        array::{BooleanArray, RecordBatch},
        buffer::BooleanBuffer,
        compute::filter_record_batch,
    },
    common::Result,
};
use hashbrown::HashTable;
use serde::{Deserialize, Serialize};

use crate::engine::key_set::{KeySet, columns_of, key_ids, key_nulls, shuffle_hashes};

#[derive(Debug, Serialize, Deserialize)]
pub struct Pick {
    pub keys: Vec<String>,
    pub rule: Rule,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Rule {
    Only(KeySet),
    Except {
        listed: KeySet,
        nulls: bool,
    },
    /// Keys known so far only by their [`key_ids`].
    OnlyIds(IdSet),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "Vec<u64>", into = "Vec<u64>")]
pub struct IdSet(HashTable<u64>);

impl From<Vec<u64>> for IdSet {
    fn from(ids: Vec<u64>) -> Self {
        let mut table = HashTable::with_capacity(ids.len() * 4);
        for id in ids {
            table.insert_unique(Self::slot(id), id, |&id| Self::slot(id));
        }
        Self(table)
    }
}

impl From<IdSet> for Vec<u64> {
    fn from(set: IdSet) -> Self {
        set.0.into_iter().collect()
    }
}

impl IdSet {
    /// Sampled ids share their top bits and their lowest bit, which the table would rely on.
    pub fn slot(id: u64) -> u64 {
        id.rotate_right(12)
    }

    fn contains(&self, id: u64) -> bool {
        self.0.find(Self::slot(id), |&own| own == id).is_some()
    }
}

impl Pick {
    pub(super) fn apply(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let keys = columns_of(batch, &self.keys)?;
        let hashes = shuffle_hashes(&keys)?;
        let member = |set: &KeySet| -> Result<BooleanBuffer> {
            let positions = set.positions(&keys, &hashes)?;
            Ok(BooleanBuffer::collect_bool(positions.len(), |row| positions[row] != KeySet::ABSENT))
        };
        let kept = match &self.rule {
            Rule::Only(set) => member(set)?,
            Rule::Except { listed, nulls } => {
                let others = !&member(listed)?;
                match key_nulls(&keys).filter(|_| *nulls) {
                    Some(nulls) => &others & nulls.inner(),
                    None => others,
                }
            }
            Rule::OnlyIds(set) => {
                let ids = key_ids(&keys, &hashes);
                BooleanBuffer::collect_bool(ids.len(), |row| set.contains(ids[row]))
            }
        };
        Ok(filter_record_batch(batch, &BooleanArray::new(kept, None))?)
    }
}
