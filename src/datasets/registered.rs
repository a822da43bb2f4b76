//! Datasets over Parquet files that stay where they are, and that someone else may change.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::RecordBatch,
        datatypes::{DataType, Field, Schema, TimeUnit},
    },
    datasource::physical_plan::parquet::{Int96Coercer, metadata::DFParquetMetadata},
    parquet::arrow::parquet_to_arrow_schema,
};
use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;
use object_store::{ObjectMeta, ObjectStoreExt};

use super::ID_PREFIX;
use crate::{
    engine::{
        Engine,
        operators::write::WrittenFile,
        storage::Location,
        table::{File, Table},
    },
    error::{Code, Error, Result},
    ingest::{Provenance, is_marker_file, options::Format, plain_type},
    service::{Service, uninterrupted},
    store::{self, DatasetRecord},
    words::{counted, quoted},
};

const MOST_FILES: usize = 100_000;
const PARALLEL_READS: usize = 16;
/// The first rows of this many files, evenly spaced, give the columns' decoded sizes.
const SAMPLED_FILES: usize = 16;
const SAMPLED_BATCHES: usize = 4;
const HIVE_NULL: &str = "__HIVE_DEFAULT_PARTITION__";

fn unreadable(detail: String) -> Error {
    Code::UnreadableFile.because(detail)
}

/// The `column=value` folders on the way to a file.
fn folder_columns(name: &str) -> Vec<(String, Option<String>)> {
    let unescaped = |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
    let pairs = name.split('/').dropping_back(1).filter_map(|folder| folder.split_once('='));
    pairs.map(|(column, value)| (unescaped(column), (value != HIVE_NULL).then(|| unescaped(value)))).collect()
}

/// As in a text file, a type that gives every folder's name back.
fn folder_type<'a>(values: impl Iterator<Item = &'a String> + Clone) -> DataType {
    if values.clone().all(|value| value.parse::<i64>().is_ok_and(|number| number.to_string() == *value)) {
        DataType::Int64
    } else if values
        .into_iter()
        .all(|value| value.parse::<chrono::NaiveDate>().is_ok_and(|date| date.to_string() == *value))
    {
        DataType::Date32
    } else {
        DataType::Utf8
    }
}

impl Service {
    /// Resolves links, so that neither they nor `..` lead out of the allowed roots. A path that
    /// does not exist gets the same answer as one that is not allowed.
    fn allowed(&self, text: &str) -> Result<Location> {
        let is_allowed = |location: &Location| {
            self.allowed_roots.iter().any(|root| location.below(root).is_some()) && !self.files.overlaps(location)
        };
        Location::parse(text).ok().filter(is_allowed).ok_or_else(|| {
            let roots =
                if self.allowed_roots.is_empty() { "none".into() } else { self.allowed_roots.iter().join(", ") };
            Code::LocationNotAllowed.because(format!(
                "{} does not exist under a root that --allow-root names ({roots}), or is in the service's own storage.",
                quoted(text)
            ))
        })
    }

    /// The data files at a location, in order, and the folder that their names are relative to.
    async fn list(&self, text: &str) -> Result<(Location, Vec<(File, ObjectMeta)>)> {
        let location = self.allowed(text)?;
        let (store, path) = (self.files.stores.of(&location)?, location.object_path()?);
        let (folder, mut found) = match store.head(&path).await {
            Ok(only) if only.size > 0 => {
                let parent = location.path.rsplit_once('/').unwrap_or_default().0.into();
                (Location { path: parent, ..location }, futures::stream::iter([Ok(only)]).boxed())
            }
            _ => (location, store.list(Some(&path))),
        };
        let mut files = Vec::new();
        // Markers can outnumber the data files many times over, so only those are counted.
        while let Some(object) = found.try_next().await? {
            let place = Location { store: folder.store.clone(), path: object.location.to_string() };
            let name = place.below(&folder).unwrap_or_default().to_owned();
            let is_hidden =
                name.split('/').any(|part| part.starts_with('.') || (part.starts_with('_') && !part.contains('=')));
            if name.split('/').any(|part| matches!(part, "_delta_log" | ".hoodie")) || name.ends_with(".metadata.json")
            {
                return Err(unreadable(format!(
                    "{} is a Delta, Hudi or Iceberg table, whose folder also holds deleted rows. Write it out as plain Parquet.",
                    quoted(text)
                )));
            }
            if object.size > 0 && !is_hidden && !is_marker_file(&name) {
                self.allowed(&place.to_string())?;
                files.push((
                    File { name, bytes: object.size, version: object.e_tag.clone(), folder_values: Vec::new() },
                    object,
                ));
            }
            if files.len() > MOST_FILES {
                return Err(Code::LimitExceeded.because(format!("A registered dataset may have {MOST_FILES} files.")));
            }
        }
        files.sort_by(|a, b| a.0.name.cmp(&b.0.name));
        Ok((folder, files))
    }

    pub async fn register_dataset(self: Arc<Self>, name: String, location: String) -> Result<DatasetRecord> {
        let (service, text) = (self.clone(), location.clone());
        let table = self.compute(async move { service.describe(&text).await }).await?;
        let source = Provenance {
            format: Format::Parquet,
            files: table.files.len(),
            location: Some(self.allowed(&location)?.to_string()),
            ..Provenance::default()
        };
        uninterrupted(
            async move { self.record_dataset(store::new_id(ID_PREFIX), name, table, source, Vec::new()).await },
        )
        .await
    }

    /// Reads every footer, and a few rows.
    async fn describe(&self, location: &str) -> Result<Table> {
        let (folder, listed) = self.list(location).await?;
        let store = self.files.stores.of(&folder)?;
        let footer = async |(mut file, object): (File, ObjectMeta)| {
            let not_parquet = |cause: &dyn std::fmt::Display| {
                unreadable(format!("{} is not whole Parquet ({cause}).", quoted(&file.name))).or_storage_fault()
            };
            let metadata = DFParquetMetadata::new(store.as_ref(), &object)
                .fetch_metadata()
                .await
                .map_err(|cause| not_parquet(&cause))?;
            let footer = metadata.file_metadata();
            let schema = parquet_to_arrow_schema(footer.schema_descr(), None).map_err(|cause| not_parquet(&cause))?;
            let schema =
                Int96Coercer::new(footer.schema_descr(), &schema, &TimeUnit::Microsecond).coerce().unwrap_or(schema);
            let fields = schema
                .fields()
                .iter()
                .map(|field| Field::new(field.name(), plain_type(field.data_type()), true))
                .collect_vec();
            let (in_folders, values): (Vec<String>, _) = folder_columns(&file.name).into_iter().unzip();
            file.folder_values = values;
            Ok::<_, Error>((file, footer.num_rows() as u64, (fields, in_folders)))
        };
        let mut footers = futures::stream::iter(listed).map(footer).buffered(PARALLEL_READS).boxed();
        let (first, mut rows, columns) =
            footers.try_next().await?.ok_or_else(|| unreadable(format!("{} has no data files.", quoted(location))))?;
        let mut files = vec![first];
        while let Some((file, own_rows, own_columns)) = footers.try_next().await? {
            if own_columns != columns {
                return Err(unreadable(format!(
                    "{} and {} differ in their columns, types or partition folders.",
                    quoted(&files[0].name),
                    quoted(&file.name)
                )));
            }
            rows += own_rows;
            files.push(file);
        }

        let (mut fields, in_folders) = columns;
        for (index, name) in in_folders.into_iter().enumerate() {
            fields.push(Field::new(
                name,
                folder_type(files.iter().filter_map(|file| file.folder_values[index].as_ref())),
                true,
            ));
        }
        if let Some(repeated) = fields.iter().map(Field::name).duplicates().next() {
            return Err(unreadable(format!(
                "There are two columns {}, counting those in folder names.",
                quoted(repeated)
            )));
        }
        let zeros = vec![0; fields.len()];
        let table = Table {
            folder,
            files,
            schema: Arc::new(Schema::new(fields)),
            rows,
            column_bytes: zeros.clone(),
            column_nulls: zeros,
        };
        Ok(Table { column_bytes: self.estimate_column_bytes(&table).await?, ..table })
    }

    /// Footers give only encoded sizes, which can be a thousand times too small.
    async fn estimate_column_bytes(&self, table: &Table) -> Result<Vec<u64>> {
        let scratch = self.files.scratch()?;
        let engine = Engine::new(self.side_resources(&scratch), 1, 4096)?;
        let mut sample = WrittenFile::new(String::new(), &table.schema);
        for file in table.files.iter().step_by(table.files.len().div_ceil(SAMPLED_FILES)) {
            let one = Table { folder: table.folder.clone(), files: vec![file.clone()], ..table.without_files() };
            let batches: Vec<RecordBatch> =
                engine.stream_here(one.scan_all(1)?)?.take(SAMPLED_BATCHES).try_collect().await?;
            batches.iter().for_each(|batch| sample.count(batch));
        }
        Ok(sample
            .column_bytes
            .iter()
            .map(|&bytes| (bytes as f64 / sample.rows.max(1) as f64 * table.rows as f64) as u64)
            .collect())
    }

    /// Fails if a registered dataset's files are no longer the ones that were registered.
    pub async fn check_unchanged(&self, dataset: &DatasetRecord) -> Result<()> {
        let Some(location) = &dataset.source.location else { return Ok(()) };
        let changed = |how: String| {
            Code::DatasetChanged.because(format!(
                "The files of {} have changed: {how}. Delete the dataset and register it again.",
                quoted(&dataset.name)
            ))
        };
        let now = match self.list(location).await {
            Err(error) if error.code == Code::LocationNotAllowed => {
                return Err(changed("they are gone, or no longer under an allowed root".into()));
            }
            listing => listing?.1,
        };
        let then = &dataset.table.files;
        let identity = |file: &File| (file.name.clone(), file.bytes, file.version.clone());
        match then.iter().zip(&now).find(|(then, (now, _))| identity(then) != identity(now)) {
            _ if then.len() != now.len() => Err(changed(format!(
                "there were {}, and now there are {}",
                counted(then.len() as u64, "file"),
                now.len()
            ))),
            Some((file, _)) => Err(changed(format!("{} is not as it was", quoted(&file.name)))),
            None => Ok(()),
        }
    }
}
