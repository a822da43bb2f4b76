//! Numbers, sizes and names as they appear in sentences.

use itertools::Itertools;

/// `1234567` as `1,234,567`.
pub fn count(number: u64) -> String {
    let digits = number.to_string();
    let groups = digits.as_bytes().rchunks(3).rev();
    groups.map(String::from_utf8_lossy).join(",")
}

/// `1 row`, `2,000 rows`.
pub fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// Reads a size such as `64MiB`.
pub fn parse_size(text: &str) -> Option<u64> {
    text.parse::<bytesize::ByteSize>().ok().map(|size| size.0)
}

/// `250 ms`, `4.2 s`, `7 min 4 s`, `2 h 5 min`.
pub fn duration(milliseconds: f64) -> String {
    let seconds = (milliseconds / 1000.0).round() as u64;
    match seconds {
        _ if milliseconds < 999.5 => format!("{milliseconds:.0} ms"),
        ..60 => format!("{:.1} s", milliseconds / 1000.0),
        60..3600 => format!("{} min {} s", seconds / 60, seconds % 60),
        _ => format!("{} h {} min", seconds / 3600, seconds % 3600 / 60),
    }
}

pub fn percent(share: f64) -> String {
    let decimals = if share < 0.1 { 1 } else { 0 };
    format!("{:.decimals$}%", share * 100.0)
}

/// An imbalance: `29.6×`, `1.04×`.
pub fn times(ratio: f64) -> String {
    let decimals = if ratio < 10.0 { 2 } else { 1 };
    format!("{ratio:.decimals$}×")
}

/// Users' text, cut to a length that fits in a sentence.
pub fn shorten(text: &str, limit: usize) -> String {
    match text.char_indices().nth(limit) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

fn steers_a_terminal(letter: char) -> bool {
    letter.is_control() && letter != '\n' || matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Replaces the characters by which users' text could steer a terminal or reorder a line. Line breaks stay.
pub fn for_terminal(text: &str) -> String {
    text.replace(steers_a_terminal, "\u{fffd}")
}

/// The same JSON, with those characters as escapes.
pub fn json_for_terminal(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for letter in json.chars() {
        match steers_a_terminal(letter) {
            true => escaped += &format!("\\u{:04x}", u32::from(letter)),
            false => escaped.push(letter),
        }
    }
    escaped
}

/// Like [`for_terminal`], for a name, which must not start a line of its own either.
pub fn one_line(text: &str) -> String {
    for_terminal(text).replace(['\n', '\u{2028}', '\u{2029}'], "\u{fffd}")
}

pub fn quoted(text: &str) -> String {
    format!("`{}`", shorten(text, 80))
}

/// A sentence that offers the names closest to a mistyped one.
pub fn nearest<'a>(wanted: &str, names: impl IntoIterator<Item = &'a str>) -> String {
    let wanted = shorten(wanted, 200).to_lowercase();
    let closest = names
        .into_iter()
        .sorted_by_cached_key(|name| strsim::damerau_levenshtein(&wanted, &shorten(name, 200).to_lowercase()))
        .take(3)
        .map(quoted)
        .join(", ");
    if closest.is_empty() { "There are none yet.".into() } else { format!("The nearest names are {closest}.") }
}

/// `wanted`, or the first of `wanted_2`, `wanted_3`, … that is free.
pub fn unused_name(wanted: &str, taken: impl Fn(&str) -> bool) -> String {
    let mut name = wanted.to_owned();
    let mut number = 1;
    while taken(&name) {
        number += 1;
        name = format!("{wanted}_{number}");
    }
    name
}
