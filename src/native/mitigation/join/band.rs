//! Finds, in a join's condition, a span for each side such that only rows whose spans overlap can match.
//!
//! ```text
//! l.t between r.start and r.end   ⇒   [l.t, l.t]   and   [r.start, r.end]
//! abs(l.t - r.t) <= 5             ⇒   [l.t, l.t]   and   [r.t - 5, r.t + 5]
//! ```

use datafusion::{
    arrow::datatypes::DataType,
    common::{DFSchema, ScalarValue},
    logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, cast, lit},
};
use itertools::Itertools;
use unskew_core::skew::Side;

use super::Join;
use crate::native::engine::functions::unguarded;

/// A value of one side that is at most a value of the other.
struct AtMost {
    side: Side,
    low: Expr,
    high: Expr,
}

impl Join {
    fn type_of(&self, value: &Expr) -> Option<DataType> {
        value.get_type(&DFSchema::try_from(self.sides[self.side_of(value)?].schema()).ok()?).ok()
    }

    fn at_most(&self, low: Expr, high: Expr) -> Option<AtMost> {
        let side = self.side_of(&low)?;
        (self.side_of(&high)? != side).then_some(AtMost { side, low, high })
    }

    /// For integers only, since floats round differently on the other side of the comparison.
    fn within(&self, distance: &Expr, most: &Expr) -> Option<[AtMost; 2]> {
        let Expr::ScalarFunction(call) = distance else { return None };
        let difference = call.args.first().filter(|_| call.name() == "abs")?;
        let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Minus, right }) =
            unguarded(difference).unwrap_or_else(|| difference.clone())
        else {
            return None;
        };
        let most = most.as_literal().filter(|most| most.data_type().is_integer())?.cast_to(&DataType::Int64).ok()?;
        let ScalarValue::Int64(Some(most)) = most else { return None };
        [&left, &right].iter().all(|value| self.type_of(value).is_some_and(|own| own.is_integer())).then_some(())?;
        let wide = |value: Expr| cast(value, DataType::Decimal128(22, 0));
        let moved = |by: i128| wide(wide(*right.clone()) + lit(ScalarValue::Decimal128(Some(by), 22, 0)));
        Some([
            self.at_most(moved(-i128::from(most)), wide(*left.clone()))?,
            self.at_most(wide(*left), moved(most.into()))?,
        ])
    }

    /// The low and high end of each side's span.
    pub(super) fn spans(&self) -> Option<[[Expr; 2]; 2]> {
        let mut found = Vec::new();
        for condition in self.conditions() {
            let (low, high) = match condition {
                Expr::BinaryExpr(BinaryExpr { left, op: Operator::Lt | Operator::LtEq, right }) => (left, right),
                Expr::BinaryExpr(BinaryExpr { left, op: Operator::Gt | Operator::GtEq, right }) => (right, left),
                _ => continue,
            };
            found.extend(
                self.at_most(*low.clone(), *high.clone())
                    .into_iter()
                    .chain(self.within(low, high).into_iter().flatten()),
            );
        }
        let (from_left, from_right): (Vec<&AtMost>, Vec<&AtMost>) =
            found.iter().partition(|own| own.side == Side::Left);
        let pairs = from_left
            .into_iter()
            .cartesian_product(from_right)
            .map(|(left, right)| [[&left.low, &right.high], [&right.low, &left.high]]);
        let is_of_one_type = |spans: &[[&Expr; 2]; 2]| {
            spans
                .iter()
                .flatten()
                .map(|end| self.type_of(end))
                .all_equal_value()
                .is_ok_and(|own| own.is_some_and(|own| !own.is_nested()))
        };
        // Ends that are made of one column belong together.
        let kinship = |spans: &[[&Expr; 2]; 2]| {
            spans.iter().filter(|[low, high]| low.column_refs() == high.column_refs()).count()
        };
        pairs.filter(is_of_one_type).max_by_key(kinship).map(|spans| spans.map(|ends| ends.map(Expr::clone)))
    }
}
