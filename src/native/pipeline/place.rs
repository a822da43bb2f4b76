//! Where a node stands in its plan, as far as that matters to how it runs.

use datafusion::logical_expr::LogicalPlan;
use unskew_core::error::Result;

use super::{kind_of, steps};

#[derive(Clone, Copy, Default)]
pub struct Place<'a> {
    pub parent: Option<&'a LogicalPlan>,
    /// Whether its rows become the job's, in their order.
    pub is_result: bool,
    /// Whether a limit may leave some of its rows unread.
    pub is_limited: bool,
    /// Whether other steps run before its rows are read.
    pub must_wait: bool,
}

impl<'a> Place<'a> {
    /// The place of input number `index` of the node that stands here.
    pub fn of_input(self, node: &'a LogicalPlan, index: usize) -> Result<Self> {
        // A window wants to see the filter above it, past a projection that only drops columns.
        let is_transparent = matches!(node, LogicalPlan::Projection(projection)
            if matches!(*projection.input, LogicalPlan::Window(_))
                && projection.expr.iter().all(|expr| expr.try_as_col().is_some()));
        let is_step = kind_of(node).is_some();
        Ok(Self {
            parent: if is_transparent { self.parent } else { Some(node) },
            is_result: self.is_result && matches!(node, LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_)),
            is_limited: !is_step && (self.is_limited || matches!(node, LogicalPlan::Limit(_) | LogicalPlan::Sort(_))),
            must_wait: self.must_wait && !is_step || steps::follow_input(node, index)?,
        })
    }
}
