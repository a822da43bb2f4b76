//! Takes conditions apart, as far as that is safe without parsing their operands.

use super::{
    Factors, Names,
    tokens::{Span, Text},
};

const COMPARISONS: [&str; 9] = ["=", "==", "<=>", "<>", "!=", "<", "<=", ">", ">="];
const PREDICATES: [&str; 10] = ["and", "or", "not", "!", "is", "in", "like", "ilike", "rlike", "between"];

/// The tokens that are outside brackets and outside any `CASE`.
fn outside_case(text: &Text, span: Span) -> Vec<usize> {
    let mut depth = 0_usize;
    let is_outside = |&token: &usize| {
        depth += usize::from(text.is(token, "case"));
        let was_outside = depth == 0;
        depth = depth.saturating_sub(usize::from(text.is(token, "end") && text.follows_value(token)));
        was_outside
    };
    text.top(span).filter(is_outside).collect()
}

fn has_or(text: &Text, span: Span) -> bool {
    outside_case(text, span).into_iter().any(|token| text.is(token, "or"))
}

/// Splits a condition at its `AND`s.
pub fn conjuncts(text: &Text, span: Span) -> Vec<Span> {
    let mut found = Vec::new();
    let mut unseen = vec![span];
    while let Some(whole) = unseen.pop() {
        let span = text.bare(whole);
        let outside = outside_case(text, span);
        let mut is_in_between = false;
        let parts = text.split(span, |token| {
            let is_outside = outside.binary_search(&token).is_ok();
            is_in_between |= is_outside && text.is(token, "between");
            is_outside && text.is(token, "and") && !std::mem::take(&mut is_in_between)
        });
        if parts.len() < 2 || has_or(text, span) { found.push(whole) } else { unseen.extend(parts.into_iter().rev()) }
    }
    found
}

fn operators(text: &Text, span: Span) -> Vec<usize> {
    let is_operator = |&token: &usize| COMPARISONS.contains(&text.at(token)) || text.is_any(token, &PREDICATES);
    outside_case(text, span).into_iter().filter(is_operator).collect()
}

/// The two operands of an equality, and whether its nulls match.
pub fn equality(text: &Text, span: Span) -> Option<([Span; 2], bool)> {
    let span = text.bare(span);
    let (operator, width, nulls_match) = match operators(text, span)[..] {
        [only] if matches!(text.at(only), "=" | "==" | "<=>") => (only, 1, text.at(only) == "<=>"),
        [is, _] if text.reads(is, "is not distinct from") => (is, 4, true),
        _ => return None,
    };
    let operands = [span.until(operator), span.from(operator + width)];
    operands.iter().all(|operand| !operand.is_empty()).then_some((operands, nulls_match))
}

/// Splits a condition at its `OR`s.
pub fn options(text: &Text, span: Span) -> Vec<Span> {
    let (span, outside) = (text.bare(span), outside_case(text, text.bare(span)));
    text.split(span, |token| text.is(token, "or") && outside.binary_search(&token).is_ok())
}

/// Reads `<`, `>` or `BETWEEN` as pairs of values, in each of which the first must be at most the second.
pub fn at_most(text: &Text, span: Span) -> Vec<[Span; 2]> {
    let span = text.bare(span);
    match operators(text, span)[..] {
        [only] if matches!(text.at(only), "<" | "<=") => vec![[span.until(only), span.from(only + 1)]],
        [only] if matches!(text.at(only), ">" | ">=") => vec![[span.from(only + 1), span.until(only)]],
        [between, and] if text.is(between, "between") && text.is(and, "and") => {
            vec![[Span::new(between + 1, and), span.until(between)], [span.until(between), span.from(and + 1)]]
        }
        _ => Vec::new(),
    }
}

/// `[NOT] EXISTS (…)` or `x [NOT] IN (…)` over a query.
pub struct Membership {
    pub bracket: usize,
    /// The value before `IN`. `EXISTS` has none.
    pub tested: Option<Span>,
    pub is_negated: bool,
}

pub fn membership(text: &Text, span: Span) -> Option<Membership> {
    let mut span = text.bare(span);
    let is_negated = text.is(span.start, "not") && !has_or(text, span);
    if is_negated {
        span = text.bare(span.from(span.start + 1));
    }
    let bracket = text.top(span).last().filter(|&last| text.opens_query(last) && last > span.start)?;
    match operators(text, span)[..] {
        [] if bracket == span.start + 1 && text.is(span.start, "exists") => {
            Some(Membership { bracket, tested: None, is_negated })
        }
        [is_in] if is_in + 1 == bracket && text.is(is_in, "in") => {
            Some(Membership { bracket, tested: Some(span.until(is_in)), is_negated })
        }
        [not, _] if not + 2 == bracket && text.reads(not, "not in") && !is_negated => {
            Some(Membership { bracket, tested: Some(span.until(not)), is_negated: true })
        }
        _ => None,
    }
}

/// The factors whose null-padded rows the condition is sure to remove. It recognizes only plain columns.
pub fn rejects_nulls_of(names: &Names, select: usize, span: Span) -> Factors {
    let text = names.text();
    let span = names.text().bare(span);
    let operands = match operators(text, span)[..] {
        [only] if COMPARISONS.contains(&text.at(only)) && text.at(only) != "<=>" => {
            vec![span.until(only), span.from(only + 1)]
        }
        [only] if text.is_any(only, &["in", "like", "ilike", "rlike"]) => vec![span.until(only)],
        [between, and] if text.is(between, "between") && text.is(and, "and") => vec![span.until(between)],
        [is, _] if text.reads(is, "is not null") && is + 3 == span.end => vec![span.until(is)],
        _ => Vec::new(),
    };
    let columns = operands.into_iter().filter_map(|operand| names.only_column(operand));
    let columns =
        columns.filter(|&column| column.select == select && !names.is_merged(column, names.columns[select].len()));
    columns.fold(Factors::default(), |factors, column| factors.and(Factors::one(column.factor)))
}
