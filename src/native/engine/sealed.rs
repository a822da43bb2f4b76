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
        self, Column, DFSchema, internal_err,
        tree_node::{Transformed, TreeNode},
    },
    datasource::provider_as_source,
    execution::{SendableRecordBatchStream, TaskContext},
    logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Projection, TableSource, TableType},
    physical_plan::{
        DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
    },
};
use unskew_core::error::Result;

use super::{
    Engine, Kept,
    plan::{self, Plan},
};
use crate::data::size::Extent;

#[derive(Clone, Debug)]
pub struct Sealed {
    plan: Plan,
    properties: Arc<PlanProperties>,
    kept: Option<Kept>,
}

impl Sealed {
    fn source(plan: Plan, kept: Option<Kept>) -> Arc<dyn TableSource> {
        let partitioning = Partitioning::UnknownPartitioning(plan.output_partitioning().partition_count());
        provider_as_source(Arc::new(Self { properties: plan::properties(plan.schema(), partitioning), plan, kept }))
    }

    /// Set if the plan only reads rows that were kept, and so may run any number of times.
    pub fn kept(&self) -> Option<&Kept> {
        self.kept.as_ref()
    }
}

/// A logical plan that yields the named columns of `plan` as the given logical columns.
pub fn seal(name: &str, plan: Plan, columns: impl IntoIterator<Item = (String, Column)>) -> Result<LogicalPlan> {
    scan_as(name, Sealed::source(plan, None), columns)
}

/// The same for any table.
pub fn scan_as(
    name: &str,
    table: Arc<dyn TableSource>,
    columns: impl IntoIterator<Item = (String, Column)>,
) -> Result<LogicalPlan> {
    let scan = LogicalPlanBuilder::scan(common::TableReference::bare(name), table, None)?.build()?;
    let exposed =
        columns.into_iter().map(|(name, column)| plan::column(&name).alias_qualified(column.relation, column.name));
    Ok(LogicalPlan::Projection(Projection::try_new(exposed.collect(), Arc::new(scan))?))
}

/// Names for the columns of kept rows, whose own names may repeat.
pub fn by_position(schema: &DFSchema) -> Vec<String> {
    (0..schema.fields().len()).map(|index| format!("kept{index}")).collect()
}

/// Runs a plan that has no steps left and keeps its rows. Gives a plan that reads those as the same columns.
pub async fn keep_sealed(engine: &Engine, name: &str, logical: &LogicalPlan) -> Result<(LogicalPlan, Extent)> {
    let names = by_position(logical.schema());
    let kept = engine.keep(plan::rename(engine.plan(logical).await?, &names)?).await?;
    let (extent, sealed) = (kept.extent(), Sealed::source(kept.plan.clone(), Some(kept)));
    Ok((scan_as(name, sealed, names.into_iter().zip(logical.schema().columns()))?, extent))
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
