//! Parquet, ORC, Avro and Arrow IPC. Every value of an upload is read, so damage shows then and not
//! in a job.

mod avro;
mod calendar;
mod deleted;
mod file;
mod ipc;
mod leaves;
mod legacy_lists;
mod merge;
mod orc;
mod pages;
mod parquet;
mod runs;
mod thrift;

use datafusion::arrow::{
    array::{AsArray, RecordBatch},
    datatypes::{Schema, TimeUnit, TimestampMicrosecondType, TimestampNanosecondType},
};
use itertools::Itertools;
use unskew_core::{
    error::{Error, Result},
    limits::Limits,
    words::{self, quoted},
};

pub use self::{
    deleted::DeletedRows,
    file::{ColumnarFile, Opening, Share},
    merge::Schemas,
};
use super::{Blob, Converted, Part, Provenance, Upload, options::Format, unreadable, writer};
use crate::{
    data::{size, types},
    ingest::too_deep,
};

const BATCH_BYTES: u64 = 8 << 20;
const MAX_BATCH_ROWS: usize = 8192;
/// A value's offset and levels, or a number of any width.
const VALUE_OVERHEAD: u64 = 16;

fn damaged(title: &str, format: Format, cause: impl std::fmt::Display) -> Error {
    let format = if format == Format::Orc { "ORC".into() } else { format!("{format:?}") };
    unreadable(format!("{title} is not whole {format}: it is cut off or damaged ({cause}).")).or_storage_fault()
}

pub(super) fn check_schema(title: &str, schema: &Schema, limits: Limits) -> Result<()> {
    for field in schema.fields() {
        if types::is_too_deep(field.data_type()) {
            return Err(too_deep(title));
        }
        if let Some(flaw) = types::flaw(field.data_type()) {
            return Err(unreadable(format!("{title} has a column {} with {flaw}.", quoted(field.name()))));
        }
    }
    limits.check_columns(types::leaf_count(schema.fields()))
}

fn open(part: &Part, format: Format, limits: Limits, time_unit: TimeUnit) -> Result<ColumnarFile> {
    let opening = Opening { title: part.title(), limits, time_unit, trusts_arrow_schema: true };
    ColumnarFile::open(format, Blob::local(&part.path)?, opening)?.without(part.deleted_rows.as_ref())
}

/// A batch in pieces that stay small once dictionaries and runs are written out, with their bytes.
/// Each row will grow by `added_row_bytes`.
pub fn pieces(batch: RecordBatch, added_row_bytes: u64) -> impl Iterator<Item = (RecordBatch, u64)> {
    let (rows, most) =
        (batch.num_rows(), (BATCH_BYTES / added_row_bytes.max(1)).clamp(1, MAX_BATCH_ROWS as u64) as usize);
    (0..rows).step_by(most).flat_map(move |start| size::pieces(batch.slice(start, most.min(rows - start)), BATCH_BYTES))
}

/// A piece of several rows is at most [`BATCH_BYTES`], so mostly there is nothing to look at.
fn check_fields(piece: &RecordBatch, bytes: u64, part: &Part, limits: Limits) -> Result<()> {
    let most = limits.field_bytes as u64 + size::OFFSET_BYTES;
    let mut columns = piece.columns().iter().zip(piece.schema_ref().fields()).filter(|_| bytes > most);
    let row = || format!("A row of {}", part.name.as_deref().map_or("the file".into(), quoted));
    if let Some((column, field)) = columns.find(|(column, _)| size::widest_value(column) > most) {
        let bytes = words::size(size::widest_value(column) - size::OFFSET_BYTES);
        return Err(
            limits.field_too_large(&row(), &format!(" Column {} has a value of {bytes}.", quoted(field.name())))
        );
    }
    if bytes > limits.row_bytes() as u64 && piece.num_rows() == 1 {
        Err(limits.field_too_large(&row(), ""))
    } else {
        Ok(())
    }
}

pub fn convert(upload: &Upload, format: Format) -> Result<Converted> {
    let time_unit = time_unit(upload, format)?;
    let (mut schemas, mut warnings) = (Schemas::default(), Vec::new());
    for part in &upload.parts {
        let file = open(part, format, upload.limits, time_unit)?;
        schemas.add(&part.title(), &file.schema);
        warnings.extend(file.warning.filter(|_| warnings.is_empty()));
    }
    let shape = schemas.shape(upload.layout, upload.options, upload.limits, &mut warnings)?;
    let (schema, budget) = (shape.schema.clone(), upload.budget());
    let batches = upload.parts.iter().map(|part| {
        let (file, budget) = (open(part, format, upload.limits, time_unit)?, &budget);
        let recipe = shape.recipe(&file.schema, &part.folder_values, None)?;
        let batches = file.batches(recipe.columns.clone(), Share::WHOLE);
        let added = recipe.added_row_bytes;
        let batches = batches.map_ok(move |batch| pieces(batch, added)).flatten_ok().map(move |piece| {
            let (piece, bytes) = piece?;
            check_fields(&piece, bytes, part, upload.limits)?;
            budget.spend(bytes + piece.num_rows() as u64 * added)?;
            recipe.apply(&piece)
        });
        Ok::<_, Error>(batches)
    });
    let files = writer::write(upload.folder, &schema, batches.flatten_ok().map(Result::flatten));
    // Arrow has types, such as intervals of nanoseconds, that Parquet cannot hold.
    let files = files.map_err(|error| {
        if error.detail.contains("NYI") {
            unreadable(format!("The file has a column that Parquet cannot hold ({error})."))
        } else {
            error
        }
    })?;
    Ok(Converted { schema, files, source: Provenance { format, ..Provenance::default() }, warnings })
}

/// INT96 and ORC hold nanoseconds over any year, and 64 bits hold only one or the other. Spark writes
/// microseconds and dates such as 9999-12-31; Impala and Hive write nanoseconds.
fn time_unit(upload: &Upload, format: Format) -> Result<TimeUnit> {
    let (mut has_nanoseconds, mut out_of_range, budget) = (false, false, upload.budget());
    for part in upload.parts.iter().filter(|_| matches!(format, Format::Parquet | Format::Orc)) {
        let file = open(part, format, upload.limits, TimeUnit::Microsecond)?;
        let columns = file.fine_columns();
        if columns.is_empty() {
            continue;
        }
        let fine = open(part, format, upload.limits, TimeUnit::Nanosecond)?.batches(columns.clone(), Share::WHOLE);
        for (coarse, fine) in file.batches(columns, Share::WHOLE).zip(fine) {
            let (coarse, fine) = (coarse?, fine?);
            budget.spend(size::batch_bytes(&coarse))?;
            for (coarse, fine) in leaves::of(&coarse)?.iter().zip(leaves::of(&fine)?) {
                let (Some(coarse), Some(fine)) = (
                    coarse.as_primitive_opt::<TimestampMicrosecondType>(),
                    fine.as_primitive_opt::<TimestampNanosecondType>(),
                ) else {
                    continue;
                };
                for (micros, nanos) in coarse.iter().flatten().zip(fine.iter().flatten()) {
                    out_of_range |= micros.checked_mul(1000).is_none();
                    has_nanoseconds |= micros.wrapping_mul(1000) != nanos;
                }
            }
        }
    }
    match (has_nanoseconds, out_of_range) {
        (true, true) => Err(unreadable(
            "The timestamps have both nanoseconds and years outside 1677 to 2262, and no type holds both. Write them as microseconds.",
        )),
        (true, false) => Ok(TimeUnit::Nanosecond),
        (false, _) => Ok(TimeUnit::Microsecond),
    }
}
