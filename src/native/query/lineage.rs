//! Carries a measure of each column up through a plan, so that what is made of made columns adds up.

use std::collections::HashMap;

use datafusion::{
    arrow::datatypes::DataType,
    common::{
        Column, Result,
        tree_node::{TreeNode, TreeNodeRecursion},
    },
    datasource::source_as_provider,
    logical_expr::{Expr, LogicalPlan, utils::grouping_set_to_exprlist},
};

use crate::native::engine::table::Table;

pub trait Measurer {
    type Measure: Copy;

    /// Of a column that is not traced any further, with the dataset's column if it is one.
    fn source(&self, data_type: &DataType, stored: Option<(&Table, usize)>) -> Self::Measure;
    /// Of an expression that is no column, given those of its operands.
    fn computed(&mut self, expr: &Expr, operands: &[Self::Measure]) -> Result<Self::Measure>;
    /// Of a column where an expression reads it.
    fn read(&self, column: Self::Measure) -> Self::Measure {
        column
    }
    /// Of a column that takes its values from either of two.
    fn either(&self, first: Self::Measure, second: Self::Measure) -> Self::Measure;
    /// Sees each node's output columns.
    fn row(&mut self, _columns: &[Self::Measure]) {}
}

/// The measure of each of the plan's columns. Every expression in it is measured on the way.
pub fn measure<M: Measurer>(plan: &LogicalPlan, measurer: &mut M) -> Result<Vec<M::Measure>> {
    let inputs: Vec<Vec<M::Measure>> = match plan {
        LogicalPlan::Subquery(subquery) => return measure(&subquery.subquery, measurer),
        _ => plan.inputs().into_iter().map(|input| measure(input, measurer)).collect::<Result<_>>()?,
    };
    let input_columns = plan.inputs().into_iter().flat_map(|input| input.schema().columns());
    let known: HashMap<Column, M::Measure> = input_columns.zip(inputs.iter().flatten().copied()).collect();
    let mut made: HashMap<Column, M::Measure> = HashMap::new();
    let mut own = Vec::new();
    plan.apply_expressions(|expr| {
        for expr in grouping_set_to_exprlist(std::slice::from_ref(expr))? {
            own.push(of_expr(expr, &known, measurer)?);
            if matches!(plan, LogicalPlan::Aggregate(_) | LogicalPlan::Window(_) | LogicalPlan::Distinct(_)) {
                let (relation, name) = expr.qualified_name();
                made.extend(own.last().map(|&measure| (Column::new(relation, name), measure)));
            }
        }
        Ok(TreeNodeRecursion::Continue)
    })?;

    let schema = plan.schema();
    let columns = match plan {
        LogicalPlan::Projection(_) => own,
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => {
            let merge =
                |all: Vec<_>, next: Vec<_>| all.into_iter().zip(next).map(|(a, b)| measurer.either(a, b)).collect();
            inputs.into_iter().reduce(merge).unwrap_or_default()
        }
        LogicalPlan::TableScan(scan) => {
            let provider = source_as_provider(&scan.source)?;
            let stored = |index: usize| {
                let index = scan.projection.as_ref().map_or(index, |projection| projection[index]);
                Some((provider.downcast_ref::<Table>()?, index))
            };
            schema
                .fields()
                .iter()
                .enumerate()
                .map(|(index, field)| measurer.source(field.data_type(), stored(index)))
                .collect()
        }
        _ => {
            let traced = |column| made.get(&column).or_else(|| known.get(&column)).copied();
            let columns = schema.columns().into_iter().zip(schema.fields());
            columns
                .map(|(column, field)| traced(column).unwrap_or_else(|| measurer.source(field.data_type(), None)))
                .collect()
        }
    };
    measurer.row(&columns);
    Ok(columns)
}

fn of_expr<M: Measurer>(expr: &Expr, known: &HashMap<Column, M::Measure>, measurer: &mut M) -> Result<M::Measure> {
    let mut operands = match expr {
        Expr::Column(column) => {
            return Ok(known
                .get(column)
                .map_or_else(|| measurer.source(&DataType::Null, None), |&own| measurer.read(own)));
        }
        Expr::Alias(alias) => return of_expr(&alias.expr, known, measurer),
        Expr::ScalarSubquery(subquery) => measure(&subquery.subquery, measurer)?,
        Expr::InSubquery(test) => measure(&test.subquery.subquery, measurer)?,
        Expr::SetComparison(test) => measure(&test.subquery.subquery, measurer)?,
        Expr::Exists(test) => measure(&test.subquery.subquery, measurer).map(|_| Vec::new())?,
        _ => Vec::new(),
    };
    expr.apply_children(|child| {
        operands.push(of_expr(child, known, measurer)?);
        Ok(TreeNodeRecursion::Continue)
    })?;
    measurer.computed(expr, &operands)
}
