//! How much a plan reads, as far as that is known before it runs.

use datafusion::{common::tree_node::TreeNodeRecursion, logical_expr::LogicalPlan};
use unskew_core::error::Result;

use super::Reused;
use crate::{
    data::size::Extent,
    native::engine::{inspect::scanned, sealed::Sealed, table::Table},
};

/// The rows and bytes of each scan in a plan. A reused part stands for the tables that it reads.
pub fn scanned_tables(plan: &LogicalPlan) -> Result<Vec<Extent>> {
    let mut tables = Vec::new();
    plan.apply_with_subqueries(|node| {
        if let Some(table) = scanned::<Table>(node) {
            tables.push(table.extent_of(node.schema().as_arrow()));
        } else if let Some(reused) = Reused::scanned_by(node) {
            tables.extend(&reused.tables);
        } else if let Some(kept) = scanned::<Sealed>(node).and_then(Sealed::kept) {
            tables.push(kept.extent());
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(tables)
}
