//! The hashes by which shuffles place rows.

use datafusion::{
    arrow::array::ArrayRef,
    common::{Result, hash_utils::create_hashes},
    physical_plan::repartition::REPARTITION_RANDOM_STATE,
};

/// A shuffle sends each row to its hash modulo the partition count.
pub fn shuffle_hashes(keys: &[ArrayRef]) -> Result<Vec<u64>> {
    let mut hashes = vec![0; keys.first().map_or(0, |key| key.len())];
    create_hashes(keys, REPARTITION_RANDOM_STATE.random_state(), &mut hashes)?;
    Ok(hashes)
}
