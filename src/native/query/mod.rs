//! Turns a spec or SQL into one optimized logical plan, checking it against the datasets.

mod column_names;
mod compare;
mod correlated;
mod edges;
mod filter_pushdown;
mod from_spec;
mod lineage;
pub mod needs;
pub mod nested;
mod null_safe_joins;
mod runnable;
pub mod spark;
pub mod sql;
mod width;

use std::sync::Arc;

use datafusion::{
    execution::{SessionState, SessionStateBuilder},
    logical_expr::LogicalPlan,
};
use serde::{Deserialize, Serialize};
use unskew_core::error::Result;
use unskew_spark::text::Script;
use utoipa::ToSchema;

pub use self::{column_names::keeping_names, runnable::rewrite as runnable, width::row_width};
use crate::{
    data::types::type_name,
    native::engine::{session_config, table::Table},
    spec::JobSpec,
};

/// A dataset as a query sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Input {
    pub id: String,
    pub name: String,
    pub table: Arc<Table>,
}

impl Input {
    pub fn without_files(self) -> Self {
        Self { table: Arc::new(self.table.without_files()), ..self }
    }
}

pub struct Query {
    pub plan: LogicalPlan,
    /// The result's column names, all different.
    pub columns: Vec<String>,
    pub warnings: Vec<String>,
    /// In Spark's dialect, where its steps are written.
    pub landmarks: Vec<spark::landmarks::Landmark>,
}

impl Query {
    /// The plan in the form in which it runs.
    pub fn into_runnable(self) -> Result<Self> {
        Ok(Self { plan: runnable::rewrite(self.plan)?, ..self })
    }
}

/// `inputs` must hold every dataset that the spec names.
pub async fn compile(spec: &JobSpec, inputs: &[Input]) -> Result<Query> {
    match &spec.sql {
        Some(text) if spec.speaks_spark() => {
            spark::Text::new(&Script::parse(text, &spec.variables)?, &spec.spark_conf)?.compile(inputs)
        }
        Some(text) => sql::compile(text, inputs).await,
        None => from_spec::compile(spec, inputs),
    }
}

fn planning_state() -> SessionStateBuilder {
    let mut config = session_config();
    let parser = &mut config.options_mut().sql_parser;
    parser.enable_ident_normalization = false;
    parser.collect_spans = true;
    SessionStateBuilder::new().with_config(config).with_default_features()
}

/// Optimizes with those of DataFusion's rules whose names pass `keep`.
fn optimize(
    state: SessionState,
    plan: &LogicalPlan,
    keep: impl Fn(&str) -> bool,
) -> datafusion::common::Result<LogicalPlan> {
    let mut rules: Vec<_> = state
        .optimizers()
        .iter()
        .filter(|rule| keep(rule.name()))
        .cloned()
        .map(filter_pushdown::guard)
        .map(null_safe_joins::guard)
        .collect();
    if let Some(place) = rules.iter().position(|rule| rule.name() == correlated::FIRST_TO_LIFT) {
        rules.insert(place, Arc::new(correlated::Guard));
    }
    let state = SessionStateBuilder::new_from_existing(state).with_optimizer_rules(rules).build();
    null_safe_joins::make_keys(correlated::check_outcome(plan, state.optimize(plan))?)
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ColumnInfo {
    pub name: String,
    /// Such as `int64`, `float64`, `text`, `boolean`, `date`, `timestamp` or `decimal(10,2)`.
    pub r#type: String,
}

impl Table {
    pub fn columns(&self) -> Vec<ColumnInfo> {
        self.schema
            .fields()
            .iter()
            .map(|field| ColumnInfo { name: field.name().clone(), r#type: type_name(field.data_type()) })
            .collect()
    }
}
