//! Rows by their key's id. Ids are hashes already, and come in thousands, which a general map makes no use of.

/// This many slots are loaded before any is changed, so that their cache misses overlap.
const AT_ONCE: usize = 256;

/// A hash table from a key's id to its rows. An id with no rows is absent.
#[derive(Clone, Debug, Default)]
pub struct IdCounts {
    /// An id and its rows. Their number is a power of two, and at most half are taken.
    slots: Vec<(u64, u64)>,
    taken: usize,
}

impl IdCounts {
    pub fn len(&self) -> usize {
        self.taken
    }

    pub fn is_empty(&self) -> bool {
        self.taken == 0
    }

    /// The first slot to try. Sampled ids share their top bits, so the id is mixed again.
    #[inline]
    fn home(&self, id: u64) -> usize {
        (id.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize & (self.slots.len() - 1)
    }

    /// The id's slot, or the one that it would take.
    #[inline]
    fn seek(&self, id: u64) -> usize {
        let mut place = self.home(id);
        while (self.slots[place].0 != id) & (self.slots[place].1 != 0) {
            place = (place + 1) & (self.slots.len() - 1);
        }
        place
    }

    pub fn rows(&self, id: u64) -> u64 {
        if self.slots.is_empty() { 0 } else { self.slots[self.seek(id)].1 }
    }

    pub fn add_all(&mut self, more: &[(u64, u64)]) {
        for (number, some) in more.chunks(AT_ONCE).enumerate() {
            if 2 * (self.taken + some.len()) > self.slots.len() {
                self.rebuild(2 * self.taken + (more.len() - number * AT_ONCE).min(1 << 14), u64::MAX);
            }
            std::hint::black_box(some.iter().fold(0, |all, &(id, _)| all | self.slots[self.home(id)].1));
            for &(id, rows) in some {
                let place = self.seek(id);
                let had = self.slots[place].1;
                self.taken += usize::from((had == 0) & (rows != 0));
                self.slots[place] = (id, had + rows);
            }
        }
    }

    pub fn drop_above(&mut self, highest: u64) {
        self.rebuild(self.slots.len() / 2, highest);
    }

    fn rebuild(&mut self, room: usize, highest: u64) {
        let kept = self.up_to(highest);
        self.slots.clear();
        self.slots.resize((2 * room).next_power_of_two(), (0, 0));
        self.taken = kept.len();
        for (id, rows) in kept {
            let place = self.seek(id);
            self.slots[place] = (id, rows);
        }
    }

    /// The ids with their rows, in no order.
    pub fn up_to(&self, highest: u64) -> Vec<(u64, u64)> {
        // This has no branch, which would be mispredicted for every other slot.
        let mut kept = vec![(0, 0); self.taken + 1];
        let mut count = 0;
        for &(id, rows) in &self.slots {
            kept[count] = (id, rows);
            count += usize::from((rows != 0) & (id <= highest));
        }
        kept.truncate(count);
        kept
    }

    pub fn all(&self) -> Vec<(u64, u64)> {
        self.up_to(u64::MAX)
    }
}

impl FromIterator<(u64, u64)> for IdCounts {
    fn from_iter<Counts: IntoIterator<Item = (u64, u64)>>(counts: Counts) -> Self {
        let mut all = Self::default();
        all.add_all(&Vec::from_iter(counts));
        all
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use itertools::Itertools;
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn it_counts_as_a_map_does() {
        let mut random = SmallRng::seed_from_u64(1);
        let mut counts = IdCounts::default();
        let mut expected = BTreeMap::new();
        for (size, highest) in [(0, 9), (1, u64::MAX), (700, 500), (40_000, 20_000), (300, 0)] {
            let more = (0..size).map(|_| (random.random_range(0..=size), random.random_range(0..3))).collect_vec();
            counts.add_all(&more);
            counts.drop_above(highest);
            more.into_iter().for_each(|(id, rows)| *expected.entry(id).or_insert(0) += rows);
            expected.retain(|&id, rows| id <= highest && *rows > 0);
            assert_eq!((counts.len(), BTreeMap::from_iter(counts.all())), (expected.len(), expected.clone()));
            assert!((0..size).all(|id| counts.rows(id) == expected.get(&id).copied().unwrap_or(0)));
        }
    }
}
