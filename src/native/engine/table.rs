//! A fixed list of files with one schema: a dataset, a result, or an intermediate.

use std::{
    collections::HashSet,
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
};

use async_trait::async_trait;
use datafusion::{
    arrow::datatypes::{Schema, SchemaRef},
    catalog::{Session, TableProvider},
    common::{self, ScalarValue},
    config::TableParquetOptions,
    datasource::{
        listing::PartitionedFile,
        physical_plan::{FileGroup, FileGroupPartitioner, FileScanConfigBuilder, ParquetSource},
        provider_as_source,
        source::DataSourceExec,
        table_schema::TableSchema,
    },
    logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableType},
    physical_plan::empty::EmptyExec,
};
use serde::{Deserialize, Serialize};
use unskew_core::error::Result;

use super::{batches::Width, local::files::LocalFiles, operators::in_place::InPlace, plan::Plan};
use crate::{
    data::{
        row_groups::{ROW_GROUP_BYTES, ROW_GROUP_ROWS},
        size::Extent,
        storage::Location,
        written_file::WrittenFile,
    },
    ingest::{DeletedRows, Shape, options::Format},
};

/// Stored as JSON with each dataset and result, so fields are only ever added, with defaults.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Table {
    pub folder: Location,
    pub files: Vec<File>,
    /// The files' columns, then the columns that come from Hive-style folder names.
    #[serde(with = "crate::data::ipc::schema")]
    pub schema: SchemaRef,
    pub rows: u64,
    /// The size of each column in memory.
    pub column_bytes: Vec<u64>,
    pub column_nulls: Vec<u64>,
    /// The size of each column's largest value. Older tables lack it.
    #[serde(default)]
    pub column_widest: Vec<u64>,
    /// Set for registered files that DataFusion's own scan would not read, or would misread.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reading: Option<Reading>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reading {
    pub format: Format,
    pub shape: Shape,
}

#[derive(Clone, Debug, Default, PartialEq, Hash, Serialize, Deserialize)]
pub struct File {
    /// Relative to the table's folder.
    pub name: String,
    pub bytes: u64,
    /// The store's ETag, for files that someone else may change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub folder_values: Vec<Option<String>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deleted_rows: Option<DeletedRows>,
}

impl Table {
    /// No columns, no rows and no place.
    pub fn empty() -> Self {
        Self::from_written(Arc::new(Schema::empty()), &Location::default(), Vec::new())
    }

    pub fn from_written(schema: SchemaRef, folder: &Location, written: Vec<WrittenFile>) -> Self {
        let totals = |of: fn(&WrittenFile) -> &[u64]| {
            (0..schema.fields().len()).map(|column| written.iter().map(|file| of(file)[column]).sum()).collect()
        };
        Self {
            folder: folder.clone(),
            rows: written.iter().map(|file| file.rows).sum(),
            column_bytes: totals(|file| &file.column_bytes),
            column_nulls: totals(|file| &file.column_nulls),
            column_widest: (0..schema.fields().len())
                .map(|column| written.iter().map(|file| file.column_widest[column]).max().unwrap_or(0))
                .collect(),
            files: written
                .into_iter()
                .map(|file| File { name: file.name, bytes: file.bytes, ..File::default() })
                .collect(),
            schema,
            reading: None,
        }
    }

    /// Equal for two tables only if they are the same versions of the same files.
    pub fn identity(&self) -> String {
        let mut files = DefaultHasher::new();
        (&self.files, self.schema.fields()).hash(&mut files);
        format!("{} {}", self.folder, files.finish())
    }

    pub fn without_files(&self) -> Self {
        Self { folder: Location::default(), files: Vec::new(), ..self.clone() }
    }

    pub fn stored_bytes(&self) -> u64 {
        self.files.iter().map(|file| file.bytes).sum()
    }

    pub fn decoded_bytes(&self) -> u64 {
        self.column_bytes.iter().sum()
    }

    pub fn column_width(&self, column: usize) -> Width {
        let mean = self.column_bytes[column].div_ceil(self.rows.max(1));
        Width { mean, widest: mean.max(self.column_widest.get(column).copied().unwrap_or(0)), columns: 1 }
    }

    /// Of those of its columns that `scanned` names.
    pub fn extent_of(&self, scanned: &Schema) -> Extent {
        let names: HashSet<&String> = scanned.fields().iter().map(|field| field.name()).collect();
        let columns = (0..self.column_bytes.len()).filter(|&column| names.contains(self.schema.field(column).name()));
        Extent {
            rows: self.rows,
            bytes: columns.clone().map(|column| self.column_bytes[column]).sum(),
            widest: columns.map(|column| self.column_width(column).widest).sum(),
        }
    }

    pub fn row_width(&self) -> Width {
        (0..self.column_bytes.len()).map(|column| self.column_width(column)).sum()
    }

    pub fn logical_scan(self: &Arc<Self>, name: &str) -> Result<LogicalPlan> {
        let name = common::TableReference::bare(name);
        Ok(LogicalPlanBuilder::scan(name, provider_as_source(self.clone()), None)?.build()?)
    }

    /// With one split, rows come in the order they were written.
    pub fn scan_all(&self, splits: usize) -> common::Result<Plan> {
        self.scan_columns(None, splits)
    }

    fn scan_columns(&self, columns: Option<&Vec<usize>>, splits: usize) -> common::Result<Plan> {
        let Some(first) = self.files.first() else {
            return Ok(Arc::new(EmptyExec::new(common::project_schema(&self.schema, columns)?)));
        };
        // A task reads whole row groups, so more tasks than those would find nothing.
        let row_groups = (self.rows.div_ceil(ROW_GROUP_ROWS as u64)).max(self.stored_bytes() / ROW_GROUP_BYTES as u64);
        let splits = splits.min((row_groups as usize).max(self.files.len()));
        if let Some(reading) = &self.reading {
            return InPlace::new(self, reading, columns, splits).into_plan();
        }
        let (in_files, in_folders) =
            self.schema.fields().split_at(self.schema.fields().len() - first.folder_values.len());
        let schema = TableSchema::builder(Arc::new(Schema::new(in_files.to_vec())))
            .with_table_partition_cols(in_folders.to_vec())
            .build();
        let mut files = Vec::new();
        for file in &self.files {
            let mut scanned = PartitionedFile::new("", file.bytes);
            scanned.object_meta.location = self.folder.join(&file.name).object_path()?;
            for (value, field) in file.folder_values.iter().zip(in_folders) {
                scanned.partition_values.push(ScalarValue::Utf8(value.clone()).cast_to(field.data_type())?);
            }
            files.push(scanned);
        }
        let whole = vec![FileGroup::new(files)];
        let groups = FileGroupPartitioner::new()
            .with_target_partitions(splits)
            .with_repartition_file_min_size(0)
            .repartition_file_groups(&whole)
            .filter(|_| splits > 1);
        let mut options = TableParquetOptions::default();
        // Spark writes dates such as 9999-12-31 as INT96, which nanoseconds cannot hold.
        options.global.coerce_int96 = Some("us".into());
        let mut source = ParquetSource::new(schema).with_table_parquet_options(options);
        // A plan loses this on its way to a cluster, whose executors then read through `object_store`.
        if self.folder.local_path().is_some() {
            source = source.with_parquet_file_reader_factory(Arc::new(LocalFiles));
        }
        let config = FileScanConfigBuilder::new(self.folder.url()?, Arc::new(source))
            .with_file_groups(groups.unwrap_or(whole))
            .with_projection_indices(columns.cloned())?
            .build();
        Ok(DataSourceExec::from_data_source(config))
    }
}

#[async_trait]
impl TableProvider for Table {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        state: &dyn Session,
        columns: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> common::Result<Plan> {
        self.scan_columns(columns, state.config().target_partitions())
    }
}
