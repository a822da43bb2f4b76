//! What a gRPC status means, in the user's words.

use std::error::Error as _;

use tonic::{Code as Grpc, Status};

use crate::{
    error::{Code, Error},
    words,
};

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
        _ => {
            // What follows is a plan, a stack trace, or the text as it was sent.
            let ends = [";\n", "\n== ", "\n\tat ", "\n\n"].map(|end| message.find(end).unwrap_or(message.len()));
            let said = message[..ends.into_iter().min().unwrap_or(0)].trim();
            let place = message.split_once("== SQL (").and_then(|(_, rest)| rest.split_once(')'));
            let place = place.map(|(place, _)| format!(" ({place})")).unwrap_or_default();
            Code::QueryFailed.because(format!("{}{place}", words::shorten(said, 1000)))
        }
    }
}

/// Puts the user's line in place of the position that Spark gives in the text that it was sent.
pub fn at_users_line(error: Error, line_of: impl Fn(usize) -> Option<usize>) -> Error {
    if error.code != Code::QueryFailed {
        return error;
    }
    let found = ["; line ", "(line "].into_iter().find_map(|sign| {
        let (said, place) = error.detail.rsplit_once(sign)?;
        Some((said, place.split([' ', ',']).next()?.parse().ok()?))
    });
    let (said, line) = found.map_or((&*error.detail, None), |(said, line)| (said.trim_end(), line_of(line)));
    Code::QueryFailed
        .because(line.map_or(format!("Spark says: {said}"), |line| format!("At line {line}, Spark says: {said}")))
}
