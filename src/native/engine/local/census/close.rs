//! Counts integers that lie close together, each at its own place in an array.

use datafusion::{
    arrow::{
        array::{Array, Int64Array},
        compute::{max, min},
    },
    execution::memory_pool::MemoryReservation,
};

/// The array may have this many places, and as many more for each row.
const FREE_PLACES: u64 = 1 << 18;
const PLACES_PER_ROW: u64 = 4;

#[derive(Debug, Default)]
pub struct CloseCounts {
    pub least: i64,
    counts: Vec<u32>,
    pub nulls: u32,
}

impl CloseCounts {
    /// False, and nothing is counted, if they lie too far apart for a task that has met `rows`.
    pub fn count(&mut self, values: &Int64Array, rows: u64, memory: &MemoryReservation) -> bool {
        let most_places = FREE_PLACES + rows * PLACES_PER_ROW;
        if min(values).zip(max(values)).is_some_and(|(least, most)| !self.cover(least, most, most_places, memory)) {
            return false;
        }
        let (least, counts) = (self.least, self.counts.as_mut_slice());
        let mut count = |value: i64| counts[value.wrapping_sub(least) as usize] += 1;
        match values.nulls() {
            Some(nulls) => nulls.valid_indices().for_each(|row| count(values.value(row))),
            None => values.values().iter().copied().for_each(count),
        }
        self.nulls += values.null_count() as u32;
        true
    }

    fn cover(&mut self, least: i64, most: i64, most_places: u64, memory: &MemoryReservation) -> bool {
        let had = self.counts.len();
        if had == 0 {
            self.least = least;
        }
        // With room to spare below, or falling keys would move the whole array for each batch.
        let start = if least < self.least { least.saturating_sub(had as i64 / 2) } else { self.least };
        let span = most.max(self.least + had.saturating_sub(1) as i64).abs_diff(start);
        if span >= most_places || memory.try_grow((span as usize + 1 - had) * size_of::<u32>()).is_err() {
            return false;
        }
        self.counts.splice(..0, std::iter::repeat_n(0, self.least.abs_diff(start) as usize));
        self.counts.resize(span as usize + 1, 0);
        self.least = start;
        true
    }

    /// The rows of each value from the least on.
    pub fn counts(&self) -> &[u32] {
        &self.counts
    }
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeMap, sync::Arc};

    use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, UnboundedMemoryPool};

    use super::*;

    #[test]
    fn it_grows_both_ways_up_to_the_ends_of_the_integers_and_refuses_what_is_far() {
        let pool: Arc<dyn MemoryPool> = Arc::new(UnboundedMemoryPool::default());
        let memory = MemoryConsumer::new("test").register(&pool);
        for (base, far) in [(i64::MIN, i64::MAX), (-500, 1 << 40), (i64::MAX - 1000, i64::MIN)] {
            let (mut close, mut expected) = (CloseCounts::default(), BTreeMap::new());
            for offsets in [vec![None], vec![Some(500), Some(500)], vec![Some(1000), None], vec![Some(0), Some(500)]] {
                let values: Int64Array = offsets.into_iter().map(|offset| Some(base + offset?)).collect();
                assert!(close.count(&values, 0, &memory));
                values.iter().flatten().for_each(|value| *expected.entry(value).or_insert(0) += 1);
            }
            assert!(!close.count(&Int64Array::from(vec![Some(far), None]), 0, &memory));
            let CloseCounts { least, counts, nulls } = close;
            let counted = counts.into_iter().enumerate().filter(|&(_, rows)| rows > 0);
            let counted: BTreeMap<_, _> = counted.map(|(place, rows)| (least + place as i64, rows)).collect();
            assert_eq!((counted, nulls), (expected, 2));
        }
    }
}
