//! An expression with its Spark type, and how two types meet.

use datafusion::{
    arrow::datatypes::DataType::{self, *},
    common::{ScalarValue, tree_node::TreeNode},
    logical_expr::{Expr, ScalarUDF, cast, lit},
};
use itertools::Itertools;

use super::fault::{Outcome, invalid, unsupported};
use crate::{
    data::zone::Zone,
    native::engine::functions::{
        as_key,
        spark::{
            Datum, Kernel, casts, overloads,
            types::{self, DAYS, MICROS, is_interval, is_time, parts},
        },
    },
    native::engine::inspect::evaluate_constant,
};

pub const MAX_DIGITS: i16 = 38;

#[derive(Clone, Debug)]
pub struct Value {
    pub expr: Expr,
    pub kind: DataType,
}

impl Value {
    pub fn new(expr: Expr, kind: DataType) -> Self {
        Self { expr, kind }
    }

    pub fn literal(value: impl Into<ScalarValue>) -> Self {
        let value = value.into();
        Self { kind: value.data_type(), expr: lit(value) }
    }

    pub fn null(kind: &DataType) -> Outcome<Self> {
        Ok(Self::literal(ScalarValue::try_new_null(kind)?))
    }

    pub fn truth(expr: Expr) -> Self {
        Self { expr, kind: Boolean }
    }

    /// In the form in which it is compared. The optimizer undoes only a correlation of bare columns.
    pub fn key(self) -> Expr {
        if self.expr.contains_outer() { self.expr } else { as_key(self.expr, &self.kind) }
    }

    /// `None` unless it is the same for every row.
    pub fn constant(&self) -> Outcome<Option<Datum>> {
        let varies = |expr: &Expr| {
            let is_pure = matches!(expr, Expr::ScalarFunction(_)) && !expr.is_volatile_node();
            Ok(!is_pure && !matches!(expr, Expr::Literal(..) | Expr::Cast(_) | Expr::BinaryExpr(_) | Expr::Negative(_)))
        };
        if self.expr.exists(varies)? {
            return Ok(None);
        }
        Ok(Some(Datum::at(&evaluate_constant(&self.expr)?, 0)))
    }

    pub fn constant_of(&self, what: &str, fits: fn(&DataType) -> bool) -> Outcome<Datum> {
        let constant = self.constant()?.filter(|own| !own.is_null() && fits(&self.kind));
        constant.ok_or_else(|| unsupported(format!("{what} that is no constant of its own type")))
    }

    pub fn constant_int(&self, what: &str) -> Outcome<i64> {
        self.constant_of(what, DataType::is_integer).map(|own| own.int())
    }

    pub fn constant_text(&self, what: &str) -> Outcome<String> {
        self.constant_of(what, DataType::is_string).map(|own| own.text().into())
    }
}

/// The precision and scale of an exact number.
pub fn digits(kind: &DataType) -> Option<(i16, i16)> {
    Some(match *kind {
        Int8 => (3, 0),
        Int16 => (5, 0),
        Int32 => (10, 0),
        Int64 => (20, 0),
        Decimal128(precision, scale) => (precision.into(), scale.into()),
        _ => return None,
    })
}

pub fn decimal(precision: i16, scale: i16) -> DataType {
    Decimal128(precision.min(MAX_DIGITS) as u8, scale.min(MAX_DIGITS) as i8)
}

/// The type in which Spark compares, unites or chooses between the two.
pub fn wider(first: &DataType, second: &DataType) -> Option<DataType> {
    let ordered = |first: &DataType, second: &DataType| match (first, second) {
        (own, Null) | (own @ (Boolean | Binary | Date32 | Timestamp(..)), Utf8) => Some(own.clone()),
        (own, Utf8) if own.is_numeric() => Some(if own.is_integer() { Int64 } else { Float64 }),
        (Float32 | Float64, other) if other.is_numeric() => Some(Float64),
        (own @ Timestamp(..), Date32) | (own @ Timestamp(_, Some(_)), Timestamp(..)) => Some(own.clone()),
        (own, other) if *own == MICROS && *other == DAYS => Some(MICROS),
        (List(_), List(_)) | (Map(..), Map(..)) | (Struct(_), Struct(_)) if has_same_fields(first, second) => {
            let inner = parts(first).into_iter().zip(parts(second)).map(|(first, second)| wider(first, second));
            Some(types::with_parts(first, inner.collect::<Option<_>>()?))
        }
        _ if first.is_integer() && second.is_integer() => Some(first.max(second).clone()),
        _ => {
            let ((first_digits, first_scale), (second_digits, second_scale)) = (digits(first)?, digits(second)?);
            let whole = (first_digits - first_scale).max(second_digits - second_scale);
            let scale = first_scale.max(second_scale).min(MAX_DIGITS - whole);
            Some(decimal(whole + scale, scale))
        }
    };
    if first == second { Some(first.clone()) } else { ordered(first, second).or_else(|| ordered(second, first)) }
}

fn has_same_fields(first: &DataType, second: &DataType) -> bool {
    let names = |kind: &DataType| match kind {
        Struct(fields) => fields.iter().map(|field| field.name().to_lowercase()).collect_vec(),
        _ => Vec::new(),
    };
    names(first) == names(second)
}

pub fn widest<'a>(kinds: impl IntoIterator<Item = &'a DataType>) -> Outcome<DataType> {
    kinds.into_iter().try_fold(Null, |all, own| {
        wider(&all, own).ok_or_else(|| invalid(format!("{} does not go with {}", types::name(&all), types::name(own))))
    })
}

/// Whether Spark casts an argument of the one type to the other unasked.
pub fn is_implicit(from: &DataType, to: &DataType) -> bool {
    let is_atomic = |kind: &DataType| !kind.is_nested() && !is_interval(kind);
    match (from, to) {
        (Null, _) => true,
        (Utf8, other) | (other, Utf8) => is_atomic(other),
        (List(from), List(to)) => is_implicit(from.data_type(), to.data_type()),
        _ => from == to || from.is_numeric() && to.is_numeric() || is_time(from) && is_time(to),
    }
}

/// Builds expressions for a session.
#[derive(Clone, Copy)]
pub struct Builder {
    pub zone: Zone,
    /// In microseconds.
    pub now: i64,
}

impl Builder {
    /// Calls the form of a function that the planner types.
    pub fn kernel(self, name: &str, args: impl IntoIterator<Item = Value>, gives: DataType) -> Value {
        let overload = overloads(name).find(|(_, function)| function.gives.is_none()).map_or(0, |(index, _)| index);
        self.overload(name, overload, args, gives)
    }

    pub fn overload(self, name: &str, index: usize, args: impl IntoIterator<Item = Value>, gives: DataType) -> Value {
        let function = ScalarUDF::from(Kernel::new(name, index, gives.clone(), self.zone));
        Value::new(function.call(args.into_iter().map(|value| value.expr).collect()), gives)
    }

    pub fn cast(self, value: Value, to: &DataType) -> Outcome<Value> {
        self.cast_by("cast", value, to)
    }

    pub fn cast_by(self, name: &str, value: Value, to: &DataType) -> Outcome<Value> {
        let from = &value.kind;
        let has_room = digits(from).zip(digits(to)).is_some_and(|((digits, scale), (more, finer))| {
            finer >= scale && more - finer >= digits - scale && (from.is_integer() || !to.is_integer())
        });
        match from {
            _ if from == to => Ok(value),
            Null => Value::null(to),
            _ if !casts::is_allowed(from, to) || name != "cast" && to.is_nested() => {
                Err(unsupported(format!("A cast from {} to {}", types::name(from), types::name(to))))
            }
            // DataFusion's own cast is right where nothing can be lost, and its optimizer sees through it.
            _ if has_room || *to == Float64 && (from.is_integer() || from.is_floating()) => {
                Ok(Value::new(cast(value.expr, to.clone()), to.clone()))
            }
            _ => Ok(self.kernel(name, [value], to.clone())),
        }
    }

    pub fn implicit(self, value: Value, to: &DataType) -> Outcome<Value> {
        match is_implicit(&value.kind, to) {
            true => self.cast(value, to),
            false => {
                Err(invalid(format!("A value is {}, where {} is needed", types::name(&value.kind), types::name(to))))
            }
        }
    }

    /// All in the one type that holds them.
    pub fn alike(self, values: Vec<Value>) -> Outcome<(Vec<Value>, DataType)> {
        let kind = widest(values.iter().map(|value| &value.kind))?;
        Ok((values.into_iter().map(|value| self.cast(value, &kind)).try_collect()?, kind))
    }

    pub fn field(self, record: Value, index: usize) -> Value {
        let kind = parts(&record.kind)[index].clone();
        self.kernel("field", [record, Value::literal(index as i32)], kind)
    }

    /// An array of each item's place, from 0, and the item.
    pub fn numbered(self, list: Value) -> Value {
        let kind = types::list(types::record([("pos", Int32), ("col", parts(&list.kind)[0].clone())]));
        self.kernel("numbered", [list], kind)
    }

    /// DataFusion passes over the nulls inside a nested value, so that is sorted by bytes that are in Spark's order.
    pub fn orderable(self, value: Value) -> Outcome<Expr> {
        match &value.kind {
            kind if types::holds(kind, |own| matches!(own, Map(..))) => Err(invalid("Maps have no order")),
            kind if kind.is_nested() => Ok(self.kernel("sortable", [value], Binary).expr),
            _ => Ok(value.expr),
        }
    }

    pub fn record(self, fields: Vec<(String, Value)>) -> Value {
        let kind = types::record(fields.iter().map(|(name, value)| (name, value.kind.clone())));
        self.kernel("struct", fields.into_iter().map(|(_, value)| value), kind)
    }

    pub fn array(self, items: Vec<Value>) -> Outcome<Value> {
        let (items, kind) = self.alike(items)?;
        if items.is_empty() { empty(&types::list(kind)) } else { Ok(self.kernel("array", items, types::list(kind))) }
    }
}

/// An array or a map with nothing in it.
pub fn empty(kind: &DataType) -> Outcome<Value> {
    Ok(Value::literal(Datum::List(Vec::new()).scalar(kind)?))
}
