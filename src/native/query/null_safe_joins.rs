//! Keeps `IS NOT DISTINCT FROM` apart from `=` while DataFusion optimizes.
//!
//! A join has one flag that says whether null keys match. DataFusion gives all joins of a chain the last one's flag, and
//! adds a later `=` to the keys of a join that has it. Either way rows are gained or lost. So such a comparison stays an
//! ordinary condition until the optimizer is done, and only then becomes a key.

use std::sync::Arc;

use datafusion::{
    common::{
        JoinType, NullEquality, Result,
        tree_node::{Transformed, TransformedResult},
    },
    logical_expr::{Join, LogicalPlan, Operator, binary_expr, utils::conjunction},
    optimizer::{
        ApplyOrder, OptimizerConfig, OptimizerContext, OptimizerRule,
        extract_equijoin_predicate::ExtractEquijoinPredicate,
    },
};

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

pub fn guard(rule: Rule) -> Rule {
    if rule.name() == ExtractEquijoinPredicate.name() { Arc::new(Guarded) } else { rule }
}

#[derive(Debug)]
struct Guarded;

fn matches_nulls(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::Join(join) if join.null_equality == NullEquality::NullEqualsNull)
}

/// Other joins are never part of a chain, and no condition is pushed into them.
fn is_or_may_become_inner(join: &Join) -> bool {
    matches!(join.join_type, JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full)
}

impl OptimizerRule for Guarded {
    fn name(&self) -> &str {
        ExtractEquijoinPredicate.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        ExtractEquijoinPredicate.apply_order()
    }

    fn rewrite(&self, node: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let keyed = if matches_nulls(&node) {
            Transformed::no(node)
        } else {
            ExtractEquijoinPredicate.rewrite(node, config)?
        };
        let has_flag = matches_nulls(&keyed.data);
        match keyed.data {
            LogicalPlan::Join(join) if has_flag && is_or_may_become_inner(&join) => {
                let same =
                    join.on.into_iter().map(|(left, right)| binary_expr(left, Operator::IsNotDistinctFrom, right));
                let (filter, null_equality) = (conjunction(same.chain(join.filter)), NullEquality::NullEqualsNothing);
                Ok(Transformed::yes(LogicalPlan::Join(Join { on: Vec::new(), filter, null_equality, ..join })))
            }
            _ => Ok(keyed),
        }
    }
}

/// For an optimized plan.
pub fn make_keys(plan: LogicalPlan) -> Result<LogicalPlan> {
    let config = OptimizerContext::new();
    plan.transform_up_with_subqueries(|node| match &node {
        LogicalPlan::Join(join) if join.on.is_empty() && is_or_may_become_inner(join) => {
            ExtractEquijoinPredicate.rewrite(node, &config)
        }
        _ => Ok(Transformed::no(node)),
    })
    .data()
}
