//! The functions that mean the same on Spark, or can be made to.

use datafusion::{
    arrow::datatypes::DataType,
    common::ScalarValue,
    logical_expr::{
        Expr, ExprSchemable, WindowFrameBound, WindowFrameUnits,
        expr::{AggregateFunction, NullTreatment, WindowFunction},
    },
};
use itertools::Itertools;
use unskew_core::error::Result;
use unskew_spark::types::quoted;

use super::{expr::Writer, unsayable, values::cast};

/// DataFusion's name and Spark's.
const FUNCTIONS: &[(&str, &str)] = &[
    ("abs", "abs"),
    ("btrim", "btrim"),
    ("character_length", "length"),
    ("coalesce", "coalesce"),
    ("ends_with", "endswith"),
    ("lower", "lower"),
    ("nullif", "nullif"),
    ("replace", "replace"),
    ("starts_with", "startswith"),
    ("upper", "upper"),
];
const AGGREGATES: &[(&str, &str)] = &[
    ("avg", "avg"),
    ("bool_and", "bool_and"),
    ("bool_or", "bool_or"),
    ("count", "count"),
    ("max", "max"),
    ("median", "median"),
    ("min", "min"),
    ("stddev", "stddev_samp"),
    ("stddev_pop", "stddev_pop"),
    ("sum", "sum"),
    ("var", "var_samp"),
    ("var_pop", "var_pop"),
];
const FRAMELESS_WINDOWS: [&str; 7] = ["row_number", "rank", "dense_rank", "percent_rank", "ntile", "lag", "lead"];
const DATE_PARTS: [&str; 6] = ["year", "quarter", "month", "day", "hour", "minute"];

/// `None` if it goes through a map.
fn field_path(outer: &DataType, names: &[Expr]) -> Option<String> {
    let [first, rest @ ..] = names else { return Some(String::new()) };
    let DataType::Struct(fields) = outer else { return None };
    let (_, field) = fields.find(first.as_literal()?.try_as_str()??)?;
    Some(format!(".{}{}", quoted(field.name()), field_path(field.data_type(), rest)?))
}

impl Writer<'_> {
    pub(super) fn function(&self, name: &str, arguments: &[Expr]) -> Result<String> {
        let text =
            |expr: &Expr| expr.as_literal().and_then(|value| value.try_as_str().flatten()).map(str::to_lowercase);
        let first = arguments.first().map_or(Ok(DataType::Null), |first| first.get_type(self.schema))?;
        Ok(match (name, arguments) {
            // DataFusion skips nulls.
            ("concat", _) if first.is_string() => format!("concat_ws('', {})", self.list(arguments)?),
            ("ltrim" | "rtrim", [value]) => format!("{name}({})", self.write(value)?),
            ("get_field", [value, names @ ..]) if let Some(path) = field_path(&first, names) => {
                format!("{}{path}", self.operand(value)?)
            }
            ("to_date", [value]) => cast(&self.operand(value)?, &first, &DataType::Date32, false)?,
            // Spark's gives a bigint, which holds no NaN. A larger float is whole already.
            ("floor" | "ceil", [value]) if first.is_floating() => {
                format!("IF(abs({0}) < 9E15, CAST({name}({0}) AS DOUBLE), {0})", self.operand(value)?)
            }
            ("floor" | "ceil", [value]) => format!("{name}({})", self.write(value)?),
            // Spark rounds a float's decimal digits, and DataFusion its binary value.
            ("round", [value, places @ ..])
                if !first.is_floating() && places.iter().all(|own| own.as_literal().is_some()) =>
            {
                let places = places.first().map_or(Ok("0".into()), |places| self.compared(places))?;
                format!("round({}, {places})", self.write(value)?)
            }
            ("exact_text", [value]) => {
                let value = self.operand(value)?;
                format!(
                    "coalesce(CAST(CASE WHEN {value} = rint({value}) THEN try_cast({value} AS BIGINT) END AS STRING), CAST({value} AS STRING))"
                )
            }
            ("array_sort", [list, order, nulls])
                if text(order).as_deref() == Some("asc") && text(nulls).as_deref() == Some("nulls last") =>
            {
                format!("array_sort({})", self.write(list)?)
            }
            ("date_part", [part, value]) if text(part).is_some_and(|part| DATE_PARTS.contains(&part.as_str())) => {
                format!("{}({})", text(part).unwrap_or_default(), self.write(value)?)
            }
            // Spark counts a start below 1 from the end.
            ("substr", [_, Expr::Literal(ScalarValue::Int64(Some(1..)), _), ..]) => {
                format!("substr({})", self.list(arguments)?)
            }
            _ => format!("{}({})", translate(FUNCTIONS, name)?, self.list(arguments)?),
        })
    }

    pub(super) fn aggregate(&self, AggregateFunction { func, params }: &AggregateFunction) -> Result<String> {
        let filter = params.filter.as_ref().map(|filter| self.write(filter)).transpose()?;
        let filter = filter.map(|filter| format!(" FILTER (WHERE {filter})")).unwrap_or_default();
        let arguments = match &params.args[..] {
            [Expr::Literal(value, _)] if func.name() == "count" && !value.is_null() && !params.distinct => "*".into(),
            all => self.list(all)?,
        };
        let distinct = if params.distinct { "DISTINCT " } else { "" };
        let call = |name: &str| format!("{name}({distinct}{arguments}){filter}");
        let skips_nulls = params.null_treatment == Some(NullTreatment::IgnoreNulls);
        Ok(match (func.name(), params.args.first().map(|first| first.get_type(self.schema)).transpose()?) {
            // Spark's is empty where DataFusion's is null.
            ("array_agg", _) if skips_nulls && params.order_by.is_empty() => {
                let name = if params.distinct { "collect_set" } else { "collect_list" };
                format!("IF(count({arguments}){filter} > 0, {name}({arguments}){filter}, NULL)")
            }
            // Both keep four more places. Spark rounds the rest, and DataFusion cuts it off.
            ("avg", Some(DataType::Decimal128(_, scale @ 0..=8))) => {
                let zeros = "0".repeat(scale as usize + 3);
                format!("({} * 10{zeros}BD DIV nullif({}, 0) * 0.{zeros}1BD)", call("sum"), call("count"))
            }
            (name @ ("avg" | "median"), Some(kind)) if kind.is_decimal() => {
                return Err(unsayable(format_args!("this {name} of decimals")));
            }
            (name, _) => call(translate(AGGREGATES, name)?),
        })
    }

    pub(super) fn window(&self, WindowFunction { fun, params }: &WindowFunction) -> Result<String> {
        if params.distinct || params.filter.is_some() || params.null_treatment.is_some() {
            return Err(unsayable("a window with DISTINCT, FILTER or IGNORE NULLS"));
        }
        let frameless = FRAMELESS_WINDOWS.contains(&fun.name());
        let name = if frameless { fun.name() } else { translate(AGGREGATES, fun.name())? };
        let frame = &params.window_frame;
        let is_plain = |bound: &WindowFrameBound| match bound {
            WindowFrameBound::Preceding(offset) | WindowFrameBound::Following(offset) => {
                offset.is_null() || offset.data_type().is_integer()
            }
            WindowFrameBound::CurrentRow => true,
        };
        if !frameless
            && (frame.units == WindowFrameUnits::Groups || !is_plain(&frame.start_bound) || !is_plain(&frame.end_bound))
        {
            return Err(unsayable("a frame of groups, or one whose offsets are not whole numbers"));
        }
        if matches!(name, "avg" | "median") && params.args[0].get_type(self.schema)?.is_decimal() {
            return Err(unsayable(format_args!("{name} of decimals over a window")));
        }
        let arguments =
            params.args.iter().map(|own| if own.as_literal().is_some() { self.compared(own) } else { self.write(own) });
        let arguments = arguments.collect::<Result<Vec<_>>>()?.join(", ");
        let clauses = [
            (!params.partition_by.is_empty()).then_some(format!("PARTITION BY {}", self.list(&params.partition_by)?)),
            if params.order_by.is_empty() {
                frameless.then(|| "ORDER BY 1".into())
            } else {
                Some(self.order_by(&params.order_by)?)
            },
            (!frameless).then(|| params.window_frame.to_string()),
        ];
        Ok(format!("{name}({arguments}) OVER ({})", clauses.into_iter().flatten().format(" ")))
    }
}

fn translate(known: &[(&str, &'static str)], name: &str) -> Result<&'static str> {
    known
        .iter()
        .find(|(own, _)| *own == name)
        .map(|(_, spark)| *spark)
        .ok_or_else(|| unsayable(format_args!("the function {name}")))
}
