//! Parses SQL text within the limits on its size and depth.

use std::{collections::HashMap, ops::ControlFlow};

use datafusion::sql::sqlparser::{
    ast::{self, Visit, Visitor},
    dialect::GenericDialect,
    keywords::Keyword,
    parser::{Parser, ParserError},
    tokenizer::{Token, TokenWithSpan, Tokenizer, Whitespace, Word},
};
use unskew_core::{error::Result, words};

use super::{
    honoured::{Honoured, Refusal},
    invalid,
    names::Names,
    precedence, standard,
};

const MAX_BYTES: usize = 64 << 10;
/// Parentheses and subqueries.
const MAX_NESTING: usize = 50;
/// `a + b + c + …` nests without parentheses.
const MAX_EXPRESSION_DEPTH: usize = 256;
const MAX_TABLES: usize = 256;
const MAX_SELECTS_AND_JOINS: usize = 256;

pub const ONLY_QUERIES: &str =
    "`sql` must be one query. Statements that define, change, copy or set anything are not allowed.";

pub struct Text(Vec<TokenWithSpan>);

pub fn place(line: u64, column: u64) -> String {
    format!(" at line {line}, column {column}")
}

impl Text {
    pub fn new(sql: &str) -> Result<Self> {
        if sql.len() > MAX_BYTES {
            return Err(invalid(format!(
                "The query is {}; the limit is {}.",
                words::size(sql.len() as u64),
                words::size(MAX_BYTES as u64)
            )));
        }
        let tokens = Tokenizer::new(&GenericDialect, sql).tokenize_with_location();
        Ok(Self(tokens.map_err(|error| {
            invalid(format!("Syntax error: {}{}.", error.message, place(error.location.line, error.location.column)))
        })?))
    }

    pub fn tokens(&self) -> impl Iterator<Item = &Token> {
        self.0.iter().map(|token| &token.token)
    }

    pub fn words(&self) -> impl Iterator<Item = &Word> {
        self.0.iter().filter_map(|token| match &token.token {
            Token::Word(word) => Some(word),
            _ => None,
        })
    }

    /// Where a name first occurs, as a phrase; empty if it does not.
    pub fn place_of(&self, name: &str) -> String {
        let first_part = name.split('.').next().unwrap_or(name);
        let is_name = |text: &str| [name, first_part].iter().any(|name| text.to_lowercase() == name.to_lowercase());
        let found = self.0.iter().find(|token| matches!(&token.token, Token::Word(Word { value, .. }) | Token::SingleQuotedString(value) if is_name(value)));
        found.map(|token| place(token.span.start.line, token.span.start.column)).unwrap_or_default()
    }

    pub fn parse(&self, names: &Names) -> Result<ast::Statement> {
        if self.words().filter(|word| matches!(word.keyword, Keyword::SELECT | Keyword::JOIN | Keyword::VALUES)).count()
            > MAX_SELECTS_AND_JOINS
        {
            return Err(invalid(format!(
                "The query has more than {MAX_SELECTS_AND_JOINS} selects and joins, which is the limit."
            )));
        }
        let mut tokens = self.0.clone();
        for token in &mut tokens {
            if let Token::Word(word) = &mut token.token {
                word.value = names.fold(&word.value);
            }
        }
        let mut parser =
            Parser::new(&GenericDialect).with_recursion_limit(MAX_NESTING).with_tokens_with_locations(tokens);
        let mut statements = parser.parse_statements().map_err(|error| self.syntax_error(error))?;
        let (Some(mut statement @ ast::Statement::Query(_)), None) = (statements.pop(), statements.pop()) else {
            return Err(invalid(ONLY_QUERIES));
        };
        if let ControlFlow::Break(cause) = statement.visit(&mut Limits::default()) {
            return Err(invalid(cause));
        }
        precedence::restore(&mut statement);
        standard::rewrite(&mut statement);
        if let ControlFlow::Break(refusal) = statement.visit(&mut Honoured) {
            return Err(self.refusal(refusal));
        }
        Ok(statement)
    }

    pub fn has_hints(&self) -> bool {
        self.0.iter().any(|token| matches!(&token.token, Token::Whitespace(Whitespace::MultiLineComment(text)) if text.starts_with('+')))
    }

    /// The tree keeps no place for most clauses, so this looks for the longest run of their first tokens.
    fn refusal(&self, Refusal { clause, instead }: Refusal) -> unskew_core::error::Error {
        let significant = |tokens: &[TokenWithSpan]| {
            let tokens = tokens.iter().filter(|token| !matches!(token.token, Token::Whitespace(_)));
            tokens.map(|token| (token.token.to_string().to_lowercase(), token.span.start)).collect::<Vec<_>>()
        };
        let wanted = Tokenizer::new(&GenericDialect, &clause).tokenize_with_location().unwrap_or_default();
        let (wanted, all) = (significant(&wanted), significant(&self.0));
        let matching = |start: usize| all[start..].iter().zip(&wanted).take(12).take_while(|(a, b)| a.0 == b.0).count();
        let start = (0..all.len()).rev().max_by_key(|&start| matching(start)).filter(|&start| matching(start) > 0);
        let place = start.map(|start| place(all[start].1.line, all[start].1.column)).unwrap_or_default();
        invalid(format!("{}{place} is not supported. {instead}", words::quoted(&clause)).trim_end())
    }

    /// The parser then tries another reading of what follows the bracket, and so blames a token that is right.
    fn unclosed_bracket(&self) -> Option<&TokenWithSpan> {
        let mut open = Vec::new();
        for token in &self.0 {
            match token.token {
                Token::LParen => open.push(token),
                Token::RParen => drop(open.pop()),
                _ => {}
            }
        }
        open.pop()
    }

    fn syntax_error(&self, error: ParserError) -> unskew_core::error::Error {
        let (ParserError::ParserError(cause) | ParserError::TokenizerError(cause)) = error else {
            return invalid(format!("The query nests more than {MAX_NESTING} levels deep, which is the limit."));
        };
        if let Some(start) = self.unclosed_bracket().map(|bracket| bracket.span.start) {
            let place = place(start.line, start.column);
            return invalid(format!("Syntax error: the `(`{place} is never closed. A `)` is missing."));
        }
        let cause = match cause.strip_prefix("No infix parser for token ") {
            // The parser gives the token as Rust's debug text.
            Some(rest) => {
                format!("This operator is not supported{}", rest.rfind(" at Line: ").map_or("", |at| &rest[at..]))
            }
            None => cause,
        };
        let cause = match (cause.rsplit_once(" at Line: "), self.0.last()) {
            (Some((cause, position)), _) => format!("{cause} at line {}", position.replace("Column:", "column")),
            (None, Some(last)) => format!("{cause}{}", place(last.span.end.line, last.span.end.column)),
            (None, None) => cause,
        };
        invalid(format!("Syntax error: {}.", words::shorten(&cause, 400)))
    }
}

#[derive(Default)]
struct Limits {
    depth: usize,
    /// The tables read by each query that is being visited, outermost first.
    tables: Vec<usize>,
    cte_names: HashMap<*const ast::Query, String>,
    cte_tables: HashMap<String, usize>,
}

impl Limits {
    /// Planning copies a CTE wherever it is used, so a chain of them can double the plan at each link.
    fn add_tables(&mut self, count: usize) -> ControlFlow<String> {
        let Some(tables) = self.tables.last_mut() else { return ControlFlow::Continue(()) };
        *tables += count;
        if *tables > MAX_TABLES {
            return ControlFlow::Break(format!(
                "With its CTEs written out, the query reads more than {MAX_TABLES} tables, which is the limit."
            ));
        }
        ControlFlow::Continue(())
    }
}

impl Visitor for Limits {
    type Break = String;

    fn pre_visit_expr(&mut self, _: &ast::Expr) -> ControlFlow<String> {
        self.depth += 1;
        if self.depth > MAX_EXPRESSION_DEPTH {
            return ControlFlow::Break(format!(
                "An expression is more than {MAX_EXPRESSION_DEPTH} operators deep, which is the limit. IN takes long lists."
            ));
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, _: &ast::Expr) -> ControlFlow<String> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<String> {
        let ctes = query.with.iter().flat_map(|with| &with.cte_tables);
        self.cte_names.extend(ctes.map(|cte| (&raw const *cte.query, cte.alias.name.value.clone())));
        self.tables.push(0);
        ControlFlow::Continue(())
    }

    fn pre_visit_relation(&mut self, name: &ast::ObjectName) -> ControlFlow<String> {
        let cte = name.0.last().and_then(|part| self.cte_tables.get(&part.as_ident()?.value));
        self.add_tables(cte.copied().unwrap_or(1))
    }

    fn post_visit_query(&mut self, query: &ast::Query) -> ControlFlow<String> {
        let tables = self.tables.pop().unwrap_or(0).max(1);
        let Some(name) = self.cte_names.remove(&std::ptr::from_ref(query)) else { return self.add_tables(tables) };
        let known = self.cte_tables.entry(name).or_default();
        *known = tables.max(*known);
        ControlFlow::Continue(())
    }
}
