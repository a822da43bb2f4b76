//! Conversions from the errors of the service's libraries, and to an HTTP response.
//! Rust allows them only in the crate that defines [`Error`].

use axum::{
    Json,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use datafusion::{arrow::error::ArrowError, error::DataFusionError, parquet::errors::ParquetError};

use super::{Code, Error};

macro_rules! internal {
    ($($source:ty),*) => {$(
        impl From<$source> for Error {
            fn from(error: $source) -> Self {
                Self::from_library(Code::Internal, &error)
            }
        }
    )*};
}

internal!(ArrowError, ParquetError, askama::Error, object_store::Error, sqlx::Error, tokio::task::JoinError);

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        match error.find_root() {
            DataFusionError::ResourcesExhausted(cause) => Code::OutOfMemory.because(format!(
                "A part of the job that cannot spill outgrew its memory ({cause}). Raise --memory-limit. More `partitions` help too, unless one key or one value is the cause."
            )),
            DataFusionError::External(cause) if let Some(own) = cause.downcast_ref::<Self>() => own.clone(),
            root => Self::from_library(Code::QueryFailed, &root.strip_backtrace()),
        }
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        if status.is_server_error() {
            tracing::error!(error = %self, "request failed");
        }
        let retry_after = match self.code {
            Code::QueueFull | Code::ClusterUnavailable => Some([(header::RETRY_AFTER, "5")]),
            Code::JobUnfinished => Some([(header::RETRY_AFTER, "1")]),
            _ => None,
        };
        (status, retry_after, [(header::CONTENT_TYPE, Self::MEDIA_TYPE)], Json(self)).into_response()
    }
}
