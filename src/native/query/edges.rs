//! Guards scalar expressions against the values at which DataFusion's go wrong.
//!
//! ```text
//! a + b         ⇒   checked_add(a, b)                               no wrapping around
//! f in (0, g)   ⇒   canonical_float(f) in (0, canonical_float(g))   one zero, one NaN
//! ```

use datafusion::{
    arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType},
    common::{DFSchema, Result},
    logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator},
};

use crate::native::engine::functions::{Checked, as_key};

/// The functions that compare their arguments, or the items of those.
const COMPARING: [&str; 20] = [
    "array_distinct",
    "array_except",
    "array_has",
    "array_has_all",
    "array_has_any",
    "array_intersect",
    "array_max",
    "array_min",
    "array_position",
    "array_positions",
    "array_remove",
    "array_remove_all",
    "array_remove_n",
    "array_replace",
    "array_replace_all",
    "array_replace_n",
    "array_union",
    "greatest",
    "least",
    "nullif",
];

pub fn make_key(value: &mut Expr, schema: &DFSchema) -> Result<()> {
    let data_type = value.get_type(schema)?;
    *value = as_key(std::mem::take(value), &data_type);
    Ok(())
}

/// Guards one node, whose types are coerced. Its operands have had their turn.
pub fn guard(mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
    use Operator::*;
    // The optimizer can only undo a correlation between bare columns. It is guarded after that.
    let compared: Vec<&mut Expr> = match &mut expr {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom,
            right,
        }) if !left.contains_outer() && !right.contains_outer() => {
            vec![left, right]
        }
        Expr::Between(test) => vec![&mut test.expr, &mut test.low, &mut test.high],
        Expr::InList(test) => std::iter::once(&mut *test.expr).chain(&mut test.list).collect(),
        Expr::Case(case) => match &mut case.expr {
            Some(subject) => std::iter::once(&mut **subject)
                .chain(case.when_then_expr.iter_mut().map(|(when, _)| &mut **when))
                .collect(),
            None => Vec::new(),
        },
        Expr::ScalarFunction(call) if COMPARING.contains(&call.func.name()) => call.args.iter_mut().collect(),
        _ => Vec::new(),
    };
    compared.into_iter().try_for_each(|value| make_key(value, schema))?;

    let is_arithmetic =
        matches!(expr, Expr::Negative(_) | Expr::BinaryExpr(BinaryExpr { op: Plus | Minus | Multiply, .. }));
    match expr {
        _ if !is_arithmetic || !can_overflow(&expr, schema)? => Ok(expr),
        Expr::Negative(value) => Checked::call(None, vec![*value]),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => Checked::call(Some(op), vec![*left, *right]),
        other => Ok(other),
    }
}

/// A narrower decimal has room for any result, and a difference of dates is an integer too.
fn can_overflow(arithmetic: &Expr, schema: &DFSchema) -> Result<bool> {
    let of_numbers = match arithmetic {
        Expr::BinaryExpr(binary) => binary.left.get_type(schema)?.is_numeric(),
        _ => true,
    };
    Ok(of_numbers
        && match arithmetic.get_type(schema)? {
            DataType::Decimal128(precision, _) => precision == DECIMAL128_MAX_PRECISION,
            DataType::Decimal256(..) => true,
            other => other.is_integer(),
        })
}
