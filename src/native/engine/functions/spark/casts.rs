//! `CAST`.

use chrono::{NaiveDate, NaiveDateTime, NaiveTime};
use datafusion::arrow::datatypes::DataType::{self, *};
use itertools::Itertools;
use unskew_core::words::quoted;

use super::{
    Datum, Fault, Function, Outcome,
    exact::{Exact, Rounding},
    ok, planned, scale_of,
    types::{self, DAY_MICROS, DAYS, MICROS, is_interval, is_time, parts},
};
use crate::data::zone::{self, Zone, days, midnight};

pub(super) const ALL: &[Function] = &[planned("cast try_cast", |a| cast(&a[0], a.types[0], a.gives, a.zone))];

/// Of those that Spark allows, the ones that are carried out here.
pub fn is_allowed(from: &DataType, to: &DataType) -> bool {
    match (from, to) {
        _ if from == to => true,
        (Null, _) => true,
        (List(_), List(_)) | (Map(..), Map(..)) | (Struct(_), Struct(_)) => {
            parts(from).len() == parts(to).len()
                && parts(from).iter().zip(parts(to)).all(|(from, to)| is_allowed(from, to))
        }
        (_, Utf8) => !types::holds(from, is_interval),
        (Utf8, _) => !to.is_nested() && !is_interval(to) && *to != Null,
        (Boolean, number) | (number, Boolean) => number.is_numeric(),
        (Timestamp(..), number) | (number, Timestamp(_, Some(_))) if number.is_numeric() => true,
        _ if *from == DAYS => to.is_integer() || *to == MICROS,
        _ => from.is_numeric() && to.is_numeric() || is_time(from) && is_time(to),
    }
}

/// Fails on a number that is too large for its type.
pub fn fitted(value: Datum, kind: &DataType) -> Outcome {
    let fits = match (kind, value.unscaled()) {
        (Int8, number) => i8::try_from(number).is_ok(),
        (Int16, number) => i16::try_from(number).is_ok(),
        (Int32 | Date32 | Interval(_), number) => i32::try_from(number).is_ok(),
        (Decimal128(digits, _), number) => number.unsigned_abs() < 10_u128.pow((*digits).into()),
        _ => true,
    };
    let shown = || Exact { unscaled: value.unscaled().into(), scale: scale_of(kind) };
    if fits { Ok(value) } else { Err(format!("{} overflows {}", shown(), types::name(kind)).into()) }
}

/// The zone in which a time of this type is shown.
pub(super) fn zone_of(kind: &DataType, session: Zone) -> Zone {
    if matches!(kind, Timestamp(_, Some(_))) { session } else { Zone::UTC }
}

pub(super) fn local(value: &Datum, kind: &DataType, session: Zone) -> Outcome<NaiveDateTime> {
    if *kind == Date32 { midnight(value.int()) } else { zone_of(kind, session).local(value.int()) }
}

pub(super) fn of_local(time: NaiveDateTime, kind: &DataType, session: Zone) -> Outcome {
    ok(if *kind == Date32 { days(time.date()) } else { zone_of(kind, session).instant(time)? })
}

pub fn cast(value: &Datum, from: &DataType, to: &DataType, zone: Zone) -> Outcome {
    let converted = match (value, from, to) {
        _ if value.is_null() || from == to => value.clone(),
        (Datum::Bytes(bytes), _, Utf8) => utf8(bytes)?.into(),
        (_, _, Utf8) => shown(value, from, zone)?.into(),
        (Datum::Text(text), ..) => parsed(text, to, zone)?,
        (_, List(from) | Map(from, _), List(to) | Map(to, _)) => {
            value.list().iter().map(|item| cast(item, from.data_type(), to.data_type(), zone)).collect::<Outcome>()?
        }
        (_, Struct(_), _) => {
            let fields = itertools::izip!(value.list(), parts(from), parts(to));
            fields.map(|(field, from, to)| cast(field, from, to, zone)).collect::<Outcome>()?
        }
        _ if is_time(from) && is_time(to) => of_local(local(value, from, zone)?, to, zone)?,
        (_, Timestamp(..), _) if to.is_integer() => value.int().div_euclid(1_000_000).into(),
        (_, Timestamp(..), _) => cast(&Datum::Float(value.int() as f64 / 1e6), &Float64, to, zone)?,
        (Datum::Float(number), _, Timestamp(..)) => cast(&Datum::Float(number * 1e6), &Float64, &Int64, zone)?,
        (_, _, Timestamp(..)) => Exact { unscaled: value.unscaled().into(), scale: scale_of(from) - 6 }.to(&Int64)?,
        (_, _, Duration(_)) => value.int().checked_mul(DAY_MICROS).ok_or("an interval overflows")?.into(),
        (_, _, Boolean) => (value.float() != 0.0 || value.unscaled() != 0).into(),
        (Datum::Float(number), _, Float32) => Datum::Float(f64::from(*number as f32)),
        (Datum::Float(_), _, Float64) => value.clone(),
        (Datum::Float(number), ..) if to.is_integer() => match number.trunc().abs() <= i64::MAX as f64 {
            true => Datum::Int(*number as i64),
            false => Err(format!("{} overflows {}", float_text(*number, from), types::name(to)))?,
        },
        (Datum::Int(_), ..) if to.is_integer() => value.clone(),
        _ => Exact::of(value, from).map_or(Ok(Datum::Null), |number| number.to(to))?,
    };
    fitted(converted, to)
}

pub(super) fn utf8(bytes: &[u8]) -> Outcome<&str> {
    str::from_utf8(bytes).map_err(|_| Fault::Unsupported("Text that is not UTF-8".into()))
}

/// As Java's `Double.toString`.
pub(super) fn float_text(number: f64, kind: &DataType) -> String {
    if !number.is_finite() {
        return number.to_string().replace("inf", "Infinity");
    }
    let text = if *kind == Float32 { format!("{:e}", number as f32) } else { format!("{number:e}") };
    let with_point = |digits: &str| if digits.contains('.') { digits.into() } else { format!("{digits}.0") };
    match (text.split_once('e'), Exact::parse(&text)) {
        (Some((digits, "0")), _) => with_point(digits),
        (_, Some(exact)) if (1e-3..1e7).contains(&number.abs()) => with_point(&exact.to_string()),
        (parts, _) => parts.map(|(digits, exponent)| format!("{}E{exponent}", with_point(digits))).unwrap_or_default(),
    }
}

pub(super) fn shown(value: &Datum, kind: &DataType, zone: Zone) -> Outcome<String> {
    let joined =
        |parts: &mut dyn Iterator<Item = Outcome<String>>, between| parts.process_results(|mut own| own.join(between));
    let fields = |value: &Datum, between| {
        joined(&mut value.list().iter().zip(parts(kind)).map(|(field, kind)| shown(field, kind, zone)), between)
    };
    Ok(match (value, kind) {
        (Datum::Null, _) => "null".into(),
        (Datum::Boolean(truth), _) => truth.to_string(),
        (Datum::Float(number), _) => float_text(*number, kind),
        (Datum::Text(_) | Datum::Bytes(_), _) => utf8(value.bytes())?.into(),
        (Datum::Int(number), Date32) => zone::date(*number)?.to_string(),
        (_, Timestamp(..)) => {
            let text = local(value, kind, zone)?.format("%Y-%m-%d %H:%M:%S%.6f").to_string();
            text.trim_end_matches('0').trim_end_matches('.').into()
        }
        (Datum::Int(number), _) => number.to_string(),
        (Datum::Decimal(number), _) => Exact { unscaled: (*number).into(), scale: scale_of(kind) }.to_string(),
        (Datum::List(items), List(item)) => {
            format!("[{}]", joined(&mut items.iter().map(|own| shown(own, item.data_type(), zone)), ", ")?)
        }
        (Datum::List(entries), Map(..)) => {
            format!("{{{}}}", joined(&mut entries.iter().map(|entry| fields(entry, " -> ")), ", ")?)
        }
        (Datum::List(_), _) => format!("{{{}}}", fields(value, ", ")?),
    })
}

fn parsed(written: &str, to: &DataType, zone: Zone) -> Outcome {
    let text = written.trim_matches(|letter: char| letter <= ' ' || letter == '\x7f');
    let value = match to {
        Binary => Some(written.as_bytes().to_vec().into()),
        Boolean => match &*text.to_lowercase() {
            "t" | "true" | "y" | "yes" | "1" => Some(true.into()),
            "f" | "false" | "n" | "no" | "0" => Some(false.into()),
            _ => None,
        },
        Float32 | Float64
            if text.contains(['x', 'X']) && text.contains(['p', 'P']) && text.starts_with(['0', '-', '+']) =>
        {
            return Err(Fault::Unsupported(format!("The hexadecimal float {}", quoted(text))));
        }
        Float32 | Float64 => {
            let bare = text
                .strip_suffix(['d', 'D', 'f', 'F'])
                .filter(|rest| rest.ends_with(|last: char| !last.is_alphabetic()));
            let bare = bare.unwrap_or(text);
            if *to == Float32 { bare.parse::<f32>().ok().map(f64::from) } else { bare.parse().ok() }.map(Datum::Float)
        }
        Decimal128(..) => {
            Exact::parse(text).map(|own| own.rounded(scale_of(to), Rounding::HalfUp).to(to)).transpose()?
        }
        Date32 | Timestamp(..) => parsed_time(text, to, zone)?,
        _ => text.parse().ok().map(Datum::Int),
    };
    Ok(value.ok_or_else(|| format!("{} is not a valid {}", quoted(written), types::name(to)))?)
}

/// Takes a run of digits off the front, if its length is within `lengths`.
fn digits(rest: &mut &str, lengths: std::ops::RangeInclusive<usize>) -> Option<u32> {
    let (number, after) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
    *rest = after;
    number.parse().ok().filter(|_| lengths.contains(&number.len()))
}

/// Up to two more numbers, each after the mark.
fn further(rest: &mut &str, mark: char) -> Option<Vec<u32>> {
    let mut numbers = Vec::new();
    while let Some(after) = rest.strip_prefix(mark).filter(|_| numbers.len() < 2) {
        *rest = after;
        numbers.push(digits(rest, 1..=2)?);
    }
    Some(numbers)
}

/// The date, and what follows its space or `T`.
fn date_of(text: &str) -> Option<(NaiveDate, Option<&str>)> {
    let mut rest = text.strip_prefix(['+', '-']).unwrap_or(text);
    let year = digits(&mut rest, 4..=7)? as i32 * if text.starts_with('-') { -1 } else { 1 };
    let more = further(&mut rest, '-')?;
    let date = NaiveDate::from_ymd_opt(year, *more.first().unwrap_or(&1), *more.get(1).unwrap_or(&1))?;
    if rest.is_empty() {
        Some((date, None))
    } else {
        Some((date, Some(rest.strip_prefix([' ', 'T']).filter(|_| more.len() == 2)?)))
    }
}

/// The time, and the zone that follows it.
fn clock_of(mut rest: &str) -> Option<(NaiveTime, &str)> {
    let (hour, more) = (digits(&mut rest, 1..=2)?, further(&mut rest, ':')?);
    let mut micros = 0;
    if let Some(after) = rest.strip_prefix('.').filter(|_| more.len() == 2) {
        rest = after.trim_start_matches(|letter: char| letter.is_ascii_digit());
        micros = format!("{:0<6.6}", &after[..after.len() - rest.len()]).parse().ok()?;
    }
    let time = NaiveTime::from_hms_micro_opt(hour, *more.first().unwrap_or(&0), *more.get(1).unwrap_or(&0), micros)?;
    (rest.is_empty() || more.len() == 2).then_some((time, rest.trim()))
}

fn parsed_time(text: &str, to: &DataType, session: Zone) -> Outcome<Option<Datum>> {
    let is_of_today = *to != Date32 && text.contains([':', 'T']) && clock_of(text.trim_start_matches('T')).is_some();
    if is_of_today || ["epoch", "now", "today", "tomorrow", "yesterday"].contains(&&*text.to_lowercase()) {
        return Err(Fault::Unsupported(format!("The time {}", quoted(text))));
    }
    let Some((date, clock)) = date_of(text) else { return Ok(None) };
    let clock = clock.filter(|_| *to != Date32).map_or(Some((NaiveTime::MIN, "")), clock_of);
    let Some((time, zone)) = clock else { return Ok(None) };
    of_local(date.and_time(time), to, if zone.is_empty() { session } else { Zone::named(zone)? }).map(Some)
}
