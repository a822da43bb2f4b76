//! Arithmetic, comparison and logic, with the types that Spark gives them.

use datafusion::{
    arrow::datatypes::{DataType, DataType::*},
    common::ScalarValue,
    logical_expr::{Case, Expr, Operator, binary_expr, lit},
};
use itertools::Itertools;

use super::{
    fault::{Outcome, invalid, unsupported},
    value::{Builder, MAX_DIGITS, Value, decimal, digits, wider},
};
use crate::native::engine::functions::{
    Checked,
    spark::types::{self, DAYS, MICROS, is_interval, is_time},
};

/// What a result keeps of its scale, however many whole digits it needs.
const MIN_SCALE: i16 = 6;

fn adjusted(precision: i16, scale: i16) -> DataType {
    let room = (MAX_DIGITS - (precision - scale)).max(scale.min(MIN_SCALE));
    decimal(precision, if precision > MAX_DIGITS { room } else { scale })
}

impl Builder {
    /// Beside a decimal, an integer literal has only the digits that it is written with.
    fn narrowed(self, value: Value, other: &DataType) -> Value {
        let written = value.expr.as_literal().filter(|own| !own.is_null() && other.is_decimal());
        match written
            .filter(|_| matches!(value.kind, Int16 | Int32 | Int64))
            .and_then(|own| own.to_string().parse::<i128>().ok())
        {
            Some(number) => {
                let digits = number.unsigned_abs().checked_ilog10().unwrap_or(0) + 1;
                Value::literal(ScalarValue::Decimal128(Some(number), digits as u8, 0))
            }
            None => value,
        }
    }

    fn operands(self, [left, right]: [Value; 2]) -> [Value; 2] {
        let left = self.narrowed(left, &right.kind);
        let right = self.narrowed(right, &left.kind);
        [left, right]
    }

    /// Both in the type in which they are compared.
    pub fn comparable(self, pair: [Value; 2]) -> Outcome<[Value; 2]> {
        let [left, mut right] = self.operands(pair);
        // Structs are compared by the places of their fields.
        if matches!((&left.kind, &right.kind), (Struct(own), Struct(other)) if own.len() == other.len()) {
            let renamed = types::with_parts(&left.kind, types::parts(&right.kind).into_iter().cloned().collect());
            right = self.cast(right, &renamed)?;
        }
        let [own, other] = [&left, &right].map(|value| types::name(&value.kind));
        let kind = wider(&left.kind, &right.kind).filter(|kind| !types::holds(kind, |own| matches!(own, Map(..))));
        let kind = kind.ok_or_else(|| invalid(format!("{own} cannot be compared with {other}")))?;
        let kind = if kind == Null { Boolean } else { kind };
        Ok([self.cast(left, &kind)?, self.cast(right, &kind)?])
    }

    pub fn compare(self, operator: Operator, pair: [Value; 2]) -> Outcome<Value> {
        let [left, right] = self.comparable(pair)?;
        if !left.kind.is_nested() {
            return Ok(Value::truth(binary_expr(left.key(), operator, right.key())));
        }
        let are_null = left.expr.clone().is_null().and(right.expr.clone().is_null());
        let order = self.kernel("compare", [left, right], Int32).expr;
        let test = binary_expr(order, operator, lit(0));
        Ok(Value::truth(if operator == Operator::IsNotDistinctFrom { test.or(are_null) } else { test }))
    }

    pub fn is_in(self, values: Vec<Value>) -> Outcome<Value> {
        if values[0].kind.is_nested() {
            let tests = values[1..].iter().map(|item| self.compare(Operator::Eq, [values[0].clone(), item.clone()]));
            let any = tests.process_results(|tests| tests.map(|test| test.expr).tree_reduce(Expr::or))?;
            return Ok(Value::truth(any.unwrap_or_default()));
        }
        let (mut values, kind) = self.alike(values)?;
        if kind == Null {
            return Value::null(&Boolean);
        }
        Ok(Value::truth(values.remove(0).key().in_list(values.into_iter().map(Value::key).collect(), false)))
    }

    pub fn condition(self, value: Value) -> Outcome<Expr> {
        match value.kind {
            Boolean | Null => Ok(self.cast(value, &Boolean)?.expr),
            _ => Err(invalid(format!("A condition is {}, where boolean is needed", types::name(&value.kind)))),
        }
    }

    /// `when, then, …, else`.
    pub fn case(self, args: Vec<Value>) -> Outcome<Value> {
        let last = args.len() - 1;
        let is_test = |index: usize| index.is_multiple_of(2) && index < last;
        let (tests, results): (Vec<_>, Vec<_>) = args.into_iter().enumerate().partition(|(index, _)| is_test(*index));
        let (results, kind) = self.alike(results.into_iter().map(|(_, value)| value).collect())?;
        let tests: Vec<Box<Expr>> =
            tests.into_iter().map(|(_, test)| self.condition(test).map(Box::new)).try_collect()?;
        let mut results = results.into_iter().map(|value| Box::new(value.expr));
        let branches = tests.into_iter().zip(&mut results).collect();
        Ok(Value::new(Expr::Case(Case::new(None, branches, results.next())), kind))
    }

    pub fn negated(self, value: Value) -> Outcome<Value> {
        let Value { expr, kind } = self.numeric(value)?;
        Ok(Value::new(Checked::call(None, vec![expr])?, kind))
    }

    /// Text is taken as a double.
    pub fn numeric(self, value: Value) -> Outcome<Value> {
        if value.kind.is_numeric() || is_interval(&value.kind) { Ok(value) } else { self.implicit(value, &Float64) }
    }

    pub fn bitwise(self, operator: Operator, pair: Vec<Value>) -> Outcome<Value> {
        let (pair, kind) = self.alike(pair)?;
        match pair.into_iter().map(|value| value.expr).collect_tuple() {
            Some((left, right)) if kind.is_integer() => Ok(Value::new(binary_expr(left, operator, right), kind)),
            _ => Err(unsupported(format!("`{operator}` of {}", types::name(&kind)))),
        }
    }

    /// `name` is a kernel's, such as `add` or `try_divide`.
    pub fn arithmetic(self, name: &str, pair: [Value; 2]) -> Outcome<Value> {
        if pair.iter().any(|value| is_time(&value.kind) || is_interval(&value.kind)) {
            return self.of_times(name, pair);
        }
        let (operation, kinds) = (name.trim_start_matches("try_"), pair.each_ref().map(|own| types::name(&own.kind)));
        let pair = self.operands(pair);
        let common = wider(&pair[0].kind, &pair[1].kind).map(|kind| if kind == Null { Float64 } else { kind });
        let Some(common) = common.filter(|kind| kind.is_numeric() && !(operation == "div" && kind.is_floating()))
        else {
            return Err(invalid(format!("There is no `{name}` of {} and {}", kinds[0], kinds[1])));
        };
        let sizes = pair.each_ref().map(|own| digits(&own.kind).or(digits(&common)).filter(|_| common.is_decimal()));
        let (takes, gives, is_native) = match sizes {
            [Some((digits, scale)), Some((other_digits, other_scale))] => {
                let (whole, other_whole, finer) = (digits - scale, other_digits - other_scale, scale.max(other_scale));
                let quotient_scale = MIN_SCALE.max(scale + other_digits + 1);
                let (precision, own_scale) = match operation {
                    "add" | "subtract" => (whole.max(other_whole) + finer + 1, finer),
                    "multiply" => (digits + other_digits + 1, scale + other_scale),
                    "divide" => (whole + other_scale + quotient_scale, quotient_scale),
                    _ => (whole.min(other_whole) + finer, finer),
                };
                let takes = [decimal(digits, scale), decimal(other_digits, other_scale)];
                (takes, adjusted(precision, own_scale), precision <= MAX_DIGITS)
            }
            _ if operation == "divide" => ([Float64, Float64], Float64, false),
            _ => ([common.clone(), common.clone()], common.clone(), true),
        };
        let [left, right] = pair;
        // Text beside an integer must be one, even under `/`.
        let typed =
            |value: Value, to| self.cast(if value.kind == Utf8 { self.cast(value, &common)? } else { value }, to);
        let (left, right) = (typed(left, &takes[0])?, typed(right, &takes[1])?);
        let operator = match name {
            "add" if is_native => Operator::Plus,
            "subtract" if is_native => Operator::Minus,
            "multiply" if is_native => Operator::Multiply,
            _ => return Ok(self.kernel(name, [left, right], if name == "div" { Int64 } else { gives })),
        };
        let expr = match gives.is_integer() {
            true => Checked::call(Some(operator), vec![left.expr, right.expr])?,
            false => binary_expr(left.expr, operator, right.expr),
        };
        Ok(Value::new(expr, gives))
    }

    fn of_times(self, name: &str, [left, right]: [Value; 2]) -> Outcome<Value> {
        let (first, second) = (&left.kind.clone(), &right.kind.clone());
        match name {
            "add" if is_time(second) && !is_time(first) => self.of_times(name, [right, left]),
            "multiply" if is_interval(second) && first.is_integer() => self.of_times(name, [right, left]),
            "multiply" if *first != DAYS && is_interval(first) && second.is_integer() => {
                Ok(self.kernel(name, [left, right], first.clone()))
            }
            // The product is no longer of whole days, so it makes a date into a timestamp.
            "multiply" if *first == DAYS => self.of_times(name, [self.cast(left, &MICROS)?, right]),
            "add" | "subtract" if *first == Date32 && matches!(second, Int8 | Int16 | Int32) => {
                self.listed(if name == "add" { "date_add" } else { "date_sub" }, vec![left, right])
            }
            "add" | "subtract" if is_time(first) && is_interval(second) => {
                let time =
                    if *first == Date32 && *second == MICROS { self.cast(left, &types::timestamp())? } else { left };
                let (kind, interval) = (time.kind.clone(), if name == "add" { right } else { self.negated(right)? });
                Ok(self.kernel("plus_interval", [time, interval], kind))
            }
            "subtract" if *first == Date32 && *second == Date32 => Ok(self.kernel(name, [left, right], DAYS)),
            "subtract" if is_time(first) && is_time(second) => {
                Ok(self.kernel("time_between", self.alike(vec![left, right])?.0, MICROS))
            }
            "add" | "subtract" if is_interval(first) && wider(first, second).is_some() => {
                let (pair, kind) = self.alike(vec![left, right])?;
                Ok(self.kernel(name, pair, kind))
            }
            _ => Err(unsupported(format!("`{name}` of {} and {}", types::name(first), types::name(second)))),
        }
    }
}
