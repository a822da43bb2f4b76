//! What the fields of a job mean wherever they are given: in a spec, as flags, or in Python.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, de};
use serde_json::Value;

use crate::words;

pub const DEFAULT_BROADCAST_LIMIT: u64 = 128 << 20;
pub const DEFAULT_MAX_PARTITIONS: usize = 10_000;

/// Reads `variables` or `spark_conf`. Numbers and booleans are taken as their text.
pub fn texts<'de, D: Deserializer<'de>>(deserializer: D) -> Result<BTreeMap<String, String>, D::Error> {
    let text = |(name, value): (String, Value)| match value {
        Value::String(text) => Ok((name, text)),
        Value::Number(_) | Value::Bool(_) => Ok((name, value.to_string())),
        _ => Err(de::Error::custom(format_args!("{} must be a text, a number or a boolean", words::quoted(&name)))),
    };
    BTreeMap::deserialize(deserializer)?.into_iter().map(text).collect()
}

/// Whether a number can be a job's `sample`.
pub fn is_a_share(number: f64) -> bool {
    number > 0.0 && number <= 1.0
}
