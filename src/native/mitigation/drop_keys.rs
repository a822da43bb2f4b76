//! `drop_keys` as an operator.

use datafusion::{
    arrow::{
        array::{ArrayRef, AsArray, RecordBatch, StringArray},
        compute::{CastOptions, cast, cast_with_options, concat_batches},
        datatypes::{DataType, Float64Type, SchemaRef},
    },
    common::ScalarValue,
};
use itertools::Itertools;
use serde_json::Value;
use unskew_core::{
    error::{Code, Result},
    skew::drop_keys::DropKeys,
    words,
};

use crate::{
    data::hash::shuffle_hashes,
    native::{
        engine::{
            key_set::KeySet,
            operators::pick::{Pick, Rule},
        },
        profile::{Profiled, Source},
    },
};

/// One key as a row of `schema`, or why it cannot be one.
pub fn parse_key(parts: &[Value], schema: &SchemaRef) -> Result<RecordBatch, String> {
    if parts.len() != schema.fields().len() {
        return Err(format!(
            "The key has {}, and this value has {}.",
            words::counted(schema.fields().len() as u64, "column"),
            parts.len()
        ));
    }
    let columns = parts.iter().zip(schema.fields()).map(|(part, field)| {
        parse_part(part, field.data_type())
            .ok_or_else(|| format!("{} is not a value of the key's type.", words::shorten(&part.to_string(), 80)))
    });
    RecordBatch::try_new(schema.clone(), columns.try_collect()?).map_err(|error| error.to_string())
}

fn parse_part(part: &Value, data_type: &DataType) -> Option<ArrayRef> {
    let text = match part {
        Value::Null => return ScalarValue::try_new_null(data_type).ok()?.to_array().ok(),
        Value::String(text) => text.clone(),
        Value::Number(_) | Value::Bool(_) => part.to_string(),
        Value::Array(_) | Value::Object(_) => return None,
    };
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let value = cast_with_options(&StringArray::from(vec![text]), data_type, &strict).ok()?;
    if !data_type.is_floating() {
        return Some(value);
    }
    let canonical = cast(&value, &DataType::Float64)
        .ok()?
        .as_primitive::<Float64Type>()
        .unary::<_, Float64Type>(|number| number + 0.0);
    cast(&canonical, data_type).ok()
}

/// The keys to drop by value: those named, then the hottest of the others.
pub fn resolve(drop_keys: &DropKeys, profile: &Profiled) -> Result<RecordBatch> {
    let schema = profile.values.schema();
    let named: Vec<RecordBatch> = drop_keys
        .values
        .iter()
        .map(|key| parse_key(key, &schema))
        .try_collect()
        .map_err(|cause| Code::InvalidSpec.because(cause))?;
    let named = concat_batches(&schema, &named)?;
    let known = profile.values.columns();
    let positions = KeySet::new(named.clone()).positions(known, &shuffle_hashes(known)?)?;
    let hottest = drop_keys.hottest(profile, |key| positions[key] != KeySet::ABSENT);
    Ok(concat_batches(&schema, [&named, &profile.select(hottest)?])?)
}

pub fn apply(drop_keys: &DropKeys, source: &Source, listed: &RecordBatch) -> Source {
    source.filtered(Pick {
        keys: source.keys.clone(),
        rule: Rule::Except { listed: KeySet::new(listed.clone()), nulls: drop_keys.nulls },
    })
}
