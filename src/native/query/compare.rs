//! Makes values of different types comparable, and sums exact, without losing anything.

use datafusion::{
    arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType},
    logical_expr::{Expr, cast},
};

use crate::native::engine::functions::EXACT_TEXT;

pub use crate::native::engine::functions::WIDE_INTEGER;

/// The form in which two keys are compared.
#[derive(Clone, Debug, PartialEq)]
pub enum Common {
    Type(DataType),
    /// An integer with text.
    Text,
    /// A float with a 64-bit integer: neither type holds the other, but their exact digits compare.
    Digits,
}

/// The whole digits and the scale that hold every value of an exact number type.
fn digits(data_type: &DataType) -> Option<(i16, i8)> {
    match *data_type {
        DataType::Decimal32(precision, scale)
        | DataType::Decimal64(precision, scale)
        | DataType::Decimal128(precision, scale) => Some((i16::from(precision) - i16::from(scale), scale)),
        DataType::UInt64 => Some((20, 0)),
        _ => data_type.is_integer().then_some((19, 0)),
    }
}

impl Common {
    /// `None` when every comparison would lose something.
    pub fn of(left: &DataType, right: &DataType) -> Option<Self> {
        if left == right {
            return Some(Self::Type(left.clone()));
        }
        Self::ordered(left, right).or_else(|| Self::ordered(right, left))
    }

    fn ordered(first: &DataType, second: &DataType) -> Option<Self> {
        let fits_int64 = |data_type: &DataType| data_type.is_integer() && *data_type != DataType::UInt64;
        Some(match (first, second) {
            _ if first.is_string() && second.is_string() => Self::Type(DataType::Utf8),
            _ if first.is_integer() && second.is_string() => Self::Text,
            _ if fits_int64(first) && fits_int64(second) => Self::Type(DataType::Int64),
            _ if first.is_floating() && second.is_floating() => Self::Type(DataType::Float64),
            (DataType::Int64 | DataType::UInt64, _) if second.is_floating() => Self::Digits,
            _ if first.is_integer() && second.is_floating() => Self::Type(DataType::Float64),
            (DataType::Date32, DataType::Date64) => Self::Type(DataType::Date64),
            (DataType::Date32, DataType::Timestamp(unit, zone)) => {
                Self::Type(DataType::Timestamp(*unit, zone.as_ref().map(|_| "UTC".into())))
            }
            (DataType::Timestamp(first_unit, first_zone), DataType::Timestamp(second_unit, second_zone)) => {
                // One column can be either, as INT96 does not say. A cast to UTC keeps the values of both.
                let zone =
                    if first_zone.is_some() == second_zone.is_some() { first_zone.clone() } else { Some("UTC".into()) };
                Self::Type(DataType::Timestamp(*first_unit.max(second_unit), zone))
            }
            _ => {
                let ((first_whole, first_scale), (second_whole, second_scale)) = (digits(first)?, digits(second)?);
                let scale = first_scale.max(second_scale);
                let precision = u8::try_from(first_whole.max(second_whole) + i16::from(scale)).ok();
                Self::Type(DataType::Decimal128(
                    precision.filter(|&precision| precision <= DECIMAL128_MAX_PRECISION)?,
                    scale,
                ))
            }
        })
    }

    pub fn convert(&self, value: Expr, from: &DataType) -> Expr {
        match self {
            Self::Digits if from.is_floating() => EXACT_TEXT.call(vec![convert(value, from, &DataType::Float64)]),
            Self::Digits | Self::Text => convert(value, from, &DataType::Utf8),
            Self::Type(common) => convert(value, from, common),
        }
    }
}

pub fn convert(value: Expr, from: &DataType, to: &DataType) -> Expr {
    if from == to { value } else { cast(value, to.clone()) }
}

pub fn text_warning(left: &str, right: &str) -> String {
    format!("{left} and {right} are an integer and text, and are compared as text: 7 matches \"7\" but not \"007\".")
}
