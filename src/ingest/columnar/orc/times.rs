//! ORC's dates and timestamps, as their writer meant them.

use std::sync::Arc;

use datafusion::arrow::{
    array::{Array, ArrayRef, AsArray, make_array},
    compute::cast,
    datatypes::{DataType, Decimal128Type, Int64Type, TimeUnit},
};
use orc_rust::proto::{CalendarKind, Footer, Type, r#type::Kind};
use unskew_core::error::Result;

use crate::{
    data::zone::Zone,
    ingest::{
        columnar::calendar::{Legacy, SPARK_VERSION},
        options::timestamp_type,
    },
};

/// The reader gives nanoseconds over any year only as this.
const EXACT_TIME: DataType = DataType::Decimal128(38, 9);
const MICROS_AT_2015: i64 = 1_420_070_400_000_000;
const SECOND: i128 = 1_000_000_000;
const JAVA_WRITER: u32 = 0;

#[derive(Clone, Copy)]
pub struct Times {
    /// Spark's timestamps are instants. For others, they are what the writer's clock showed.
    pub is_sparks: bool,
    is_javas: bool,
    is_julian: bool,
    unit: TimeUnit,
}

pub fn is_timestamp(own: &Type) -> bool {
    matches!(own.kind(), Kind::Timestamp | Kind::TimestampInstant)
}

/// What to ask the reader for.
pub fn read_as(own: &Type, given: &DataType) -> DataType {
    if is_timestamp(own) { EXACT_TIME } else { given.clone() }
}

/// Java rounds a time before 1970 towards zero, and readers take that second off again.
fn owes_a_second(nanos: i128) -> bool {
    nanos < 0 && nanos.rem_euclid(SECOND) > 999_999
}

impl Times {
    pub fn of(footer: &Footer, unit: TimeUnit) -> Self {
        let is_javas = footer.writer() == JAVA_WRITER;
        let is_julian = footer.calendar() == CalendarKind::JulianGregorian
            || (is_javas && footer.calendar() == CalendarKind::UnknownCalendar);
        Self { is_sparks: footer.metadata.iter().any(|item| item.name() == SPARK_VERSION), is_javas, is_julian, unit }
    }

    pub fn data_type(self, own: &Type, given: &DataType) -> DataType {
        let is_local = || {
            own.attributes.iter().any(|pair| (pair.key(), pair.value()) == ("spark.sql.catalyst.type", "timestamp_ntz"))
        };
        match own.kind() {
            Kind::Long if is_local() => timestamp_type(false),
            Kind::Timestamp if !self.is_sparks => DataType::Timestamp(self.unit, None),
            Kind::Timestamp | Kind::TimestampInstant => DataType::Timestamp(self.unit, Some("UTC".into())),
            _ => given.clone(),
        }
    }

    /// `values` were read as if `zone` were UTC.
    pub fn convert(self, own: &Type, values: ArrayRef, zone: Zone) -> Result<ArrayRef> {
        let to = self.data_type(own, values.data_type());
        if !is_timestamp(own) {
            let is_old_date = self.is_julian && own.kind() == Kind::Date;
            return Ok(if is_old_date { Legacy(zone).rebase(values) } else { cast(&values, &to)? });
        }
        let legacy = Legacy(if own.kind() == Kind::Timestamp { zone } else { Zone::UTC });
        // Seconds are counted from when the writer's clock showed 2015.
        let early = i128::from(legacy.offset_micros(MICROS_AT_2015)) * 1000;
        let is_instant = matches!(to, DataType::Timestamp(_, Some(_)));
        let time = |read: i128| {
            let written = read + if owes_a_second(read) { SECOND } else { 0 } - early;
            let nanos = written - if owes_a_second(written) { SECOND } else { 0 };
            let mut micros = nanos.div_euclid(1000) as i64;
            if !is_instant {
                let offset =
                    || legacy.0.local(micros).map(|local| local.and_utc().timestamp_micros()).unwrap_or(micros);
                micros = if self.is_javas { micros.saturating_add(legacy.offset_micros(micros)) } else { offset() };
            }
            if self.is_julian {
                micros = if is_instant { legacy.instant(micros) } else { Legacy::wall_clock(micros) };
            }
            if self.unit == TimeUnit::Nanosecond {
                micros.wrapping_mul(1000).wrapping_add(nanos.rem_euclid(1000) as i64)
            } else {
                micros
            }
        };
        let times: ArrayRef = Arc::new(values.as_primitive::<Decimal128Type>().unary::<_, Int64Type>(time));
        Ok(make_array(times.to_data().into_builder().data_type(to).build()?))
    }
}
