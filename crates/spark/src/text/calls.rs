//! Reads the calls that a patch rewrites: those of window functions, and of exact percentiles.

use itertools::Itertools;

use super::{Span, tokens::Text};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Frame {
    Whole,
    /// From the partition's start to the row, its peers, or the row before it.
    Running,
    /// From the row, its peers, or the row after it to the partition's end.
    Remaining,
    /// This many rows before the row, and this many after it.
    Rows(usize, usize),
    /// The rows whose value is near the row's: within a number, or within so many seconds if it is an interval.
    Reach {
        most: f64,
        is_interval: bool,
    },
    Other,
}

#[derive(Clone, Debug)]
pub struct OrderKey {
    pub value: Span,
    /// The `ASC`, `DESC` or `NULLS …` after the value.
    pub direction: Span,
    pub is_descending: bool,
    /// Whether its nulls count as the smallest values.
    pub has_least_nulls: bool,
}

#[derive(Clone, Debug)]
pub struct WindowCall {
    /// The tokens from the function's name to the window's end.
    pub span: Span,
    pub over: usize,
    /// The function's name in lower case.
    pub function: String,
    pub arguments: Vec<Span>,
    pub ignores_nulls: bool,
    pub order: Vec<OrderKey>,
    pub frame: Frame,
    /// The frame as written, if it is.
    pub frame_text: Span,
    pub counts_rows: bool,
}

pub fn order_key(text: &Text, key: Span) -> OrderKey {
    let has_nulls = key.end > key.start + 2 && text.is(key.end - 2, "nulls");
    let before_nulls = key.end - if has_nulls { 2 } else { 0 };
    let has_direction = before_nulls > key.start + 1 && text.is_any(before_nulls - 1, &["asc", "desc"]);
    let end = before_nulls - usize::from(has_direction);
    let is_descending = has_direction && text.is(before_nulls - 1, "desc");
    let has_least_nulls = !has_nulls || text.is(key.last(), "last") == is_descending;
    OrderKey { value: key.until(end), direction: key.from(end), is_descending, has_least_nulls }
}

/// The size of a bound such as `7 PRECEDING` or `INTERVAL '2' HOUR FOLLOWING`, and whether that is in seconds.
fn offset(bound: &[&str]) -> Option<(f64, bool)> {
    let number =
        |text: &str| text.trim_matches('\'').parse::<f64>().ok().filter(|number| number.is_finite()).map(f64::abs);
    let seconds = [("second", 1.0), ("minute", 60.0), ("hour", 3600.0), ("day", 86_400.0)];
    match bound {
        ["current", "row"] => Some((0.0, false)),
        [count, _] => Some((number(count)?, false)),
        ["interval", count, unit, _] => {
            Some((number(count)? * seconds.iter().find(|(name, _)| unit.trim_end_matches('s') == *name)?.1, true))
        }
        _ => None,
    }
}

fn reach(words: &[&str]) -> Option<Frame> {
    let bounds = words.strip_prefix(&["range"])?;
    let bounds: Vec<_> = bounds
        .strip_prefix(&["between"])
        .unwrap_or(bounds)
        .split(|word| *word == "and")
        .map(offset)
        .collect::<Option<_>>()?;
    let (most, is_interval) = bounds.into_iter().max_by(|a, b| a.0.total_cmp(&b.0))?;
    Some(Frame::Reach { most, is_interval })
}

fn frame(text: &Text, written: Span, is_ordered: bool) -> Frame {
    let words = written.tokens().map(|token| text.at(token).to_lowercase()).collect_vec();
    let words = words.iter().map(String::as_str).collect_vec();
    if let Some(reach) = reach(&words) {
        return reach;
    }
    let (unit, start, end) = match &words[..] {
        [] => return if is_ordered { Frame::Running } else { Frame::Whole },
        [unit, "between", a, b, "and", c, d] => (*unit, [*a, *b], [*c, *d]),
        [unit, a, b] => (*unit, [*a, *b], ["current", "row"]),
        _ => return Frame::Other,
    };
    let rows = |bound: [&str; 2], way: &str| match bound {
        ["current", "row"] => Some(0),
        [count, direction] => count.parse::<usize>().ok().filter(|_| direction == way && unit == "rows"),
    };
    match (start[0], end[0]) {
        ("unbounded", "unbounded") => Frame::Whole,
        ("unbounded", _) if rows(end, "preceding").is_some_and(|rows| rows <= 1) => Frame::Running,
        (_, "unbounded") if rows(start, "following").is_some_and(|rows| rows <= 1) => Frame::Remaining,
        _ if unit == "rows" => rows(start, "preceding")
            .zip(rows(end, "following"))
            .map_or(Frame::Other, |(before, after)| Frame::Rows(before, after)),
        _ => Frame::Other,
    }
}

/// `window` is what the window's brackets hold. `None` for a call with `DISTINCT`, `FILTER` or the like.
pub fn window_call(text: &Text, over: usize, window: Span) -> Option<WindowCall> {
    let has_nulls = text.is(over - 1, "nulls");
    let end = over.checked_sub(if has_nulls { 2 } else { 0 })?;
    let bracket = (1..end).rev().find(|&token| text.inside(token).is_some_and(|inside| inside.end + 1 == end))?;
    let function = text.folded(bracket - 1)?;
    let mut arguments = text.list(text.inside(bracket)?);
    if text.before(bracket - 1) == "." || text.is_any(bracket + 1, &["distinct", "all"]) {
        return None;
    }
    let is_picking = ["first", "last", "first_value", "last_value"].contains(&function.as_str());
    let flag = if is_picking && arguments.len() == 2 {
        text.slice(arguments.pop()?).to_lowercase().parse().ok()?
    } else {
        false
    };
    let is_frame =
        |&token: &usize| text.is_any(token, &["rows", "range"]) && (token == window.start || text.follows_value(token));
    let frame_text = window.from(text.top(window).find(is_frame).unwrap_or(window.end));
    let order = text.top(window).find(|&token| text.is_any(token, &["order", "sort"]) && text.is(token + 1, "by"));
    let order = order
        .into_iter()
        .flat_map(|order| text.list(Span::new(order + 2, frame_text.start)))
        .map(|key| order_key(text, key))
        .collect_vec();
    Some(WindowCall {
        span: Span::new(bracket - 1, text.past(over + 1)),
        over,
        function,
        arguments,
        ignores_nulls: flag || has_nulls && text.is(over - 2, "ignore"),
        frame: frame(text, frame_text, !order.is_empty()),
        order,
        counts_rows: text.is(frame_text.start, "rows") && !frame_text.is_empty(),
        frame_text,
    })
}

/// The value and the fraction of `median(x)` or `percentile(x, 0.95)`.
pub fn percentile(text: &Text, name: usize) -> Option<(Span, f64)> {
    let is_plain = !text.is_any(name + 2, &["distinct", "all"]) && !text.is(text.past(name + 1), "filter");
    match (text.folded(name).filter(|_| is_plain)?.as_str(), &text.list(text.inside(name + 1)?)[..]) {
        ("median", [value]) => Some((*value, 0.5)),
        ("percentile", [value, fraction]) => {
            Some((*value, text.slice(*fraction).parse().ok().filter(|fraction| (0.0..=1.0).contains(fraction))?))
        }
        _ => None,
    }
}
