//! Expressions as Spark SQL. Only what means the same in both engines is translated; DataFusion's
//! own unparser would write anything, whether or not Spark reads it the same way.

use datafusion::{
    common::{Column, DFSchema, ScalarValue},
    logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, Operator, SortExpr, TryCast},
};
use unskew_core::error::Result;

use super::{
    unsayable,
    values::{cast, compared_literal, literal},
};
use crate::native::engine::functions::unguarded;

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

    pub(super) fn list(&self, exprs: &[Expr]) -> Result<String> {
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

    /// As an operand whose own type does not matter.
    pub(super) fn compared(&self, expr: &Expr) -> Result<String> {
        expr.as_literal().map_or_else(|| self.operand(expr), compared_literal)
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
            Expr::InList(test) if test.expr.get_type(self.schema)?.is_temporal() => {
                let equal = test
                    .list
                    .iter()
                    .map(|item| Ok(format!("{} = {}", self.operand(&test.expr)?, self.compared(item)?)));
                format!("{}({})", not(test.negated), equal.collect::<Result<Vec<_>>>()?.join(" OR "))
            }
            Expr::InList(test) => {
                let items = test.list.iter().map(|item| self.compared(item)).collect::<Result<Vec<_>>>()?;
                format!("{} {}IN ({})", self.operand(&test.expr)?, not(test.negated), items.join(", "))
            }
            Expr::Like(like) if like.escape_char.is_none() => {
                // Spark refuses a backslash before any other character, where DataFusion takes it as it is.
                let pattern = like.pattern.as_literal().and_then(|pattern| pattern.try_as_str().flatten());
                let unescaped = pattern.map(|pattern| pattern.replace(r"\\", "").replace(r"\%", "").replace(r"\_", ""));
                if unescaped.is_none_or(|rest| rest.contains('\\')) {
                    return Err(unsayable("a LIKE pattern that is computed, or has a stray backslash"));
                }
                let operator = if like.case_insensitive { "ILIKE" } else { "LIKE" };
                format!(
                    "{} {}{operator} {}",
                    self.operand(&like.expr)?,
                    not(like.negated),
                    self.operand(&like.pattern)?
                )
            }
            Expr::Cast(Cast { expr: value, .. }) | Expr::TryCast(TryCast { expr: value, .. }) => {
                let (from, to) = (value.get_type(self.schema)?, expr.get_type(self.schema)?);
                cast(&self.operand(value)?, &from, &to, matches!(expr, Expr::TryCast(_)))?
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
                None => return Err(unsayable(unskew_core::words::quoted(&expr.human_display().to_string()))),
            },
        })
    }

    fn binary(&self, BinaryExpr { left, op, right }: &BinaryExpr) -> Result<String> {
        use Operator::*;
        let operator = match op {
            Divide if left.get_type(self.schema)?.is_integer() => "DIV".into(),
            Minus if left.get_type(self.schema)?.is_temporal() => return Err(unsayable("a difference of dates")),
            Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom => {
                return Ok(format!("{} {op} {}", self.compared(left)?, self.compared(right)?));
            }
            BitwiseShiftLeft | BitwiseShiftRight => {
                let function = if *op == BitwiseShiftLeft { "shiftleft" } else { "shiftright" };
                return Ok(format!("{function}({}, {})", self.write(left)?, self.compared(right)?));
            }
            Plus | Minus | Multiply | Divide | Modulo | And | Or | StringConcat | BitwiseAnd | BitwiseOr => {
                op.to_string()
            }
            other => return Err(unsayable(format_args!("the operator {other}"))),
        };
        let chains = matches!(&**left, Expr::BinaryExpr(inner) if inner.op == *op && matches!(op, And | Or));
        Ok(format!(
            "{} {operator} {}",
            if chains { self.write(left)? } else { self.operand(left)? },
            self.operand(right)?
        ))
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
