//! Spark 2, and later ones on request, count days as Java's old calendar does: Julian before
//! 15 October 1582, and with today's offset from UTC before 1900. Spark reads such a value back as
//! the same year, month, day and time in the Gregorian calendar, and so does this.

use std::sync::Arc;

use chrono::{DateTime, NaiveDate, TimeDelta, TimeZone};
use chrono_tz::OffsetComponents;
use datafusion::arrow::{
    array::{ArrayRef, AsArray},
    datatypes::{DataType, Date32Type, TimeUnit, TimestampMicrosecondType, TimestampMillisecondType},
};
use unskew_core::{error::Result, words::quoted};

use crate::{data::zone::Zone, ingest::unreadable};

pub const SPARK_VERSION: &str = "org.apache.spark.version";
const FIRST_GREGORIAN_DAY: i32 = -141_427;
const MICROS_AT_1900: i64 = -2_208_988_800_000_000;
const MICROS_PER_DAY: i64 = 86_400_000_000;
/// The last year whose changes of the clock Java lists.
const SECONDS_AT_2037: i64 = 2_114_380_800;

/// The zone that old timestamps were written in.
#[derive(Clone, Copy, Debug)]
pub struct Legacy(pub Zone);

/// What a Parquet or Avro file's metadata says of its calendar.
#[derive(Clone, Copy, Default)]
pub struct Calendars {
    pub is_sparks: bool,
    pub dates: Option<Legacy>,
    pub int96: Option<Legacy>,
}

pub fn zone(name: &str, title: &str) -> Result<Zone> {
    Zone::named(name)
        .map_err(|_| unreadable(format!("{title} was written in the time zone {}, which is unknown.", quoted(name))))
}

impl Calendars {
    pub fn of<'a>(metadata: impl Fn(&str) -> Option<&'a str>, title: &str) -> Result<Self> {
        let Some(version) = metadata(SPARK_VERSION) else { return Ok(Self::default()) };
        let mut numbers = version.split('.').map(|number| number.parse::<u32>().unwrap_or(0));
        let version = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
        let legacy = |until, key| {
            let zone = || metadata("org.apache.spark.timeZone").map_or(Ok(Zone::UTC), |name| zone(name, title));
            (version < until || metadata(key).is_some()).then(|| zone().map(Legacy)).transpose()
        };
        Ok(Self {
            is_sparks: true,
            dates: legacy((3, 0), "org.apache.spark.legacyDateTime")?,
            int96: legacy((3, 1), "org.apache.spark.legacyINT96")?,
        })
    }
}

/// A leap day that only the Julian calendar has becomes 1 March.
fn gregorian_day(day: i32) -> i32 {
    if day >= FIRST_GREGORIAN_DAY {
        return day;
    }
    // Years that start in March end in their leap day. Day 0 is 1 March of the Julian year 0.
    let since = i64::from(day) + 719_470;
    let year = (4 * since + 3).div_euclid(1461);
    let in_year = since - (1461 * year).div_euclid(4);
    let march = i32::try_from(year).ok().and_then(|year| NaiveDate::from_ymd_opt(year, 3, 1));
    march.map_or(day, |march| march.to_epoch_days() + in_year as i32)
}

impl Legacy {
    /// What Java's old calendar adds to an instant to show it.
    pub fn offset_micros(self, micros: i64) -> i64 {
        let utc = |micros| DateTime::from_timestamp_micros(micros).unwrap_or_default().naive_utc();
        let offset = match self.0 {
            Zone::Named(zone) if micros < MICROS_AT_1900 => {
                zone.offset_from_utc_datetime(&utc(SECONDS_AT_2037 * 1_000_000)).base_utc_offset()
            }
            zone => zone.offset_at(utc(micros)),
        };
        offset.num_seconds() * 1_000_000
    }

    /// The same reading of a clock, counted in the Gregorian calendar.
    pub fn wall_clock(micros: i64) -> i64 {
        let day = micros.div_euclid(MICROS_PER_DAY) as i32;
        micros.saturating_add(i64::from(gregorian_day(day) - day) * MICROS_PER_DAY)
    }

    pub fn instant(self, micros: i64) -> i64 {
        if micros >= MICROS_AT_1900 {
            return micros;
        }
        let shown = Self::wall_clock(micros.saturating_add(self.offset_micros(micros)));
        let shown = DateTime::UNIX_EPOCH.naive_utc().checked_add_signed(TimeDelta::microseconds(shown));
        shown.and_then(|shown| self.0.instant(shown).ok()).unwrap_or(micros)
    }

    /// Times without a zone came after the old calendar, and are left alone.
    pub fn rebase(self, values: ArrayRef) -> ArrayRef {
        match values.data_type() {
            DataType::Date32 => Arc::new(values.as_primitive::<Date32Type>().unary::<_, Date32Type>(gregorian_day)),
            DataType::Timestamp(TimeUnit::Microsecond, Some(zone)) => {
                let own = values.as_primitive::<TimestampMicrosecondType>();
                Arc::new(
                    own.unary::<_, TimestampMicrosecondType>(|micros| self.instant(micros)).with_timezone(zone.clone()),
                )
            }
            DataType::Timestamp(TimeUnit::Millisecond, Some(zone)) => {
                let instant =
                    |millis: i64| millis.checked_mul(1000).map_or(millis, |micros| self.instant(micros) / 1000);
                let own = values.as_primitive::<TimestampMillisecondType>();
                Arc::new(own.unary::<_, TimestampMillisecondType>(instant).with_timezone(zone.clone()))
            }
            _ => values,
        }
    }
}
