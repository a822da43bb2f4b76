//! How `delta_kernel` reads a listed folder.
//!
//! The kernel's default engine reads a log with no bound on memory, so this one uses the readers of uploads. The kernel
//! also refuses a table for what only its writers must obey, such as a column without an id. So it is shown a
//! stand-in for the protocol and the schema. The real ones are kept in [`Findings`], for the caller to check.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use bytes::Bytes;
use datafusion::arrow::json::ReaderBuilder;
use delta_kernel::{
    Engine, EngineData, EvaluationHandler, FileDataReadResultIterator, FileMeta, FileSize, FileSlice,
    FilteredEngineData, JsonHandler, KernelError, KernelResult, KernelResultIterator, KernelResultIteratorStatic,
    ParquetFooter, ParquetHandler, PredicateRef, StorageHandler,
    actions::get_all_actions_schema,
    engine::{
        arrow_expression::ArrowEvaluationHandler,
        arrow_utils::{build_json_reorder_indices, fixup_json_read, json_arrow_schema, parse_json},
    },
    schema::SchemaRef,
};
use itertools::Itertools;
use serde_json::{Value, json};
use unskew_core::{
    error::{Error, Result},
    words::quoted,
};
use url::Url;

use super::{
    actions::{self, Action, DeletionVector, FileAction, Metadata, Protocol},
    log::LogFile,
};
use crate::ingest::{
    folder::{Listing, unescaped},
    unreadable,
};

/// Where the kernel is told that the table is. No such place is ever opened.
pub const ROOT: &str = "memory:///table/";
const BATCH_ROWS: usize = 1024;

/// What the log says, and the kernel does not hand back.
#[derive(Default)]
pub struct Findings {
    /// By the version that set them. The kernel reads no file past the version that is asked for.
    pub protocols: BTreeMap<u64, Protocol>,
    pub metadata: BTreeMap<u64, Metadata>,
    /// The paths that were added with no `partitionValues` at all.
    pub without_partition_values: HashSet<String>,
    /// By path. The kernel itself gives a vector only as a list of row numbers, which could fill the memory.
    pub deletion_vectors: HashMap<String, Vec<DeletionVector>>,
    held_bytes: u64,
}

#[derive(Clone)]
pub struct FolderEngine {
    listing: Arc<Listing>,
    pub by_name: Arc<BTreeMap<String, usize>>,
    findings: Arc<Mutex<Findings>>,
}

/// Our own errors pass through the kernel as they are.
fn for_kernel(error: Error) -> KernelError {
    KernelError::generic_err(error)
}

pub fn from_kernel(error: KernelError) -> Error {
    match error.without_backtrace() {
        KernelError::GenericError { source } if let Some(own) = source.downcast_ref::<Error>() => own.clone(),
        other => unreadable(format!("The Delta log is damaged ({other}). Copy the table's folder again.")),
    }
}

fn read_only<T>() -> KernelResult<T> {
    Err(KernelError::unsupported("unskew never writes to a Delta table"))
}

/// A size of 0 stands for one that the log does not give, since no Parquet file is empty.
fn file_action_for_kernel(action: FileAction) -> Value {
    json!({
        "path": unescaped(&action.path),
        "size": action.size.unwrap_or(0),
        "partitionValues": action.partition_values.unwrap_or_default(),
        "deletionVector": action.deletion_vector,
        "modificationTime": 0,
        "dataChange": true,
    })
}

fn stand_in_protocol() -> Value {
    let features = ["deletionVectors", "v2Checkpoint"];
    json!({"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": features, "writerFeatures": features})
}

fn stand_in_metadata() -> Value {
    let schema =
        json!({"type": "struct", "fields": [{"name": "any", "type": "long", "nullable": true, "metadata": {}}]});
    json!({
        "id": "",
        "format": {"provider": "parquet", "options": {}},
        "schemaString": schema.to_string(),
        "partitionColumns": [],
        "configuration": {},
    })
}

impl FolderEngine {
    pub fn new(listing: &Arc<Listing>) -> Self {
        let by_name = Arc::new(listing.names.iter().cloned().zip(0..).collect());
        Self { listing: listing.clone(), by_name, findings: Arc::default() }
    }

    pub fn findings(&self) -> MutexGuard<'_, Findings> {
        self.findings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn hold(&self, bytes: u64) -> Result<()> {
        let mut findings = self.findings();
        findings.held_bytes += bytes;
        let what = || "The Delta table's list of files".into();
        self.listing.limits.check_held(findings.held_bytes, what, "Compact the table, and write a checkpoint.")
    }

    fn file_at(&self, location: &Url) -> Result<usize> {
        let name = unescaped(location.as_str().strip_prefix(ROOT).unwrap_or(location.as_str()));
        self.by_name
            .get(&name)
            .copied()
            .ok_or_else(|| unreadable(format!("The Delta table needs {}, which is not in its folder.", quoted(&name))))
    }

    /// The actions of one file that `schema` asks for, with every member that the kernel requires.
    fn actions_for_kernel(&self, file: usize, schema: &SchemaRef) -> Result<Vec<Value>> {
        let version = LogFile::named(&self.listing.names[file]).map(|log_file| log_file.version);
        let (mut actions, mut removals) = (Vec::new(), Vec::new());
        actions::read(&self.listing, file, |Action { add, remove, meta_data, protocol, sidecar }| {
            if let Some(add) = add.filter(|_| schema.contains("add")) {
                self.hold(add.held_bytes())?;
                let (mut findings, path) = (self.findings(), unescaped(&add.path));
                if let Some(vector) = &add.deletion_vector {
                    findings.deletion_vectors.entry(path.clone()).or_default().push(vector.clone());
                }
                findings.without_partition_values.extend(add.partition_values.is_none().then_some(path));
                actions.push(json!({"add": file_action_for_kernel(add)}));
            }
            if let Some(remove) = remove.filter(|_| schema.contains("remove")) {
                self.hold(remove.held_bytes() / 2)?;
                removals.push(json!({"remove": file_action_for_kernel(remove)}));
            }
            if let Some(sidecar) = sidecar.filter(|_| schema.contains("sidecar")) {
                self.hold(sidecar.path.len() as u64 + 256)?;
                let size = sidecar.size_in_bytes.unwrap_or(0);
                actions.push(json!({"sidecar": {"path": sidecar.path, "sizeInBytes": size, "modificationTime": 0}}));
            }
            if let Some((version, protocol)) = version.zip(protocol).filter(|_| schema.contains("protocol")) {
                let is_first = self.findings().protocols.insert(version, protocol).is_none();
                actions.extend(is_first.then(|| json!({"protocol": stand_in_protocol()})));
            }
            if let Some((version, metadata)) = version.zip(meta_data).filter(|_| schema.contains("metaData")) {
                let mut findings = self.findings();
                actions.extend(
                    findings
                        .metadata
                        .insert(version, metadata)
                        .is_none()
                        .then(|| json!({"metaData": stand_in_metadata()})),
                );
                // A schema can be large, and only the newest counts.
                while findings.metadata.len() > 1 {
                    findings.metadata.pop_first();
                }
            }
            Ok(())
        })?;
        // For the kernel the first action on a file counts. A commit that removes and adds one keeps it.
        actions.append(&mut removals);
        Ok(actions)
    }

    fn read_batches(&self, file: &FileMeta, schema: &SchemaRef) -> KernelResult<Vec<Box<dyn EngineData>>> {
        let actions = self.file_at(&file.location).and_then(|file| self.actions_for_kernel(file, schema));
        let order = build_json_reorder_indices(schema)?;
        let mut decoder = ReaderBuilder::new(Arc::new(json_arrow_schema(schema)?)).build_decoder()?;
        let mut batches: Vec<Box<dyn EngineData>> = Vec::new();
        for chunk in actions.map_err(for_kernel)?.chunks(BATCH_ROWS) {
            decoder.serialize(chunk)?;
            if let Some(batch) = decoder.flush()? {
                batches.push(Box::new(fixup_json_read(batch, &order, file.location.as_str())?));
            }
        }
        Ok(batches)
    }

    fn read_log_files(&self, files: &[FileMeta], schema: SchemaRef) -> KernelResult<FileDataReadResultIterator> {
        let (engine, files) = (self.clone(), files.to_vec());
        Ok(Box::new(files.into_iter().map(move |file| engine.read_batches(&file, &schema)).flatten_ok()))
    }

    fn read_whole(&self, location: &Url) -> Result<Bytes> {
        let file = self.file_at(location)?;
        let blob = (self.listing.open)(file)?;
        self.listing.limits.check_held(blob.bytes, || quoted(&self.listing.names[file]), "")?;
        Ok(blob.read(0, blob.bytes)?)
    }
}

impl Engine for FolderEngine {
    fn evaluation_handler(&self) -> Arc<dyn EvaluationHandler> {
        Arc::new(ArrowEvaluationHandler)
    }

    fn storage_handler(&self) -> Arc<dyn StorageHandler> {
        Arc::new(self.clone())
    }

    fn json_handler(&self) -> Arc<dyn JsonHandler> {
        Arc::new(self.clone())
    }

    fn parquet_handler(&self) -> Arc<dyn ParquetHandler> {
        Arc::new(self.clone())
    }
}

impl StorageHandler for FolderEngine {
    /// Lists only commits and checkpoints. The log's other files repeat what those say.
    fn list_from(&self, start: &Url) -> KernelResult<KernelResultIteratorStatic<FileMeta>> {
        let start = start.as_str().strip_prefix(ROOT).unwrap_or_default();
        let names = self.by_name.keys().filter(|name| name.as_str() > start && LogFile::named(name).is_some());
        let locations: Vec<Url> = names.map(|name| Url::parse(ROOT)?.join(name)).try_collect()?;
        // The kernel would pass over a file of size 0, and an empty commit must be refused.
        Ok(Box::new(locations.into_iter().map(|location| Ok(FileMeta { location, last_modified: 0, size: 1 }))))
    }

    /// Reads deletion vectors. The kernel gets no `_last_checkpoint`, since the whole log is listed already.
    fn read_files(&self, files: Vec<FileSlice>) -> KernelResult<KernelResultIteratorStatic<Bytes>> {
        let engine = self.clone();
        Ok(Box::new(files.into_iter().map(move |(location, range)| match range {
            _ if location.path().ends_with("/_last_checkpoint") => Err(KernelError::file_not_found(location)),
            Some(_) => Err(KernelError::unsupported("reading a part of a file")),
            None => engine.read_whole(&location).map_err(for_kernel),
        })))
    }

    fn head(&self, location: &Url) -> KernelResult<FileMeta> {
        let size = self.listing.sizes[self.file_at(location).map_err(for_kernel)?];
        Ok(FileMeta { location: location.clone(), last_modified: 0, size })
    }

    fn copy_atomic(&self, _: &Url, _: &Url) -> KernelResult<()> {
        read_only()
    }

    fn put(&self, _: &Url, _: Bytes, _: bool) -> KernelResult<()> {
        read_only()
    }

    fn delete(&self, _: &Url) -> KernelResult<()> {
        read_only()
    }
}

impl JsonHandler for FolderEngine {
    fn parse_json(&self, texts: Box<dyn EngineData>, schema: SchemaRef) -> KernelResult<Box<dyn EngineData>> {
        parse_json(texts, schema)
    }

    fn read_json_files(
        &self,
        files: &[FileMeta],
        schema: SchemaRef,
        _: Option<PredicateRef>,
    ) -> KernelResult<FileDataReadResultIterator> {
        self.read_log_files(files, schema)
    }

    fn write_json_file(
        &self,
        _: &Url,
        _: KernelResultIterator<'_, FilteredEngineData>,
        _: bool,
    ) -> KernelResult<FileSize> {
        read_only()
    }
}

impl ParquetHandler for FolderEngine {
    fn read_parquet_files(
        &self,
        files: &[FileMeta],
        schema: SchemaRef,
        _: Option<PredicateRef>,
    ) -> KernelResult<FileDataReadResultIterator> {
        self.read_log_files(files, schema)
    }

    /// The kinds of action that the checkpoint has, each with the members that this engine gives.
    fn read_parquet_footer(&self, file: &FileMeta) -> KernelResult<ParquetFooter> {
        let opened = self.file_at(&file.location).and_then(|file| actions::open_checkpoint(&self.listing, file));
        let stored = opened.map_err(for_kernel)?.schema;
        let schema = get_all_actions_schema().with_fields_filtered(|field| stored.index_of(field.name()).is_ok())?;
        Ok(ParquetFooter { schema: Arc::new(schema) })
    }

    fn write_parquet_file(&self, _: Url, _: KernelResultIteratorStatic<Box<dyn EngineData>>) -> KernelResult<FileSize> {
        read_only()
    }
}
