//! The operators and functions whose types no signature can list.

use datafusion::{
    arrow::datatypes::DataType::{self, *},
    common::ScalarValue,
    functions::expr_fn::{coalesce, random, uuid},
    logical_expr::{Operator, binary_expr, cast, lit},
};
use itertools::Itertools;
use unskew_core::words::quoted;

use super::{
    fault::{Outcome, invalid},
    signatures::unknown,
    value::{Builder, Value, decimal},
};
use crate::native::engine::functions::spark::types::{self, is_interval, is_time};

fn comparison(name: &str) -> Option<Operator> {
    Some(match name {
        "=" | "==" => Operator::Eq,
        "<>" | "!=" => Operator::NotEq,
        "<" => Operator::Lt,
        "<=" => Operator::LtEq,
        ">" => Operator::Gt,
        ">=" => Operator::GtEq,
        "<=>" | "equal_null" => Operator::IsNotDistinctFrom,
        _ => return None,
    })
}

fn arithmetic(name: &str) -> Option<&str> {
    Some(match name {
        "+" => "add",
        "-" => "subtract",
        "*" => "multiply",
        "/" => "divide",
        "%" => "mod",
        "div" | "mod" | "pmod" | "try_add" | "try_subtract" | "try_multiply" | "try_divide" | "try_mod" => name,
        _ => return None,
    })
}

/// The type of a function that is a cast.
fn cast_to(name: &str) -> Option<DataType> {
    Some(match name {
        "boolean" => Boolean,
        "tinyint" => Int8,
        "smallint" => Int16,
        "int" => Int32,
        "bigint" => Int64,
        "float" => Float32,
        "double" => Float64,
        "decimal" => Decimal128(10, 0),
        "string" => Utf8,
        "binary" => Binary,
        "date" | "to_date" | "try_to_date" => Date32,
        "timestamp" | "to_timestamp" | "try_to_timestamp" => types::timestamp(),
        _ => return None,
    })
}

impl Builder {
    pub fn scalar(self, name: &str, args: Vec<Value>) -> Outcome<Value> {
        let call = |name: &str, args: &[&Value]| self.scalar(name, args.iter().copied().cloned().collect());
        let test = |value: &Value| self.condition(value.clone());
        if let [left, right] = &args[..] {
            if let Some(operator) = comparison(name) {
                return self.compare(operator, [left.clone(), right.clone()]);
            } else if let Some(operation) = arithmetic(name) {
                return self.arithmetic(operation, [left.clone(), right.clone()]);
            }
        }
        if let (Some(kind), [value]) = (cast_to(name), &args[..]) {
            return self.cast_by(if name.starts_with("try_") { "try_cast" } else { "cast" }, value.clone(), &kind);
        }
        Ok(match (name, &args[..]) {
            ("and", [left, right]) => Value::truth(test(left)?.and(test(right)?)),
            ("or", [left, right]) => Value::truth(test(left)?.or(test(right)?)),
            ("not", [value]) => Value::truth(!test(value)?),
            ("isnull", [value]) => Value::truth(value.expr.clone().is_null()),
            ("isnotnull", [value]) => Value::truth(value.expr.clone().is_not_null()),
            ("between", [value, low, high]) => {
                call("and", &[&call(">=", &[value, low])?, &call("<=", &[value, high])?])?
            }
            ("in", [_, _, ..]) => self.is_in(args)?,
            ("like" | "ilike", [_, _] | [_, _, _]) => self.like(name, args)?,
            ("case", [_, _, ..]) | ("if", [_, _, _]) => self.case(args)?,
            ("coalesce", [_, ..]) | ("nvl" | "ifnull", [_, _]) => {
                let (values, kind) = self.alike(args)?;
                Value::new(coalesce(values.into_iter().map(|value| value.expr).collect()), kind)
            }
            ("nvl2", [value, some, none]) => call("if", &[&call("isnotnull", &[value])?, some, none])?,
            ("nullif", [value, other]) => call("if", &[&call("=", &[value, other])?, &Value::null(&Null)?, value])?,
            ("nullifzero", [value]) => call("nullif", &[value, &Value::literal(0)])?,
            ("zeroifnull", [value]) => call("coalesce", &[value, &Value::literal(0)])?,
            ("decode", [bytes, charset]) => self.kernel(
                name,
                [self.implicit(bytes.clone(), &Binary)?, self.implicit(charset.clone(), &Utf8)?],
                Utf8,
            ),
            ("decode", [subject, rest @ ..]) if rest.len() >= 2 => {
                let is_test = |index: usize| index.is_multiple_of(2) && index + 1 < rest.len();
                let part = |(index, own): (usize, &Value)| {
                    if is_test(index) { call("<=>", &[subject, own]) } else { Ok(own.clone()) }
                };
                self.case(rest.iter().enumerate().map(part).try_collect()?)?
            }
            ("typeof", [value]) if !types::holds(&value.kind, is_interval) => Value::literal(types::name(&value.kind)),
            ("||", _) => self.scalar("concat", args)?,
            ("concat_ws", [_, ..]) => {
                let text = |(index, own): (usize, Value)| {
                    let kind = if index > 0 && own.kind.is_nested() { types::list(Utf8) } else { Utf8 };
                    self.implicit(own, &kind)
                };
                self.kernel(name, args.into_iter().enumerate().map(text).collect::<Outcome<Vec<_>>>()?, Utf8)
            }
            ("uuid", []) => Value::new(cast(uuid(), Utf8), Utf8),
            _ => {
                let special =
                    self.of_numbers(name, &args).transpose().or_else(|| self.of_dates(name, &args).transpose());
                let special = special.or_else(|| self.of_collections(name, &args).transpose());
                return special.unwrap_or_else(|| self.listed(name, args));
            }
        })
    }

    fn like(self, name: &str, mut args: Vec<Value>) -> Outcome<Value> {
        let escape = args.get(2).map_or(Ok("\\".into()), |own| own.constant_text("An escape"))?;
        if escape.chars().count() != 1 {
            return Err(invalid("An escape is one character"));
        }
        args.truncate(2);
        let folded = |own| if name == "ilike" { self.listed("lower", vec![own]) } else { self.implicit(own, &Utf8) };
        let args: Vec<Value> = args.into_iter().map(folded).try_collect()?;
        Ok(match args[1].constant()? {
            Some(pattern)
                if !pattern.is_null() && !pattern.text().contains(['\\']) && !pattern.text().contains(&escape) =>
            {
                Value::truth(args[0].expr.clone().like(lit(pattern.text())))
            }
            _ => self.kernel("like", args.into_iter().chain([Value::literal(escape)]), Boolean),
        })
    }

    fn of_numbers(self, name: &str, args: &[Value]) -> Outcome<Option<Value>> {
        let number = |value: &Value| match is_interval(&value.kind) {
            true => Err(unknown(name, args)),
            false => self.numeric(value.clone()),
        };
        Ok(Some(match (name, args) {
            ("-" | "negative", [value]) => self.negated(value.clone())?,
            ("+" | "positive", [value]) => self.numeric(value.clone())?,
            ("&", _) => self.bitwise(Operator::BitwiseAnd, args.into())?,
            ("|", _) => self.bitwise(Operator::BitwiseOr, args.into())?,
            ("^", _) => self.bitwise(Operator::BitwiseXor, args.into())?,
            ("~", [value]) if value.kind.is_integer() => {
                let ones = lit(ScalarValue::new_negative_one(&value.kind)?);
                Value::new(binary_expr(value.expr.clone(), Operator::BitwiseXor, ones), value.kind.clone())
            }
            ("<<", _) => self.listed("shiftleft", args.into())?,
            (">>", _) => self.listed("shiftright", args.into())?,
            (">>>", _) => self.listed("shiftrightunsigned", args.into())?,
            ("pi", []) => Value::literal(std::f64::consts::PI),
            ("e", []) => Value::literal(std::f64::consts::E),
            ("rand" | "random", []) => Value::new(random(), Float64),
            // Spark computes the second value only where the first is NaN.
            ("nanvl", [value, other]) => {
                let kind = if value.kind == Float32 && other.kind == Float32 { Float32 } else { Float64 };
                let (value, other) = (self.implicit(value.clone(), &kind)?, self.implicit(other.clone(), &kind)?);
                self.case(vec![self.listed("isnan", vec![value.clone()])?, other, value])?
            }
            ("abs", [value]) => self.kernel(name, [number(value)?], number(value)?.kind),
            ("round" | "bround", [value] | [value, _])
            | ("ceil" | "ceiling" | "floor", [value @ Value { kind: Decimal128(..), .. }, _]) => {
                let places =
                    args.get(1).map_or(Ok(0), |own| own.constant_int("A number of places"))?.clamp(-400, 400) as i16;
                let value = number(value)?;
                let kind = match value.kind {
                    Decimal128(digits, scale) => {
                        let (whole, kept) = (i16::from(digits) - i16::from(scale) + 1, places.clamp(0, scale.into()));
                        decimal((whole + kept).max(1 - places), kept)
                    }
                    _ => value.kind.clone(),
                };
                self.kernel(name.trim_end_matches("ing"), [value, Value::literal(places)], kind)
            }
            ("ceil" | "ceiling" | "floor", [value]) => {
                let kind = match value.kind {
                    Decimal128(digits, scale) => {
                        decimal(i16::from(digits) - i16::from(scale) + i16::from(scale > 0), 0)
                    }
                    _ => Int64,
                };
                self.kernel(name.trim_end_matches("ing"), [number(value)?], kind)
            }
            ("format_number", [value, places]) if places.kind.is_integer() && value.kind != Float32 => {
                self.kernel(name, [number(value)?, places.clone()], Utf8)
            }
            _ => return Ok(None),
        }))
    }

    fn of_dates(self, name: &str, args: &[Value]) -> Outcome<Option<Value>> {
        let time = |value: &Value| self.implicit(value.clone(), &types::timestamp());
        let now = || Value::literal(ScalarValue::TimestampMicrosecond(Some(self.now), Some("UTC".into())));
        Ok(Some(match (name, args) {
            ("current_timestamp" | "now", []) => now(),
            ("current_date" | "curdate", []) => self.cast(now(), &Date32)?,
            ("unix_timestamp", []) => self.listed("unix_seconds", vec![now()])?,
            // A pattern is only for text.
            ("to_date" | "to_timestamp" | "unix_timestamp" | "to_unix_timestamp", [value, _])
                if is_time(&value.kind) =>
            {
                self.scalar(name, vec![value.clone()])?
            }
            ("date_add" | "dateadd" | "date_sub", [_, days]) if days.kind == Int64 => {
                return Err(invalid(format!("{} takes its days as int, not bigint", quoted(name)))
                    .hinting("Whole numbers from a text file are bigint here. Write CAST(… AS INT)."));
            }
            ("timestampadd", [unit, count, start]) => {
                let start = if start.kind == types::TIMESTAMP_NTZ { start.clone() } else { time(start)? };
                let kind = start.kind.clone();
                self.kernel(name, [unit.clone(), self.implicit(count.clone(), &Int64)?, start], kind)
            }
            ("timestampdiff", [unit, start, end]) => self.kernel(name, [unit.clone(), time(start)?, time(end)?], Int64),
            ("extract" | "date_part" | "datepart", [field, value]) if !is_interval(&value.kind) => {
                let field = field.constant_text("A field")?.to_lowercase();
                let function = match &*field {
                    "year" | "y" | "years" | "yr" | "yrs" => "year",
                    "quarter" | "qtr" => "quarter",
                    "month" | "mon" | "mons" | "months" => "month",
                    "week" | "w" | "weeks" => "weekofyear",
                    "day" | "d" | "days" => "day",
                    "dayofweek" | "dow" => "dayofweek",
                    "doy" => "dayofyear",
                    "hour" | "h" | "hours" | "hr" | "hrs" => "hour",
                    "minute" | "m" | "min" | "mins" | "minutes" => "minute",
                    "dayofweek_iso" | "dow_iso" => {
                        return self
                            .scalar("+", vec![self.listed("weekday", vec![value.clone()])?, Value::literal(1)])
                            .map(Some);
                    }
                    "yearofweek" => {
                        return Ok(Some(self.kernel("year_of_week", [self.implicit(value.clone(), &Date32)?], Int32)));
                    }
                    "second" | "s" | "sec" | "seconds" | "secs" => {
                        return Ok(Some(self.kernel("second_with_fraction", [time(value)?], Decimal128(8, 6))));
                    }
                    _ => return Err(invalid(format!("A date has no field {}", quoted(&field)))),
                };
                self.listed(function, vec![value.clone()])?
            }
            _ => return Ok(None),
        }))
    }
}
