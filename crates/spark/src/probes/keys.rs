//! How a probe identifies a key, and how it returns a key's value.
//!
//! Values come back as whole numbers or strings, so that neither the client nor the session's time zone changes them.

use chrono::{DateTime, NaiveDate, NaiveDateTime, SecondsFormat};
use itertools::Itertools;
use serde_json::Value;
use unskew_core::skew::report::keys::Key;

use crate::types::Type;

/// The SQL for a key's id in a profile: a hash whose lowest bit tells whether the key holds a null.
pub fn id_of(keys: &[String]) -> String {
    let nulls = keys.iter().map(|key| format!("{key} IS NULL")).collect_vec();
    format!("((xxhash64({}, {}) & -2) | IF({}, 1, 0))", keys.join(", "), nulls.join(", "), nulls.join(" OR "))
}

/// The SQL that tests whether `id` is one of `ids`.
pub fn ids_in(id: &str, ids: &[u64]) -> String {
    if ids.is_empty() {
        "false".into()
    } else {
        format!("{id} IN ({})", ids.iter().map(|&id| format!("{}L", id as i64)).format(", "))
    }
}

/// The select list that returns the key columns in the form that [`decode`] reads.
pub fn encode(columns: &[String], types: &[Type]) -> String {
    let encoded = |(column, kind): (&String, &Type)| match kind {
        Type::Boolean | Type::Integer(_) | Type::String | Type::Char(_) => column.clone(),
        Type::Binary => format!("hex({column})"),
        Type::Date => format!("unix_date({column})"),
        Type::Timestamp => format!("unix_micros({column})"),
        _ => format!("CAST({column} AS STRING)"),
    };
    columns.iter().zip(types).map(encoded).join(", ")
}

/// The key as reports show it.
pub fn decode(values: &[Value], types: &[Type]) -> Key {
    Key(values.iter().zip(types).map(|(value, kind)| decoded(value, kind).unwrap_or_else(|| value.clone())).collect())
}

fn decoded(value: &Value, kind: &Type) -> Option<Value> {
    // JSON has no NaN or infinity, so those stay strings.
    let float = |text: String| serde_json::from_str(&text).unwrap_or(Value::String(text));
    Some(match *kind {
        Type::Float => float(format!("{:?}", value.as_str()?.parse::<f32>().ok()?)),
        Type::Double => float(format!("{:?}", value.as_str()?.parse::<f64>().ok()?)),
        Type::Decimal(..) => without_exponent(value.as_str()?)?.into(),
        Type::Date => NaiveDate::from_epoch_days(value.as_i64()?.try_into().ok()?)?.to_string().into(),
        Type::Timestamp => {
            DateTime::from_timestamp_micros(value.as_i64()?)?.to_rfc3339_opts(SecondsFormat::AutoSi, true).into()
        }
        Type::TimestampNtz => {
            format!("{:?}", NaiveDateTime::parse_from_str(value.as_str()?, "%Y-%m-%d %H:%M:%S%.f").ok()?).into()
        }
        _ => return None,
    })
}

/// Without ANSI mode, Spark writes a small decimal as `1.20E-7`. This gives `0.000000120`.
fn without_exponent(decimal: &str) -> Option<String> {
    let (mantissa, exponent) = decimal.split_once("E-")?;
    let sign = if mantissa.starts_with('-') { "-" } else { "" };
    let zeros = "0".repeat(usize::from(exponent.parse::<u8>().ok()?).checked_sub(1)?);
    Some(format!("{sign}0.{zeros}{}", mantissa.replace(['-', '.'], "")))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn keys_read_as_they_do_in_a_dataset() {
        for (kind, returned, shown) in [
            (Type::Timestamp, json!(1_710_054_000_120_000_i64), json!("2024-03-10T07:00:00.120Z")),
            (Type::TimestampNtz, json!("2024-03-10 02:30:00"), json!("2024-03-10T02:30:00")),
            (Type::Date, json!(-1), json!("1969-12-31")),
            (Type::Float, json!("0.1"), json!(0.1)),
            (Type::Double, json!("1.0E21"), json!(1e21)),
            (Type::Double, json!("-Infinity"), json!("-inf")),
            (Type::Decimal(10, 9), json!("-1.20E-7"), json!("-0.000000120")),
            (Type::Decimal(10, 8), json!("0E-8"), json!("0.00000000")),
            (Type::Decimal(4, 2), json!("9.90"), json!("9.90")),
            (Type::Date, Value::Null, Value::Null),
        ] {
            assert_eq!(decode(&[returned], &[kind]), Key(vec![shown]));
        }
    }
}
