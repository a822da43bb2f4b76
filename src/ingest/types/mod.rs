//! Gives each column the first type that holds every one of its values without loss.
//!
//! Reading the file twice would double the time, so the first chunk's types are tried on the whole
//! file. If any value does not fit, or the first chunk leaves a doubt, the whole file is surveyed
//! and converted again. Either way the types are those of the whole file.

mod column;
mod dates;
mod evidence;
mod numbers;
mod reading;
mod spellings;

use std::sync::Arc;

use datafusion::arrow::{
    array::RecordBatch,
    datatypes::{Field, Schema},
};
use itertools::Itertools;
use unskew_core::error::Result;

pub use self::reading::{NOT_FINITE, looks_typed};
use self::{
    column::Column,
    evidence::{Survey, Verdict},
    reading::Rules,
};
use super::{
    Converted, Provenance, Shape, Upload,
    cells::{Chunk, Rows},
    names, pieces, unreadable, writer,
};

const MAX_COLUMN_WARNINGS: usize = 40;

type Open<'a, 'b> = &'b dyn Fn() -> Result<Box<dyn Rows<'a> + 'a>>;

/// `delimiter` hints at the decimal mark; JSON has none.
pub fn convert(upload: &Upload, delimiter: Option<u8>, open: Open) -> Result<Converted> {
    let options = upload.options.without_types_of(&upload.layout.columns);
    let rules = Rules::new(&options, delimiter)?;
    let (mut rows, mut survey) = (open()?, Survey::new(&rules));
    if let Some(first) = rows.next_chunk()? {
        survey.add(&first, rows.names());
        if let Ok(verdict) = survey.verdict(rows.names())
            && verdict.is_plain
            && let Some(converted) = write(upload, &rules, verdict, open()?)?
        {
            return Ok(converted);
        }
    }
    while let Some(chunk) = rows.next_chunk()? {
        survey.add(&chunk, rows.names());
    }
    if rows.names().is_empty() {
        return Err(unreadable("The file has no columns: it holds no row, or `skip_rows` skips them all."));
    }
    write(upload, &rules, survey.verdict(rows.names())?, open()?)?
        .ok_or_else(|| unskew_core::error::Code::Internal.because("A value did not fit the type found for it."))
}

/// `None` if some value does not fit the verdict.
fn write<'a>(
    upload: &Upload,
    rules: &Rules,
    verdict: Verdict,
    mut rows: Box<dyn Rows<'a> + 'a>,
) -> Result<Option<Converted>> {
    let (names, renamed) = names::clean(&verdict.raw_names);
    let fields = names.iter().zip(&verdict.readings).map(|(name, reading)| Field::new(name, reading.data_type(), true));
    let schema = Arc::new(Schema::new(fields.collect_vec()));
    let mut columns = verdict.readings.into_iter().map(|reading| Column::new(reading, rules)).collect_vec();

    let shape = Shape::new(&schema, &upload.layout.columns);
    upload.limits.check_columns(shape.schema.fields().len())?;

    let (mut fits, budget) = (true, upload.budget());
    let mut convert = |chunk: Chunk| {
        let is_known = chunk.width() <= columns.len();
        let arrays = columns.iter_mut().enumerate().map(|(index, column)| column.convert(&chunk, index));
        let arrays = arrays.collect::<Option<Vec<_>>>().filter(|_| is_known);
        fits = arrays.is_some();
        arrays.map(|arrays| {
            let recipe = shape.recipe(&schema, &chunk.part.folder_values, None)?;
            budget.spend(chunk.lines.len() as u64 * recipe.added_row_bytes)?;
            let batch = RecordBatch::try_new(schema.clone(), arrays)?.project(&recipe.columns)?;
            Ok(pieces(batch, recipe.added_row_bytes).map(move |(piece, _)| recipe.apply(&piece)))
        })
    };
    let batches = std::iter::from_fn(|| match rows.next_chunk().transpose()? {
        Ok(chunk) => convert(chunk),
        Err(error) => Some(Err(error)),
    });
    let files = writer::write(upload.folder, &shape.schema, batches.flatten_ok().map(Result::flatten))?;
    if !fits {
        return Ok(None);
    }

    let of_columns = columns.iter().zip(&names).flat_map(|(column, name)| column.warnings(name));
    let of_columns = verdict.warnings.into_iter().chain(of_columns).take(MAX_COLUMN_WARNINGS);
    let warnings = renamed.into_iter().chain(rows.warnings()).chain(of_columns).collect();
    let null_markers = columns.iter().flat_map(Column::null_markers).sorted().dedup().collect();
    Ok(Some(Converted {
        schema: shape.schema,
        files,
        source: Provenance { null_markers, ..Provenance::default() },
        warnings,
    }))
}
