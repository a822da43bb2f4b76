//! One value, out of an Arrow column and back.

use std::{cmp::Ordering, sync::Arc};

use datafusion::arrow::{
    array::*,
    buffer::{NullBuffer, OffsetBuffer},
    datatypes::*,
    error::ArrowError,
};

use datafusion::common::ScalarValue;

use crate::native::engine::functions::with_one_nan;

/// Its type is known apart from it.
#[derive(Clone, Debug, Default)]
pub enum Datum {
    #[default]
    Null,
    Boolean(bool),
    /// Also a date, a timestamp or an interval, in its unit.
    Int(i64),
    Float(f64),
    /// Unscaled.
    Decimal(i128),
    Text(String),
    Bytes(Vec<u8>),
    /// Also a struct's fields, or a map's entries, which are structs.
    List(Vec<Datum>),
}

macro_rules! conversions {
    ($($from:ty => $variant:ident),*) => {$(
        impl From<$from> for Datum {
            fn from(value: $from) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}
conversions!(bool => Boolean, i64 => Int, i32 => Int, u32 => Int, f64 => Float, String => Text, &str => Text);
conversions!(Vec<u8> => Bytes, Vec<Datum> => List);

impl From<usize> for Datum {
    fn from(count: usize) -> Self {
        Self::Int(count as i64)
    }
}

impl<T: Into<Datum>> From<Option<T>> for Datum {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl<T: Into<Datum>> FromIterator<T> for Datum {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }
}

impl Datum {
    pub fn at(column: &dyn Array, row: usize) -> Self {
        use DataType as T;
        let items = |values: &dyn Array, ends: &[i32]| {
            (ends[row]..ends[row + 1]).map(|item| Self::at(values, item as usize)).collect()
        };
        match column.data_type() {
            _ if column.is_null(row) => Self::Null,
            T::Boolean => column.as_boolean().value(row).into(),
            T::Int8 => Self::Int(column.as_primitive::<Int8Type>().value(row).into()),
            T::Int16 => Self::Int(column.as_primitive::<Int16Type>().value(row).into()),
            T::Int32 => column.as_primitive::<Int32Type>().value(row).into(),
            T::Int64 => column.as_primitive::<Int64Type>().value(row).into(),
            T::Float32 => Self::Float(column.as_primitive::<Float32Type>().value(row).into()),
            T::Float64 => column.as_primitive::<Float64Type>().value(row).into(),
            T::Decimal128(..) => Self::Decimal(column.as_primitive::<Decimal128Type>().value(row)),
            T::Utf8 => column.as_string::<i32>().value(row).into(),
            T::Binary => column.as_binary::<i32>().value(row).to_vec().into(),
            T::Date32 => column.as_primitive::<Date32Type>().value(row).into(),
            T::Timestamp(..) => column.as_primitive::<TimestampMicrosecondType>().value(row).into(),
            T::Duration(_) => column.as_primitive::<DurationMicrosecondType>().value(row).into(),
            T::Interval(IntervalUnit::YearMonth) => column.as_primitive::<IntervalYearMonthType>().value(row).into(),
            T::Interval(_) => column.as_primitive::<IntervalDayTimeType>().value(row).days.into(),
            T::List(_) => items(column.as_list::<i32>().values(), column.as_list::<i32>().value_offsets()),
            T::Map(..) => items(column.as_map().entries(), column.as_map().value_offsets()),
            T::Struct(_) => column.as_struct().columns().iter().map(|field| Self::at(field, row)).collect(),
            _ => Self::Null,
        }
    }

    /// The values must fit the type.
    pub fn column(values: &[&Self], kind: &DataType) -> Result<ArrayRef, ArrowError> {
        use DataType as T;
        fn of<Kind: ArrowPrimitiveType>(values: &[&Datum], kind: &T, read: fn(&Datum) -> Kind::Native) -> ArrayRef {
            let numbers = values.iter().map(|value| value.present().map(read));
            Arc::new(PrimitiveArray::<Kind>::from_iter(numbers).with_data_type(kind.clone()))
        }
        let present = || values.iter().map(|value| value.present());
        let nulls = || Some(present().map(|value| value.is_some()).collect::<NullBuffer>());
        let ends = || OffsetBuffer::<i32>::from_lengths(values.iter().map(|value| value.list().len()));
        let items = |item: &FieldRef| {
            Self::column(&values.iter().flat_map(|value| value.list()).collect::<Vec<_>>(), item.data_type())
        };
        Ok(match kind {
            T::Boolean => Arc::new(present().map(|value| value.map(Self::is_true)).collect::<BooleanArray>()),
            T::Int8 => of::<Int8Type>(values, kind, |value| value.int() as i8),
            T::Int16 => of::<Int16Type>(values, kind, |value| value.int() as i16),
            T::Int32 => of::<Int32Type>(values, kind, |value| value.int() as i32),
            T::Int64 => of::<Int64Type>(values, kind, Self::int),
            T::Float32 => of::<Float32Type>(values, kind, |value| value.float() as f32),
            T::Float64 => of::<Float64Type>(values, kind, Self::float),
            T::Decimal128(..) => of::<Decimal128Type>(values, kind, Self::unscaled),
            T::Utf8 => Arc::new(present().map(|value| value.map(Self::text)).collect::<StringArray>()),
            T::Binary => Arc::new(present().map(|value| value.map(Self::bytes)).collect::<BinaryArray>()),
            T::Date32 => of::<Date32Type>(values, kind, |value| value.int() as i32),
            T::Timestamp(..) => of::<TimestampMicrosecondType>(values, kind, Self::int),
            T::Duration(_) => of::<DurationMicrosecondType>(values, kind, Self::int),
            T::Interval(IntervalUnit::YearMonth) => {
                of::<IntervalYearMonthType>(values, kind, |value| value.int() as i32)
            }
            T::Interval(_) => of::<IntervalDayTimeType>(values, kind, |own| IntervalDayTime::new(own.int() as i32, 0)),
            T::List(item) => Arc::new(ListArray::try_new(item.clone(), ends(), items(item)?, nulls())?),
            T::Map(entry, _) => {
                Arc::new(MapArray::try_new(entry.clone(), ends(), items(entry)?.as_struct().clone(), nulls(), false)?)
            }
            T::Struct(fields) => {
                let field = |(index, field): (usize, &FieldRef)| {
                    Self::column(&values.iter().map(|value| value.part(index)).collect::<Vec<_>>(), field.data_type())
                };
                let columns = fields.iter().enumerate().map(field).collect::<Result<_, _>>()?;
                Arc::new(StructArray::try_new_with_length(fields.clone(), columns, nulls(), values.len())?)
            }
            _ => new_null_array(kind, values.len()),
        })
    }

    pub fn scalar(&self, kind: &DataType) -> datafusion::common::Result<ScalarValue> {
        ScalarValue::try_from_array(&Self::column(&[self], kind)?, 0)
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub fn present(&self) -> Option<&Self> {
        (!self.is_null()).then_some(self)
    }

    pub fn is_true(&self) -> bool {
        matches!(self, Self::Boolean(true))
    }

    pub fn int(&self) -> i64 {
        if let Self::Int(number) = self { *number } else { 0 }
    }

    pub fn float(&self) -> f64 {
        if let Self::Float(number) = self { *number } else { 0.0 }
    }

    pub fn unscaled(&self) -> i128 {
        if let Self::Decimal(number) = self { *number } else { self.int().into() }
    }

    pub fn text(&self) -> &str {
        if let Self::Text(text) = self { text } else { "" }
    }

    pub fn bytes(&self) -> &[u8] {
        if let Self::Bytes(bytes) = self { bytes } else { self.text().as_bytes() }
    }

    pub fn list(&self) -> &[Self] {
        if let Self::List(items) = self { items } else { &[] }
    }

    pub fn part(&self, index: usize) -> &Self {
        self.list().get(index).unwrap_or(&Self::Null)
    }

    pub fn memory_bytes(&self) -> u64 {
        (size_of::<Self>() + self.bytes().len()) as u64 + self.list().iter().map(Self::memory_bytes).sum::<u64>()
    }
}

/// Spark's order: null is least, and the one NaN is greatest.
impl Ord for Datum {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Null, _) | (_, Self::Null) => other.is_null().cmp(&self.is_null()),
            (Self::Boolean(own), Self::Boolean(other)) => own.cmp(other),
            (Self::Float(own), Self::Float(other)) => with_one_nan(own + 0.0).total_cmp(&with_one_nan(other + 0.0)),
            (Self::List(own), Self::List(other)) => own.cmp(other),
            (Self::Text(_) | Self::Bytes(_), _) => self.bytes().cmp(other.bytes()),
            _ => self.unscaled().cmp(&other.unscaled()),
        }
    }
}

impl PartialOrd for Datum {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Datum {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Datum {}
