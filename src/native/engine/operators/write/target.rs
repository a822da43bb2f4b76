//! Takes a Parquet writer's bytes to a local file or to S3.

use std::{fs::File, io, sync::Arc};

use datafusion::{common::Result, execution::TaskContext};
use object_store::buffered::BufWriter;
use tokio::{io::AsyncWriteExt, task::JoinHandle};

use crate::data::storage::Location;

/// A sync has a fixed cost, which fewer bytes than these do not repay.
const SYNC_BYTES: usize = 8 << 20;

pub enum Target {
    /// Written directly: `object_store` would copy every byte once more.
    Local {
        file: Arc<File>,
        early_sync: Option<EarlySync>,
    },
    Remote {
        unsent: Vec<u8>,
        upload: Box<BufWriter>,
    },
}

/// Syncs a file while it is being written, so that the final sync has little left to wait for.
#[derive(Default)]
pub struct EarlySync {
    unsynced_bytes: usize,
    running: Option<JoinHandle<io::Result<()>>>,
}

impl EarlySync {
    async fn keep_up(&mut self, file: &Arc<File>) -> io::Result<()> {
        if self.unsynced_bytes >= SYNC_BYTES && self.running.as_ref().is_none_or(JoinHandle::is_finished) {
            self.wait().await?;
            let file = file.clone();
            *self = Self { unsynced_bytes: 0, running: Some(tokio::task::spawn_blocking(move || file.sync_data())) };
        }
        Ok(())
    }

    /// The system reports a failed write to one sync only, so no outcome may be dropped.
    async fn wait(&mut self) -> io::Result<()> {
        match self.running.take() {
            Some(sync) => sync.await?,
            None => Ok(()),
        }
    }
}

impl Target {
    pub fn create(folder: &Location, name: &str, will_sync: bool, context: &TaskContext) -> Result<Self> {
        if let Some(folder) = folder.local_path() {
            std::fs::create_dir_all(&folder)?;
            let file = Arc::new(File::create(folder.join(name))?);
            return Ok(Self::Local { file, early_sync: will_sync.then(EarlySync::default) });
        }
        let store = context.runtime_env().object_store(folder.url()?)?;
        let upload = BufWriter::new(store, folder.join(name).object_path()?).with_max_concurrency(2);
        Ok(Self::Remote { unsent: Vec::new(), upload: Box::new(upload) })
    }

    /// Starts what has been written on its way to the disk or the store.
    pub async fn send(&mut self) -> Result<()> {
        match self {
            Self::Local { file, early_sync: Some(sync) } => sync.keep_up(file).await?,
            Self::Remote { unsent, upload } if !unsent.is_empty() => upload.put(std::mem::take(unsent).into()).await?,
            _ => {}
        }
        Ok(())
    }

    pub async fn close(&mut self) -> Result<()> {
        self.send().await?;
        match self {
            Self::Local { early_sync: Some(sync), .. } => sync.wait().await?,
            Self::Local { .. } => {}
            Self::Remote { upload, .. } => upload.shutdown().await?,
        }
        Ok(())
    }
}

impl io::Write for Target {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Local { file, early_sync } => {
                let written = file.write(bytes)?;
                early_sync.iter_mut().for_each(|sync| sync.unsynced_bytes += written);
                Ok(written)
            }
            Self::Remote { unsent, .. } => io::Write::write(unsent, bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
