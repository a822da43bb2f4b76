//! Reads a Parquet file that nobody has vouched for, in batches of a bounded size.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::{
    arrow::{
        array::RecordBatch,
        datatypes::{SchemaRef, TimeUnit},
    },
    datasource::physical_plan::parquet::Int96Coercer,
    parquet::{
        arrow::{
            ProjectionMask,
            arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder},
        },
        basic::Type,
        errors::ParquetError,
        file::{
            FOOTER_SIZE,
            metadata::{FooterTail, ParquetMetaData, ParquetMetaDataReader},
            reader::{ChunkReader, Length},
        },
    },
};
use itertools::Itertools;

use super::{
    BATCH_BYTES, MOST_BATCH_ROWS, check_schema,
    pages::Outline,
    thrift::{self, Event, malformed},
};
use crate::{
    error::{Error, Result},
    ingest::{Limits, limits::too_deep, options::Format},
    native::engine::types::MOST_DEPTH,
};

/// Parquet takes up to two levels for each of Arrow's, and one each for the root and the values.
const MOST_SCHEMA_LEVELS: usize = 2 * MOST_DEPTH + 2;
/// A footer takes about this many times its stored size once it is parsed.
const FOOTER_GROWTH: u64 = 4;

pub struct ParquetFile<R> {
    file: Arc<R>,
    /// The subject of a sentence.
    title: String,
    limits: Limits,
    metadata: ArrowReaderMetadata,
}

fn damaged(title: &str, cause: impl std::fmt::Display) -> Error {
    super::damaged(title, Format::Parquet, cause)
}

impl<R: ChunkReader + 'static> ParquetFile<R> {
    /// Reads the footer alone.
    pub fn open(file: R, title: String, limits: Limits, int96_unit: TimeUnit) -> Result<Self> {
        let fail = |cause: ParquetError| damaged(&title, cause);
        let end = file.len().checked_sub(FOOTER_SIZE as u64).ok_or_else(|| damaged(&title, "it has no footer"))?;
        let tail = file.get_bytes(end, FOOTER_SIZE).and_then(|tail| FooterTail::try_from(&tail[..])).map_err(fail)?;
        let length = tail.metadata_length();
        let start = end.checked_sub(length as u64).ok_or_else(|| damaged(&title, "its footer is too long"))?;
        let cure = "Write it as several files, or with larger row groups.";
        limits.check_held(length as u64 * FOOTER_GROWTH, || format!("{title} has a footer that"), cure)?;
        let footer = file.get_bytes(start, length).map_err(fail)?;
        let (levels, leaves) = schema_shape(&footer).map_err(|cause| damaged(&title, cause))?;
        if levels > MOST_SCHEMA_LEVELS {
            return Err(too_deep(&title));
        }
        limits.check_columns(leaves)?;
        let parsed = ParquetMetaDataReader::decode_metadata(&footer);
        let metadata = parsed.and_then(|parsed| for_arrow(parsed, int96_unit)).map_err(fail)?;
        check_schema(&title, metadata.schema(), limits)?;
        Ok(Self { file: Arc::new(file), title, limits, metadata })
    }

    pub fn schema(&self) -> SchemaRef {
        self.metadata.schema().clone()
    }

    pub fn footer(&self) -> &ParquetMetaData {
        self.metadata.metadata()
    }

    pub fn batches(self) -> impl Iterator<Item = Result<RecordBatch>> {
        self.read(ProjectionMask::all())
    }

    /// The columns of INT96 that are not nested, if there are any.
    pub fn int96_batches(self) -> Option<impl Iterator<Item = Result<RecordBatch>>> {
        let schema = self.metadata.parquet_schema();
        let leaves = schema.columns().iter();
        let int96 = leaves.positions(|leaf| leaf.physical_type() == Type::INT96 && leaf.path().parts().len() == 1);
        let int96 = int96.collect_vec();
        let mask = ProjectionMask::leaves(schema, int96.iter().copied());
        (!int96.is_empty()).then(|| self.read(mask))
    }

    fn read(self, columns: ProjectionMask) -> impl Iterator<Item = Result<RecordBatch>> {
        let groups = 0..self.footer().num_row_groups();
        let read_group = move |group| {
            let reader =
                ParquetRecordBatchReaderBuilder::new_with_metadata(Shared(self.file.clone()), self.metadata.clone())
                    .with_row_groups(vec![group])
                    .with_projection(columns.clone())
                    .with_batch_size(self.batch_rows(group, &columns)?)
                    .build();
            let title = self.title.clone();
            let batches = reader.map_err(|cause| damaged(&title, cause))?;
            Ok(batches.map(move |batch| batch.map_err(|cause| damaged(&title, cause))))
        };
        groups.map(read_group).flatten_ok().map(Result::flatten)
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
        Ok((BATCH_BYTES / row_bytes).clamp(1, MOST_BATCH_ROWS as u64) as usize)
    }
}

fn for_arrow(footer: ParquetMetaData, int96_unit: TimeUnit) -> Result<ArrowReaderMetadata, ParquetError> {
    let footer = Arc::new(footer);
    let mut options = ArrowReaderOptions::new();
    // The schema that Arrow's writers embed only refines the file's own, and may itself be too deep.
    let metadata = ArrowReaderMetadata::try_new(footer.clone(), options.clone()).or_else(|_| {
        options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
        ArrowReaderMetadata::try_new(footer.clone(), options.clone())
    })?;
    match Int96Coercer::new(metadata.parquet_schema(), metadata.schema(), &int96_unit).coerce() {
        Some(schema) => ArrowReaderMetadata::try_new(footer, options.with_schema(Arc::new(schema))),
        None => Ok(metadata),
    }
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

/// Each row group's reader wants the file for its own.
struct Shared<R>(Arc<R>);

impl<R: Length> Length for Shared<R> {
    fn len(&self) -> u64 {
        self.0.len()
    }
}

impl<R: ChunkReader> ChunkReader for Shared<R> {
    type T = R::T;

    fn get_read(&self, start: u64) -> Result<R::T, ParquetError> {
        self.0.get_read(start)
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        self.0.get_bytes(start, length)
    }
}
