//! Looks each row of a batch up among a few thousand keys.
//!
//! On skewed data about half of the rows are found, in no order, so a general hash table spends its
//! time on mispredicted branches. This one is so sparse that a slot nearly always has at most one
//! key, and the outcome is then a value and not a branch.

use std::hint::select_unpredictable;

pub const ABSENT: u32 = u32::MAX;
/// Set on a slot that several keys share.
const CROWDED: u32 = 1 << 31;
const SLOTS_PER_KEY: usize = 8;

/// The `rows` that pass `test`. A branch would be mispredicted for every other one, and a store whose place
/// depends on a test can hold up the next test's load. So 64 are tested before any is kept.
#[inline]
pub fn passing(mut rows: impl ExactSizeIterator<Item = usize>, mut test: impl FnMut(usize) -> bool) -> Vec<u32> {
    let (mut passed, mut tested) = (Vec::with_capacity(rows.len()), [0; 64]);
    while rows.len() > 0 {
        let mut marks = 0_u64;
        for (bit, (place, row)) in tested.iter_mut().zip(&mut rows).enumerate() {
            *place = row as u32;
            marks |= u64::from(test(row)) << bit;
        }
        passed.extend((0..marks.count_ones()).map(|_| {
            let bit = marks.trailing_zeros() as usize;
            marks &= marks - 1;
            tested[bit % 64]
        }));
    }
    passed
}

#[derive(Clone, Debug)]
pub struct HashIndex {
    /// The position of each slot's first key. An empty slot holds 0, which then fails to match.
    slots: Vec<u32>,
    /// For each key, the next one in its slot.
    next: Vec<u32>,
    shift: u32,
}

impl HashIndex {
    pub fn new(hashes: &[u64]) -> Self {
        let count = (hashes.len().max(1) * SLOTS_PER_KEY).next_power_of_two();
        let mut index =
            Self { slots: vec![ABSENT; count], next: vec![ABSENT; hashes.len()], shift: 64 - count.ilog2() };
        // Backwards, so that earlier keys are tried first.
        for (position, &hash) in hashes.iter().enumerate().rev() {
            let slot = index.slot(hash);
            let taken = std::mem::replace(&mut index.slots[slot], position as u32);
            if taken != ABSENT {
                index.next[position] = taken & !CROWDED;
                index.slots[slot] |= CROWDED;
            }
        }
        index.slots.iter_mut().filter(|slot| **slot == ABSENT).for_each(|slot| *slot = 0);
        index
    }

    /// Sampled keys share their top bits, and the keys of one partition their lowest.
    #[inline]
    fn slot(&self, hash: u64) -> usize {
        (hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> self.shift) as usize
    }

    /// For each row's hash, the position for which `matches(position, row)` holds, or [`ABSENT`].
    pub fn find_all(&self, hashes: &[u64], matches: impl Fn(usize, usize) -> bool) -> Vec<u32> {
        let mut found = vec![ABSENT; hashes.len()];
        if self.next.is_empty() {
            return found;
        }
        for (row, (found, &hash)) in found.iter_mut().zip(hashes).enumerate() {
            let slot = self.slots[self.slot(hash)];
            let mut position = slot & !CROWDED;
            if slot & CROWDED != 0 {
                while self.next[position as usize] != ABSENT && !matches(position as usize, row) {
                    position = self.next[position as usize];
                }
            }
            *found = select_unpredictable(matches(position as usize, row), position, ABSENT);
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_each_key_however_many_share_its_hash() {
        for distinct_hashes in [1, 7, 1000] {
            for count in [0, 1, 2, 300] {
                let hashes = |keys: u64| (0..keys).map(|key| key % distinct_hashes).collect::<Vec<_>>();
                let found = HashIndex::new(&hashes(count)).find_all(&hashes(500), |position, row| position == row);
                let expected: Vec<u32> = (0..500).map(|key| if key < count as u32 { key } else { ABSENT }).collect();
                assert_eq!(found, expected);
            }
        }
    }
}
