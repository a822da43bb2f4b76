//! `drop_keys`: removes the rows of named keys from a step's inputs. It changes the answer, so it
//! runs only when asked, and says what it removed.

use datafusion::{
    arrow::{
        array::{ArrayRef, AsArray, RecordBatch, StringArray},
        compute::{CastOptions, cast, cast_with_options, concat_batches},
        datatypes::{DataType, Float64Type, SchemaRef},
    },
    common::ScalarValue,
};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use crate::{
    error::{Code, Result},
    native::{
        engine::{
            key_set::{KeySet, shuffle_hashes},
            operators::pick::{Pick, Rule},
        },
        profile::{Profile, Source},
    },
    skew::Side,
    words,
};

pub const MOST_HOTTEST: usize = 100;

/// Keys whose rows are removed from the step's inputs. This changes the answer.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DropKeys {
    /// Drops keys with a null in any column.
    #[serde(default)]
    pub nulls: bool,
    /// Keys to drop, each a list with one value for each key column.
    #[serde(default)]
    pub values: Vec<Vec<Value>>,
    /// Also drops this many of the most frequent keys that remain.
    #[serde(default)]
    #[schema(maximum = 100)]
    pub hottest: usize,
}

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

impl DropKeys {
    /// The keys to drop by value: those named, then the hottest of the others.
    pub fn resolve(&self, profile: &Profile) -> Result<RecordBatch> {
        let schema = profile.keys.schema();
        let named: Vec<RecordBatch> = self
            .values
            .iter()
            .map(|key| parse_key(key, &schema))
            .try_collect()
            .map_err(|cause| Code::InvalidSpec.because(cause))?;
        let named = concat_batches(&schema, &named)?;
        let known = profile.keys.columns();
        let positions = KeySet::new(named.clone()).positions(known, &shuffle_hashes(known)?)?;
        let remaining = (0..positions.len())
            .filter(|&key| positions[key] == KeySet::ABSENT && !(self.nulls && profile.has_null(key)));
        let rows = |key: &usize| profile.sides.iter().map(|side| side.counts[*key]).sum::<u64>();
        let hottest = remaining.sorted_by_key(|key| std::cmp::Reverse(rows(key))).take(self.hottest);
        Ok(concat_batches(&schema, [&named, &profile.select(hottest)?])?)
    }

    pub fn apply(&self, source: &Source, listed: &RecordBatch) -> Source {
        source.filtered(Pick {
            keys: source.keys.clone(),
            rule: Rule::Except { listed: KeySet::new(listed.clone()), nulls: self.nulls },
        })
    }

    pub fn warning(&self, listed: &RecordBatch, sources: &[Source], before: &Profile, after: &Profile) -> String {
        const NAMED: usize = 20;
        let mut keys: Vec<String> = self.nulls.then(|| "nulls".to_owned()).into_iter().collect();
        keys.extend((0..listed.num_rows()).take(NAMED).map(|row| Profile::key_in(listed, row).to_string()));
        if listed.num_rows() > NAMED {
            keys.push(format!("{} more", listed.num_rows() - NAMED));
        }
        let rows = |profile: &Profile, side: Side| profile.sides[side].survey.sketch.rows();
        let dropped = Side::BOTH.into_iter().zip(sources).map(|(side, source)| {
            format!("{} of {}", words::counted(rows(before, side) - rows(after, side), "row"), source.name)
        });
        let keys = if keys.is_empty() { "no keys".into() } else { keys.join(", ") };
        format!("drop_keys changed the answer: it dropped {} ({keys}).", dropped.format(" and "))
    }
}
