//! Converts a column's cells under one reading, and notes what became null on the way.

use std::{collections::BTreeMap, sync::Arc};

use datafusion::arrow::{
    array::{ArrayRef, BooleanArray, PrimitiveBuilder, StringBuilder},
    datatypes::{
        ArrowPrimitiveType, DataType, Date32Type, Decimal128Type, Float64Type, Int64Type, TimestampMicrosecondType,
    },
};
use unskew_core::words::{counted, quoted};

use super::{
    reading::{Content, Kind, MISSING, Reading, Rules, Value},
    spellings::Spellings,
};
use crate::ingest::cells::{CellKind, Chunk};

pub struct Column<'a> {
    reading: Reading<'a>,
    rules: &'a Rules<'a>,
    /// Markers that the file's convention or the user made null.
    declared: BTreeMap<String, u64>,
    /// Texts such as `NA`: null in a typed column, and kept in a text column.
    missing: BTreeMap<String, u64>,
    padded: u64,
    spellings: Spellings,
}

fn tally(counts: &mut BTreeMap<String, u64>, text: &str) {
    match counts.get_mut(text) {
        Some(count) => *count += 1,
        None if text.is_empty() => {}
        None => drop(counts.insert(text.into(), 1)),
    }
}

impl<'a> Column<'a> {
    pub fn new(reading: Reading<'a>, rules: &'a Rules<'a>) -> Self {
        Self {
            reading,
            rules,
            declared: BTreeMap::new(),
            missing: BTreeMap::new(),
            padded: 0,
            spellings: Spellings::default(),
        }
    }

    /// `None` if a value does not fit.
    pub fn convert(&mut self, chunk: &Chunk, index: usize) -> Option<ArrayRef> {
        let integer = |value| if let Value::Integer(number) = value { Some(number) } else { None };
        match self.reading.data_type() {
            DataType::Int64 => self.primitive::<Int64Type>(chunk, index, integer),
            DataType::Timestamp(..) => self.primitive::<TimestampMicrosecondType>(chunk, index, integer),
            DataType::Date32 => self.primitive::<Date32Type>(chunk, index, |value| integer(value)?.try_into().ok()),
            DataType::Float64 => self.primitive::<Float64Type>(chunk, index, |value| {
                if let Value::Float(number) = value { Some(number) } else { None }
            }),
            DataType::Decimal128(..) => self.primitive::<Decimal128Type>(chunk, index, |value| {
                if let Value::Decimal(number) = value { Some(number) } else { None }
            }),
            DataType::Boolean => {
                let truths = chunk.column(index).map(|(text, cell)| {
                    Some(self.value(text, cell)?.map(|value| matches!(value, Value::Boolean(true))))
                });
                Some(Arc::new(BooleanArray::from(truths.collect::<Option<Vec<_>>>()?)))
            }
            _ => self.text(chunk, index),
        }
    }

    /// The inner `None` is null.
    #[inline]
    fn value(&mut self, text: &str, cell: CellKind) -> Option<Option<Value>> {
        match self.rules.content(text, cell) {
            Content::Value(trimmed) => {
                self.padded += u64::from(trimmed.len() != text.len());
                let value = self.reading.parse(trimmed, cell)?;
                // JSON's numbers are numbers, however they are written.
                if let (Value::Float(number), false, Some(_)) = (&value, self.reading.asked, self.rules.delimiter) {
                    self.spellings.add(trimmed, *number);
                }
                return Some(Some(value));
            }
            Content::Missing(marker) => tally(&mut self.missing, marker),
            Content::Null(marker) => marker.into_iter().for_each(|marker| tally(&mut self.declared, marker)),
        }
        Some(None)
    }

    fn primitive<T: ArrowPrimitiveType>(
        &mut self,
        chunk: &Chunk,
        index: usize,
        native: impl Fn(Value) -> Option<T::Native>,
    ) -> Option<ArrayRef> {
        let mut values =
            PrimitiveBuilder::<T>::with_capacity(chunk.lines.len()).with_data_type(self.reading.data_type());
        for (text, cell) in chunk.column(index) {
            match self.value(text, cell)? {
                Some(value) => values.append_value(native(value)?),
                None => values.append_null(),
            }
        }
        Some(Arc::new(values.finish()))
    }

    fn text(&mut self, chunk: &Chunk, index: usize) -> Option<ArrayRef> {
        let mut values =
            StringBuilder::with_capacity(chunk.lines.len(), chunk.column(index).map(|(text, _)| text.len()).sum());
        for (text, cell) in chunk.column(index) {
            match self.rules.content(text, cell) {
                Content::Value(_) if self.reading.kind == Kind::Empty => return None,
                Content::Value(_) => values.append_value(text),
                Content::Missing(marker) => {
                    if cell == CellKind::Bare && MISSING.contains(&marker) {
                        tally(&mut self.missing, marker);
                    }
                    values.append_value(text);
                }
                Content::Null(marker) => {
                    marker.into_iter().for_each(|marker| tally(&mut self.declared, marker));
                    values.append_null();
                }
            }
        }
        Some(Arc::new(values.finish()))
    }

    fn is_text(&self) -> bool {
        self.reading.data_type() == DataType::Utf8
    }

    pub fn null_markers(&self) -> impl Iterator<Item = String> {
        self.declared.keys().chain(self.missing.keys().filter(|_| !self.is_text())).cloned()
    }

    pub fn warnings(&self, name: &str) -> Vec<String> {
        let merged = self.spellings.examples().map(|examples| {
            let ([first, second], column) = (examples.map(quoted), quoted(name));
            format!("Column {column} writes numbers in two ways, such as {first} and {second}, and equal numbers are one key. If they are codes, `type={name}:text` keeps them apart.")
        });
        let name = quoted(name);
        let missing = self.missing.iter().map(|(marker, &count)| match (self.is_text(), counted(count, "row")) {
            (true, rows) => format!(
                "Column {name} is text, so `{marker}` stays text in {rows}. `null={marker}` would make it null."
            ),
            (false, rows) => format!("Column {name}: `{marker}` was read as null in {rows}."),
        });
        let padded = (self.padded > 0).then(|| {
            format!("Column {name}: spaces around the value were ignored in {}.", counted(self.padded, "row"))
        });
        missing.chain(padded).chain(merged).collect()
    }
}
