//! Numbers groups by their keys, packed into a few words each, so that a row is hashed and compared in one go.

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, AsArray, StringArray, UInt32Array, new_empty_array},
        compute::concat,
        datatypes::{DataType, SchemaRef},
    },
    common::Result,
    logical_expr::EmitTo,
    physical_plan::aggregates::{
        group_values::{GroupValues, new_group_values},
        order::GroupOrdering,
    },
};
use hashbrown::HashMap;
use itertools::Itertools;

use crate::native::engine::{
    equality::bits,
    gather::{ROWS_AT_ONCE, outgrows_cache, rows_of, warm},
};

/// Text takes two words, whose last byte is its length or one of the marks below.
const MAX_PACKED_BYTES: usize = 15;
const LONG_TEXT: u128 = 0xfe << 120;
const NULL_TEXT: u128 = 0xff << 120;
/// A slot that is taken costs a mispredicted branch, so the table is sparse while it fits the cache.
const SPARSE_GROUPS: usize = 1 << 14;

pub trait Groups: Send {
    /// Puts each row's group in `groups`. New ones are numbered on.
    fn number(&mut self, keys: &[ArrayRef], groups: &mut Vec<usize>) -> Result<()>;
    fn count(&self) -> usize;
    fn bytes(&self) -> usize;
    /// The keys of all groups, which it then forgets.
    fn take(&mut self) -> Result<Vec<ArrayRef>>;
}

/// DataFusion's table is for the keys that do not pack, and for those whose text is mostly long in these `first` rows.
pub fn groups_for(schema: SchemaRef, first: &[ArrayRef]) -> Result<Box<dyn Groups>> {
    let words = |key: &ArrayRef| match (key.data_type(), key.data_type().primitive_width()) {
        (DataType::Utf8, _) => {
            let long = key.as_string::<i32>().offsets().lengths().filter(|&length| length > MAX_PACKED_BYTES).count();
            (long <= key.len() / 8).then_some(2)
        }
        (DataType::Interval(_), _) => None,
        (_, Some(4 | 8)) => Some(1),
        (_, Some(16)) => Some(2),
        _ => None,
    };
    // One more word says which numbers are null.
    let has_numbers = first.iter().any(|key| key.data_type().is_primitive());
    Ok(match first.iter().map(words).sum::<Option<usize>>().map(|words| words + usize::from(has_numbers)) {
        Some(..=2) => Box::new(Packed::<2>::new(schema)),
        Some(..=4) => Box::new(Packed::<4>::new(schema)),
        Some(..=8) => Box::new(Packed::<8>::new(schema)),
        _ => Box::new(new_group_values(schema, &GroupOrdering::None)?),
    })
}

impl Groups for Box<dyn GroupValues> {
    fn number(&mut self, keys: &[ArrayRef], groups: &mut Vec<usize>) -> Result<()> {
        self.intern(keys, groups)
    }

    fn count(&self) -> usize {
        self.len()
    }

    fn bytes(&self) -> usize {
        self.size()
    }

    fn take(&mut self) -> Result<Vec<ArrayRef>> {
        let keys = self.emit(EmitTo::All)?;
        self.clear_shrink(0);
        Ok(keys)
    }
}

struct Packed<const WORDS: usize> {
    schema: SchemaRef,
    /// One more than a group, or 0. Their number is a power of two.
    slots: Vec<u32>,
    packed: Vec<[u64; WORDS]>,
    /// For each column, the groups' keys in pieces.
    keys: Vec<Vec<ArrayRef>>,
    /// Text that does not pack is given a number.
    long_text: HashMap<Vec<u8>, u64>,
    heap_bytes: usize,
}

#[inline(always)]
fn home<const WORDS: usize>(key: &[u64; WORDS], slots: usize) -> usize {
    let step = |hash: u64, word: &u64| (hash.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (key.iter().fold(0, step) >> (slots.leading_zeros() + 1)) as usize
}

impl<const WORDS: usize> Packed<WORDS> {
    fn new(schema: SchemaRef) -> Self {
        let keys = vec![Vec::new(); schema.fields().len()];
        Self { schema, slots: Vec::new(), packed: Vec::new(), keys, long_text: HashMap::new(), heap_bytes: 0 }
    }

    fn pack(&mut self, keys: &[ArrayRef]) -> Vec<[u64; WORDS]> {
        let (mut rows, mut word) = (vec![[0; WORDS]; keys[0].len()], 0);
        let put_two = |row: &mut [u64; WORDS], word: usize, value: u128| {
            (row[word], row[word + 1]) = (value as u64, (value >> 64) as u64)
        };
        for key in keys {
            let width = key.data_type().primitive_width();
            match width {
                Some(4) => rows.iter_mut().zip(&bits::<u32>(key)).for_each(|(row, &own)| row[word] = own.into()),
                Some(8) => rows.iter_mut().zip(&bits::<u64>(key)).for_each(|(row, &own)| row[word] = own),
                Some(_) => rows.iter_mut().zip(&bits::<i128>(key)).for_each(|(row, &own)| put_two(row, word, own as _)),
                None => {
                    rows.iter_mut().zip(self.pack_text(key.as_string())).for_each(|(row, own)| put_two(row, word, own))
                }
            }
            let words = word..word + if matches!(width, Some(4 | 8)) { 1 } else { 2 };
            for row in key.nulls().map(|nulls| !nulls.inner()).iter().flat_map(|nulls| nulls.set_indices()) {
                rows[row][words.clone()].fill(0);
                match width {
                    Some(_) => rows[row][WORDS - 1] |= 1 << word,
                    None => put_two(&mut rows[row], word, NULL_TEXT),
                }
            }
            word = words.end;
        }
        rows
    }

    fn pack_text(&mut self, text: &StringArray) -> impl Iterator<Item = u128> {
        let bytes = text.value_data();
        text.value_offsets().windows(2).map(move |span| {
            let (start, length) = (span[0] as usize, (span[1] - span[0]) as usize);
            match bytes[start..].first_chunk() {
                Some(&block) if length <= MAX_PACKED_BYTES => {
                    u128::from_le_bytes(block) & ((1 << (8 * length)) - 1) | (length as u128) << 120
                }
                _ => self.pack_slowly(&bytes[start..start + length]),
            }
        })
    }

    #[cold]
    fn pack_slowly(&mut self, text: &[u8]) -> u128 {
        if text.len() <= MAX_PACKED_BYTES {
            return text.iter().rev().fold(0, |packed, &byte| packed << 8 | u128::from(byte))
                | (text.len() as u128) << 120;
        }
        let next = self.long_text.len() as u64;
        let number = *self.long_text.entry_ref(text).or_insert(next);
        self.heap_bytes += if number == next { text.len() } else { 0 };
        LONG_TEXT | u128::from(number)
    }

    /// Leaves the table at most half full, even if each of `rows` more is a new group.
    fn make_room(&mut self, rows: usize) {
        let groups = self.packed.len();
        let least = (2 * (groups + rows)).max(8 * groups.min(SPARSE_GROUPS));
        if self.slots.len() >= least {
            return;
        }
        self.slots = vec![0; (least * 2).next_power_of_two()];
        let (slots, count) = (self.slots.len(), &mut 0);
        for keys in self.packed.chunks(ROWS_AT_ONCE) {
            warm(&self.slots, keys.iter().map(|key| home(key, slots)));
            for key in keys {
                let mut place = home(key, slots);
                while self.slots[place] != 0 {
                    place = (place + 1) & (slots - 1);
                }
                *count += 1;
                self.slots[place] = *count;
            }
        }
    }
}

impl<const WORDS: usize> Groups for Packed<WORDS> {
    fn number(&mut self, keys: &[ArrayRef], groups: &mut Vec<usize>) -> Result<()> {
        let (rows, mut firsts) = (self.pack(keys), Vec::new());
        groups.resize(rows.len(), 0);
        for (chunk, (rows, groups)) in rows.chunks(ROWS_AT_ONCE).zip(groups.chunks_mut(ROWS_AT_ONCE)).enumerate() {
            self.make_room(rows.len());
            let (slots, packed) = (self.slots.as_mut_slice(), &mut self.packed);
            groups.iter_mut().zip(rows).for_each(|(place, key)| *place = home(key, slots.len()));
            if outgrows_cache(packed) {
                let likely = groups.iter().map(|&place| slots[place]).collect_vec();
                warm(packed.as_flattened(), likely.into_iter().map(|slot| slot.saturating_sub(1) as usize * WORDS));
            }
            for (row, (key, group)) in rows.iter().zip(groups).enumerate() {
                let differs = |other: &[u64; WORDS]| key.iter().zip(other).fold(0, |all, (a, b)| all | (a ^ b)) != 0;
                let mut place = *group;
                while slots[place] != 0 && differs(&packed[slots[place] as usize - 1]) {
                    place = (place + 1) & (slots.len() - 1);
                }
                if slots[place] == 0 {
                    packed.push(*key);
                    firsts.push((chunk * ROWS_AT_ONCE + row) as u32);
                    slots[place] = packed.len() as u32;
                }
                *group = slots[place] as usize - 1;
            }
        }
        let firsts = UInt32Array::from(firsts);
        for (pieces, key) in self.keys.iter_mut().zip(keys).filter(|_| !firsts.is_empty()) {
            let piece = rows_of(key, &firsts)?;
            self.heap_bytes += piece.get_array_memory_size();
            pieces.push(piece);
        }
        Ok(())
    }

    fn count(&self) -> usize {
        self.packed.len()
    }

    fn bytes(&self) -> usize {
        let long_text = self.long_text.len() * 2 * size_of::<(Vec<u8>, u64)>();
        size_of_val(self.slots.as_slice()) + self.packed.capacity() * WORDS * 8 + long_text + self.heap_bytes
    }

    fn take(&mut self) -> Result<Vec<ArrayRef>> {
        let whole = self.keys.iter_mut().zip(self.schema.fields()).map(|(pieces, field)| match pieces.is_empty() {
            true => Ok(new_empty_array(field.data_type())),
            false => Ok(concat(&std::mem::take(pieces).iter().map(AsRef::as_ref).collect_vec())?),
        });
        let keys = whole.collect();
        self.slots.fill(0);
        self.packed.clear();
        (self.long_text, self.heap_bytes) = Default::default();
        keys
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::{Decimal128Array, Int32Array, Int64Array, RecordBatch};
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    /// Nulls lie over values of all kinds. Some text is too long to pack, and some differs only by a last 0 byte.
    fn column(kind: usize, random: &mut SmallRng, spread: i64) -> ArrayRef {
        let values: Vec<i64> = (0..6000).map(|_| random.random_range(-spread..spread)).collect();
        let nulls = Some(values.iter().map(|_| random.random_bool(0.9)).collect());
        let text = |&value: &i64| match value.rem_euclid(20) {
            0 => format!("{value:016}"),
            1 => format!("{:015}", value - 1),
            2 => String::new(),
            3 => "\0".into(),
            _ => value.to_string(),
        };
        match kind {
            0 => Arc::new(Int64Array::new(values.into(), nulls)),
            1 => Arc::new(Int32Array::new(values.iter().map(|&value| value as i32).collect(), nulls)),
            2 => Arc::new(Decimal128Array::new(values.iter().map(|&value| i128::from(value) << 62).collect(), nulls)),
            _ => {
                let (offsets, bytes, _) = StringArray::from_iter_values(values.iter().map(text)).into_parts();
                Arc::new(StringArray::new(offsets, bytes, nulls))
            }
        }
    }

    #[test]
    fn groups_are_those_of_datafusion() {
        let mut random = SmallRng::seed_from_u64(1);
        for kinds in [&[0][..], &[1], &[2], &[3], &[0, 1], &[3, 3], &[1, 3], &[3, 2, 0, 1]] {
            let mut batch = || {
                let spread = if kinds.len() == 1 { 30_000 } else { 30 };
                let columns = kinds.iter().map(|&kind| ("key", column(kind, &mut random, spread)));
                RecordBatch::try_from_iter(columns).unwrap().slice(3, 5990)
            };
            let first = batch();
            let mut own = groups_for(first.schema(), first.columns()).unwrap();
            for batches in [10, 1] {
                let mut stock = new_group_values(first.schema(), &GroupOrdering::None).unwrap();
                let (mut pairs, mut numbered) = (std::collections::BTreeSet::new(), Vec::new());
                for rows in std::iter::repeat_with(&mut batch).take(batches) {
                    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
                    own.number(rows.columns(), &mut ours).unwrap();
                    stock.intern(rows.columns(), &mut theirs).unwrap();
                    pairs.extend(ours.iter().copied().zip(theirs));
                    numbered.push((rows, UInt32Array::from_iter_values(ours.into_iter().map(|group| group as u32))));
                }
                assert_eq!([own.count(), pairs.len()], [stock.len(); 2], "{kinds:?}");
                let keys = own.take().unwrap();
                for (rows, groups) in numbered {
                    assert_eq!(keys.iter().map(|key| rows_of(key, &groups).unwrap()).collect_vec(), rows.columns());
                }
            }
        }
    }
}
