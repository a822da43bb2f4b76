//! Tells whether a row of some key columns equals a row of others. Nulls equal nulls here.

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, AsArray, BinaryArray, DynComparator, make_comparator},
        buffer::{NullBuffer, ScalarBuffer},
        compute::SortOptions,
        datatypes::{ArrowNativeType, DataType},
    },
    common::Result,
};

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
pub fn bits<T: ArrowNativeType>(array: &ArrayRef) -> ScalarBuffer<T> {
    let data = array.to_data();
    ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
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

    /// Those of the second `rows` that differ from their `partner` among the first. A column at a time,
    /// so that many rows wait for memory at once.
    pub fn unequal(&self, rows: &[u32], partner: impl Fn(usize) -> usize) -> Vec<u32> {
        fn all(rows: &[u32], holds: impl Fn(usize) -> bool) -> bool {
            rows.iter().fold(true, |all, &row| all & holds(row as usize))
        }
        let are_equal = self.0.iter().all(|Column { values, nulls }| match values {
            _ if nulls.iter().any(Option::is_some) => false,
            Values::Four([first, second]) => all(rows, |row| first[partner(row)] == second[row]),
            Values::Eight([first, second]) => all(rows, |row| first[partner(row)] == second[row]),
            Values::Bytes([first, second]) => all(rows, |row| same_bytes(first.value(partner(row)), second.value(row))),
            Values::Other(_) => false,
        });
        let doubted = if are_equal { &[] } else { rows };
        doubted.iter().copied().filter(|&row| !self.holds(partner(row as usize), row as usize)).collect()
    }

    #[inline(always)]
    pub fn holds(&self, first: usize, second: usize) -> bool {
        let is_null = |nulls: &Option<NullBuffer>, row| nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
        for Column { values, nulls } in &self.0 {
            let is_equal = match (is_null(&nulls[0], first), is_null(&nulls[1], second), values) {
                (false, false, Values::Four(own)) => own[0][first] == own[1][second],
                (false, false, Values::Eight(own)) => own[0][first] == own[1][second],
                (false, false, Values::Bytes(own)) => same_bytes(own[0].value(first), own[1].value(second)),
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
