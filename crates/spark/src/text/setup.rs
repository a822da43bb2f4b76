//! The statements that may come before a script's query. Each changes nothing but its session.

use super::tokens::{Span, Text};

pub struct Setup {
    pub span: Span,
    pub kind: SetupKind,
}

pub enum SetupKind {
    /// `SET name = value` or `SET TIME ZONE`, with the setting's name.
    Setting(String),
    /// `SET VARIABLE`, with the name of each variable as it is written.
    Variables(Vec<String>),
    /// `USE` or `SET CATALOG`.
    Namespace,
    View(View),
}

pub struct View {
    /// In lower case.
    pub name: String,
    /// The statement from the word before its name on.
    pub definition: Span,
    /// A view over files has none.
    pub query: Option<Span>,
    /// Whether the script would store or cache it. unskew makes a temporary view in its place.
    pub is_stand_in: bool,
}

impl Setup {
    /// `None` for any other statement.
    pub fn read(text: &Text, span: Span) -> Option<Self> {
        let kind =
            if text.is(span.start, "use") || text.reads(span.start, "set catalog") && text.at(span.start + 2) != "=" {
                SetupKind::Namespace
            } else if text.is(span.start, "set") {
                set_statement(text, span.from(span.start + 1))?
            } else {
                SetupKind::View(temporary_view(text, span).or_else(|| stand_in(text, span))?)
            };
        Some(Self { span, kind })
    }

    pub fn view(&self) -> Option<&View> {
        if let SetupKind::View(view) = &self.kind { Some(view) } else { None }
    }
}

/// `rest` is what follows the word `SET`.
fn set_statement(text: &Text, rest: Span) -> Option<SetupKind> {
    if text.reads(rest.start, "time zone") {
        return Some(SetupKind::Setting(crate::conf::TIME_ZONE.into()));
    }
    if text.is_any(rest.start, &["var", "variable"]) && text.at(rest.start + 1) != "=" {
        let targets = text.list(rest.from(rest.start + 1)).into_iter().flat_map(|assignment| {
            let equals = text.top(assignment).find(|&token| text.at(token) == "=");
            text.list(text.bare(assignment.until(equals.unwrap_or(assignment.end))))
        });
        return Some(SetupKind::Variables(targets.map(|target| text.slice(target).into()).collect()));
    }
    // A setting's name has no spaces. Other statements, such as Databricks's `SET TAG ON …`, write to the catalog.
    let name = text.slice(rest).split('=').next().unwrap_or_default().trim();
    let quoted = name.strip_prefix('`').and_then(|name| name.strip_suffix('`')).filter(|name| !name.contains('`'));
    let is_plain = name.chars().all(|letter| letter.is_alphanumeric() || "_.:-".contains(letter));
    quoted.or(is_plain.then_some(name)).map(|name| SetupKind::Setting(name.into()))
}

fn temporary_view(text: &Text, span: Span) -> Option<View> {
    let temporary = span.start + if text.reads(span.start, "create or replace") { 3 } else { 1 };
    let is_view = text.is(span.start, "create")
        && text.is_any(temporary, &["temp", "temporary"])
        && text.is(temporary + 1, "view");
    let name = text.folded(temporary + 2).filter(|_| is_view)?;
    let query = text.top(span.from(temporary + 3)).find(|&token| text.is(token, "as")).map(|at| span.from(at + 1));
    Some(View { name, definition: span.from(temporary + 1), query, is_stand_in: false })
}

/// `CREATE VIEW name AS …` or `CACHE TABLE name AS …`, if the name is one that a temporary view can have.
fn stand_in(text: &Text, span: Span) -> Option<View> {
    let openings = ["create view", "create or replace view", "cache table", "cache lazy table"];
    let name = span.start + openings.iter().find(|phrase| text.reads(span.start, phrase))?.split(' ').count();
    let keyword = if text.at(name + 1) == "(" { text.past(name + 1) } else { name + 1 };
    let query = Some(span.from(keyword + 1)).filter(|query| text.is(keyword, "as") && !query.is_empty());
    query.and(text.folded(name)).map(|folded| View {
        name: folded,
        definition: span.from(name - 1),
        query,
        is_stand_in: true,
    })
}
