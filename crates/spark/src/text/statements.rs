//! Finds the query in a statement: a plain one, or the one that a write or a `MERGE` takes its rows from.

use super::tokens::{Span, Text};

const CREATIONS: [&str; 6] = [
    "create table",
    "create external table",
    "create or replace table",
    "replace table",
    "create view",
    "create or replace view",
];

/// A statement that holds a query. Only that query ever runs.
#[derive(Clone, Copy, Debug)]
pub struct Query {
    pub statement: Span,
    /// The CTEs in front of an `INSERT` or `MERGE`.
    pub prefix: Span,
    /// The query itself. Of a `MERGE`, this is its source with the alias.
    pub body: Span,
    pub merge: Option<Merge>,
}

/// The other parts of `MERGE INTO target USING source ON condition WHEN …`.
#[derive(Clone, Copy, Debug)]
pub struct Merge {
    pub target: Span,
    pub condition: Span,
}

impl Query {
    /// `None` for a statement without a query, and for one whose query cannot be told from the rest.
    pub fn read(text: &Text, statement: Span) -> Option<Self> {
        let is_write = |&token: &usize| {
            text.is(token, "insert") && text.is_any(token + 1, &["into", "overwrite"])
                || text.reads(token, "merge into")
                || text.reads(token, "merge with schema evolution into")
        };
        let write = match text.top(statement).find(is_write) {
            Some(write) if write == statement.start || text.is(statement.start, "with") => write,
            Some(_) => return None,
            None if CREATIONS.iter().any(|phrase| text.reads(statement.start, phrase)) => statement.start,
            None => {
                let changes_rows = |token: usize| {
                    text.before(token) == ")" && (text.reads(token, "delete from") || text.is(token, "update"))
                };
                let is_query = (starts_query(text, statement.start) || text.is_any(statement.start, &["table", "("]))
                    && !(text.is(statement.start, "with") && text.top(statement).any(changes_rows));
                return is_query.then_some(Self { statement, prefix: Span::default(), body: statement, merge: None });
            }
        };
        let (body, merge) = match text.is(write, "merge") {
            true => read_merge(text, statement.from(write)).map(|(source, merge)| (source, Some(merge)))?,
            false => (statement.from(start_of_rows(text, statement.from(write))?), None),
        };
        Some(Self { statement, prefix: statement.until(write), body, merge })
    }

    /// The first token of what runs.
    pub fn start(&self) -> usize {
        if self.prefix.is_empty() { self.body.start } else { self.prefix.start }
    }

    /// The words that say where its rows are written. A plain query has none.
    pub fn write(&self) -> Span {
        Span::new(self.prefix.end.max(self.statement.start), self.body.start)
    }
}

fn starts_query(text: &Text, token: usize) -> bool {
    text.is_any(token, &["select", "with", "values", "from"]) || text.opens_query(token)
}

/// Where the query of an `INSERT` or a `CREATE … AS` begins.
fn start_of_rows(text: &Text, write: Span) -> Option<usize> {
    let predicate = text.top(write).find(|&token| text.reads(token, "replace where"));
    let is_in_predicate = |token: usize| {
        predicate.is_some_and(|start| token > start) && (!text.follows_value(token) || text.is(token - 1, "exists"))
    };
    let names_a_table = |token: usize| {
        text.is(token, "table") && !text.is_any(token - 1, &["into", "overwrite", "create", "replace", "external"])
    };
    text.top(write.from(write.start + 1)).find(|&token| {
        (starts_query(text, token) || names_a_table(token))
            && !text.reads(token, "with serdeproperties")
            && !text.reads(token, "with schema")
            && !is_in_predicate(token)
    })
}

/// The source, and the other parts.
fn read_merge(text: &Text, merge: Span) -> Option<(Span, Merge)> {
    let find = |from: usize, phrases: &[&str]| {
        text.top(merge.from(from)).find(|&token| phrases.iter().any(|phrase| text.reads(token, phrase)))
    };
    let into = find(merge.start, &["into"])?;
    let using = find(into + 1, &["using"])?;
    let on = find(using + 1, &["on"])?;
    let when = find(on + 1, &["when matched", "when not matched"])?;
    Some((Span::new(using + 1, on), Merge { target: Span::new(into + 1, using), condition: Span::new(on + 1, when) }))
}
