use datafusion::logical_expr as logical;
use itertools::Itertools;
use unskew_core::{error::Result, skew::report::StepKind};

use super::{Pipeline, Resolved};
use crate::native::{
    engine::order::{Order, SortKey},
    mitigation::sort::Sort,
    profile::Source,
};

impl Pipeline {
    pub(super) async fn sort(&self, node: &logical::Sort, is_result: bool, earlier: Vec<Source>) -> Result<Resolved> {
        let source = self.open(&node.input, "c", &node.expr.iter().map(|key| key.expr.clone()).collect_vec()).await?;
        self.release(earlier).await?;
        let profile = self.profile_one(StepKind::Sort, "order by", &source, false).await?;
        let order =
            Order(node.expr.iter().zip(&source.keys).map(|(key, column)| SortKey::like(key, column.clone())).collect());
        let sort = Sort { source, order, is_result };
        let chosen =
            self.profiling(sort.choose(&self.engine, &profile, self.settings.ordered, &self.settings.terms)).await?;
        let columns = sort.source.columns.iter().cloned().zip(node.input.schema().columns()).collect();
        // Not paced, as its ranges must stay apart until they are written.
        self.resolved(self.build(chosen).await?, columns, vec![sort.source.clone()])
    }
}
