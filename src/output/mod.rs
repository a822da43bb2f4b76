//! Streams a table in the format that a client asks for.

mod calendar;
pub mod csv;
mod json;
pub mod keys;

use std::{io::Write, sync::Arc};

use bytes::Bytes;
use datafusion::{
    arrow::{array::RecordBatch, datatypes::SchemaRef, ipc::writer::StreamWriter},
    physical_plan::limit::GlobalLimitExec,
};
use futures::{Stream, StreamExt, TryStreamExt};
use serde::Deserialize;
use tokio::sync::mpsc;
use utoipa::ToSchema;

use crate::{
    error::Result,
    native::engine::{
        Engine, encoding,
        row_groups::RowGroups,
        table::{ROW_GROUP_BYTES, Table},
    },
    service::Service,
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

enum Encoder {
    Csv(Vec<u8>, bool),
    Jsonl(Vec<u8>),
    Parquet(Box<RowGroups<Vec<u8>>>),
    Arrow(Box<StreamWriter<Vec<u8>>>),
}

impl Encoder {
    fn new(shape: Shape, schema: &SchemaRef) -> Result<Self> {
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
    fn push(&mut self, batch: Option<&RecordBatch>) -> Result<Bytes> {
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

impl Service {
    /// An error after the first bytes ends the stream, so a client sees a broken download and not
    /// a short one.
    pub async fn stream_table(&self, table: &Table, shape: Shape) -> Result<impl Stream<Item = Result<Bytes>> + use<>> {
        let scratch = self.files.scratch()?;
        let engine = Engine::new(self.side_resources(&scratch), 1, table.row_width())?;
        let mut batches = engine.stream_here(Arc::new(GlobalLimitExec::new(table.scan_all(1)?, 0, shape.limit)))?;
        let mut encoder = Encoder::new(shape, &batches.schema())?;
        let (sender, mut receiver) = mpsc::channel(2);
        let encode = async move {
            loop {
                let batch = batches.try_next().await.map_err(Into::into);
                let is_last = !matches!(batch, Ok(Some(_)));
                let bytes = batch.and_then(|batch| encoder.push(batch.as_ref()));
                if sender.send((bytes, is_last)).await.is_err() || is_last {
                    return;
                }
            }
        };
        self.work.spawn(encode);
        let broken = || (Err(crate::error::Code::Internal.because("The rows could not be encoded.")), true);
        let (first, is_last) = receiver.recv().await.unwrap_or_else(broken);
        let rest = futures::stream::unfold((receiver, is_last), move |(mut receiver, ended)| async move {
            let (bytes, is_last) = if ended { return None } else { receiver.recv().await.unwrap_or_else(broken) };
            Some((bytes, (receiver, is_last)))
        });
        // The compression layer polls a body once more after its end.
        Ok(futures::stream::iter([Ok(first?)])
            .chain(rest)
            .inspect_err(|error| tracing::error!(%error, "a download broke off"))
            .fuse())
    }
}
