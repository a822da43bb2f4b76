//! Puts a finished physical plan inside a logical one, out of the optimizer's reach.
//!
//! The optimizer would remove a mitigation's shuffles as needless. It sees a leaf instead, and the
//! plan is put back afterwards.

use std::{fmt, sync::Arc};

use async_trait::async_trait;
use datafusion::{
    arrow::datatypes::SchemaRef,
    catalog::{Session, TableProvider},
    common::{
        self, Column, internal_err,
        tree_node::{Transformed, TreeNode},
    },
    datasource::provider_as_source,
    execution::{SendableRecordBatchStream, TaskContext},
    logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Projection, TableType},
    physical_plan::{
        DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
    },
};
use unskew_core::error::Result;

use super::plan::{self, Plan};

#[derive(Clone, Debug)]
pub struct Sealed {
    plan: Plan,
    properties: Arc<PlanProperties>,
}

/// A logical plan that yields the named columns of `plan` as the given logical columns.
pub fn seal(name: &str, plan: Plan, columns: impl IntoIterator<Item = (String, Column)>) -> Result<LogicalPlan> {
    let partitioning = Partitioning::UnknownPartitioning(plan.output_partitioning().partition_count());
    let properties = plan::properties(plan.schema(), partitioning);
    let source = provider_as_source(Arc::new(Sealed { plan, properties }));
    let scan = LogicalPlanBuilder::scan(common::TableReference::bare(name), source, None)?.build()?;
    let exposed =
        columns.into_iter().map(|(name, column)| plan::column(&name).alias_qualified(column.relation, column.name));
    Ok(LogicalPlan::Projection(Projection::try_new(exposed.collect(), Arc::new(scan))?))
}

pub fn unseal(plan: Plan) -> Result<Plan> {
    let opened = plan.transform_up(|node| {
        Ok(match node.downcast_ref::<Sealed>() {
            Some(sealed) => Transformed::yes(sealed.plan.clone()),
            None => Transformed::no(node),
        })
    })?;
    Ok(opened.data)
}

#[async_trait]
impl TableProvider for Sealed {
    fn schema(&self) -> SchemaRef {
        self.plan.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> common::Result<Plan> {
        Ok(Arc::new(self.clone()))
    }
}

impl DisplayAs for Sealed {
    fn fmt_as(&self, _: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Sealed")
    }
}

impl ExecutionPlan for Sealed {
    plan::plain_node!("Sealed");

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> common::Result<Plan> {
        Ok(self)
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> common::Result<SendableRecordBatchStream> {
        internal_err!("a sealed plan must be unsealed before it runs")
    }
}
