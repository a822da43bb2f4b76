//! Reads the text of a log's plan nodes, which may be long or hold secrets.

pub use unskew_spark::plan_text::{
    attribute, attributes, bracket, inside, is_ellipsis, list, split, split_once, without_ids,
};

use crate::private::is_private;

/// Longer text is not looked into, since each level of nesting reads it again.
pub const MAX_BYTES: usize = 64 << 10;

/// Like [`without_ids`], but text that may hold a secret is cut down to its outermost function.
pub fn without_secrets(text: &str) -> String {
    let name = text.split(|letter: char| !letter.is_alphanumeric() && letter != '_').next().unwrap_or_default();
    if holds_a_secret(text) { format!("{name}(…)") } else { without_ids(text) }
}

/// A column that is merely called `password` is no secret.
pub fn holds_a_secret(text: &str) -> bool {
    let is_a_name = |word: &str| attribute(word).is_some() && !word.contains(':');
    text.split(['(', ')', ',', ' ']).any(|word| !is_a_name(word) && is_private(word))
}

/// The conditions that must all hold.
pub fn conjuncts(text: &str) -> Vec<&str> {
    const MAX: usize = 200;
    let mut open = vec![text];
    let mut found = Vec::new();
    while let Some(text) = open.pop() {
        match inside(text).and_then(|inside| split_once(inside, &[" AND "])).filter(|_| open.len() + found.len() < MAX)
        {
            Some((left, _, right)) => open.extend([right, left]),
            None => found.push(text),
        }
    }
    found
}
