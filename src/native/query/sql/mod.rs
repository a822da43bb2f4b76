//! One read-only SQL query over datasets by name.

#[cfg(test)]
mod fuzz;
mod honoured;
mod honoured_expr;
mod inlined;
mod lossless;
mod membership;
mod multisets;
mod names;
mod parse;
mod precedence;
mod repeats;
mod standard;
mod storable;
mod windows;

use std::sync::Arc;

use datafusion::{
    common::{
        Column, DataFusionError, SchemaError, TableReference,
        tree_node::{TreeNode, TreeNodeRecursion},
    },
    datasource::ViewTable,
    logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder},
    prelude::{SQLOptions, SessionContext},
    sql::{parser::Statement, resolve::resolve_table_references},
};

use self::{names::Names, parse::Text};
use super::{Input, Query, optimize, planning_state};
use crate::{
    error::{Error, Result},
    words::{self, quoted},
};

/// These would show where the service keeps its files.
const CLOSED_FUNCTIONS: [&str; 2] = ["input_file_name", "file_row_index"];

fn invalid(detail: impl Into<String>) -> Error {
    Error::at("/sql", detail)
}

/// The tables that a query names, in lower case.
pub fn table_names(sql: &str) -> Result<Vec<String>> {
    let statement = Statement::Statement(Box::new(Text::new(sql)?.parse(&Names::default())?));
    let (tables, _) = resolve_table_references(&statement, false).map_err(|error| invalid(error.message()))?;
    Ok(tables.iter().map(|table| table.to_vec().join(".")).collect())
}

/// The error for a table that is no dataset.
pub fn unknown_table<'a>(sql: &str, table: &str, datasets: impl IntoIterator<Item = &'a str>) -> Error {
    let place = Text::new(sql).map(|text| text.place_of(table)).unwrap_or_default();
    invalid(format!(
        "There is no dataset {}{place}. Tables are datasets by name, never paths or URLs. {}",
        quoted(table),
        words::nearest(table, datasets)
    ))
}

pub async fn compile(sql: &str, inputs: &[Input]) -> Result<Query> {
    let text = Text::new(sql)?;
    let names = Names::of(inputs);
    let context = SessionContext::new_with_state(planning_state().with_table_functions(Default::default()).build());
    CLOSED_FUNCTIONS.iter().for_each(|name| context.deregister_udf(name));
    for input in inputs {
        let scan = input.table.logical_scan(&input.name)?;
        let fold = |column: Column| match names.fold(&column.name) {
            same if same == column.name => Expr::Column(column),
            folded => Expr::Column(column.clone()).alias_qualified(column.relation, folded),
        };
        let folded: Vec<Expr> = scan.schema().columns().into_iter().map(fold).collect();
        // A projection takes time by the square of its columns.
        let is_unchanged = folded.iter().all(|column| column.try_as_col().is_some());
        let rows = if is_unchanged { scan } else { LogicalPlanBuilder::from(scan).project(folded)?.build()? };
        let view = ViewTable::new(rows, None);
        context.register_table(TableReference::bare(names.fold(&input.name)), Arc::new(view))?;
    }

    let explain = |error| explain(error, &text);
    let (state, mut statement) = (context.state(), text.parse(&names)?);
    let plan = match state.statement_to_plan(Statement::Statement(Box::new(statement.clone()))).await {
        Err(error) if is_about_repeats(&error) => {
            repeats::rename(&mut statement, &names, &text);
            state.statement_to_plan(Statement::Statement(Box::new(statement))).await.or(Err(error))
        }
        outcome => outcome,
    };
    let plan = plan.map_err(explain)?;
    let read_only = SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
    read_only.verify_plan(&plan).map_err(|_| invalid(parse::ONLY_QUERIES))?;

    inlined::check(&plan).map_err(explain)?;

    let mut columns: Vec<String> = Vec::new();
    for field in plan.schema().fields() {
        let name =
            words::unused_name(&names.spelling(field.name(), &text), |name| columns.iter().any(|taken| taken == name));
        columns.push(name);
    }
    if columns.is_empty() {
        return Err(invalid("The query selects no columns."));
    }
    let (plan, mut warnings) = multisets::rewrite(plan).and_then(lossless::rewrite).map_err(explain)?;
    warnings.extend(
        text.has_hints()
            .then(|| "Hints in /*+ … */ are read as comments. unskew chooses each step's strategy itself.".into()),
    );
    let plan = membership::rewrite(plan).map_err(explain)?;
    storable::check(&plan).map_err(explain)?;
    // That rule would make two steps of one group-by. The aggregate step applies it itself.
    let plan = optimize(state, &plan, |rule| rule != "single_distinct_aggregation_to_group_by").map_err(explain)?;
    check_subqueries(&plan)?;
    let plan = windows::split(plan).map_err(explain)?;
    Ok(Query { plan, columns, warnings })
}

/// The engine runs a subquery only as a join, or once for its one value.
fn check_subqueries(optimized: &LogicalPlan) -> Result<()> {
    let is_left_over = |expr: &Expr| {
        Ok(matches!(
            expr,
            Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_) | Expr::OuterReferenceColumn(..)
        ))
    };
    let search = optimized.apply_with_subqueries(|node| {
        node.apply_expressions(|expr| {
            Ok(if expr.exists(is_left_over)? { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
        })
    })?;
    match search {
        TreeNodeRecursion::Stop => Err(invalid(
            "A subquery cannot be run where it stands, or with the outer columns that it reads. Move IN and EXISTS into WHERE, or write it as a join.",
        )),
        _ => Ok(()),
    }
}

fn is_about_repeats(error: &DataFusionError) -> bool {
    let message = error.to_string();
    ["unique expression names", "would be ambiguous", "Ambiguous reference", "duplicate"]
        .iter()
        .any(|words| message.contains(words))
}

/// DataFusion calls it a bug of its own when a function's arguments fit none of its forms.
fn without_blame(message: &str) -> String {
    let own = message.split("\nThis issue was likely caused").next().unwrap_or(message);
    own.replace("Internal error: ", "").replace("Error during planning: ", " ").replace(":  ", ": ").replace(".,", ",")
}

fn explain(error: DataFusionError, text: &Text) -> Error {
    let first = error.iter().next().unwrap_or(&error);
    let span = first.diagnostic().or(error.diagnostic()).and_then(|diagnostic| diagnostic.span);
    let place = span.map(|span| parse::place(span.start.line, span.start.column));
    match first.find_root() {
        DataFusionError::SchemaError(cause, _) => match cause.as_ref() {
            SchemaError::FieldNotFound { field, valid_fields } => {
                let nearest = words::nearest(
                    &field.name,
                    itertools::Itertools::unique(valid_fields.iter().map(|valid| valid.name.as_str())),
                );
                invalid(format!(
                    "There is no column {}{}. {nearest}",
                    quoted(&field.flat_name()),
                    place.unwrap_or_else(|| text.place_of(&field.name))
                ))
            }
            other => invalid(format!("{other}{}.", place.unwrap_or_default())),
        },
        root => invalid(format!(
            "{}{}.",
            words::shorten(without_blame(&root.message()).trim_end_matches('.'), 600),
            place.unwrap_or_default()
        )),
    }
}
