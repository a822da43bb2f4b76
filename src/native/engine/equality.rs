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

use super::gather::{ROWS_AT_ONCE, outgrows_cache, warm};

const MOST_INLINE_BYTES: usize = 64;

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
fn bits<T: ArrowNativeType>(array: &ArrayRef) -> ScalarBuffer<T> {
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
#[inline(always)]
fn same_text([first, second]: &[BinaryArray; 2], rows: [usize; 2]) -> bool {
    let [(first, length), (second, other_length)] = [(first, rows[0]), (second, rows[1])].map(|(text, row)| {
        let (start, end) = (text.value_offsets()[row] as usize, text.value_offsets()[row + 1] as usize);
        (&text.value_data()[start..], end - start)
    });
    match (first.first_chunk(), second.first_chunk()) {
        (Some(&first), Some(&second)) if length <= size_of::<u128>() => {
            let alike_bits = (u128::from_le_bytes(first) ^ u128::from_le_bytes(second)).trailing_zeros();
            (length == other_length) & (alike_bits as usize >= length * 8)
        }
        _ => same_bytes(&first[..length], &second[..other_length]),
    }
}

/// Keys are short, and a call of `memcmp` costs more than comparing them does.
#[inline(always)]
fn same_bytes(first: &[u8], second: &[u8]) -> bool {
    if first.len() != second.len() {
        return false;
    }
    let (words, ends) =
        ([first, second].map(|own| own.as_chunks::<8>().0), [first, second].map(<[u8]>::last_chunk::<8>));
    let differs = |a: &[u8; 8], b: &[u8; 8]| u64::from_ne_bytes(*a) ^ u64::from_ne_bytes(*b);
    match ends {
        _ if first.len() > MOST_INLINE_BYTES => first == second,
        [Some(a), Some(b)] => words[0].iter().zip(words[1]).fold(differs(a, b), |all, (a, b)| all | differs(a, b)) == 0,
        _ => first.iter().zip(second).fold(0, |all, (a, b)| all | (a ^ b)) == 0,
    }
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
            Values::Four([first, second]) => {
                warm(first, partners());
                all(rows, |row| first[partner(row)] == second[row])
            }
            Values::Eight([first, second]) => {
                warm(first, partners());
                all(rows, |row| first[partner(row)] == second[row])
            }
            Values::Bytes(both) => {
                let (offsets, bytes) = (both[0].value_offsets(), both[0].value_data());
                if outgrows_cache(bytes) {
                    let spans: Vec<[i32; 2]> = partners().map(|row| [offsets[row], offsets[row + 1]]).collect();
                    warm(bytes, spans.as_flattened().iter().map(|&end| end as usize));
                }
                all(rows, |row| same_text(both, [partner(row), row]))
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
                (false, false, Values::Bytes(own)) => same_text(own, [first, second]),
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
