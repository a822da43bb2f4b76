//! Dates and timestamps as people write them.

use chrono::{DateTime, Datelike, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, Timelike};

pub const ISO: &str = "%Y-%m-%d";

/// Whether a pattern's day and month could be each other.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    Evident,
    DayFirst,
    MonthFirst,
}

pub const PATTERNS: &[(&str, Order)] = &[
    (ISO, Order::Evident),
    ("%Y/%m/%d", Order::Evident),
    ("%Y.%m.%d", Order::Evident),
    ("%Y年%m月%d日", Order::Evident),
    ("%d %B %Y", Order::Evident),
    ("%d-%B-%Y", Order::Evident),
    ("%B %d, %Y", Order::Evident),
    ("%B %d %Y", Order::Evident),
    ("%d/%m/%Y", Order::DayFirst),
    ("%d.%m.%Y", Order::DayFirst),
    ("%d-%m-%Y", Order::DayFirst),
    ("%m/%d/%Y", Order::MonthFirst),
    ("%m.%d.%Y", Order::MonthFirst),
    ("%m-%d-%Y", Order::MonthFirst),
];

const TIMES: [&str; 4] = ["%I:%M:%S%.f %p", "%I:%M %p", "%H:%M:%S%.f", "%H:%M"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Moment {
    Date(NaiveDate),
    Local(NaiveDateTime),
    /// In UTC.
    Zoned(NaiveDateTime),
}

/// `pattern` gives the date, and may give the time too.
pub fn parse(text: &str, pattern: &str) -> Option<Moment> {
    let iso = (pattern == ISO).then(|| iso_date(text)).flatten();
    let (date, rest) = iso.or_else(|| NaiveDate::parse_and_remainder(text, pattern).ok())?;
    // chrono reads `1/2/24` as the year 24.
    if iso.is_none() && !(1000..=9999).contains(&date.year()) {
        return None;
    }
    if rest.is_empty() {
        let whole = || {
            DateTime::parse_from_str(text, pattern)
                .map(|moment| Moment::Zoned(moment.naive_utc()))
                .or_else(|_| NaiveDateTime::parse_from_str(text, pattern).map(Moment::Local))
        };
        return Some(if iso.is_some() { Moment::Date(date) } else { whole().unwrap_or(Moment::Date(date)) });
    }
    let rest = rest.strip_prefix(['T', ' '])?;
    let (time, zone) = iso_time(rest)
        .or_else(|| TIMES.iter().find_map(|pattern| NaiveTime::parse_and_remainder(rest, pattern).ok()))?;
    // Timestamps are kept in microseconds, and finer ones as text.
    if time.nanosecond() % 1000 != 0 || time.nanosecond() >= 1_000_000_000 {
        return None;
    }
    let offset: FixedOffset = match zone.trim_start() {
        "" => return Some(Moment::Local(date.and_time(time))),
        "Z" | "UTC" | "GMT" => return Some(Moment::Zoned(date.and_time(time))),
        hours if hours.len() == 3 => format!("{hours}:00").parse().ok()?,
        offset if offset.len() <= 6 => offset.parse().ok()?,
        _ => return None,
    };
    date.and_time(time).checked_sub_offset(offset).map(Moment::Zoned)
}

fn number(digits: &[u8]) -> Option<u32> {
    digits.iter().try_fold(0, |number, digit| digit.is_ascii_digit().then(|| number * 10 + u32::from(digit - b'0')))
}

/// The usual spelling, without the cost of interpreting a pattern.
fn iso_date(text: &str) -> Option<(NaiveDate, &str)> {
    let (date, rest) = text.split_at_checked(10)?;
    let date = date.as_bytes();
    (date[4] == b'-' && date[7] == b'-').then_some(())?;
    Some((NaiveDate::from_ymd_opt(number(&date[..4])? as i32, number(&date[5..7])?, number(&date[8..])?)?, rest))
}

fn iso_time(text: &str) -> Option<(NaiveTime, &str)> {
    let (time, rest) = text.split_at_checked(8)?;
    let time = time.as_bytes();
    (time[2] == b':' && time[5] == b':' && matches!(rest, "" | "Z")).then_some(())?;
    Some((NaiveTime::from_hms_opt(number(&time[..2])?, number(&time[3..5])?, number(&time[6..])?)?, rest))
}

/// Such as `1/2/24`, where not even the year's place is certain.
pub fn has_short_year(text: &str) -> bool {
    let date = text.split(' ').next().unwrap_or(text);
    ["%d/%m/%y", "%m/%d/%y", "%d-%b-%y"].iter().any(|pattern| NaiveDate::parse_from_str(date, pattern).is_ok())
}
