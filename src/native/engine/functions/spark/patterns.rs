//! Patterns such as `yyyy-MM-dd`, for showing and reading times.

use std::rc::Rc;

use chrono::{Datelike, Month, NaiveDate, NaiveDateTime, Timelike};
use unskew_core::words::quoted;

use super::{
    Call, Datum, Fault, Function, Outcome,
    Shape::{self, *},
    function, ok,
};
use crate::data::zone::{Zone, days};

const PATTERN: Shape = Shape::Pattern;
const USUAL: &str = "yyyy-MM-dd HH:mm:ss";

pub(super) const ALL: &[Function] = &[
    function("date_format", &[Time, PATTERN], Text, |a| ok(pattern(a)?.show(a[0].int(), a.zone)?)),
    function("from_unixtime", &[Long, PATTERN], Text, |a| {
        ok(pattern(a)?.show(a[0].int().checked_mul(1_000_000).ok_or("the time overflows")?, a.zone)?)
    })
    .least(1),
    function("to_timestamp try_to_timestamp", &[Text, PATTERN], Time, |a| ok(read(a)?)),
    function("to_date try_to_date", &[Text, PATTERN], Date, |a| ok(days(a.zone.local(read(a)?)?.date()))),
    function("unix_timestamp to_unix_timestamp", &[Text, PATTERN], Long, |a| ok(read(a)? / 1_000_000)).least(1),
];

fn pattern(a: &Call) -> Outcome<Rc<Pattern>> {
    a.compiled(a.text_or(1, USUAL), false, || Pattern::new(a.text_or(1, USUAL)))
}

fn read(a: &Call) -> Outcome<i64> {
    let (pattern, text) = (pattern(a)?, a[0].text());
    if !pattern.is_readable() {
        return Err(Fault::Unsupported(format!("Reading times as {}", quoted(a[1].text()))));
    }
    let mismatch = || format!("{} is no time of the form {}", quoted(text), quoted(a.text_or(1, USUAL)));
    let (time, zone) = pattern.read(text).ok_or_else(mismatch)?;
    zone.unwrap_or(a.zone).instant(time)
}

#[derive(Clone, Copy)]
enum Part {
    Literal(char),
    /// A letter, and how often it is written.
    Field(char, usize),
}

pub struct Pattern(Vec<Part>);

fn offset_text(seconds: i64, letter: char, count: usize) -> String {
    let (sign, hours, minutes) = (if seconds < 0 { '-' } else { '+' }, seconds.abs() / 3600, seconds.abs() / 60 % 60);
    match (letter, count) {
        ('X', _) if seconds == 0 => "Z".into(),
        ('X' | 'x', 1) if minutes == 0 => format!("{sign}{hours:02}"),
        ('X' | 'x', 3) => format!("{sign}{hours:02}:{minutes:02}"),
        _ => format!("{sign}{hours:02}{minutes:02}"),
    }
}

impl Pattern {
    pub fn new(text: &str) -> Outcome<Self> {
        let unknown = || Fault::Unsupported(format!("The date pattern {}", quoted(text)));
        let (mut parts, mut letters, mut is_quoted) = (Vec::new(), text.chars().peekable(), false);
        while let Some(letter) = letters.next() {
            if letter == '\'' && letters.next_if_eq(&'\'').is_none() {
                is_quoted = !is_quoted;
            } else if is_quoted || !letter.is_ascii_alphabetic() && !"[]{}#".contains(letter) {
                parts.push(Part::Literal(letter));
            } else {
                let count = 1 + std::iter::from_fn(|| letters.next_if_eq(&letter)).count();
                let most = match letter {
                    'S' => 9,
                    'y' | 'M' | 'E' => 4,
                    'D' | 'X' | 'x' | 'Z' => 3,
                    'd' | 'H' | 'h' | 'm' | 's' | 'Q' | 'q' => 2,
                    'a' => 1,
                    _ => 0,
                };
                parts.push((count <= most).then_some(Part::Field(letter, count)).ok_or_else(unknown)?);
            }
        }
        if is_quoted { Err(unknown()) } else { Ok(Self(parts)) }
    }

    pub fn show(&self, micros: i64, zone: Zone) -> Outcome<String> {
        let time = zone.local(micros)?;
        let offset = (time.and_utc().timestamp_micros() - micros) / 1_000_000;
        let part = |part: &Part| {
            let (letter, count) = match *part {
                Part::Literal(letter) => return letter.to_string(),
                Part::Field(letter, count) => (letter, count),
            };
            let named = |format| time.format(format).to_string();
            let number = match (letter, count) {
                ('y', 4) => return named("%Y"),
                ('M', 3) => return named("%b"),
                ('M', 4) => return named("%B"),
                ('E', 4) => return named("%A"),
                ('E', _) => return named("%a"),
                ('a', _) => return named("%p"),
                ('S', _) => return format!("{:09}", time.nanosecond())[..count].into(),
                ('X' | 'x' | 'Z', _) => return offset_text(offset, letter, count),
                ('y', 2) => time.year().unsigned_abs() % 100,
                ('y', _) => return format!("{:0count$}", time.year()),
                ('M', _) => time.month(),
                ('d', _) => time.day(),
                ('D', _) => time.ordinal(),
                ('H', _) => time.hour(),
                ('h', _) => time.hour12().1,
                ('m', _) => time.minute(),
                ('s', _) => time.second(),
                _ => time.quarter(),
            };
            format!("{number:0count$}")
        };
        Ok(self.0.iter().map(part).collect())
    }

    /// Not where fields could disagree, or where one of no fixed width runs into the next.
    fn is_readable(&self) -> bool {
        let letters =
            || self.0.iter().filter_map(|part| if let Part::Field(letter, _) = part { Some(*letter) } else { None });
        let has = |wanted| letters().any(|letter| letter == wanted);
        let runs_on = |pair: &[Part]| matches!(pair, [Part::Field('y', 1 | 3) | Part::Field(_, 1), Part::Field(next, _)] if !"aXxZ".contains(*next));
        letters().all(|letter| !"EQqD".contains(letter))
            && itertools::Itertools::all_unique(&mut letters())
            && !(has('H') && (has('h') || has('a')))
            && !self.0.windows(2).any(runs_on)
    }

    fn read(&self, mut rest: &str) -> Option<(NaiveDateTime, Option<Zone>)> {
        let [mut year, mut month, mut day, mut hour, mut minute, mut second, mut nanos] = [1970, 1, 1, 0, 0, 0, 0];
        let (mut is_afternoon, mut zone) = (false, None);
        for &part in &self.0 {
            let mut take = |wanted: &str| {
                let found = rest.split_at_checked(wanted.len()).filter(|(start, _)| start.eq_ignore_ascii_case(wanted));
                found.map(|(_, after)| rest = after)
            };
            match part {
                Part::Literal(letter) => take(&letter.to_string())?,
                Part::Field('a', _) => {
                    is_afternoon = take("am").map(|()| false).or_else(|| take("pm").map(|()| true))?
                }
                Part::Field('M', count @ 3..) => {
                    let name = |number: u8| Month::try_from(number).map_or("", |month| month.name());
                    month = (1..=12)
                        .find(|&own| take(if count == 3 { &name(own)[..3] } else { name(own) }).is_some())?
                        .into();
                }
                Part::Field('X', _) if take("Z").is_some() => zone = Some(Zone::UTC),
                Part::Field(letter @ ('X' | 'x' | 'Z'), count) => {
                    let has_colon = letter != 'Z' && count == 3;
                    let is_short =
                        letter != 'Z' && count == 1 && !rest.as_bytes().get(3).is_some_and(u8::is_ascii_digit);
                    let (offset, after) =
                        rest.split_at_checked(if is_short { 3 } else { 5 + usize::from(has_colon) })?;
                    let is_fit = offset.starts_with(['+', '-']) && offset.contains(':') == has_colon;
                    (zone, rest) = (Some(Zone::named(offset).ok().filter(|_| is_fit)?), after);
                }
                Part::Field(letter, count) => {
                    let (least, most) = match (letter, count) {
                        ('S', _) => (1, count),
                        ('y', 3) | (_, 1) => (count, 9),
                        _ => (count, count),
                    };
                    let (digits, after) = rest.split_at(rest.bytes().take(most).take_while(u8::is_ascii_digit).count());
                    let number: u32 = digits.parse().ok().filter(|_| digits.len() >= least)?;
                    rest = after;
                    match letter {
                        'y' => year = number + if count == 2 { 2000 } else { 0 },
                        'M' => month = number,
                        'd' => day = number,
                        'H' => hour = number,
                        'h' => hour = (1..=12).contains(&number).then_some(number % 12)?,
                        'm' => minute = number,
                        's' => second = number,
                        _ => nanos = number * 10_u32.pow(9 - digits.len() as u32),
                    }
                }
            }
        }
        let date = NaiveDate::from_ymd_opt(year as i32, month, day).filter(|_| rest.is_empty())?;
        Some((date.and_hms_nano_opt(hour + 12 * u32::from(is_afternoon), minute, second, nanos)?, zone))
    }
}

/// A time as Spark writes it in JSON.
pub(super) fn for_json(value: &Datum, has_zone: bool, zone: Zone) -> Outcome<String> {
    let (offset, zone) = if has_zone { ("XXX", zone) } else { ("", Zone::UTC) };
    Pattern::new(&format!("yyyy-MM-dd'T'HH:mm:ss.SSS{offset}"))?.show(value.int(), zone)
}
