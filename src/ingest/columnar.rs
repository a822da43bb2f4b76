//! Parquet and Arrow IPC. Every value is read, so damage shows at upload and not in a job.

use std::{fs::File, io::BufReader, sync::Arc};

use datafusion::{
    arrow::{
        array::{AsArray, RecordBatch, RecordBatchReader},
        compute::{CastOptions, cast_with_options},
        datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit, TimestampMicrosecondType, TimestampNanosecondType},
        ipc::reader::{FileReader, StreamReader},
    },
    datasource::physical_plan::parquet::Int96Coercer,
    parquet::{
        arrow::{
            ProjectionMask,
            arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder},
        },
        basic::Type,
        errors::ParquetError,
    },
};
use itertools::Itertools;

use super::{Converted, Part, Provenance, Upload, names, options::Format, sniff, unreadable, writer};
use crate::{
    engine::size::decoded_bytes,
    error::{Error, Result},
    query::type_name,
    words::quoted,
};

const BATCH_BYTES: i64 = 8 << 20;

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

fn damaged(part: &Part, format: Format, cause: impl std::fmt::Display) -> Error {
    unreadable(format!("{} is not whole {format:?}: it is cut off or damaged ({cause}).", part.title()))
}

pub fn convert(upload: &Upload, format: Format) -> Result<Converted> {
    let int96_unit = if format == Format::Parquet { int96_unit(&upload.parts)? } else { TimeUnit::Microsecond };
    let open = |part: &Part| -> Result<Box<dyn RecordBatchReader>> {
        let file = File::open(&part.path)?;
        let fail = |cause: &dyn std::fmt::Display| damaged(part, format, cause);
        Ok(match format {
            Format::Parquet => {
                Box::new(parquet(file, int96_unit).and_then(|reader| reader.build()).map_err(|cause| fail(&cause))?)
            }
            _ if sniff::head(File::open(&part.path)?, 6)? == b"ARROW1" => {
                Box::new(FileReader::try_new_buffered(file, None).map_err(|cause| fail(&cause))?)
            }
            _ => Box::new(StreamReader::try_new(BufReader::new(file), None).map_err(|cause| fail(&cause))?),
        })
    };
    let schemas: Vec<SchemaRef> = upload.parts.iter().map(|part| Ok::<_, Error>(open(part)?.schema())).try_collect()?;
    let (schema, warning) = common_schema(upload, &schemas)?;

    let budget = sniff::Budget::new(upload.limits);
    let batches = upload.parts.iter().map(|part| {
        let (schema, budget) = (&schema, &budget);
        let batches = open(part)?.map(move |batch| {
            let batch = conform(&batch.map_err(|cause| damaged(part, format, cause))?, schema)?;
            budget.spend(batch.columns().iter().map(decoded_bytes).sum())?;
            Ok(batch)
        });
        Ok::<_, Error>(batches)
    });
    let files = writer::write(upload.folder, &schema, batches.flatten_ok().map(Result::flatten));
    // Arrow has types, such as unions, that Parquet cannot hold.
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
    upload.limits.check_columns(raw.len())?;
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

fn parquet(file: File, int96_unit: TimeUnit) -> Result<ParquetRecordBatchReaderBuilder<File>, ParquetError> {
    let mut metadata = ArrowReaderMetadata::load(&file, ArrowReaderOptions::new())?;
    if let Some(schema) = Int96Coercer::new(metadata.parquet_schema(), metadata.schema(), &int96_unit).coerce() {
        metadata = ArrowReaderMetadata::try_new(
            metadata.metadata().clone(),
            ArrowReaderOptions::new().with_schema(Arc::new(schema)),
        )?;
    }
    let row_bytes = metadata.metadata().row_groups().iter().map(|group| {
        let unencoded: i64 = group.columns().iter().filter_map(|column| column.unencoded_byte_array_data_bytes()).sum();
        unencoded.max(group.total_byte_size()) / group.num_rows().max(1)
    });
    let batch_rows = (BATCH_BYTES / row_bytes.max().unwrap_or(1).max(1)).clamp(1, 8192);
    Ok(ParquetRecordBatchReaderBuilder::new_with_metadata(file, metadata).with_batch_size(batch_rows as usize))
}

/// INT96 holds nanoseconds over any year, and 64 bits hold only one or the other. Spark writes
/// microseconds and dates such as 9999-12-31; Impala and Hive write nanoseconds.
fn int96_unit(parts: &[Part]) -> Result<TimeUnit> {
    let (mut has_nanoseconds, mut out_of_range) = (false, false);
    for part in parts {
        let fail = |cause: &dyn std::fmt::Display| damaged(part, Format::Parquet, cause);
        let read = |unit| {
            let reader = parquet(File::open(&part.path)?, unit)?;
            let columns = reader.parquet_schema().columns();
            let int96 = columns
                .iter()
                .positions(|column| column.physical_type() == Type::INT96 && column.path().parts().len() == 1)
                .collect_vec();
            let mask = ProjectionMask::leaves(reader.parquet_schema(), int96.iter().copied());
            (!int96.is_empty()).then(|| reader.with_projection(mask).build()).transpose()
        };
        let [coarse, fine] = [TimeUnit::Microsecond, TimeUnit::Nanosecond]
            .map(|unit| read(unit).map_err(|cause: ParquetError| fail(&cause)));
        for (coarse, fine) in coarse?.into_iter().flatten().zip(fine?.into_iter().flatten()) {
            let (coarse, fine) = (coarse.map_err(|cause| fail(&cause))?, fine.map_err(|cause| fail(&cause))?);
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
