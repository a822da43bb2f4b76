//! Bounds expressions as they will stand once the optimizer has written them out.
//!
//! It writes `coalesce` and `BETWEEN` with their first operand twice, so thirty nested ones would make a billion terms.
//! It merges a CTE's column into the next select only if that uses it once, which adds depth but copies nothing.

use datafusion::{
    arrow::datatypes::DataType,
    common::{Result, plan_err},
    logical_expr::{Expr, LogicalPlan},
};
use unskew_core::words;

use crate::native::{
    engine::table::Table,
    query::lineage::{self, Measurer},
};

const MAX_TERMS: u64 = 100_000;
const MAX_DEPTH: u64 = 2_000;

pub fn check(plan: &LogicalPlan) -> Result<()> {
    lineage::measure(plan, &mut Sizes).map(drop)
}

#[derive(Clone, Copy)]
struct Size {
    terms: u64,
    depth: u64,
}

const ONE_TERM: Size = Size { terms: 1, depth: 1 };

struct Sizes;

impl Measurer for Sizes {
    type Measure = Size;

    fn source(&self, _: &DataType, _: Option<(&Table, usize)>) -> Size {
        ONE_TERM
    }

    fn computed(&mut self, expr: &Expr, operands: &[Size]) -> Result<Size> {
        let copies = match expr {
            // These are computed once, wherever their value is used.
            Expr::AggregateFunction(_) | Expr::WindowFunction(_) | Expr::ScalarSubquery(_) => return Ok(ONE_TERM),
            // These are written out as comparisons, each with the first operand in it.
            Expr::Between(_) => 2,
            Expr::InList(test) if test.list.len() <= 3 => test.list.len() as u64,
            Expr::ScalarFunction(call) if ["coalesce", "nvl"].contains(&call.name()) => 2,
            _ => 1,
        };
        let repeated = operands.first().map_or(0, |first| first.terms * copies.saturating_sub(1));
        let terms = 1 + repeated + operands.iter().map(|operand| operand.terms).sum::<u64>();
        let depth = 1 + operands.iter().map(|operand| operand.depth).max().unwrap_or(0);
        if terms > MAX_TERMS || depth > MAX_DEPTH {
            let (terms, depth) = (words::count(MAX_TERMS), words::count(MAX_DEPTH));
            return plan_err!(
                "Written out, an expression has more than {terms} terms, or is more than {depth} deep with the CTEs that it reads, which is the limit"
            );
        }
        Ok(Size { terms, depth })
    }

    fn read(&self, column: Size) -> Size {
        Size { terms: 1, ..column }
    }

    fn either(&self, first: Size, second: Size) -> Size {
        Size { terms: first.terms.max(second.terms), depth: first.depth.max(second.depth) }
    }
}
