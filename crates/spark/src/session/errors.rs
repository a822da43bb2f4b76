//! Spark's error messages, cut down to their cause and tied to a line of the user's text.

use unskew_core::{
    error::{Code, Error},
    words,
};

/// The error for a statement that Spark refused or failed with `message`.
pub fn query_failed(message: &str) -> Error {
    // After the cause come a plan, a stack trace, or the text as it was sent.
    let ends = [";\n", "\n== ", "\n\tat ", "\n\n"].map(|end| message.find(end).unwrap_or(message.len()));
    let cause = message[..ends.into_iter().min().unwrap_or(0)].trim();
    let place = message.split_once("== SQL (").and_then(|(_, rest)| rest.split_once(')'));
    let place = place.map(|(place, _)| format!(" ({place})")).unwrap_or_default();
    Code::QueryFailed.because(format!("{}{place}", words::shorten(cause, 1000)))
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
