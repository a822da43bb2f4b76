//! Types, literals and casts as Spark SQL.

use datafusion::{
    arrow::{datatypes::DataType, util::display::array_value_to_string},
    common::ScalarValue,
};
use unskew_core::error::Result;
use unskew_spark::types::{Type, string};

use super::unsayable;
use crate::data::{hash::spark_type_of, types::type_name};

pub fn type_of(data_type: &DataType) -> Type {
    match data_type {
        DataType::Timestamp(_, None) => Type::EitherTimestamp,
        _ => spark_type_of(data_type).unwrap_or_else(|| Type::Other(type_name(data_type))),
    }
}

fn type_sql(data_type: &DataType) -> Result<String> {
    match type_of(data_type) {
        Type::Other(name) => Err(unsayable(format_args!("the type {name}"))),
        Type::EitherTimestamp => Ok(Type::TimestampNtz.sql()),
        known => Ok(known.sql()),
    }
}

fn text_of(value: &ScalarValue) -> Result<String> {
    Ok(array_value_to_string(&value.to_array()?, 0)?)
}

/// With its own type, which arithmetic on it takes on.
pub fn literal(value: &ScalarValue) -> Result<String> {
    let (data_type, text) = (value.data_type(), text_of(value)?);
    Ok(match value {
        ScalarValue::Null => "NULL".into(),
        _ if value.is_null() => format!("CAST(NULL AS {})", type_sql(&data_type)?),
        ScalarValue::Int64(_) => format!("{text}L"),
        _ if data_type.is_integer() || data_type == DataType::Boolean => text,
        _ if data_type.is_string() => string(&text),
        _ if data_type.is_decimal() => format!("{text}BD"),
        ScalarValue::Float64(Some(number)) if number.is_finite() => format!("{number:?}D"),
        _ if data_type.is_floating() => format!("CAST('{text}' AS {})", type_sql(&data_type)?),
        _ if matches!(data_type, DataType::Date32 | DataType::Timestamp(..)) => {
            format!("{} '{text}'", type_sql(&data_type)?)
        }
        _ => return Err(unsayable(format_args!("a value of type {}", type_name(&data_type)))),
    })
}

/// To be compared with, so that it takes the type of the other side.
pub fn compared_literal(value: &ScalarValue) -> Result<String> {
    match value.data_type() {
        _ if value.is_null() => literal(value),
        DataType::Int64 => text_of(value),
        // Spark reads INT96 as instants, and this text is right for those and for local times.
        DataType::Timestamp(_, None) => Ok(format!("'{}Z'", text_of(value)?)),
        _ => literal(value),
    }
}

pub fn cast(value: &str, from: &DataType, to: &DataType, gives_null: bool) -> Result<String> {
    let is_exact = |kind: &DataType| kind.is_integer() || kind.is_decimal();
    let is_time = |kind: &DataType| matches!(kind, DataType::Date32 | DataType::Timestamp(..));
    let plain = || Ok(format!("{}({value} AS {})", if gives_null { "try_cast" } else { "CAST" }, type_sql(to)?));
    match (from, to) {
        _ if type_of(from) == type_of(to) && !is_time(from) && !to.is_integer() => Ok(value.into()),
        // Spark's narrowest here is wider, and would keep what these cannot.
        (_, DataType::Int8 | DataType::Int16 | DataType::UInt8 | DataType::UInt16 | DataType::UInt32) if gives_null => {
            Err(unsayable(format_args!("try_cast to {}", type_name(to))))
        }
        (DataType::Null, _) | (DataType::Boolean, DataType::Utf8) => plain(),
        _ if to.is_string() && (is_exact(from) || *from == DataType::Date32) => plain(),
        _ if to.is_numeric() && (is_exact(from) || *from == DataType::Boolean) => plain(),
        _ if from.is_floating() && (to.is_floating() || to.is_integer()) => plain(),
        _ if is_time(from) && is_time(to) => plain(),
        (DataType::Utf8, DataType::Date32) if !gives_null => Ok(format!("to_date({value}, 'yyyy-MM-dd')")),
        // Spark reads more spellings, which without this test would be values where the job has nulls.
        (DataType::Utf8, _) if to.is_integer() && gives_null => {
            Ok(format!(r"IF({value} RLIKE '\\A\\s*[+-]?[0-9]+\\s*\\z', {}, NULL)", plain()?))
        }
        (DataType::Utf8, _) if (to.is_integer() || to.is_floating()) && !gives_null => plain(),
        _ if from.is_floating() && to.is_decimal() => {
            Err(unsayable("a cast of a float to a decimal, as in comparing it with a decimal or a sum of integers,"))
        }
        _ => Err(unsayable(format_args!("a cast of {} to {}", type_name(from), type_name(to)))),
    }
}
