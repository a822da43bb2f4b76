//! Where a step's bytes go, for inputs whose rows differ widely in size.

use itertools::Itertools;

use super::Profile;
use crate::{skew::Side, words};

impl Profile {
    pub fn is_weighed(&self) -> bool {
        self.sides.iter().any(|side| side.weights.is_some())
    }

    /// The bytes of a known key on one side, if they are many.
    pub fn heavy_bytes(&self, key: usize, side: Side) -> Option<f64> {
        self.sides.get(side as usize)?.weights.as_ref()?.heavy.get(&self.ids[key]).copied()
    }

    /// Each partition's bytes under a plain shuffle, if a side's bytes were measured. `row_bytes` is each side's mean
    /// row size.
    pub fn partition_bytes(&self, partitions: usize, row_bytes: &[u64]) -> Option<Vec<f64>> {
        self.is_weighed().then_some(())?;
        let mut bytes = vec![0.0; partitions];
        for (side, &row_bytes) in self.sides.iter().zip(row_bytes) {
            for (bucket, &rows) in side.survey.bucket_rows.iter().enumerate() {
                bytes[bucket % partitions] +=
                    side.weights.as_ref().map_or((rows * row_bytes) as f64, |weights| weights.buckets[bucket]);
            }
        }
        Some(bytes)
    }

    /// The key with the most bytes, as the start of a sentence.
    pub fn heaviest_in_bytes(&self, names: &[String]) -> Option<String> {
        let keys = (0..self.keys.len()).cartesian_product(Side::BOTH);
        let (bytes, key, side) = keys
            .filter_map(|(key, side)| Some((self.heavy_bytes(key, side)?, key, side)))
            .max_by(|a, b| a.0.total_cmp(&b.0))?;
        let share = bytes / self.sides[side].weights.as_ref()?.buckets.iter().sum::<f64>();
        let rows = words::counted(self.sides[side].counts[key], "row");
        Some(format!(
            "Key {} holds {} of the bytes of {}, in {rows}",
            self.key(key),
            words::percent(share),
            names[side]
        ))
    }
}
