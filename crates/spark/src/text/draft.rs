//! A script that is being patched. Edits hang on tokens, so later ones go around earlier ones.

use std::collections::HashSet;

use itertools::Itertools;

use super::{
    Query, Script, Span,
    style::indentation,
    variables::{expanded, marked, restored},
};

#[derive(Clone)]
pub struct Draft<'a> {
    pub script: &'a Script,
    /// The query of the script that is being worked on.
    pub current: Query,
    /// The spaces and comments before each token, and after the last.
    gaps: Vec<String>,
    tokens: Vec<String>,
    /// The tokens in front of which a patch has put a `WITH`.
    ctes_added: HashSet<usize>,
}

/// Wraps a query in parentheses. Nothing in them can be a write, whatever the text holds.
pub fn as_subquery(query: &str) -> String {
    format!("SELECT * FROM (\n{query}\n)")
}

impl<'a> Draft<'a> {
    pub fn new(script: &'a Script) -> Self {
        let text = &script.text;
        let count = script.text.tokens.len();
        let piece = |bytes, is_last| marked(&text.source, bytes, &script.uses, is_last);
        Self {
            script,
            current: *script.last_query(),
            ctes_added: HashSet::new(),
            gaps: (0..=count).map(|token| piece(text.gap(token), token == count)).collect(),
            tokens: text.tokens.iter().map(|token| piece(token.bytes.clone(), false)).collect(),
        }
    }

    /// The same draft, borrowing its script for as long as the caller does.
    pub fn with_script(self, script: &Script) -> Draft<'_> {
        Draft { script, current: self.current, gaps: self.gaps, tokens: self.tokens, ctes_added: self.ctes_added }
    }

    /// The same draft, for work on another of its queries.
    pub fn at(&self, query: Query) -> Self {
        Self { current: query, ..self.clone() }
    }

    /// A span with its edits, and with its variables marked. [`expanded`] makes it fit for Spark.
    pub fn render(&self, span: Span) -> String {
        let gap = |token: usize| if token == span.start { "" } else { &self.gaps[token] };
        span.tokens().flat_map(|token| [gap(token), &self.tokens[token]]).collect()
    }

    pub fn gap(&self, token: usize) -> &str {
        &self.gaps[token]
    }

    /// The bytes of the whole text with its edits.
    pub fn bytes(&self) -> usize {
        self.gaps.iter().chain(&self.tokens).map(String::len).sum()
    }

    pub fn is_edited(&self, span: Span) -> bool {
        expanded(&self.render(span)) != self.script.text.slice(span)
    }

    pub fn before(&mut self, token: usize, text: &str) {
        self.tokens[token].insert_str(0, &self.script.style.cased(text));
    }

    pub fn after(&mut self, token: usize, text: &str) {
        self.tokens[token].push_str(&self.script.style.cased(text));
    }

    pub fn replace(&mut self, span: Span, text: String) {
        for token in span.tokens().skip(1) {
            self.gaps[token].clear();
            self.tokens[token].clear();
        }
        self.tokens[span.start] = self.script.style.cased(&text);
    }

    /// Puts whole lines in front of a token. `line_break` first ends the line that the token is in the middle of.
    pub fn start_line_with(&mut self, token: usize, line_break: Option<&String>, lines: &str) {
        if let Some(line_break) = line_break {
            let kept = self.gaps[token].trim_end_matches(' ').len();
            self.gaps[token].replace_range(kept.., line_break);
        }
        self.gaps[token].push_str(lines);
    }

    /// Adds CTEs to the query whose first token after any `WITH` is `start`.
    pub fn add_ctes(&mut self, start: usize, has_with: bool, ctes: &str) {
        if has_with {
            let (leading, comments) =
                self.gaps[start].split_at(self.gaps[start].len() - self.gaps[start].trim_start().len());
            self.gaps[start] = format!(",{leading}{}{comments}", self.script.style.cased(ctes));
        } else if self.ctes_added.insert(start) {
            self.before(start, &format!("WITH {ctes}"));
        } else {
            let added = self.script.style.cased(&format!(" {},", ctes.trim_end()));
            let keyword_end = self.tokens[start].find(' ').unwrap_or(0);
            self.tokens[start].insert_str(keyword_end, &added);
        }
    }

    /// Takes a span out, with the spaces in front of it. Comments there stay.
    pub fn remove(&mut self, span: Span) {
        self.replace(span, String::new());
        self.close_gap(span.start);
    }

    /// Takes out the spaces in front of a token, unless there is a comment among them.
    pub fn close_gap(&mut self, token: usize) {
        if self.gaps[token].trim().is_empty() {
            self.gaps[token].clear();
        }
    }

    /// Takes some of a `WHERE` clause's conjuncts out, with their `AND`s, and with the keyword if none is left.
    pub fn remove_conditions(&mut self, clause: Span, removed: &[Span]) {
        let text = &self.script.text;
        removed.iter().for_each(|&span| self.remove(span));
        let one = |token: usize| Span::new(token, token + 1);
        loop {
            let left = clause.tokens().filter(|&token| !self.tokens[token].is_empty());
            let tokens = [None].into_iter().chain(left.map(Some)).chain([None]);
            let is = |token: Option<usize>, word: &str| {
                token.is_some_and(|token| self.tokens[token].eq_ignore_ascii_case(word))
            };
            let dangling = tokens.tuple_windows().find_map(|(first, second)| match (first, second) {
                (_, Some(and)) if is(second, "and") && (first.is_none() || is(first, "(") || is(first, "and")) => {
                    Some(one(and))
                }
                (Some(and), _) if is(first, "and") && (second.is_none() || is(second, ")")) => Some(one(and)),
                (Some(open), Some(close))
                    if is(first, "(")
                        && is(second, ")")
                        && text.inside(open).is_some_and(|inside| {
                            !inside.is_empty() && removed.iter().any(|span| inside.tokens().contains(&span.start))
                        }) =>
                {
                    Some(Span::new(open, close + 1))
                }
                _ => None,
            });
            match dangling {
                Some(span) => self.remove(span),
                None => break,
            }
        }
        if clause.tokens().all(|token| self.tokens[token].is_empty()) {
            self.remove(one(clause.start - 1));
        }
    }

    /// Replaces a word of the comments in front of a token, unless a variable has moved it.
    pub fn replace_in_gap(&mut self, token: usize, word: std::ops::Range<usize>, text: &str) {
        if self.gaps[token] == self.script.text.source[self.script.text.gap(token)] {
            let is_lower = self.gaps[token][word.clone()].starts_with(char::is_lowercase);
            self.gaps[token].replace_range(word, &if is_lower { text.to_lowercase() } else { text.into() });
        }
    }

    /// A line break, and the indentation of a token's line.
    pub fn line_break(&self, token: usize) -> String {
        let source = &self.script.text.source;
        let line = source[..self.script.text.gap(token).end].rsplit('\n').next().unwrap_or_default();
        format!("{}{}", self.script.style.line_end, indentation(line))
    }

    /// The user's text with the patches, and whether one has cut into a variable's value.
    pub fn advised(&self) -> (String, bool) {
        let all = Span::new(0, self.tokens.len());
        let whole = [self.gaps[0].clone(), self.render(all), self.gaps[all.end].clone()].concat();
        let (sql, cuts_a_variable) = restored(&whole, &self.script.text.source, &self.script.uses);
        (self.script.style.wrapped(&sql, &self.script.written), cuts_a_variable)
    }

    /// The query as it is sent to Spark. The user's first line is its second.
    pub fn query(&self) -> String {
        let Query { prefix, body, merge, .. } = self.current;
        let text = &self.script.text;
        let mut query = expanded(&self.render(body));
        if merge.is_some() {
            query = format!("SELECT * FROM {query}");
        }
        if prefix.is_empty() {
            return as_subquery(&query);
        }
        if query.get(.."with".len()).is_some_and(|word| word.eq_ignore_ascii_case("with")) {
            query = format!("SELECT * FROM ({query})");
        }
        let write = &text.source[text.gap(prefix.end).start..text.gap(body.start).end];
        let space = format!(" {}", "\n".repeat(write.matches('\n').count()));
        as_subquery(&format!("{}{space}{query}", expanded(&self.render(prefix))))
    }

    /// The statements that set the session up for the query, each with its first token.
    pub fn setup(&self) -> Vec<(usize, String)> {
        let statement = |setup: &super::Setup| match setup.view() {
            // A patched view takes the place of the one that was.
            Some(view) => {
                let from_name = view.definition.from(view.definition.start + 1);
                (from_name.start, format!("CREATE OR REPLACE TEMPORARY VIEW {}", self.render(from_name)))
            }
            None => (setup.span.start, self.render(setup.span)),
        };
        self.script.setup_of(&self.current).iter().map(statement).map(|(start, sql)| (start, expanded(&sql))).collect()
    }
}
