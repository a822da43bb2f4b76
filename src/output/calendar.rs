//! Dates and times as text, also where Arrow gives up.
//!
//! Arrow prints only years within ±262,143, and DuckDB and PostgreSQL store `infinity` far beyond those.

use chrono::{DateTime, Datelike};
use datafusion::arrow::{
    array::{Array, AsArray, StringArray},
    compute::cast,
    datatypes::{DataType, Int64Type, TimeUnit},
    error::ArrowError,
    util::display::{ArrayFormatter, FormatOptions},
};

const DAY_SECONDS: i64 = 86_400;
/// The calendar repeats itself every 400 years.
const CYCLE_SECONDS: i64 = 146_097 * DAY_SECONDS;
/// Well inside what Arrow prints, in any time zone.
const PRINTABLE_SECONDS: u64 = 600 * CYCLE_SECONDS as u64;

fn per_second(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1_000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => 1_000_000_000,
    }
}

/// The text of a stored number that Arrow cannot print.
fn beyond_arrow(data_type: &DataType, stored: i64) -> Option<String> {
    let (ticks, unit, pattern) = match data_type {
        DataType::Date32 => (stored * DAY_SECONDS, TimeUnit::Second, "-%m-%d"),
        DataType::Date64 => (stored, TimeUnit::Millisecond, "-%m-%dT%H:%M:%S%.f"),
        DataType::Timestamp(unit, None) => (stored, *unit, "-%m-%dT%H:%M:%S%.f"),
        DataType::Timestamp(unit, Some(_)) => (stored, *unit, "-%m-%dT%H:%M:%S%.fZ"),
        DataType::Time32(unit) | DataType::Time64(unit) => {
            return (!(0..DAY_SECONDS * per_second(*unit)).contains(&stored)).then(|| stored.to_string());
        }
        _ => return None,
    };
    let seconds =
        Some(ticks.div_euclid(per_second(unit))).filter(|seconds| seconds.unsigned_abs() > PRINTABLE_SECONDS)?;
    let nanoseconds = ticks.rem_euclid(per_second(unit)) * (1_000_000_000 / per_second(unit));
    let moment = DateTime::from_timestamp(seconds.rem_euclid(CYCLE_SECONDS), nanoseconds as u32)?;
    let year = i64::from(moment.year()) + seconds.div_euclid(CYCLE_SECONDS) * 400;
    Some(format!("{year:+}{}", moment.format(pattern)))
}

/// The whole column as text, if Arrow cannot print some of it.
pub fn as_text(column: &dyn Array) -> Result<Option<StringArray>, ArrowError> {
    use DataType::*;
    let data_type = column.data_type();
    let stored = match data_type {
        Date32 | Time32(_) => cast(&cast(column, &Int32)?, &Int64)?,
        Date64 | Time64(_) | Timestamp(..) => cast(column, &Int64)?,
        _ => return Ok(None),
    };
    let stored = stored.as_primitive::<Int64Type>();
    if stored.iter().flatten().all(|stored| beyond_arrow(data_type, stored).is_none()) {
        return Ok(None);
    }
    let usual = ArrayFormatter::try_new(column, &FormatOptions::new())?;
    let text = |row, stored| beyond_arrow(data_type, stored).unwrap_or_else(|| usual.value(row).to_string());
    Ok(Some(stored.iter().enumerate().map(|(row, stored)| Some(text(row, stored?))).collect()))
}
