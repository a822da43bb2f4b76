//! Estimates how wide a plan's rows get, so that batches can be sized by bytes.

use datafusion::{
    arrow::datatypes::DataType,
    common::{Result, ScalarValue},
    logical_expr::{Expr, LogicalPlan, Operator},
};

use super::lineage::{self, Measurer};
use crate::{
    data::size::{fixed_bytes, widest_value},
    native::engine::{batches::Width, functions::Growth, table::Table},
};

const NUMBER_BYTES: u64 = 8;
/// For text or a list of which nothing is known.
const GUESSED_BYTES: u64 = 32;
/// What these give is small, however large their arguments.
const SUMMARIES: [&str; 12] = [
    "array_length",
    "bit_length",
    "cardinality",
    "character_length",
    "count",
    "md5",
    "octet_length",
    "rank",
    "row_number",
    "sha256",
    "starts_with",
    "strpos",
];

/// The widest row of any node.
pub fn row_width(plan: &LogicalPlan) -> Result<Width> {
    let mut widest = Widest::default();
    lineage::measure(plan, &mut widest)?;
    Ok(widest.0)
}

#[derive(Default)]
struct Widest(Width);

impl Measurer for Widest {
    type Measure = Width;

    fn source(&self, data_type: &DataType, stored: Option<(&Table, usize)>) -> Width {
        match stored {
            Some((table, column)) => table.column_width(column),
            None => Width::exactly(fixed_bytes(data_type).unwrap_or(GUESSED_BYTES)),
        }
    }

    fn computed(&mut self, expr: &Expr, operands: &[Width]) -> Result<Width> {
        let number = Width::exactly(NUMBER_BYTES);
        let (all, largest) = (operands.iter().copied().sum(), operands.iter().copied().fold(number, Width::max));
        let width = match expr {
            Expr::Literal(value, _) => Width::exactly(widest_value(&value.to_array()?)),
            Expr::BinaryExpr(binary) if binary.op == Operator::StringConcat => all,
            Expr::ScalarFunction(call) => {
                let count = |index: usize| match call.args.get(index).and_then(Expr::as_literal) {
                    Some(&ScalarValue::Int64(Some(count))) => count.max(1) as u64,
                    _ => 1,
                };
                match (Growth::of(call.name()), operands) {
                    _ if SUMMARIES.contains(&call.name()) => number,
                    (Some(Growth::Repeated), [value, _]) => value.times(count(1)),
                    (Some(Growth::Sized), _) => largest.max(number.times(count(1))),
                    (Some(Growth::Replaced), [text, _, new, ..]) => Width { mean: text.mean, ..text.times(new.widest) },
                    (Some(Growth::Joined), _) => all,
                    _ if call.name().ends_with("struct") => all,
                    _ => largest,
                }
            }
            Expr::AggregateFunction(call) if SUMMARIES.contains(&call.func.name()) => number,
            Expr::WindowFunction(call) if SUMMARIES.contains(&call.fun.name()) => number,
            Expr::Case(_) | Expr::Cast(_) | Expr::TryCast(_) | Expr::AggregateFunction(_) | Expr::WindowFunction(_) => {
                largest
            }
            Expr::ScalarSubquery(_) | Expr::HigherOrderFunction(_) | Expr::Lambda(_) | Expr::Unnest(_) => largest,
            _ => number,
        };
        let width = Width { columns: 1, ..width };
        self.0 = self.0.max(width);
        Ok(width)
    }

    fn either(&self, first: Width, second: Width) -> Width {
        first.max(second)
    }

    fn row(&mut self, columns: &[Width]) {
        self.0 = self.0.max(columns.iter().copied().sum());
    }
}
