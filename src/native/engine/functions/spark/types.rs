//! The one Arrow type that stands for each of Spark's.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields, IntervalUnit, TimeUnit};
use itertools::Itertools;

pub const TIMESTAMP_NTZ: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);
/// Intervals of years and months, of whole days, and of anything finer. A date stays one under the first two.
pub const MONTHS: DataType = DataType::Interval(IntervalUnit::YearMonth);
pub const DAYS: DataType = DataType::Interval(IntervalUnit::DayTime);
pub const MICROS: DataType = DataType::Duration(TimeUnit::Microsecond);
pub const DAY_MICROS: i64 = 86_400_000_000;

pub fn timestamp() -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
}

pub fn list(item: DataType) -> DataType {
    DataType::new_list(item, true)
}

pub fn record<Name: Into<String>>(fields: impl IntoIterator<Item = (Name, DataType)>) -> DataType {
    DataType::Struct(fields.into_iter().map(|(name, kind)| Field::new(name, kind, true)).collect())
}

pub fn map(key: DataType, value: DataType) -> DataType {
    let entry = Fields::from(vec![Field::new("key", key, false), Field::new("value", value, true)]);
    DataType::Map(Arc::new(Field::new("entries", DataType::Struct(entry), false)), false)
}

/// A list's item, a map's key and value, or a struct's fields.
pub fn parts(kind: &DataType) -> Vec<&DataType> {
    match kind {
        DataType::List(item) => vec![item.data_type()],
        DataType::Map(entry, _) => parts(entry.data_type()),
        DataType::Struct(fields) => fields.iter().map(|field| field.data_type()).collect(),
        _ => Vec::new(),
    }
}

/// A nested type with other [`parts`].
pub fn with_parts(kind: &DataType, parts: Vec<DataType>) -> DataType {
    match (kind, &parts[..]) {
        (DataType::List(_), [item]) => list(item.clone()),
        (DataType::Map(..), [key, value]) => map(key.clone(), value.clone()),
        (DataType::Struct(fields), _) => record(fields.iter().map(|field| field.name()).zip(parts)),
        _ => kind.clone(),
    }
}

pub fn holds(kind: &DataType, is_wanted: fn(&DataType) -> bool) -> bool {
    is_wanted(kind) || parts(kind).into_iter().any(|part| holds(part, is_wanted))
}

pub fn is_interval(kind: &DataType) -> bool {
    matches!(kind, DataType::Interval(_) | DataType::Duration(_))
}

pub fn is_time(kind: &DataType) -> bool {
    matches!(kind, DataType::Date32 | DataType::Timestamp(..))
}

/// As Spark reads a stored column. `None` for a type that it cannot read.
pub fn of_stored(kind: &DataType) -> Option<DataType> {
    use DataType::*;
    Some(match kind {
        Null | Boolean | Int8 | Int16 | Int32 | Int64 | Float32 | Float64 => kind.clone(),
        UInt8 => Int16,
        UInt16 => Int32,
        UInt32 => Int64,
        UInt64 => Decimal128(20, 0),
        Decimal32(digits, scale) | Decimal64(digits, scale) | Decimal128(digits, scale) if *scale >= 0 => {
            Decimal128(*digits, *scale)
        }
        Utf8 | LargeUtf8 | Utf8View => Utf8,
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => Binary,
        Date32 | Date64 => Date32,
        Timestamp(_, None) => TIMESTAMP_NTZ,
        Timestamp(_, Some(_)) => timestamp(),
        Dictionary(_, values) => of_stored(values)?,
        List(item) | LargeList(item) | FixedSizeList(item, _) => list(of_stored(item.data_type())?),
        Map(..) | Struct(_) => with_parts(kind, parts(kind).into_iter().map(of_stored).collect::<Option<_>>()?),
        _ => return None,
    })
}

/// As Spark's `typeof` gives it.
pub fn name(kind: &DataType) -> String {
    use DataType::*;
    let inner = || parts(kind).into_iter().map(name);
    match kind {
        Null => "void".into(),
        Int8 => "tinyint".into(),
        Int16 => "smallint".into(),
        Int32 => "int".into(),
        Int64 => "bigint".into(),
        Float32 => "float".into(),
        Float64 => "double".into(),
        Decimal128(digits, scale) => format!("decimal({digits},{scale})"),
        Utf8 => "string".into(),
        Date32 => "date".into(),
        Timestamp(_, None) => "timestamp_ntz".into(),
        Timestamp(..) => "timestamp".into(),
        Interval(_) | Duration(_) => "interval".into(),
        List(_) => format!("array<{}>", inner().format(",")),
        Map(..) => format!("map<{}>", inner().format(",")),
        Struct(fields) => {
            let fields = fields.iter().zip(inner()).map(|(field, kind)| format!("{}:{kind}", field.name()));
            format!("struct<{}>", fields.format(","))
        }
        other => other.to_string().to_lowercase(),
    }
}

/// A unit of time, as so many of an interval type's own.
pub fn interval_unit(name: &str) -> Option<(i64, DataType)> {
    Some(match name {
        "year" => (12, MONTHS),
        "quarter" => (3, MONTHS),
        "month" => (1, MONTHS),
        "week" => (7, DAYS),
        "day" => (1, DAYS),
        "hour" => (3_600_000_000, MICROS),
        "minute" => (60_000_000, MICROS),
        "second" => (1_000_000, MICROS),
        "millisecond" => (1000, MICROS),
        "microsecond" => (1, MICROS),
        _ => return None,
    })
}
