//! Finds the keys whose values change from run to run, because the query fixes them: to a date, to a variable, or to
//! the result of a subquery. A patch that listed such a value would do nothing on the next night.

use itertools::Itertools;

use super::{
    ColumnRef, Constraint, KeyText, Names, Span,
    conditions::{at_most, conjuncts, equality},
    functions,
    groups::without_alias,
    lineage::only_reader,
    names::Output,
};
use crate::types::Type;

/// A chain of CTEs that each use a column twice would otherwise be followed along very many ways.
const MAX_COLUMNS_VISITED: usize = 1000;

pub fn is_pinned(names: &Names, key: KeyText) -> bool {
    let mut search = Search { names, visited: 0 };
    match key {
        KeyText::Written(span) => search.is_pinned_value(span, true),
        KeyText::Merged(column) => search.is_pinned_below(column) || is_pinned_later(names, column),
    }
}

struct Search<'a> {
    names: &'a Names<'a>,
    visited: usize,
}

impl Search<'_> {
    /// `is_key` tells that the filters of later selects count too.
    fn is_pinned_value(&mut self, value: Span, is_key: bool) -> bool {
        let names = self.names;
        let text = names.text();
        let varies = |token: usize| {
            let name = text.at(token);
            let is_special =
                functions::is_aggregate(name) || functions::is_generator(name) || functions::is_nondeterministic(name);
            text.is(token, "over") || text.opens_query(token) || is_special && text.at(token + 1) == "("
        };
        // A name that is no column here is the alias of another select item.
        let is_unknown_name = value.end == value.start + 1
            && text.name(value.start).is_some()
            && names.only_column(value).is_none()
            && !text.is_any(value.start, &["current_date", "current_timestamp"]);
        !is_unknown_name
            && !value.tokens().any(varies)
            && names
                .named_in(value)
                .all(|column| self.is_pinned_below(column) || is_key && is_pinned_later(names, column))
    }

    /// By its own select, or by those that it comes from.
    fn is_pinned_below(&mut self, column: ColumnRef) -> bool {
        self.visited += 1;
        let names = self.names;
        let source = names.only_select_of(column).filter(|_| self.visited < MAX_COLUMNS_VISITED);
        is_pinned_here(names, column)
            || source.is_some_and(|inner| match names.outputs(inner)[column.column] {
                Output::Column(source) => self.is_pinned_below(source),
                Output::Computed(item) => self.is_pinned_value(without_alias(names.text(), item).0, false),
            })
    }
}

/// By a select that reads the result of the column's own.
fn is_pinned_later(names: &Names, column: ColumnRef) -> bool {
    let Some((select, factor)) = only_reader(names, column.select) else { return false };
    let mut copies = names.outputs(column.select).into_iter();
    let copy = copies.position(|output| matches!(output, Output::Column(source) if source == column));
    copy.map(|column| ColumnRef { select, factor, column })
        .is_some_and(|copy| is_pinned_here(names, copy) || is_pinned_later(names, copy))
}

/// By a condition of the column's own select.
fn is_pinned_here(names: &Names, column: ColumnRef) -> bool {
    let select = names.select(column.select);
    let ons = select.from.iter().filter_map(|factor| match factor.constraint {
        Constraint::On(condition) => Some(condition),
        _ => None,
    });
    let mut conditions = ons.chain(select.clause("where")).flat_map(|span| conjuncts(names.text(), span));
    conditions.any(|condition| pins(names, condition, column))
}

fn pins(names: &Names, condition: Span, column: ColumnRef) -> bool {
    let text = names.text();
    let condition = text.bare(condition);
    let mut own_columns = names.named_in(condition).filter(|named| named.select >= column.select).unique();
    if own_columns.next() != Some(column) || own_columns.next().is_some() {
        return false;
    }
    let is_time = matches!(names.column(column).kind, Type::Date | Type::Timestamp | Type::TimestampNtz);
    let moves = is_time
        || names.script.has_variable(condition)
        || condition.tokens().any(|token| looks_like_a_date(text.at(token)));
    let is_listed = text.top(condition).any(|token| text.is(token, "in") && !text.is(token - 1, "not"));
    match equality(text, condition) {
        Some((operands, _)) => moves || operands.iter().any(|&operand| names.only_column(operand).is_some()),
        None => moves && (is_listed || !at_most(text, condition).is_empty()),
    }
}

/// A literal such as `'2024-02-29'`, `'2024/02/29 10'` or `20240229`.
pub fn looks_like_a_date(literal: &str) -> bool {
    let digits: String =
        literal.trim_matches(['\'', '"']).chars().filter(|letter| !"-/".contains(*letter)).take(8).collect();
    digits.len() == 8 && digits.starts_with("20") && chrono::NaiveDate::parse_from_str(&digits, "%Y%m%d").is_ok()
}
