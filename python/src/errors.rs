//! Converts between our errors and Python's `unskew.Error`.

use pyo3::prelude::*;
use unskew_core::error::{Code, Error};

pub fn to_python(error: impl Into<Error>) -> PyErr {
    let error = error.into();
    Python::attach(|py| {
        let code = serde_json::to_value(error.code).unwrap_or_default();
        let class = py.import("unskew._errors").and_then(|module| module.getattr("Error"));
        let raised = class.and_then(|class| class.call1((code.as_str(), error.detail)));
        raised.map_or_else(|failure| failure, PyErr::from_value)
    })
}

/// Any other exception than `unskew.Error` is a fault of the package.
pub fn from_python(py: Python<'_>, raised: &PyErr) -> Error {
    let code = raised.value(py).getattr("code").and_then(|code| code.extract::<String>());
    match code.ok().and_then(|code| serde_json::from_value::<Code>(code.into()).ok()) {
        Some(code) => code.because(raised.value(py).to_string()),
        None => Code::Internal.because(format!("unskew failed while talking to Spark: {raised}")),
    }
}

pub fn panicked() -> Error {
    Code::Internal.because("unskew stopped on a fault of its own. Please report it, with the input that caused it.")
}
