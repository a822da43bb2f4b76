//! JSON in text, as Jackson reads and writes it for Spark.

use std::fmt;

use base64::{Engine, prelude::BASE64_STANDARD};
use datafusion::arrow::datatypes::DataType;
use itertools::Itertools;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use unskew_core::words::quoted;

use super::{
    Datum, Fault, Function, Outcome,
    Shape::*,
    casts::{cast, float_text, shown},
    function, ok, patterns, planned,
    types::{self, parts},
};
use crate::data::zone::Zone;

const MAX_DEPTH: usize = 100;

pub(super) const ALL: &[Function] = &[
    function("get_json_object", &[Text, Path], Text, |a| {
        let (steps, json) = (a.compiled(a[1].text(), false, || path(a[1].text()))?, Json::parse(a[0].text())?);
        let (before, after) =
            steps.split_at(steps.iter().position(|step| matches!(step, Step::Every)).unwrap_or(steps.len()));
        ok(match (json.as_ref().and_then(|json| json.at(before)), after) {
            (found, []) => found.map(Json::text),
            // A lone match comes without its brackets.
            (Some(Json::Array(items)), [_, rest @ ..]) => {
                match &items.iter().filter_map(|item| item.at(rest)).collect_vec()[..] {
                    [] => None,
                    [only] => Some(only.to_string()),
                    all => Some(format!("[{}]", all.iter().format(","))),
                }
            }
            _ => None,
        })
    }),
    planned("json_tuple", |a| {
        let fields = if let Some(Json::Object(fields)) = Json::parse(a[0].text())? { fields } else { Vec::new() };
        let value = |name: &Datum| {
            fields.iter().rfind(|(own, json)| *name == own.as_str().into() && !matches!(json, Json::Null))
        };
        Ok(a.args[1..].iter().map(|name| value(name).map(|(_, json)| json.text())).collect())
    })
    .nulls_from(0),
    function("json_array_length", &[Text], Int, |a| {
        ok(if let Some(Json::Array(items)) = Json::parse(a[0].text())? { Some(items.len()) } else { None })
    }),
    function("json_object_keys", &[Text], Texts, |a| match Json::parse(a[0].text())? {
        Some(Json::Object(fields)) => Ok(fields.into_iter().map(|(name, _)| name).collect()),
        _ => Ok(Datum::Null),
    }),
    planned("from_json", |a| from_json(a[0].text(), a.gives, a.zone)),
    planned("to_json", |a| ok(written(&a[0], a.types[0], a.zone)?)),
];

/// Unlike serde's value, it keeps a number's digits and a name that comes twice.
enum Json {
    Null,
    Boolean(bool),
    Number(String),
    Text(String),
    Array(Vec<Json>),
    Object(Vec<(String, Json)>),
}

struct Fields;

impl<'de> Visitor<'de> for Fields {
    type Value = Vec<(String, &'de RawValue)>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}

/// Spark also takes strings in single quotes, and with control characters in them.
fn standard(text: &str) -> String {
    let (mut out, mut letters, mut quote) = (String::new(), text.chars(), None);
    while let Some(letter) = letters.next() {
        match (quote, letter) {
            (None, '"' | '\'') | (Some('"'), '"') | (Some('\''), '\'') => {
                quote = quote.xor(Some(letter));
                out.push('"');
            }
            (Some(_), '\\') => match letters.next() {
                Some('\'') => out.push('\''),
                next => out.extend(['\\'].into_iter().chain(next)),
            },
            (Some(_), '"' | '\0'..='\x1f') => out.push_str(&format!("\\u{:04x}", u32::from(letter))),
            _ => out.push(letter),
        }
    }
    out
}

fn string(text: &str) -> String {
    // Jackson writes the digits of a control character in capitals.
    let escaped = text.chars().map(|letter| match letter {
        '"' | '\\' => format!("\\{letter}"),
        '\x08' | '\t' | '\n' | '\x0c' | '\r' => format!("\\{}", char::from(b"btn fr"[letter as usize - 8])),
        '\0'..='\x1f' => format!("\\u{:04X}", u32::from(letter)),
        _ => letter.into(),
    });
    format!("\"{}\"", escaped.format(""))
}

impl Json {
    /// The first value of the text. `None` if that is not JSON.
    fn parse(text: &str) -> Outcome<Option<Self>> {
        let first = |text: &str| {
            let raw = serde_json::Deserializer::from_str(text).into_iter::<&RawValue>().next()?.ok()?;
            let unusual = || Fault::Unsupported(format!("JSON over {MAX_DEPTH} deep, or with half a surrogate pair,"));
            Some(Self::of(raw, 0).ok_or_else(unusual))
        };
        first(text).or_else(|| first(&standard(text))).transpose()
    }

    fn of(raw: &RawValue, depth: usize) -> Option<Self> {
        let (text, inner) = (raw.get(), |raw| Self::of(raw, depth + 1).filter(|_| depth < MAX_DEPTH));
        Some(match text.as_bytes().first().filter(|_| depth <= MAX_DEPTH)? {
            b'n' => Self::Null,
            b't' | b'f' => Self::Boolean(text == "true"),
            b'"' => Self::Text(serde_json::from_str(text).ok()?),
            b'[' => Self::Array(
                serde_json::from_str::<Vec<&RawValue>>(text).ok()?.into_iter().map(inner).collect::<Option<_>>()?,
            ),
            b'{' => {
                let fields = serde_json::Deserializer::from_str(text).deserialize_map(Fields).ok()?;
                Self::Object(fields.into_iter().map(|(name, raw)| Some((name, inner(raw)?))).collect::<Option<_>>()?)
            }
            _ => Self::Number(text.into()),
        })
    }

    fn at(&self, steps: &[Step]) -> Option<&Self> {
        steps.iter().try_fold(self, Self::step)
    }

    fn step(&self, step: &Step) -> Option<&Self> {
        match (self, step) {
            (Self::Array(items), Step::Index(index)) => items.get(*index),
            (Self::Object(fields), Step::Name(name)) => {
                fields.iter().find(|(own, json)| own == name && !matches!(json, Self::Null)).map(|(_, json)| json)
            }
            _ => None,
        }
    }

    fn text(&self) -> String {
        if let Self::Text(text) = self { text.clone() } else { self.to_string() }
    }

    /// `None` if it is of another type.
    fn typed(&self, kind: &DataType, zone: Zone) -> Outcome<Option<Datum>> {
        use DataType as T;
        let parsed = |text: &str| match cast(&text.into(), &T::Utf8, kind, zone) {
            Err(Fault::Invalid(_)) => Ok(None),
            other => other.map(Some),
        };
        let inner = |json: &Self, kind: &DataType| json.typed(kind, zone);
        Ok(match (self, kind) {
            (Self::Null, _) => Some(Datum::Null),
            (Self::Boolean(truth), T::Boolean) => Some((*truth).into()),
            (Self::Text(_) | Self::Number(_) | Self::Boolean(_), T::Utf8) => Some(self.text().into()),
            (Self::Number(text), _) if kind.is_numeric() => parsed(text)?,
            (Self::Text(text), T::Decimal128(..)) => parsed(&text.replace(',', ""))?,
            (Self::Text(text), T::Float32 | T::Float64) if ["NaN", "Infinity", "-Infinity"].contains(&&**text) => {
                parsed(text)?
            }
            (Self::Text(text), T::Date32 | T::Timestamp(..)) if parsed(text)?.is_some() => parsed(text)?,
            (_, T::Utf8 | T::Binary | T::Date32 | T::Timestamp(..)) => {
                return Err(Fault::Unsupported(format!(
                    "`from_json` of {} as {}",
                    quoted(&self.text()),
                    types::name(kind)
                )));
            }
            (Self::Array(items), T::List(item)) => {
                items.iter().map(|json| inner(json, item.data_type())).collect::<Outcome<_>>()?
            }
            (Self::Object(fields), T::Map(..)) => {
                let entry = |(name, json): &(String, Self)| {
                    Ok(inner(json, parts(kind)[1])?.map(|value| vec![name.as_str().into(), value]))
                };
                fields.iter().map(entry).collect::<Outcome<_>>()?
            }
            (Self::Object(fields), T::Struct(wanted)) => {
                let field = |wanted: &datafusion::arrow::datatypes::FieldRef| match fields
                    .iter()
                    .rfind(|(name, _)| name == wanted.name())
                {
                    Some((_, json)) => inner(json, wanted.data_type()),
                    None => Ok(None),
                };
                Some(wanted.iter().map(field).collect::<Outcome>()?)
            }
            _ => None,
        })
    }
}

impl fmt::Display for Json {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Null => formatter.write_str("null"),
            Self::Boolean(truth) => truth.fmt(formatter),
            Self::Number(digits) if digits == "-0" => formatter.write_str("0"),
            Self::Number(digits) if !digits.contains(['.', 'e', 'E']) => formatter.write_str(digits),
            Self::Number(digits) => {
                formatter.write_str(&float_text(digits.parse().unwrap_or(f64::NAN), &DataType::Float64))
            }
            Self::Text(text) => formatter.write_str(&string(text)),
            Self::Array(items) => write!(formatter, "[{}]", items.iter().format(",")),
            Self::Object(fields) => {
                write!(
                    formatter,
                    "{{{}}}",
                    fields.iter().map(|(name, json)| format!("{}:{json}", string(name))).format(",")
                )
            }
        }
    }
}

pub enum Step {
    Name(String),
    Index(usize),
    Every,
}

pub fn path(text: &str) -> Outcome<Vec<Step>> {
    let steps = || {
        let (mut steps, mut rest) = (Vec::new(), text.strip_prefix('$')?);
        while !rest.is_empty() {
            let (step, after) = match rest.strip_prefix('.') {
                Some(name) => name.split_at(name.find(['.', '[']).unwrap_or(name.len())),
                None => rest.strip_prefix('[')?.split_once(']')?,
            };
            let name = if rest.starts_with('.') {
                Some(step)
            } else {
                step.strip_prefix('\'').and_then(|own| own.strip_suffix('\''))
            };
            steps.push(match name {
                Some(name) if name.is_empty() || name.starts_with(['*', ' ']) || name.contains(['\'', '?']) => {
                    return None;
                }
                Some(name) => Step::Name(name.into()),
                // Spark has other rules for one that follows an index or another.
                None if step == "*" => {
                    let is_first = !matches!(steps.last(), Some(Step::Index(_)))
                        && !steps.iter().any(|own| matches!(own, Step::Every));
                    is_first.then_some(Step::Every)?
                }
                None => Step::Index(step.parse().ok()?),
            });
            rest = after;
        }
        Some(steps)
    };
    steps().ok_or_else(|| Fault::Unsupported(format!("The JSON path {}", quoted(text))))
}

/// A struct that cannot be read has nulls in its fields.
fn from_json(text: &str, kind: &DataType, zone: Zone) -> Outcome {
    let json = match (Json::parse(text)?, kind) {
        (None, _) if text.trim().is_empty() => return Ok(Datum::Null),
        // Spark keeps the fields that it has read before the fault, and takes a bare NaN.
        (None, _) if text.contains([':', '[']) => {
            return Err(Fault::Unsupported(format!("`from_json` of the broken {}", quoted(text))));
        }
        (Some(object @ Json::Object(_)), DataType::List(item)) if matches!(item.data_type(), DataType::Struct(_)) => {
            Some(Json::Array(vec![object]))
        }
        (json, _) => json,
    };
    let value = json.map(|json| json.typed(kind, zone)).transpose()?.flatten().filter(|value| !value.is_null());
    ok(value.or(matches!(kind, DataType::Struct(_)).then(|| Datum::List(Vec::new()))))
}

/// Spark writes a map's key as it holds it in memory, so a date is its number of days.
fn key_text(key: &Datum, kind: &DataType, zone: Zone) -> Outcome<String> {
    match key {
        Datum::Int(number) => Ok(number.to_string()),
        Datum::Bytes(_) | Datum::List(_) => Err(Fault::Unsupported("`to_json` of a map with such keys".into())),
        _ => shown(key, kind, zone),
    }
}

fn written(value: &Datum, kind: &DataType, zone: Zone) -> Outcome<String> {
    let object = |fields: &mut dyn Iterator<Item = Outcome<(String, String)>>| {
        fields.process_results(|own| {
            format!("{{{}}}", own.map(|(name, json)| format!("{}:{json}", string(&name))).format(","))
        })
    };
    Ok(match (value, kind) {
        (Datum::Null, _) => "null".into(),
        (Datum::List(items), DataType::List(item)) => items
            .iter()
            .map(|own| written(own, item.data_type(), zone))
            .process_results(|own| format!("[{}]", own.format(",")))?,
        (Datum::List(entries), DataType::Map(..)) => object(&mut entries.iter().map(|entry| {
            Ok((key_text(entry.part(0), parts(kind)[0], zone)?, written(entry.part(1), parts(kind)[1], zone)?))
        }))?,
        (Datum::List(values), DataType::Struct(fields)) => {
            let present = fields.iter().zip(values).filter(|(_, value)| !value.is_null());
            object(
                &mut present.map(|(field, value)| Ok((field.name().clone(), written(value, field.data_type(), zone)?))),
            )?
        }
        (Datum::Bytes(bytes), _) => string(&BASE64_STANDARD.encode(bytes)),
        (_, DataType::Timestamp(_, own)) => string(&patterns::for_json(value, own.is_some(), zone)?),
        (_, DataType::Utf8 | DataType::Date32) => string(&shown(value, kind, zone)?),
        (Datum::Float(number), _) if !number.is_finite() => string(&shown(value, kind, zone)?),
        _ => shown(value, kind, zone)?,
    })
}
