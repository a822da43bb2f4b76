//! What a script's statements before its query set up: settings, a database and views.

use itertools::Itertools;
use unskew_core::words::quoted;
use unskew_spark::{
    conf::{self, Settings},
    text::Script,
};

use super::{
    fault::{Outcome, invalid, unsupported},
    scope::same,
    syntax::{Alias, Parser, Query},
};
use crate::data::zone::Zone;

pub struct Session {
    pub settings: Settings,
    pub zone: Zone,
    database: Vec<String>,
    /// With the script's views as its first CTEs.
    pub query: Query,
    /// The tables that it names, with their database. Each with whether a CTE has its name too.
    pub tables: Vec<(String, bool)>,
}

fn check(name: &str, value: &str) -> Outcome<()> {
    let is_harmless = match name {
        conf::ANSI => value.trim().eq_ignore_ascii_case("true"),
        _ => name == conf::TIME_ZONE || conf::keeps_rows(name),
    };
    if is_harmless { Ok(()) } else { Err(unsupported(format!("The setting {}", quoted(&format!("{name}={value}"))))) }
}

impl Session {
    /// A script's own settings go over those that are `given`.
    pub fn new(script: &Script, given: &Settings) -> Outcome<Self> {
        given.iter().try_for_each(|(name, value)| check(name, value))?;
        let (text, mut settings) = (&script.text, given.clone());
        let (mut parser, mut database, mut views) = (Parser::new(text), Vec::new(), Vec::<(Alias, Query)>::new());
        for setup in &script.setup {
            let (span, start) = (setup.span, setup.span.start);
            if let Some(view) = setup.view() {
                let query = view.query.ok_or_else(|| unsupported("A view over files").at(start))?;
                let alias = parser.whole(
                    view.definition.from(view.definition.start + 1).until(query.start - 1),
                    Parser::defined_name,
                )?;
                if views.iter().any(|(own, _)| own.name.as_ref().is_some_and(|name| same(name, &view.name))) {
                    return Err(unsupported("A view that is defined twice").at(start));
                }
                views.push((alias, parser.whole(query, Parser::query)?));
            } else if text.is(start, "use") {
                if !views.is_empty() {
                    return Err(unsupported("`USE` after a view").at(start));
                }
                let has_keyword = text.is_any(start + 1, &["database", "schema", "namespace"]) && span.end > start + 2;
                database = parser.whole(span.from(start + 1 + usize::from(has_keyword)), Parser::path)?;
            } else {
                let (name, value) = match text.reads(start, "set time zone") {
                    true => Some((conf::TIME_ZONE, parser.whole(span.from(start + 3), Parser::string)?)),
                    false => text
                        .slice(span.from(start + 1))
                        .split_once('=')
                        .map(|(name, value)| (name.trim(), value.trim().into())),
                }
                .ok_or_else(|| invalid("SET needs a name, `=` and a value").at(start))?;
                check(name, &value).map_err(|fault| fault.at(start))?;
                if name == conf::TIME_ZONE && !views.is_empty() {
                    return Err(unsupported("A time zone that is set after a view").at(start));
                }
                settings.insert(name.into(), value);
            }
        }
        let last = script.last_query();
        if last.merge.is_some() {
            return Err(unsupported("`MERGE`").at(last.statement.start));
        }
        views.extend(parser.whole(last.prefix, Parser::ctes)?);
        let mut query = parser.whole(last.body, Parser::query)?;
        query.ctes.splice(..0, views);
        let zone = settings.get(conf::TIME_ZONE).map_or(Ok(Zone::UTC), |name| Zone::named(name))?;
        let mut session = Self { settings, zone, database, query, tables: Vec::new() };
        let is_defined = |path: &[String]| parser.defined.iter().any(|name| path.len() == 1 && same(name, &path[0]));
        session.tables =
            parser.tables.iter().map(|path| (session.qualified(path), is_defined(path))).unique().collect();
        Ok(session)
    }

    pub fn qualified(&self, path: &[String]) -> String {
        self.database.iter().filter(|_| path.len() == 1).chain(path).join(".")
    }
}
