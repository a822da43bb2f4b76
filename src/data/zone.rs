//! Time zones and calendars, as Java has them.

use std::fmt;

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, NaiveTime, Offset, TimeDelta, TimeZone};
use unskew_core::words::quoted;

use super::fault::Fault;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Zone {
    /// Seconds east of UTC.
    Fixed(i32),
    Named(chrono_tz::Tz),
}

/// chrono-tz lists no changes of the clock from this year on.
const FIRST_UNLISTED_YEAR: i32 = 2100;
/// The calendar repeats after 28 years within a century, so these hold each kind of year.
const STAND_IN_YEARS: std::ops::Range<i32> = 2070..2098;

pub fn out_of_range() -> Fault {
    Fault::Unsupported("A date beyond the year 262,142".into())
}

pub fn date(days: i64) -> Result<NaiveDate, Fault> {
    i32::try_from(days).ok().and_then(NaiveDate::from_epoch_days).ok_or_else(out_of_range)
}

pub fn days(date: NaiveDate) -> i64 {
    date.to_epoch_days().into()
}

pub fn midnight(days: i64) -> Result<NaiveDateTime, Fault> {
    Ok(date(days)?.and_time(NaiveTime::MIN))
}

/// `+8`, `-08:30`, `+0830` or `+08:30:15`.
fn offset(text: &str) -> Option<i32> {
    let (sign, digits) =
        text.strip_prefix('+').map(|rest| (1, rest)).or(text.strip_prefix('-').map(|rest| (-1, rest)))?;
    let parts: Vec<&str> = match digits.len() {
        4 | 6 if !digits.contains(':') => {
            (0..digits.len()).step_by(2).map(|at| digits.get(at..at + 2)).collect::<Option<_>>()?
        }
        _ => digits.split(':').collect(),
    };
    let number = |part: &str| part.parse::<u8>().ok().filter(|number| *number < 60 && part.len() <= 2);
    let seconds: Option<i32> =
        parts.iter().zip([3600, 60, 1]).map(|(part, unit)| Some(i32::from(number(part)?) * unit)).sum();
    seconds.filter(|seconds| *seconds <= 18 * 3600 && parts.len() <= 3).map(|seconds| sign * seconds)
}

impl Zone {
    pub const UTC: Self = Self::Fixed(0);

    pub fn named(name: &str) -> Result<Self, Fault> {
        let name = match name {
            "Z" | "UT" | "UTC" | "GMT" | "Etc/UTC" => return Ok(Self::UTC),
            "EST" => "-05:00",
            "MST" => "-07:00",
            "HST" => "-10:00",
            "PST" => "America/Los_Angeles",
            "CST" => "America/Chicago",
            "IST" => "Asia/Kolkata",
            "JST" => "Asia/Tokyo",
            other => other,
        };
        let unprefixed = ["UTC", "GMT", "UT"].iter().find_map(|prefix| name.strip_prefix(prefix)).unwrap_or(name);
        offset(unprefixed).map(Self::Fixed).or(name.parse().ok().map(Self::Named)).ok_or_else(|| {
            // Java knows more abbreviations.
            match name.len() == 3 && name.ends_with('T') && name.bytes().all(|byte| byte.is_ascii_uppercase()) {
                true => Fault::Unsupported(format!("The time zone {}", quoted(name))),
                false => format!("{} is no time zone", quoted(name)).into(),
            }
        })
    }

    pub fn offset_at(self, utc: NaiveDateTime) -> TimeDelta {
        let seconds = match self {
            Self::Fixed(seconds) => seconds,
            Self::Named(zone) => {
                let is_alike =
                    |other: &NaiveDateTime| other.weekday() == utc.weekday() && other.ordinal() == utc.ordinal();
                let mut stand_ins = STAND_IN_YEARS.filter_map(|year| utc.with_year(year)).filter(is_alike);
                let listed = if utc.year() < FIRST_UNLISTED_YEAR { utc } else { stand_ins.next().unwrap_or(utc) };
                zone.offset_from_utc_datetime(&listed).fix().local_minus_utc()
            }
        };
        TimeDelta::seconds(seconds.into())
    }

    pub fn local(self, micros: i64) -> Result<NaiveDateTime, Fault> {
        let utc = DateTime::from_timestamp_micros(micros).ok_or_else(out_of_range)?.naive_utc();
        utc.checked_add_signed(self.offset_at(utc)).ok_or_else(out_of_range)
    }

    /// A time that the clock shows twice, or skips, has the offset from before the change.
    pub fn instant(self, local: NaiveDateTime) -> Result<i64, Fault> {
        let moved = |by: TimeDelta| local.checked_sub_signed(by).ok_or_else(out_of_range);
        let [before, after] = [self.offset_at(moved(TimeDelta::days(1))?), self.offset_at(moved(TimeDelta::days(-1))?)];
        let is_after = self.offset_at(moved(before)?) != before && self.offset_at(moved(after)?) == after;
        Ok(moved(if is_after { after } else { before })?.and_utc().timestamp_micros())
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Named(zone) => zone.fmt(formatter),
            Self::Fixed(seconds) => {
                let (sign, all) = (if seconds < 0 { '-' } else { '+' }, seconds.abs());
                write!(formatter, "{sign}{:02}:{:02}:{:02}", all / 3600, all / 60 % 60, all % 60)
            }
        }
    }
}
