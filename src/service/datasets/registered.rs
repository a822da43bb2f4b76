//! Datasets over Parquet files that stay where they are, and that someone else may change.

use std::sync::Arc;

use datafusion::{
    arrow::datatypes::{DataType, Field, Schema, TimeUnit},
    datasource::physical_plan::parquet::Int96Coercer,
    parquet::arrow::parquet_to_arrow_schema,
};
use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;
use object_store::{ObjectMeta, ObjectStoreExt};

use super::{ID_PREFIX, stored_file::StoredFile};
use crate::{
    error::{Code, Error, Result},
    ingest::{ParquetFile, Provenance, guarded, is_marker_file, options::Format, plain_type},
    native::engine::{
        operators::write::WrittenFile,
        size,
        storage::Location,
        table::{File, Table},
    },
    service::{
        Service,
        store::{self, DatasetRecord},
        uninterrupted,
    },
    words::{counted, quoted},
};

const MOST_FILES: usize = 100_000;
const PARALLEL_READS: usize = 16;
/// The first rows of this many files, evenly spaced, give the columns' decoded sizes.
const SAMPLED_FILES: usize = 16;
const SAMPLED_BATCHES: usize = 4;
const HIVE_NULL: &str = "__HIVE_DEFAULT_PARTITION__";

/// What one file's footer says, and the sizes of its first rows if they were read.
struct Outline {
    fields: Vec<Field>,
    rows: u64,
    sample: Option<WrittenFile>,
}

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
        let sample_step = listed.len().div_ceil(SAMPLED_FILES);
        let footer = async |(number, (mut file, object)): (usize, (File, ObjectMeta))| {
            let Outline { fields, rows, sample } =
                self.outline(&folder, &file, object, number % sample_step == 0).await?;
            let (in_folders, values): (Vec<String>, _) = folder_columns(&file.name).into_iter().unzip();
            file.folder_values = values;
            Ok::<_, Error>((file, rows, (fields, in_folders), sample))
        };
        let mut footers = futures::stream::iter(listed).enumerate().map(footer).buffered(PARALLEL_READS).boxed();
        let (first, mut rows, columns, sample) =
            footers.try_next().await?.ok_or_else(|| unreadable(format!("{} has no data files.", quoted(location))))?;
        let (mut files, mut samples) = (vec![first], Vec::from_iter(sample));
        while let Some((file, own_rows, own_columns, sample)) = footers.try_next().await? {
            if own_columns != columns {
                return Err(unreadable(format!(
                    "{} and {} differ in their columns, types or partition folders.",
                    quoted(&files[0].name),
                    quoted(&file.name)
                )));
            }
            rows += own_rows;
            files.push(file);
            samples.extend(sample);
        }
        drop(footers);
        // Footers give only encoded sizes, which can be a thousand times too small.
        let sampled = Table::from_written(Arc::new(Schema::new(columns.0.clone())), &folder, samples);
        let scaled = |&bytes: &u64| (bytes as f64 / sampled.rows.max(1) as f64 * rows as f64) as u64;
        let (mut column_bytes, mut column_widest) =
            (sampled.column_bytes.iter().map(scaled).collect_vec(), sampled.column_widest.clone());

        let (mut fields, in_folders) = columns;
        for (index, name) in in_folders.into_iter().enumerate() {
            let values = files.iter().filter_map(|file| file.folder_values[index].as_ref());
            let data_type = folder_type(values.clone());
            let longest = || values.map(String::len).max().unwrap_or(0) as u64 + size::OFFSET_BYTES;
            let bytes = size::fixed_bytes(&data_type).unwrap_or_else(longest);
            column_bytes.push(bytes.saturating_mul(rows));
            column_widest.push(bytes);
            fields.push(Field::new(name, data_type, true));
        }
        if let Some(repeated) = fields.iter().map(Field::name).duplicates().next() {
            return Err(unreadable(format!(
                "There are two columns {}, counting those in folder names.",
                quoted(repeated)
            )));
        }
        Ok(Table {
            folder,
            files,
            rows,
            column_bytes,
            column_nulls: vec![0; fields.len()],
            column_widest,
            schema: Arc::new(Schema::new(fields)),
        })
    }

    async fn outline(&self, folder: &Location, file: &File, object: ObjectMeta, is_sampled: bool) -> Result<Outline> {
        let stored = StoredFile { store: self.files.stores.of(folder)?, object, runtime: self.work.clone() };
        let (title, limits) = (quoted(&file.name), self.ingest_limits());
        // Rows are read from as few files at once as uploads are.
        let _turn = if is_sampled { self.conversions.acquire().await.ok() } else { None };
        let read = move || {
            let parquet = ParquetFile::open(stored, title, limits, TimeUnit::Microsecond)?;
            let footer = parquet.footer().file_metadata();
            // Without the embedded Arrow schema, which files of one table need not share.
            let schema = parquet_to_arrow_schema(footer.schema_descr(), None)?;
            let schema =
                Int96Coercer::new(footer.schema_descr(), &schema, &TimeUnit::Microsecond).coerce().unwrap_or(schema);
            let fields =
                schema.fields().iter().map(|field| Field::new(field.name(), plain_type(field.data_type()), true));
            let mut outline = Outline { fields: fields.collect(), rows: footer.num_rows() as u64, sample: None };
            if is_sampled {
                let sample = outline.sample.insert(WrittenFile::new(String::new(), &schema));
                for batch in parquet.batches().take(SAMPLED_BATCHES) {
                    sample.count(&batch?);
                }
            }
            Ok(outline)
        };
        self.work.spawn_blocking(move || guarded(read)).await?
    }

    /// Fails if the record is unreadable, or a registered dataset's files are no longer the same.
    pub async fn check_usable(&self, dataset: &DatasetRecord) -> Result<()> {
        dataset.check_readable()?;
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
