//! One error type for the whole service, and the table that gives each code its status.

#[cfg(feature = "server")]
mod server;

use std::{fmt, io};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub type Result<T, E = Error> = std::result::Result<T, E>;

macro_rules! codes {
    ($($code:ident => $status:literal, $title:literal;)*) => {
        /// What went wrong, for programs. Codes are stable.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
        #[serde(rename_all = "snake_case")]
        pub enum Code { $($code),* }

        impl Code {
            fn describe(self) -> (u16, &'static str) {
                match self { $(Self::$code => ($status, $title)),* }
            }
        }
    };
}

codes! {
    MalformedRequest => 400, "The request does not parse";
    Unauthorized => 401, "A token is required";
    ForbiddenOrigin => 403, "The request comes from another site";
    LocationNotAllowed => 403, "The location is not under an allowed root";
    RouteNotFound => 404, "No such route";
    DatasetNotFound => 404, "No such dataset";
    JobNotFound => 404, "No such job";
    EventLogNotFound => 404, "No such event log";
    ApplicationNotFound => 404, "No such application";
    StageNotFound => 404, "No such stage";
    MethodNotAllowed => 405, "The route does not take this method";
    UploadStalled => 408, "The upload stalled";
    NameTaken => 409, "The name is in use";
    DatasetInUse => 409, "A job needs the dataset";
    DatasetChanged => 409, "The dataset's files have changed";
    JobUnfinished => 409, "The job has not finished";
    NotAvailable => 409, "The job did not produce this";
    ResultExpired => 410, "The result has expired";
    LimitExceeded => 413, "A limit is exceeded";
    InvalidParameter => 422, "A parameter is not valid";
    InvalidSpec => 422, "The job spec is not valid";
    UnreadableFile => 422, "The file cannot be read";
    AmbiguousFile => 422, "The file can be read in more than one way";
    IdempotencyKeyReused => 422, "The idempotency key belongs to another request";
    StrategyRefused => 422, "The strategy cannot run on this input";
    OutputTooLarge => 422, "The join would exceed the output limit";
    QueryFailed => 422, "The query failed";
    OutOfMemory => 422, "The work does not fit the memory limit";
    TimedOut => 422, "The job ran out of time";
    NotExportable => 422, "The job cannot be written as Spark code";
    NotOnCluster => 422, "The query cannot run on a cluster";
    KeysNotTraced => 422, "The stage's keys cannot be counted in that data";
    UnreadableRecord => 422, "What was stored cannot be read";
    StoreDenied => 424, "The object store refuses access";
    SparkDenied => 424, "Spark refuses access";
    QueueFull => 429, "The queue is full";
    Crashed => 500, "The job crashed";
    Internal => 500, "Internal error";
    Unavailable => 503, "The service is not ready";
    ClusterUnavailable => 503, "The cluster is not available";
    SparkUnavailable => 503, "Spark is not available";
    DiskFull => 507, "The disk is full";
}

/// An RFC 9457 problem.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Problem)]
pub struct Error {
    /// Always `about:blank`; `code` tells problems apart.
    pub r#type: String,
    pub title: String,
    pub status: u16,
    pub code: Code,
    /// The cause and the cure.
    pub detail: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub errors: Vec<FieldError>,
}

/// One fault in a request body.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct FieldError {
    /// A JSON Pointer into the body.
    pub pointer: String,
    pub detail: String,
}

impl Code {
    pub fn because(self, detail: impl Into<String>) -> Error {
        let (status, title) = self.describe();
        Error {
            r#type: "about:blank".into(),
            title: title.into(),
            status,
            code: self,
            detail: detail.into(),
            errors: Vec::new(),
        }
    }
}

impl Error {
    pub const MEDIA_TYPE: &str = "application/problem+json";

    pub fn invalid_spec(errors: Vec<FieldError>) -> Self {
        let details: Vec<&str> = errors.iter().map(|error| error.detail.as_str()).collect();
        let problem = Code::InvalidSpec.because(details.join(" "));
        Self { errors, ..problem }
    }

    pub fn at(pointer: impl Into<String>, detail: impl Into<String>) -> Self {
        Self::invalid_spec(vec![FieldError { pointer: pointer.into(), detail: detail.into() }])
    }

    /// The same error, unless its text shows that storage is at fault. A full disk and a store's
    /// refusal reach us as text inside other libraries' errors, so they are told by their words.
    pub fn or_storage_fault(self) -> Self {
        let full = ["No space left on device", "Disk quota exceeded", "disk is full", "File too large"];
        if full.iter().any(|words| self.detail.contains(words)) {
            return Code::DiskFull
                .because("The data directory's disk is full. Free space, or delete datasets and jobs, and try again.");
        }
        let is_answer = |status: &&str| self.detail.contains(&format!("non-2xx status code: {status}"));
        let Some(status) = ["401 Unauthorized", "403 Forbidden"].into_iter().find(is_answer) else { return self };
        let request = self.detail.split_once("Error performing ").and_then(|(_, rest)| rest.split_once(" in "));
        let request = request.map(|(request, _)| request.rsplit("Error performing ").next().unwrap_or(request));
        Code::StoreDenied.because(format!(
            "The object store answered {status} to {}. Check the AWS_* keys or role that unskew runs with, and the bucket's policy.",
            request.map_or("a request", |request| request.split('?').next().unwrap_or(request))
        ))
    }

    fn from_library(fallback: Code, error: &dyn fmt::Display) -> Self {
        fallback.because(error.to_string()).or_storage_fault()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.detail)
    }
}

impl std::error::Error for Error {}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::from_library(Code::Internal, &error)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        error.downcast::<Self>().unwrap_or_else(|error| Self::from_library(Code::Internal, &error))
    }
}
