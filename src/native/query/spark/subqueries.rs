//! Subqueries as values and as conditions.
//!
//! DataFusion makes joins of `IN` and `EXISTS` only in a filter. Elsewhere they are counts:
//!
//! ```text
//! exists (q)   ⇒   (select count(*) from q) > 0
//! ```

use std::sync::Arc;

use datafusion::{
    arrow::datatypes::Field,
    common::{
        Column, Spans,
        tree_node::{Transformed, TransformedResult, TreeNode},
    },
    functions_aggregate::count::count,
    logical_expr::{
        Expr, LogicalPlan, LogicalPlanBuilder, Subquery,
        expr::{Exists, InSubquery},
        lit,
        utils::find_out_reference_exprs,
    },
};
use itertools::Itertools;
use unskew_core::skew::report::StepKind;

use super::{
    Binder,
    expressions::{Context, is_gathered, is_windowed},
    fault::{Outcome, invalid, unsupported},
    landmarks::all_columns,
    scope::Rows,
    select::column_of,
    syntax::{Node, Query},
    value::Value,
};

fn subquery(plan: LogicalPlan) -> Subquery {
    Subquery { outer_ref_columns: plan.all_out_ref_exprs(), subquery: Arc::new(plan), spans: Spans::new() }
}

pub fn outer_column(expr: Expr) -> Option<Column> {
    if let Expr::OuterReferenceColumn(_, column) = expr { Some(column) } else { None }
}

impl Binder<'_> {
    /// As a subquery reads it.
    pub fn as_outer(&self, value: Value) -> Outcome<Value> {
        let outer = value.expr.transform_up(|expr| {
            let Expr::Column(column) = expr else { return Ok(Transformed::no(expr)) };
            let field = Field::new(&column.name, self.column_types.get(&column).unwrap_or(&value.kind).clone(), true);
            Ok(Transformed::yes(Expr::OuterReferenceColumn(field.into(), column)))
        });
        Ok(Value::new(outer.data()?, value.kind))
    }

    fn mark_join(&mut self, token: usize, plan: &LogicalPlan, tested: Option<&Expr>) {
        let correlated = plan.all_out_ref_exprs().into_iter().filter_map(outer_column);
        let outer = correlated.chain(tested.into_iter().flat_map(Expr::column_refs).cloned());
        self.landmark(StepKind::Join, token, outer.collect(), all_columns(plan));
    }

    pub fn scalar_subquery(&mut self, query: &Query, token: usize, context: Context) -> Outcome<Value> {
        let rows = self.query(query, context.columns)?;
        let [entry] = &rows.entries[..] else { return Err(invalid("A subquery that is a value has one column")) };
        self.mark_join(token, &rows.plan, None);
        Ok(Value::new(Expr::ScalarSubquery(subquery(rows.plan)), entry.value.kind.clone()))
    }

    fn has_rows(&mut self, plan: &LogicalPlan, test: Option<Expr>, context: Context) -> Outcome<Expr> {
        let rows = test.into_iter().try_fold(LogicalPlanBuilder::from(plan.clone()), LogicalPlanBuilder::filter)?;
        if context.is_filter {
            return Ok(Expr::Exists(Exists::new(subquery(rows.build()?), false)));
        }
        let counted = rows.aggregate(Vec::<Expr>::new(), [self.named(count(lit(1_i64)), "count")])?;
        Ok(Expr::ScalarSubquery(subquery(counted.build()?)).gt(lit(0_i64)))
    }

    /// For `IN` and `EXISTS`. DataFusion would lose the row that a total gives for no input, and Spark misplaces a limit.
    fn tested_rows(&mut self, query: &Query, context: Context) -> Outcome<Rows> {
        let rows = self.query(query, context.columns)?;
        let is_unsafe = |node: &LogicalPlan| match node {
            LogicalPlan::Aggregate(own) => own.group_expr.is_empty(),
            other => matches!(other, LogicalPlan::Limit(_)),
        };
        match rows.plan.exists(|node| Ok(is_unsafe(node) && !node.all_out_ref_exprs().is_empty()))? {
            true => Err(unsupported("A correlated `IN` or `EXISTS` over a total or a `LIMIT`")),
            false => Ok(rows),
        }
    }

    pub fn exists(&mut self, query: &Query, token: usize, context: Context) -> Outcome<Value> {
        let plan = self.tested_rows(query, context)?.plan;
        self.mark_join(token, &plan, None);
        self.has_rows(&plan, None, context).map(Value::truth)
    }

    pub fn membership(&mut self, tested: &Node, query: &Query, token: usize, context: Context) -> Outcome<Value> {
        if let Some(tested) = tested.as_call("struct") {
            return self.tuple_membership(tested, query, token, context).map(Value::truth);
        }
        let (tested, rows) = (self.value(tested, context)?, self.tested_rows(query, context)?);
        let [listed] = &rows.entries[..] else { return Err(unsupported("`IN` of one value over several columns")) };
        // Spark widens these as types, with no regard to a literal's digits.
        let (mut pair, kind) = self.build.alike(vec![tested, listed.read()?])?;
        let (listed, tested) = (self.named(pair.remove(1).key(), &listed.name), pair.remove(0).key());
        if kind.is_nested()
            || !context.is_filter && (is_gathered(&tested) || is_windowed(&tested) || tested.contains_outer())
        {
            return Err(unsupported("`IN` over a subquery, of such a value,"));
        }
        let (column, plan) = (column_of(&listed), LogicalPlanBuilder::from(rows.plan).project([listed])?.build()?);
        self.mark_join(token, &plan, Some(&tested));
        if context.is_filter {
            return Ok(Value::truth(Expr::InSubquery(InSubquery::new(tested.into(), subquery(plan), false))));
        }
        let is_equal = column.clone().eq(self.as_outer(Value::new(tested.clone(), kind))?.expr);
        let is_found = self.has_rows(&plan, Some(is_equal), context)?;
        // As a value, Spark's test is never null: where that would be right, both IN and NOT IN are false.
        if !context.is_negated {
            return Ok(Value::truth(is_found));
        }
        let (has_null, has_any) =
            (self.has_rows(&plan, Some(column.is_null()), context)?, self.has_rows(&plan, None, context)?);
        Ok(Value::truth(is_found.or(has_null).or(tested.is_null().and(has_any))))
    }

    /// `(a, b) IN (query)`. Where the test is unknown, both it and its negation must come out false. So under `NOT`,
    /// a null on either side counts as a match.
    fn tuple_membership(&mut self, tested: &[Node], query: &Query, token: usize, context: Context) -> Outcome<Expr> {
        let rows = self.tested_rows(query, context)?;
        if rows.entries.len() != tested.len() {
            return Err(invalid("The two sides of IN differ in their number of columns").at(query.token));
        }
        let equalities = tested.iter().zip(&rows.entries).map(|(node, listed)| {
            let tested = self.value(node, Context { outer: context.columns, ..Context::default() })?;
            let has_null = listed.read()?.expr.is_null().or(tested.expr.clone().is_null());
            let is_equal = self.build.scalar("=", vec![listed.read()?, tested])?.expr;
            Outcome::Ok(if context.is_negated { is_equal.or(has_null) } else { is_equal })
        });
        let test = equalities.process_results(|all| all.reduce(Expr::and))?;
        let tested_columns = test.iter().flat_map(find_out_reference_exprs).filter_map(outer_column).collect();
        self.landmark(StepKind::Join, token, tested_columns, all_columns(&rows.plan));
        self.has_rows(&rows.plan, test, context)
    }
}
