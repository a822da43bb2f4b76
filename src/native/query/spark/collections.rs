//! The functions of arrays, maps and structs whose types no signature can list.

use datafusion::arrow::datatypes::DataType::{self, *};
use itertools::Itertools;
use unskew_core::words::quoted;
use unskew_spark::text::{Span, Text};

use super::{
    fault::{Outcome, invalid, unsupported},
    signatures::unknown,
    syntax::Parser,
    value::{Builder, Value, empty},
};
use crate::native::engine::functions::spark::types::{self, DAYS, MICROS, MONTHS, is_interval, is_time, parts};

/// A schema such as `a int, b string` or `array<int>`.
fn schema(written: String) -> Outcome<DataType> {
    let text = Text::new(written);
    let (all, mut parser) = (Span::new(0, text.tokens.len()), Parser::new(&text));
    let kind = parser.whole(all, Parser::data_type).or_else(|_| parser.whole(all, Parser::fields)).ok();
    let has_other_keys = |kind: &DataType| matches!(kind, Map(..)) && *parts(kind)[0] != Utf8;
    kind.filter(|kind| kind.is_nested() && !types::holds(kind, has_other_keys))
        .ok_or_else(|| unsupported(format!("The schema {}", quoted(&text.source))))
}

impl Builder {
    pub fn of_collections(self, name: &str, args: &[Value]) -> Outcome<Option<Value>> {
        let item = |list: &Value| {
            if let List(item) = &list.kind { Ok(item.data_type().clone()) } else { Err(unknown(name, args)) }
        };
        let entry =
            |map: &Value| types::record(["key", "value"].into_iter().zip(parts(&map.kind).into_iter().cloned()));
        let is_map = |value: &Value| matches!(value.kind, Map(..));
        Ok(Some(match (name, args) {
            ("array", _) => self.array(args.into())?,
            ("[]", [list @ Value { kind: List(_), .. }, index]) if index.kind.is_integer() || index.kind.is_null() => {
                self.kernel("item", args.to_vec(), item(list)?)
            }
            ("[]", [record @ Value { kind: Struct(_), .. }, field]) => {
                self.member(record.clone(), &field.constant_text("A field")?)?
            }
            ("[]", [map, key]) if is_map(map) => {
                self.listed("element_at", vec![map.clone(), self.implicit(key.clone(), parts(&map.kind)[0])?])?
            }
            ("named_struct", [_, ..]) if args.len().is_multiple_of(2) => {
                let field =
                    |(name, value): (&Value, &Value)| Ok((name.constant_text("A field's name")?, value.clone()));
                self.record(args.iter().tuples().map(field).collect::<Outcome<_>>()?)
            }
            ("map", []) => empty(&types::map(Utf8, Utf8))?,
            ("map", _) if args.len().is_multiple_of(2) => {
                let (keys, values) = args.iter().cloned().tuples::<(_, _)>().unzip();
                let ((keys, key), (values, value)) = (self.alike(keys)?, self.alike(values)?);
                self.kernel(name, keys.into_iter().interleave(values), types::map(key, value))
            }
            ("map_from_arrays", [keys, values]) => {
                self.kernel(name, args.to_vec(), types::map(item(keys)?, item(values)?))
            }
            ("map_entries", [map]) if is_map(map) => self.kernel(name, args.to_vec(), types::list(entry(map))),
            ("map_from_entries", [entries]) => match item(entries)? {
                Struct(fields) if fields.len() == 2 => self.kernel(
                    name,
                    args.to_vec(),
                    types::map(fields[0].data_type().clone(), fields[1].data_type().clone()),
                ),
                _ => return Ok(None),
            },
            ("map_concat", [first, ..]) if is_map(first) => {
                let (maps, kind) = self.alike(args.into())?;
                self.kernel(name, maps, kind)
            }
            ("str_to_map", [_, ..]) if args.len() <= 3 => {
                let texts: Vec<Value> = args.iter().map(|own| self.implicit(own.clone(), &Utf8)).try_collect()?;
                self.kernel(name, texts, types::map(Utf8, Utf8))
            }
            ("flatten", [lists]) if !matches!(item(lists)?, List(_)) => return Err(unknown(name, args)),
            ("sequence", [_, _] | [_, _, _]) => {
                let count = if args.iter().all(|own| own.kind.is_integer()) { args.len() } else { 2 };
                let (ends, kind) = self.alike(args[..count].into())?;
                let steps_fit = match args.get(count) {
                    Some(step) => {
                        is_time(&kind) && (step.kind == DAYS || step.kind == MONTHS)
                            || step.kind == MICROS && matches!(kind, Timestamp(..))
                    }
                    None => kind.is_integer() || is_time(&kind),
                };
                if !steps_fit {
                    return Ok(None);
                }
                self.kernel(name, ends.into_iter().chain(args.get(count).cloned()), types::list(kind))
            }
            ("from_json", [text, wanted]) => {
                self.kernel(name, [self.implicit(text.clone(), &Utf8)?], schema(wanted.constant_text("A schema")?)?)
            }
            ("to_json", [value]) if value.kind.is_nested() && !types::holds(&value.kind, is_interval) => {
                self.kernel(name, args.to_vec(), Utf8)
            }
            _ => return Ok(None),
        }))
    }

    /// `value.name`, of a struct, a map or an array of structs.
    pub fn member(self, value: Value, name: &str) -> Outcome<Value> {
        let holder = if let List(item) = &value.kind { item.data_type().clone() } else { value.kind.clone() };
        let missing = || invalid(format!("{} has not just one field {}", types::name(&holder), quoted(name)));
        let Struct(fields) = &holder else {
            return if matches!(value.kind, Map(..)) {
                self.scalar("[]", vec![value, Value::literal(name)])
            } else {
                Err(missing())
            };
        };
        let found = fields.iter().positions(|field| field.name().to_lowercase() == name.to_lowercase());
        let index = found.exactly_one().map_err(|_| missing())?;
        Ok(match value.kind {
            List(_) => self.kernel(
                "field_of_items",
                [value, Value::literal(index as i32)],
                types::list(fields[index].data_type().clone()),
            ),
            _ => self.field(value, index),
        })
    }
}
