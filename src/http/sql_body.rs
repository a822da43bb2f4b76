//! A job whose body is its SQL, and whose other fields are in the query.

use serde_json::{Map, Value, json};
use unskew_core::error::{Code, Result};

pub const MEDIA_TYPE: &str = "application/sql";
const MAPS: [&str; 2] = ["variables", "spark_conf"];
const TEXTS: [&str; 5] = ["name", "event_log", "engine", "dialect", "strategy"];

/// The entries of `variables=day=1`, `variables.day=1`, `variables[day]=1` or `variables={"day": 1}`.
fn entries(suffix: &str, value: &str) -> Option<Map<String, Value>> {
    let name = suffix.strip_prefix('.').or_else(|| suffix.strip_prefix('[')?.strip_suffix(']'));
    let (name, value) = match name {
        Some(name) => (name, value),
        None if value.starts_with('{') => return serde_json::from_str(value).ok(),
        None => value.split_once('=').filter(|_| suffix.is_empty())?,
    };
    Some(Map::from_iter([(name.into(), value.into())]))
}

/// The same job as JSON, whose parser names any fault.
pub fn spec(sql: Vec<u8>, query: &str) -> Result<Vec<u8>> {
    let sql = String::from_utf8(sql).map_err(|_| Code::MalformedRequest.because("The SQL is not UTF-8."))?;
    let mut spec = json!({});
    let mut compare = Vec::new();
    for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
        if let Some((map, suffix)) = MAPS.iter().find_map(|map| Some((*map, name.strip_prefix(map)?))) {
            let invalid = || {
                Code::InvalidParameter.because(format!("In the query, `{map}` takes NAME=VALUE, once for each name."))
            };
            entries(suffix, &value).ok_or_else(invalid)?.into_iter().for_each(|(name, value)| spec[map][name] = value);
        } else if name == "compare" {
            compare.extend(value.split(',').map(Value::from));
        } else {
            let parsed = serde_json::from_str(&value).ok().filter(|_| !TEXTS.contains(&&*name));
            spec[&*name] = parsed.unwrap_or_else(|| value.into());
        }
    }
    (spec["sql"], spec["compare"]) = (sql.trim_start_matches('\u{feff}').into(), compare.into());
    Ok(serde_json::to_vec(&spec)?)
}
