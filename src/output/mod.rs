//! Encodes rows in the format that a client asks for.

mod calendar;
pub mod csv;
mod json;

use std::io::Write;

use bytes::Bytes;
use datafusion::arrow::{array::RecordBatch, datatypes::SchemaRef, ipc::writer::StreamWriter};
use serde::Deserialize;
use unskew_core::error::Result;
use utoipa::ToSchema;

use crate::data::{
    encoding,
    row_groups::{ROW_GROUP_BYTES, RowGroups},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    #[default]
    Csv,
    Jsonl,
    Parquet,
    Arrow,
}

impl Format {
    /// The media type and the file extension.
    pub fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Csv => ("text/csv; charset=utf-8", "csv"),
            Self::Jsonl => ("application/x-ndjson", "jsonl"),
            Self::Parquet => ("application/vnd.apache.parquet", "parquet"),
            Self::Arrow => ("application/vnd.apache.arrow.stream", "arrows"),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Shape {
    pub format: Format,
    pub limit: Option<usize>,
    pub neutralize_formulas: bool,
}

pub enum Encoder {
    Csv(Vec<u8>, bool),
    Jsonl(Vec<u8>),
    Parquet(Box<RowGroups<Vec<u8>>>),
    Arrow(Box<StreamWriter<Vec<u8>>>),
}

impl Encoder {
    pub fn new(shape: Shape, schema: &SchemaRef) -> Result<Self> {
        Ok(match shape.format {
            Format::Csv => {
                let mut header = Vec::new();
                csv::write_row(
                    &mut header,
                    schema.fields().iter().map(|field| field.name().as_str()),
                    shape.neutralize_formulas,
                );
                Self::Csv(header, shape.neutralize_formulas)
            }
            Format::Jsonl => Self::Jsonl(Vec::new()),
            Format::Parquet => Self::Parquet(Box::new(RowGroups::new(
                Vec::new(),
                schema,
                encoding::for_download(schema),
                ROW_GROUP_BYTES,
            )?)),
            Format::Arrow => Self::Arrow(Box::new(StreamWriter::try_new(Vec::new(), schema)?)),
        })
    }

    /// Encodes a batch, or with `None` the end of the file, and gives the bytes that are ready.
    pub fn push(&mut self, batch: Option<&RecordBatch>) -> Result<Bytes> {
        match (&mut *self, batch) {
            (Self::Csv(out, neutralize), Some(batch)) => csv::write_batch(out, batch, *neutralize)?,
            (Self::Jsonl(out), Some(batch)) => json::write_lines(out, batch)?,
            (Self::Parquet(groups), Some(batch)) => groups.write(batch)?,
            (Self::Arrow(writer), Some(batch)) => writer.write(batch)?,
            (Self::Parquet(groups), None) => drop(groups.writer.finish()?),
            (Self::Arrow(writer), None) => writer.finish()?,
            (Self::Csv(..) | Self::Jsonl(_), None) => {}
        }
        let out = match self {
            Self::Csv(out, _) | Self::Jsonl(out) => out,
            Self::Parquet(groups) => groups.writer.inner_mut(),
            Self::Arrow(writer) => writer.get_mut(),
        };
        out.flush()?;
        Ok(std::mem::take(out).into())
    }
}
