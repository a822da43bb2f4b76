//! The columns that folders such as `day=2024-02-29` add, typed as Spark types them.

use std::collections::HashMap;

use chrono::{NaiveDate, NaiveDateTime};
use datafusion::{
    arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field, Fields},
    common::ScalarValue,
};
use itertools::Itertools;
use unskew_core::{error::Result, words::quoted};

use super::unescaped;
use crate::{
    data::types::type_name,
    ingest::{
        options::{Options, timestamp_type},
        unreadable,
    },
};

const HIVE_NULL: &str = "__HIVE_DEFAULT_PARTITION__";

type Values = Vec<Option<String>>;

fn pairs(path: &str) -> impl Iterator<Item = (String, &str)> {
    let pairs = path.split('/').dropping_back(1).filter_map(|folder| folder.split_once('='));
    pairs.filter(|(column, _)| !column.is_empty()).map(|(column, value)| (unescaped(column), value))
}

/// The columns, and each path's values in a form that casts to their types.
pub fn of_paths(paths: &[&str], options: &Options, warnings: &mut Vec<String>) -> Result<(Fields, Vec<Values>)> {
    let folded = |path: &str| pairs(path).map(|(column, _)| column.to_lowercase()).collect_vec();
    let Some(&first) = paths.first() else { return Ok(Default::default()) };
    let wanted = folded(first);
    if let Some(repeated) = wanted.iter().duplicates().next() {
        return Err(unreadable(format!("{} has the partition column {} twice.", quoted(first), quoted(repeated))));
    }
    if let Some(other) = paths.iter().find(|path| folded(path) != wanted) {
        let own = folded(other);
        let column = wanted.iter().zip_longest(&own).find(|pair| pair.clone().both().is_none_or(|(a, b)| a != b));
        return Err(unreadable(format!(
            "{} and {} are not parts of one table: their partition folders differ at the column {}.",
            quoted(first),
            quoted(other),
            quoted(column.map_or("", |pair| pair.into_left()))
        )));
    }
    let value = |(_, text): (String, &str)| (text != HIVE_NULL && !text.is_empty()).then(|| unescaped(text));
    let mut rows: Vec<Values> = paths.iter().map(|path| pairs(path).map(value).collect()).collect();
    let mut fields = Vec::new();
    for (index, (name, _)) in pairs(first).enumerate() {
        let own = || rows.iter().flat_map(|row| &row[index]).map(|text| read(text).0).reduce(wider);
        let data_type = options.type_of(&name).or_else(own).unwrap_or(DataType::Utf8);
        if data_type != DataType::Utf8 {
            warnings.extend(convert(&name, &data_type, rows.iter_mut().flat_map(|row| &mut row[index]))?);
        }
        fields.push(Field::new(name, data_type, true));
    }
    Ok((fields.into(), rows))
}

/// Rewrites the texts plainly, and warns if two become one value.
fn convert<'a>(name: &str, to: &DataType, texts: impl Iterator<Item = &'a mut String>) -> Result<Option<String>> {
    let (mut spellings, mut warning) = (HashMap::new(), None);
    for text in texts {
        let plain = read(text).1;
        let value = ScalarValue::from(plain.as_str()).cast_to(to).map_err(|_| {
            unreadable(format!(
                "Column {} was to be {}, but has the folder {}.",
                quoted(name),
                type_name(to),
                quoted(text)
            ))
        })?;
        let earlier = spellings.entry(value).or_insert_with(|| text.clone());
        if earlier != text && warning.is_none() {
            let (column, both) = (quoted(name), format!("{} and {}", quoted(earlier), quoted(text)));
            warning = Some(format!(
                "Column {column}: the folders {both} are one key, as in Spark. `type={name}:text` keeps them apart."
            ));
        }
        *text = plain;
    }
    Ok(warning)
}

/// The first type that Spark tries and that fits, and the value written plainly.
fn read(text: &str) -> (DataType, String) {
    if let Some(whole) = whole_number(text) {
        let digits = whole.unsigned_abs().checked_ilog10().unwrap_or(0) as u8 + 1;
        let data_type = match (text.parse::<i32>(), text.parse::<i64>()) {
            (Ok(_), _) => DataType::Int32,
            (_, Ok(_)) => DataType::Int64,
            _ => DataType::Decimal128(digits, 0),
        };
        if digits <= DECIMAL128_MAX_PRECISION {
            return (data_type, whole.to_string());
        }
    }
    // Java takes `1d` and `2f` for numbers, and only these spellings of what is not one.
    let number = text.trim().strip_suffix(['d', 'D', 'f', 'F']).unwrap_or(text.trim());
    let is_numeral = number.bytes().any(|byte| byte.is_ascii_digit());
    if number.parse::<f64>().is_ok()
        && (is_numeral || ["NaN", "Infinity"].contains(&text.trim_start_matches(['+', '-'])))
    {
        return (DataType::Float64, number.into());
    }
    let is_time = |time: NaiveDateTime| text.len() <= 21 && text.starts_with(&time.format("%F %T").to_string());
    let data_type = match (text.parse::<NaiveDate>(), NaiveDateTime::parse_from_str(text, "%F %T%.f")) {
        (Ok(date), _) if text.len() == 10 && date.to_string() == text => DataType::Date32,
        (_, Ok(time)) if is_time(time) => timestamp_type(true),
        _ => DataType::Utf8,
    };
    (data_type, text.into())
}

/// Also `12E3` and `1.5E3`, which have no digit after the point.
fn whole_number(text: &str) -> Option<i128> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let shift = exponent.parse::<u32>().ok()?.checked_sub(fraction.len() as u32)?;
    let digits = fraction.bytes().all(|byte| byte.is_ascii_digit()).then(|| format!("{whole}{fraction}"))?;
    digits.parse::<i128>().ok()?.checked_mul(10_i128.checked_pow(shift)?)
}

fn wider(first: DataType, second: DataType) -> DataType {
    use DataType::*;
    let digits = |own: &DataType| match *own {
        Int32 => Some(10),
        Int64 => Some(20),
        Decimal128(digits, _) => Some(digits),
        _ => None,
    };
    match (&first, &second) {
        _ if first == second => first,
        (Int32, Int64 | Float64) | (Date32, Timestamp(..)) => second,
        (Int64 | Float64, Int32) | (Timestamp(..), Date32) => first,
        _ => digits(&first).zip(digits(&second)).map_or(Utf8, |(first, second)| Decimal128(first.max(second), 0)),
    }
}
