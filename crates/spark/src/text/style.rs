//! Makes a patch look like the text around it: in its letter case, its indentation, and the length of its lines.

use std::collections::HashSet;

use itertools::Itertools;

use super::tokens::{Kind, Text, lex};

const MAX_LINE_CHARS: usize = 119;
/// A line is not broken so early that little more than its indentation would stay.
const MIN_CHARS_KEPT: usize = 16;
/// The words that patches write in capitals.
const KEYWORDS: &str = "ALL AND ANTI AS ASC BETWEEN BIGINT BOOLEAN BY CASE CAST CROSS CURRENT DATE DECIMAL DESC DISTINCT \
    DISTRIBUTE DIV DOUBLE ELSE END EXISTS FIRST FLOAT FOLLOWING FROM FULL GROUP HAVING IF IN INT IS JOIN LAST LATERAL \
    LEFT NATURAL NOT NULL NULLS ON OR ORDER OVER PARTITION PRECEDING RIGHT ROW ROWS SELECT SEMI SMALLINT SORT STRING THEN \
    TIMESTAMP TIMESTAMP_NTZ TINYINT TRUE UNBOUNDED UNION VIEW WHEN WHERE WITH";
const HINTS: [&str; 4] = ["BROADCAST", "SHUFFLE_HASH", "REBALANCE", "REPARTITION"];
const STARTS_A_CLAUSE: [&str; 17] = [
    "and", "cross", "else", "from", "full", "group", "having", "lateral", "left", "on", "or", "order", "over", "right",
    "union", "when", "where",
];

pub fn is_keyword(word: &str) -> bool {
    KEYWORDS.split(' ').any(|keyword| keyword == word)
}

pub struct Style {
    /// The keywords to write in lower case. One that the user has in capitals anywhere may be a name, and stays.
    lowered: HashSet<&'static str>,
    /// One step of indentation.
    pub indent: String,
    pub line_end: &'static str,
}

impl Style {
    pub fn of(text: &Text) -> Self {
        let words = (0..text.tokens.len()).map(|token| text.at(token)).counts();
        let uses = |word: &str| words.get(word).copied().unwrap_or(0);
        let is_lower = uses("select") + uses("from") > uses("SELECT") + uses("FROM");
        let indents = text.source.lines().filter(|line| !line.trim().is_empty()).map(indentation).collect_vec();
        let steps = indents.iter().tuple_windows().filter_map(|(above, below)| below.strip_prefix(above));
        let steps = steps.filter(|step| ["\t", "  ", "   ", "    "].contains(step)).counts();
        Self {
            lowered: KEYWORDS.split(' ').chain(HINTS).filter(|word| is_lower && uses(word) == 0).collect(),
            indent: steps.into_iter().max_by_key(|&(step, count)| (count, step)).map_or("  ", |(step, _)| step).into(),
            line_end: if text.source.contains("\r\n") { "\r\n" } else { "\n" },
        }
    }

    /// A piece of a patch in the user's letter case.
    pub fn cased(&self, sql: &str) -> String {
        let mut cased = sql.to_owned();
        if self.lowered.is_empty() {
            return cased;
        }
        let mut end = 0;
        for token in lex(sql).into_iter().map(Some).chain([None]) {
            let gap = end..token.as_ref().map_or(sql.len(), |token| token.bytes.start);
            if sql[gap.clone()].trim_start().starts_with("/*+") {
                for (at, hint) in HINTS.iter().flat_map(|hint| sql[gap.clone()].match_indices(hint)) {
                    let word = gap.start + at..gap.start + at + hint.len();
                    if sql[word.end..].starts_with('(') {
                        cased[word].make_ascii_lowercase();
                    }
                }
            }
            let Some(token) = token else { break };
            let is_qualified = sql[..token.bytes.start].ends_with('.');
            if token.kind == Kind::Word && !is_qualified && self.lowered.contains(&sql[token.bytes.clone()]) {
                cased[token.bytes.clone()].make_ascii_lowercase();
            }
            end = token.bytes.end;
        }
        cased
    }

    /// Breaks the long lines of a patched text at spaces between tokens. The lines of `original` stay as they are.
    pub fn wrapped(&self, patched: &str, original: &str) -> String {
        let own_lines: HashSet<&str> = original.lines().collect();
        let mut breaks = breaks(patched).into_iter().peekable();
        let mut wrapped = String::new();
        let mut end = 0;
        for line in patched.split_inclusive('\n') {
            let mut start = end;
            end += line.len();
            let in_line = breaks.peeking_take_while(|place| place.space.end < end).collect_vec();
            let is_own = own_lines.contains(line.trim_end_matches(['\r', '\n']));
            let mut indent = String::new();
            let base_depth = in_line.iter().map(|place| place.depth).min().unwrap_or(0);
            loop {
                let width = |until: usize| indent.len() + patched[start..until].trim_end().chars().count();
                let ahead = &in_line[in_line.partition_point(|place| place.space.start <= start)..];
                let fitting = ahead.iter().take_while(|place| width(place.space.start) <= MAX_LINE_CHARS);
                let worthwhile =
                    fitting.filter(|place| patched[start..place.space.start].trim().len() >= MIN_CHARS_KEPT);
                let is_long = !is_own && width(end) > MAX_LINE_CHARS;
                let best = worthwhile.min_by_key(|place| {
                    place.penalty * 20 + MAX_LINE_CHARS - width(place.space.start).min(MAX_LINE_CHARS)
                });
                let Some(place) = best.filter(|_| is_long) else { break };
                wrapped.extend([&indent, &patched[start..place.space.start], self.line_end]);
                indent = indentation(line).to_owned() + &self.indent.repeat(1 + (place.depth - base_depth).min(2));
                start = place.space.end;
            }
            wrapped.extend([&indent, &patched[start..end]]);
        }
        wrapped
    }
}

pub fn indentation(line: &str) -> &str {
    &line[..line.len() - line.trim_start_matches([' ', '\t']).len()]
}

/// A place where a line can be broken.
struct Break {
    space: std::ops::Range<usize>,
    /// How many brackets are open.
    depth: usize,
    /// It is lowest outside brackets, after a comma or before a clause.
    penalty: usize,
}

fn breaks(sql: &str) -> Vec<Break> {
    let mut depth = 0_usize;
    let mut found = Vec::new();
    for (before, after) in lex(sql).into_iter().tuple_windows() {
        let [first, second] = [&before, &after].map(|token| &sql[token.bytes.clone()]);
        depth = (depth + usize::from(first == "(")).saturating_sub(usize::from(first == ")"));
        let space = before.bytes.end..after.bytes.start;
        let is_clause = STARTS_A_CLAUSE.iter().any(|word| second.eq_ignore_ascii_case(word))
            && !["join", "preceding", "row"].iter().any(|word| first.eq_ignore_ascii_case(word));
        if !space.is_empty() && sql[space.clone()].bytes().all(|byte| byte == b' ') {
            let awkwardness = match first {
                _ if second.eq_ignore_ascii_case("over") => 3,
                _ if is_clause => 0,
                "," if !second.starts_with(|letter: char| letter.is_ascii_digit()) => 1,
                _ => 8,
            };
            found.push(Break { space, depth, penalty: 3 * depth + awkwardness });
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    fn style(sql: &str) -> Style {
        Style::of(&Text::new(sql.into()))
    }

    #[test]
    fn only_keywords_take_the_users_case() {
        let patch = "SELECT /*+ BROADCAST(LEFT) */ t.END, `IF`, 'AND', DATE FROM t";
        assert_eq!(
            style("select DATE from t").cased(patch),
            "select /*+ broadcast(LEFT) */ t.END, `IF`, 'AND', DATE from t"
        );
        assert_eq!(style("SELECT 1 FROM t").cased(patch), patch);
    }

    #[test]
    fn wrapping_changes_only_the_spaces_of_new_lines() {
        let own = format!("select {}1", "'a b', ".repeat(40));
        let added = format!("\tfrom ({}) -- a b", ["'c d e'"; 60].join(", "));
        let original = format!("{own}\n\tfrom t");
        let wrapped = style(&original).wrapped(&format!("{own}\n{added}"), &original);
        let (first, rest) = wrapped.split_once('\n').unwrap();
        assert_eq!((first, rest.split("\n\t\t").map(str::trim).join(" ")), (&*own, added.trim().into()));
        assert!(rest.lines().all(|line| line.len() < 120), "{rest}");
    }
}
