//! Functions of text. Positions count characters, from 1.

use itertools::Itertools;
use unskew_core::words::quoted;

use super::{
    Call, Datum, Fault, Function, Outcome,
    Shape::*,
    casts::{shown, utf8},
    exact::{Exact, Rounding},
    function, ok, planned,
};

pub(super) const ALL: &[Function] = &[
    function("length len char_length character_length", &[Text], Int, |a| ok(a[0].text().chars().count())),
    function("length octet_length", &[Binary], Int, |a| ok(a[0].bytes().len())),
    function("octet_length", &[Text], Int, |a| ok(a[0].bytes().len())),
    function("lower lcase", &[Text], Text, |a| ok(a[0].text().to_lowercase())),
    function("upper ucase", &[Text], Text, |a| ok(a[0].text().to_uppercase())),
    function("initcap", &[Text], Text, |a| ok(a[0].text().to_lowercase().split(' ').map(capitalized).join(" "))),
    function("substr substring", &[Text, Int, Int], Text, |a| {
        ok(substring(a[0].text(), a[1].int(), a.int_or(2, i32::MAX.into())))
    })
    .least(2),
    function("left", &[Text, Int], Text, |a| ok(substring(a[0].text(), 1, a[1].int()))),
    function("right", &[Text, Int], Text, |a| ok(substring(a[0].text(), -a[1].int(), a[1].int()))),
    function("btrim", &[Text, Text], Text, |a| ok(a[0].text().trim_matches(among(a.text_or(1, " "))))).least(1),
    function("trim", &[Text, Text], Text, |a| ok(trimmed(a).trim_matches(trimming(a)))).least(1),
    function("ltrim", &[Text, Text], Text, |a| ok(trimmed(a).trim_start_matches(trimming(a)))).least(1),
    function("rtrim", &[Text, Text], Text, |a| ok(trimmed(a).trim_end_matches(trimming(a)))).least(1),
    function("lpad", &[Text, Int, Text], Text, |a| padded(a).map(|(text, pad)| (pad + text).into())).least(2),
    function("rpad", &[Text, Int, Text], Text, |a| padded(a).map(|(text, pad)| format!("{text}{pad}").into())).least(2),
    function("concat", &[Text], Text, |a| ok(a.args.iter().map(Datum::text).collect::<String>())).repeats(),
    planned("concat_ws", |a| {
        let parts = a.args[1..]
            .iter()
            .flat_map(|own| if let Datum::List(items) = own { items } else { std::slice::from_ref(own) });
        joined(a, parts.filter_map(Datum::present).map(Datum::text).collect(), a[0].text())
    })
    .nulls_from(1),
    function("array_join", &[Texts, Text, Text], Text, |a| {
        let items = a[0].list().iter().filter_map(|item| item.present().or(a.args.get(2)));
        joined(a, items.map(Datum::text).collect(), a[1].text())
    })
    .least(2),
    function("replace", &[Text, Text, Text], Text, |a| joined(a, split(a[0].text(), a[1].text()), a[2].text()))
        .least(2),
    function("translate", &[Text, Text, Text], Text, |a| {
        let place = |letter| a[1].text().chars().position(|own| own == letter);
        let letters =
            a[0].text().chars().filter_map(|own| place(own).map_or(Some(own), |at| a[2].text().chars().nth(at)));
        ok(letters.collect::<String>())
    }),
    function("overlay", &[Text, Text, Int, Int], Text, |a| {
        let (text, start) = (a[0].text(), a[2].int());
        let length = Some(a.int_or(3, -1)).filter(|length| *length >= 0).unwrap_or(a[1].text().chars().count() as i64);
        ok([substring(text, 1, start - 1), a[1].text(), substring(text, start + length, i32::MAX.into())].concat())
    })
    .least(3),
    function("repeat", &[Text, Int], Text, |a| {
        ok(a[0].text().repeat(a.reserve(a[1].int(), a[0].bytes().len() as u64)?))
    }),
    function("space", &[Int], Text, |a| ok(" ".repeat(a.reserve(a[0].int(), 1)?))),
    function("reverse", &[Text], Text, |a| ok(a[0].text().chars().rev().collect::<String>())),
    function("instr", &[Text, Text], Int, |a| ok(locate(a[1].text(), a[0].text(), 1))),
    function("locate position", &[Text, Text, Int], Int, |a| match a.args.get(2) {
        Some(Datum::Null) => ok(0),
        _ => ok(a[0].present().and(a[1].present()).map(|_| locate(a[0].text(), a[1].text(), a.int_or(2, 1)))),
    })
    .least(2)
    .nulls_from(0),
    function("contains", &[Text, Text], Boolean, |a| ok(a[0].text().contains(a[1].text()))),
    function("startswith", &[Text, Text], Boolean, |a| ok(a[0].text().starts_with(a[1].text()))),
    function("endswith", &[Text, Text], Boolean, |a| ok(a[0].text().ends_with(a[1].text()))),
    function("find_in_set", &[Text, Text], Int, |a| {
        ok(a[1].text().split(',').position(|item| item == a[0].text()).map_or(0, |at| at + 1))
    }),
    function("split_part", &[Text, Text, Int], Text, |a| {
        let parts = split(a[0].text(), a[1].text());
        ok(super::collections::place(a[2].int(), parts.len())?.map_or("", |at| parts[at]))
    }),
    function("substring_index", &[Text, Text, Int], Text, |a| {
        ok(substring_index(a[0].text(), a[1].text(), a[2].int()))
    }),
    function("ascii", &[Text], Int, |a| ok(a[0].text().chars().next().map_or(0, u32::from))),
    function("chr char", &[Long], Text, |a| {
        ok((a[0].int() >= 0).then(|| char::from(a[0].int() as u8)).into_iter().collect::<String>())
    }),
    function("levenshtein", &[Text, Text], Int, |a| ok(strsim::levenshtein(a[0].text(), a[1].text()))),
    function("encode", &[Text, Text], Binary, |a| in_utf8(a[1].text()).map(|()| a[0].bytes().to_vec().into())),
    planned("decode", |a| in_utf8(a[1].text()).and(utf8(a[0].bytes())).map(Datum::from)),
    function("format_string printf", &[Text, Any], Text, format_string).least(1).repeats().nulls_from(1),
];

fn among(letters: &str) -> impl Fn(char) -> bool {
    move |letter| letters.contains(letter)
}

/// With two arguments, the letters to trim come first.
fn trimming(a: &Call) -> impl Fn(char) -> bool {
    among(if a.args.len() == 2 { a[0].text() } else { " " })
}

fn trimmed<'a>(a: &'a Call) -> &'a str {
    a[a.args.len() - 1].text()
}

fn capitalized(word: &str) -> String {
    let mut letters = word.chars();
    // Digraphs have a title case of their own, and Georgian has none.
    let mut first = letters.next().into_iter().flat_map(|letter| match letter {
        'ǆ' | 'ǉ' | 'ǌ' | 'ǳ' => char::from_u32(u32::from(letter) - 1).into_iter().collect_vec(),
        '\u{10d0}'..='\u{10ff}' => vec![letter],
        _ => letter.to_uppercase().collect(),
    });
    first.next().into_iter().chain(first.flat_map(char::to_lowercase)).chain(letters).collect()
}

fn from_letter(text: &str, letters: i64) -> &str {
    text.char_indices().nth(letters.max(0) as usize).map_or("", |(at, _)| &text[at..])
}

fn substring(text: &str, position: i64, length: i64) -> &str {
    let start = if position < 0 { text.chars().count() as i64 + position } else { (position - 1).max(0) };
    let rest = from_letter(text, start);
    &rest[..rest.len() - from_letter(rest, length + start.min(0)).len()]
}

fn padded<'a>(a: &'a Call) -> Outcome<(&'a str, String)> {
    let (text, length) = (substring(a[0].text(), 1, a[1].int()), a.reserve(a[1].int(), 4)?);
    Ok((text, a.text_or(2, " ").chars().cycle().take(length - text.chars().count()).collect()))
}

fn split<'a>(text: &'a str, mark: &str) -> Vec<&'a str> {
    if mark.is_empty() { vec![text] } else { text.split(mark).collect() }
}

fn joined(a: &Call, parts: Vec<&str>, between: &str) -> Outcome {
    a.reserve(parts.len() as i64, between.len() as u64)?;
    ok(parts.join(between))
}

fn locate(wanted: &str, text: &str, start: i64) -> i64 {
    let rest = from_letter(text, start - 1);
    match rest.find(wanted) {
        _ if start < 1 => 0,
        _ if wanted.is_empty() => 1,
        found => found.map_or(0, |at| start + rest[..at].chars().count() as i64),
    }
}

/// Occurrences of the mark may overlap.
fn substring_index<'a>(text: &'a str, mark: &str, count: i64) -> &'a str {
    let mut found = text.char_indices().map(|(at, _)| at).filter(|&at| text[at..].starts_with(mark));
    match count {
        _ if count == 0 || mark.is_empty() => "",
        1.. => found.nth(count as usize - 1).map_or(text, |at| &text[..at]),
        _ => found.nth_back((-count) as usize - 1).map_or(text, |at| &text[at + mark.len()..]),
    }
}

fn in_utf8(charset: &str) -> Outcome<()> {
    let other = || Fault::Unsupported(format!("The character set {}", quoted(charset)));
    charset.eq_ignore_ascii_case("utf-8").then_some(()).ok_or_else(other)
}

/// Java's `%s`, `%d`, `%x` and `%f`, with a width, zeros or a dash, and places. `%2$s` takes the second value.
fn format_string(a: &Call) -> Outcome {
    let (mut out, mut rest, mut in_turn) = (String::new(), a[0].text(), 1..);
    while let Some((before, after)) = rest.split_once('%') {
        out.push_str(before);
        let numbered = after.split_once('$').and_then(|(number, after)| Some((number.parse::<u8>().ok()?, after)));
        let (number, after) = numbered.map_or((None, after), |(number, after)| (Some(usize::from(number)), after));
        let (options, after) = after.split_at(after.bytes().take_while(|byte| b"-.0123456789".contains(byte)).count());
        let (letter, unknown) =
            (substring(after, 1, 1), || Fault::Unsupported(format!("The format {}", quoted(a[0].text()))));
        rest = &after[letter.len()..];
        if (options, letter) == ("", "%") {
            out.push('%');
            continue;
        }
        let (width, places) = options.split_once('.').map_or((options, None), |(width, places)| (width, Some(places)));
        if !["s", "d", "x", "f"].contains(&letter) {
            return Err(unknown());
        }
        let position = number.or_else(|| in_turn.next()).filter(|position| (1..a.args.len()).contains(position));
        let position = position.ok_or("the format names a value that is not there")?;
        let (value, kind) = (&a.args[position], a.types[position]);
        let text = match (letter, value, places) {
            ("s" | "d" | "f", Datum::Null, None) => "null".into(),
            ("s", _, None)
                if !width.starts_with('0')
                    && (kind.is_numeric() || matches!(value, Datum::Text(_) | Datum::Boolean(_))) =>
            {
                shown(value, kind, a.zone)?
            }
            ("d", Datum::Int(number), None) if kind.is_integer() => number.to_string(),
            ("x", Datum::Int(number @ 0..), None) if kind.is_integer() => format!("{number:x}"),
            ("f", Datum::Float(number), _) if number.is_finite() => {
                let places = places.map_or(Ok(6), str::parse::<u8>).map_err(|_| unknown())?;
                let size =
                    Exact::of(&number.abs().into(), kind).ok_or_else(unknown)?.rounded(places.into(), Rounding::HalfUp);
                format!("{}{size}", if number.is_sign_negative() { "-" } else { "" })
            }
            _ => return Err(unknown()),
        };
        let least: i64 = if width.is_empty() { 0 } else { width.parse().map_err(|_| unknown())? };
        let missing = a.reserve(least.saturating_abs() - text.chars().count() as i64, 1)?;
        out.push_str(&match text.strip_prefix('-') {
            _ if least < 0 => text + &" ".repeat(missing),
            _ if !width.starts_with('0') || value.is_null() => " ".repeat(missing) + &text,
            Some(digits) => format!("-{}{digits}", "0".repeat(missing)),
            None => "0".repeat(missing) + &text,
        });
    }
    ok(out + rest)
}
