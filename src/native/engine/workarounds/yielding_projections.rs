//! Pushes projections towards the scans of a plan that is already finished.
//!
//! DataFusion's rule never ends where a `CooperativeExec` stands between two projections, as the one
//! over a sealed plan can. Below them it gives way just as often.

use std::sync::Arc;

use datafusion::{
    common::{
        Result,
        config::ConfigOptions,
        tree_node::{Transformed, TreeNode},
    },
    physical_optimizer::{PhysicalOptimizerRule, projection_pushdown::ProjectionPushdown},
    physical_plan::{coop::CooperativeExec, projection::ProjectionExec},
};

use crate::native::engine::plan::Plan;

pub fn push_projections_down(plan: Plan) -> Result<Plan> {
    let sunk = plan.transform_up(|node| {
        Ok(match node.downcast_ref::<CooperativeExec>().map(CooperativeExec::input) {
            Some(input) if input.is::<ProjectionExec>() => Transformed::yes(yielding_below_projections(input)?),
            _ => Transformed::no(node),
        })
    })?;
    ProjectionPushdown::new().optimize(sunk.data, &ConfigOptions::default())
}

fn yielding_below_projections(plan: &Plan) -> Result<Plan> {
    if !plan.is::<ProjectionExec>() {
        return Ok(Arc::new(CooperativeExec::new(plan.clone())));
    }
    Ok(plan.clone().map_children(|input| yielding_below_projections(&input).map(Transformed::yes))?.data)
}
