//! A join's `ON`. DataFusion runs no subquery there that needs a join of its own, so such a condition moves.
//!
//! ```text
//! a join b on a.k = b.k and exists (…)        ⇒   a join b on a.k = b.k where exists (…)
//! a left join b on a.k = b.k and a.x in (…)   ⇒   (select *, x in (…) as test from a) a left join b on a.k = b.k and test
//! ```

use datafusion::{
    common::{
        Column,
        tree_node::{TreeNode, TreeNodeRecursion},
    },
    logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder},
};

use super::{
    Binder,
    expressions::Context,
    fault::{Outcome, unsupported},
    select::column_of,
    subqueries::outer_column,
    syntax::{Form, Node},
};

#[derive(Default)]
pub struct On {
    pub in_join: Vec<Expr>,
    /// The conditions for a filter above the join.
    pub after: Vec<Expr>,
}

fn conjuncts(node: &Node) -> Vec<&Node> {
    node.as_call("and").map_or(vec![node], |operands| operands.iter().flat_map(conjuncts).collect())
}

fn holds(node: &Node, is_wanted: fn(&Form) -> bool) -> bool {
    is_wanted(&node.form)
        || match &node.form {
            Form::Call(call) => call.args.iter().any(|own| holds(own, is_wanted)),
            Form::Cast(inner, ..) | Form::Field(inner, _) | Form::Named(inner, _) => holds(inner, is_wanted),
            _ => false,
        }
}

/// The columns that a condition's subqueries read from the join's rows.
fn correlated_columns(condition: &Expr) -> Outcome<Vec<Column>> {
    let mut columns = Vec::new();
    condition.apply(|expr| {
        if let Expr::ScalarSubquery(query) = expr {
            columns.extend(query.outer_ref_columns.iter().cloned().filter_map(outer_column));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(columns)
}

impl Binder<'_> {
    /// A side may gain a column that holds a condition's outcome.
    pub fn on(&mut self, node: &Node, kind: JoinType, sides: &mut [LogicalPlan; 2], context: Context) -> Outcome<On> {
        let mut on = On::default();
        for node in conjuncts(node) {
            if !holds(node, |form| matches!(form, Form::Subquery(_) | Form::Exists(_) | Form::In(..))) {
                on.in_join.push(self.filter(node, context)?);
                continue;
            }
            let value = self.row_value(node, Context { is_filter: kind == JoinType::Inner, ..context })?;
            let condition = self.build.condition(value).map_err(|fault| fault.at(node.token))?;
            let correlated = correlated_columns(&condition)?;
            if !correlated.is_empty() && holds(node, |form| matches!(form, Form::Subquery(_))) {
                return Err(unsupported("A correlated subquery that is a value in `ON`").at(node.token));
            } else if kind == JoinType::Inner {
                on.after.push(condition);
            } else if correlated.is_empty() {
                on.in_join.push(condition);
            } else {
                on.in_join
                    .push(self.computed_on_one_side(condition, &correlated, sides).map_err(|own| own.at(node.token))?);
            }
        }
        Ok(on)
    }

    fn computed_on_one_side(
        &mut self,
        condition: Expr,
        correlated: &[Column],
        sides: &mut [LogicalPlan; 2],
    ) -> Outcome<Expr> {
        let has_all = |side: &&mut LogicalPlan| {
            correlated.iter().chain(condition.column_refs()).all(|own| side.schema().has_column(own))
        };
        let side = sides.iter_mut().find(has_all);
        let side = side.ok_or_else(|| {
            unsupported("In an outer, semi or anti join, a condition that has a subquery and reads both sides")
        })?;
        let named = self.named(condition, "test");
        let (column, columns) = (column_of(&named), side.schema().columns().into_iter().map(Expr::Column));
        *side = LogicalPlanBuilder::from(side.clone()).project(columns.chain([named]))?.build()?;
        Ok(column)
    }
}
