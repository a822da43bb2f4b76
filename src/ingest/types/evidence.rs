//! Strikes out the readings that a column's values refute, and chooses among those left.

use datafusion::arrow::datatypes::DataType;
use itertools::Itertools;
use unskew_core::{
    error::{Code, Result},
    words::quoted,
};

use super::{
    dates::{self, Order},
    numbers::{self, Style},
    reading::{Content, Kind, NOT_FINITE, Reading, Rules, Value},
};
use crate::{
    data::types::type_name,
    ingest::{
        cells::{CellKind, Chunk},
        names, unreadable,
    },
};

/// Typed values before the first that is not.
const SURPRISING_AFTER: u64 = 10;
const VALUES_GLANCED_AT: usize = 200;

/// A value and where it is, for a message.
#[derive(Clone)]
struct Example {
    value: String,
    place: String,
}

impl std::fmt::Display for Example {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{} at {}", quoted(&self.value), self.place)
    }
}

struct Evidence<'a> {
    asked: Option<DataType>,
    readings: Vec<Reading<'a>>,
    values: u64,
    /// JSON strings such as "NaN", which are numbers only among numbers.
    spelled_out: u64,
    /// The value that refuted the last reading.
    refuted_by: Option<Example>,
    /// Most of the column is typed, so that it is text earns a warning.
    is_surprising: bool,
    /// The first value on which two readings disagree.
    disputed: Option<Example>,
    /// The first value such as `12E3`, which is a number, but may be meant as an id.
    id_like: Option<Example>,
    has_fractions: bool,
}

impl<'a> Evidence<'a> {
    fn add(&mut self, chunk: &Chunk, index: usize, rules: &Rules) {
        let mut only_numbers = false;
        for (row, (text, cell)) in chunk.column(index).enumerate() {
            if self.readings.is_empty() {
                return;
            }
            let text = match rules.content(text, cell) {
                Content::Value(text) => text,
                Content::Missing(_) | Content::Null(_) => continue,
            };
            self.values += 1;
            self.spelled_out += u64::from(cell == CellKind::Text && NOT_FINITE.contains(&text));
            // A short whole number suits every way of reading numbers.
            if only_numbers
                && self.asked.is_none()
                && cell != CellKind::Text
                && text.len() <= 15
                && numbers::integer(text, false).is_some()
            {
                continue;
            }
            let (mut first, mut agree) = (None, true);
            self.readings.retain(|reading| {
                let value = reading.parse(text, cell).map(|value| match value {
                    Value::Integer(days) if reading.data_type() == DataType::Date32 => days as f64 * 86_400e6,
                    Value::Integer(number) => number as f64,
                    Value::Float(number) => number,
                    Value::Decimal(number) => number as f64,
                    Value::Boolean(_) => 0.0,
                });
                value.inspect(|&value| agree &= value == *first.get_or_insert(value) || value.is_nan()).is_some()
            });
            only_numbers = self.readings.iter().all(|reading| reading.style().is_some());
            let example = || Some(Example { value: text.into(), place: chunk.part.line(chunk.lines[row]) });
            if only_numbers && !self.has_fractions {
                self.has_fractions = text.contains(['.', ',']);
                self.id_like = self.id_like.take().or_else(|| numbers::could_be_id(text).then(example)?);
            }
            if self.readings.is_empty() {
                self.refuted_by = example();
                let nearby = chunk.column(index).take(VALUES_GLANCED_AT).filter(|(text, _)| !text.is_empty());
                let numbers = nearby
                    .counts_by(|(text, cell)| cell != CellKind::Text && numbers::float(text.trim(), false).is_some());
                self.is_surprising = self.values > SURPRISING_AFTER || numbers.get(&true) > numbers.get(&false);
            } else if !agree && self.disputed.is_none() {
                self.disputed = example();
            }
        }
    }

    fn allows(&self, test: impl Fn(&Reading) -> bool) -> bool {
        self.values > 0 && self.readings.iter().any(test)
    }

    /// Whether this column alone shows that the file's decimal mark is a comma, or is not.
    fn proves_comma(&self) -> Option<bool> {
        let [comma, point] = [true, false]
            .map(|comma| self.allows(|reading| reading.style().is_some_and(|style| (style == Style::Comma) == comma)));
        (comma != point).then_some(comma)
    }

    fn proves_order(&self) -> Option<Order> {
        [Order::DayFirst, Order::MonthFirst]
            .into_iter()
            .filter(|&order| self.allows(|reading| reading.order() == order))
            .exactly_one()
            .ok()
    }
}

pub struct Verdict<'a> {
    pub raw_names: Vec<String>,
    pub readings: Vec<Reading<'a>>,
    pub warnings: Vec<String>,
    /// No column leans on another's evidence, so the verdict stands if all values fit it.
    pub is_plain: bool,
}

pub struct Survey<'a> {
    rules: &'a Rules<'a>,
    columns: Vec<Evidence<'a>>,
}

impl<'a> Survey<'a> {
    pub fn new(rules: &'a Rules<'a>) -> Self {
        Self { rules, columns: Vec::new() }
    }

    fn widen(&mut self, raw_names: &[String]) {
        if self.columns.len() == raw_names.len() {
            return;
        }
        for name in &names::clean(raw_names).0[self.columns.len()..] {
            let asked = self.rules.options.type_of(name);
            let readings = self.rules.readings(asked.as_ref());
            self.columns.push(Evidence {
                asked,
                readings,
                values: 0,
                spelled_out: 0,
                refuted_by: None,
                is_surprising: false,
                disputed: None,
                id_like: None,
                has_fractions: false,
            });
        }
    }

    pub fn add(&mut self, chunk: &Chunk, raw_names: &[String]) {
        self.widen(raw_names);
        self.columns.iter_mut().enumerate().for_each(|(index, column)| column.add(chunk, index, self.rules));
    }

    pub fn verdict(&mut self, raw_names: &[String]) -> Result<Verdict<'a>> {
        self.widen(raw_names);
        let names = names::clean(raw_names).0;
        self.rules.options.types_of(&names)?;
        let comma = self.columns.iter().filter_map(Evidence::proves_comma).all_equal_value().ok();
        let order = self.columns.iter().filter_map(Evidence::proves_order).all_equal_value().ok();

        let mut verdict =
            Verdict { raw_names: raw_names.to_vec(), readings: Vec::new(), warnings: Vec::new(), is_plain: true };
        for (column, name_as_typed) in self.columns.iter().zip(&names) {
            let name = quoted(name_as_typed);
            let untyped = |kind| Reading { kind, asked: column.asked.is_some() };
            let reading = match (&column.asked, &column.refuted_by, column.readings.first()) {
                (Some(DataType::Utf8), ..) => untyped(Kind::Text),
                (Some(asked), Some(example), _) => {
                    return Err(unreadable(format!(
                        "Column {name} was to be {}, but has {example}.",
                        type_name(asked)
                    )));
                }
                (None, Some(example), _) => {
                    verdict.warnings.extend(text_warning(&name, example, column.is_surprising));
                    untyped(Kind::Text)
                }
                (None, None, _) if column.values == 0 => untyped(Kind::Empty),
                (None, None, _) if column.values == column.spelled_out => {
                    verdict.is_plain = false;
                    untyped(Kind::Text)
                }
                (_, _, None) => untyped(Kind::Text),
                (_, None, Some(&best)) => {
                    let chosen = self.settle(column, best, comma, order, &name)?;
                    verdict.warnings.extend(style_warning(&name, chosen, column.disputed.as_ref()));
                    if let Some(example) =
                        column.id_like.as_ref().filter(|_| !column.has_fractions && column.asked.is_none())
                    {
                        verdict.warnings.push(id_warning(name_as_typed, example));
                    }
                    verdict.is_plain &=
                        chosen.style().is_none_or(|style| style == Style::Plain) && chosen.order() == Order::Evident;
                    chosen
                }
            };
            verdict.readings.push(reading);
        }
        Ok(verdict)
    }

    /// Chooses among readings that all fit, by what the rest of the file shows.
    fn settle(
        &self,
        column: &Evidence<'a>,
        best: Reading<'a>,
        comma: Option<bool>,
        order: Option<Order>,
        name: &str,
    ) -> Result<Reading<'a>> {
        let Some(example) = &column.disputed else { return Ok(best) };
        let first = |test: &dyn Fn(&Reading) -> bool| column.readings.iter().copied().find(test).unwrap_or(best);
        if best.style().is_some() && column.proves_comma().is_none() {
            // Files that use the comma for decimals do not use it between fields, and mostly use `;`.
            let usual = match (self.rules.delimiter, best.style()) {
                (None | Some(b','), _) => Some(false),
                (Some(delimiter), Some(Style::Plain)) if delimiter != b';' => Some(false),
                _ => None,
            };
            let doubt = format!(
                "Column {name} has {example}, and nothing in the file shows whether that mark separates thousands or decimals. Upload it with `decimal=point` or `decimal=comma`."
            );
            let comma = comma.or(usual).ok_or_else(|| Code::AmbiguousFile.because(doubt))?;
            return Ok(first(&|reading| (reading.style() == Some(Style::Comma)) == comma));
        }
        if best.order() != Order::Evident && column.proves_order().is_none() {
            let patterns = column.readings.iter().filter_map(|reading| match reading.kind {
                Kind::Time(pattern, ..) => Some(format!("`date_format={pattern}`")),
                _ => None,
            });
            let patterns = patterns.dedup().join(" or ");
            let doubt = format!(
                "Column {name} has {example}, and nothing in the file shows whether the day or the month comes first. Upload it with {patterns} (in a URL, % is %25)."
            );
            let order = order.ok_or_else(|| Code::AmbiguousFile.because(doubt))?;
            return Ok(first(&|reading| reading.order() == order));
        }
        Ok(best)
    }
}

fn text_warning(name: &str, example: &Example, is_surprising: bool) -> Option<String> {
    if dates::has_short_year(&example.value) {
        return Some(format!(
            "Column {name} is text: {example} may be a date, but its year has two digits. The `date_format` option reads it as one."
        ));
    }
    let looks_numeric = example.value.parse::<f64>().is_ok() && example.value.len() > 15;
    (looks_numeric || is_surprising).then(|| {
        format!("Column {name} is text, to keep {example} as it is. The `null` or `type` option can make it typed.")
    })
}

fn id_warning(name: &str, example: &Example) -> String {
    let option = quoted(&format!("type={name}:text"));
    format!(
        "Column {} was read as floats, since {example} is a number with an exponent. If these are ids, upload the file again with {option}.",
        quoted(name)
    )
}

fn style_warning(name: &str, reading: Reading, disputed: Option<&Example>) -> Option<String> {
    match (reading.kind, reading.style()) {
        (_, Some(Style::Comma)) if disputed.is_some() || matches!(reading.kind, Kind::Float(_)) => Some(format!(
            "Column {name} was read with a decimal comma; a point separates thousands. `decimal` or `type` overrides that."
        )),
        (_, Some(Style::Point)) => Some(format!(
            "Column {name} was read with separators between thousands. `decimal` or `type` overrides that."
        )),
        (Kind::Time(pattern, Order::DayFirst | Order::MonthFirst, _), _) => {
            Some(format!("Column {name} was read as dates written {pattern}."))
        }
        _ => None,
    }
}
