//! Expressions as Spark SQL. Only what means the same in both engines is translated; DataFusion's
//! own unparser would write anything, whether or not Spark reads it the same way.

use datafusion::{
    arrow::{datatypes::DataType, util::display::array_value_to_string},
    common::{Column, DFSchema, ScalarValue},
    logical_expr::{
        BinaryExpr, Expr, ExprSchemable, Operator, SortExpr,
        expr::{AggregateFunction, NullTreatment, WindowFunction},
    },
};
use itertools::Itertools;

use super::unsayable;
use crate::{
    error::Result,
    native::{engine::functions::unguarded, query::type_name},
    spark::hash::SparkType,
};

/// DataFusion's name and Spark's.
const FUNCTIONS: &[(&str, &str)] = &[
    ("abs", "abs"),
    ("character_length", "length"),
    ("coalesce", "coalesce"),
    ("ends_with", "endswith"),
    ("lower", "lower"),
    ("nullif", "nullif"),
    ("replace", "replace"),
    ("round", "round"),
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

pub fn string(text: &str) -> String {
    let escaped = text.chars().map(|letter| match letter {
        '\\' | '\'' => format!("\\{letter}"),
        // Spark would substitute ${…}, and its shell splits statements at a semicolon.
        _ if letter.is_control() || matches!(letter, '$' | ';') => format!("\\u{:04x}", letter as u32),
        _ => letter.to_string(),
    });
    format!("'{}'", escaped.format(""))
}

pub fn spark_type(data_type: &DataType) -> Result<String> {
    Ok(match (SparkType::of(data_type), data_type) {
        (_, DataType::Timestamp(_, None)) => "TIMESTAMP_NTZ".into(),
        (Some(SparkType::Decimal(precision, scale)), _) => format!("DECIMAL({precision}, {scale})"),
        (Some(simple), _) => format!("{simple:?}").to_uppercase(),
        (None, _) => return Err(unsayable(format_args!("the type {}", type_name(data_type)))),
    })
}

pub fn literal(value: &ScalarValue) -> Result<String> {
    let (data_type, text) = (value.data_type(), array_value_to_string(&value.to_array()?, 0)?);
    Ok(match value {
        ScalarValue::Null => "NULL".into(),
        _ if value.is_null() => format!("CAST(NULL AS {})", spark_type(&data_type)?),
        _ if data_type.is_integer() || data_type == DataType::Boolean => text,
        _ if data_type.is_string() => string(&text),
        _ if data_type.is_decimal() => format!("{text}BD"),
        ScalarValue::Float64(Some(number)) if number.is_finite() => format!("{number:?}D"),
        _ if data_type.is_floating() => format!("CAST('{text}' AS {})", spark_type(&data_type)?),
        _ if matches!(data_type, DataType::Date32 | DataType::Timestamp(..)) => {
            format!("{} '{text}'", spark_type(&data_type)?)
        }
        _ => return Err(unsayable(format_args!("a value of type {}", type_name(&data_type)))),
    })
}

/// Writes the expressions of one plan node.
pub struct Writer<'a> {
    pub schema: &'a DFSchema,
    /// Each of the schema's columns, as SQL.
    pub columns: Vec<String>,
    /// The node's scalar subqueries, as SQL.
    pub subqueries: &'a [(Expr, String)],
}

impl Writer<'_> {
    fn column(&self, column: &Column) -> Result<String> {
        Ok(self.columns[self.schema.index_of_column(column)?].clone())
    }

    fn list(&self, exprs: &[Expr]) -> Result<String> {
        Ok(exprs.iter().map(|expr| self.write(expr)).collect::<Result<Vec<_>>>()?.join(", "))
    }

    /// As an operand: in parentheses unless it is one piece.
    pub fn operand(&self, expr: &Expr) -> Result<String> {
        if let Some(plain) = unguarded(expr) {
            return self.operand(&plain);
        }
        let sql = self.write(expr)?;
        let is_one_piece = matches!(
            expr,
            Expr::Column(_) | Expr::Cast(_) | Expr::Case(_) | Expr::ScalarFunction(_) | Expr::ScalarSubquery(_)
        );
        Ok(if is_one_piece || (matches!(expr, Expr::Literal(..)) && !sql.starts_with('-')) {
            sql
        } else {
            format!("({sql})")
        })
    }

    pub fn write(&self, expr: &Expr) -> Result<String> {
        // Spark has one zero and one NaN, and its ANSI mode fails on overflow.
        if let Some(plain) = unguarded(expr) {
            return self.write(&plain);
        }
        let not = |negated: bool| if negated { "NOT " } else { "" };
        Ok(match expr {
            Expr::Alias(alias) => self.write(&alias.expr)?,
            Expr::Column(column) => self.column(column)?,
            Expr::Literal(value, _) => literal(value)?,
            Expr::BinaryExpr(binary) => self.binary(binary)?,
            Expr::Not(inner) => format!("NOT {}", self.operand(inner)?),
            Expr::Negative(inner) => format!("-{}", self.operand(inner)?),
            Expr::IsNull(inner) => format!("{} IS NULL", self.operand(inner)?),
            Expr::IsNotNull(inner) => format!("{} IS NOT NULL", self.operand(inner)?),
            Expr::InList(test) => {
                format!("{} {}IN ({})", self.operand(&test.expr)?, not(test.negated), self.list(&test.list)?)
            }
            Expr::Like(like) if like.escape_char.is_none() => {
                let operator = if like.case_insensitive { "ILIKE" } else { "LIKE" };
                format!(
                    "{} {}{operator} {}",
                    self.operand(&like.expr)?,
                    not(like.negated),
                    self.operand(&like.pattern)?
                )
            }
            Expr::Cast(cast) => {
                let (from, to) = (cast.expr.get_type(self.schema)?, expr.get_type(self.schema)?);
                match () {
                    () if from.is_string() && to.is_string() => self.operand(&cast.expr)?,
                    // The engines print these differently.
                    () if to.is_string() && (from.is_floating() || matches!(from, DataType::Timestamp(..))) => {
                        return Err(unsayable("a cast of a float or timestamp to text"));
                    }
                    () => format!("CAST({} AS {})", self.write(&cast.expr)?, spark_type(&to)?),
                }
            }
            Expr::Case(case) => match (case.when_then_expr.as_slice(), &case.else_expr) {
                // A spec's "empty and not null", which Spark's lists are anyway.
                ([(_, then)], Some(list))
                    if matches!(**then, Expr::Literal(ScalarValue::List(_), _))
                        && matches!(*case.when_then_expr[0].0, Expr::IsNull(_)) =>
                {
                    format!("coalesce({}, array())", self.write(list)?)
                }
                (branches, otherwise) => {
                    let mut parts = vec!["CASE".to_owned()];
                    parts.extend(case.expr.iter().map(|subject| self.operand(subject)).collect::<Result<Vec<_>>>()?);
                    for (when, then) in branches {
                        parts.push(format!("WHEN {} THEN {}", self.write(when)?, self.write(then)?));
                    }
                    parts.extend(
                        otherwise
                            .iter()
                            .map(|value| Ok(format!("ELSE {}", self.write(value)?)))
                            .collect::<Result<Vec<_>>>()?,
                    );
                    parts.join(" ") + " END"
                }
            },
            Expr::ScalarFunction(call) => self.function(call.name(), &call.args)?,
            Expr::AggregateFunction(call) => self.aggregate(call)?,
            Expr::WindowFunction(call) => self.window(call)?,
            _ => match self.subqueries.iter().find(|(subquery, _)| subquery == expr) {
                Some((_, sql)) => sql.clone(),
                None => return Err(unsayable(crate::words::quoted(&expr.human_display().to_string()))),
            },
        })
    }

    fn binary(&self, BinaryExpr { left, op, right }: &BinaryExpr) -> Result<String> {
        use Operator::*;
        let operator = match op {
            Divide if left.get_type(self.schema)?.is_integer() => "DIV".into(),
            Minus if left.get_type(self.schema)?.is_temporal() => return Err(unsayable("a difference of dates")),
            Eq | NotEq | Lt | LtEq | Gt | GtEq | Plus | Minus | Multiply | Divide | Modulo | And | Or
            | IsDistinctFrom | IsNotDistinctFrom | StringConcat => op.to_string(),
            other => return Err(unsayable(format_args!("the operator {other}"))),
        };
        let chains = matches!(&**left, Expr::BinaryExpr(inner) if inner.op == *op && matches!(op, And | Or));
        Ok(format!(
            "{} {operator} {}",
            if chains { self.write(left)? } else { self.operand(left)? },
            self.operand(right)?
        ))
    }

    fn function(&self, name: &str, arguments: &[Expr]) -> Result<String> {
        let text =
            |expr: &Expr| expr.as_literal().and_then(|value| value.try_as_str().flatten()).map(str::to_lowercase);
        Ok(match (name, arguments) {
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

    fn aggregate(&self, AggregateFunction { func, params }: &AggregateFunction) -> Result<String> {
        let skips_nulls = params.null_treatment == Some(NullTreatment::IgnoreNulls);
        let (name, distinct) = match func.name() {
            "array_agg" if skips_nulls && params.order_by.is_empty() => {
                (if params.distinct { "collect_set" } else { "collect_list" }, "")
            }
            name => (translate(AGGREGATES, name)?, if params.distinct { "DISTINCT " } else { "" }),
        };
        let filter = params.filter.as_ref().map(|filter| self.write(filter)).transpose()?;
        Ok(format!(
            "{name}({distinct}{}){}",
            self.list(&params.args)?,
            filter.map(|filter| format!(" FILTER (WHERE {filter})")).unwrap_or_default()
        ))
    }

    fn window(&self, WindowFunction { fun, params }: &WindowFunction) -> Result<String> {
        if params.distinct || params.filter.is_some() || params.null_treatment.is_some() {
            return Err(unsayable("a window with DISTINCT, FILTER or IGNORE NULLS"));
        }
        let frameless = FRAMELESS_WINDOWS.contains(&fun.name());
        let name = if frameless { fun.name() } else { translate(AGGREGATES, fun.name())? };
        let clauses = [
            (!params.partition_by.is_empty()).then_some(format!("PARTITION BY {}", self.list(&params.partition_by)?)),
            if params.order_by.is_empty() {
                frameless.then(|| "ORDER BY 1".into())
            } else {
                Some(self.order_by(&params.order_by)?)
            },
            (!frameless).then(|| params.window_frame.to_string()),
        ];
        Ok(format!("{name}({}) OVER ({})", self.list(&params.args)?, clauses.into_iter().flatten().format(" ")))
    }

    pub fn order_by(&self, order: &[SortExpr]) -> Result<String> {
        let key = |sort: &SortExpr| {
            Ok(format!(
                "{} {} NULLS {}",
                self.write(&sort.expr)?,
                if sort.asc { "ASC" } else { "DESC" },
                if sort.nulls_first { "FIRST" } else { "LAST" }
            ))
        };
        Ok(format!("ORDER BY {}", order.iter().map(key).collect::<Result<Vec<_>>>()?.join(", ")))
    }
}

fn translate(known: &[(&str, &'static str)], name: &str) -> Result<&'static str> {
    known
        .iter()
        .find(|(own, _)| *own == name)
        .map(|(_, spark)| *spark)
        .ok_or_else(|| unsayable(format_args!("the function {name}")))
}
