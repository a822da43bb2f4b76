//! A Delta table's schema, which is Spark's JSON.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use serde_json::Value;
use unskew_core::{
    error::{Error, Result},
    limits::Limits,
    words::quoted,
};
use unskew_spark::types::Type;

use super::unsupported;
use crate::ingest::{columnar::check_schema, options::timestamp_type, unreadable};

fn damaged() -> Error {
    unreadable("The Delta log is damaged: its schema does not parse.")
}

/// `is_stored` gives the names that column mapping puts in the files.
pub fn parse(json: &str, is_stored: bool, limits: Limits) -> Result<SchemaRef> {
    let schema = Schema::new(fields(&serde_json::from_str(json).map_err(|_| damaged())?, is_stored)?);
    check_schema("The Delta table", &schema, limits)?;
    Ok(Arc::new(schema))
}

fn fields(parent: &Value, is_stored: bool) -> Result<Fields> {
    let field = |field: &Value| {
        let name = if is_stored { &field["metadata"]["delta.columnMapping.physicalName"] } else { &field["name"] };
        Ok(Field::new(name.as_str().ok_or_else(damaged)?, data_type(&field["type"], is_stored)?, true))
    };
    parent["fields"].as_array().ok_or_else(damaged)?.iter().map(field).collect()
}

fn data_type(kind: &Value, is_stored: bool) -> Result<DataType> {
    let inner = |name: &str, member: &str, is_nullable| {
        Ok::<_, Error>(Field::new(name, data_type(&kind[member], is_stored)?, is_nullable))
    };
    Ok(match kind.as_str().or(kind["type"].as_str()).ok_or_else(damaged)? {
        "struct" => DataType::Struct(fields(kind, is_stored)?),
        "array" => DataType::List(inner("element", "elementType", true)?.into()),
        "map" => {
            let entries = DataType::Struct(
                [inner("key", "keyType", false)?, inner("value", "valueType", true)?].into_iter().collect(),
            );
            DataType::Map(Field::new("key_value", entries, false).into(), false)
        }
        "string" | "void" => DataType::Utf8,
        "binary" => DataType::Binary,
        "boolean" => DataType::Boolean,
        "byte" => DataType::Int8,
        "short" => DataType::Int16,
        "integer" => DataType::Int32,
        "long" => DataType::Int64,
        "float" => DataType::Float32,
        "double" => DataType::Float64,
        "date" => DataType::Date32,
        "timestamp" => timestamp_type(true),
        "timestamp_ntz" => timestamp_type(false),
        other => match Type::parse(other) {
            Some(Type::Decimal(precision, scale)) => DataType::Decimal128(precision, scale),
            _ => return Err(unsupported(format_args!("has a column of the type {}", quoted(other)))),
        },
    })
}
