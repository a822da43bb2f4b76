//! The two ways in which work on a step can stop: the step is left alone for a reason, or the whole job fails.

use unskew_core::{
    error::{Code, Error, Result},
    words,
};

/// A value, or the reason why there is none.
pub type Declinable<T> = Result<T, String>;
pub type StepResult<T> = Result<T, StepError>;

#[derive(Debug)]
pub enum StepError {
    /// The step cannot be checked, or cannot be patched in this way. The job goes on.
    Declined(String),
    Fatal(Error),
}

/// A statement that Spark refuses only declines its step. Any other error, such as a lost session, is fatal.
impl From<Error> for StepError {
    fn from(error: Error) -> Self {
        if error.code != Code::QueryFailed {
            return Self::Fatal(error);
        }
        let cause = error.detail.split("; line ").next().unwrap_or_default();
        let speaker = if cause.contains("Spark says: ") { "" } else { "Spark says: " };
        Self::Declined(format!("{speaker}{}", words::shorten(cause, 300)))
    }
}

impl From<String> for StepError {
    fn from(reason: String) -> Self {
        Self::Declined(reason)
    }
}

impl From<&str> for StepError {
    fn from(reason: &str) -> Self {
        Self::Declined(reason.into())
    }
}

/// Lets `?` pass a fatal error on, and leaves the caller to handle a reason.
pub fn catch_declined<T>(outcome: Result<T, impl Into<StepError>>) -> Result<Declinable<T>> {
    match outcome.map_err(Into::into) {
        Ok(value) => Ok(Ok(value)),
        Err(StepError::Declined(reason)) => Ok(Err(reason)),
        Err(StepError::Fatal(error)) => Err(error),
    }
}
