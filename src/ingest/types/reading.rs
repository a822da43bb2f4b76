//! The ways in which a column's text can be read, in order of preference.

use datafusion::arrow::datatypes::DataType;
use unskew_core::error::Result;

use super::{
    dates::{self, Moment, Order},
    numbers::{self, Style},
};
use crate::ingest::{
    cells::CellKind,
    options::{DecimalMark, Options, timestamp_type},
};

/// Hive and MySQL write null so, in columns of any type.
pub const ESCAPED_NULL: &str = r"\N";
/// Null among numbers, dates or booleans. Among text they are text: NA is Namibia.
pub const MISSING: &[&str] =
    &["NA", "N/A", "n/a", "NULL", "null", "None", "#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"];

/// As Java writes them. JSON has no such numbers, so there Spark writes them as strings.
pub const NOT_FINITE: [&str; 3] = ["NaN", "Infinity", "-Infinity"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Grain {
    Date,
    Local,
    Zoned,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind<'a> {
    /// The column has no value to judge by. It is stored as text.
    Empty,
    Boolean,
    Integer(Style),
    Float(Style),
    Decimal(Style, u8, i8),
    Time(&'a str, Order, Grain),
    Text,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading<'a> {
    pub kind: Kind<'a>,
    /// The user asked for the type, and so accepts that `007` becomes 7.
    pub asked: bool,
}

pub enum Value {
    Boolean(bool),
    /// Also days, and microseconds.
    Integer(i64),
    Float(f64),
    Decimal(i128),
}

impl Reading<'_> {
    pub fn data_type(&self) -> DataType {
        match self.kind {
            Kind::Empty | Kind::Text => DataType::Utf8,
            Kind::Boolean => DataType::Boolean,
            Kind::Integer(_) => DataType::Int64,
            Kind::Float(_) => DataType::Float64,
            Kind::Decimal(_, precision, scale) => DataType::Decimal128(precision, scale),
            Kind::Time(_, _, Grain::Date) => DataType::Date32,
            Kind::Time(_, _, grain) => timestamp_type(grain == Grain::Zoned),
        }
    }

    pub fn style(&self) -> Option<Style> {
        match self.kind {
            Kind::Integer(style) | Kind::Float(style) | Kind::Decimal(style, ..) => Some(style),
            _ => None,
        }
    }

    pub fn order(&self) -> Order {
        match self.kind {
            Kind::Time(_, order, _) => order,
            _ => Order::Evident,
        }
    }

    /// `text` is trimmed, and no null marker.
    #[inline]
    pub fn parse(&self, text: &str, cell: CellKind) -> Option<Value> {
        let may_be_literal = cell != CellKind::Text || self.asked || NOT_FINITE.contains(&text);
        match self.kind {
            Kind::Time(pattern, _, grain) => match (dates::parse(text, pattern)?, grain) {
                (Moment::Date(date), Grain::Date) => Some(date.to_epoch_days().into()),
                (Moment::Date(date), Grain::Local) => {
                    Some(date.and_time(chrono::NaiveTime::MIN).and_utc().timestamp_micros())
                }
                (Moment::Local(moment), Grain::Local) | (Moment::Zoned(moment), Grain::Zoned) => {
                    Some(moment.and_utc().timestamp_micros())
                }
                _ => None,
            }
            .map(Value::Integer),
            _ if !may_be_literal => None,
            Kind::Integer(Style::Plain) => numbers::integer(text, self.asked).map(Value::Integer),
            Kind::Integer(style) => numbers::integer(&style.plain(text)?, self.asked).map(Value::Integer),
            Kind::Float(style) => numbers::float(&style.plain(text)?, self.asked).map(Value::Float),
            Kind::Decimal(style, precision, scale) => {
                numbers::decimal(&style.plain(text)?, precision, scale).map(Value::Decimal)
            }
            Kind::Boolean => {
                let spelled = |words: [&str; 5]| {
                    words[..if self.asked { 5 } else { 1 }].iter().any(|word| word.eq_ignore_ascii_case(text))
                };
                let (yes, no) = (spelled(["true", "t", "yes", "y", "1"]), spelled(["false", "f", "no", "n", "0"]));
                (yes || no).then_some(Value::Boolean(yes))
            }
            Kind::Empty | Kind::Text => None,
        }
    }
}

/// What one upload's options allow.
pub struct Rules<'a> {
    pub options: &'a Options,
    pub delimiter: Option<u8>,
    mark: Option<DecimalMark>,
}

/// What a cell is, before its column's type is known.
pub enum Content<'a> {
    /// With the marker that said so, unless it was empty.
    Null(Option<&'a str>),
    /// Null in a typed column, and itself in a text column.
    Missing(&'a str),
    /// Trimmed.
    Value(&'a str),
}

impl<'a> Rules<'a> {
    pub fn new(options: &'a Options, delimiter: Option<u8>) -> Result<Self> {
        Ok(Self { options, delimiter, mark: options.decimal_mark()? })
    }

    #[inline]
    pub fn content<'t>(&self, text: &'t str, cell: CellKind) -> Content<'t> {
        if cell == CellKind::Null {
            return Content::Null(None);
        }
        if (cell == CellKind::Bare && text == ESCAPED_NULL) || self.options.null.iter().any(|marker| marker == text) {
            return Content::Null(Some(text));
        }
        let trimmed = text.trim_ascii();
        match trimmed.as_bytes() {
            [] => Content::Missing(trimmed),
            [b'N' | b'n' | b'#', ..] if MISSING.contains(&trimmed) => Content::Missing(trimmed),
            [b'\\', b'N'] => Content::Missing(trimmed),
            _ => Content::Value(trimmed),
        }
    }

    /// The typed readings to try on a column, best first.
    pub fn readings(&self, asked: Option<&DataType>) -> Vec<Reading<'a>> {
        let styles: &[Style] = match self.mark {
            None => &[Style::Plain, Style::Point, Style::Comma],
            Some(DecimalMark::Point) => &[Style::Plain, Style::Point],
            Some(DecimalMark::Comma) => &[Style::Comma],
        };
        let times = |&(pattern, order): &(&'a str, Order)| {
            [Grain::Date, Grain::Local, Grain::Zoned].map(|grain| Kind::Time(pattern, order, grain))
        };
        let mut kinds: Vec<Kind> =
            self.options.date_format.iter().flat_map(|pattern| times(&(pattern, Order::Evident))).collect();
        kinds.push(Kind::Boolean);
        for &style in styles {
            kinds.extend([Kind::Integer(style), Kind::Float(style)]);
            if let Some(&DataType::Decimal128(precision, scale)) = asked {
                kinds.push(Kind::Decimal(style, precision, scale));
            }
        }
        let applies = |(_, order): &&(&str, Order)| self.options.date_format.is_none() || *order == Order::Evident;
        kinds.extend(dates::PATTERNS.iter().filter(applies).flat_map(times));
        let readings = kinds.into_iter().map(|kind| Reading { kind, asked: asked.is_some() });
        readings.filter(|reading| asked.is_none_or(|asked| reading.data_type() == *asked)).collect()
    }
}

/// Whether a field looks like a number, date or boolean rather than a name. `None` if it does not tell.
pub fn looks_typed(text: &str) -> Option<bool> {
    let options = Options::default();
    let rules = Rules { options: &options, delimiter: None, mark: None };
    let Content::Value(text) = rules.content(text, CellKind::Bare) else { return None };
    if text.parse::<f64>().is_ok_and(|number| !number.is_finite()) {
        return None;
    }
    let has_digit = text.bytes().any(|byte| byte.is_ascii_digit());
    let fits = |reading: &Reading| {
        (has_digit || reading.kind == Kind::Boolean)
            && Reading { asked: has_digit, ..*reading }.parse(text, CellKind::Bare).is_some()
    };
    Some(rules.readings(None).iter().any(fits))
}
