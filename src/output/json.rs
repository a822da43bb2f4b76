//! Rows as JSON.

use std::sync::Arc;

use datafusion::arrow::{
    array::{Array, AsArray, Float64Array, RecordBatch},
    compute::cast,
    datatypes::{DataType, FieldRef, Float64Type},
    error::ArrowError,
    json::{
        EncoderOptions, WriterBuilder,
        writer::{Encoder, EncoderFactory, LineDelimited, NullableEncoder, make_encoder},
    },
};

/// JSON has no NaN or infinity, and Arrow would write them as null, which is another key.
#[derive(Debug)]
struct NonFiniteAsText;

struct Floats(Float64Array);

impl Encoder for Floats {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        let number = self.0.value(row);
        out.extend(if number.is_finite() { format!("{number:?}") } else { format!("\"{number}\"") }.bytes());
    }
}

impl EncoderFactory for NonFiniteAsText {
    fn make_default_encoder<'a>(
        &self,
        _: &'a FieldRef,
        array: &'a dyn Array,
        _: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        if !array.data_type().is_floating() {
            return Ok(None);
        }
        let floats = cast(array, &DataType::Float64)?.as_primitive::<Float64Type>().clone();
        let has_non_finite = floats.values().iter().any(|number| !number.is_finite());
        Ok(has_non_finite.then(|| NullableEncoder::new(Box::new(Floats(floats)), array.nulls().cloned())))
    }
}

pub fn write_lines(out: &mut Vec<u8>, batch: &RecordBatch) -> Result<(), ArrowError> {
    let mut writer = WriterBuilder::new()
        .with_explicit_nulls(true)
        .with_encoder_factory(Arc::new(NonFiniteAsText))
        .build::<_, LineDelimited>(out);
    writer.write(batch)?;
    writer.finish()
}

/// Each value of a column as JSON text.
pub fn column_as_text(field: &FieldRef, column: &dyn Array) -> Result<Vec<Option<String>>, ArrowError> {
    let options = EncoderOptions::default().with_explicit_nulls(true).with_encoder_factory(Arc::new(NonFiniteAsText));
    let mut encoder = make_encoder(field, column, &options)?;
    let text = |row| {
        let mut out = Vec::new();
        (!encoder.is_null(row)).then(|| encoder.encode(row, &mut out))?;
        Some(String::from_utf8_lossy(&out).into_owned())
    };
    Ok((0..column.len()).map(text).collect())
}
