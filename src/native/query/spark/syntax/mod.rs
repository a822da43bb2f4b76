//! Spark's queries as a tree, parsed from the tokens that patches are made on.
//!
//! sqlparser's Spark dialect has other precedences for `||`, `DIV` and `IS`, other literals and intervals, and no
//! `LATERAL VIEW` before a join. Here every operator and special form becomes a plain call.

mod expressions;
mod literals;
mod queries;

use datafusion::{arrow::datatypes::DataType, common::ScalarValue, logical_expr::JoinType};
use unskew_core::words::quoted;
use unskew_spark::text::{Span, Text};

use super::fault::{Fault, Outcome, invalid, unsupported};

/// Of operators, calls, parentheses and subqueries together.
const MAX_DEPTH: usize = 256;

#[derive(Clone, Debug)]
pub struct Node {
    pub token: usize,
    pub form: Form,
}

#[derive(Clone, Debug)]
pub enum Form {
    Literal(ScalarValue),
    /// A column, with its table before it and its fields after it.
    Path(Vec<String>),
    /// `t.* EXCEPT (a)`.
    Star(Vec<String>, Vec<String>),
    Call(Box<Call>),
    /// True for `TRY_CAST`.
    Cast(Box<Node>, DataType, bool),
    Field(Box<Node>, String),
    Named(Box<Node>, Vec<String>),
    Lambda(Vec<String>, Box<Node>),
    Subquery(Box<Query>),
    Exists(Box<Query>),
    In(Box<Node>, Box<Query>),
}

#[derive(Clone, Debug, Default)]
pub struct Call {
    /// In lower case.
    pub name: String,
    pub args: Vec<Node>,
    pub is_distinct: bool,
    pub ignores_nulls: bool,
    pub filter: Option<Node>,
    pub within: Vec<Order>,
    pub over: Option<Window>,
}

#[derive(Clone, Debug)]
pub struct Order {
    pub value: Node,
    pub ascends: bool,
    pub nulls_first: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Window {
    /// Of its `OVER`.
    pub token: usize,
    pub name: Option<String>,
    pub keys: Vec<Node>,
    pub order: Vec<Order>,
    /// True for `ROWS`.
    pub frame: Option<(bool, [Bound; 2])>,
}

/// `None` is unbounded.
#[derive(Clone, Debug)]
pub enum Bound {
    Preceding(Option<Node>),
    Current,
    Following(Option<Node>),
}

#[derive(Clone, Debug)]
pub struct Query {
    pub token: usize,
    pub ctes: Vec<(Alias, Query)>,
    pub body: Body,
    /// With the token of `ORDER`.
    pub order: (usize, Vec<Order>),
    /// The keys of `DISTRIBUTE BY` and `SORT BY`, which change no row.
    pub layout: Vec<Node>,
    pub limit: Option<Node>,
    pub offset: Option<Node>,
}

#[derive(Clone, Debug)]
pub enum Body {
    Select(Box<Select>),
    Nested(Box<Query>),
    /// The operator's token, and whether it has `ALL`.
    Set(usize, SetOperator, bool, Box<[Body; 2]>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SetOperator {
    Union,
    Intersect,
    Except,
}

#[derive(Clone, Debug, Default)]
pub struct Select {
    pub token: usize,
    pub is_distinct: bool,
    pub items: Vec<Node>,
    pub from: Option<Relation>,
    pub filter: Option<Node>,
    /// With the token of `GROUP`.
    pub groups: Option<(usize, Groups)>,
    pub having: Option<Node>,
    pub windows: Vec<(String, Window)>,
    pub qualify: Option<Node>,
}

#[derive(Clone, Debug)]
pub enum Groups {
    All,
    Keys(Vec<Node>),
    /// The keys in the order of `grouping_id()`, and the sets.
    Sets(Vec<Node>, Vec<Vec<Node>>),
}

#[derive(Clone, Debug, Default)]
pub struct Alias {
    pub name: Option<String>,
    pub columns: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Relation {
    pub token: usize,
    pub source: Source,
    pub alias: Alias,
}

#[derive(Clone, Debug)]
pub enum Source {
    Table(Vec<String>),
    Query(Box<Query>),
    Values(Vec<Vec<Node>>),
    /// A call that gives rows for each of a relation's, or once. True keeps a row that it gives none for.
    Generated(Option<Box<Relation>>, Node, bool),
    /// It may read the columns of the tables before it.
    Lateral(Box<Relation>),
    Join(Box<[Relation; 2]>, JoinType, Constraint),
    /// The measures, the column, and its values.
    Pivot(Box<Relation>, Vec<Node>, Node, Vec<Node>),
    /// The new columns for the name and the value, the old columns, and whether nulls are kept.
    Unpivot(Box<Relation>, [String; 2], Vec<Node>, bool),
}

#[derive(Clone, Debug)]
pub enum Constraint {
    None,
    On(Node),
    Using(Vec<String>),
    Natural,
}

impl Node {
    pub fn call(token: usize, name: &str, args: Vec<Node>) -> Self {
        Self { token, form: Form::Call(Box::new(Call { name: name.into(), args, ..Call::default() })) }
    }

    pub fn text(token: usize, text: &str) -> Self {
        Self { token, form: Form::Literal(text.into()) }
    }

    pub fn has_over(&self) -> bool {
        matches!(&self.form, Form::Call(call) if call.over.is_some() || call.args.iter().any(Self::has_over))
    }

    pub fn as_call(&self, name: &str) -> Option<&[Node]> {
        if let Form::Call(call) = &self.form { (call.name == name).then_some(&call.args) } else { None }
    }
}

impl Query {
    /// The items of a select that has no other clause.
    pub fn values_alone(&self) -> Option<&[Node]> {
        let Body::Select(select) = &self.body else { return None };
        let clauses = [&select.filter, &select.having, &select.qualify, &self.limit, &self.offset];
        let is_bare = select.from.is_none() && select.groups.is_none() && clauses.iter().all(|clause| clause.is_none());
        (is_bare && self.ctes.is_empty()).then_some(&select.items)
    }
}

pub struct Parser<'a> {
    text: &'a Text,
    at: usize,
    end: usize,
    depth: usize,
    /// The tables that it has come by, CTEs among them.
    pub tables: Vec<Vec<String>>,
    /// The names of CTEs and views.
    pub defined: Vec<String>,
}

impl<'a> Parser<'a> {
    pub fn new(text: &'a Text) -> Self {
        Self { text, at: 0, end: text.tokens.len(), depth: 0, tables: Vec::new(), defined: Vec::new() }
    }

    /// Reads all of a span.
    pub fn whole<T>(&mut self, span: Span, read: impl FnOnce(&mut Self) -> Outcome<T>) -> Outcome<T> {
        (self.at, self.end) = (span.start, span.end);
        let found = read(self)?;
        if self.at < self.end { Err(self.expected("the end")) } else { Ok(found) }
    }

    fn ahead(&self, by: usize) -> &'a str {
        if self.at + by < self.end { self.text.at(self.at + by) } else { "" }
    }

    /// Whether the token so far ahead follows the one before it without a space.
    fn touches(&self, by: usize) -> bool {
        self.at + by < self.end && self.text.gap(self.at + by).is_empty()
    }

    fn sees(&self, phrase: &str) -> bool {
        phrase.split(' ').enumerate().all(|(by, word)| self.ahead(by).eq_ignore_ascii_case(word))
    }

    fn takes(&mut self, phrase: &str) -> bool {
        let is_there = self.sees(phrase);
        self.at += if is_there { phrase.split(' ').count() } else { 0 };
        is_there
    }

    fn takes_any(&mut self, phrases: &[&'static str]) -> Option<&'static str> {
        phrases.iter().copied().find(|phrase| self.takes(phrase))
    }

    fn expect(&mut self, phrase: &str) -> Outcome<()> {
        if self.takes(phrase) { Ok(()) } else { Err(self.expected(&quoted(&phrase.to_uppercase()))) }
    }

    fn expected(&self, what: &str) -> Fault {
        const ONLY_ON_SPARK: [&str; 14] = [
            "tablesample",
            "unpivot",
            "pivot",
            "lateral",
            "collate",
            "recursive",
            "transform",
            "version as of",
            "timestamp as of",
            "for",
            "|>",
            ":",
            "=>",
            "?",
        ];
        let fault = match (ONLY_ON_SPARK.iter().find(|phrase| self.sees(phrase)), self.ahead(0)) {
            (Some(phrase), _) => unsupported(quoted(&phrase.to_uppercase())),
            (_, "") => invalid(format!("Syntax error: expected {what}, but the query ends")),
            (_, found) => invalid(format!("Syntax error: expected {what}, but found {}", quoted(found)))
                .hinting("If Spark takes this, use `engine: \"spark\"`."),
        };
        fault.at(self.at.min(self.end.saturating_sub(1)))
    }

    fn after<T>(&mut self, phrase: &str, read: impl FnOnce(&mut Self) -> Outcome<T>) -> Outcome<Option<T>> {
        self.takes(phrase).then(|| read(self)).transpose()
    }

    fn list<T>(&mut self, mut read: impl FnMut(&mut Self) -> Outcome<T>) -> Outcome<Vec<T>> {
        let mut all = vec![read(self)?];
        while self.takes(",") {
            all.push(read(self)?);
        }
        Ok(all)
    }

    fn bracketed<T>(&mut self, read: impl FnOnce(&mut Self) -> Outcome<T>) -> Outcome<T> {
        self.expect("(")?;
        let found = self.nested(read)?;
        self.expect(")").map(|()| found)
    }

    /// A chain such as `a + b + c` nests without brackets, so each link goes deeper too.
    fn deeper(&mut self) -> Outcome<()> {
        self.depth += 1;
        let too_deep = || invalid(format!("The query nests more than the limit of {MAX_DEPTH} deep")).at(self.at);
        if self.depth > MAX_DEPTH { Err(too_deep()) } else { Ok(()) }
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Outcome<T>) -> Outcome<T> {
        let depth = self.depth;
        self.deeper()?;
        let found = read(self);
        self.depth = depth;
        found
    }

    fn name(&mut self) -> Outcome<String> {
        let name = self.text.name(self.at).filter(|_| self.at < self.end).ok_or_else(|| self.expected("a name"))?;
        self.at += 1;
        Ok(name)
    }

    fn names(&mut self) -> Outcome<Vec<String>> {
        self.bracketed(|own| own.list(Self::name))
    }

    pub fn path(&mut self) -> Outcome<Vec<String>> {
        let mut parts = vec![self.name()?];
        while self.sees(".") && self.ahead(1) != "*" {
            self.at += 1;
            parts.push(self.name()?);
        }
        Ok(parts)
    }

    /// A name after `AS`, or without it if it does not start the next clause.
    fn alias(&mut self) -> Outcome<Option<String>> {
        const CLAUSES: [&str; 36] = [
            "from",
            "where",
            "group by",
            "having",
            "order by",
            "sort by",
            "cluster by",
            "distribute by",
            "limit",
            "offset",
            "window",
            "qualify",
            "union",
            "intersect",
            "except",
            "minus",
            "join",
            "inner",
            "left",
            "right",
            "full",
            "cross",
            "semi",
            "anti",
            "natural",
            "on",
            "using",
            "lateral",
            "pivot (",
            "unpivot",
            "tablesample",
            "for",
            "select",
            "collate",
            "version as of",
            "timestamp as of",
        ];
        let is_name = self.at < self.end && self.text.name(self.at).is_some();
        let has_one = self.takes("as") || is_name && !CLAUSES.iter().any(|clause| self.sees(clause));
        has_one.then(|| self.name()).transpose()
    }
}
