//! Splits text into tokens as Spark's lexer does.
//!
//! sqlparser's Spark dialect knows neither backslash escapes nor raw strings, so it would end a
//! string where Spark does not.

use std::ops::Range;

const LONG_SYMBOLS: [&str; 11] = ["<=>", "<=", ">=", "<>", "!=", "==", "||", "->", "=>", "::", "|>"];
/// After one of these a value begins, even if it is spelled like a keyword.
const BEFORE_A_VALUE: [&str; 23] = [
    "and", "as", "between", "by", "case", "distinct", "div", "else", "from", "having", "ilike", "in", "interval", "is",
    "join", "like", "not", "on", "or", "select", "then", "when", "where",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Word,
    /// In backticks.
    Name,
    Literal,
    Symbol,
}

#[derive(Clone, Debug)]
pub struct Token {
    pub kind: Kind,
    pub bytes: Range<usize>,
}

/// A run of tokens.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Span {
    pub start: usize,
    pub end: usize,
}

impl Span {
    pub fn new(start: usize, end: usize) -> Self {
        Self { start, end: end.max(start) }
    }

    pub fn tokens(self) -> Range<usize> {
        self.start..self.end
    }

    pub fn is_empty(self) -> bool {
        self.start == self.end
    }

    pub fn last(self) -> usize {
        self.end.saturating_sub(1)
    }

    pub fn from(self, start: usize) -> Self {
        Self::new(start.min(self.end), self.end)
    }

    pub fn until(self, end: usize) -> Self {
        Self::new(self.start, end)
    }
}

/// The length of a quoted string or name. One that never closes takes the rest of the text, and Spark reports it.
fn quoted_length(text: &[u8], has_escapes: bool) -> usize {
    let mut at = 1;
    while at < text.len() {
        match text[at] {
            b'\\' if has_escapes => at += 2,
            b'`' if text[0] == b'`' && text.get(at + 1) == Some(&b'`') => at += 2,
            byte if byte == text[0] => return at + 1,
            _ => at += 1,
        }
    }
    text.len()
}

fn comment_length(text: &[u8]) -> Option<usize> {
    if text.starts_with(b"--") {
        let is_end = |&at: &usize| matches!(text[at], b'\n' | b'\r') && (text[at], text[at - 1]) != (b'\n', b'\\');
        return Some((2..text.len()).find(is_end).unwrap_or(text.len()));
    }
    let mut depth = 1;
    let mut at = text.starts_with(b"/*").then_some(2)?;
    while depth > 0 && at < text.len() {
        match &text[at..] {
            [b'*', b'/', ..] => (depth, at) = (depth - 1, at + 2),
            [b'/', b'*', next, ..] if *next != b'+' => (depth, at) = (depth + 1, at + 2),
            _ => at += 1,
        }
    }
    Some(at)
}

/// Whether a word that starts with a digit is a number, or the start of one. Any other, such as `30d_total`, is a name.
fn is_number(word: &str, next: Option<&u8>) -> bool {
    let after_digits = |text: &str| text.trim_start_matches(|letter: char| letter.is_ascii_digit()).to_owned();
    let suffix = after_digits(&word.to_lowercase());
    match suffix.strip_prefix('e') {
        Some("") => matches!(next, Some(b'+' | b'-')),
        Some(exponent) => {
            after_digits(exponent) != exponent && ["", "d", "f", "bd"].contains(&&*after_digits(exponent))
        }
        None => ["", "l", "s", "y", "d", "f", "bd"].contains(&&*suffix),
    }
}

pub fn lex(text: &str) -> Vec<Token> {
    let mut tokens = Vec::new();
    let mut at = 0;
    let is_part = |letter: char| letter.is_alphanumeric() || letter == '_';
    while let Some(letter) = text[at..].chars().next() {
        let rest = &text[at..];
        let bytes = &text.as_bytes()[at..];
        let is_space = letter.is_whitespace() || at == 0 && letter == '\u{feff}';
        if let Some(length) = comment_length(bytes).or(is_space.then(|| letter.len_utf8())) {
            at += length;
            continue;
        }
        let word = |from: usize| rest[from..].find(|letter| !is_part(letter)).map_or(rest.len(), |end| from + end);
        let (kind, length) = match bytes {
            [b'\'' | b'"', ..] => (Kind::Literal, quoted_length(bytes, true)),
            [b'r' | b'R', b'\'' | b'"', ..] => (Kind::Literal, 1 + quoted_length(&bytes[1..], false)),
            [b'`', ..] => (Kind::Name, quoted_length(bytes, false)),
            [b'0'..=b'9', ..] if is_number(&rest[..word(0)], bytes.get(word(0))) => {
                let is_whole = bytes[..word(0)].iter().all(u8::is_ascii_digit);
                (Kind::Literal, if is_whole && bytes.get(word(0)) == Some(&b'.') { word(word(0) + 1) } else { word(0) })
            }
            _ if is_part(letter) => (Kind::Word, word(0)),
            _ => {
                let long = LONG_SYMBOLS.iter().find(|symbol| rest.starts_with(**symbol));
                (Kind::Symbol, long.map_or(letter.len_utf8(), |symbol| symbol.len()))
            }
        };
        tokens.push(Token { kind, bytes: at..at + length });
        at += length;
    }
    tokens
}

pub struct Text {
    pub source: String,
    pub tokens: Vec<Token>,
    /// For each opening bracket, the one that closes it.
    partners: Vec<Option<usize>>,
}

impl Text {
    pub fn new(source: String) -> Self {
        let tokens = lex(&source);
        let mut partners = vec![None; tokens.len()];
        let mut open = Vec::new();
        for (at, token) in tokens.iter().enumerate() {
            match &source[token.bytes.clone()] {
                "(" | "[" => open.push(at),
                ")" | "]" => open.pop().into_iter().for_each(|opening| partners[opening] = Some(at)),
                ";" => open.clear(),
                _ => {}
            }
        }
        Self { source, tokens, partners }
    }

    /// A token's text, which is empty before the first token and after the last.
    pub fn at(&self, token: usize) -> &str {
        self.tokens.get(token).map_or("", |token| &self.source[token.bytes.clone()])
    }

    pub fn before(&self, token: usize) -> &str {
        self.at(token.wrapping_sub(1))
    }

    pub fn kind(&self, token: usize) -> Option<Kind> {
        self.tokens.get(token).map(|token| token.kind)
    }

    /// The space and comments in front of a token.
    pub fn gap(&self, token: usize) -> Range<usize> {
        let start = token.checked_sub(1).map_or(0, |before| self.tokens[before].bytes.end);
        start..self.tokens.get(token).map_or(self.source.len(), |token| token.bytes.start)
    }

    pub fn slice(&self, span: Span) -> &str {
        if span.is_empty() { "" } else { &self.source[self.gap(span.start).end..self.gap(span.end).start] }
    }

    pub fn is(&self, token: usize, keyword: &str) -> bool {
        self.at(token).eq_ignore_ascii_case(keyword) && self.before(token) != "." && self.at(token + 1) != "."
    }

    pub fn is_any(&self, token: usize, keywords: &[&str]) -> bool {
        keywords.iter().any(|keyword| self.is(token, keyword))
    }

    /// Whether these keywords start here.
    pub fn reads(&self, token: usize, phrase: &str) -> bool {
        phrase.split(' ').zip(token..).all(|(keyword, token)| self.is(token, keyword))
    }

    /// The name that a token spells.
    pub fn name(&self, token: usize) -> Option<String> {
        match self.kind(token)? {
            Kind::Word => Some(self.at(token).into()),
            Kind::Name => Some(self.at(token).strip_prefix('`')?.strip_suffix('`')?.replace("``", "`")),
            Kind::Literal | Kind::Symbol => None,
        }
    }

    /// The name that a token spells, in lower case, as Spark compares names.
    pub fn folded(&self, token: usize) -> Option<String> {
        self.name(token).map(|name| name.to_lowercase())
    }

    /// Whether a value has just ended, so that a word here is a keyword or an alias.
    pub fn follows_value(&self, token: usize) -> bool {
        let before = token.wrapping_sub(1);
        match self.kind(before) {
            Some(Kind::Symbol) => matches!(self.at(before), ")" | "]" | "*"),
            Some(_) => !self.is_any(before, &BEFORE_A_VALUE),
            None => false,
        }
    }

    /// What the bracket that opens here holds.
    pub fn inside(&self, token: usize) -> Option<Span> {
        Some(Span::new(token + 1, (*self.partners.get(token)?)?))
    }

    /// The token after this one, or after the bracket that it opens.
    pub fn past(&self, token: usize) -> usize {
        self.inside(token).map_or(token, |inside| inside.end) + 1
    }

    /// The tokens of a span that are outside brackets, including the opening brackets themselves.
    pub fn top(&self, span: Span) -> impl Iterator<Item = usize> + Clone {
        std::iter::successors(Some(span.start), |&token| Some(self.past(token)))
            .take_while(move |&token| token < span.end)
    }

    /// The parts between the top tokens at which `is_cut` holds.
    pub fn split(&self, span: Span, mut is_cut: impl FnMut(usize) -> bool) -> Vec<Span> {
        let mut parts = Vec::new();
        let mut start = span.start;
        for cut in self.top(span).filter(|&token| is_cut(token)).chain([span.end]) {
            parts.push(Span::new(start, cut));
            start = cut + 1;
        }
        parts.retain(|part| !part.is_empty());
        parts
    }

    pub fn list(&self, span: Span) -> Vec<Span> {
        self.split(span, |token| self.at(token) == ",")
    }

    /// Whether the bracket that opens here holds a query.
    pub fn opens_query(&self, token: usize) -> bool {
        let first = (token..).find(|&token| self.at(token) != "(").unwrap_or(token);
        let goes_on = ["union", "intersect", "except", "minus", "order", "limit", ")"];
        first > token
            && self.inside(token).is_some()
            && self.is_any(first, &["select", "with", "values"])
            && (token + 1..first)
                .all(|inner| self.is_any(self.past(inner), &goes_on) || self.at(self.past(inner)) == ")")
    }

    /// The span without any parentheses around all of it, unless they hold a query.
    pub fn bare(&self, mut span: Span) -> Span {
        while let Some(inside) = self.inside(span.start)
            && inside.end + 1 == span.end
            && !self.opens_query(span.start)
        {
            span = inside;
        }
        span
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_and_comments_end_where_spark_ends_them() {
        let text = Text::new("'a\\';b' r'c\\' `d``;` /* /* ; */ ; */ 1.5BD<=>t.e -- ; \\\n ;\n;".into());
        let tokens: Vec<&str> = (0..text.tokens.len()).map(|token| text.at(token)).collect();
        assert_eq!(tokens, ["'a\\';b'", "r'c\\'", "`d``;`", "1.5BD", "<=>", "t", ".", "e", ";"]);
    }
}
