//! Says with `try_cast` that a union's branches may hold nulls.
//!
//! In DataFusion 55 a cast forgets that when it is encoded. Each decoding then adds a projection to
//! the branch, so the scheduler and the executors would not hold the same plan.

use std::sync::Arc;

use datafusion::{
    common::{
        Result,
        tree_node::{Transformed, TreeNode},
    },
    physical_expr::{
        PhysicalExprRef,
        expressions::{Column, TryCastExpr},
    },
    physical_plan::{projection::ProjectionExec, union::UnionExec},
};

use crate::native::engine::plan::Plan;

pub fn apply(plan: Plan) -> Result<Plan> {
    let applied = plan.transform_up(|node| {
        if !node.is::<UnionExec>() {
            return Ok(Transformed::no(node));
        }
        let branches = node.children().into_iter().map(with_lasting_nulls);
        UnionExec::try_new(branches.collect::<Result<_>>()?).map(Transformed::yes)
    })?;
    Ok(applied.data)
}

fn with_lasting_nulls(branch: &Plan) -> Result<Plan> {
    let schema = branch.schema();
    let columns = schema.fields().iter().enumerate().map(|(index, field)| {
        let column: PhysicalExprRef = Arc::new(Column::new(field.name(), index));
        let nullable: PhysicalExprRef = Arc::new(TryCastExpr::new(column.clone(), field.data_type().clone()));
        (if field.is_nullable() { nullable } else { column }, field.name().clone())
    });
    Ok(Arc::new(ProjectionExec::try_new(columns, branch.clone())?))
}
