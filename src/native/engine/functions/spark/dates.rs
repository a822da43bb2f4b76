//! Functions of dates and times, in the session's zone.

use chrono::{Datelike, Days, Months, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Timelike, Weekday};
use datafusion::arrow::datatypes::DataType;
use unskew_core::words::quoted;

use super::{
    Call, Datum, Fault, Function, Outcome,
    Shape::*,
    casts::{local, of_local, zone_of},
    function, ok, planned,
    types::{self, DAY_MICROS},
};
use crate::data::zone::{Zone, date, days, midnight, out_of_range};

pub(super) const ALL: &[Function] = &[
    function("year", &[Date], Int, |a| ok(day(a)?.year())),
    function("quarter", &[Date], Int, |a| ok(day(a)?.quarter())),
    function("month", &[Date], Int, |a| ok(day(a)?.month())),
    function("day dayofmonth", &[Date], Int, |a| ok(day(a)?.day())),
    function("dayofyear", &[Date], Int, |a| ok(day(a)?.ordinal())),
    function("dayofweek", &[Date], Int, |a| ok(day(a)?.weekday().number_from_sunday())),
    function("weekday", &[Date], Int, |a| ok(day(a)?.weekday().num_days_from_monday())),
    function("weekofyear", &[Date], Int, |a| ok(day(a)?.iso_week().week())),
    function("dayname", &[Date], Text, |a| ok(day(a)?.format("%a").to_string())),
    function("monthname", &[Date], Text, |a| ok(day(a)?.format("%b").to_string())),
    planned("year_of_week", |a| ok(day(a)?.iso_week().year())),
    function("hour", &[Time], Int, |a| ok(time(a, 0)?.hour())),
    function("minute", &[Time], Int, |a| ok(time(a, 0)?.minute())),
    function("second", &[Time], Int, |a| ok(time(a, 0)?.second())),
    planned("second_with_fraction", |a| {
        Ok(Datum::Decimal((time(a, 0)?.and_utc().timestamp_micros().rem_euclid(60_000_000)).into()))
    }),
    function("date_add dateadd", &[Date, Integer], Date, |a| ok(a[0].int().saturating_add(a[1].int()))),
    function("date_sub", &[Date, Integer], Date, |a| ok(a[0].int().saturating_sub(a[1].int()))),
    function("datediff date_diff", &[Date, Date], Int, |a| ok(a[0].int() - a[1].int())),
    function("add_months", &[Date, Int], Date, |a| ok(days(plus_months(midnight(a[0].int())?, a[1].int())?.date()))),
    function("last_day", &[Date], Date, |a| {
        ok(a[0].int() + i64::from(day(a)?.num_days_in_month()) - i64::from(day(a)?.day()))
    }),
    function("next_day", &[Date, Text], Date, |a| {
        let wanted = a[1].text().to_lowercase();
        let mut week = (0..7).filter_map(|number| Weekday::try_from(number).ok());
        let named = wanted.parse().ok().or(week.find(|own| own.to_string()[..2].to_lowercase() == wanted));
        let named: Weekday = named.ok_or_else(|| format!("{} is no day of the week", quoted(&wanted)))?;
        ok(a[0].int() + 1 + i64::from(named.days_since(day(a)?.weekday().succ())))
    }),
    function("months_between", &[Time, Time, Boolean], Double, months_between).least(2),
    function("trunc", &[Date, Text], Date, |a| ok(first_day(day(a)?, &a[1].text().to_lowercase()).map(days))),
    function("date_trunc", &[Text, Time], Time, date_trunc),
    function("make_date", &[Int, Int, Int], Date, |a| {
        let date = NaiveDate::from_ymd_opt(a[0].int() as i32, a[1].int() as u32, a[2].int() as u32);
        ok(days(date.ok_or_else(|| format!("there is no date {}-{}-{}", a[0].int(), a[1].int(), a[2].int()))?))
    }),
    function("from_utc_timestamp", &[Time, Text], Time, |a| {
        ok(Zone::UTC.instant(Zone::named(a[1].text())?.local(a[0].int())?)?)
    }),
    function("to_utc_timestamp", &[Time, Text], Time, |a| {
        ok(Zone::named(a[1].text())?.instant(Zone::UTC.local(a[0].int())?)?)
    }),
    function("timestamp_seconds", &[Integer], Time, |a| ok(times(a[0].int(), 1_000_000)?)),
    function("timestamp_millis", &[Integer], Time, |a| ok(times(a[0].int(), 1000)?)),
    function("timestamp_micros", &[Integer], Time, |a| ok(a[0].int())),
    function("unix_timestamp to_unix_timestamp", &[Time], Long, |a| ok(a[0].int() / 1_000_000)),
    function("unix_seconds", &[Time], Long, |a| ok(a[0].int().div_euclid(1_000_000))),
    function("unix_millis", &[Time], Long, |a| ok(a[0].int().div_euclid(1000))),
    function("unix_micros", &[Time], Long, |a| ok(a[0].int())),
    function("unix_date", &[Date], Int, |a| ok(a[0].int())),
    function("date_from_unix_date", &[Int], Date, |a| ok(a[0].int())),
    planned("plus_interval", |a| plus_interval(&a[0], a.types[0], a[1].int(), a.types[1], a.zone)),
    planned("time_between", |a| ok((time(a, 0)? - time(a, 1)?).num_microseconds().ok_or_else(out_of_range)?)),
    planned("timestampadd", |a| {
        let (count, kind) = unit(a[0].text())?;
        plus_interval(&a[2], a.types[2], times(a[1].int(), count)?, &kind, a.zone)
    }),
    planned("timestampdiff", timestampdiff),
];

fn day(a: &Call) -> Outcome<NaiveDate> {
    date(a[0].int())
}

fn time(a: &Call, index: usize) -> Outcome<NaiveDateTime> {
    local(&a[index], a.types[index], a.zone)
}

fn times(count: i64, each: i64) -> Outcome<i64> {
    Ok(count.checked_mul(each).ok_or("the time overflows")?)
}

fn plus_months(time: NaiveDateTime, months: i64) -> Outcome<NaiveDateTime> {
    let count = Months::new(u32::try_from(months.unsigned_abs()).map_err(|_| out_of_range())?);
    if months < 0 { time.checked_sub_months(count) } else { time.checked_add_months(count) }.ok_or_else(out_of_range)
}

/// Months and whole days move the calendar, and the rest moves the instant.
pub(super) fn plus_interval(value: &Datum, kind: &DataType, count: i64, unit: &DataType, zone: Zone) -> Outcome {
    let start = local(value, kind, zone)?;
    if *unit == types::MONTHS {
        return of_local(plus_months(start, count)?, kind, zone);
    }
    let (whole_days, rest) = if *unit == types::DAYS { (count, 0) } else { (count / DAY_MICROS, count % DAY_MICROS) };
    let moved =
        TimeDelta::try_days(whole_days).and_then(|days| start.checked_add_signed(days)).ok_or_else(out_of_range)?;
    ok(if whole_days == 0 { value.int() } else { of_local(moved, kind, zone)?.int() } + rest)
}

fn unit(name: &str) -> Outcome<(i64, DataType)> {
    types::interval_unit(name).ok_or_else(|| Fault::Unsupported(format!("The unit {}", quoted(name))))
}

fn timestampdiff(a: &Call) -> Outcome {
    let (start, end, (count, kind)) = (time(a, 1)?, time(a, 2)?, unit(a[0].text())?);
    if kind != types::MONTHS {
        let each = if kind == types::DAYS { count * DAY_MICROS } else { count };
        return ok((end - start).num_microseconds().ok_or_else(out_of_range)? / each);
    }
    // As Java's `until`, which counts a day only once its time has come again.
    let last = match end.date() {
        last if last > start.date() && end.time() < start.time() => last.pred_opt(),
        last if last < start.date() && end.time() > start.time() => last.succ_opt(),
        last => Some(last),
    };
    let packed = |date: NaiveDate| month_number(date) * 32 + i64::from(date.day());
    ok((packed(last.ok_or_else(out_of_range)?) - packed(start.date())) / 32 / count)
}

fn month_number(date: NaiveDate) -> i64 {
    i64::from(date.year()) * 12 + i64::from(date.month())
}

fn months_between(a: &Call) -> Outcome {
    let (end, start) = (time(a, 0)?, time(a, 1)?);
    let months = (month_number(end.date()) - month_number(start.date())) as f64;
    let is_last = |time: NaiveDateTime| time.day() == u32::from(time.date().num_days_in_month());
    if end.day() == start.day() || is_last(end) && is_last(start) {
        return ok(months);
    }
    let seconds = |index: usize, time: NaiveDateTime| -> Outcome<i64> {
        let since_midnight = a[index].int() - a.zone.instant(time.date().and_time(NaiveTime::MIN))?;
        Ok(i64::from(time.day()) * 86_400 + since_midnight / 1_000_000)
    };
    let exact = months + (seconds(0, end)? - seconds(1, start)?) as f64 / (31.0 * 86_400.0);
    ok(if a.args.get(2).is_none_or(Datum::is_true) { (exact * 1e8 + 0.5).floor() / 1e8 } else { exact })
}

fn first_day(date: NaiveDate, unit: &str) -> Option<NaiveDate> {
    match unit {
        "year" | "yyyy" | "yy" => date.with_ordinal(1),
        "quarter" => NaiveDate::from_ymd_opt(date.year(), date.quarter() * 3 - 2, 1),
        "month" | "mm" | "mon" => date.with_day(1),
        "week" => date.checked_sub_days(Days::new(date.weekday().num_days_from_monday().into())),
        _ => None,
    }
}

fn date_trunc(a: &Call) -> Outcome {
    let (time, unit) = (time(a, 1)?, a[0].text().to_lowercase());
    let micros = match &*unit {
        "microsecond" => 1,
        "millisecond" => 1000,
        "second" => 1_000_000,
        "minute" => 60_000_000,
        "hour" => 3_600_000_000,
        _ => {
            let first = if matches!(&*unit, "day" | "dd") { Some(time.date()) } else { first_day(time.date(), &unit) };
            return ok(first
                .map(|date| zone_of(a.gives, a.zone).instant(date.and_time(NaiveTime::MIN)))
                .transpose()?);
        }
    };
    ok(a[1].int() - time.and_utc().timestamp_micros().rem_euclid(micros))
}
