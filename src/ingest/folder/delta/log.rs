//! Has `delta_kernel` replay a Delta log, and refuses a log with parts missing, which the kernel might pass over.

use std::collections::HashMap;

use delta_kernel::{
    Engine, Snapshot,
    actions::deletion_vector::DeletionVectorDescriptor,
    scan::{
        StatsOptions,
        state::{DvInfo, ScanFile},
    },
};
use itertools::Itertools;
use serde::Deserialize;
use unskew_core::{
    error::{Code, Result},
    words::quoted,
};
use url::Url;

use super::{
    actions::DeletionVector,
    engine::{FolderEngine, ROOT, from_kernel},
};
use crate::ingest::{
    DeletedRows,
    folder::{DELTA_LOG, Listing},
    unreadable,
};

/// A commit, or a checkpoint or one of its parts.
pub struct LogFile {
    pub version: u64,
    is_commit: bool,
}

impl LogFile {
    pub fn named(name: &str) -> Option<Self> {
        let name = name.strip_prefix(DELTA_LOG)?.strip_prefix('/')?;
        let (version, kind) = name.split_once('.')?;
        let is_checkpoint = kind.starts_with("checkpoint.") && (kind.ends_with(".parquet") || kind.ends_with(".json"));
        let is_commit = kind == "json";
        (is_commit || is_checkpoint).then_some(Self { version: version.parse().ok()?, is_commit })
    }
}

pub struct LiveFile {
    pub name: String,
    /// As the log gives it.
    pub size: Option<u64>,
    /// A null value is left out.
    pub partition_values: HashMap<String, String>,
    pub deleted_rows: Option<DeletedRows>,
}

/// Fails if `_last_checkpoint` shows that the log once went further. One that does not parse is ignored, as in Spark.
fn check_last_checkpoint(listing: &Listing, last_version: u64) -> Result<()> {
    #[derive(Deserialize)]
    struct Hint {
        version: u64,
    }
    let name = format!("{DELTA_LOG}/_last_checkpoint");
    let Some(file) = listing.names.iter().position(|listed| *listed == name) else { return Ok(()) };
    match serde_json::from_slice(&(listing.open)(file)?.head(listing.limits.held_bytes / 8)?) {
        Ok(Hint { version }) if version > last_version => Err(unreadable(format!(
            "The Delta log is incomplete: {} names version {version}, but the log ends at {last_version}. \
             Copy the table's folder again, or give `version={last_version}` to read that older version.",
            quoted(&name)
        ))),
        _ => Ok(()),
    }
}

fn check_commits(log: &[LogFile], checkpoint: Option<u64>, version: u64) -> Result<()> {
    let mut commits = log.iter().filter(|file| file.is_commit).map(|file| file.version).sorted();
    let first = checkpoint.map_or(Some(0), |checkpoint| checkpoint.checked_add(1));
    match first.into_iter().flat_map(|first| first..=version).find(|needed| !commits.contains(needed)) {
        Some(gone) => {
            Err(unreadable(format!("The Delta log lacks commit {gone}, so version {version} cannot be read.")))
        }
        None => Ok(()),
    }
}

/// The table at the version that is `wanted`, or else at its last.
pub fn snapshot(listing: &Listing, engine: &FolderEngine, wanted: Option<u64>) -> Result<delta_kernel::SnapshotRef> {
    let log = listing.names.iter().filter_map(|name| LogFile::named(name)).collect_vec();
    let last = log.iter().map(|file| file.version).max().ok_or_else(|| unreadable("The Delta log has no commit."))?;
    let version = wanted.unwrap_or(last);
    if version > last {
        return Err(
            Code::InvalidParameter.because(format!("`version` is {version}, but the Delta table's last is {last}."))
        );
    }
    if wanted.is_none() {
        check_last_checkpoint(listing, last)?;
    }
    let checkpoints = log.iter().filter(|file| !file.is_commit && file.version <= version);
    check_commits(&log, checkpoints.map(|file| file.version).max(), version)?;
    let snapshot = Snapshot::builder_for(ROOT).at_version(version).build(engine).map_err(from_kernel)?;
    // The kernel goes back to an older checkpoint if the newest lacks a part.
    check_commits(&log, snapshot.log_segment().checkpoint_version, version)?;
    Ok(snapshot)
}

fn descriptor(vector: &DeletionVector) -> Option<DeletionVectorDescriptor> {
    Some(DeletionVectorDescriptor {
        storage_type: vector.storage_type.parse().ok()?,
        path_or_inline_dv: vector.path_or_inline_dv.clone(),
        offset: vector.offset,
        size_in_bytes: vector.size_in_bytes,
        cardinality: vector.cardinality,
    })
}

fn deleted_rows(engine: &FolderEngine, root: &Url, file: &ScanFile) -> Result<DeletedRows> {
    let damaged =
        |cause: &str| unreadable(format!("The deletion vector of {} cannot be read. {cause}", quoted(&file.path)));
    let listed = engine.findings().deletion_vectors.get(&file.path).cloned().unwrap_or_default();
    let vector = listed.iter().filter_map(descriptor).find(|vector| DvInfo::from(vector.clone()) == file.dv_info);
    let vector = vector.ok_or_else(|| damaged("The log does not say where it is."))?;
    let rows = vector.read(engine.storage_handler(), root).map_err(|error| damaged(&from_kernel(error).detail))?;
    if rows.len() != vector.cardinality as u64 {
        return Err(damaged(&format!("It lists {} rows, and the log says {}.", rows.len(), vector.cardinality)));
    }
    engine.hold(2 * rows.serialized_size() as u64)?;
    DeletedRows::new(&rows)
}

/// The files that the log has added and not removed, by name.
pub fn live_files(engine: &FolderEngine, snapshot: delta_kernel::SnapshotRef) -> Result<Vec<LiveFile>> {
    let scan = snapshot.scan_builder().with_stats(StatsOptions::none()).without_row_transforms().build();
    let (scan, mut files) = (scan.map_err(from_kernel)?, Vec::new());
    for batch in scan.scan_metadata(engine).map_err(from_kernel)? {
        files = batch.and_then(|batch| batch.visit_scan_files(files, Vec::push)).map_err(from_kernel)?;
    }
    files.sort_by(|first: &ScanFile, second| first.path.cmp(&second.path));
    if let Some(twice) = files.iter().map(|file| &file.path).duplicates().next() {
        return Err(unreadable(format!("The Delta log is damaged: it holds {} twice.", quoted(twice))));
    }
    let live = |file: ScanFile| {
        Ok(LiveFile {
            deleted_rows: file
                .dv_info
                .has_vector()
                .then(|| deleted_rows(engine, scan.table_root(), &file))
                .transpose()?,
            size: (file.size != 0).then_some(file.size as u64),
            name: file.path,
            partition_values: file.partition_values,
        })
    };
    files.into_iter().map(live).collect()
}
