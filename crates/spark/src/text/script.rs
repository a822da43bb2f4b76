//! Tells a script's statements apart. Only its queries, and the statements that change nothing but a session, are
//! ever sent to Spark.

use std::{collections::BTreeMap, ops::Range};

use itertools::Itertools;
use unskew_core::{
    error::{Error, Result},
    words::{self, quoted},
};

use super::{
    Query, Setup,
    style::Style,
    tokens::{Span, Text, lex},
    variables::{self, Use},
};

const MAX_BYTES: usize = 256 << 10;
const SHAPE: &str = "unskew changes nothing on Spark. It advises on a query, or on the one in an INSERT, a MERGE or a CREATE TABLE … AS.";
const MAX_STATEMENTS_NAMED: usize = 12;

pub struct Script {
    pub written: String,
    /// The text with its variables expanded.
    pub text: Text,
    pub(super) uses: Vec<Use>,
    /// The statements before the last query that set the session up.
    pub setup: Vec<Setup>,
    pub style: Style,
    /// There is at least one.
    pub queries: Vec<Query>,
    /// The other statements. They stay in the advice, and never run.
    pub skipped: Vec<Span>,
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

/// Where the statements end that a text opens with to set its session up.
pub fn end_of_setup(sql: &str) -> usize {
    let is_setup = |statement: &&str| {
        let text = Text::new(statement.trim_end_matches(';').into());
        assignment(statement).is_some() || Setup::read(&text, Span::new(0, text.tokens.len())).is_some()
    };
    pieces(sql).into_iter().take_while(is_setup).map(str::len).sum()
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
        Self::of_expanded(sql, source, uses)
    }

    pub(super) fn of_expanded(written: &str, source: String, uses: Vec<Use>) -> Result<Self> {
        let text = Text::new(source);
        let spans = text.split(Span::new(0, text.tokens.len()), |token| text.at(token) == ";");
        let end = spans.iter().rposition(|&span| Query::read(&text, span).is_some());
        let mut script = Self {
            written: written.into(),
            style: Style::of(&text),
            text,
            uses,
            setup: Vec::new(),
            queries: Vec::new(),
            skipped: Vec::new(),
        };
        let Some(end) = end else {
            let fault = spans.last().map_or("There is no query".into(), |&last| script.located(last) + " is no query");
            return Err(invalid(format!("{fault}. {SHAPE}")));
        };
        for (position, span) in spans.into_iter().enumerate() {
            match (Setup::read(&script.text, span).filter(|_| position < end), Query::read(&script.text, span)) {
                (Some(setup), _) => {
                    script.skipped.extend(setup.view().filter(|view| view.is_stand_in).map(|_| span));
                    script.setup.push(setup);
                }
                (None, Some(query)) => script.queries.push(query),
                (None, None) => script.skipped.push(span),
            }
        }
        Ok(script)
    }

    /// A statement's first words and its line.
    fn located(&self, statement: Span) -> String {
        let words = self.text.slice(statement).split_whitespace().take(3).join(" ");
        format!("{} at line {}", quoted(&words), self.line(statement.start))
    }

    pub fn last_query(&self) -> &Query {
        &self.queries[self.queries.len() - 1]
    }

    /// The statements that set the session up for a query.
    pub fn setup_of(&self, query: &Query) -> &[Setup] {
        &self.setup[..self.setup.partition_point(|setup| setup.span.start < query.statement.start)]
    }

    /// One warning that names the statements that are never run, if there are any besides a last write.
    pub fn unrun_warning(&self) -> Option<String> {
        let earlier_writes = self.queries.iter().dropping_back(1).filter(|query| !query.write().is_empty());
        let unrun = self.skipped.iter().copied().chain(earlier_writes.map(Query::write));
        let unrun = unrun.sorted_by_key(|span| span.start).collect_vec();
        let mut named = unrun.iter().take(MAX_STATEMENTS_NAMED).map(|&span| self.located(span)).collect_vec();
        named.extend((unrun.len() > named.len()).then(|| format!("{} more", unrun.len() - named.len())));
        (!named.is_empty()).then(|| {
            format!(
                "unskew changes nothing on Spark, so these statements were not run, and each query saw the tables as they are now: {}. They stay in the advice.",
                named.join(", ")
            )
        })
    }

    /// Whether a variable gives some of a span's text.
    pub fn has_variable(&self, span: Span) -> bool {
        let (start, end) = (self.text.gap(span.start).end, self.text.gap(span.end).start);
        self.variables().any(|used| used.bytes.start < end && start < used.bytes.end)
    }

    pub fn variable_values(&self) -> impl Iterator<Item = &str> {
        self.variables().map(|used| &self.text.source[used.bytes.clone()])
    }

    fn variables(&self) -> impl Iterator<Item = &Use> {
        self.uses.iter().filter(|used| used.written.ends_with('}'))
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
        let passed = self.uses.iter().filter(|used| used.bytes.end <= byte);
        let in_names = passed.map(|used| used.written.matches('\n').count());
        1 + breaks(0..byte) - in_values.sum::<usize>() + in_names.sum::<usize>()
    }

    /// The user's line for a line of the expanded text, counted from 0 at the line of `start`.
    pub fn line_below(&self, start: usize, lines: usize) -> usize {
        let start = self.text.gap(start).end;
        let breaks = memchr::memchr_iter(b'\n', &self.text.source.as_bytes()[start..]);
        self.line_at(breaks.take(lines).last().map_or(start, |last| start + last + 1))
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
        Ok(script.text.slice(script.last_query().body).into())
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
            "\u{feff}-- For ${unset}, or ${\nselect 1 /* ${env:HOME} */",
            "insert into t replace where k in (select k from u) and a is distinct from b select 1",
            "drop table t; add jar 'a.jar'; select 1; analyze table t compute statistics; set a=b",
            "create or replace view db.v (a) as select 1",
        ] {
            assert_eq!(query(sql).unwrap(), "select 1", "{sql}");
        }
    }

    #[test]
    fn a_write_may_take_its_rows_from_a_table_or_a_with() {
        assert_eq!(query("insert overwrite table t table u").unwrap(), "table u");
        assert_eq!(query("with a as (select 1) insert into t with b as (table a) table b").unwrap()[..6], *"with b");
        let merge = "merge into t using (select 1 k) s on t.k = case when true then s.k end when matched then delete";
        assert_eq!(query(merge).unwrap(), "(select 1 k) s");
    }

    #[test]
    fn other_statements_are_named_and_never_sent() {
        for statement in [
            "delete from t",
            "with a as (select 1) delete from t",
            "create global temporary view v as select 1",
            "create temporary function f as 'F'",
            "from t insert into u select 1",
            "SET TAG ON TABLE t pii = yes",
            "set/**/tag/**/on/**/table/**/t/**/a=b",
            "set role admin",
        ] {
            let script = Script::parse(&format!("\n{statement}; select 1"), &BTreeMap::new()).unwrap();
            assert!(script.setup.is_empty() && script.queries.len() == 1, "{statement}");
            assert!(script.unrun_warning().unwrap().contains("` at line 2."), "{statement}");
        }
    }

    #[test]
    fn a_text_without_a_query_or_a_value_is_refused_by_its_line() {
        for (sql, words) in [
            ("drop table t", "`drop table t` at line 1 is no query"),
            ("from t insert into u select 1", "is no query"),
            ("create table t (a int)", "is no query"),
            ("select '${env:HOME}'", "`${env:HOME}` has no value, at line 1"),
            ("select /*+ repartition(${n}) */ 1", "`${n}` has no value"),
            ("set a=1;\nselect ${a},\n${b}", "`${b}` has no value, at line 3"),
            ("set a=$; select '${a}{env:HOME}'", "may not hold"),
            ("-- nothing", "no query"),
        ] {
            let detail = query(sql).unwrap_err().detail;
            assert!(detail.contains(words), "{sql}: {detail}");
        }
    }
}
