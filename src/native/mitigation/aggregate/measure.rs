//! What kind of state a measure keeps for a group, which decides whether splitting it helps.

use datafusion::logical_expr::{Expr, expr::AggregateFunction};

use super::Aggregate;
use crate::native::engine::{functions::exact::stock_name, plan::Measure};

#[derive(Clone, Debug, PartialEq)]
pub enum State<'a> {
    /// A few numbers, however many rows: sums, counts, extremes, moments.
    Fixed,
    /// The distinct values of this expression.
    Distinct(&'a Expr),
    /// Every value, of which only those near the answer need to meet.
    Percentile,
    /// Every value, all of which have to reach one task.
    List,
}

impl Measure {
    pub(super) fn call(&self) -> Option<&AggregateFunction> {
        match &self.expr {
            Expr::AggregateFunction(call) => Some(call),
            _ => None,
        }
    }

    pub fn state(&self) -> State<'_> {
        let Some(AggregateFunction { func, params }) = self.call() else { return State::Fixed };
        match (stock_name(func.name()), params.args.as_slice()) {
            ("min" | "max", _) => State::Fixed,
            (_, [value]) if params.distinct && params.filter.is_none() && params.order_by.is_empty() => {
                State::Distinct(value)
            }
            _ if params.distinct => State::List,
            (name @ ("median" | "percentile_cont"), _) if name != func.name() => State::Percentile,
            ("array_agg" | "string_agg" | "median" | "percentile_cont", _) => State::List,
            _ => State::Fixed,
        }
    }

    /// Whether its answers over parts of a group give the group's answer, so that it can be
    /// computed on the way to a distinct measure.
    pub(super) fn rides_along(&self, functions: &[&str]) -> bool {
        self.state() == State::Fixed
            && self.call().is_some_and(|call| {
                functions.contains(&stock_name(call.func.name())) && call.params.order_by.is_empty()
            })
    }
}

impl Aggregate {
    /// The value by which DataFusion's own plan would split every group: it does so when all
    /// distinct measures share one argument and the others are sums or extremes. Beside a set, counts
    /// are taken along too, since DataFusion is ten times slower at keeping a set for each group.
    pub(super) fn lone_distinct(&self) -> Option<&Expr> {
        let value = self.measures.iter().find_map(|measure| match measure.state() {
            State::Distinct(value) => Some(value),
            _ => None,
        })?;
        let has_set =
            self.measures.iter().any(|measure| measure.call().is_some_and(|call| call.func.name() == "array_agg"));
        let riders: &[&str] = if has_set { &["count", "sum", "min", "max"] } else { &["sum", "min", "max"] };
        let fits = |measure: &Measure| measure.state() == State::Distinct(value) || measure.rides_along(riders);
        (self.combine && self.measures.iter().all(fits)).then_some(value)
    }
}
