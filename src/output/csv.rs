//! Rows as CSV that reads back the same: null is an empty field, and the empty string is `""`.
//! The `csv` crate cannot quote one field and not the next, which is all that this adds.

use std::sync::Arc;

use datafusion::arrow::{
    array::{Array, ArrayRef, RecordBatch, StringArray},
    error::ArrowError,
    util::display::{ArrayFormatter, FormatOptions},
};
use itertools::Itertools;

use super::{calendar, json};

/// With `neutralize`, text that a spreadsheet would run as a formula gets a leading apostrophe.
fn write_text(out: &mut Vec<u8>, text: &str, neutralize: bool) {
    let is_formula =
        neutralize && (text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']));
    let needs_quotes = is_formula
        || matches!(text, "" | r"\N")
        || text.bytes().any(|byte| matches!(byte, b',' | b'"' | b'\n' | b'\r'));
    if !needs_quotes {
        return out.extend(text.bytes());
    }
    out.extend(if is_formula { &b"\"'"[..] } else { b"\"" });
    out.extend(text.replace('"', "\"\"").bytes());
    out.push(b'"');
}

pub fn write_row<'a>(out: &mut Vec<u8>, fields: impl IntoIterator<Item = &'a str>, neutralize: bool) {
    for (index, field) in fields.into_iter().enumerate() {
        out.extend((index > 0).then_some(b','));
        write_text(out, field, neutralize);
    }
    out.push(b'\n');
}

pub fn write_batch(out: &mut Vec<u8>, batch: &RecordBatch, neutralize: bool) -> Result<(), ArrowError> {
    let flat = batch.schema_ref().fields().iter().zip(batch.columns()).map(
        |(field, column)| -> Result<ArrayRef, ArrowError> {
            Ok(if field.data_type().is_nested() {
                Arc::new(StringArray::from(json::column_as_text(field, column)?))
            } else {
                calendar::as_text(column)?.map_or_else(|| column.clone(), |text| Arc::new(text))
            })
        },
    );
    let columns: Vec<ArrayRef> = flat.try_collect()?;
    let options = FormatOptions::new();
    let formatters: Vec<ArrayFormatter> =
        columns.iter().map(|column| ArrayFormatter::try_new(column, &options)).try_collect()?;
    let nulls = columns.iter().map(Array::logical_nulls).collect_vec();
    let mut text = String::new();
    for row in 0..batch.num_rows() {
        for (index, formatter) in formatters.iter().enumerate() {
            out.extend((index > 0).then_some(b','));
            if nulls[index].as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                text.clear();
                formatter.value(row).write(&mut text)?;
                write_text(out, &text, neutralize && columns[index].data_type().is_string());
            }
        }
        out.push(b'\n');
    }
    Ok(())
}
