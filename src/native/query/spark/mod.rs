//! Spark's dialect over datasets: Spark 4's answer with ANSI on, or a refusal that names what only Spark can run.
//!
//! DataFusion's SQL planner has other rules for names and types, so this one builds the logical plan itself.
//! Whatever it does not build is refused.
//!
//! ```text
//! script ─▶ session, syntax ─▶ queries, select, relations ─▶ expressions ─▶ scalars, operators, aggregates
//! ```

mod aggregates;
mod clauses;
mod collections;
mod expressions;
mod fault;
mod generators;
mod join_conditions;
mod labels;
mod lambdas;
pub mod landmarks;
mod lazy;
mod meaning;
mod operators;
mod pivots;
mod queries;
mod relations;
mod scalars;
mod scope;
mod select;
mod session;
mod signatures;
mod subqueries;
mod syntax;
mod value;

use std::collections::{HashMap, HashSet};

use datafusion::{arrow::datatypes::DataType, common::Column, logical_expr::Expr};
use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::report::StepKind,
    words::{self, quoted},
};
use unskew_spark::{conf::Settings, text::Script};

use self::{
    fault::{Outcome, unsupported},
    landmarks::Landmark,
    session::Session,
    syntax::Alias,
    value::Builder,
};
use super::{Input, Query, planning_state, sql};
use crate::{
    data::zone::Zone,
    native::engine::functions::{NUMBERED, spark::types},
};

struct Binder<'a> {
    script: &'a Script,
    session: &'a Session,
    inputs: &'a [Input],
    build: Builder,
    is_probe: bool,
    /// Those in scope, innermost last.
    ctes: Vec<(Alias, syntax::Query)>,
    /// How many CTEs are being written out, one inside the other.
    cte_depth: usize,
    names_made: usize,
    column_types: HashMap<Column, DataType>,
    tables_read: usize,
    /// The table that each dataset has stood for.
    datasets_read: HashMap<String, String>,
    landmarks: Vec<Landmark>,
    warnings: Vec<String>,
}

impl Binder<'_> {
    fn fresh(&mut self, wanted: &str) -> String {
        self.names_made += 1;
        format!("{wanted}{NUMBERED}{}", self.names_made)
    }

    fn named(&mut self, expr: Expr, wanted: &str) -> Expr {
        expr.alias(self.fresh(wanted))
    }

    fn landmark(&mut self, kind: StepKind, token: usize, first: Vec<Column>, second: Vec<Column>) {
        self.landmarks.push(Landmark { kind, line: self.script.line(token), sides: [first, second] });
    }
}

/// The datasets that `db.table` may be, in order: `db.table`, then `table`.
pub fn dataset_names(table: &str) -> Vec<String> {
    std::iter::successors(Some(table), |name| Some(name.split_once('.')?.1)).map(String::from).collect()
}

/// A script, with the settings that it starts under.
pub struct Text<'a> {
    script: &'a Script,
    session: Session,
}

impl<'a> Text<'a> {
    pub fn new(script: &'a Script, settings: &Settings) -> Result<Self> {
        Ok(Self { script, session: Session::new(script, settings).map_err(|fault| fault.explained(script))? })
    }

    /// With the script's own.
    pub fn settings(&self) -> &Settings {
        &self.session.settings
    }

    /// Each with whether a CTE or view has its name too.
    pub fn tables(&self) -> &[(String, bool)] {
        &self.session.tables
    }

    pub fn compile(&self, inputs: &[Input]) -> Result<Query> {
        self.plan(inputs, false, true).map_err(|fault| fault.explained(self.script))
    }

    /// Sketches such as `percentile_approx` are computed exactly, and columns may be of any type.
    pub fn compile_probe(&self, inputs: &[Input]) -> Result<Query> {
        self.plan(inputs, true, true).map_err(|fault| fault.explained(self.script))
    }

    /// The result's names, which may repeat, and its types.
    pub fn columns(&self, inputs: &[Input]) -> Result<Vec<(String, DataType)>> {
        let query = self.plan(inputs, true, false).map_err(|fault| fault.explained(self.script))?;
        Ok(query
            .columns
            .into_iter()
            .zip(query.plan.schema().fields().iter().map(|field| field.data_type().clone()))
            .collect())
    }

    fn plan(&self, inputs: &[Input], is_probe: bool, will_run: bool) -> Outcome<Query> {
        let mut binder = Binder {
            script: self.script,
            session: &self.session,
            inputs,
            build: Builder { zone: self.session.zone, now: chrono::Utc::now().timestamp_micros() },
            is_probe,
            ctes: Vec::new(),
            cte_depth: 0,
            names_made: 0,
            column_types: HashMap::new(),
            tables_read: 0,
            datasets_read: HashMap::new(),
            landmarks: Vec::new(),
            warnings: Vec::from_iter(self.script.unrun_warning()),
        };
        let rows = binder.query(&self.session.query, &[])?;
        let (mut columns, mut taken, mut exprs) = (Vec::new(), HashSet::new(), Vec::new());
        for entry in rows.entries {
            if !is_probe && types::holds(&entry.value.kind, types::is_interval) {
                return Err(unsupported(format!("The result column {}, which is an interval,", quoted(&entry.name))));
            }
            exprs.push(binder.named(entry.value.expr, &entry.name));
            let name = words::unused_name(&entry.name, |name| will_run && taken.contains(name));
            taken.insert(name.clone());
            columns.push(name);
        }
        let mut plan = scope::projection(rows.plan, exprs)?;
        if will_run {
            sql::inlined::check(&plan)?;
            plan = sql::optimized(planning_state().build(), sql::multisets::rewrite(plan)?)?;
            if sql::has_subquery_left(&plan)? {
                return Err(unsupported("A subquery that stands where this one does, or reads such outer columns,"));
            }
            plan = lazy::rewrite(plan)?;
        }
        Ok(Query {
            plan,
            columns,
            warnings: binder.warnings.into_iter().unique().collect(),
            landmarks: binder.landmarks,
        })
    }
}
