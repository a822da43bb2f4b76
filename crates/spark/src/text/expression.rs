//! An expression over columns, which can be rewritten in the columns of another select.

use super::{ColumnRef, Draft, Names, Span, functions, total};

#[derive(Clone)]
enum Piece {
    Text(String),
    Column(ColumnRef),
}

/// It has a value for each row by itself, and always the same.
#[derive(Clone)]
pub struct Expression {
    pieces: Vec<Piece>,
    /// Whether it might fail, in ANSI mode, on rows that the query keeps from it.
    pub can_fail: bool,
}

impl Expression {
    pub fn column(column: ColumnRef) -> Self {
        Self { pieces: vec![Piece::Column(column)], can_fail: false }
    }

    /// `None` if the span has a subquery, a window, an aggregate, a generator, chance, or a column of another select.
    pub fn read(names: &Names, draft: &Draft, select: usize, span: Span) -> Option<Self> {
        let text = names.text();
        let is_beyond_one_row = |token: usize| {
            let name = text.at(token);
            let is_call = text.at(token + 1) == "(";
            text.opens_query(token)
                || text.is(token, "over")
                || is_call && (functions::is_aggregate(name) || functions::is_generator(name))
                || is_call && functions::is_nondeterministic(name)
        };
        if span.tokens().any(is_beyond_one_row) || names.named_in(span).any(|column| column.select != select) {
            return None;
        }
        let mut pieces = Vec::new();
        let mut token = span.start;
        while token < span.end {
            if token > span.start && !draft.gap(token).is_empty() {
                pieces.push(Piece::Text(" ".into()));
            }
            let (piece, next) = match names.named_at(token) {
                Some((column, end)) => (Piece::Column(column), end),
                None => (Piece::Text(draft.render(Span::new(token, token + 1))), token + 1),
            };
            pieces.push(piece);
            token = next;
        }
        // A call without columns fails on every row or on none.
        let is_constant_call =
            |token: usize| text.inside(token + 1).is_some_and(|arguments| names.named_in(arguments).next().is_none());
        let can_fail = span
            .tokens()
            .any(|token| (text.is(token, "cast") || total::can_fail(text, span, token)) && !is_constant_call(token));
        Some(Self { pieces, can_fail })
    }

    pub fn columns(&self) -> impl Iterator<Item = ColumnRef> {
        self.pieces.iter().filter_map(|piece| if let Piece::Column(column) = piece { Some(*column) } else { None })
    }

    pub fn only_column(&self) -> Option<ColumnRef> {
        if let [Piece::Column(column)] = self.pieces[..] { Some(column) } else { None }
    }

    /// The same with each column replaced. It is `None` if a column has no replacement, or it would grow too long.
    pub fn substituted(&self, replacement: impl Fn(ColumnRef) -> Option<Self>) -> Option<Self> {
        /// A chain of CTEs that each use a column twice would double it at every step.
        const MAX_PIECES: usize = 400;
        if let Some(column) = self.only_column() {
            return replacement(column);
        }
        let mut result = Self { pieces: Vec::new(), can_fail: self.can_fail };
        for piece in &self.pieces {
            let Piece::Column(column) = piece else {
                result.pieces.push(piece.clone());
                continue;
            };
            let inner = replacement(*column)?;
            let [open, close] = ["(", ")"].map(|bracket| (inner.pieces.len() > 1).then(|| Piece::Text(bracket.into())));
            result.can_fail |= inner.can_fail;
            result.pieces.extend(open.into_iter().chain(inner.pieces).chain(close));
        }
        (result.pieces.len() <= MAX_PIECES).then_some(result)
    }

    /// The SQL, with its variables marked.
    pub fn sql(&self, name_of: impl Fn(ColumnRef) -> String) -> String {
        let piece = |piece: &Piece| match piece {
            Piece::Text(text) => text.clone(),
            Piece::Column(column) => name_of(*column),
        };
        self.pieces.iter().map(piece).collect()
    }
}
