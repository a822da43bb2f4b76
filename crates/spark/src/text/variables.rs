//! `${name}`. Spark gets its value, and the advice keeps its name.
//!
//! A draft holds each value between two marks, so that it can be copied like any other text and
//! still be found again.

use std::{collections::BTreeMap, ops::Range};

use unskew_core::words::quoted;

use super::tokens::lex;

/// These code points are noncharacters, which Unicode reserves for a program's own use.
const OPEN: char = '\u{fdd0}';
const VALUE: char = '\u{fdd1}';
const CLOSE: char = '\u{fdd2}';

pub fn has_marks(text: &str) -> bool {
    text.contains([OPEN, VALUE, CLOSE])
}

/// A variable, where its value stands in the expanded text.
pub struct Use {
    pub written: String,
    pub bytes: Range<usize>,
}

pub fn bare_name(name: &str) -> &str {
    ["hivevar:", "hiveconf:"].iter().find_map(|prefix| name.strip_prefix(prefix)).unwrap_or(name)
}

/// Appends `text` to `out`, with its variables' values. This is not left to Spark, which would also fill in its own
/// environment.
pub fn expand(
    (text, first_line): (&str, usize),
    values: &BTreeMap<String, String>,
    out: &mut String,
    uses: &mut Vec<Use>,
) -> Result<(), String> {
    let tokens = if text.contains("${") { lex(text) } else { Vec::new() };
    let is_in_comment = |byte: usize| {
        let gap = tokens.partition_point(|token| token.bytes.start <= byte).checked_sub(1);
        let gap = gap.map_or(0, |before| tokens[before].bytes.end);
        gap <= byte && text[gap..byte].rsplit_once("/*+").is_none_or(|(_, hint)| hint.contains("*/"))
    };
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        let start = text.len() - after.len() - "${".len();
        let line = || first_line + text[..start].matches('\n').count();
        // A comment needs no value. Spark gets it without the `$`, and so substitutes nothing there.
        let (written, value, after) = if is_in_comment(start) {
            ("${".to_owned(), "{", after)
        } else {
            let (name, after) =
                after.split_once('}').ok_or_else(|| format!("The `${{` at line {} does not close.", line()))?;
            let written = format!("${{{name}}}");
            let value = values.get(name).or(values.get(bare_name(name))).ok_or_else(|| {
                format!("{} has no value, at line {}. Give one in `variables`.", quoted(&written), line())
            })?;
            (written, value.as_str(), after)
        };
        out.push_str(before);
        uses.push(Use { written, bytes: out.len()..out.len() + value.len() });
        out.push_str(value);
        rest = after;
    }
    out.push_str(rest);
    Ok(())
}

/// A piece of the expanded text, with the marks that fall in it.
pub fn marked(source: &str, piece: Range<usize>, uses: &[Use], is_last: bool) -> String {
    let mut out = String::new();
    let mut at = piece.start;
    let first = uses.partition_point(|used| used.bytes.end < piece.start);
    for (number, used) in uses.iter().enumerate().skip(first).take_while(|(_, used)| used.bytes.start <= piece.end) {
        let opens = piece.contains(&used.bytes.start) || (is_last && used.bytes.start == piece.end);
        let closes = if used.bytes.is_empty() { opens } else { piece.contains(&(used.bytes.end - 1)) };
        if opens {
            out.push_str(&format!("{}{OPEN}{number}{VALUE}", &source[at..used.bytes.start]));
            at = used.bytes.start;
        }
        if closes {
            out.push_str(&format!("{}{CLOSE}", &source[at..used.bytes.end]));
            at = used.bytes.end;
        }
    }
    out + &source[at..piece.end]
}

/// Marked text as Spark is to get it.
pub fn expanded(marked: &str) -> String {
    let mut pieces = marked.split(OPEN);
    let first = pieces.next().unwrap_or_default();
    let rest = pieces.map(|piece| piece.split_once(VALUE).map_or(piece, |(_, rest)| rest));
    std::iter::once(first).chain(rest).collect::<String>().replace(CLOSE, "")
}

/// Marked text as the user is to get it, and whether a patch has cut into some variable's value.
pub fn restored(marked: &str, source: &str, uses: &[Use]) -> (String, bool) {
    let mut pieces = marked.split(OPEN);
    let mut out = pieces.next().unwrap_or_default().to_owned();
    let mut is_cut = false;
    for (number, rest) in pieces.filter_map(|piece| piece.split_once(VALUE)) {
        let used = number.parse().ok().and_then(|number: usize| uses.get(number));
        match used.zip(rest.split_once(CLOSE)) {
            Some((used, (value, after))) if *value == source[used.bytes.clone()] => out.extend([&used.written, after]),
            _ => {
                out.push_str(rest);
                is_cut = true;
            }
        }
    }
    (out.replace(CLOSE, ""), is_cut)
}
