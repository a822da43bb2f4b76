//! Runs a join without keys in one task, where it has to tell which of its held rows never matched.
//!
//! In one process the last partition to finish emits those. Ballista 55 gives each task the join for
//! its own, so each emits the rows that did not match in that task.

use std::sync::Arc;

use datafusion::{
    common::{
        JoinType, Result,
        tree_node::{Transformed, TreeNode},
    },
    physical_plan::{
        coalesce_partitions::CoalescePartitionsExec, joins::NestedLoopJoinExec, replace_children_if_necessary,
    },
};

use crate::native::engine::{operators::Operator, plan::Plan};

pub fn apply(plan: Plan) -> Result<Plan> {
    use JoinType::*;
    let applied = plan.transform_up(|node| match node.downcast_ref::<NestedLoopJoinExec>() {
        Some(join) if matches!(join.join_type(), Left | Full | LeftSemi | LeftAnti | LeftMark) => {
            let whole = Operator::Whole.over(Arc::new(CoalescePartitionsExec::new(join.right().clone())))?;
            let inputs = vec![join.left().clone(), whole];
            Ok(Transformed::yes(replace_children_if_necessary(node, inputs)?))
        }
        _ => Ok(Transformed::no(node)),
    })?;
    Ok(applied.data)
}
