//! Lets work be stopped between any two batches.
//!
//! DataFusion gives way only at scans, and only once in 128 batches. A join without keys can make
//! millions of batches of one, and a long expression can take a second over each.

use datafusion::{
    common::{
        Result,
        tree_node::{Transformed, TreeNode},
    },
    physical_plan::{
        filter::FilterExec,
        joins::{CrossJoinExec, NestedLoopJoinExec},
        projection::ProjectionExec,
        unnest::UnnestExec,
    },
};

use crate::native::engine::{operators::Operator, plan::Plan};

pub fn apply(plan: Plan) -> Result<Plan> {
    let applied = plan.transform_up(|node| {
        let multiplies = node.is::<CrossJoinExec>() || node.is::<NestedLoopJoinExec>() || node.is::<UnnestExec>();
        let computes = node.is::<FilterExec>() || node.is::<ProjectionExec>();
        Ok(if multiplies || computes {
            Transformed::yes(Operator::Checkpoint.over(node)?)
        } else {
            Transformed::no(node)
        })
    })?;
    Ok(applied.data)
}
