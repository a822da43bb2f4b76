//! Parquet and Arrow IPC. Every value is read, so damage shows at upload and not in a job.

mod ipc;
mod pages;
mod parquet;
mod runs;
mod thrift;

use std::{fs::File, sync::Arc};

use datafusion::arrow::{
    array::{AsArray, RecordBatch},
    compute::{CastOptions, cast_with_options},
    datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit, TimestampMicrosecondType, TimestampNanosecondType},
};
use itertools::Itertools;

pub use self::parquet::ParquetFile;
use super::{
    Converted, Limits, Part, Provenance, Upload, limits::too_deep, names, options::Format, unreadable, writer,
};
use crate::{
    error::{Error, Result},
    native::{
        engine::{size, types},
        query::type_name,
    },
    words::{self, quoted},
};

const BATCH_BYTES: u64 = 8 << 20;
const MOST_BATCH_ROWS: usize = 8192;

type Batches = Box<dyn Iterator<Item = Result<RecordBatch>>>;

/// One type for each kind of value, so that equal keys hash alike whatever wrote them.
pub fn plain_type(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Dictionary(_, values) => plain_type(values),
        DataType::RunEndEncoded(_, values) => plain_type(values.data_type()),
        DataType::LargeUtf8 | DataType::Utf8View | DataType::Null => DataType::Utf8,
        DataType::LargeBinary | DataType::BinaryView => DataType::Binary,
        DataType::Float16 => DataType::Float32,
        DataType::Decimal32(precision, scale) | DataType::Decimal64(precision, scale) => {
            DataType::Decimal128(*precision, *scale)
        }
        // Parquet has no seconds.
        DataType::Timestamp(TimeUnit::Second, zone) => DataType::Timestamp(TimeUnit::Millisecond, zone.clone()),
        DataType::Time32(TimeUnit::Second) => DataType::Time32(TimeUnit::Millisecond),
        other => other.clone(),
    }
}

fn damaged(title: &str, format: Format, cause: impl std::fmt::Display) -> Error {
    unreadable(format!("{title} is not whole {format:?}: it is cut off or damaged ({cause}).")).or_storage_fault()
}

fn check_schema(title: &str, schema: &Schema, limits: Limits) -> Result<()> {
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

fn open_parquet(part: &Part, limits: Limits, int96_unit: TimeUnit) -> Result<ParquetFile<File>> {
    ParquetFile::open(File::open(&part.path)?, part.title(), limits, int96_unit)
}

/// A batch in pieces that stay small once dictionaries and runs are written out, with their bytes.
fn pieces(batch: RecordBatch) -> impl Iterator<Item = (RecordBatch, u64)> {
    let rows = batch.num_rows();
    (0..rows)
        .step_by(MOST_BATCH_ROWS)
        .flat_map(move |start| size::pieces(batch.slice(start, MOST_BATCH_ROWS.min(rows - start)), BATCH_BYTES))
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
    let int96_unit = if format == Format::Parquet { int96_unit(upload)? } else { TimeUnit::Microsecond };
    let open = |part: &Part| -> Result<(SchemaRef, Batches)> {
        if format == Format::Parquet {
            let file = open_parquet(part, upload.limits, int96_unit)?;
            return Ok((file.schema(), Box::new(file.batches())));
        }
        let (reader, title) = (ipc::open(part, upload.limits)?, part.title());
        Ok((reader.schema(), Box::new(reader.map(move |batch| batch.map_err(|cause| damaged(&title, format, cause))))))
    };
    let schemas: Vec<SchemaRef> = upload.parts.iter().map(|part| Ok::<_, Error>(open(part)?.0)).try_collect()?;
    let (schema, warning) = common_schema(upload, &schemas)?;

    let budget = upload.budget();
    let batches = upload.parts.iter().map(|part| {
        let (schema, budget) = (&schema, &budget);
        let batches = open(part)?.1.map_ok(pieces).flatten_ok().map(move |piece| {
            let (piece, bytes) = piece?;
            check_fields(&piece, bytes, part, upload.limits)?;
            budget.spend(bytes)?;
            conform(&piece, schema)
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
    Ok(Converted {
        schema,
        files,
        source: Provenance { format, ..Provenance::default() },
        warnings: warning.into_iter().collect(),
    })
}

fn common_schema(upload: &Upload, schemas: &[SchemaRef]) -> Result<(SchemaRef, Option<String>)> {
    let column_names = |schema: &Schema| schema.fields().iter().map(|field| field.name().clone()).collect_vec();
    let raw = column_names(&schemas[0]);
    if raw.is_empty() {
        return Err(unreadable("The file has no columns."));
    }
    let differs = |part: usize, how: String| {
        unreadable(format!(
            "{} and {} are not parts of one dataset: {how}.",
            upload.parts[0].title(),
            upload.parts[part].title()
        ))
    };
    if let Some(part) = schemas.iter().position(|schema| column_names(schema) != raw) {
        return Err(differs(part, "their columns differ".into()));
    }
    let (names, warning) = names::clean(&raw);
    let mut fields = Vec::new();
    for (index, (name, asked)) in names.iter().zip(upload.options.types_of(&names)?).enumerate() {
        // A part in which the column is all null may not know its type.
        let own = schemas
            .iter()
            .map(|schema| schema.field(index).data_type())
            .enumerate()
            .filter(|(_, data_type)| **data_type != DataType::Null);
        let own = own.map(|(part, data_type)| (part, plain_type(data_type))).collect_vec();
        let first = own.first().map_or(DataType::Utf8, |(_, data_type)| data_type.clone());
        if let (Some((part, other)), None) = (own.iter().find(|(_, other)| !other.equals_datatype(&first)), &asked) {
            return Err(differs(
                *part,
                format!(
                    "{} is {} in one and {} in the other; the `type` option converts both",
                    quoted(name),
                    type_name(&first),
                    type_name(other)
                ),
            ));
        }
        fields.push(Field::new(name, asked.unwrap_or(first), true));
    }
    Ok((Arc::new(Schema::new(fields)), warning))
}

fn conform(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let columns = batch.columns().iter().zip(schema.fields()).map(|(column, field)| {
        let converted = cast_with_options(column, field.data_type(), &strict);
        converted.map_err(|cause| {
            unreadable(format!(
                "Column {} cannot be read as {}: {cause}.",
                quoted(field.name()),
                type_name(field.data_type())
            ))
        })
    });
    Ok(RecordBatch::try_new(schema.clone(), columns.try_collect()?)?)
}

/// INT96 holds nanoseconds over any year, and 64 bits hold only one or the other. Spark writes
/// microseconds and dates such as 9999-12-31; Impala and Hive write nanoseconds.
fn int96_unit(upload: &Upload) -> Result<TimeUnit> {
    let (mut has_nanoseconds, mut out_of_range, budget) = (false, false, upload.budget());
    for part in &upload.parts {
        let read = |unit| Ok::<_, Error>(open_parquet(part, upload.limits, unit)?.int96_batches());
        let Some(coarse) = read(TimeUnit::Microsecond)? else { continue };
        for (coarse, fine) in coarse.zip(read(TimeUnit::Nanosecond)?.into_iter().flatten()) {
            let (coarse, fine) = (coarse?, fine?);
            budget.spend(size::batch_bytes(&coarse))?;
            for (coarse, fine) in coarse.columns().iter().zip(fine.columns()) {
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
            "The INT96 timestamps have both nanoseconds and years outside 1677 to 2262, and no type holds both. Write them as microseconds.",
        )),
        (true, false) => Ok(TimeUnit::Nanosecond),
        (false, _) => Ok(TimeUnit::Microsecond),
    }
}
