//! Event logs, read without a service.

use std::{
    cell::Cell,
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
};

use chrono::{DateTime, Utc};
use pyo3::prelude::*;
use serde::{Deserialize, Serialize};
use unskew_core::{
    error::{Code, Result},
    files,
    limits::Limits,
};
use unskew_eventlog::{
    headline,
    report::{Overview, Stage},
    terminal_report,
};

use crate::errors::{panicked, to_python};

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

fn read(path: &Path, on_progress: &dyn Fn(f64) -> Result<()>) -> Result<EventLog> {
    let files = files::list(path)?;
    let total_bytes = files::total_bytes(&files)?.max(1);
    let bytes_read = Cell::new(0);
    let diagnosis = unskew_eventlog::read(&files, Limits::WITHOUT_A_SERVICE, &|bytes| {
        bytes_read.set(bytes_read.get() + bytes);
        on_progress(bytes_read.get() as f64 / total_bytes as f64)
    })?;
    let stages = diagnosis.worst_stages();
    let overview = diagnosis.overview;
    Ok(EventLog { id: (), name: (), diagnosis: headline(overview.seconds, &stages), overview, created_at: Utc::now(), links: (), stages })
}

/// `on_progress` is called with the share that has been read. An exception that it raises, or Ctrl-C, stops the reading.
#[pyfunction]
pub fn read_log(py: Python<'_>, path: PathBuf, on_progress: Py<PyAny>) -> PyResult<String> {
    let log = py.detach(|| {
        let interruption = Cell::new(None);
        let report = |share: f64| {
            let called = Python::attach(|py| py.check_signals().and_then(|()| on_progress.call1(py, (share,))));
            called.map(drop).map_err(|raised| {
                interruption.set(Some(raised));
                Code::Internal.because("The reading was interrupted.")
            })
        };
        let log = catch_unwind(AssertUnwindSafe(|| read(&path, &report))).unwrap_or_else(|_| Err(panicked()));
        interruption.take().map_or_else(|| log.map_err(to_python), Err)
    })?;
    serde_json::to_string(&log).map_err(to_python)
}

#[pyfunction]
pub fn log_text(log: &str) -> PyResult<String> {
    let EventLog { overview, stages, .. } = serde_json::from_str(log).map_err(to_python)?;
    let title = Some(&*overview.application).filter(|name| !name.trim().is_empty()).unwrap_or("The application");
    Ok(terminal_report(title, &overview, &stages, "To name the key, run this on Spark:"))
}
