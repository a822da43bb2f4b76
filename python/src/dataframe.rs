//! The readers of plans and SQL that the DataFrame helpers and `python -m unskew run` use.

use std::path::PathBuf;

use pyo3::prelude::*;
use serde::Serialize;
use unskew_core::skew::report::verdict::Verdict;
use unskew_spark::{
    dataframe::{fragments, stability},
    diff, fingerprint,
    session::columns_of_schema,
};

use crate::errors::to_python;

fn as_json(value: impl Serialize) -> PyResult<String> {
    serde_json::to_string(&value).map_err(to_python)
}

fn parsed<T: serde::de::DeserializeOwned>(json: &str) -> PyResult<T> {
    serde_json::from_str(json).map_err(to_python)
}

#[pyfunction]
pub fn plan_stability(plan: &str, names: Vec<String>) -> PyResult<String> {
    as_json(stability::of(plan, &names))
}

#[pyfunction]
pub fn equalities(condition: &str) -> PyResult<String> {
    as_json(fragments::equalities(condition))
}

#[pyfunction]
pub fn window_calls(expression: &str) -> PyResult<String> {
    as_json(fragments::window_calls(expression))
}

#[pyfunction]
pub fn statement(sql: &str) -> PyResult<String> {
    as_json(fragments::statement(sql))
}

/// The verdict of a job, from those of its steps.
#[pyfunction]
pub fn overall_verdict(verdicts: &str) -> PyResult<String> {
    as_json(Verdict::of_all(parsed::<Vec<Verdict>>(verdicts)?))
}

#[pyfunction]
pub fn file_diff(path: PathBuf, old: &str, new: &str) -> String {
    diff::of_file(&path, old, new)
}

#[pyfunction]
pub fn fingerprint_query(view: &str, schema: &str, ignores_list_order: bool) -> PyResult<String> {
    Ok(fingerprint::query_of_view(view, &columns_of_schema(&parsed(schema)?), ignores_list_order))
}

#[pyfunction]
pub fn fingerprints_match(first: &str, second: &str) -> PyResult<bool> {
    Ok(fingerprint::is_same(&parsed(first)?, &parsed(second)?))
}
