//! The folders of datasets, results and work in progress. Each is named by an id that the service
//! made, never by anything a user sent.

use std::{
    collections::HashSet,
    fs::{self, File, TryLockError},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, bail};
use object_store::{ObjectStoreExt, buffered::BufWriter};
use tokio::io::AsyncWriteExt;
use unskew_core::error::Result;

use super::{is_id, new_id};
use crate::{
    data::storage::{Location, Stores},
    native::engine::table::Table,
};

const MIN_FREE_BYTES: usize = 1 << 20;
/// Each folder, and the prefix of the ids in it.
const DATASETS: (&str, &str) = ("datasets", "ds");
const RESULTS: (&str, &str) = ("results", "job");
const SCRATCH: (&str, &str) = ("scratch", "tmp");
/// How long tasks that were told to stop may go on writing.
const WIND_DOWN: Duration = Duration::from_millis(500);

pub struct Files {
    pub stores: Arc<Stores>,
    pub(super) directory: Location,
    path: PathBuf,
    /// Where new datasets and results go.
    tables: Location,
    /// The system releases it however the process ends.
    _lock: File,
}

/// Folders for work in progress, removed when this is dropped.
pub struct Scratch {
    pub local: PathBuf,
    pub local_location: Location,
    /// Reachable by executors.
    pub shared: Location,
    stores: Arc<Stores>,
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.local);
        let (stores, folders) = (self.stores.clone(), [self.local_location.clone(), self.shared.clone()]);
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                tokio::time::sleep(WIND_DOWN).await;
                for folder in &folders {
                    discard(&stores, folder).await;
                }
            });
        }
    }
}

/// What cannot be removed now is swept at the next start.
pub async fn discard(stores: &Stores, folder: &Location) {
    if let Err(error) = stores.remove(folder).await {
        tracing::warn!(%folder, %error, "cannot remove a folder");
    }
}

fn sync(path: &Path) -> std::io::Result<()> {
    File::open(path)?.sync_all()
}

/// Removes the files that lost tasks left in a table's folder.
pub async fn prune(stores: &Stores, table: &Table) -> Result<()> {
    let store = stores.of(&table.folder)?;
    let own: HashSet<&str> = table.files.iter().map(|file| file.name.as_str()).collect();
    for file in store.list_with_delimiter(Some(&table.folder.object_path()?)).await?.objects {
        if file.location.filename().is_some_and(|name| !own.contains(name)) {
            store.delete(&file.location).await?;
        }
    }
    Ok(())
}

/// Makes a table outlast a power cut. S3 has done so by the time it acknowledges a write.
pub async fn sync_table(table: &Table) -> Result<()> {
    let Some(folder) = table.folder.local_path().filter(|_| !table.files.is_empty()) else { return Ok(()) };
    let mut paths: Vec<PathBuf> = table.files.iter().map(|file| folder.join(&file.name)).collect();
    paths.extend(folder.ancestors().take(2).map(Into::into));
    Ok(tokio::task::spawn_blocking(move || paths.iter().try_for_each(|path| sync(path))).await??)
}

impl Files {
    pub fn lock(path: &Path) -> anyhow::Result<Self> {
        let unusable = || format!("cannot use {} as the data directory", path.display());
        for (folder, _) in [DATASETS, RESULTS, SCRATCH] {
            fs::create_dir_all(path.join(folder)).with_context(unusable)?;
        }
        let path = path.canonicalize().with_context(unusable)?;
        let lock = File::create(path.join("lock")).with_context(unusable)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another unskew process is using {}; stop it, or use another --data-dir", path.display())
            }
            outcome => outcome.with_context(unusable)?,
        }
        sync(&path)?;
        let directory = Location::local(&path)?;
        Ok(Self { stores: Arc::default(), tables: directory.clone(), directory, path, _lock: lock })
    }

    pub fn keep_tables_at(&mut self, root: Location) {
        self.tables = root;
    }

    /// Whether `location` lies in the service's own storage, or holds it.
    pub fn overlaps(&self, location: &Location) -> bool {
        [&self.directory, &self.tables].iter().any(|own| location.below(own).is_some() || own.below(location).is_some())
    }

    pub(super) fn database(&self) -> PathBuf {
        self.path.join("unskew.db")
    }

    pub fn dataset(&self, id: &str) -> Location {
        self.tables.join(DATASETS.0).join(id)
    }

    pub fn result(&self, job: &str) -> Location {
        self.tables.join(RESULTS.0).join(job)
    }

    pub fn scratch(&self) -> Result<Scratch> {
        let name = format!("{}/{}", SCRATCH.0, new_id(SCRATCH.1));
        let local = self.path.join(&name);
        fs::create_dir_all(&local)?;
        Ok(Scratch {
            local,
            local_location: self.directory.join(&name),
            shared: self.tables.join(&name),
            stores: self.stores.clone(),
        })
    }

    /// Fails if the disk is full. Making a folder still works then, so this writes a file.
    pub async fn check_space(&self, scratch: &Scratch) -> Result<()> {
        Ok(tokio::fs::write(scratch.local.join("space"), vec![1; MIN_FREE_BYTES]).await?)
    }

    /// Fails unless new tables can be written to their object store and read back.
    pub async fn check_store(&self, scratch: &Scratch) -> Result<()> {
        if scratch.shared.local_path().is_none() {
            let (store, probe) = (self.stores.of(&scratch.shared)?, scratch.shared.join("probe").object_path()?);
            store.put(&probe, "ready".into()).await?;
            store.get(&probe).await?.bytes().await?;
        }
        Ok(())
    }

    /// Moves `table`'s finished files from a local folder into its own, durably.
    pub async fn publish(&self, from: &Path, table: &Table) -> Result<()> {
        for file in &table.files {
            let (source, target) = (from.join(&file.name), table.folder.join(&file.name));
            if let Some(target) = target.local_path() {
                tokio::fs::create_dir_all(target.parent().unwrap_or(&target)).await?;
                tokio::fs::rename(source, target).await?;
            } else {
                let mut upload = BufWriter::new(self.stores.of(&target)?, target.object_path()?);
                tokio::io::copy(&mut tokio::fs::File::open(source).await?, &mut upload).await?;
                upload.shutdown().await?;
            }
        }
        sync_table(table).await
    }

    pub async fn discard(&self, folder: &Location) {
        discard(&self.stores, folder).await;
    }

    /// For a folder that stopped tasks may still write to.
    pub async fn discard_after_wind_down(&self, folder: Location) {
        self.discard(&folder).await;
        let stores = self.stores.clone();
        tokio::spawn(async move {
            tokio::time::sleep(WIND_DOWN).await;
            discard(&stores, &folder).await;
        });
    }

    /// Removes the folders that are named like an id and are not `kept`.
    pub async fn sweep(&self, kept: &HashSet<String>) -> Result<()> {
        let mut roots = vec![&self.directory, &self.tables];
        roots.dedup();
        for root in roots {
            for (name, prefix) in [DATASETS, RESULTS, SCRATCH] {
                let parent = root.join(name);
                let listing = self.stores.of(root)?.list_with_delimiter(Some(&parent.object_path()?)).await?;
                for id in listing.common_prefixes.iter().filter_map(|folder| folder.filename()) {
                    if is_id(prefix, id) && !kept.contains(id) {
                        self.stores.remove(&parent.join(id)).await?;
                    }
                }
            }
        }
        Ok(())
    }
}
