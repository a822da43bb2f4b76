//! Finds the rows of a join's small side by their key.

use std::ops::Range;

use datafusion::{
    arrow::{
        array::{Array, ArrayRef},
        buffer::{NullBuffer, ScalarBuffer},
    },
    common::Result,
};

use super::ranks::Ranks;
pub use crate::native::engine::hash_index::ABSENT;
use crate::{
    data::hash::shuffle_hashes,
    native::engine::{
        equality::{Equality, integers},
        gather::{ROWS_AT_ONCE, warm},
        hash_index::passing,
        key_set::key_nulls,
    },
};

/// Integers are their own places while those take no more room than this for each row, or this many in all.
const MAX_PLACES_PER_ROW: u64 = 4;
const FREE_PLACES: u64 = 1 << 20;
/// Up to this many times that span, [`Ranks`] take the same room.
const RANKED_SPAN: u64 = 16;
const EMPTY: u64 = 0;

enum Places {
    /// One more than the row of each integer from `least` on, so that untouched memory means none. The last
    /// stands for all others.
    Direct { least: i64, rows: Vec<u32> },
    /// The row of each rank, and [`ABSENT`] after the last.
    Ranked { ranks: Ranks, rows: Vec<u32> },
    /// The top half of a key's hash, and one more than its row.
    Hashed(Vec<u64>),
}

pub struct Index {
    keys: Vec<ArrayRef>,
    nulls_match: bool,
    places: Places,
    /// For each row, the next with its key. Empty if no key repeats.
    next: Vec<u32>,
}

fn valid(nulls: Option<&NullBuffer>, rows: Range<usize>) -> impl DoubleEndedIterator<Item = usize> {
    rows.filter(move |&row| nulls.is_none_or(|nulls| nulls.is_valid(row)))
}

/// Where the search for a hash starts. The rows of one partition share their hashes' lowest bits.
#[inline(always)]
fn home(slots: &[u64], hash: u64) -> usize {
    ((u128::from(hash.wrapping_mul(0x9e37_79b9_7f4a_7c15)) * slots.len() as u128) >> 64) as usize
}

/// The first slot for this hash that is empty, or has the hash's top half and a row that `is_it`.
#[inline(always)]
fn seek(slots: &[u64], hash: u64, is_it: impl Fn(usize) -> bool) -> usize {
    let mut place = home(slots, hash);
    while slots[place] != EMPTY && !(slots[place] >> 32 == hash >> 32 && is_it(row_in(slots[place]) as usize)) {
        place = if place + 1 == slots.len() { 0 } else { place + 1 };
    }
    place
}

/// [`ABSENT`] for an empty slot.
fn row_in(slot: u64) -> u32 {
    (slot as u32).wrapping_sub(1)
}

impl Index {
    /// Beside the keys, and at most.
    pub fn bytes_for(rows: usize) -> usize {
        rows * 28
    }

    pub fn new(keys: Vec<ArrayRef>, nulls_match: bool) -> Result<Self> {
        let (count, nulls) = (keys[0].len(), key_nulls(&keys).filter(|_| !nulls_match));
        let mut next = Vec::new();
        let mut link = |row: usize, later: u32| {
            if later != ABSENT {
                next.resize(count, ABSENT);
                next[row] = later;
            }
        };
        let most_places = FREE_PLACES.max(count as u64 * MAX_PLACES_PER_ROW);
        let close = integers(&keys).filter(|_| !nulls_match).and_then(|values| {
            let values = values.values().clone();
            let own = valid(nulls.as_ref(), 0..count).map(|row| values[row]);
            let (least, most) =
                own.fold((i64::MAX, i64::MIN), |(least, most), value| (least.min(value), most.max(value)));
            let span = most.abs_diff(least);
            (least <= most && span < most_places * RANKED_SPAN).then_some((values, least, span))
        });
        // Backwards, so that a key's rows come out in their order.
        let places = if let Some((values, least, span)) = close.clone().filter(|(_, _, span)| *span >= most_places) {
            let ranks = Ranks::of(valid(nulls.as_ref(), 0..count).map(|row| values[row]), least, span);
            let mut rows = vec![ABSENT; ranks.count + 1];
            for row in valid(nulls.as_ref(), 0..count).rev() {
                link(row, std::mem::replace(&mut rows[ranks.of_value(values[row])], row as u32));
            }
            Places::Ranked { ranks, rows }
        } else if let Some((values, least, span)) = close {
            let mut places = vec![0_u32; span as usize + 2];
            for row in valid(nulls.as_ref(), 0..count).rev() {
                link(
                    row,
                    std::mem::replace(&mut places[values[row].abs_diff(least) as usize], row as u32 + 1)
                        .wrapping_sub(1),
                );
            }
            Places::Direct { least, rows: places }
        } else {
            let equality = Equality::between(&keys, &keys)?;
            // A small table can be sparse, and a key that it lacks is then told at the first slot.
            let mut slots = vec![EMPTY; (count * 2).max((count * 8).min(1 << 17)) + 1];
            for start in (0..count).step_by(ROWS_AT_ONCE).rev() {
                let piece = start..count.min(start + ROWS_AT_ONCE);
                let hashes = shuffle_hashes(&keys.iter().map(|key| key.slice(start, piece.len())).collect::<Vec<_>>())?;
                warm(&slots, hashes.iter().map(|&hash| home(&slots, hash)));
                for row in valid(nulls.as_ref(), piece).rev() {
                    let hash = hashes[row - start];
                    let place = seek(&slots, hash, |other| equality.holds(other, row));
                    link(row, row_in(std::mem::replace(&mut slots[place], hash >> 32 << 32 | (row as u64 + 1))));
                }
            }
            Places::Hashed(slots)
        };
        Ok(Self { keys, nulls_match, places, next })
    }

    pub fn has_repeats(&self) -> bool {
        !self.next.is_empty()
    }

    #[inline]
    pub fn after(&self, row: u32) -> u32 {
        self.next.get(row as usize).copied().unwrap_or(ABSENT)
    }

    pub fn search(&self, keys: &[ArrayRef]) -> Result<Search<'_>> {
        let values = || integers(keys).map(|own| own.values().clone()).unwrap_or_default();
        let way = match &self.places {
            Places::Direct { least, rows } => Way::Direct(*least, rows, values()),
            Places::Ranked { ranks, rows } => Way::Ranked(ranks, rows, values()),
            Places::Hashed(slots) => Way::Hashed(slots, shuffle_hashes(keys)?, Equality::between(&self.keys, keys)?),
        };
        Ok(Search { way, nulls: key_nulls(keys).filter(|_| !self.nulls_match) })
    }
}

enum Way<'a> {
    Direct(i64, &'a [u32], ScalarBuffer<i64>),
    Ranked(&'a Ranks, &'a [u32], ScalarBuffer<i64>),
    Hashed(&'a [u64], Vec<u64>, Equality),
}

/// For one batch of keys.
pub struct Search<'a> {
    way: Way<'a>,
    nulls: Option<NullBuffer>,
}

impl Search<'_> {
    /// Puts in `found` the first match of each row of these runs, and says how many rows those are.
    pub fn find(&self, runs: impl Iterator<Item = Range<usize>>, found: &mut [u32]) -> usize {
        let mut count = 0;
        let runs = runs.inspect(|run| count += run.len());
        match &self.way {
            Way::Direct(least, places, values) => runs.for_each(|run| {
                for (found, value) in found[run.clone()].iter_mut().zip(&values[run]) {
                    *found = places[(value.wrapping_sub(*least) as usize).min(places.len() - 1)].wrapping_sub(1);
                }
            }),
            Way::Ranked(ranks, rows, values) => runs.for_each(|run| {
                for (found, &value) in found[run.clone()].iter_mut().zip(&values[run]) {
                    *found = rows[ranks.of_value(value)];
                }
            }),
            Way::Hashed(slots, hashes, equality) => {
                let mut rows: Vec<u32> = Vec::new();
                runs.for_each(|run| rows.extend(run.start as u32..run.end as u32));
                if let Some(nulls) = &self.nulls {
                    rows = passing(each(&rows), |row| nulls.is_valid(row));
                }
                rows.chunks(ROWS_AT_ONCE).for_each(|rows| find_hashed(slots, hashes, equality, rows, found));
            }
        }
        count
    }

    /// A null's slot holds some number, which may have been found.
    pub fn forget_nulls(&self, found: &mut [u32]) {
        self.nulls.iter().for_each(|nulls| (!nulls.inner()).set_indices().for_each(|row| found[row] = ABSENT));
    }
}

fn find_hashed(slots: &[u64], hashes: &[u64], equality: &Equality, rows: &[u32], found: &mut [u32]) {
    warm(slots, each(rows).map(|row| home(slots, hashes[row])));
    // In rounds, since a branch on each slot would often be mispredicted.
    let mut round = |rows: &[u32], step: usize| {
        passing(each(rows), |row| {
            let place = home(slots, hashes[row]) + step;
            let slot = slots[if place < slots.len() { place } else { place - slots.len() }];
            found[row] = row_in(slot);
            (slot != EMPTY) & (slot >> 32 != hashes[row] >> 32)
        })
    };
    let (mut displaced, mut step) = (round(rows, 0), 1);
    while !displaced.is_empty() {
        (displaced, step) = (round(&displaced, step), step + 1);
    }
    let likely = passing(each(rows), |row| found[row] != ABSENT);
    for row in each(&equality.unequal(&likely, |row| found[row] as usize)) {
        found[row] = row_in(slots[seek(slots, hashes[row], |other| equality.holds(other, row))]);
    }
}

fn each(rows: &[u32]) -> impl ExactSizeIterator<Item = usize> {
    rows.iter().map(|&row| row as usize)
}
