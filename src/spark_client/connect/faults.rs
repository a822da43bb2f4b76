//! What a gRPC status means, in the user's words.

use std::error::Error as _;

use tonic::{Code as Grpc, Status};
use unskew_core::{
    error::{Code, Error},
    words,
};
use unskew_spark::session::query_failed;

/// The connection failed, and the server may well be working on.
pub fn is_transient(status: &Status) -> bool {
    status.code() == Grpc::Unavailable
        || status.source().is_some()
        || ["INVALID_CURSOR.DISCONNECTED", "h2 protocol error"].iter().any(|sign| status.message().contains(sign))
}

pub fn error_of(status: &Status, server: &str) -> Error {
    let message = status.message();
    match status.code() {
        Grpc::Unauthenticated | Grpc::PermissionDenied => Code::SparkDenied.because(format!(
            "The Spark at {server} refuses access ({}). Check the token in --spark.",
            words::shorten(message, 200)
        )),
        _ if is_transient(status) || status.code() == Grpc::Unimplemented || message.contains("INVALID_HANDLE") => {
            let root = std::iter::successors(status.source(), |&cause| cause.source()).last();
            let cause = words::shorten(&root.map_or(message.into(), ToString::to_string), 200);
            Code::SparkUnavailable.because(format!(
                "No Spark Connect server answers at {server}, or it has lost the job ({cause}). Check that it runs, and use_ssl in --spark."
            ))
        }
        _ => query_failed(message),
    }
}
