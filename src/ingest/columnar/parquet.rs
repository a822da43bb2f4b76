//! Reads a Parquet file that nobody has vouched for, in batches of a bounded size.

use std::sync::Arc;

use datafusion::{
    arrow::datatypes::{DataType, SchemaRef},
    parquet::{
        arrow::{
            ProjectionMask,
            arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder},
        },
        basic::Type,
        errors::ParquetError,
        file::{
            FOOTER_SIZE,
            metadata::{FileMetaData, FooterTail, ParquetMetaData, ParquetMetaDataOptions, ParquetMetaDataReader},
            reader::{ChunkReader, Length},
        },
        schema::types::SchemaDescriptor,
    },
};
use itertools::Itertools;
use unskew_core::{
    error::{Error, Result},
    limits::Limits,
};

use super::{
    BATCH_BYTES, MAX_BATCH_ROWS,
    calendar::{Calendars, Legacy},
    file::{Batches, Opening, Reader, Share},
    leaves,
    legacy_lists::in_three_levels,
    pages::Outline,
    thrift::{self, Event, malformed},
};
use crate::{
    data::types::MAX_DEPTH,
    ingest::{Blob, options::Format, too_deep},
};

/// Parquet takes up to two levels for each of Arrow's, and one each for the root and the values.
const MAX_SCHEMA_LEVELS: usize = 2 * MAX_DEPTH + 2;
/// A footer takes about this many times its stored size once it is parsed.
const FOOTER_GROWTH: u64 = 4;

pub struct ParquetFile {
    file: Arc<Blob>,
    /// The subject of a sentence.
    title: String,
    limits: Limits,
    metadata: ArrowReaderMetadata,
    calendars: Calendars,
    /// Its footer, as it is, would be misread.
    is_mended: bool,
}

fn damaged(title: &str, cause: impl std::fmt::Display) -> Error {
    super::damaged(title, Format::Parquet, cause)
}

impl ParquetFile {
    /// Reads the footer alone.
    pub fn open(file: Blob, opening: Opening) -> Result<Self> {
        let (title, limits) = (opening.title.clone(), opening.limits);
        let fail = |cause: ParquetError| damaged(&title, cause);
        let end = file.len().checked_sub(FOOTER_SIZE as u64).ok_or_else(|| damaged(&title, "it has no footer"))?;
        let tail = file.get_bytes(end, FOOTER_SIZE).and_then(|tail| FooterTail::try_from(&tail[..])).map_err(fail)?;
        let length = tail.metadata_length();
        let start = end.checked_sub(length as u64).ok_or_else(|| damaged(&title, "its footer is too long"))?;
        let cure = "Write it as several files, or with larger row groups.";
        limits.check_held(length as u64 * FOOTER_GROWTH, || format!("{title} has a footer that"), cure)?;
        let footer = file.get_bytes(start, length).map_err(fail)?;
        let (levels, leaves) = schema_shape(&footer).map_err(|cause| damaged(&title, cause))?;
        if levels > MAX_SCHEMA_LEVELS {
            return Err(too_deep(&title));
        }
        limits.check_columns(leaves)?;
        let mut parsed = ParquetMetaDataReader::decode_metadata(&footer).map_err(fail)?;
        let written = parsed.file_metadata().schema_descr().root_schema_ptr();
        let schema = in_three_levels(&written).map_err(fail)?;
        let has_legacy_lists = !Arc::ptr_eq(&schema, &written);
        if has_legacy_lists {
            let options = ParquetMetaDataOptions::new().with_schema(SchemaDescriptor::new(schema).into());
            parsed = ParquetMetaDataReader::decode_metadata_with_options(&footer, Some(&options)).map_err(fail)?;
        }
        let pairs = parsed.file_metadata().key_value_metadata().map_or(&[][..], Vec::as_slice);
        let value =
            |key: &str| pairs.iter().find(|pair| pair.key == key).map(|pair| pair.value.as_deref().unwrap_or(""));
        let calendars = Calendars::of(value, &title)?;
        let counts = parsed
            .row_groups()
            .iter()
            .map(|group| group.num_rows())
            .try_fold(0_i64, |sum, rows| sum.checked_add(rows).filter(|_| rows >= 0));
        let rows = counts.ok_or_else(|| damaged(&title, "a row group's size is out of range"))?;
        let is_miscounted = rows != parsed.file_metadata().num_rows();
        let metadata = for_arrow(if is_miscounted { recounted(&parsed, rows) } else { parsed }, &opening, calendars)
            .map_err(fail)?;
        Ok(Self {
            file: Arc::new(file),
            title,
            limits,
            metadata,
            calendars,
            is_mended: is_miscounted || has_legacy_lists,
        })
    }

    fn footer(&self) -> &ParquetMetaData {
        self.metadata.metadata()
    }

    fn int96_leaves(&self) -> impl Iterator<Item = usize> {
        self.metadata.parquet_schema().columns().iter().positions(|leaf| leaf.physical_type() == Type::INT96)
    }

    /// For each leaf that is read, the old calendar that it is in, if any.
    fn legacy_calendars(&self, columns: &ProjectionMask) -> Vec<Option<Legacy>> {
        let leaves = self.metadata.parquet_schema().columns().iter().enumerate();
        let Calendars { dates, int96, .. } = self.calendars;
        let read = leaves.filter(|&(leaf, _)| columns.leaf_included(leaf));
        read.map(|(_, leaf)| if leaf.physical_type() == Type::INT96 { int96 } else { dates }).collect()
    }

    fn read_group(&self, group: usize, columns: &ProjectionMask) -> Result<Batches> {
        let reader = ParquetRecordBatchReaderBuilder::new_with_metadata(Blob::clone(&self.file), self.metadata.clone())
            .with_row_groups(vec![group])
            .with_projection(columns.clone())
            .with_batch_size(self.batch_rows(group, columns)?)
            .build();
        let (title, calendars) = (self.title.clone(), self.legacy_calendars(columns));
        let batches = reader.map_err(|cause| damaged(&title, cause))?;
        Ok(Box::new(batches.map(move |batch| {
            let (batch, mut own) = (batch.map_err(|cause| damaged(&title, cause))?, calendars.iter());
            if calendars.iter().all(Option::is_none) {
                return Ok(batch);
            }
            leaves::changed(&batch, |values| {
                Ok(own.next().copied().flatten().map_or(values.clone(), |legacy| legacy.rebase(values)))
            })
        })))
    }

    /// As many rows as are sure to fit a batch.
    fn batch_rows(&self, group: usize, columns: &ProjectionMask) -> Result<usize> {
        let (title, limits, group) = (&self.title, self.limits, self.footer().row_group(group));
        let (mut held_bytes, mut row_bytes) = (0, 1_u64);
        for (_, chunk) in group.columns().iter().enumerate().filter(|&(leaf, _)| columns.leaf_included(leaf)) {
            let outline =
                Outline::read(&*self.file, chunk, limits.held_bytes).map_err(|cause| damaged(title, cause))?;
            held_bytes += outline.held_bytes();
            limits.check_held(held_bytes, || format!("{title} has pages that"), "Write it with smaller pages.")?;
            let own = outline.row_bytes(&self.file, chunk, group.num_rows() as usize);
            row_bytes = row_bytes.saturating_add(own.map_err(|cause| damaged(title, cause))?);
        }
        limits.check_held(
            row_bytes,
            || format!("{title} has a list so long that its row"),
            "See --max-field-size too.",
        )?;
        Ok((BATCH_BYTES / row_bytes).clamp(1, MAX_BATCH_ROWS as u64) as usize)
    }
}

impl Reader for ParquetFile {
    fn schema(&self) -> SchemaRef {
        self.metadata.schema().clone()
    }

    fn rows(&self) -> Result<u64> {
        Ok(self.footer().file_metadata().num_rows() as u64)
    }

    fn batches(self: Box<Self>, columns: Vec<usize>, share: Share) -> Batches {
        let (columns, groups) =
            (ProjectionMask::roots(self.metadata.parquet_schema(), columns), self.footer().num_row_groups());
        Box::new(
            share.among(groups).map(move |group| self.read_group(group, &columns)).flatten_ok().map(Result::flatten),
        )
    }

    fn first_row(&self, share: Share) -> Option<u64> {
        let groups = self.footer().row_groups();
        Some(groups[..share.among(groups.len()).start].iter().map(|group| group.num_rows() as u64).sum())
    }

    /// Spark's timestamps end at microseconds.
    fn fine_columns(&self) -> Vec<usize> {
        let leaves = self.int96_leaves().filter(|_| !self.calendars.is_sparks);
        leaves.map(|leaf| self.metadata.parquet_schema().get_column_root_idx(leaf)).dedup().collect()
    }

    /// DataFusion misses INT96 in some lists, and then wraps far years around.
    fn is_plain_parquet(&self) -> bool {
        let is_nested = |leaf: usize| {
            let leaf = self.metadata.parquet_schema().column(leaf);
            leaf.path().parts().len() > 1 || leaf.max_rep_level() > 0
        };
        let leaves = self.legacy_calendars(&ProjectionMask::all());
        !self.is_mended && leaves.iter().all(Option::is_none) && !self.int96_leaves().any(is_nested)
    }
}

/// Some writers leave the file's count at 0, and the reader reads no more rows than that.
fn recounted(footer: &ParquetMetaData, rows: i64) -> ParquetMetaData {
    let own = footer.file_metadata();
    let (writer, pairs) = (own.created_by().map(Into::into), own.key_value_metadata().cloned());
    let own =
        FileMetaData::new(own.version(), rows, writer, pairs, own.schema_descr_ptr(), own.column_orders().cloned());
    ParquetMetaData::new(own, footer.row_groups().to_vec())
}

fn for_arrow(
    footer: ParquetMetaData,
    opening: &Opening,
    calendars: Calendars,
) -> Result<ArrowReaderMetadata, ParquetError> {
    let footer = Arc::new(footer);
    let with_arrow_schema = |is_used: bool| {
        let options = ArrowReaderOptions::new().with_skip_arrow_metadata(!is_used);
        ArrowReaderMetadata::try_new(footer.clone(), options)
    };
    // The schema that Arrow's writers embed only refines the file's own, and may itself be too deep.
    let metadata = with_arrow_schema(opening.trusts_arrow_schema).or_else(|_| with_arrow_schema(false))?;
    let mut are_int96 = metadata.parquet_schema().columns().iter().map(|leaf| leaf.physical_type() == Type::INT96);
    if !are_int96.clone().contains(&true) {
        return Ok(metadata);
    }
    // For Spark it is an instant. For Impala and old Hive it is what a clock showed.
    let int96 = DataType::Timestamp(opening.time_unit, calendars.is_sparks.then(|| "UTC".into()));
    let schema =
        leaves::retyped(
            metadata.schema(),
            |own| if are_int96.next() == Some(true) { int96.clone() } else { own.clone() },
        );
    ArrowReaderMetadata::try_new(footer, ArrowReaderOptions::new().with_schema(Arc::new(schema)))
}

/// The levels and the leaves of a footer's schema, which lists each group before its children.
fn schema_shape(mut footer: &[u8]) -> std::io::Result<(usize, usize)> {
    let (mut levels, mut leaves, mut children) = (0, 0, 0);
    // How many more children each open group has.
    let mut open: Vec<u32> = Vec::new();
    thrift::walk(&mut footer, &mut |path, event| match (path, event) {
        ([2, 5], Event::Number(count)) => children = count as u32,
        ([2], Event::StructEnd) => {
            levels = levels.max(open.len() + 1);
            open.last_mut().into_iter().for_each(|left| *left -= 1);
            leaves += usize::from(children == 0);
            open.push(std::mem::take(&mut children));
            while open.pop_if(|left| *left == 0).is_some() {}
        }
        _ => {}
    })?;
    if open.is_empty() { Ok((levels, leaves)) } else { Err(malformed("its schema lacks columns that it counts")) }
}
