//! DataFusion counts a batch in rows. This finds how many rows keep one within its bytes.

use std::{iter::Sum, ops::Add};

use super::Resources;

/// Just under a power of two: with its alignment, a column of 16,384 would take the next size of block.
pub const MAX_BATCH_ROWS: usize = 16_000;
/// Text is addressed with 31 bits.
const MAX_BYTES: u64 = 1 << 30;
/// What a column costs in each batch, however few its rows.
const COLUMN_OVERHEAD: u64 = 512;

/// The decoded bytes of a value or a row.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Width {
    pub mean: u64,
    pub widest: u64,
    pub columns: u64,
}

impl Width {
    /// One column whose values are all of this size.
    pub fn exactly(bytes: u64) -> Self {
        Self { mean: bytes, widest: bytes, columns: 1 }
    }

    pub fn max(self, other: Self) -> Self {
        Self {
            mean: self.mean.max(other.mean),
            widest: self.widest.max(other.widest),
            columns: self.columns.max(other.columns),
        }
    }

    pub fn times(self, factor: u64) -> Self {
        Self { mean: self.mean.saturating_mul(factor), widest: self.widest.saturating_mul(factor), ..self }
    }

    /// Tiny rows cost more than their values, in hashes and indices.
    pub(super) fn cost(self) -> u64 {
        self.mean.max(16)
    }

    pub(super) fn batch_rows(self, resources: &Resources, partitions: usize) -> usize {
        let (memory, threads) = (resources.memory as u64, resources.threads as u64);
        // Each thread of a shuffle fills one batch for each partition, outside the memory pool.
        let in_a_shuffle = memory / 8 / (threads * partitions as u64).max(32) / self.cost();
        let worthwhile = (self.columns * COLUMN_OVERHEAD / self.cost()).min(64);
        // A join can fill a whole batch with copies of its widest row.
        let all_widest = (memory / 4 / threads).min(MAX_BYTES) / self.widest.max(1);
        in_a_shuffle.max(worthwhile).min(all_widest).clamp(1, resources.max_batch_rows as u64) as usize
    }
}

impl Add for Width {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            mean: self.mean.saturating_add(other.mean),
            widest: self.widest.saturating_add(other.widest),
            columns: self.columns.saturating_add(other.columns),
        }
    }
}

impl Sum for Width {
    fn sum<Widths: Iterator<Item = Self>>(widths: Widths) -> Self {
        widths.fold(Self::default(), Add::add)
    }
}
