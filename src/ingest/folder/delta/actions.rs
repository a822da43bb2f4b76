//! Reads the actions of a Delta commit or checkpoint, within the limits that hold for any upload.

use std::{collections::HashMap, sync::Arc};

use datafusion::arrow::{
    array::RecordBatch,
    datatypes::{DataType, Field, Schema},
    json::{WriterBuilder, writer::LineDelimited},
};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use unskew_core::{error::Result, words::quoted};

use crate::ingest::{ColumnarFile, Opening, Share, folder::Listing, options::Format, shape::conform, unreadable};

/// What a checkpoint is read for. Its statistics can be most of it, and have the table's own types.
const MEMBERS: [&str; 10] = [
    "path",
    "size",
    "sizeInBytes",
    "partitionValues",
    "deletionVector",
    "schemaString",
    "partitionColumns",
    "configuration",
    "minReaderVersion",
    "readerFeatures",
];
/// What a file takes in memory beside its path, partition values and deletion vector.
const FILE_OVERHEAD: u64 = 256;

type Texts = HashMap<String, Option<String>>;

/// An `add` or a `remove`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FileAction {
    pub path: String,
    pub size: Option<u64>,
    pub partition_values: Option<Texts>,
    pub deletion_vector: Option<DeletionVector>,
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct DeletionVector {
    pub storage_type: String,
    pub path_or_inline_dv: String,
    pub offset: Option<i32>,
    pub size_in_bytes: i32,
    pub cardinality: i64,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Metadata {
    pub schema_string: String,
    #[serde(default)]
    pub partition_columns: Vec<String>,
    #[serde(default)]
    pub configuration: Texts,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Protocol {
    pub min_reader_version: u32,
    pub reader_features: Option<Vec<String>>,
}

/// A file that holds some of a V2 checkpoint's actions.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Sidecar {
    pub path: String,
    pub size_in_bytes: Option<u64>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Action {
    pub add: Option<FileAction>,
    pub remove: Option<FileAction>,
    pub meta_data: Option<Metadata>,
    pub protocol: Option<Protocol>,
    pub sidecar: Option<Sidecar>,
}

impl FileAction {
    pub fn held_bytes(&self) -> u64 {
        let values = self.partition_values.iter().flatten();
        let values = values.map(|(name, value)| name.len() + value.as_ref().map_or(0, String::len) + 64);
        let vector = self.deletion_vector.as_ref().map_or(0, |vector| 2 * vector.path_or_inline_dv.len());
        (2 * self.path.len() + values.sum::<usize>() + vector) as u64 + FILE_OVERHEAD
    }
}

/// Gives `take` each action of the log's file at this index of the listing.
pub fn read(listing: &Listing, file: usize, mut take: impl FnMut(Action) -> Result<()>) -> Result<()> {
    if !listing.names[file].ends_with(".json") {
        return read_parquet(listing, file, take);
    }
    let mut is_empty = true;
    listing.read_log(file, 0, |action| {
        is_empty = false;
        take(action)
    })?;
    if is_empty {
        let name = quoted(&listing.names[file]);
        return Err(unreadable(format!("The Delta log is damaged: {name} is empty. Copy the table's folder again.")));
    }
    Ok(())
}

pub fn open_checkpoint(listing: &Listing, file: usize) -> Result<ColumnarFile> {
    let opening = Opening::in_place(quoted(&listing.names[file]), listing.limits);
    ColumnarFile::open(Format::Parquet, (listing.open)(file)?, opening)
}

fn read_parquet(listing: &Listing, file: usize, mut take: impl FnMut(Action) -> Result<()>) -> Result<()> {
    let title = quoted(&listing.names[file]);
    let damaged = |cause: &dyn std::fmt::Display| unreadable(format!("The checkpoint {title} is damaged ({cause})."));
    let file = open_checkpoint(listing, file)?;
    let (mut columns, mut fields) = (Vec::new(), Vec::new());
    for (column, field) in file.schema.fields().iter().enumerate() {
        if let ("add" | "metaData" | "protocol" | "sidecar", DataType::Struct(members)) =
            (field.name().as_str(), field.data_type())
        {
            let members = members.iter().filter(|member| MEMBERS.contains(&member.name().as_str()));
            fields.push(Field::new_struct(field.name(), members.cloned().collect_vec(), true));
            columns.push(column);
        }
    }
    let schema = Arc::new(Schema::new(fields));
    for batch in file.batches(columns, Share::WHOLE) {
        let batch = batch?;
        let columns =
            batch.columns().iter().zip(schema.fields()).map(|(column, field)| conform(column, field.data_type()));
        let mut lines = WriterBuilder::new().build::<_, LineDelimited>(Vec::new());
        let batch = columns.try_collect().and_then(|columns| RecordBatch::try_new(schema.clone(), columns));
        batch.and_then(|batch| lines.write(&batch)).map_err(|cause| damaged(&cause))?;
        for action in serde_json::Deserializer::from_slice(&lines.into_inner()).into_iter() {
            take(action.map_err(|cause| damaged(&cause))?)?;
        }
    }
    Ok(())
}
