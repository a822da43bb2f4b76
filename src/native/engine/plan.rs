//! Short ways to put DataFusion's stock operators together. Columns are addressed by name.

use std::sync::Arc;

use datafusion::{
    arrow::datatypes::{Schema, SchemaRef},
    common::{Column, DFSchema, JoinType, NullEquality},
    logical_expr::{Expr, execution_props::ExecutionProps, physical_planning_context::PhysicalPlanningContext},
    physical_expr::{
        EquivalenceProperties, LexOrdering, PhysicalExprRef, PhysicalSortExpr, aggregate::LoweredAggregateBuilder,
        create_physical_expr, expressions,
    },
    physical_plan::{
        ExecutionPlan, Partitioning, PlanProperties,
        aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy},
        execution_plan::{Boundedness, EmissionType},
        filter::FilterExec,
        joins::{HashJoinExecBuilder, PartitionMode},
        projection::ProjectionExec,
        repartition::RepartitionExec,
        sorts::sort::SortExec,
        union::UnionExec,
    },
};
use unskew_core::error::Result;

pub type Plan = Arc<dyn ExecutionPlan>;

/// The `ExecutionPlan` methods of a node that has a `properties` field and no expressions.
macro_rules! plain_node {
    ($name:literal) => {
        fn name(&self) -> &str {
            $name
        }

        fn properties(&self) -> &Arc<PlanProperties> {
            &self.properties
        }

        fn benefits_from_input_partitioning(&self) -> Vec<bool> {
            vec![false; self.children().len()]
        }

        fn apply_expressions(
            &self,
            _: &mut dyn FnMut(
                &datafusion::physical_expr::PhysicalExprRef,
            ) -> datafusion::common::Result<datafusion::common::tree_node::TreeNodeRecursion>,
        ) -> datafusion::common::Result<datafusion::common::tree_node::TreeNodeRecursion> {
            Ok(datafusion::common::tree_node::TreeNodeRecursion::Continue)
        }
    };
}
pub(crate) use plain_node;

pub fn properties(schema: SchemaRef, partitioning: Partitioning) -> Arc<PlanProperties> {
    let equivalences = EquivalenceProperties::new(schema);
    Arc::new(PlanProperties::new(equivalences, partitioning, EmissionType::Incremental, Boundedness::Bounded))
}

/// A column by its exact name. DataFusion's `col` would parse the name as SQL.
pub fn column(name: &str) -> Expr {
    Expr::Column(Column::new_unqualified(name))
}

pub fn names(plan: &Plan) -> Vec<String> {
    plan.schema().fields().iter().map(|field| field.name().clone()).collect()
}

pub fn lower(expr: &Expr, schema: &Schema) -> Result<PhysicalExprRef> {
    let schema = DFSchema::try_from(schema.clone())?;
    Ok(create_physical_expr(expr, &schema, &ExecutionProps::new(), &PhysicalPlanningContext::default())?)
}

pub fn physical_columns(names: &[String], schema: &Schema) -> datafusion::common::Result<Vec<PhysicalExprRef>> {
    names.iter().map(|name| expressions::col(name, schema)).collect()
}

pub fn project(input: Plan, columns: impl IntoIterator<Item = (Expr, String)>) -> Result<Plan> {
    let schema = input.schema();
    let lowered = columns.into_iter().map(|(expr, name)| Ok((lower(&expr, &schema)?, name)));
    Ok(Arc::new(ProjectionExec::try_new(lowered.collect::<Result<Vec<_>>>()?, input)?))
}

pub fn select(input: Plan, columns: &[String]) -> Result<Plan> {
    if names(&input) == columns {
        return Ok(input);
    }
    let selected = physical_columns(columns, &input.schema())?.into_iter().zip(columns.iter().cloned());
    Ok(Arc::new(ProjectionExec::try_new(selected, input)?))
}

/// Names the columns by position, whatever their names were and even if those repeat.
pub fn rename(input: Plan, names: &[String]) -> Result<Plan> {
    let schema = input.schema();
    let columns = (0..schema.fields().len())
        .map(|index| Arc::new(expressions::Column::new(schema.field(index).name(), index)) as PhysicalExprRef);
    Ok(Arc::new(ProjectionExec::try_new(columns.zip(names.iter().cloned()), input)?))
}

pub fn filter(input: Plan, predicate: &Expr) -> Result<Plan> {
    Ok(Arc::new(FilterExec::try_new(lower(predicate, &input.schema())?, input)?))
}

pub fn repartition(input: Plan, partitioning: Partitioning) -> Result<Plan> {
    Ok(Arc::new(RepartitionExec::try_new(input, partitioning)?))
}

pub fn union(inputs: Vec<Plan>) -> Result<Plan> {
    Ok(UnionExec::try_new(inputs)?)
}

/// Adds the columns of `groups`, which has one row for each key, to the `rows` of the same
/// partition. Its keys are `group_keys`, and are left out. Null keys match.
pub fn attach(rows: Plan, keys: &[String], groups: Plan, group_keys: &[String]) -> Result<Plan> {
    let on = physical_columns(group_keys, &groups.schema())?.into_iter().zip(physical_columns(keys, &rows.schema())?);
    let kept: Vec<String> =
        names(&rows).into_iter().chain(names(&groups)).filter(|name| !group_keys.contains(name)).collect();
    let join = HashJoinExecBuilder::new(groups, rows, on.collect(), JoinType::Inner)
        .with_partition_mode(PartitionMode::Partitioned)
        .with_null_equality(NullEquality::NullEqualsNull)
        .build_exec()?;
    select(join, &kept)
}

/// Renames `keys` so that they can sit beside columns of the same names, and gives the new names.
pub fn with_own_keys(input: Plan, keys: &[String]) -> Result<(Plan, Vec<String>)> {
    let renamed = |name: &String| if keys.contains(name) { format!("own_{name}") } else { name.clone() };
    let columns: Vec<(Expr, String)> = names(&input).iter().map(|name| (column(name), renamed(name))).collect();
    Ok((project(input, columns)?, keys.iter().map(renamed).collect()))
}

/// Sorts each partition on its own.
pub fn sort(input: Plan, columns: &[String]) -> Result<Plan> {
    let order = physical_columns(columns, &input.schema())?.into_iter().map(PhysicalSortExpr::new_default);
    Ok(match LexOrdering::new(order) {
        Some(order) => sort_by(input, order),
        None => input,
    })
}

pub fn sort_by(input: Plan, order: LexOrdering) -> Plan {
    Arc::new(SortExec::new(order, input).with_preserve_partitioning(true))
}

/// An aggregate function and the name of the column it yields.
#[derive(Clone, Debug)]
pub struct Measure {
    pub expr: Expr,
    pub name: String,
}

/// The first aggregation over raw rows: `Partial` yields states, `SinglePartitioned` answers.
pub fn aggregate(
    mode: AggregateMode,
    input: Plan,
    keys: &[String],
    measures: &[Measure],
) -> Result<Arc<AggregateExec>> {
    let schema = input.schema();
    let logical_schema = DFSchema::try_from(schema.clone())?;
    let (props, planning) = (ExecutionProps::new(), PhysicalPlanningContext::default());
    let (mut functions, mut filters) = (Vec::new(), Vec::new());
    for measure in measures {
        let expr = measure.expr.clone().alias(&measure.name);
        let lowered = LoweredAggregateBuilder::new(&expr, &logical_schema, &schema, &props, &planning).build()?;
        functions.push(lowered.aggregate);
        filters.push(lowered.filter);
    }
    let groups = PhysicalGroupBy::new_single(physical_columns(keys, &schema)?.into_iter().zip(keys.to_vec()).collect());
    let over =
        |input| AggregateExec::try_new(mode, groups.clone(), functions.clone(), filters.clone(), input, schema.clone());
    let aggregate = over(input.clone())?;
    // A measure with ORDER BY expects the optimizer to have sorted its input.
    let ordered = measures
        .iter()
        .any(|measure| matches!(&measure.expr, Expr::AggregateFunction(call) if !call.params.order_by.is_empty()));
    Ok(Arc::new(match aggregate.required_input_ordering().swap_remove(0) {
        Some(required) if ordered => over(sort_by(input, required.into_single().into()))?,
        _ => aggregate,
    }))
}

/// Merges the states of `partial`, once `states` has brought those of each key together.
pub fn merge_states(partial: &AggregateExec, states: Plan) -> Result<Arc<AggregateExec>> {
    Ok(Arc::new(AggregateExec::try_new(
        AggregateMode::FinalPartitioned,
        partial.group_expr().as_final(),
        partial.aggr_expr().to_vec(),
        vec![None; partial.aggr_expr().len()],
        states,
        partial.input_schema(),
    )?))
}
