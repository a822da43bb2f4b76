//! Datasets over files that stay where they are.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;
use object_store::ObjectStore;
use unskew_core::{
    error::{Code, Error, Result},
    limits::Limits,
    words::quoted,
};

use super::{ID_PREFIX, listing::MAX_FILES};
use crate::{
    data::{size, storage::Location, written_file::WrittenFile},
    ingest::{
        self, Blob, ColumnarFile, Opening, Provenance, Schemas, Shape, Share,
        folder::{Layout, Listing},
        guarded,
        options::{Format, Options},
        sniff, unreadable,
    },
    native::engine::table::{File, Reading, Table},
    service::{
        Service,
        store::{self, DatasetRecord},
        uninterrupted,
    },
};

const PARALLEL_READS: usize = 16;
/// The first rows of this many files, evenly spaced, give the columns' decoded sizes.
const SAMPLED_FILES: usize = 16;
const SAMPLED_BATCHES: usize = 4;

/// A registered folder, for work that blocks.
#[derive(Clone)]
struct Folder {
    root: Location,
    store: Arc<dyn ObjectStore>,
    limits: Limits,
}

impl Folder {
    fn blob(&self, file: &File) -> Result<Blob> {
        Blob::at(&self.root.join(&file.name), file.bytes, &self.store)
    }

    fn open(&self, file: &File) -> Result<(Format, ColumnarFile)> {
        let (blob, title) = (self.blob(file)?, quoted(&file.name));
        match sniff::columnar(&blob.head(16)?, &blob)? {
            Some(Format::Arrow) | None => Err(unreadable(format!(
                "{title} is not Parquet, ORC or Avro, which alone are read in place. Upload other formats."
            ))),
            Some(format) => {
                let opened = ColumnarFile::open(format, blob, Opening::in_place(title, self.limits))?;
                Ok((format, opened.without(file.deleted_rows.as_ref())?))
            }
        }
    }

    /// The sizes of a file's first rows, as the table's.
    fn sample(&self, file: &File, shape: &Shape) -> Result<WrittenFile> {
        let (opened, mut sample) = (self.open(file)?.1, WrittenFile::new(String::new(), &shape.schema));
        let recipe = shape.recipe(&opened.schema, &file.folder_values, None)?;
        let batches = opened.batches(recipe.columns.clone(), Share::WHOLE);
        for piece in
            batches.map_ok(|batch| ingest::pieces(batch, recipe.added_row_bytes)).flatten_ok().take(SAMPLED_BATCHES)
        {
            sample.count(&recipe.apply(&piece?.0)?);
        }
        Ok(sample)
    }
}

/// What the files' footers say.
#[derive(Default)]
struct Footers {
    format: Option<Format>,
    schemas: Schemas,
    rows: u64,
    needs_own_reader: bool,
    warning: Option<String>,
}

impl Service {
    pub async fn register_dataset(
        self: Arc<Self>,
        name: String,
        location: String,
        options: Options,
    ) -> Result<DatasetRecord> {
        let (service, may_replace) = (self.clone(), options.may_replace());
        let described = self.compute(async move { service.describe(&location, options).await }).await?;
        uninterrupted(async move { self.record_dataset(store::new_id(ID_PREFIX), name, described, may_replace).await })
            .await
    }

    async fn read<T: Send + 'static>(&self, read: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        self.work.spawn_blocking(move || guarded(read)).await?
    }

    /// The table's own files, with the values of their partition folders.
    async fn lay_out(
        self: &Arc<Self>,
        folder: &Folder,
        listed: Vec<File>,
        options: Options,
    ) -> Result<(Layout, Vec<File>)> {
        let (service, folder) = (self.clone(), folder.clone());
        let _turn = self.conversions.acquire().await;
        self.read(move || {
            // Hidden files too may be links.
            let root = folder.root.clone();
            let check = move |file: &File| service.allowed(&root.join(&file.name).to_string());
            let (names, sizes) = listed.iter().map(|file| (file.name.clone(), file.bytes)).unzip();
            let (limits, listed) = (folder.limits, Arc::new(listed));
            let open = {
                let (check, listed) = (check.clone(), listed.clone());
                Box::new(move |file: usize| check(&listed[file]).and_then(|_| folder.blob(&listed[file])))
            };
            let layout = Listing { names, sizes, open, limits }.lay_out(&options)?;
            if layout.files.len() > MAX_FILES {
                return Err(Code::LimitExceeded.because(format!("A registered dataset may have {MAX_FILES} files.")));
            }
            let files = layout.files.iter().map(|file| {
                check(&listed[file.index]).map(|_| File {
                    folder_values: file.folder_values.clone(),
                    deleted_rows: file.deleted_rows.clone(),
                    ..listed[file.index].clone()
                })
            });
            let files = files.try_collect()?;
            Ok((layout, files))
        })
        .await
    }

    async fn footers(&self, folder: &Folder, files: &[File]) -> Result<Footers> {
        let footer = async |file: File| {
            let folder = folder.clone();
            self.read(move || {
                let (format, opened) = folder.open(&file)?;
                Ok((
                    quoted(&file.name),
                    format,
                    opened.rows()?,
                    opened.is_plain_parquet(),
                    opened.schema,
                    opened.warning,
                ))
            })
            .await
        };
        let (mut all, mut each) =
            (Footers::default(), futures::stream::iter(files.to_vec()).map(footer).buffered(PARALLEL_READS).boxed());
        while let Some((title, format, rows, is_plain, schema, warning)) = each.try_next().await? {
            if *all.format.get_or_insert(format) != format {
                let first = quoted(&files[0].name);
                return Err(unreadable(format!(
                    "{first} and {title} are in different formats, so they are not parts of one dataset."
                )));
            }
            all.schemas.add(&title, &schema);
            (all.rows, all.warning) = (all.rows.saturating_add(rows), all.warning.or(warning));
            all.needs_own_reader |= !is_plain;
        }
        Ok(all)
    }

    /// Reads every footer, and a few rows.
    async fn describe(self: Arc<Self>, location: &str, options: Options) -> Result<(Table, Provenance, Vec<String>)> {
        let (root, listed) = self.list(location).await?;
        let folder = Folder { store: self.files.stores.of(&root)?, root, limits: self.ingest_limits() };
        let (layout, files) = self.lay_out(&folder, listed, options.clone()).await?;
        if files.is_empty() && layout.delta.is_none() {
            return Err(unreadable(format!("{} has no data files.", quoted(location))));
        }
        let Footers { format, schemas, rows, needs_own_reader, warning } = self.footers(&folder, &files).await?;
        let mut warnings = layout.warnings.iter().cloned().chain(warning).collect_vec();
        let shape = schemas.shape(&layout, &options, folder.limits, &mut warnings)?;

        let mut samples = Vec::new();
        for file in files.iter().step_by(files.len().div_ceil(SAMPLED_FILES).max(1)) {
            // Rows are read from as few files at once as uploads are.
            let (_turn, folder, file, shape) =
                (self.conversions.acquire().await, folder.clone(), file.clone(), shape.clone());
            samples.push(self.read(move || folder.sample(&file, &shape)).await?);
        }
        // Footers give only encoded sizes, which can be a thousand times too small.
        let mut table = Table::from_written(shape.schema.clone(), &folder.root, samples);
        let scale = rows as f64 / table.rows.max(1) as f64;
        table.column_bytes.iter_mut().for_each(|bytes| *bytes = (*bytes as f64 * scale) as u64);
        table.column_nulls.fill(0);
        for (index, &column) in shape.in_folders.iter().enumerate() {
            let longest = files.iter().flat_map(|file| &file.folder_values[index]).map(String::len).max().unwrap_or(0);
            let fixed = size::fixed_bytes(shape.schema.field(column).data_type());
            table.column_widest[column] = fixed.unwrap_or(longest as u64 + size::OFFSET_BYTES);
        }

        let (format, location) = (format.unwrap_or(Format::Parquet), Some(self.allowed(location)?.to_string()));
        let source = Provenance { format, files: files.len(), location, ..Provenance::default() }.with_layout(&layout);
        let is_plain = !needs_own_reader && schemas.are_just_those_of(&shape);
        let reading = (!is_plain).then_some(Reading { format, shape });
        Ok::<_, Error>((Table { files, rows, reading, ..table }, source, warnings))
    }
}
