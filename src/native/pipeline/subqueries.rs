use std::sync::Arc;

use datafusion::{
    common::{
        ScalarValue,
        tree_node::{Transformed, TreeNode, TreeNodeRecursion},
    },
    logical_expr::{Expr, LogicalPlan, lit},
    physical_plan::limit::LocalLimitExec,
};
use futures::FutureExt;
use itertools::Itertools;
use unskew_core::error::{Code, Result};

use super::{Pipeline, Place};
use crate::native::query::keeping_names;

impl Pipeline {
    /// Runs each uncorrelated scalar subquery of a node, steps and all, and puts its value in.
    pub(super) async fn with_subquery_values(&self, node: LogicalPlan) -> Result<LogicalPlan> {
        let mut subqueries = Vec::new();
        node.apply_expressions(|expr| {
            expr.apply(|expr| {
                if let Expr::ScalarSubquery(subquery) = expr {
                    subqueries.push(subquery.subquery.clone());
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })?;
        if subqueries.is_empty() {
            return Ok(node);
        }
        let value_of = |branch: Self, index: usize| {
            let subquery = subqueries[index].clone();
            async move { branch.scalar(&subquery).await }.boxed()
        };
        let plans = subqueries.iter().map(Arc::as_ref).collect_vec();
        let mut values = self.for_each(&plans, |_| true, value_of).await?.into_iter();
        let replaced = keeping_names(node, |expr| {
            expr.transform_down(|expr| {
                Ok(match matches!(expr, Expr::ScalarSubquery(_)).then(|| values.next()).flatten() {
                    Some(value) => Transformed::yes(lit(value)),
                    None => Transformed::no(expr),
                })
            })
        })?;
        Ok(replaced.data)
    }

    async fn scalar(&self, subquery: &LogicalPlan) -> Result<ScalarValue> {
        let resolved = self.visit(subquery, Place::default()).await?;
        if self.is_past_last_run() {
            return Ok(ScalarValue::try_new_null(subquery.schema().field(0).data_type())?);
        }
        let plan = self.engine.plan(&resolved.plan).await?;
        let empty = ScalarValue::try_new_null(plan.schema().field(0).data_type())?;
        let batches = self.engine.collect(Arc::new(LocalLimitExec::new(plan, 2))).await?;
        let rows = batches
            .iter()
            .flat_map(|batch| (0..batch.num_rows()).map(|row| ScalarValue::try_from_array(batch.column(0), row)));
        let value = rows
            .at_most_one()
            .map_err(|_| Code::QueryFailed.because("A subquery that is used as a value gave more than one row."))?;
        Ok(value.transpose()?.unwrap_or(empty))
    }
}
