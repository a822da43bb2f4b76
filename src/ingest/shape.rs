//! Gives one file's rows the columns of its table: by name at every depth, with nulls for what the
//! file lacks, and with the values of its partition folders.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{
            Array, ArrayData, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, StructArray, make_array,
            new_null_array,
        },
        compute::{CastOptions, cast_with_options},
        datatypes::{DataType, Field, Fields, Schema, SchemaRef},
        error::ArrowError,
    },
    common::ScalarValue,
};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use unskew_core::{
    error::{Error, Result},
    words::quoted,
};

use super::{folder::Snapshot, names, unreadable};
use crate::data::{
    ipc, size,
    types::{self, type_name},
};

/// Stored with a registered dataset, so fields are only ever added, with defaults.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shape {
    #[serde(with = "ipc::schema")]
    pub schema: SchemaRef,
    /// The same columns, under the names that they have in the files.
    #[serde(with = "ipc::schema")]
    stored: SchemaRef,
    /// The column of each partition folder.
    pub in_folders: Vec<usize>,
}

enum Source {
    /// A position among the columns that are read.
    Read(usize),
    Constant(ScalarValue),
    Absent,
}

/// How to make some of a table's columns from one file's.
pub struct Recipe {
    /// The file's columns to read, in order. There is at least one, to count rows by.
    pub columns: Vec<usize>,
    /// What the nulls and the folders' values add.
    pub added_row_bytes: u64,
    sources: Vec<(Source, DataType)>,
    schema: SchemaRef,
}

impl Shape {
    /// As in Spark, a folder's value stands in for a column of the same name in the files.
    pub fn new(in_files: &Schema, of_folders: &Fields) -> Self {
        let (mut fields, mut in_folders) = (in_files.fields().to_vec(), Vec::new());
        for (field, twin) in of_folders.iter().zip(names::matching_fields(of_folders, in_files.fields())) {
            in_folders.push(twin.unwrap_or(fields.len()));
            match twin {
                Some(twin) => fields[twin] = field.clone(),
                None => fields.push(field.clone()),
            }
        }
        let schema = Arc::new(Schema::new(fields));
        Self { stored: schema.clone(), schema, in_folders }
    }

    pub fn of_delta(snapshot: &Snapshot, of_folders: &Fields) -> Self {
        Self { stored: snapshot.stored.clone(), ..Self::new(&snapshot.schema, of_folders) }
    }

    pub fn has_own_names(&self) -> bool {
        self.stored == self.schema
    }

    /// `wanted` are columns of the table, and `None` is all of them.
    pub fn recipe(&self, file: &Schema, folder_values: &[Option<String>], wanted: Option<&[usize]>) -> Result<Recipe> {
        let wanted = wanted.map_or_else(|| (0..self.schema.fields().len()).collect(), <[_]>::to_vec);
        let mut in_file = names::matching_fields(self.stored.fields(), file.fields());
        self.in_folders.iter().for_each(|&column| in_file[column] = None);
        let mut columns = wanted.iter().filter_map(|&column| in_file[column]).sorted().dedup().collect_vec();
        columns.extend(columns.is_empty().then_some(0));
        let source = |&column: &usize| {
            let data_type = self.stored.field(column).data_type();
            let source = match (self.in_folders.iter().position(|&own| own == column), in_file[column]) {
                (Some(folder), _) => {
                    Source::Constant(ScalarValue::Utf8(folder_values[folder].clone()).cast_to(data_type)?)
                }
                (None, Some(own)) => Source::Read(columns.partition_point(|&read| read < own)),
                (None, None) => Source::Absent,
            };
            Ok::<_, Error>((source, data_type.clone()))
        };
        let sources: Vec<_> = wanted.iter().map(source).try_collect()?;
        let added = sources.iter().map(|(source, data_type)| match source {
            Source::Read(_) => 0,
            Source::Constant(ScalarValue::Utf8(Some(text))) => text.len() as u64 + size::OFFSET_BYTES,
            _ => size::expanded_bytes(&new_null_array(data_type, 1), 0..1),
        });
        Ok(Recipe { added_row_bytes: added.sum(), sources, schema: self.schema.project(&wanted)?.into(), columns })
    }
}

impl Recipe {
    /// `batch` has the recipe's `columns`.
    pub fn apply(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let rows = batch.num_rows();
        let column = |((source, stored), field): (&(Source, DataType), &Arc<Field>)| match source {
            Source::Constant(value) => Ok(value.to_array_of_size(rows)?),
            Source::Absent => Ok(new_null_array(field.data_type(), rows)),
            Source::Read(position) => {
                let renamed = |own: ArrayRef| relabelled(own.to_data(), field.data_type()).map(make_array);
                let own = conform(batch.column(*position), stored);
                (if stored == field.data_type() { own } else { own.and_then(renamed) }).map_err(|cause| {
                    let (name, to) = (quoted(field.name()), type_name(field.data_type()));
                    unreadable(format!("Column {name} cannot be read as {to}: {cause}."))
                })
            }
        };
        let columns = self.sources.iter().zip(self.schema.fields()).map(column).try_collect()?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(self.schema.clone(), columns, &options)?)
    }
}

/// Arrow's own cast pairs a struct's fields by position when their names differ.
pub fn conform(array: &ArrayRef, to: &DataType) -> Result<ArrayRef, ArrowError> {
    use DataType::*;
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let around = |inner: ArrayRef| {
        array.to_data().into_builder().data_type(to.clone()).child_data(vec![inner.to_data()]).build().map(make_array)
    };
    let inner = || make_array(array.to_data().child_data()[0].clone());
    match (array.data_type(), to) {
        (from, _) if from == to => Ok(array.clone()),
        (Null, _) => Ok(new_null_array(to, array.len())),
        (Struct(own), Struct(fields)) => {
            let columns = fields.iter().zip(names::matching_fields(fields, own)).map(|(field, own)| match own {
                Some(own) => conform(array.as_struct().column(own), field.data_type()),
                None => Ok(new_null_array(field.data_type(), array.len())),
            });
            Ok(Arc::new(StructArray::try_new_with_length(
                fields.clone(),
                columns.try_collect()?,
                array.nulls().cloned(),
                array.len(),
            )?))
        }
        (List(_), List(item)) => around(conform(&inner(), item.data_type())?),
        (LargeList(own) | FixedSizeList(own, _), List(_)) => {
            conform(&cast_with_options(array, &List(own.clone()), &strict)?, to)
        }
        // Writers name a map's key and value as they like.
        (Map(..), Map(entries, _)) if let Struct(fields) = entries.data_type() => {
            let own = array.as_map().entries().columns().iter().zip(fields);
            let columns = own.map(|(column, field)| conform(column, field.data_type())).try_collect()?;
            around(Arc::new(StructArray::try_new(fields.clone(), columns, None)?))
        }
        _ => cast_with_options(array, to, &strict),
    }
}

/// The same values under a type that differs only in its names.
fn relabelled(data: ArrayData, to: &DataType) -> Result<ArrayData, ArrowError> {
    let children = data.child_data().iter().zip(types::children(to));
    let children = children.map(|(child, to)| relabelled(child.clone(), to)).try_collect()?;
    data.into_builder().data_type(to.clone()).child_data(children).build()
}
