//! A correlated total has a row even for no input. DataFusion keeps that row only where the subquery is a
//! value computed straight from the aggregates, so every other use is written in such values.
//!
//! ```text
//! x in (select f(a) … having h(a))   ⇒   (select h(a) …) is true and x = (select f(a) …)
//! ```

use std::sync::Arc;

use datafusion::{
    common::{
        Result,
        tree_node::{Transformed, TransformedResult, TreeNode},
    },
    logical_expr::{
        Distinct, Expr, FetchType, LogicalPlan, LogicalPlanBuilder, SkipType, binary_expr, expr::SetQuantifier,
        expr_rewriter::strip_outer_reference, lit, scalar_subquery, when,
    },
};

/// `None` unless `expr` is a use of a correlated total that must be rewritten.
pub fn as_values(expr: &Expr) -> Result<Option<Expr>> {
    let rows = match expr {
        Expr::Exists(test) => &test.subquery,
        Expr::InSubquery(test) => &test.subquery,
        Expr::SetComparison(test) => &test.subquery,
        Expr::ScalarSubquery(rows) if !is_right_as_it_is(&rows.subquery)? => rows,
        _ => return Ok(None),
    };
    let Some(total) = Total::of(&rows.subquery)? else { return Ok(None) };
    let negated_if = |is_negated: bool, test: Expr| if is_negated { !test } else { test };
    Ok(Some(match (expr, &total.columns[..]) {
        (Expr::Exists(test), _) => negated_if(test.negated, total.has_row()?),
        (Expr::InSubquery(test), [column]) => {
            negated_if(test.negated, total.has_row()?.and(test.expr.as_ref().clone().eq(total.value(column.clone())?)))
        }
        (Expr::SetComparison(test), [column]) => {
            let holds = binary_expr(*test.expr.clone(), test.op, total.value(column.clone())?);
            match test.quantifier {
                SetQuantifier::Any => total.has_row()?.and(holds),
                SetQuantifier::All => (!total.has_row()?).or(holds),
            }
        }
        (_, [column]) => total.value(match total.having.clone() {
            Some(having) => when(having, column.clone()).end()?,
            None => column.clone(),
        })?,
        _ => return Ok(None),
    }))
}

fn is_right_as_it_is(plan: &LogicalPlan) -> Result<bool> {
    match plan {
        LogicalPlan::Projection(node) if matches!(*node.input, LogicalPlan::Aggregate(_)) => {
            node.expr.first().map_or(Ok(true), reads_only_aggregates)
        }
        other => Ok(matches!(other, LogicalPlan::Aggregate(_))),
    }
}

fn reads_only_aggregates(expr: &Expr) -> Result<bool> {
    let is_foreign = |own: &Expr| {
        Ok(matches!(
            own,
            Expr::OuterReferenceColumn(..) | Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_)
        ))
    };
    Ok(expr.any_column_refs() && !expr.exists(is_foreign)?)
}

/// A subquery's one row, in terms of the aggregate's columns.
struct Total<'a> {
    aggregate: &'a LogicalPlan,
    columns: Vec<Expr>,
    having: Option<Expr>,
}

impl<'a> Total<'a> {
    fn of(plan: &'a LogicalPlan) -> Result<Option<Self>> {
        let input = match plan {
            LogicalPlan::Aggregate(node) if node.group_expr.is_empty() && !plan.all_out_ref_exprs().is_empty() => {
                let columns = plan.schema().columns().into_iter().map(Expr::Column).collect();
                return Ok(Some(Self { aggregate: plan, columns, having: None }));
            }
            LogicalPlan::Limit(node)
                if matches!(node.get_skip_type()?, SkipType::Literal(0))
                    && matches!(node.get_fetch_type()?, FetchType::Literal(None | Some(1..))) =>
            {
                &node.input
            }
            LogicalPlan::Projection(_)
            | LogicalPlan::Filter(_)
            | LogicalPlan::SubqueryAlias(_)
            | LogicalPlan::Sort(_)
            | LogicalPlan::Distinct(Distinct::All(_)) => plan.inputs()[0],
            _ => return Ok(None),
        };
        let Some(mut total) = Self::of(input)? else { return Ok(None) };
        let written_out = |expr: &Expr| {
            let replace = |own| match own {
                Expr::Column(column) => {
                    Ok(Transformed::yes(total.columns[input.schema().index_of_column(&column)?].clone()))
                }
                other => Ok(Transformed::no(other)),
            };
            expr.clone().unalias_nested().data.transform_up(replace).data()
        };
        match plan {
            LogicalPlan::Projection(node) => {
                total.columns = node.expr.iter().map(written_out).collect::<Result<_>>()?
            }
            LogicalPlan::Filter(node) => {
                let holds = written_out(&node.predicate)?;
                total.having = total.having.into_iter().chain([holds]).reduce(Expr::and);
            }
            _ => {}
        }
        Ok(Some(total))
    }

    fn has_row(&self) -> Result<Expr> {
        self.having.clone().map_or(Ok(lit(true)), |having| Ok(self.value(having)?.is_true()))
    }

    /// `expr` for the outer query: one subquery if it can be, and else one for each aggregate that it reads.
    fn value(&self, expr: Expr) -> Result<Expr> {
        let subquery = |expr: Expr| {
            let rows = LogicalPlanBuilder::from(self.aggregate.clone()).project([expr.alias("total")])?;
            Ok(scalar_subquery(Arc::new(rows.build()?)))
        };
        if reads_only_aggregates(&expr)? {
            return subquery(expr);
        }
        let apart = expr.transform_up(|own| match own {
            Expr::Column(_) => subquery(own).map(Transformed::yes),
            other => Ok(Transformed::no(other)),
        });
        Ok(strip_outer_reference(apart.data()?))
    }
}
