//! Event logs, read without a service.

use std::{
    cell::Cell,
    panic::{AssertUnwindSafe, catch_unwind},
    path::PathBuf,
    time::Duration,
};

use chrono::{DateTime, Utc};
use pyo3::{exceptions::PyValueError, prelude::*};
use serde::{Deserialize, Serialize};
use unskew_core::{
    error::{Code, Result},
    files,
    limits::Limits,
    words,
};
use unskew_eventlog::{
    compare::Comparison,
    headline,
    report::{Diagnosis, Overview, Stage},
    survey::{self, Survey},
    terminal_report,
};

use crate::errors::{panicked, to_python};

const LIMITS: Limits = Limits::WITHOUT_A_SERVICE;

/// The fields of `GET /v1/event-logs/{id}`. Nothing is stored here, so `id`, `name` and `links` are null.
#[derive(Serialize, Deserialize)]
struct EventLog {
    id: (),
    name: (),
    diagnosis: String,
    #[serde(flatten)]
    overview: Overview,
    created_at: DateTime<Utc>,
    links: (),
    stages: Vec<Stage>,
}

impl From<Diagnosis> for EventLog {
    fn from(diagnosis: Diagnosis) -> Self {
        let stages = diagnosis.worst_stages();
        let overview = diagnosis.overview;
        let diagnosis = headline(overview.seconds, &stages);
        Self { id: (), name: (), diagnosis, overview, created_at: Utc::now(), links: (), stages }
    }
}

impl EventLog {
    fn text(&self) -> String {
        let name = &*self.overview.application;
        let title = if name.trim().is_empty() { "The application" } else { name };
        terminal_report(title, &self.overview, &self.stages, "To name the key, run this on Spark:")
    }
}

/// Runs `read` without the GIL. `on_progress` is called with the share of `total_bytes` that has been read, and an
/// exception that it raises, or Ctrl-C, stops the reading.
fn with_progress<T: Send>(
    py: Python<'_>,
    on_progress: Py<PyAny>,
    total_bytes: u64,
    read: impl FnOnce(&dyn Fn(u64) -> Result<()>) -> Result<T> + Send,
) -> PyResult<T> {
    py.detach(|| {
        let interruption = Cell::new(None);
        let bytes_read = Cell::new(0);
        let report = |bytes: u64| {
            bytes_read.set(bytes_read.get() + bytes);
            let share = bytes_read.get() as f64 / total_bytes.max(1) as f64;
            let called = Python::attach(|py| py.check_signals().and_then(|()| on_progress.call1(py, (share,))));
            called.map(drop).map_err(|raised| {
                interruption.set(Some(raised));
                Code::Internal.because("The reading was interrupted.")
            })
        };
        let outcome = catch_unwind(AssertUnwindSafe(|| read(&report))).unwrap_or_else(|_| Err(panicked()));
        interruption.take().map_or_else(|| outcome.map_err(to_python), Err)
    })
}

fn shown(value: &impl Serialize, text: impl FnOnce() -> String, as_json: bool) -> PyResult<String> {
    Ok(if as_json {
        words::json_for_terminal(&serde_json::to_string_pretty(value).map_err(to_python)?)
    } else {
        text()
    })
}

#[pyfunction]
pub fn read_log(py: Python<'_>, path: PathBuf, on_progress: Py<PyAny>) -> PyResult<String> {
    let files = files::list(&path).map_err(to_python)?;
    let total_bytes = files::total_bytes(&files).map_err(to_python)?;
    let diagnosis =
        with_progress(py, on_progress, total_bytes, |progress| unskew_eventlog::read(&files, LIMITS, progress))?;
    serde_json::to_string(&EventLog::from(diagnosis)).map_err(to_python)
}

/// Gives the command's output, its exit status, and the reason for that status if it is not 0.
#[pyfunction]
pub fn log_command(
    py: Python<'_>,
    paths: Vec<PathBuf>,
    as_json: bool,
    fail_over: Option<Duration>,
    on_progress: Py<PyAny>,
) -> PyResult<(String, u8, Option<String>)> {
    let logs = survey::find_logs(&paths).map_err(to_python)?;
    let total_bytes = survey::total_bytes(&logs).map_err(to_python)?;
    let survey = with_progress(py, on_progress, total_bytes, |progress| Survey::of(&paths, &logs, LIMITS, progress))?;
    let excess = fail_over.and_then(|limit| survey.excess_over(limit)).map(|excess| (survey::OVER_THE_LIMIT, excess));
    let (status, reason) = excess.or_else(|| survey.missing_log(fail_over.is_some()).map(|unread| (1, unread))).unzip();
    let output = match survey.ranking {
        Some(ranking) => shown(&ranking, || ranking.text(), as_json),
        None => {
            let log = EventLog::from(survey.diagnosis);
            shown(&log, || log.text(), as_json)
        }
    };
    Ok((output?, status.unwrap_or(0), reason))
}

#[pyfunction]
pub fn compare_command(
    py: Python<'_>,
    before: PathBuf,
    after: PathBuf,
    as_json: bool,
    on_progress: Py<PyAny>,
) -> PyResult<String> {
    let logs = survey::find_logs(&[before.clone(), after.clone()]).map_err(to_python)?;
    let total_bytes = survey::total_bytes(&logs).map_err(to_python)?;
    let comparison = with_progress(py, on_progress, total_bytes, |progress| {
        Comparison::of_paths([&before, &after], LIMITS, progress)
    })?;
    shown(&comparison, || comparison.text(), as_json)
}

#[pyfunction]
pub fn duration(text: &str) -> PyResult<Duration> {
    survey::parse_limit(text).map_err(PyValueError::new_err)
}

#[pyfunction]
pub fn log_text(log: &str) -> PyResult<String> {
    Ok(serde_json::from_str::<EventLog>(log).map_err(to_python)?.text())
}
