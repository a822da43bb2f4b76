//! Tells whether a row of some key columns equals a row of others. Nulls equal nulls here.

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, AsArray, BinaryArray, DynComparator, Int64Array, make_comparator},
        buffer::{NullBuffer, ScalarBuffer},
        compute::SortOptions,
        datatypes::{ArrowNativeType, DataType},
    },
    common::Result,
};

use super::gather::{ROWS_AT_ONCE, warm};

const MAX_INLINE_BYTES: usize = 64;

/// Arrow's comparator costs two calls and an ordering for each value, so the usual types go without it.
enum Values {
    Four([ScalarBuffer<u32>; 2]),
    Eight([ScalarBuffer<u64>; 2]),
    Bytes([BinaryArray; 2]),
    Other(DynComparator),
}

struct Column {
    values: Values,
    nulls: [Option<NullBuffer>; 2],
}

pub struct Equality(Vec<Column>);

/// The values of a type that is as wide as `T`.
pub fn bits<T: ArrowNativeType>(array: &ArrayRef) -> ScalarBuffer<T> {
    let data = array.to_data();
    ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
}

/// A key that is one integer or date.
pub fn integers(keys: &[ArrayRef]) -> Option<Int64Array> {
    let [key] = keys else { return None };
    let values = match key.data_type() {
        DataType::Int64 => bits(key),
        DataType::Int32 | DataType::Date32 => bits::<i32>(key).iter().map(|&value| i64::from(value)).collect(),
        _ => return None,
    };
    Some(Int64Array::new(values, key.nulls().filter(|nulls| nulls.null_count() > 0).cloned()))
}

/// Short text is compared as one number, since a branch on its length would often be mispredicted.
/// Each value lies at the start of its slice.
#[inline(always)]
fn same_text(first: &[u8], length: usize, second: &[u8], other_length: usize) -> bool {
    match (first.first_chunk(), second.first_chunk()) {
        (Some(&first), Some(&second)) if length <= size_of::<u128>() => {
            let alike_bits = (u128::from_le_bytes(first) ^ u128::from_le_bytes(second)).trailing_zeros();
            (length == other_length) & (alike_bits as usize >= length * 8)
        }
        _ => length == other_length && same_bytes(&first[..length], &second[..length]),
    }
}

/// Of one length. Keys are short, and a call of `memcmp` costs more than comparing them does.
#[inline(always)]
fn same_bytes(first: &[u8], second: &[u8]) -> bool {
    let differs = |a: &[u8; 16], b: &[u8; 16]| u128::from_ne_bytes(*a) ^ u128::from_ne_bytes(*b);
    match (first.last_chunk(), second.last_chunk()) {
        (Some(a), Some(b)) if first.len() <= MAX_INLINE_BYTES => {
            let blocks = first.as_chunks().0.iter().zip(second.as_chunks().0);
            blocks.fold(differs(a, b), |all, (a, b)| all | differs(a, b)) == 0
        }
        _ => first == second,
    }
}

fn same_values<T: Copy + PartialEq>(
    first: &[T],
    second: &[T],
    rows: &[u32],
    partners: impl Iterator<Item = usize>,
) -> bool {
    let gathered: Vec<T> = partners.map(|row| first[row]).collect();
    gathered.iter().zip(rows).fold(true, |all, (&value, &row)| all & (value == second[row as usize]))
}

impl Column {
    fn surely_holds(&self, rows: &[u32], partner: impl Fn(usize) -> usize) -> bool {
        fn all(rows: &[u32], holds: impl Fn(usize) -> bool) -> bool {
            rows.iter().fold(true, |all, &row| all & holds(row as usize))
        }
        let partners = || rows.iter().map(|&row| partner(row as usize));
        let [first_nulls, second_nulls] = &self.nulls;
        if first_nulls.as_ref().is_some_and(|nulls| !all(rows, |row| nulls.is_valid(partner(row))))
            || second_nulls.as_ref().is_some_and(|nulls| !all(rows, |row| nulls.is_valid(row)))
        {
            return false;
        }
        match &self.values {
            Values::Four([first, second]) => same_values(first, second, rows, partners()),
            Values::Eight([first, second]) => same_values(first, second, rows, partners()),
            Values::Bytes([first, second]) => {
                let (offsets, bytes) = (first.value_offsets(), first.value_data());
                let spans: Vec<[i32; 2]> = partners().map(|row| [offsets[row], offsets[row + 1]]).collect();
                warm(bytes, spans.iter().map(|&[start, _]| start as usize));
                let (other_offsets, other_bytes) = (second.value_offsets(), second.value_data());
                spans.iter().zip(rows).fold(true, |all, (&[start, end], &row)| {
                    let (other_start, other_end) = (other_offsets[row as usize], other_offsets[row as usize + 1]);
                    let (one, other) = (&bytes[start as usize..], &other_bytes[other_start as usize..]);
                    all & same_text(one, (end - start) as usize, other, (other_end - other_start) as usize)
                })
            }
            Values::Other(_) => false,
        }
    }
}

impl Equality {
    pub fn between(first: &[ArrayRef], second: &[ArrayRef]) -> Result<Self> {
        let column = |(first, second): (&ArrayRef, &ArrayRef)| {
            let (both, kind) = ([first, second], Some(first.data_type()).filter(|&own| own == second.data_type()));
            let values = match (kind, kind.and_then(DataType::primitive_width)) {
                (Some(DataType::Utf8), _) => Values::Bytes(both.map(|own| own.as_string::<i32>().clone().into())),
                (Some(DataType::Interval(_)), _) => {
                    Values::Other(make_comparator(first, second, SortOptions::default())?)
                }
                (_, Some(4)) => Values::Four(both.map(bits)),
                (_, Some(8)) => Values::Eight(both.map(bits)),
                _ => Values::Other(make_comparator(first, second, SortOptions::default())?),
            };
            Ok(Column { values, nulls: both.map(|own| own.logical_nulls().filter(|nulls| nulls.null_count() > 0)) })
        };
        first.iter().zip(second).map(column).collect::<Result<_>>().map(Self)
    }

    /// Those of the second `rows` that differ from their `partner` among the first. There are mostly none.
    pub fn unequal(&self, rows: &[u32], partner: impl Fn(usize) -> usize) -> Vec<u32> {
        let are_equal = |rows: &&[u32]| self.0.iter().all(|column| column.surely_holds(rows, &partner));
        let doubted = rows.chunks(ROWS_AT_ONCE).filter(|rows| !are_equal(rows)).flatten();
        doubted.copied().filter(|&row| !self.holds(partner(row as usize), row as usize)).collect()
    }

    #[inline(always)]
    pub fn holds(&self, first: usize, second: usize) -> bool {
        let is_null = |nulls: &Option<NullBuffer>, row| nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
        for Column { values, nulls } in &self.0 {
            let is_equal = match (is_null(&nulls[0], first), is_null(&nulls[1], second), values) {
                (false, false, Values::Four(own)) => own[0][first] == own[1][second],
                (false, false, Values::Eight(own)) => own[0][first] == own[1][second],
                (false, false, Values::Bytes(own)) => {
                    let (first, second) = (own[0].value(first), own[1].value(second));
                    same_text(first, first.len(), second, second.len())
                }
                (false, false, Values::Other(compare)) => compare(first, second).is_eq(),
                (first, second, _) => first == second,
            };
            if !is_equal {
                return false;
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::StringArray;

    use super::*;

    #[test]
    fn text_is_equal_only_in_every_byte_and_its_length_whatever_follows_it() {
        let mut values = vec![None];
        for length in [0, 1, 7, 8, 9, 15, 16, 17, 64, 65] {
            values.extend(["", "\0", "b"].map(|end| Some("a".repeat(length) + end)));
        }
        let columns = [values.clone(), values.iter().rev().cloned().collect()];
        let [first, second] = columns.clone().map(|own| [Arc::new(StringArray::from(own)) as ArrayRef]);
        let equality = Equality::between(&first, &second).unwrap();
        for (one, other) in itertools::iproduct!(0..values.len(), 0..values.len()) {
            let is_equal = columns[0][one] == columns[1][other];
            assert_eq!(equality.holds(one, other), is_equal);
            assert_eq!(equality.unequal(&[other as u32], |_| one).is_empty(), is_equal);
        }
    }
}
