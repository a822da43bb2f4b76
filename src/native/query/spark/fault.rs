//! Why a query is refused, and where.

use datafusion::{arrow::error::ArrowError, common::DataFusionError};
use unskew_core::{error::Error, words};
use unskew_spark::text::Script;

use crate::native::{engine::functions::spark as kernels, query::correlated};

#[derive(Debug)]
pub struct Fault {
    cause: kernels::Fault,
    /// What follows the place.
    hint: String,
    token: Option<usize>,
}

pub type Outcome<T> = Result<T, Fault>;

/// Spark refuses it too. `cause` is a sentence without its full stop.
pub fn invalid(cause: impl Into<String>) -> Fault {
    kernels::Fault::Invalid(cause.into()).into()
}

/// Only Spark can answer it. `what` starts a sentence.
pub fn unsupported(what: impl Into<String>) -> Fault {
    kernels::Fault::Unsupported(what.into()).into()
}

impl From<kernels::Fault> for Fault {
    fn from(cause: kernels::Fault) -> Self {
        Self { cause, hint: String::new(), token: None }
    }
}

impl From<DataFusionError> for Fault {
    fn from(error: DataFusionError) -> Self {
        let message = words::shorten(error.find_root().message().lines().next().unwrap_or_default(), 300);
        if let Some(place) = correlated::refused_place(&message) {
            return unsupported(format!("A subquery that reads the outer query's columns {place},"));
        }
        match error.find_root() {
            DataFusionError::Execution(_) | DataFusionError::ArrowError(..) => invalid(message.trim_end_matches('.')),
            _ => unsupported("This form of query").hinting(format!("The planner says: {message}")),
        }
    }
}

impl From<ArrowError> for Fault {
    fn from(error: ArrowError) -> Self {
        DataFusionError::from(error).into()
    }
}

impl Fault {
    /// The first place that it is given stays.
    pub fn at(self, token: usize) -> Self {
        Self { token: self.token.or(Some(token)), ..self }
    }

    pub fn hinting(self, hint: impl Into<String>) -> Self {
        Self { hint: hint.into(), ..self }
    }

    pub fn explained(self, script: &Script) -> Error {
        let is_syntax_error =
            matches!(&self.cause, kernels::Fault::Invalid(cause) if cause.starts_with("Syntax error"));
        if let Some(message) = script.likely_syntax_error().filter(|_| is_syntax_error) {
            return Error::at("/sql", message);
        }
        let place = self.token.map(|token| script.place(token)).unwrap_or_default();
        let sentence = match self.cause {
            kernels::Fault::Invalid(cause) => format!("{cause}{place}."),
            kernels::Fault::TooLarge(cause) => {
                format!("The constant{place} is too large: {cause}. Raise --memory-limit.")
            }
            kernels::Fault::Unsupported(what) => {
                format!(
                    "{what}{place} is not run here, where its answer could differ from Spark's. Use `engine: \"spark\"`."
                )
            }
        };
        Error::at("/sql", format!("{sentence} {}", self.hint).trim_end())
    }
}
