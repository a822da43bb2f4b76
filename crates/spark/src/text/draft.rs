//! A script that is being patched. Edits hang on tokens, so later ones go around earlier ones.

use super::{
    Script, Span,
    variables::{expanded, marked, restored},
};

#[derive(Clone)]
pub struct Draft<'a> {
    pub script: &'a Script,
    /// The spaces and comments before each token, and after the last.
    gaps: Vec<String>,
    tokens: Vec<String>,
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
            gaps: (0..=count).map(|token| piece(text.gap(token), token == count)).collect(),
            tokens: text.tokens.iter().map(|token| piece(token.bytes.clone(), false)).collect(),
        }
    }

    /// The same draft, borrowing its script for as long as the caller does.
    pub fn with_script(self, script: &Script) -> Draft<'_> {
        Draft { script, gaps: self.gaps, tokens: self.tokens }
    }

    /// A span with its edits, and with its variables marked. [`expanded`] makes it fit for Spark.
    pub fn render(&self, span: Span) -> String {
        let gap = |token: usize| if token == span.start { "" } else { &self.gaps[token] };
        span.tokens().flat_map(|token| [gap(token), &self.tokens[token]]).collect()
    }

    pub fn gap(&self, token: usize) -> &str {
        &self.gaps[token]
    }

    pub fn is_edited(&self, span: Span) -> bool {
        expanded(&self.render(span)) != self.script.text.slice(span)
    }

    pub fn before(&mut self, token: usize, text: &str) {
        self.tokens[token].insert_str(0, text);
    }

    pub fn after(&mut self, token: usize, text: &str) {
        self.tokens[token].push_str(text);
    }

    pub fn replace(&mut self, span: Span, text: String) {
        for token in span.tokens().skip(1) {
            self.gaps[token].clear();
            self.tokens[token].clear();
        }
        self.tokens[span.start] = text;
    }

    /// Replaces a word of the comments in front of a token, unless a variable has moved it.
    pub fn replace_in_gap(&mut self, token: usize, word: std::ops::Range<usize>, text: &str) {
        if self.gaps[token] == self.script.text.source[self.script.text.gap(token)] {
            self.gaps[token].replace_range(word, text);
        }
    }

    /// A line break, and the indentation of a token's line.
    pub fn line_break(&self, token: usize) -> String {
        let source = &self.script.text.source;
        let line = source[..self.script.text.gap(token).end].rsplit('\n').next().unwrap_or_default();
        let indent = &line[..line.len() - line.trim_start_matches([' ', '\t']).len()];
        format!("{}{indent}", if source.contains("\r\n") { "\r\n" } else { "\n" })
    }

    /// The user's text with the patches, and whether one has cut into a variable's value.
    pub fn advised(&self) -> (String, bool) {
        let all = Span::new(0, self.tokens.len());
        let whole = [self.gaps[0].clone(), self.render(all), self.gaps[all.end].clone()].concat();
        restored(&whole, &self.script.text.source, &self.script.uses)
    }

    /// The query as it is sent to Spark. The user's first line is its second.
    pub fn query(&self) -> String {
        let script = self.script;
        let query = expanded(&self.render(self.script.query));
        if script.prefix.is_empty() {
            return as_subquery(&query);
        }
        let write =
            &script.text.source[script.text.gap(script.prefix.end).start..script.text.gap(script.query.start).end];
        let space = format!(" {}", "\n".repeat(write.matches('\n').count()));
        as_subquery(&format!("{}{space}{query}", expanded(&self.render(script.prefix))))
    }

    /// The statements before the query, for Spark, each with its first token.
    pub fn setup(&self) -> Vec<(usize, String)> {
        let statement = |setup: &super::Setup| match setup.view() {
            // A patched view takes the place of the one that was.
            Some(view) => {
                (view.definition.start, format!("CREATE OR REPLACE TEMPORARY {}", self.render(view.definition)))
            }
            None => (setup.span.start, self.render(setup.span)),
        };
        self.script.setup.iter().map(statement).map(|(start, sql)| (start, expanded(&sql))).collect()
    }
}
