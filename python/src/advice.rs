//! Advice on a PySpark session, and the query files of `python -m unskew sql`.

use std::{panic::AssertUnwindSafe, path::PathBuf};

use futures::{FutureExt, executor::block_on};
use pyo3::prelude::*;
use serde_json::json;
use unskew_core::{
    error::Result,
    skew::{report::advice::Advice, trace::Trace},
};
use unskew_eventlog::report::{Stage, slow_stages};
use unskew_spark::{
    conf::Settings,
    dataframe::steps::DataFrameFacts,
    on_session::{self, Options},
    query_file::QueryFile,
    session::BorrowedSession,
    terminal,
};

use crate::{
    errors::{panicked, to_python},
    session::PySession,
};

/// One call of `unskew.advise` or `unskew.diagnose`. Another thread can ask what it is doing.
#[pyclass(frozen)]
#[derive(Default)]
pub struct Advisor(Trace);

/// Runs `work` on the session, and then puts the session back as it was, also after an error or a panic.
fn on_borrowed<T>(session: &PySession, work: impl AsyncFnOnce(&BorrowedSession) -> Result<T>) -> Result<T> {
    block_on(async {
        let borrowed = BorrowedSession::new(session);
        let outcome = AssertUnwindSafe(work(&borrowed)).catch_unwind().await;
        session.call::<()>("ignore_interrupts", json!([]))?;
        let restored = borrowed.restore().await;
        let outcome = outcome.unwrap_or_else(|_| Err(panicked()))?;
        restored.map(|()| outcome)
    })
}

#[pymethods]
impl Advisor {
    #[new]
    fn new() -> Self {
        Self::default()
    }

    fn activity(&self) -> String {
        self.0.activity()
    }

    /// `stages` are those of an event log of the query, as JSON.
    fn advise(
        &self,
        py: Python<'_>,
        session: Py<PyAny>,
        sql: &str,
        options: &str,
        stages: Option<&str>,
    ) -> PyResult<String> {
        let session = PySession(session);
        let advise = || {
            let stages: Option<Vec<Stage>> = stages.map(serde_json::from_str).transpose()?;
            let options = Options { slow_stages: stages.as_deref().map(slow_stages), ..Options::parse(options)? };
            on_borrowed(&session, async |session| on_session::advise(session, sql, &options, &self.0).await)
        };
        serde_json::to_string(&py.detach(advise).map_err(to_python)?).map_err(to_python)
    }

    fn advise_dataframe(
        &self,
        py: Python<'_>,
        session: Py<PyAny>,
        sql: &str,
        options: &str,
        reused_lines: Vec<usize>,
    ) -> PyResult<String> {
        let session = PySession(session);
        let advise = || {
            let options = Options { dataframe: Some(DataFrameFacts { reused_lines }), ..Options::parse(options)? };
            on_borrowed(&session, async |session| on_session::advise_dataframe(session, sql, &options, &self.0).await)
        };
        py.detach(advise).map_err(to_python)
    }
}

#[pyfunction]
pub fn check_options(options: &str) -> PyResult<()> {
    Options::parse(options).map(drop).map_err(to_python)
}

fn parsed(advice: &str) -> PyResult<Advice> {
    serde_json::from_str(advice).map_err(to_python)
}

#[pyfunction]
pub fn advice_text(advice: &str) -> PyResult<String> {
    Ok(terminal::report(&parsed(advice)?))
}

#[pyfunction]
pub fn command_line_terms(message: &str) -> String {
    terminal::with_flag_names(message)
}

#[pyclass(frozen)]
pub struct SqlFile(QueryFile);

#[pymethods]
impl SqlFile {
    #[new]
    fn new(path: PathBuf, source: Option<PathBuf>) -> PyResult<Self> {
        QueryFile::read_with_source(&path, source.as_deref()).map(Self).map_err(to_python)
    }

    #[getter]
    fn variables(&self) -> Settings {
        self.0.variables()
    }

    #[getter]
    fn sql(&self) -> &str {
        self.0.sql()
    }

    /// What to write to standard output, and to standard error.
    fn output(&self, advice: &str, as_json: bool, is_terminal: bool) -> PyResult<(String, String)> {
        let output = self.0.output(&parsed(advice)?, as_json, is_terminal).map_err(to_python)?;
        Ok((output.stdout, output.stderr))
    }
}
