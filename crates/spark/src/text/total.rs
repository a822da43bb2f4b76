//! A patch may evaluate an expression on rows that the user's own conditions would have kept from it.

use super::{Draft, Span, Text, functions, tokens::Kind};

const KEYWORDS: [&str; 8] = ["and", "case", "else", "in", "not", "or", "then", "when"];

/// An expression in a form that cannot fail on any row in ANSI mode, and that has the same value wherever the
/// original has one. It is `None` unless all its parts are known to allow that. Arithmetic is assumed not to overflow.
pub fn without_failures(draft: &Draft, span: Span) -> Option<String> {
    let text = &draft.script.text;
    let mut total = draft.clone();
    for token in span.tokens() {
        if text.is(token, "cast") && text.at(token + 1) == "(" && token + 1 < span.end {
            total.replace(Span::new(token, token + 1), "try_cast".into());
        } else if can_fail(text, span, token) {
            return None;
        }
    }
    Some(total.render(span))
}

/// Whether one token of a span is a function or an operator that is not known to have a value for all inputs.
pub fn can_fail(text: &Text, span: Span, token: usize) -> bool {
    let is_call = text.at(token + 1) == "(" && text.kind(token) != Some(Kind::Symbol) && token + 1 < span.end;
    is_call && !functions::never_fails(text.at(token)) && !text.is_any(token, &KEYWORDS)
        || is_failing_operator(text, token)
}

/// Whether a token is a built-in function or an operator that fails on some rows in ANSI mode.
pub fn is_known_to_fail(text: &Text, token: usize) -> bool {
    let is_constant = text.kind(token + 2) == Some(Kind::Literal) && text.is_any(token + 3, &[")", "as"]);
    text.at(token + 1) == "(" && functions::fails_on_bad_input(text.at(token)) && !is_constant
        || is_failing_operator(text, token)
}

fn is_failing_operator(text: &Text, token: usize) -> bool {
    let divides = matches!(text.at(token), "/" | "%") || text.is(token, "div");
    let is_by_constant = text.at(token + 1).parse::<f64>().is_ok_and(|divisor| divisor > 0.0)
        && text.kind(token + 1) == Some(Kind::Literal);
    divides && !is_by_constant || matches!(text.at(token), "[" | "::")
}
