//! Cuts up a plan node's text. Spark quotes nothing in it, so brackets are all there is to go by.

/// The offsets that lie outside all brackets and all `CASE … END`.
fn top(text: &str) -> impl Iterator<Item = usize> {
    let mut depth = 0_i32;
    text.char_indices().filter_map(move |(at, letter)| {
        let was_outside = depth == 0;
        match letter {
            '(' | '[' => depth += 1,
            ')' | ']' => depth -= 1,
            'C' if text[at..].starts_with("CASE WHEN ") => depth += 1,
            'D' if text[..at].ends_with(" EN") && depth > 0 && !text[at + 1..].starts_with(char::is_alphanumeric) => {
                depth -= 1
            }
            _ => {}
        }
        was_outside.then_some(at)
    })
}

/// Splits at the first of `marks` that lies outside brackets.
pub fn split_once<'a, 'm>(text: &'a str, marks: &[&'m str]) -> Option<(&'a str, &'m str, &'a str)> {
    top(text).find_map(|at| {
        let mark = marks.iter().find(|mark| text[at..].starts_with(**mark))?;
        Some((&text[..at], *mark, &text[at + mark.len()..]))
    })
}

pub fn split<'a>(mut text: &'a str, mark: &str) -> Vec<&'a str> {
    let mut items = Vec::new();
    while let Some((item, _, rest)) = split_once(text, &[mark]) {
        items.push(item);
        text = rest;
    }
    if !text.is_empty() || !items.is_empty() {
        items.push(text);
    }
    items
}

/// What the bracket at the start holds, and what follows it.
pub fn bracket(text: &str) -> Option<(&str, &str)> {
    let end = top(text).nth(1).unwrap_or(text.len());
    let inside = text[..end].strip_prefix(['(', '['])?.strip_suffix([')', ']'])?;
    Some((inside, &text[end..]))
}

/// What the brackets around all of it hold.
pub fn inside(text: &str) -> Option<&str> {
    bracket(text).filter(|(_, rest)| rest.is_empty()).map(|(inside, _)| inside)
}

/// The items of the first list in square brackets.
pub fn list<'a>(text: &'a str, mark: &str) -> Vec<&'a str> {
    text.find('[').and_then(|at| bracket(&text[at..])).map_or(Vec::new(), |(inside, _)| split(inside, mark))
}

/// Whether an item is Spark's "... 5 more fields".
pub fn is_ellipsis(item: &str) -> bool {
    item.trim_start().starts_with("... ")
}

/// The name and id of `name#12`, or of `name#12L`, which is a `bigint`.
pub fn attribute(text: &str) -> Option<(&str, u64)> {
    let (name, id) = text.rsplit_once('#')?;
    Some((name, id.strip_suffix('L').unwrap_or(id).parse().ok()?))
}

/// Each `name#id` in a text.
pub fn attributes(text: &str) -> impl Iterator<Item = (&str, u64)> {
    text.match_indices('#').filter_map(|(at, _)| {
        let digits = text[at + 1..].split(|letter: char| !letter.is_ascii_digit()).next()?;
        Some((text[..at].rsplit([' ', '(', '[', ',']).next()?, digits.parse().ok()?))
    })
}

/// Removes the attribute ids, such as `#12L`, for people to read.
pub fn without_ids(text: &str) -> String {
    let mut pieces = text.split('#');
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |shown, piece| match piece.trim_start_matches(|letter: char| letter.is_ascii_digit()) {
        rest if rest.len() == piece.len() => shown + "#" + piece,
        rest => shown + rest.strip_prefix('L').unwrap_or(rest),
    })
}
