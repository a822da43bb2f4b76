//! CTEs, set operations and limits.

use datafusion::logical_expr::LogicalPlanBuilder;
use itertools::Itertools;
use unskew_core::skew::report::StepKind;

use super::{
    Binder,
    expressions::Context,
    fault::{Outcome, invalid},
    scope::{Entry, Rows},
    select::column_of,
    syntax::{Body, Node, Query, SetOperator},
    value::{Value, widest},
};

impl Binder<'_> {
    /// `outer` has the columns that a correlated subquery may read.
    pub fn query(&mut self, query: &Query, outer: &[Entry]) -> Outcome<Rows> {
        let known = self.ctes.len();
        self.ctes.extend(query.ctes.iter().cloned());
        let rows = self.limited(query, outer);
        self.ctes.truncate(known);
        rows.map_err(|fault| fault.at(query.token))
    }

    fn limited(&mut self, query: &Query, outer: &[Entry]) -> Outcome<Rows> {
        let mut rows = match &query.body {
            Body::Select(select) => self.select(select, Some(query), outer)?,
            other => {
                let rows = self.body(other, outer)?;
                let items = rows.entries.clone();
                let keys = self.sort_keys(&query.order.1, &items, Context::default())?;
                self.sorted(rows, items, keys, None, query.order.0)?
            }
        };
        let mut count = |node: &Node| {
            let count = self
                .value(node, Context::default())?
                .constant_int("A count of rows")
                .map_err(|own| own.at(node.token))?;
            usize::try_from(count).map_err(|_| invalid("A count of rows is negative").at(node.token))
        };
        let (skipped, kept) =
            (query.offset.as_ref().map(&mut count).transpose()?, query.limit.as_ref().map(count).transpose()?);
        if skipped.or(kept).is_some() {
            rows.plan = LogicalPlanBuilder::from(rows.plan).limit(skipped.unwrap_or(0), kept)?.build()?;
        }
        Ok(rows)
    }

    fn body(&mut self, body: &Body, outer: &[Entry]) -> Outcome<Rows> {
        match body {
            Body::Select(select) => self.select(select, None, outer),
            Body::Nested(query) => self.query(query, outer),
            Body::Set(token, operator, is_all, sides) => {
                let sides = [self.body(&sides[0], outer)?, self.body(&sides[1], outer)?];
                self.set(*operator, *is_all, sides, *token).map_err(|fault| fault.at(*token))
            }
        }
    }

    fn set(&mut self, operator: SetOperator, is_all: bool, [left, right]: [Rows; 2], token: usize) -> Outcome<Rows> {
        if left.entries.len() != right.entries.len() {
            return Err(invalid(format!(
                "The two sides have {} and {} columns",
                left.entries.len(),
                right.entries.len()
            )));
        }
        let (mut exprs, mut entries) = ([Vec::new(), Vec::new()], Vec::new());
        for (own, other) in left.entries.iter().zip(&right.entries) {
            let (kind, name) = (widest([&own.value.kind, &other.value.kind])?, self.fresh(&own.name));
            // The two sides of a union share their names, and those of a join may not.
            let other_name = if operator == SetOperator::Union { name.clone() } else { self.fresh(&other.name) };
            let named = self.build.cast(own.read()?, &kind)?.expr.alias(name);
            exprs[1].push(self.build.cast(other.read()?, &kind)?.expr.alias(other_name));
            entries.push(Entry::new(&own.name, Value::new(column_of(&named), kind)));
            exprs[0].push(named);
        }
        let sides = [left.plan, right.plan]
            .into_iter()
            .zip(exprs)
            .map(|(plan, exprs)| LogicalPlanBuilder::from(plan).project(exprs)?.build());
        let [left, right] = sides
            .collect::<Result<Vec<_>, _>>()?
            .into_iter()
            .collect_array()
            .ok_or_else(|| invalid("A side is missing"))?;
        self.landmark(StepKind::Join, token, left.schema().columns(), right.schema().columns());
        let plan = match operator {
            SetOperator::Union => LogicalPlanBuilder::from(left).union(right)?.build()?,
            SetOperator::Intersect => LogicalPlanBuilder::intersect(left, right, is_all)?,
            SetOperator::Except => LogicalPlanBuilder::except(left, right, is_all)?,
        };
        let rows = Rows { plan, entries };
        if operator == SetOperator::Union && !is_all { self.distinct(rows, token) } else { Ok(rows) }
    }
}
