//! One file of a binary format, behind the same face whichever that is.

use std::{ops::Range, sync::Arc};

use datafusion::arrow::{
    array::RecordBatch,
    datatypes::{Field, Schema, SchemaRef, TimeUnit},
};
use itertools::Itertools;
use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};
use unskew_core::{error::Result, limits::Limits};

use super::{
    avro::AvroFile,
    check_schema,
    deleted::{self, DeletedRows},
    ipc::IpcFile,
    orc::OrcFile,
    parquet::ParquetFile,
};
use crate::ingest::{Blob, names, options::Format, unreadable};

pub type Batches = Box<dyn Iterator<Item = Result<RecordBatch>>>;

#[derive(Clone)]
pub struct Opening {
    /// The subject of a sentence.
    pub title: String,
    pub limits: Limits,
    /// For INT96 and ORC's timestamps, which hold more than 64 bits.
    pub time_unit: TimeUnit,
    /// Whether the Arrow schema inside Parquet counts. Files of one table need not share it.
    pub trusts_arrow_schema: bool,
}

impl Opening {
    pub fn in_place(title: String, limits: Limits) -> Self {
        Self { title, limits, time_unit: TimeUnit::Microsecond, trusts_arrow_schema: false }
    }
}

/// One of some equal runs of a file's row groups or stripes.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Share {
    pub index: usize,
    pub of: usize,
}

impl Share {
    pub const WHOLE: Self = Self { index: 0, of: 1 };

    pub(super) fn among(self, groups: usize) -> Range<usize> {
        groups * self.index / self.of..groups * (self.index + 1) / self.of
    }
}

pub(super) trait Reader {
    fn schema(&self) -> SchemaRef;
    fn rows(&self) -> Result<u64>;
    /// `columns` are in order. Batches are of a bounded size.
    fn batches(self: Box<Self>, columns: Vec<usize>, share: Share) -> Batches;

    /// The number of the share's first row, if the format tells that without reading the rows before it.
    fn first_row(&self, _: Share) -> Option<u64> {
        None
    }

    /// The columns that may hold times which need nanoseconds.
    fn fine_columns(&self) -> Vec<usize> {
        Vec::new()
    }

    /// Whether DataFusion's own scan gives the same rows.
    fn is_plain_parquet(&self) -> bool {
        false
    }
}

pub struct ColumnarFile {
    reader: Box<dyn Reader>,
    title: String,
    deleted: Option<RoaringTreemap>,
    /// With usable names.
    pub schema: SchemaRef,
    pub warning: Option<String>,
}

impl ColumnarFile {
    pub fn open(format: Format, blob: Blob, opening: Opening) -> Result<Self> {
        let (title, limits) = (opening.title.clone(), opening.limits);
        let reader: Box<dyn Reader> = match format {
            Format::Orc => Box::new(OrcFile::open(blob, opening)?),
            Format::Avro => Box::new(AvroFile::open(blob, opening)?),
            Format::Arrow => Box::new(IpcFile::open(blob, opening)?),
            _ => Box::new(ParquetFile::open(blob, opening)?),
        };
        let own = reader.schema();
        check_schema(&title, &own, limits)?;
        let (names, warning) = names::clean(&own.fields().iter().map(|field| field.name().clone()).collect_vec());
        let fields =
            names.into_iter().zip(own.fields()).map(|(name, field)| Field::new(name, field.data_type().clone(), true));
        Ok(Self { schema: Arc::new(Schema::new(fields.collect_vec())), reader, title, deleted: None, warning })
    }

    /// The same file, less these rows.
    pub fn without(self, deleted: Option<&DeletedRows>) -> Result<Self> {
        let Some(deleted) = deleted.map(DeletedRows::numbers).transpose()? else { return Ok(self) };
        if self.reader.first_row(Share::WHOLE).is_none() || deleted.max() >= Some(self.reader.rows()?) {
            return Err(unreadable(format!(
                "{} lacks rows that its deletion vector names, so one of the two is damaged.",
                self.title
            )));
        }
        Ok(Self { deleted: Some(deleted), ..self })
    }

    pub fn rows(&self) -> Result<u64> {
        Ok(self.reader.rows()? - self.deleted.as_ref().map_or(0, RoaringTreemap::len))
    }

    pub fn is_plain_parquet(&self) -> bool {
        let names = |schema: &SchemaRef| schema.fields().iter().map(|field| field.name().clone()).collect_vec();
        self.deleted.is_none() && self.reader.is_plain_parquet() && names(&self.schema) == names(&self.reader.schema())
    }

    pub(super) fn fine_columns(&self) -> Vec<usize> {
        self.reader.fine_columns()
    }

    /// A file without columns has no rows.
    pub fn batches(self, columns: Vec<usize>, share: Share) -> Batches {
        if self.schema.fields().is_empty() {
            return Box::new(std::iter::empty());
        }
        match self.deleted.zip(self.reader.first_row(share)) {
            Some((deleted, first_row)) => deleted::skip(self.reader.batches(columns, share), first_row, deleted),
            None => self.reader.batches(columns, share),
        }
    }
}
