//! Tells a script's statements apart, and lets through only those that change nothing but a session.

use std::{collections::BTreeMap, ops::Range};

use unskew_core::{
    error::{Error, Result},
    words::{self, quoted},
};

use super::{
    Setup,
    tokens::{Span, Text, lex},
    variables::{self, Use},
};

const MAX_BYTES: usize = 256 << 10;
const SHAPE: &str = "A script may have SET of a setting or variable, USE and temporary views, and then one query, INSERT or CREATE TABLE … AS.";

pub struct Script {
    pub written: String,
    /// The text with its variables expanded.
    pub text: Text,
    pub(super) uses: Vec<Use>,
    pub setup: Vec<Setup>,
    /// The first token of the last statement.
    pub(super) last_start: usize,
    /// The CTEs in front of an `INSERT`.
    pub prefix: Span,
    /// The query. Of a write, this is the only part that ever runs.
    pub query: Span,
}

fn invalid(detail: impl Into<String>) -> Error {
    Error::at("/sql", detail)
}

/// A text's statements, without those that hold only comments.
pub fn statements(sql: &str) -> Vec<&str> {
    let bare = pieces(sql).into_iter().map(|piece| piece.strip_suffix(';').unwrap_or(piece));
    bare.filter(|statement| !lex(statement).is_empty()).collect()
}

/// The whole text, cut after each statement's semicolon.
fn pieces(sql: &str) -> Vec<&str> {
    let ends = lex(sql).into_iter().filter(|token| &sql[token.bytes.clone()] == ";").map(|token| token.bytes.end);
    let mut start = 0;
    ends.chain([sql.len()]).map(|end| &sql[std::mem::replace(&mut start, end)..end]).collect()
}

/// The name and value of `SET name = value`.
fn assignment(statement: &str) -> Option<(String, String)> {
    let keyword = lex(statement).into_iter().next()?.bytes;
    let (name, value) = statement[keyword.end..].trim_end_matches(';').split_once('=')?;
    let name = variables::bare_name(name.trim());
    statement[keyword].eq_ignore_ascii_case("set").then(|| (name.into(), value.trim().into()))
}

/// A statement that sets a setting.
pub struct Assignment {
    pub name: String,
    /// Where its value is in the text.
    pub value: Range<usize>,
}

/// Each `SET name = value` of a text.
pub fn assignments(sql: &str) -> Vec<Assignment> {
    let mut start = 0;
    let located = |statement: &str| {
        let offset = start;
        start += statement.len();
        let (name, value) = assignment(statement)?;
        let end = offset + statement.trim_end_matches(';').trim_end().len();
        Some(Assignment { name: name.trim_matches('`').into(), value: end - value.len()..end })
    };
    pieces(sql).into_iter().filter_map(located).collect()
}

/// Where a text's first statement begins, after any comments.
pub fn first_statement_start(sql: &str) -> usize {
    lex(sql).first().map_or(0, |token| token.bytes.start)
}

impl Script {
    pub fn parse(sql: &str, given: &BTreeMap<String, String>) -> Result<Self> {
        let too_long = || invalid(format!("The SQL is over {}, which is the limit.", words::size(MAX_BYTES as u64)));
        if sql.len() > MAX_BYTES {
            return Err(too_long());
        }
        let mut values = given.clone();
        let mut source = String::new();
        let mut uses = Vec::new();
        let mut line = 1;
        for statement in pieces(sql) {
            let start = source.len();
            let longest_value = values.values().map(String::len).max().unwrap_or(0);
            if start > MAX_BYTES || longest_value * statement.matches("${").count() > 64 * MAX_BYTES {
                return Err(too_long());
            }
            variables::expand((statement, line), &values, &mut source, &mut uses).map_err(invalid)?;
            line += statement.matches('\n').count();
            values.extend(assignment(&source[start..]));
        }
        if source.len() > MAX_BYTES {
            return Err(too_long());
        }
        if source.contains("${") || variables::has_marks(&source) {
            return Err(invalid("A variable's value may not hold `${`, and no text the characters U+FDD0 to U+FDD2."));
        }
        let text = Text::new(source);
        let mut spans = text.split(Span::new(0, text.tokens.len()), |token| text.at(token) == ";");
        let mut script = Self {
            written: sql.into(),
            text,
            uses,
            setup: Vec::new(),
            last_start: 0,
            prefix: Span::default(),
            query: Span::default(),
        };
        let last = spans.pop().ok_or_else(|| invalid(format!("There is no query. {SHAPE}")))?;
        for span in spans {
            let setup =
                Setup::read(&script.text, span).ok_or_else(|| script.refusal(span, "cannot come before the query"))?;
            script.setup.push(setup);
        }
        script.last_start = last.start;
        (script.prefix, script.query) = script.query_of(last).ok_or_else(|| script.refusal(last, "is no query"))?;
        Ok(script)
    }

    fn refusal(&self, statement: Span, fault: &str) -> Error {
        let start = quoted(self.text.slice(statement.until(statement.end.min(statement.start + 3))));
        invalid(format!(
            "{start} at line {} {fault}. unskew changes nothing on Spark. {SHAPE}",
            self.line(statement.start)
        ))
    }

    fn query_of(&self, span: Span) -> Option<(Span, Span)> {
        let text = &self.text;
        let starts_query =
            |token: usize| text.is_any(token, &["select", "with", "values", "from"]) || text.opens_query(token);
        let insert =
            text.top(span).find(|&token| text.is(token, "insert") && text.is_any(token + 1, &["into", "overwrite"]));
        let creates = ["create table", "create external table", "create or replace table", "replace table"];
        let write = match insert {
            Some(insert) if insert == span.start || text.is(span.start, "with") => insert,
            Some(_) => return None,
            None if creates.iter().any(|phrase| text.reads(span.start, phrase)) => span.start,
            None => {
                let is_query = starts_query(span.start) || text.is_any(span.start, &["table", "("]);
                return is_query.then_some((Span::default(), span));
            }
        };
        let is_option = |token: usize| text.reads(token, "with serdeproperties");
        let start = text.top(span.from(write + 1)).find(|&token| starts_query(token) && !is_option(token))?;
        Some((span.until(write), span.from(start)))
    }

    /// The line of the user's own text.
    pub fn line(&self, token: usize) -> usize {
        self.line_at(self.text.gap(token).end)
    }

    /// A token's line and column, as a phrase for an error.
    pub fn place(&self, token: usize) -> String {
        let line = self.text.source[..self.text.gap(token).end].rsplit('\n').next().unwrap_or_default();
        format!(" at line {}, column {}", self.line(token), line.chars().count() + 1)
    }

    fn line_at(&self, byte: usize) -> usize {
        let breaks =
            |bytes: std::ops::Range<usize>| memchr::memchr_iter(b'\n', &self.text.source.as_bytes()[bytes]).count();
        let in_values = self.uses.iter().map(|used| breaks(used.bytes.start.min(byte)..used.bytes.end.min(byte)));
        1 + breaks(0..byte) - in_values.sum::<usize>()
    }

    /// The user's line for a line of the expanded text, counted from 0 at the line of `start`.
    pub fn line_below(&self, start: usize, lines: usize) -> usize {
        let start = self.text.gap(start).end;
        let breaks = memchr::memchr_iter(b'\n', &self.text.source.as_bytes()[start..]);
        self.line_at(breaks.take(lines).last().map_or(start, |last| start + last + 1))
    }

    /// The first token of what runs as the query.
    pub fn query_start(&self) -> usize {
        if self.prefix.is_empty() { self.query.start } else { self.prefix.start }
    }

    pub fn mentions(&self, words: &[&str]) -> bool {
        (0..self.text.tokens.len()).any(|token| self.text.is_any(token, words))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn query(sql: &str) -> Result<String> {
        let script = Script::parse(sql, &BTreeMap::from([("day".into(), "2024-02-29".into())]))?;
        Ok(script.text.slice(script.query).into())
    }

    #[test]
    fn only_the_query_of_a_write_is_kept() {
        for sql in [
            "set a=b; use db; create or replace temp view v as select ';'; select 1;",
            "insert overwrite table t partition (day='${day}') (a) select 1",
            "with c as (select 2) insert into t select 1",
            "create table t using parquet partitioned by (a) as select 1 -- done",
            "set time zone 'UTC'; set var a = 1; set catalog c; set `a b` = c d; set -v; select 1",
            "set hivevar:one=1; select ${hivevar:one}",
        ] {
            assert_eq!(query(sql).unwrap(), "select 1", "{sql}");
        }
    }

    #[test]
    fn anything_else_is_refused_by_its_line() {
        for (sql, words) in [
            ("drop table t", "`drop table t` at line 1 is no query"),
            ("select 1;\nselect 2", "line 1 cannot come before"),
            ("set a=b;\ncreate view v as select 1; select 1", "`create view v` at line 2"),
            ("create global temporary view v as select 1; select 1", "create global"),
            ("insert into t select 1; select 1", "cannot come before"),
            ("from t insert into u select 1", "is no query"),
            ("create table t (a int)", "is no query"),
            ("select '${env:HOME}'", "`${env:HOME}` has no value, at line 1"),
            ("set a=1;\nselect ${a},\n${b}", "`${b}` has no value, at line 3"),
            ("set a=$; select '${a}{env:HOME}'", "may not hold"),
            ("-- nothing", "no query"),
            ("SET TAG ON TABLE t pii = yes; select 1", "`SET TAG ON` at line 1 cannot come before"),
            ("set/**/tag/**/on/**/table/**/t/**/a=b; select 1", "cannot come before"),
            ("set role admin; select 1", "cannot come before"),
        ] {
            let detail = query(sql).unwrap_err().detail;
            assert!(detail.contains(words), "{sql}: {detail}");
        }
    }
}
