//! A folder or an S3 prefix that Spark writes its event logs into.

use std::path::{Path, PathBuf};

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use futures::{TryStreamExt, stream};
use itertools::Itertools;
use object_store::ObjectStoreExt;
use unskew_core::{
    error::{Code, Result},
    files::{InputFile, cannot_read},
};

use super::{Fault, Fetched, Listed, LogSource, download::Download};
use crate::{data::storage::Location, service::Service};

/// Links are followed, so a loop of them must end somewhere.
const MAX_DEPTH: usize = 8;

pub enum Folder {
    Local(PathBuf),
    S3(Location),
}

struct Entry {
    /// Its path below the folder.
    name: String,
    bytes: u64,
    changed_at: DateTime<Utc>,
}

/// Files come and go while it lists them, so only a fault of the folder itself is an error.
fn local_entries(root: &Path) -> Result<Vec<Entry>> {
    root.read_dir().map_err(|cause| cannot_read(root, &cause))?;
    let mut entries = Vec::new();
    let mut pending = vec![(root.to_owned(), 0)];
    while let Some((folder, depth)) = pending.pop() {
        for path in folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()) {
            let Ok(metadata) = path.metadata() else { continue };
            if metadata.is_file() {
                let name = path.strip_prefix(root).unwrap_or(&path).to_string_lossy().into();
                let changed_at = metadata.modified().map(DateTime::from).unwrap_or_default();
                entries.push(Entry { name, bytes: metadata.len(), changed_at });
            } else if metadata.is_dir() && depth < MAX_DEPTH {
                pending.push((path, depth + 1));
            }
        }
    }
    Ok(entries)
}

/// An S3 client would go on trying for minutes.
async fn in_time<T>(service: &Service, request: impl Future<Output = object_store::Result<T>>) -> Result<T> {
    let answer = tokio::time::timeout(service.config.watching.watch_timeout, request).await;
    Ok(answer
        .map_err(|_| Code::Unavailable.because("The object store did not answer in time (--watch-timeout)."))??)
}

async fn s3_entries(service: &Service, prefix: &Location) -> Result<Vec<Entry>> {
    let store = service.files.stores.of(prefix)?;
    let mut objects = store.list(Some(&prefix.object_path()?));
    let mut entries = Vec::new();
    while let Some(object) = in_time(service, objects.try_next()).await? {
        let location = Location { store: prefix.store.clone(), path: object.location.to_string() };
        let name = location.below(prefix).unwrap_or_default().into();
        entries.push(Entry { name, bytes: object.size, changed_at: object.last_modified });
    }
    Ok(entries)
}

fn listed(name: String, files: Vec<Entry>) -> Option<Listed> {
    let bytes: u64 = files.iter().map(|file| file.bytes).sum();
    // Databricks marks no log as ended, and writes the next part into `eventlog`.
    let is_complete =
        !files.iter().any(|file| file.name.ends_with(".inprogress")) && name.rsplit('/').next() != Some("eventlog");
    Some(Listed {
        name,
        version: format!("{} {} {bytes}", if is_complete { "ended" } else { "updated" }, files.len()),
        is_complete,
        changed_at: files.iter().map(|file| file.changed_at).max().filter(|_| bytes > 0)?,
        parts: files.into_iter().map(|file| file.name).collect(),
    })
}

async fn download(service: &Service, prefix: &Location, names: &[String]) -> Result<Fetched, Fault> {
    let fault = |error: unskew_core::error::Error| Fault::OfLog(error.detail);
    let store = service.files.stores.of(prefix).map_err(fault)?;
    let mut download = Download::new(service)?;
    for name in names {
        let object = prefix.join(name).object_path().map_err(|error| Fault::Lasting(error.to_string()))?;
        let chunks = in_time(service, store.get(&object)).await.map_err(fault)?.into_stream();
        let chunks = stream::try_unfold(chunks, |mut chunks| async {
            let chunk = in_time(service, chunks.try_next()).await.map_err(fault)?;
            Ok(chunk.map(|chunk| (chunk, chunks)))
        });
        download.add(Some(name.clone()), chunks).await?;
    }
    Ok(download.finish())
}

impl Folder {
    /// A local folder need not exist yet, as it may be mounted later.
    pub fn new(text: &str) -> anyhow::Result<Self> {
        Ok(match text.split_once("://") {
            Some(("s3" | "s3a", rest)) => Self::S3(Location::parse(&format!("s3://{rest}"))?),
            Some(("file", path)) => Self::Local(path.into()),
            Some((scheme, _)) => anyhow::bail!(
                "--watch takes a folder or s3://, but not {scheme}://; for those logs, give --history their History Server"
            ),
            None => Self::Local(std::path::absolute(text)?.components().collect()),
        })
    }
}

#[async_trait]
impl LogSource for Folder {
    fn kind(&self) -> &'static str {
        "watch"
    }

    fn location(&self) -> String {
        match self {
            Self::Local(path) => path.display().to_string(),
            Self::S3(prefix) => prefix.to_string(),
        }
    }

    async fn list(
        &self,
        service: &Service,
        _: &(dyn for<'a> Fn(&'a Listed) -> bool + Sync),
    ) -> Result<Vec<Listed>, String> {
        let entries = match self {
            Self::Local(root) => {
                let root = root.clone();
                tokio::task::spawn_blocking(move || local_entries(&root))
                    .await
                    .unwrap_or_else(|cause| Err(cause.into()))
            }
            Self::S3(prefix) => s3_entries(service, prefix).await,
        };
        let entries = entries.map_err(|error| format!("The logs cannot be listed: {error}"))?;
        let by_log = entries.into_iter().filter_map(|entry| Some((unskew_eventlog::log_of(&entry.name)?, entry)));
        Ok(by_log.into_group_map().into_iter().filter_map(|(name, files)| listed(name, files)).collect())
    }

    async fn fetch(&self, service: &Service, log: &Listed) -> Result<Fetched, Fault> {
        match self {
            Self::Local(root) => {
                let file = |name: &String| InputFile { path: root.join(name), name: Some(name.clone()) };
                let files = log.parts.iter().map(file).collect_vec();
                // Its owner may yet allow reading it, which does not show in a listing.
                for file in &files {
                    std::fs::File::open(&file.path)
                        .map_err(|cause| Fault::OfLog(cannot_read(&file.path, &cause).detail))?;
                }
                Ok((files, None))
            }
            Self::S3(prefix) => download(service, prefix, &log.parts).await,
        }
    }
}
