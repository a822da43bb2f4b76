//! Rows as JSON.

use std::sync::Arc;

use datafusion::arrow::{
    array::{Array, AsArray, Float64Array, RecordBatch, StringArray},
    compute::cast,
    datatypes::{DataType, FieldRef, Float64Type},
    error::ArrowError,
    json::{
        EncoderOptions, WriterBuilder,
        writer::{Encoder, EncoderFactory, LineDelimited, NullableEncoder, make_encoder},
    },
};
use serde_json::Value;

use super::calendar;

/// The values that Arrow would write wrongly, or not at all.
#[derive(Debug)]
struct Exceptions;

/// JSON has no NaN or infinity, and Arrow would write them as null, which is another key.
struct Floats(Float64Array);

impl Encoder for Floats {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        let number = self.0.value(row);
        out.extend(if number.is_finite() { format!("{number:?}") } else { format!("\"{number}\"") }.bytes());
    }
}

struct Texts(StringArray);

impl Encoder for Texts {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        out.extend(Value::from(self.0.value(row)).to_string().bytes());
    }
}

/// An object's names are text, so any other key goes by its own JSON.
struct Maps<'a> {
    offsets: &'a [i32],
    keys: NullableEncoder<'a>,
    values: NullableEncoder<'a>,
}

fn encode_or_null(encoder: &mut NullableEncoder, row: usize, out: &mut Vec<u8>) {
    if encoder.is_null(row) { out.extend(b"null") } else { encoder.encode(row, out) }
}

impl Encoder for Maps<'_> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        out.push(b'{');
        for (number, entry) in (self.offsets[row] as usize..self.offsets[row + 1] as usize).enumerate() {
            out.extend((number > 0).then_some(b','));
            let start = out.len();
            encode_or_null(&mut self.keys, entry, out);
            if out[start] != b'"' {
                let key = out.split_off(start);
                out.extend(Value::from(String::from_utf8_lossy(&key)).to_string().bytes());
            }
            out.push(b':');
            encode_or_null(&mut self.values, entry, out);
        }
        out.push(b'}');
    }
}

impl EncoderFactory for Exceptions {
    fn make_default_encoder<'a>(
        &self,
        _: &'a FieldRef,
        array: &'a dyn Array,
        options: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        let encoder: Option<Box<dyn Encoder>> = if let Some(maps) = array.as_map_opt() {
            let fields = maps.entries().fields();
            let keys = make_encoder(&fields[0], maps.keys(), options)?;
            Some(Box::new(Maps {
                offsets: maps.offsets(),
                keys,
                values: make_encoder(&fields[1], maps.values(), options)?,
            }))
        } else if array.data_type().is_floating() {
            let floats = cast(array, &DataType::Float64)?.as_primitive::<Float64Type>().clone();
            floats.values().iter().any(|number| !number.is_finite()).then(|| Box::new(Floats(floats)) as _)
        } else {
            calendar::as_text(array)?.map(|texts| Box::new(Texts(texts)) as _)
        };
        Ok(encoder.map(|encoder| NullableEncoder::new(encoder, array.nulls().cloned())))
    }
}

pub fn write_lines(out: &mut Vec<u8>, batch: &RecordBatch) -> Result<(), ArrowError> {
    let mut writer = WriterBuilder::new()
        .with_explicit_nulls(true)
        .with_encoder_factory(Arc::new(Exceptions))
        .build::<_, LineDelimited>(out);
    writer.write(batch)?;
    writer.finish()
}

/// Each value of a column as JSON text.
pub fn column_as_text(field: &FieldRef, column: &dyn Array) -> Result<Vec<Option<String>>, ArrowError> {
    let options = EncoderOptions::default().with_explicit_nulls(true).with_encoder_factory(Arc::new(Exceptions));
    let mut encoder = make_encoder(field, column, &options)?;
    let text = |row| {
        let mut out = Vec::new();
        (!encoder.is_null(row)).then(|| encoder.encode(row, &mut out))?;
        Some(String::from_utf8_lossy(&out).into_owned())
    };
    Ok((0..column.len()).map(text).collect())
}
