//! Spark's aggregate and window functions, made of DataFusion's.

use datafusion::{
    arrow::datatypes::DataType::{self, *},
    functions::expr_fn::coalesce,
    functions_aggregate::all_default_aggregate_functions,
    functions_window::all_default_window_functions,
    logical_expr::{
        Expr, SortExpr, WindowFrame, WindowFunctionDefinition, cast,
        expr::{AggregateFunction, NullTreatment, WindowFunction},
    },
};
use itertools::Itertools;
use unskew_core::words::quoted;

use super::{
    fault::{Outcome, invalid, unsupported},
    signatures::unknown,
    value::{Builder, Value, decimal, empty},
};
use crate::native::{engine::functions::spark::types, query::compare::WIDE_INTEGER};

pub const AGGREGATES: [&str; 41] = [
    "any",
    "any_value",
    "approx_count_distinct",
    "approx_percentile",
    "array_agg",
    "avg",
    "bit_and",
    "bit_or",
    "bit_xor",
    "bool_and",
    "bool_or",
    "collect_list",
    "collect_set",
    "corr",
    "count",
    "count_if",
    "covar_pop",
    "covar_samp",
    "every",
    "first",
    "first_value",
    "last",
    "last_value",
    "max",
    "max_by",
    "mean",
    "median",
    "min",
    "min_by",
    "percentile",
    "percentile_approx",
    "percentile_cont",
    "some",
    "std",
    "stddev",
    "stddev_pop",
    "stddev_samp",
    "sum",
    "var_pop",
    "var_samp",
    "variance",
];
pub const RANKS: [&str; 9] =
    ["cume_dist", "dense_rank", "lag", "lead", "nth_value", "ntile", "percent_rank", "rank", "row_number"];
/// Spark's optimizer averages a decimal of up to so many digits as a double.
const MAX_DOUBLE_DIGITS: u8 = 11;

#[derive(Clone)]
pub struct Over {
    pub keys: Vec<Expr>,
    pub order: Vec<SortExpr>,
    pub frame: Option<WindowFrame>,
}

/// A call's clauses.
#[derive(Clone)]
pub struct Gathering {
    pub build: Builder,
    pub is_distinct: bool,
    pub ignores_nulls: bool,
    pub filter: Option<Expr>,
    pub within: Vec<(Value, bool)>,
    pub over: Option<Over>,
    /// A probe only places rows by its numbers, so an exact one may stand for Spark's sketch.
    pub is_probe: bool,
}

impl Gathering {
    fn stock(&self, name: &str, args: Vec<Expr>, order: Vec<SortExpr>, kind: DataType) -> Outcome<Value> {
        let (filter, nulls) =
            (self.filter.clone().map(Box::new), self.ignores_nulls.then_some(NullTreatment::IgnoreNulls));
        let aggregate = all_default_aggregate_functions().into_iter().find(|own| own.name() == name);
        let only_over = || invalid(format!("{} needs OVER", quoted(name)));
        let Some(over) = &self.over else {
            let call = AggregateFunction::new_udf(
                aggregate.ok_or_else(only_over)?,
                args,
                self.is_distinct,
                filter,
                order,
                nulls,
            );
            return Ok(Value::new(Expr::AggregateFunction(call), kind));
        };
        let own = all_default_window_functions().into_iter().find(|own| own.name() == name);
        if !order.is_empty() || own.is_some() && filter.is_some() {
            return Err(unsupported("This aggregate with `OVER`"));
        }
        let function = own.map(WindowFunctionDefinition::from).or(aggregate.map(Into::into)).ok_or_else(only_over)?;
        let mut call = WindowFunction::new(function, args);
        let params = &mut call.params;
        (params.partition_by, params.order_by) = (over.keys.clone(), over.order.clone());
        params.window_frame =
            over.frame.clone().unwrap_or_else(|| WindowFrame::new((!over.order.is_empty()).then_some(false)));
        (params.filter, params.null_treatment, params.distinct) = (filter, nulls, self.is_distinct);
        Ok(Value::new(call.into(), kind))
    }

    fn plain(&self, name: &str, value: Value, kind: DataType) -> Outcome<Value> {
        self.stock(name, vec![value.expr], Vec::new(), kind)
    }

    fn only_where(&self, test: Expr) -> Self {
        Self { filter: Some(self.filter.clone().map_or(test.clone(), |own| own.and(test))), ..self.clone() }
    }

    fn double(&self, value: &Value) -> Outcome<Value> {
        self.build.implicit(value.clone(), &Float64)
    }

    /// The value of the row with the least or greatest `by`.
    fn extreme(&self, value: &Value, by: &Value, is_least: bool) -> Outcome<Value> {
        let order = vec![self.build.orderable(by.clone())?.sort(is_least, is_least)];
        let own = Self { is_distinct: false, ..self.only_where(by.expr.clone().is_not_null()) };
        own.stock("first_value", vec![value.expr.clone()], order, value.kind.clone())
    }

    fn sum(&self, value: &Value) -> Outcome<Value> {
        match value.kind {
            Decimal128(digits, scale) => {
                self.plain("sum", value.clone(), decimal(i16::from(digits) + 10, scale.into()))
            }
            _ if value.kind.is_integer() => {
                let wide = self.plain("sum", self.build.cast(value.clone(), &WIDE_INTEGER)?, Decimal128(30, 0))?;
                self.build.cast(wide, &Int64)
            }
            _ => self.plain("sum", self.double(value)?, Float64),
        }
    }

    fn average(&self, value: &Value) -> Outcome<Value> {
        let Decimal128(digits, scale) = value.kind else { return self.plain("avg", self.double(value)?, Float64) };
        let (build, kind) = (self.build, decimal(i16::from(digits) + 4, i16::from(scale) + 4));
        if digits > MAX_DOUBLE_DIGITS {
            return Ok(build.kernel("divide", [self.sum(value)?, self.plain("count", value.clone(), Int64)?], kind));
        }
        let unit = 10_i64.pow(scale as u32);
        let unscaled = cast(build.scalar("*", vec![value.clone(), Value::literal(unit)])?.expr, Int64);
        let mean = self.average(&Value::new(unscaled, Int64))?;
        build.cast(build.scalar("/", vec![mean, Value::literal(unit)])?, &kind)
    }

    /// A group's values, without the nulls. It is null if there are none.
    fn values(&self, value: Value, is_distinct: bool) -> Outcome<Value> {
        let kind = types::list(value.kind.clone());
        Self { ignores_nulls: true, is_distinct, ..self.clone() }.plain("array_agg", value, kind)
    }

    fn percentile(&self, value: &Value, fractions: &Value, ascends: bool) -> Outcome<Value> {
        let value = self.double(value)?;
        self.at_fractions(fractions, |fraction| {
            let fraction = Value::literal(if ascends { fraction } else { 1.0 - fraction });
            self.stock("percentile_cont", vec![value.expr.clone(), fraction.expr], Vec::new(), Float64)
        })
    }

    /// Spark's sketch gives the exact value of that rank for a small group, and any value near it for a large one.
    fn approximate_percentile(&self, value: &Value, fractions: &Value) -> Outcome<Value> {
        let build = self.build;
        let value = if types::is_time(&value.kind) { value.clone() } else { build.numeric(value.clone())? };
        // The sketch holds doubles.
        let held = if value.kind.is_numeric() { build.cast(value.clone(), &Float64)? } else { value.clone() };
        let (kind, values) =
            (held.kind.clone(), self.values(Value::new(held.clone().key(), held.kind), self.is_distinct)?);
        self.at_fractions(fractions, |fraction| {
            build.cast(
                build.kernel("item_at_fraction", [values.clone(), Value::literal(fraction)], kind.clone()),
                &value.kind,
            )
        })
    }

    fn approximate_distinct_count(&self, value: &Value) -> Outcome<Value> {
        let build = self.build;
        let hash = build.listed("xxhash64", vec![Value::new(value.clone().key(), value.kind.clone())])?;
        let seen = self
            .only_where(value.expr.clone().is_not_null())
            .values(build.kernel("register_and_rank", [hash], Int32), true)?;
        Ok(build.kernel("count_of_registers", [seen], Int64))
    }

    /// One percentile, or a list of them if `fractions` is a list.
    fn at_fractions(&self, fractions: &Value, at: impl Fn(f64) -> Outcome<Value>) -> Outcome<Value> {
        let is_list = fractions.kind.is_nested();
        let fractions =
            self.build.implicit(fractions.clone(), &if is_list { types::list(Float64) } else { Float64 })?;
        let fractions = fractions.constant_of("A fraction", |_| true)?;
        let one = |fraction: f64| {
            if !(0.0..=1.0).contains(&fraction) {
                return Err(invalid("A percentile's fraction is from 0 to 1"));
            }
            at(fraction)
        };
        if is_list {
            let all = self.build.array(fractions.list().iter().map(|own| one(own.float())).try_collect()?)?;
            self.build.scalar("if", vec![Value::truth(one(0.5)?.expr.is_not_null()), all, Value::null(&Null)?])
        } else {
            one(fractions.float())
        }
    }

    pub fn call(&self, name: &str, args: &[Value]) -> Outcome<Value> {
        let build = self.build;
        let takes_nulls =
            ["first", "last", "first_value", "last_value", "any_value", "lag", "lead", "nth_value"].contains(&name);
        let is_distinct_window = self.is_distinct && self.over.is_some();
        if self.ignores_nulls && !takes_nulls
            || self.within.is_empty() == (name == "percentile_cont")
            || is_distinct_window
        {
            return Err(unsupported(format!("{} with these clauses", quoted(name))));
        }
        let has_order = |over: &Over| !over.order.is_empty();
        if ["median", "percentile_cont"].contains(&name) && self.over.as_ref().is_some_and(has_order) {
            return Err(invalid(format!("{} takes no ORDER BY in its OVER", quoted(name)))
                .hinting("For a running median, write `percentile(x, 0.5)`."));
        }
        if RANKS.contains(&name) {
            return self.rank(name, args);
        }
        let is_orderable = |value: &Value| !types::holds(&value.kind, |own| matches!(own, Map(..) | Null));
        match (name, args) {
            ("count", [value]) => self.plain(name, value.clone(), Int64),
            ("count", [_, _, ..]) => {
                let are_there =
                    args.iter().map(|own| own.expr.clone().is_not_null()).reduce(Expr::and).unwrap_or_default();
                let fields = args.iter().enumerate().map(|(index, own)| (index.to_string(), own.clone())).collect();
                let counted = if self.is_distinct { build.record(fields) } else { Value::literal(1) };
                self.plain(name, build.case(vec![Value::truth(are_there), counted])?, Int64)
            }
            ("count_if", [test]) => self.plain("count", build.case(vec![test.clone(), Value::literal(1)])?, Int64),
            ("sum", [value]) => self.sum(value),
            ("avg" | "mean", [value]) => self.average(value),
            ("min" | "max", [value]) if value.kind.is_nested() => {
                let bytes = self.plain(name, Value::new(build.orderable(value.clone())?, Binary), Binary)?;
                Ok(build.kernel("of_sortable", [bytes], value.kind.clone()))
            }
            ("min" | "max", [value]) if is_orderable(value) => self.plain(name, value.clone(), value.kind.clone()),
            ("min_by" | "max_by", [value, by]) if is_orderable(by) => self.extreme(value, by, name == "min_by"),
            ("bool_and" | "every", [test]) => {
                self.plain("bool_and", Value::truth(build.condition(test.clone())?), Boolean)
            }
            ("bool_or" | "any" | "some", [test]) => {
                self.plain("bool_or", Value::truth(build.condition(test.clone())?), Boolean)
            }
            ("bit_and" | "bit_or" | "bit_xor", [value]) if value.kind.is_integer() => {
                self.plain(name, value.clone(), value.kind.clone())
            }
            ("std" | "stddev" | "stddev_samp", [value]) => self.plain("stddev", self.double(value)?, Float64),
            ("variance" | "var_samp", [value]) => self.plain("var", self.double(value)?, Float64),
            ("stddev_pop" | "var_pop", [value]) => self.plain(name, self.double(value)?, Float64),
            ("corr" | "covar_pop" | "covar_samp", [first, second]) if !self.is_distinct => {
                self.stock(name, vec![self.double(first)?.expr, self.double(second)?.expr], Vec::new(), Float64)
            }
            ("median", [value]) => self.plain(name, self.double(value)?, Float64),
            ("percentile", [value, fractions]) => self.percentile(value, fractions, true),
            ("percentile_cont", [fraction]) if self.within.len() == 1 => {
                self.percentile(&self.within[0].0, fraction, self.within[0].1)
            }
            ("percentile_approx" | "approx_percentile", [value, fractions, ..])
                if self.is_probe && value.kind == Float64 =>
            {
                self.percentile(value, fractions, true)
            }
            ("approx_count_distinct", [value]) if self.is_probe => {
                Self { is_distinct: true, ..self.clone() }.plain("count", value.clone(), Int64)
            }
            ("percentile_approx" | "approx_percentile", [value, fractions, accuracy @ ..])
                if self.over.is_none() && accuracy.len() <= 1 =>
            {
                if accuracy.first().map(|own| own.constant_int("An accuracy")).transpose()?.is_some_and(|own| own < 1) {
                    return Err(invalid("An accuracy is at least 1"));
                }
                self.approximate_percentile(value, fractions)
            }
            ("approx_count_distinct", [value])
                if self.over.is_none() && !value.kind.is_nested() && value.kind != Null =>
            {
                self.approximate_distinct_count(value)
            }
            ("collect_list" | "array_agg" | "collect_set", [value]) => {
                let list = self.values(value.clone(), self.is_distinct || name == "collect_set")?;
                Ok(Value::new(coalesce(vec![list.expr, empty(&list.kind)?.expr]), list.kind))
            }
            ("first" | "first_value" | "any_value" | "last" | "last_value", [value] | [value, _]) => {
                let skips =
                    args.get(1).map(|own| own.constant_of("An `ignoreNulls`", |kind| *kind == Boolean)).transpose()?;
                let ignores_nulls = self.ignores_nulls || skips.is_some_and(|own| own.is_true());
                let name = if name.starts_with("last") { "last_value" } else { "first_value" };
                Self { ignores_nulls, is_distinct: false, ..self.clone() }.plain(
                    name,
                    value.clone(),
                    value.kind.clone(),
                )
            }
            _ => Err(unknown(name, args)),
        }
    }

    fn rank(&self, name: &str, args: &[Value]) -> Outcome<Value> {
        if self.over.as_ref().is_none_or(|over| over.order.is_empty()) {
            return Err(invalid(format!("{} needs OVER with an ORDER BY", quoted(name))));
        }
        let count = |value: &Value, least: i64| match value.constant_int("A count")? {
            count if count >= least => Ok(Value::literal(count).expr),
            _ => Err(invalid(format!("{} needs a count of at least {least}", quoted(name)))),
        };
        let stock = |args, kind: &DataType| self.stock(name, args, Vec::new(), kind.clone());
        let as_int = |rank: Value| Value::new(cast(rank.expr, Int32), Int32);
        match (name, args) {
            ("row_number" | "rank" | "dense_rank", []) => stock(Vec::new(), &UInt64).map(as_int),
            ("ntile", [tiles]) => stock(vec![count(tiles, 1)?], &UInt64).map(as_int),
            ("percent_rank" | "cume_dist", []) => stock(Vec::new(), &Float64),
            ("nth_value", [value, place]) => stock(vec![value.expr.clone(), count(place, 1)?], &value.kind),
            ("lag" | "lead", [value, rest @ ..]) if rest.len() <= 2 => {
                let offset = rest.first().map_or(Ok(Value::literal(1_i64).expr), |own| count(own, i32::MIN.into()))?;
                let Some(default) = rest.get(1) else { return stock(vec![value.expr.clone(), offset], &value.kind) };
                let default = self.build.implicit(default.clone(), &value.kind)?;
                match default.constant()? {
                    Some(constant) => stock(
                        vec![value.expr.clone(), offset, Value::literal(constant.scalar(&value.kind)?).expr],
                        &value.kind,
                    ),
                    None if self.ignores_nulls => Err(unknown(name, args)),
                    // DataFusion takes only a constant, so a mark tells whether there is such a row.
                    None => {
                        let mark = stock(vec![Value::literal(true).expr, offset.clone()], &Boolean)?;
                        self.build.case(vec![mark, stock(vec![value.expr.clone(), offset], &value.kind)?, default])
                    }
                }
            }
            _ => Err(unknown(name, args)),
        }
    }
}
