//! The shape of nested types, and which types can be stored.

use datafusion::arrow::{
    array::timezone::Tz,
    datatypes::{DataType, Fields, IntervalUnit, TimeUnit},
};
use unskew_core::words::quoted;

/// Arrow writes a deeper schema, but does not read it back.
pub const MAX_DEPTH: usize = 60;

/// The types one level down.
pub fn children(data_type: &DataType) -> Vec<&DataType> {
    use DataType::*;
    match data_type {
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) | Map(item, _) => {
            vec![item.data_type()]
        }
        RunEndEncoded(_, values) => vec![values.data_type()],
        Dictionary(_, values) => vec![values],
        Struct(fields) => fields.iter().map(|field| field.data_type()).collect(),
        _ => Vec::new(),
    }
}

/// The type and all types inside it, each with how many levels are above it.
fn descend(data_type: &DataType) -> impl Iterator<Item = (usize, &DataType)> {
    let mut unseen = vec![(0, data_type)];
    std::iter::from_fn(move || {
        let (depth, next) = unseen.pop()?;
        unseen.extend(children(next).into_iter().map(|child| (depth + 1, child)));
        Some((depth, next))
    })
}

/// How many columns Parquet makes of these.
pub fn leaf_count(fields: &Fields) -> usize {
    fields.iter().flat_map(|field| descend(field.data_type())).filter(|(_, inner)| children(inner).is_empty()).count()
}

pub fn is_too_deep(data_type: &DataType) -> bool {
    descend(data_type).any(|(depth, _)| depth > MAX_DEPTH)
}

/// What in this type cannot be stored and shown again. It completes "The column has".
pub fn flaw(data_type: &DataType) -> Option<String> {
    descend(data_type).find_map(|(depth, inner)| match inner {
        _ if depth > MAX_DEPTH => Some(format!("values that nest more than {MAX_DEPTH} deep, which is the limit")),
        DataType::Timestamp(_, Some(zone)) if zone.parse::<Tz>().is_err() => Some(format!(
            "the time zone {}, which is neither a name such as Europe/Oslo nor an offset such as +01:00",
            quoted(zone)
        )),
        DataType::Union(..) => Some("a union type, which Parquet cannot hold".into()),
        DataType::Struct(fields) if fields.is_empty() => {
            Some("a struct without fields, which Parquet cannot hold".into())
        }
        _ => None,
    })
}

pub fn holds_floats(data_type: &DataType) -> bool {
    descend(data_type).any(|(_, inner)| matches!(inner, DataType::Float32 | DataType::Float64))
}

/// Parquet's intervals end at milliseconds. SQL's have nanoseconds, and can be computed with but not stored.
pub fn holds_fine_intervals(data_type: &DataType) -> bool {
    descend(data_type).any(|(_, inner)| *inner == DataType::Interval(IntervalUnit::MonthDayNano))
}

/// The type's name in the API and in messages.
pub fn type_name(data_type: &DataType) -> String {
    match data_type {
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => "text".into(),
        DataType::Binary | DataType::LargeBinary | DataType::BinaryView | DataType::FixedSizeBinary(_) => {
            "binary".into()
        }
        DataType::Date32 | DataType::Date64 => "date".into(),
        DataType::Time32(_) | DataType::Time64(_) => "time".into(),
        DataType::Timestamp(TimeUnit::Nanosecond, None) => "timestamp_ns".into(),
        DataType::Timestamp(_, None) => "timestamp".into(),
        DataType::Timestamp(_, Some(_)) => "timestamptz".into(),
        DataType::Decimal32(precision, scale)
        | DataType::Decimal64(precision, scale)
        | DataType::Decimal128(precision, scale)
        | DataType::Decimal256(precision, scale) => format!("decimal({precision},{scale})"),
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            format!("list<{}>", type_name(item.data_type()))
        }
        DataType::Struct(fields) => {
            let fields = fields.iter().map(|field| format!("{}: {}", field.name(), type_name(field.data_type())));
            format!("struct<{}>", itertools::join(fields, ", "))
        }
        DataType::Map(..) => "map".into(),
        other => other.to_string().to_lowercase(),
    }
}
