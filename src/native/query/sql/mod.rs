//! One read-only SQL query over datasets by name.

#[cfg(test)]
mod fuzz;
mod honoured;
mod honoured_expr;
pub(super) mod inlined;
mod like_escapes;
mod lossless;
mod membership;
pub(super) mod multisets;
mod names;
mod parse;
mod precedence;
mod repeats;
mod standard;
mod storable;
mod unlike_spark;
mod windows;

use std::{collections::HashSet, sync::Arc};

use datafusion::{
    common::{Column, DataFusionError, SchemaError, TableReference, tree_node::TreeNode},
    datasource::ViewTable,
    execution::SessionState,
    logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder},
    prelude::{SQLOptions, SessionContext},
    sql::{parser::Statement, resolve::resolve_table_references},
};
use unskew_core::{
    error::{Error, Result},
    words::{self, quoted},
};

pub use self::unlike_spark::CURE;
use self::{names::Names, parse::Text};
use super::{Input, Query, optimize, planning_state};
use crate::{native::engine::inspect::any_node, spec::JobSpec};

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
pub fn unknown_table(spec: &JobSpec, table: &str, datasets: &[String]) -> Error {
    let place = Text::new(spec.sql.as_deref().unwrap_or_default()).map(|text| text.place_of(table)).unwrap_or_default();
    let is_of_database =
        table.rsplit_once('.').is_some_and(|(_, own)| datasets.iter().any(|name| name.eq_ignore_ascii_case(own)));
    let hint = if is_of_database { CURE.into() } else { words::nearest(table, datasets.iter().map(String::as_str)) };
    invalid(format!(
        "There is no dataset {}{place}. Tables are datasets by name, never paths or URLs. {hint}",
        quoted(table)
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

    let (spell, mut columns, mut taken) = (names.speller(&text), Vec::new(), HashSet::new());
    for field in plan.schema().fields() {
        let name = words::unused_name(&spell(field.name()), |name| taken.contains(name));
        taken.insert(name.clone());
        columns.push(name);
    }
    if columns.is_empty() {
        return Err(invalid("The query selects no columns."));
    }
    let unlike_spark = unlike_spark::warning(&text, &plan)?;
    let (plan, mut warnings) = multisets::rewrite(plan).and_then(lossless::rewrite).map_err(explain)?;
    warnings.extend(
        text.has_hints()
            .then(|| "Hints in /*+ … */ are read as comments. unskew chooses each step's strategy itself.".into()),
    );
    warnings.extend(unlike_spark);
    let plan = optimized(state, plan).map_err(explain)?;
    if has_subquery_left(&plan)? {
        return Err(invalid(
            "A subquery cannot be run where it stands, or with the outer columns that it reads. Move IN and EXISTS into WHERE, or write it as a join.",
        ));
    }
    Ok(Query { plan, columns, warnings, landmarks: Vec::new() })
}

/// For a plan whose types are settled, in either dialect.
pub(super) fn optimized(state: SessionState, plan: LogicalPlan) -> datafusion::common::Result<LogicalPlan> {
    let plan = membership::rewrite(plan)?;
    storable::check(&plan)?;
    // That rule would make two steps of one group-by. The aggregate step applies it itself.
    windows::split(optimize(state, &plan, |rule| rule != "single_distinct_aggregation_to_group_by")?)
}

/// The engine runs a subquery only as a join, or once for its one value.
pub(super) fn has_subquery_left(optimized: &LogicalPlan) -> datafusion::common::Result<bool> {
    let is_left_over = |expr: &Expr| {
        Ok(matches!(
            expr,
            Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_) | Expr::OuterReferenceColumn(..)
        ))
    };
    any_node(optimized, |node| {
        node.inputs().iter().any(|input| matches!(input, LogicalPlan::Subquery(_)))
            || node.expressions().iter().any(|expr| expr.exists(is_left_over).unwrap_or(false))
    })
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

/// Its name, and the one that DataFusion suggests, however far off that is.
fn unknown_function(message: &str) -> Option<(&str, &str)> {
    let mut parts = message.strip_prefix("Invalid function '")?.split('\'');
    Some((parts.next()?, parts.nth(1).unwrap_or_default()))
}

fn ungrouped_column(message: &str) -> Option<&str> {
    Some(message.split_once("\" must appear in the GROUP BY clause")?.0.rsplit_once("column \"")?.1)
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
        root if let Some((name, near)) = unknown_function(&root.message()) => {
            let is_typo = name.len() > 4 && strsim::damerau_levenshtein(name, near) == 1;
            let hint = if is_typo { format!("Did you mean {}? ", quoted(near)) } else { String::new() };
            invalid(format!(
                "There is no function {}{}. {hint}{CURE}",
                quoted(name),
                place.unwrap_or_else(|| text.place_of(name))
            ))
        }
        root if root.message().starts_with("Too many columns!") => invalid(format!(
            "A subquery{} gives several columns, and here it can have only one. In place of `(a, b) IN (SELECT …)`, write `EXISTS` with an equality for each column.",
            place.unwrap_or_default()
        )),
        root if let Some(column) = ungrouped_column(&root.message()) => invalid(format!(
            "The column {} is neither in GROUP BY nor in an aggregate{}.",
            quoted(column),
            place.unwrap_or_default()
        )),
        root => invalid(format!(
            "{}{}.",
            words::shorten(without_blame(&root.message()).trim_end_matches('.'), 600),
            place.unwrap_or_default()
        )),
    }
}
