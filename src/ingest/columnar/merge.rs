//! One schema for files whose columns differ, matched by name at every depth.

use std::{collections::HashMap, sync::Arc};

use datafusion::arrow::datatypes::{
    DECIMAL128_MAX_PRECISION, DataType, Field, FieldRef, Fields, Schema, SchemaRef, TimeUnit,
};
use itertools::Itertools;
use unskew_core::{
    error::{Error, Result},
    limits::Limits,
    words::quoted,
};

use super::check_schema;
use crate::{
    data::types::type_name,
    ingest::{Shape, folder::Layout, names, options::Options, unreadable},
};

const NAMED_IN_WARNING: usize = 10;

/// One type for each kind of value, so that equal keys hash alike whatever wrote them.
pub fn plain_type(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Dictionary(_, values) => plain_type(values),
        DataType::RunEndEncoded(_, values) => plain_type(values.data_type()),
        DataType::LargeUtf8 | DataType::Utf8View | DataType::Null => DataType::Utf8,
        DataType::LargeBinary | DataType::BinaryView => DataType::Binary,
        DataType::Float16 => DataType::Float32,
        DataType::Decimal32(precision, scale) | DataType::Decimal64(precision, scale) => {
            DataType::Decimal128(*precision, *scale)
        }
        // Parquet has no seconds.
        DataType::Timestamp(TimeUnit::Second, zone) => DataType::Timestamp(TimeUnit::Millisecond, zone.clone()),
        DataType::Time32(TimeUnit::Second) => DataType::Time32(TimeUnit::Millisecond),
        other => other.clone(),
    }
}

/// Two types that no one type holds.
struct Conflict {
    /// From the innermost field out.
    path: Vec<String>,
    types: [DataType; 2],
}

fn merged_field(first: &Field, second: &Field) -> Result<Field, Conflict> {
    let data_type = merged(first.data_type(), second.data_type())?;
    Ok(Field::new(first.name(), data_type, first.is_nullable() || second.is_nullable()))
}

fn merged_fields(first: &Fields, second: &Fields) -> Result<Fields, Conflict> {
    let (twins, mut fields) = (names::matching_fields(first, second), Vec::new());
    let mut is_new = vec![true; second.len()];
    for (field, twin) in first.iter().zip(twins) {
        fields.push(match twin {
            None => Field::clone(field).with_nullable(true),
            Some(twin) => {
                is_new[twin] = false;
                merged_field(field, &second[twin]).map_err(|mut conflict| {
                    conflict.path.push(field.name().clone());
                    conflict
                })?
            }
        });
    }
    let new = second.iter().zip(is_new).filter(|(_, is_new)| *is_new);
    Ok(fields.into_iter().chain(new.map(|(field, _)| Field::clone(field).with_nullable(true))).collect())
}

/// Numbers and times widen where nothing is lost by it.
fn merged(first: &DataType, second: &DataType) -> Result<DataType, Conflict> {
    use DataType::*;
    let conflict = || Conflict { path: Vec::new(), types: [first.clone(), second.clone()] };
    let wider = || if first.primitive_width() >= second.primitive_width() { first.clone() } else { second.clone() };
    Ok(match (first, second) {
        _ if first == second => first.clone(),
        // A file in which the column is all null may not know its type.
        (Null, known) | (known, Null) => known.clone(),
        (Struct(first), Struct(second)) => Struct(merged_fields(first, second)?),
        (
            List(first) | LargeList(first) | FixedSizeList(first, _),
            List(second) | LargeList(second) | FixedSizeList(second, _),
        ) => List(merged_field(first, second)?.into()),
        (Map(entries, _), Map(others, _))
            if let (Struct(first), Struct(second)) = (entries.data_type(), others.data_type()) =>
        {
            let pair: Fields =
                first.iter().zip(second).map(|(first, second)| merged_field(first, second)).try_collect()?;
            Map(Field::new(entries.name(), Struct(pair), false).into(), false)
        }
        _ if (&plain_type(first), &plain_type(second)) != (first, second) => {
            merged(&plain_type(first), &plain_type(second))?
        }
        _ if first.is_signed_integer() && second.is_signed_integer() => wider(),
        _ if first.is_unsigned_integer() && second.is_unsigned_integer() => wider(),
        _ if first.is_floating() && second.is_floating() => wider(),
        (&Decimal128(precision, scale), &Decimal128(other_precision, other_scale)) => {
            let whole =
                (i16::from(precision) - i16::from(scale)).max(i16::from(other_precision) - i16::from(other_scale));
            let precision = u8::try_from(whole + i16::from(scale.max(other_scale))).ok();
            Decimal128(
                precision.filter(|&own| own <= DECIMAL128_MAX_PRECISION).ok_or_else(conflict)?,
                scale.max(other_scale),
            )
        }
        (Timestamp(unit, zone), Timestamp(other_unit, other_zone)) if zone.is_some() == other_zone.is_some() => {
            Timestamp(*unit.max(other_unit), zone.clone())
        }
        _ => return Err(conflict()),
    })
}

/// The different schemas of a table's files, each with the first file that has it.
#[derive(Default)]
pub struct Schemas {
    places: HashMap<Fields, usize>,
    seen: Vec<(String, Fields)>,
}

impl Schemas {
    pub fn add(&mut self, title: &str, schema: &SchemaRef) {
        let bare = |field: &FieldRef| Field::new(field.name(), field.data_type().clone(), true);
        let fields: Fields = schema.fields().iter().map(bare).collect();
        if !fields.is_empty() && *self.places.entry(fields.clone()).or_insert(self.seen.len()) == self.seen.len() {
            self.seen.push((title.into(), fields));
        }
    }

    /// Whether every file has the table's columns as they are, up to those of the folders.
    pub fn are_just_those_of(&self, shape: &Shape) -> bool {
        let [(_, own)] = self.seen.as_slice() else { return false };
        let all = shape.schema.fields();
        shape.has_own_names()
            && shape.in_folders.iter().copied().eq(own.len()..all.len())
            && all.get(..own.len()) == Some(own)
    }

    /// The table's columns. `options` may name types for them.
    pub fn shape(
        &self,
        layout: &Layout,
        options: &Options,
        limits: Limits,
        warnings: &mut Vec<String>,
    ) -> Result<Shape> {
        if let Some(snapshot) = &layout.delta {
            if !options.r#type.is_empty() {
                return Err(unreadable("A Delta table has the types of its log, so `type` does not apply."));
            }
            return Ok(Shape::of_delta(snapshot, &layout.columns));
        }
        let (first, mut all) = self.seen.first().cloned().ok_or_else(|| unreadable("The file has no columns."))?;
        // What the files hold there does not matter, or is converted anyway.
        let is_overruled = |name: &str| {
            options.type_of(name).is_some() || layout.columns.iter().any(|own| own.name().eq_ignore_ascii_case(name))
        };
        let untyped = |fields: &Fields| -> Fields {
            let untyped = |field: &FieldRef| Arc::new(Field::new(field.name(), DataType::Null, true));
            fields.iter().map(|field| if is_overruled(field.name()) { untyped(field) } else { field.clone() }).collect()
        };
        for (title, fields) in &self.seen[1..] {
            if names::matching_fields(fields, &all).iter().all(Option::is_none) {
                return Err(unreadable(format!(
                    "{first} and {title} are not parts of one dataset: they share no column."
                )));
            }
            all = merged_fields(&all, &untyped(fields))
                .map_err(|conflict| self.blame(title, &untyped(fields), conflict))?;
            limits.check_columns(all.len())?;
        }
        warnings.extend(self.gaps(&all));

        let names = all.iter().map(|field| field.name().clone()).collect_vec();
        let asked = options.without_types_of(&layout.columns).types_of(&names)?;
        let typed = all.iter().zip(asked).map(|(field, asked)| {
            Field::new(field.name(), asked.unwrap_or_else(|| plain_type(field.data_type())), true)
        });
        let shape = Shape::new(&Schema::new(typed.collect_vec()), &layout.columns);
        check_schema("The table", &shape.schema, limits)?;
        Ok(shape)
    }

    /// Names the first file that the one with `fields` conflicts with.
    fn blame(&self, title: &str, fields: &Fields, in_all: Conflict) -> Error {
        let pairwise = self.seen.iter().find_map(|(other, own)| Some((other, merged_fields(own, fields).err()?)));
        let (other, Conflict { path, types }) = pairwise.unwrap_or((&self.seen[0].0, in_all));
        let cure = if path.len() == 1 { "; the `type` option converts both" } else { "" };
        let (column, [first, second]) = (quoted(&path.iter().rev().join(".")), types.map(|own| type_name(&own)));
        unreadable(format!(
            "{other} and {title} are not parts of one dataset: {column} is {first} in one and {second} in the other{cure}."
        ))
    }

    fn gaps(&self, all: &Fields) -> Option<String> {
        let lacking = self.seen.iter().flat_map(|(title, fields)| {
            let twins = all.iter().zip(names::matching_fields(all, fields));
            twins.filter(|(_, twin)| twin.is_none()).map(move |(field, _)| (field.name(), title))
        });
        let lacking = lacking.unique_by(|(name, _)| *name).take(NAMED_IN_WARNING);
        let lacking = lacking.map(|(name, title)| format!("{} in {title}", quoted(name))).join(", ");
        (!lacking.is_empty()).then(|| {
            format!(
                "The files' columns were merged by name. Those that a file lacks are null there, such as {lacking}."
            )
        })
    }
}
