//! `unskew._native`: the planner and the event log reader, for the Python package.
//!
//! Results cross the boundary as the JSON that the service would send, so both have the same fields.

mod advice;
mod dataframe;
mod errors;
mod log;
mod session;

use pyo3::prelude::*;

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::{
        advice::{Advisor, SqlFile, advice_text, check_options, command_line_terms},
        dataframe::{
            equalities, file_diff, fingerprint_query, fingerprints_match, overall_verdict, plan_stability, statement,
            window_calls,
        },
        for_terminal,
        log::{compare_command, duration, log_command, log_text, read_log},
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}

/// Makes users' text safe to print on a terminal.
#[pyfunction]
fn for_terminal(text: &str) -> String {
    unskew_core::words::for_terminal(text)
}
