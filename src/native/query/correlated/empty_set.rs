//! An empty grouping set, as in `ROLLUP`, has a row even for no input. That row is lost once a subquery's correlated
//! columns join the keys. This follows the row upwards, to see whether anything could have noticed it.

use std::collections::HashMap;

use datafusion::{
    common::{
        Column, DFSchema, ScalarValue,
        tree_node::{Transformed, TransformedResult, TreeNode},
    },
    logical_expr::{Aggregate, Expr, GroupingSet, LogicalPlan, lit},
};

use crate::native::engine::inspect::evaluate_constant;

#[derive(Clone)]
pub struct LostRow {
    /// By position in the plan's schema. A value that is not known is `None`.
    values: Vec<Option<ScalarValue>>,
    /// Whether there are several such rows, for several empty sets.
    is_repeated: bool,
}

pub enum Fate {
    Passes(LostRow),
    FilteredOut,
    Unknown,
}

fn count_empty_sets(key: &Expr) -> usize {
    match key {
        Expr::GroupingSet(GroupingSet::GroupingSets(sets)) => sets.iter().filter(|set| set.is_empty()).count(),
        other => usize::from(matches!(other, Expr::GroupingSet(_))),
    }
}

impl LostRow {
    pub fn of(node: &Aggregate) -> Option<Self> {
        let empty_sets: usize = node.group_expr.iter().map(count_empty_sets).sum();
        let keys = node.schema.fields().len() - node.aggr_expr.len();
        let value = |position: usize| {
            let field = node.schema.field(position);
            let null = ScalarValue::try_new_null(field.data_type()).ok();
            let Some(measure) = position.checked_sub(keys) else {
                return null.filter(|_| field.name() != Aggregate::INTERNAL_GROUPING_ID);
            };
            let Expr::AggregateFunction(call) = node.aggr_expr[measure].clone().unalias_nested().data else {
                return None;
            };
            match call.func.name() {
                "count" => Some(0_i64.into()),
                "min" | "max" | "sum" | "avg" => null,
                _ => None,
            }
        };
        (empty_sets > 0)
            .then(|| Self { values: (0..node.schema.fields().len()).map(value).collect(), is_repeated: empty_sets > 1 })
    }

    fn evaluate(&self, expr: &Expr, schema: &DFSchema) -> Option<ScalarValue> {
        let known: HashMap<Column, &Option<ScalarValue>> = schema.columns().into_iter().zip(&self.values).collect();
        let constant = expr.clone().transform_up(|own| {
            let value = own.try_as_col().and_then(|column| (*known.get(column)?).clone());
            Ok(value.map_or(Transformed::no(own), |value| Transformed::yes(lit(value))))
        });
        let constant = constant.data().ok().filter(|own| !own.is_volatile())?;
        ScalarValue::try_from_array(&evaluate_constant(&constant).ok()?, 0).ok()
    }

    /// What becomes of the row in `plan`, whose input has it.
    pub fn through(&self, plan: &LogicalPlan) -> Fate {
        match plan {
            LogicalPlan::SubqueryAlias(_) | LogicalPlan::Sort(_) => Fate::Passes(self.clone()),
            LogicalPlan::Projection(node) => {
                let values = node.expr.iter().map(|expr| self.evaluate(expr, node.input.schema())).collect();
                Fate::Passes(Self { values, ..*self })
            }
            LogicalPlan::Filter(node) => match self.evaluate(&node.predicate, node.input.schema()) {
                Some(outcome) if outcome != true.into() => Fate::FilteredOut,
                _ => Fate::Passes(self.clone()),
            },
            _ => Fate::Unknown,
        }
    }

    pub fn is_all_null(&self) -> bool {
        self.values.iter().all(|value| value.as_ref().is_some_and(ScalarValue::is_null))
    }

    /// Whether a left join makes the same row by itself, for a row that has no match.
    pub fn is_like_no_match(&self) -> bool {
        self.is_all_null() && !self.is_repeated
    }
}
