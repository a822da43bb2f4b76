//! Java's regular expressions, and `LIKE`.

use std::rc::Rc;

use fancy_regex::{Captures, Regex};
use unskew_core::words::quoted;

use super::{
    Call, Datum, Fault, Function, Outcome,
    Shape::{self, *},
    collections, function, ok, planned,
};

const PATTERN: Shape = Shape::Regex;
const LINE_ENDS: [char; 5] = ['\n', '\r', '\u{85}', '\u{2028}', '\u{2029}'];

pub(super) const ALL: &[Function] = &[
    function("rlike regexp regexp_like", &[Text, PATTERN], Boolean, |a| {
        ok(regex(a, a[0].text(), a[1].text())?.is_match(a[0].text()).map_err(gave_up)?)
    }),
    function("regexp_extract", &[Text, PATTERN, Int], Text, |a| {
        matches(a, a[0].text(), a[1].text(), 1)?
            .first()
            .map_or(ok(""), |found| group(found, a.int_or(2, 1)).map(Datum::from))
    })
    .least(2),
    function("regexp_extract_all", &[Text, PATTERN, Int], Texts, |a| {
        matches(a, a[0].text(), a[1].text(), usize::MAX)?.iter().map(|found| group(found, a.int_or(2, 1))).collect()
    })
    .least(2),
    function("regexp_substr", &[Text, PATTERN], Text, |a| {
        let first = matches(a, a[0].text(), a[1].text(), 1)?.pop();
        ok(first.map(|found| &a[0].text()[span(&found)]).filter(|found| !found.is_empty()))
    }),
    function("regexp_count", &[Text, PATTERN], Int, |a| ok(matches(a, a[0].text(), a[1].text(), usize::MAX)?.len())),
    function("regexp_replace", &[Text, PATTERN, Text], Text, replace),
    function("split", &[Text, PATTERN, Int], Texts, |a| match (a[0].text(), a[1].text(), a.int_or(2, -1)) {
        (text, "", ..=0) if !text.is_empty() => Ok(text.chars().map(String::from).collect()),
        (text, "", _) if !text.is_empty() => Err(Fault::Unsupported("`split` into letters with a limit".into())),
        (text, pattern, most) => Ok(split(a, text, pattern, most)?.into_iter().collect()),
    })
    .least(2),
    planned("str_to_map", |a| {
        let entry = |text| {
            let parts = split(a, text, a.text_or(2, ":"), 2)?;
            Ok([Datum::from(parts[0]), parts.get(1).copied().into()])
        };
        collections::map(
            split(a, a[0].text(), a.text_or(1, ","), -1)?.into_iter().map(entry).collect::<Outcome<Vec<_>>>()?,
        )
    }),
    planned("like", |a| {
        ok(a.compiled(a[1].text(), false, || like(a[1].text(), a[2].text()))?.is_match(a[0].text()).map_err(gave_up)?)
    }),
];

fn gave_up(_: fancy_regex::Error) -> Fault {
    Fault::Unsupported("A regular expression that backtracks so much".into())
}

fn regex(a: &Call, text: &str, pattern: &str) -> Outcome<Rc<Regex>> {
    let ends_a_line = text.ends_with(LINE_ENDS);
    a.compiled(pattern, ends_a_line, || compile(pattern, ends_a_line))
}

fn span(found: &Captures<str>) -> std::ops::Range<usize> {
    found.get(0).map_or(0..0, |whole| whole.range())
}

/// Unlike Rust, Java finds an empty match right after another.
fn matches<'t>(a: &Call, text: &'t str, pattern: &str, most: usize) -> Outcome<Vec<Captures<'t, str>>> {
    let (regex, mut all, mut from) = (regex(a, text, pattern)?, Vec::new(), 0);
    while all.len() < most
        && from <= text.len()
        && let Some(found) = regex.captures_from_pos(text, from).map_err(gave_up)?
    {
        let own = span(&found);
        if own.is_empty() && text[own.end..].starts_with(|next: char| next.len_utf16() > 1) && matches_anywhere(&regex)
        {
            return Err(Fault::Unsupported(
                "An empty match, which Java also finds between the halves of an emoji,".into(),
            ));
        }
        from = own.end + if own.is_empty() { text[own.end..].chars().next().map_or(1, char::len_utf8) } else { 0 };
        a.reserve(all.len() as i64, 128)?;
        all.push(found);
    }
    Ok(all)
}

fn matches_anywhere(regex: &Regex) -> bool {
    regex
        .find_from_pos("\u{fffd}\u{fffd}", '\u{fffd}'.len_utf8())
        .is_ok_and(|found| found.is_some_and(|own| own.range().is_empty() && own.end() == '\u{fffd}'.len_utf8()))
}

fn group<'t>(found: &Captures<'t, str>, index: i64) -> Outcome<&'t str> {
    match usize::try_from(index) {
        Ok(index) if index < found.len() => Ok(found.get(index).map_or("", |group| group.as_str())),
        _ => Err(format!("the regular expression has no group {index}").into()),
    }
}

fn split<'t>(a: &Call, text: &'t str, pattern: &str, most: i64) -> Outcome<Vec<&'t str>> {
    let (mut parts, mut start) = (Vec::new(), 0);
    let marks = matches(a, text, pattern, usize::MAX)?;
    for mark in
        marks.iter().map(span).filter(|mark| mark.end > 0).take(if most > 0 { most as usize - 1 } else { usize::MAX })
    {
        parts.push(&text[start..mark.start]);
        start = mark.end;
    }
    parts.push(&text[start..]);
    Ok(parts)
}

fn replace(a: &Call) -> Outcome {
    let (text, mut out, mut start) = (a[0].text(), String::new(), 0);
    for found in matches(a, text, a[1].text(), usize::MAX)? {
        out.push_str(&text[start..span(&found).start]);
        start = span(&found).end;
        let mut letters = a[2].text().chars().peekable();
        while let Some(letter) = letters.next() {
            match letter {
                '\\' => out.push(letters.next().ok_or("the replacement ends with a backslash")?),
                '$' if letters.peek() == Some(&'{') => return Err(Fault::Unsupported("A group by its name".into())),
                '$' => {
                    let first = letters.next().and_then(|digit| digit.to_digit(10));
                    let mut index = first.ok_or("a `$` in the replacement is followed by no group")?;
                    while let Some(longer) = letters.peek().and_then(|digit| Some(index * 10 + digit.to_digit(10)?))
                        && (longer as usize) < found.len()
                    {
                        index = longer;
                        letters.next();
                    }
                    out.push_str(group(&found, index.into())?);
                    a.reserve(out.len() as i64, 1)?;
                }
                _ => out.push(letter),
            }
        }
        a.reserve(out.len() as i64, 1)?;
    }
    ok(out + &text[start..])
}

fn literally(letter: char) -> String {
    format!("\\x{{{:x}}}", u32::from(letter))
}

fn like(pattern: &str, escape: &str) -> Outcome<Regex> {
    let (mut out, mut letters) = (String::from("(?s)\\A"), pattern.chars());
    while let Some(letter) = letters.next() {
        out.push_str(&match letter {
            _ if escape.starts_with(letter) => match letters.next() {
                Some(next) if next == letter || next == '%' || next == '_' => literally(next),
                _ => Err(format!("in {}, the escape is followed by neither %, _ nor itself", quoted(pattern)))?,
            },
            '%' => ".*".into(),
            '_' => ".".into(),
            _ => literally(letter),
        });
    }
    Regex::new(&(out + "\\z")).map_err(|_| Fault::Unsupported(format!("The pattern {}", quoted(pattern))))
}

/// Before a text's last line break, Java's `$` matches too, which only the slower engine can say.
pub fn compile(pattern: &str, ends_a_line: bool) -> Outcome<Regex> {
    let regex = translated(pattern, ends_a_line).and_then(|own| Regex::new(&own).ok());
    regex.ok_or_else(|| Fault::Unsupported(format!("The regular expression {}", quoted(pattern))))
}

/// What follows a backslash. Java's classes are of ASCII alone.
fn escaped(rest: &mut &str) -> Option<String> {
    let letter = rest.chars().next()?;
    *rest = &rest[letter.len_utf8()..];
    let negation = if letter.is_ascii_uppercase() { "^" } else { "" };
    Some(match letter {
        'd' | 'D' => format!("[{negation}0-9]"),
        'w' | 'W' => format!("[{negation}0-9A-Za-z_]"),
        's' | 'S' => format!("[{negation} \\t\\n\\x0b\\x0c\\r]"),
        'p' | 'P' => {
            let (class, after) = rest.strip_prefix('{')?.split_once('}')?;
            *rest = after;
            match class {
                "Alpha" | "Alnum" | "ASCII" | "Blank" | "Cntrl" | "Digit" | "Graph" | "Lower" | "Print" | "Punct"
                | "Space" | "Upper" | "XDigit" => format!("[{negation}[:{}:]]", class.to_lowercase()),
                _ => (class.len() <= 2).then(|| format!("\\{letter}{{{class}}}"))?,
            }
        }
        'Q' => {
            let (text, after) = rest.split_once("\\E").unwrap_or((rest, ""));
            *rest = after;
            text.chars().map(literally).collect()
        }
        'u' | 'x' => {
            let (code, after) = rest.split_at_checked(if letter == 'u' { 4 } else { 2 })?;
            *rest = after;
            literally(char::from_u32(u32::from_str_radix(code, 16).ok()?)?)
        }
        '1'..='9' if !rest.starts_with(|next: char| next.is_ascii_digit()) => format!("\\{letter}"),
        'A' | 'z' | 'b' | 'B' | 't' | 'n' | 'r' | 'f' => format!("\\{letter}"),
        _ => (!letter.is_ascii_alphanumeric()).then(|| literally(letter))?,
    })
}

/// `None` for what is not known to mean the same.
fn translated(pattern: &str, ends_a_line: bool) -> Option<String> {
    let flags = ["(?i)", "(?s)", "(?is)", "(?si)"].into_iter().find(|flags| pattern.starts_with(flags)).unwrap_or("");
    let (mut out, mut rest, mut classes) = (String::from(flags), &pattern[flags.len()..], 0);
    // Java folds the case of ASCII alone.
    if flags.contains('i') && (!pattern.is_ascii() || pattern.contains("\\p") || pattern.contains("\\u")) {
        return None;
    }
    let line_ends: String = LINE_ENDS.into_iter().map(literally).collect();
    while let Some(letter) = rest.chars().next() {
        rest = &rest[letter.len_utf8()..];
        let opens_class = classes > 0 && (out.ends_with('[') || out.ends_with("[^"));
        let part = match (letter, classes) {
            ('\\', _) => escaped(&mut rest)?,
            ('[', _) if !rest.starts_with(':') => {
                classes += 1;
                "[".into()
            }
            ('[', 0) => {
                classes += 1;
                rest = &rest[1..];
                format!("[{}", literally(':'))
            }
            ('[', _) => return None,
            (']', 1..) if !opens_class => {
                classes -= 1;
                "]".into()
            }
            ('-', 1..) if rest.starts_with('-') => return None,
            // After a class of its own, as in `[\w-.]`, a dash starts no range.
            ('-', 1..) if out.ends_with(']') => literally(letter),
            (']' | '~', _) => literally(letter),
            ('.', 0) if !flags.contains('s') => format!("[^{line_ends}]"),
            ('$', 0) if ends_a_line => format!("(?:(?=\\r\\n\\z)|(?!(?<=\\r)\\n)(?=[{line_ends}]?\\z))"),
            ('{', 0) if !rest.starts_with(|next: char| next.is_ascii_digit()) => return None,
            ('(', 0) if rest.starts_with('?') && !rest[1..].starts_with([':', '=', '!', '<', '>']) => return None,
            _ => letter.into(),
        };
        out.push_str(&part);
    }
    Some(out)
}
