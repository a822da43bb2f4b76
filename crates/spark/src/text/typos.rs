//! Finds the likely cause of a syntax error. A parser stops where it gives up, which is often past the mistake.

use unskew_core::words::quoted;

use super::{Script, Text, tokens::Kind};

const CLAUSES: [&str; 8] = ["select", "from", "where", "join", "group", "order", "having", "limit"];
/// A name can stand before these as an alias, however much it looks like a keyword.
const AFTER_AN_ALIAS: [&str; 14] = [
    "on",
    "using",
    "left",
    "right",
    "full",
    "inner",
    "cross",
    "natural",
    "lateral",
    "union",
    "except",
    "intersect",
    "qualify",
    "window",
];

/// A `)` that closes nothing, or else the last `(` that is never closed.
fn unmatched_bracket(text: &Text) -> Option<usize> {
    let mut open = Vec::new();
    for token in 0..text.tokens.len() {
        match text.at(token) {
            "(" => open.push(token),
            ")" if open.pop().is_none() => return Some(token),
            ";" if !open.is_empty() => break,
            _ => {}
        }
    }
    open.pop()
}

/// A word that is one slip away from a clause's keyword, and stands between two values, where no name can.
fn misspelled_keyword(text: &Text) -> Option<(usize, &'static str)> {
    let is_word = |token: usize| text.kind(token) == Some(Kind::Word);
    let is_misplaced = |&token: &usize| {
        let ends_a_value =
            text.follows_value(token) || text.before(token) == "*" && text.is(token.saturating_sub(2), "select");
        let starts_a_value =
            is_word(token + 1) && !text.is_any(token + 1, &CLAUSES) && !text.is_any(token + 1, &AFTER_AN_ALIAS);
        is_word(token) && !text.is_any(token, &CLAUSES) && ends_a_value && starts_a_value
    };
    (0..text.tokens.len()).filter(is_misplaced).find_map(|token| {
        let word = text.at(token).to_lowercase();
        Some((token, CLAUSES.into_iter().find(|keyword| strsim::damerau_levenshtein(keyword, &word) == 1)?))
    })
}

impl Script {
    /// The message for a script that does not parse, if its mistake is one of the common ones.
    pub fn likely_syntax_error(&self) -> Option<String> {
        if let Some(token) = unmatched_bracket(&self.text) {
            let fault =
                if self.text.at(token) == "(" { "is never closed. A `)` is missing" } else { "closes no bracket" };
            return Some(format!("Syntax error: the {}{} {fault}.", quoted(self.text.at(token)), self.place(token)));
        }
        let (token, keyword) = misspelled_keyword(&self.text)?;
        let (word, keyword) = (quoted(self.text.at(token)), keyword.to_uppercase());
        Some(format!("Syntax error: {word}{} is not expected there. Did you mean `{keyword}`?", self.place(token)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mistake_is_named_at_its_place() {
        for (sql, expected) in [
            ("select count(*) from (select *\nfrom t", Some("the `(` at line 1, column 22 is never closed")),
            ("select n) from t", Some("the `)` at line 1, column 9 closes no bracket")),
            ("select *\nFORM t", Some("`FORM` at line 2, column 1 is not expected there. Did you mean `FROM`?")),
            ("select a, b form t", Some("`form` at line 1, column 13")),
            ("select a from t o were a > 1", Some("Did you mean `WHERE`?")),
            ("select a form from forms form join orders on '(' = ", None),
        ] {
            let found = Script::parse(sql, &Default::default()).unwrap().likely_syntax_error();
            assert_eq!(found.is_some(), expected.is_some(), "{sql}: {found:?}");
            assert!(found.zip(expected).is_none_or(|(found, expected)| found.contains(expected)), "{sql}");
        }
    }
}
