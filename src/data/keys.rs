//! Keys as reports show them.

use datafusion::arrow::{
    array::{Array, ArrayRef},
    datatypes::DataType,
    util::display::array_value_to_string,
};
use serde_json::Value;
use unskew_core::skew::report::keys::Key;

/// A key for each row.
pub fn keys_of(columns: &[ArrayRef]) -> Vec<Key> {
    let rows = 0..columns.first().map_or(0, |column| column.len());
    rows.map(|row| key_at(columns, row)).collect()
}

pub fn key_at(columns: &[ArrayRef], row: usize) -> Key {
    Key(columns.iter().map(|column| json_value(column, row)).collect())
}

fn json_value(column: &ArrayRef, row: usize) -> Value {
    if column.logical_nulls().is_some_and(|nulls| nulls.is_null(row)) {
        return Value::Null;
    }
    let text = array_value_to_string(column, row).unwrap_or_else(|error| error.to_string());
    let kind = column.data_type();
    let is_json_literal = kind.is_integer() || kind.is_floating() || *kind == DataType::Boolean;
    is_json_literal.then(|| serde_json::from_str(&text).ok()).flatten().unwrap_or(Value::String(text))
}
