//! Stores rows that another engine sends.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{ArrayData, RecordBatch, make_array, timezone::Tz},
        compute::cast,
        datatypes::{DataType, Field, FieldRef, Schema, SchemaRef},
        error::ArrowError,
    },
    execution::TaskContext,
    physical_plan::stream::RecordBatchStreamAdapter,
};
use futures::{SinkExt, StreamExt, channel::mpsc};
use itertools::Itertools;
use tokio_util::task::AbortOnDropHandle;
use unskew_core::{
    error::{Code, Result},
    words::{quoted, unused_name},
};

use super::{Engine, operators::write::Write, table::Table};
use crate::data::{storage::Location, types, written_file::WrittenFile};

struct Writing {
    schema: SchemaRef,
    batches: mpsc::Sender<RecordBatch>,
    file: AbortOnDropHandle<datafusion::common::Result<Option<WrittenFile>>>,
}

pub struct ForeignWriter {
    write: Write,
    context: Arc<TaskContext>,
    /// From the first batch on.
    writing: Option<Writing>,
}

impl Engine {
    pub fn foreign_writer(&self, folder: Location) -> ForeignWriter {
        let write = Write { folder, buffer_bytes: self.write_buffer(), will_sync: true };
        ForeignWriter { write, context: self.context(), writing: None }
    }
}

/// Java has names for zones that Arrow lacks, such as `GMT+8`. An instant is the same in UTC.
fn with_known_zones(kind: &DataType) -> DataType {
    let field = |own: &FieldRef| Arc::new(own.as_ref().clone().with_data_type(with_known_zones(own.data_type())));
    match kind {
        DataType::Timestamp(unit, Some(zone)) if zone.parse::<Tz>().is_err() => {
            DataType::Timestamp(*unit, Some("UTC".into()))
        }
        DataType::List(item) => DataType::List(field(item)),
        DataType::LargeList(item) => DataType::LargeList(field(item)),
        DataType::Map(entries, is_sorted) => DataType::Map(field(entries), *is_sorted),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(field).collect()),
        other => other.clone(),
    }
}

/// The same values, with the zones of [`with_known_zones`].
fn in_known_zones(values: ArrayData) -> Result<ArrayData, ArrowError> {
    let kind = with_known_zones(values.data_type());
    if kind == *values.data_type() {
        return Ok(values);
    }
    let children = values.child_data().iter().cloned().map(in_known_zones).try_collect()?;
    values.into_builder().data_type(kind).child_data(children).build()
}

/// With names that differ, and types that can be stored and shown.
fn storable(schema: &Schema) -> Result<SchemaRef> {
    let mut fields: Vec<Field> = Vec::new();
    for field in schema.fields() {
        let kind = match field.data_type() {
            DataType::Null => DataType::Utf8,
            other => with_known_zones(other),
        };
        let fine = types::holds_fine_intervals(&kind).then(|| "intervals, which Parquet cannot hold".into());
        if let Some(flaw) = types::flaw(&kind).or(fine) {
            let cure = "Cast it to text, or set `keep_result` to false.";
            return Err(Code::NotAvailable.because(format!("The column {} has {flaw}. {cure}", quoted(field.name()))));
        }
        fields.push(Field::new(
            unused_name(field.name(), |name| fields.iter().any(|taken| taken.name() == name)),
            kind,
            true,
        ));
    }
    Ok(Arc::new(Schema::new(fields)))
}

impl ForeignWriter {
    fn start(&self, schema: SchemaRef) -> Writing {
        let (batches, received) = mpsc::channel(0);
        let rows = Box::pin(RecordBatchStreamAdapter::new(schema.clone(), received.map(Ok)));
        let (write, context) = (self.write.clone(), self.context.clone());
        Writing {
            schema,
            batches,
            file: AbortOnDropHandle::new(tokio::spawn(async move { write.write_file(rows, &context).await })),
        }
    }

    pub async fn write(&mut self, batch: RecordBatch) -> Result<()> {
        let mut writing = match self.writing.take() {
            Some(writing) => writing,
            None => self.start(storable(batch.schema_ref())?),
        };
        let columns = batch.columns().iter().zip(writing.schema.fields());
        let columns =
            columns.map(|(column, field)| cast(&make_array(in_known_zones(column.to_data())?), field.data_type()));
        if writing.batches.send(RecordBatch::try_new(writing.schema.clone(), columns.try_collect()?)?).await.is_err() {
            // It has failed, and has the reason.
            return Ok(writing.file.await?.map(drop)?);
        }
        self.writing = Some(writing);
        Ok(())
    }

    pub async fn finish(self) -> Result<Table> {
        let Writing { schema, batches, file } =
            self.writing.ok_or_else(|| Code::Internal.because("The result came without a schema."))?;
        drop(batches);
        Ok(Table::from_written(schema, &self.write.folder, file.await??.into_iter().collect()))
    }
}
