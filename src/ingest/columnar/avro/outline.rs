//! Enough of an Avro schema to step over a record, and to tell what it will cost once decoded.

use std::{collections::HashMap, io};

use itertools::Itertools;
use serde_json::Value;
use unskew_core::{error::Result, words::quoted};

use crate::{
    data::types::MAX_DEPTH,
    ingest::{
        columnar::{
            Opening, VALUE_OVERHEAD,
            runs::take,
            thrift::{malformed, zigzag},
        },
        too_deep, unreadable,
    },
};

#[derive(Clone)]
pub enum Outline {
    Fixed(u64),
    Number,
    /// With the length of its longest symbol.
    Enum(u64),
    Bytes,
    /// The parts of each item: one for an array, and two for a map.
    Items(Vec<Outline>),
    /// With the cost of the branches that are not taken, which are filled with nulls.
    Union(Vec<Outline>, u64),
    Record(Vec<Outline>),
}

struct Parser<'a> {
    opening: &'a Opening,
    named: HashMap<String, Outline>,
    columns: usize,
}

/// Whether it is `int` with `long`, or `float` with `double`, which Spark reads as the wider of the two.
fn is_union_of_numbers(branches: &[Value]) -> bool {
    fn plain_name(branch: &Value) -> Option<&str> {
        branch.as_str().or(branch["type"].as_str()).filter(|_| branch["logicalType"].is_null())
    }
    let names: Vec<_> = branches.iter().map(plain_name).filter(|name| *name != Some("null")).sorted().collect();
    matches!(names[..], [Some("int"), Some("long")] | [Some("double"), Some("float")])
}

fn is_valid_decimal(schema: &Value) -> bool {
    let max_digits = match (schema["type"].as_str(), schema["size"].as_u64()) {
        (Some("bytes"), _) => u64::MAX,
        (Some("fixed"), Some(size)) => ((size as f64 * 8.0 - 1.0) * std::f64::consts::LOG10_2) as u64,
        _ => 0,
    };
    let scale = schema.get("scale").map_or(Some(0), Value::as_u64);
    let digits = schema["precision"].as_u64().zip(scale);
    digits.is_some_and(|(precision, scale)| (1..=max_digits).contains(&precision) && scale <= precision)
}

impl Parser<'_> {
    /// A name can stand for many columns, again and again, so each use of it counts.
    fn count(&mut self, outline: &Outline, depth: usize) -> Result<()> {
        match outline {
            _ if depth > MAX_DEPTH + 1 => Err(too_deep(&self.opening.title)),
            Outline::Union(parts, _) if !parts.iter().all(|part| matches!(part, Outline::Fixed(0))) => parts
                .iter()
                .filter(|part| !matches!(part, Outline::Fixed(0)))
                .try_for_each(|part| self.count(part, depth)),
            Outline::Items(parts) | Outline::Record(parts) if !parts.is_empty() => {
                parts.iter().try_for_each(|part| self.count(part, depth + 1))
            }
            _ => {
                self.columns += 1;
                self.opening.limits.check_columns(self.columns)
            }
        }
    }

    fn leaf(&mut self, outline: Outline, depth: usize) -> Result<Outline> {
        self.count(&outline, depth).map(|()| outline)
    }

    fn parse(&mut self, schema: &mut Value, space: &str, depth: usize) -> Result<Outline> {
        let title = &self.opening.title;
        let bad = |what: &str| unreadable(format!("{title} has an Avro schema with {what}."));
        if let Value::Array(branches) = schema {
            let is_numeric = is_union_of_numbers(branches);
            let branches: Vec<Outline> =
                branches.iter_mut().map(|own| self.parse(own, space, depth)).collect::<Result<_>>()?;
            let nulls = branches.iter().filter(|own| matches!(own, Outline::Fixed(0))).count();
            let is_mixed = branches.len() - nulls > 1 && !is_numeric;
            if is_mixed || nulls > 1 || branches.iter().any(|own| matches!(own, Outline::Union(..))) {
                return Err(bad("a union of several types, which Parquet cannot hold"));
            }
            let unused = branches.iter().map(Outline::null_bytes).fold(0, u64::saturating_add);
            return Ok(Outline::Union(branches, unused));
        }
        if schema["type"].is_object() || schema["type"].is_array() {
            return self.parse(&mut schema["type"], space, depth);
        }
        let kind = schema.as_str().or(schema["type"].as_str()).ok_or_else(|| bad("a field without a type"))?.to_owned();
        if schema["logicalType"] == "decimal" && !is_valid_decimal(schema) {
            // Avro's specification has a reader ignore a logical type that is invalid.
            schema.as_object_mut().and_then(|members| members.remove("logicalType"));
        }
        let whole_name = |name: &str, space: &str| {
            if name.contains('.') || space.is_empty() { name.into() } else { format!("{space}.{name}") }
        };
        let name =
            whole_name(schema["name"].as_str().unwrap_or_default(), schema["namespace"].as_str().unwrap_or(space));
        let outline = match (kind.as_str(), schema.as_object_mut()) {
            ("null", _) => return Ok(Outline::Fixed(0)),
            ("boolean", _) => return self.leaf(Outline::Fixed(1), depth),
            ("float", _) => return self.leaf(Outline::Fixed(4), depth),
            ("double", _) => return self.leaf(Outline::Fixed(8), depth),
            ("int" | "long", _) => return self.leaf(Outline::Number, depth),
            ("bytes", _) => return self.leaf(Outline::Bytes, depth),
            ("string", members) => {
                // A UUID stays text, as in Spark.
                members.and_then(|members| members.remove("logicalType"));
                return self.leaf(Outline::Bytes, depth);
            }
            ("array", Some(_)) => {
                return Ok(Outline::Items(vec![self.parse(&mut schema["items"], space, depth + 1)?]));
            }
            ("map", Some(_)) => {
                return Ok(Outline::Items(vec![Outline::Bytes, self.parse(&mut schema["values"], space, depth + 1)?]));
            }
            ("fixed", Some(_)) => self.leaf(
                Outline::Fixed(
                    schema["size"].as_u64().filter(|&size| size > 0).ok_or_else(|| bad("a `fixed` without a size"))?,
                ),
                depth,
            )?,
            ("enum", Some(_)) => {
                let symbols = schema["symbols"].as_array().into_iter().flatten().filter_map(Value::as_str);
                self.leaf(Outline::Enum(symbols.map(str::len).max().unwrap_or(0) as u64), depth)?
            }
            ("record" | "error", Some(_)) => {
                let fields = schema["fields"]
                    .as_array_mut()
                    .filter(|own| own.iter().all(Value::is_object))
                    .ok_or_else(|| bad("a record without fields"))?;
                let space = name.rsplit_once('.').unwrap_or_default().0;
                let fields: Vec<Outline> = fields
                    .iter_mut()
                    .map(|own| self.parse(&mut own["type"], space, depth + 1))
                    .collect::<Result<_>>()?;
                Outline::Record(fields)
            }
            _ => {
                let known = self.named.get(&whole_name(&kind, space)).or(self.named.get(&kind)).cloned();
                let known = known
                    .ok_or_else(|| bad(&format!("the type {}, which is unknown or holds itself", quoted(&kind))))?;
                return self.leaf(known, depth);
            }
        };
        self.named.insert(name, outline.clone());
        Ok(outline)
    }
}

impl Outline {
    /// Also takes from `schema` what the reader should not act on.
    pub fn of(schema: &mut Value, opening: &Opening) -> Result<Self> {
        Parser { opening, named: HashMap::new(), columns: 0 }.parse(schema, "", 0)
    }

    fn null_bytes(&self) -> u64 {
        match self {
            Self::Fixed(size) => VALUE_OVERHEAD.max(*size),
            Self::Union(_, unused) => *unused,
            Self::Record(fields) => fields.iter().map(Self::null_bytes).fold(VALUE_OVERHEAD, u64::saturating_add),
            _ => VALUE_OVERHEAD,
        }
    }

    /// Steps over one value and adds its decoded bytes to `cost`. Stops early once that is over `most`.
    pub fn step(&self, input: &mut &[u8], cost: &mut u64, most: u64) -> io::Result<()> {
        let own = match self {
            Self::Fixed(size) => take(input, *size)?.len() as u64,
            Self::Number => zigzag(input).map(|_| 0)?,
            Self::Enum(longest) => zigzag(input).map(|_| *longest)?,
            Self::Bytes => zigzag(input).and_then(|length| take(input, length as u64))?.len() as u64,
            Self::Union(branches, unused) => {
                let branch =
                    branches.get(zigzag(input)? as usize).ok_or_else(|| malformed("a union has no such branch"))?;
                branch.step(input, cost, most)?;
                if matches!(branch, Self::Fixed(0)) { *unused } else { return Ok(()) }
            }
            Self::Record(fields) => fields.iter().try_for_each(|field| field.step(input, cost, most)).map(|()| 0)?,
            Self::Items(parts) => {
                while *cost <= most
                    && let count @ (..=-1 | 1..) = zigzag(input)?
                {
                    // A negative count is followed by the block's size.
                    if count < 0 {
                        zigzag(input)?;
                    }
                    for _ in 0..count.unsigned_abs() {
                        parts.iter().try_for_each(|part| part.step(input, cost, most))?;
                        if *cost > most {
                            break;
                        }
                    }
                }
                0
            }
        };
        *cost = cost.saturating_add(own).saturating_add(VALUE_OVERHEAD);
        Ok(())
    }
}
