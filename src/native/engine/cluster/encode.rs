//! Encodes a plan for the cluster, and makes sure that it is the same plan when it is decoded.

use datafusion::{
    common::tree_node::{TreeNode, TreeNodeRecursion},
    execution::TaskContext,
    physical_plan::{
        displayable,
        windows::{BoundedWindowAggExec, WindowAggExec},
    },
};
use datafusion_proto::{physical_plan::AsExecutionPlan, protobuf::PhysicalPlanNode};
use itertools::Itertools;
use unskew_core::{
    error::{Code, Error, Result},
    words,
};

use super::Codec;
use crate::native::engine::plan::Plan;

/// What a window function's debug text shows of the clauses that its display leaves out.
const HIDDEN_CLAUSES: [(&str, &str); 3] =
    [("filter: Some", "FILTER"), ("ignore_nulls: true", "IGNORE NULLS"), ("is_distinct: true", "DISTINCT")];

fn unsendable(what: impl std::fmt::Display) -> Error {
    Code::NotOnCluster.because(format!(
        "The plan would not reach the cluster as it is ({}), so it was not sent. A service without --cluster can run it.",
        words::shorten(&what.to_string(), 300)
    ))
}

pub fn faithfully(plan: Plan, context: &TaskContext) -> Result<Vec<u8>> {
    let (codec, mut bytes) = (Codec::default(), Vec::new());
    let decoded = PhysicalPlanNode::try_from_physical_plan(plan.clone(), &codec)
        .and_then(|encoded| encoded.try_encode(&mut bytes))
        .and_then(|()| PhysicalPlanNode::try_decode(&bytes)?.try_into_physical_plan(context, &codec))
        .map_err(|error| unsendable(error.message()))?;
    let (sent, received) = (describe(&plan)?, describe(&decoded)?);
    match sent
        .iter()
        .zip_longest(&received)
        .find(|pair| pair.as_ref().both().is_none_or(|(sent, received)| sent != received))
    {
        Some(pair) => {
            let (sent, received) = pair.left_and_right();
            tracing::debug!(sent, received, "a plan changes when it is encoded");
            Err(unsendable(format_args!("encoding changes {}", sent.or(received).map_or("", String::as_str))))
        }
        None => Ok(bytes),
    }
}

/// A line for each node and each hidden clause.
fn describe(plan: &Plan) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    plan.apply(|node| {
        let bounded = node.downcast_ref::<BoundedWindowAggExec>().map(BoundedWindowAggExec::window_expr);
        for function in
            bounded.or(node.downcast_ref::<WindowAggExec>().map(WindowAggExec::window_expr)).into_iter().flatten()
        {
            let debug = format!("{function:?}");
            let present = HIDDEN_CLAUSES.iter().filter(|(sign, _)| debug.contains(sign));
            lines.extend(present.map(|(_, clause)| format!("the {clause} of a window function")));
        }
        lines.push(displayable(node.as_ref()).one_line().to_string().trim().to_owned());
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(lines)
}
