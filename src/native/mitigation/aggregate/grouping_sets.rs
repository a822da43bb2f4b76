//! `ROLLUP`, `CUBE` and `GROUPING SETS` run as the engine plans them, with meters added.

use datafusion::{
    common::tree_node::{Transformed, TreeNode},
    physical_expr::expressions::Column,
    physical_plan::{
        ExecutionPlan, Partitioning,
        aggregates::{AggregateExec, AggregateMode},
        repartition::RepartitionExec,
    },
};

use super::Model;
use crate::{
    error::Result,
    native::{
        engine::{
            operators::{Operator, meter::Meter},
            plan::Plan,
            sealed::unseal,
        },
        mitigation::{Chosen, propose, wiring::Wiring},
    },
    skew::{Terms, choose_plain, cost::native as cost},
};

/// `planned` is the engine's plan for the aggregate, over a sealed input.
pub fn choose<'a>(planned: Plan, model: &Model, terms: &Terms) -> Result<Chosen<'a>> {
    let build = move |wiring: &mut Wiring| {
        let stage = wiring.stage("grouping sets", wiring.partitions);
        let metered = planned.transform_up(|node| {
            let is_last_phase = node
                .downcast_ref::<AggregateExec>()
                .is_some_and(|aggregate| *aggregate.mode() != AggregateMode::Partial);
            if !is_last_phase {
                return Ok(Transformed::no(node));
            }
            let input = node.children()[0].clone();
            let together =
                match input.downcast_ref::<RepartitionExec>().map(|shuffle| &shuffle.properties().partitioning) {
                    Some(Partitioning::Hash(keys, _)) => {
                        keys.iter().filter_map(|key| Some(key.downcast_ref::<Column>()?.name().to_owned())).collect()
                    }
                    _ => Vec::new(),
                };
            let entered = Operator::Meter(Meter::Input { stage, together, spent: None }).over(input)?;
            Ok(Transformed::yes(datafusion::physical_plan::replace_children_if_necessary(node, vec![entered])?))
        })?;
        wiring.leave(stage, unseal(metered.data)?)
    };
    let proposal =
        propose(model.plain(terms.partitions, 0), terms, cost::PLAIN, "runs the engine's own plan".into(), build);
    choose_plain(
        proposal,
        "Grouping sets put each row in several groups, which no rewrite here keeps apart (the prediction is for the finest set)",
        terms,
    )
}
