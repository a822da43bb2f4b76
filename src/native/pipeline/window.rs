use datafusion::{
    common::{Column, ScalarValue},
    logical_expr::{
        self as logical, BinaryExpr, Expr, LogicalPlan, Operator, expr::WindowFunction, utils::split_conjunction,
    },
};
use itertools::Itertools;
use unskew_core::{
    error::{Code, Result},
    skew::report::StepKind,
};

use super::{Pipeline, Resolved};
use crate::native::{
    engine::plan,
    mitigation::{aggregate::Model, window::Window},
    profile::Source,
};

fn function_of(expr: &Expr) -> Option<&WindowFunction> {
    match expr {
        Expr::Alias(alias) => function_of(&alias.expr),
        Expr::WindowFunction(function) => Some(function),
        _ => None,
    }
}

/// The keys of a window whose functions all partition and sort alike.
pub fn partition_keys(node: &logical::Window) -> Option<&[Expr]> {
    let clauses = node
        .window_expr
        .iter()
        .map(|expr| function_of(expr).map(|function| (&function.params.partition_by, &function.params.order_by)));
    let (keys, _) = clauses.dedup().exactly_one().ok()??;
    Some(keys)
}

impl Pipeline {
    pub(super) async fn window(
        &self,
        node: &logical::Window,
        parent: Option<&LogicalPlan>,
        earlier: Vec<Source>,
    ) -> Result<Resolved> {
        let source = self.open(&node.input, "c", partition_keys(node).unwrap_or_default()).await?;
        self.release(earlier).await?;
        let profile = self.profile_one(StepKind::Window, "partition by", &source, true).await?;

        let mut functions = Vec::new();
        for (index, expr) in node.window_expr.iter().enumerate() {
            let renamed = source.rename(expr.clone(), node.input.schema())?;
            let mut function = function_of(&renamed)
                .ok_or_else(|| Code::Internal.because("A window holds something that is no window function."))?
                .clone();
            function.params.partition_by = source.keys.iter().map(|key| plan::column(key)).collect();
            functions.push((function, format!("w{index}")));
        }
        let columns = node.schema.columns();
        let top = match parent {
            Some(LogicalPlan::Filter(filter)) => {
                split_conjunction(&filter.predicate).into_iter().filter_map(upper_limit).find_map(|(limited, limit)| {
                    Some((columns[source.columns.len()..].iter().position(|column| column == limited)?, limit))
                })
            }
            _ => None,
        };
        let window = Window { source, functions, top };
        let whole = window.as_aggregate();
        let model = whole.as_ref().map(|aggregate| Model::new(aggregate, &profile, None));
        let choosing = window.choose(
            &self.engine,
            &profile,
            whole.as_ref().zip(model.as_ref()),
            self.settings.ordered,
            &self.settings.terms,
        );
        let chosen = self.profiling(choosing).await?;
        self.finish(chosen, window.output().into_iter().zip(columns).collect(), vec![window.source.clone()]).await
    }
}

/// The column that `condition` holds to a highest value, and that value.
fn upper_limit(condition: &Expr) -> Option<(&Column, u64)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else { return None };
    let (column, op, limit) = match (left.as_ref(), right.as_ref()) {
        (Expr::Column(column), Expr::Literal(ScalarValue::UInt64(limit), _)) => (column, *op, (*limit)?),
        (Expr::Literal(ScalarValue::UInt64(limit), _), Expr::Column(column)) => (column, op.swap()?, (*limit)?),
        _ => return None,
    };
    match op {
        Operator::Eq | Operator::LtEq => Some((column, limit)),
        Operator::Lt => Some((column, limit.saturating_sub(1))),
        _ => None,
    }
}
