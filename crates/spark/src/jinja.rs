//! Carries a patch from a dbt model's compiled SQL over to its Jinja source.
//!
//! Each Jinja tag, or block with its body, becomes a variable whose value is what it was compiled to. The advice keeps a
//! variable's name wherever a patch copies it, so putting the tags back gives the patched source.

use std::ops::Range;

use itertools::Itertools;
use similar::{DiffTag, TextDiff};

use crate::{
    conf::Settings,
    text::{Span, Text},
};

const BLOCKS: [&str; 7] = ["if", "for", "macro", "call", "filter", "raw", "snapshot"];
const CLAUSE_WORDS: [&str; 9] = ["and", "or", "where", "join", "from", "select", "group", "on", "union"];

struct Tag {
    /// Its text in the source.
    jinja: String,
    /// How it is written as a variable. That has as many lines as the tag, so that reports give the source's lines.
    variable: String,
    line: usize,
    /// Whether it may stand for a clause or a part of one, and for something else in another run.
    is_structural: bool,
}

pub struct Template {
    /// The source with a variable in place of each tag.
    pub sql: String,
    pub variables: Settings,
    tags: Vec<Tag>,
}

/// Where the tags are. A block reaches to its end. Tags with only space between them are one, since nothing tells where
/// the first one's value ends.
fn find_tags(source: &str) -> Option<Vec<Range<usize>>> {
    let mut tags: Vec<Range<usize>> = Vec::new();
    let mut depth = 0_usize;
    let mut at = 0;
    while let Some((start, closing)) = source[at..].match_indices('{').find_map(|(offset, _)| {
        let closing = match source.as_bytes().get(at + offset + 1)? {
            b'{' => "}}",
            b'%' => "%}",
            b'#' => "#}",
            _ => return None,
        };
        Some((at + offset, closing))
    }) {
        at = start + 2 + source[start + 2..].find(closing)? + 2;
        match tags.last_mut() {
            Some(last) if depth > 0 || source[last.end..start].trim().is_empty() => last.end = at,
            _ => tags.push(start..at),
        }
        let inside = source[start + 2..at - 2].trim_matches(['-', '+']).trim();
        let word = inside.split(|letter: char| !letter.is_ascii_alphabetic()).next().filter(|_| closing == "%}");
        match word {
            Some(word) if BLOCKS.contains(&word) || word == "set" && !inside.contains('=') => depth += 1,
            Some(word) if word.starts_with("end") => depth = depth.checked_sub(1)?,
            _ => {}
        }
    }
    (depth == 0).then_some(tags)
}

/// Where `literal` ends if `text` starts with it. Any run of spaces matches any other.
fn match_at(text: &str, literal: &str) -> Option<usize> {
    let mut rest = text;
    for word in literal.split_whitespace() {
        rest = rest.trim_start().strip_prefix(word)?;
    }
    Some(text.len() - rest.len())
}

/// The first place at or after `from` where the compiled text has a literal. The last literal must end the text.
fn find_literal(compiled: &str, from: usize, literal: &str, is_last: bool) -> Option<Range<usize>> {
    let Some(first_word) = literal.split_whitespace().next() else {
        return Some(if is_last { compiled.len()..compiled.len() } else { from..from });
    };
    compiled[from..].match_indices(first_word).find_map(|(offset, _)| {
        let end = from + offset + match_at(&compiled[from + offset..], literal)?;
        (!is_last || compiled[end..].trim().is_empty()).then_some(from + offset..end)
    })
}

fn line_of(text: &str, byte: usize) -> usize {
    1 + text[..byte].matches('\n').count()
}

impl Template {
    /// The error says where the two texts do not fit together.
    pub fn align(source: &str, compiled: &str) -> Result<Self, String> {
        let places = find_tags(source).ok_or("it has a Jinja tag or block that does not close")?;
        let starts = [0].into_iter().chain(places.iter().map(|place| place.end));
        let literals = starts.zip(places.iter().map(|place| place.start).chain([source.len()])).collect_vec();
        let mut template = Self { sql: String::new(), variables: Settings::new(), tags: Vec::new() };
        let mut matched_until = 0;
        for (index, &(start, end)) in literals.iter().enumerate() {
            let literal = &source[start..end];
            let found = find_literal(compiled, matched_until, literal, index == places.len());
            let between = found.as_ref().map(|found| compiled[matched_until..found.start].trim());
            // dbt may put a comment in front.
            let fits = |between: &&str| index > 0 || Text::new((*between).into()).tokens.is_empty();
            let (Some(found), Some(between)) = (found, between.filter(fits)) else {
                let line = line_of(source, start + literal.len() - literal.trim_start().len());
                return Err(format!(
                    "its text from line {line} on is not in the compiled file. Compile it again. An ephemeral model among its inputs also causes this"
                ));
            };
            if let Some(place) = index.checked_sub(1).map(|before| places[before].clone()) {
                template.add_tag(&source[place.clone()], line_of(source, place.start), between);
            }
            template.sql += literal;
            matched_until = found.end;
        }
        Ok(template)
    }

    fn add_tag(&mut self, jinja: &str, line: usize, value: &str) {
        let name = format!("jinja{}{}", self.tags.len(), "\n".repeat(jinja.matches('\n').count()));
        let text = Text::new(value.into());
        let has_clause = text.top(Span::new(0, text.tokens.len())).any(|token| text.is_any(token, &CLAUSE_WORDS));
        let is_comment = jinja.starts_with("{#") && jinja.find("#}") == Some(jinja.len() - 2);
        let is_structural = jinja.contains("{%") || has_clause || value.is_empty() && !is_comment;
        // A comment at a value's end would swallow what follows it on the source's line.
        let ends_in_a_comment = text.source[text.gap(text.tokens.len())].contains("--");
        let variable = format!("${{{name}}}");
        self.sql += &variable;
        self.variables.insert(name, if ends_in_a_comment { format!("{value}\n") } else { value.into() });
        self.tags.push(Tag { jinja: jinja.into(), variable, line, is_structural });
    }

    /// Some text of the advice with the tags back in it.
    pub fn restored(&self, sql: &str) -> String {
        self.tags.iter().fold(sql.to_owned(), |sql, tag| sql.replace(&tag.variable, &tag.jinja))
    }

    /// Why a patched text must not be carried over, if so. A patch that copies a select's clauses would copy them only
    /// as they were compiled this time.
    pub fn obstacle(&self, patched: &str) -> Option<String> {
        let blanked = |sql: String, tag: &Tag| sql.replace(&tag.variable, &" ".repeat(tag.variable.len()));
        let text = Text::new(self.tags.iter().fold(self.sql.clone(), blanked));
        let brackets = (0..text.tokens.len()).filter(|&token| text.opens_query(token));
        let queries = brackets.map(|token| text.gap(token).end..text.gap(text.past(token)).start).collect_vec();
        let query_at = |byte: usize| queries.iter().rposition(|query| query.contains(&byte));
        let first_select = (0..text.tokens.len()).find(|&token| text.is_any(token, &["select", "with"]));
        let start = first_select.map_or(0, |token| text.gap(token).end);
        let structural = self
            .tags
            .iter()
            .filter(|tag| tag.is_structural)
            .filter_map(|tag| Some((tag, self.sql.find(&tag.variable)?)));
        // No patch copies a select's items, so the Jinja among them is harmless.
        let is_among_items = |byte: usize| {
            let before = (0..text.tokens.len()).take_while(|&token| text.gap(token).end < byte);
            let keyword = before.filter(|&token| {
                text.is_any(token, &["select", "from"]) && query_at(text.gap(token).end) == query_at(byte)
            });
            keyword.last().is_some_and(|token| text.is(token, "select"))
        };
        let structural = structural.filter(|&(_, byte)| byte > start && !is_among_items(byte)).collect_vec();

        let [old, new] = [&*self.sql, patched].map(|sql| sql.split_inclusive('\n').collect_vec());
        let froms = |lines: &[&str]| {
            let text = Text::new(lines.concat());
            (0..text.tokens.len()).filter(|&token| text.is(token, "from")).count()
        };
        TextDiff::from_slices(&old, &new).ops().iter().find_map(|operation| {
            let (tag, old_lines, new_lines) = operation.as_tag_tuple();
            if tag == DiffTag::Equal || froms(&new[new_lines]) <= froms(&old[old_lines.clone()]) {
                return None;
            }
            let [first, last] = [old_lines.start, old_lines.end].map(|line| old[..line].concat().len());
            let is_near = |byte: usize| (first..last).contains(&byte) || [first, last].iter().any(|&edge| query_at(edge) == query_at(byte));
            let (tag, _) = structural.iter().find(|&&(_, byte)| is_near(byte))?;
            Some(format!(
                "The change at line {} moves or repeats clauses of its select, and the Jinja at line {} can change those from run to run. Move that Jinja into a CTE of its own",
                old_lines.start + 1,
                tag.line
            ))
        })
    }
}

/// The settings as a dbt hook, since a model can hold no `SET`.
pub fn pre_hook(settings: &Settings) -> String {
    let statements = settings.iter().map(|(name, value)| format!("    \"SET {name}={value}\",\n"));
    format!("{{{{ config(pre_hook=[\n{}]) }}}}\n", statements.format(""))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SOURCE: &str = "{{ config(\n  materialized='table') }}\nwith a as (\n  select * from {{ ref('orders') }}\n  {% if is_incremental() %}where day = '{{ var('day') }}'{% endif %}\n)\nselect k\nfrom a -- {{ this }}\n";
    const COMPILED: &str = "/* dbt */\n\nwith a as (\n  select * from shop.orders\n  where day = '2024-02-29'\n)\nselect k\nfrom a -- shop.model";

    #[test]
    fn tags_become_variables_and_come_back() {
        let template = Template::align(SOURCE, COMPILED).unwrap();
        let values = template.variables.values().collect_vec();
        assert_eq!(values, ["/* dbt */", "shop.orders\n  where day = '2024-02-29'", "shop.model"]);
        assert_eq!((template.restored(&template.sql), template.sql.lines().count()), (SOURCE.into(), 8));
    }

    #[test]
    fn a_stale_compiled_file_is_named_by_the_line() {
        let fault = Template::align(SOURCE, &COMPILED.replace("select k", "select j")).err().unwrap();
        assert!(fault.starts_with("its text from line 6 on"), "{fault}");
    }

    #[test]
    fn a_select_with_a_block_is_not_copied() {
        let template = Template::align(SOURCE, COMPILED).unwrap();
        let obstacle = |old: &str, new: &str| template.obstacle(&template.sql.replace(old, new));
        assert_eq!(obstacle("from a", "from (select * from a) a"), None);
        assert_eq!(obstacle("  select *", "  select /*+ rebalance */ *"), None);
        assert!(obstacle("select * from", "select * from (select 1 from b),").unwrap().contains("Jinja at line 4"));
    }
}
