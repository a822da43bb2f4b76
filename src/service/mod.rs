//! What is kept, and when it runs.

mod advice;
pub mod applications;
pub mod datasets;
mod download;
pub mod event_logs;
pub mod jobs;
pub mod query_process;
pub mod store;
pub mod watch;

use std::sync::Arc;

use anyhow::{Context, bail};
use tokio::{runtime::Handle, sync::Semaphore};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tracing::Instrument;
use unskew_core::{
    error::{Code, Result},
    limits,
};

use self::{
    jobs::Board,
    query_process::QueryProcesses,
    store::{Files, Page, Scratch, Status, Store},
    watch::Watch,
};
use crate::{
    config::Config,
    data::storage::Location,
    native::{
        engine::{Resources, batches::MAX_BATCH_ROWS, cluster::Cluster, interrupt},
        profile::Cache,
    },
    process,
    spark_client::{connect::Server, ui::Ui},
};

/// How many conversions, key distributions and checks of submitted SQL may each run at once. More wait.
const SIDE_TASKS: usize = 2;
/// The part of the memory limit that jobs share. The rest is for work that needs no job.
const JOBS_SHARE: f64 = 0.8;

pub struct Service {
    pub config: Config,
    pub store: Store,
    pub files: Files,
    pub cluster: Option<Arc<Cluster>>,
    pub spark: Option<Server>,
    pub spark_ui: Option<Ui>,
    pub allowed_roots: Vec<Location>,
    pub cache: Cache,
    query_processes: QueryProcesses,
    pub board: Board,
    pub watch: Watch,
    pub conversions: Semaphore,
    pub profiles: Semaphore,
    pub plannings: Semaphore,
    pub stopping: CancellationToken,
    pub work: Handle,
    memory_limit: u64,
}

impl Service {
    /// Opens the data directory, and puts right what the last run left unfinished.
    pub async fn open(config: Config, work: Handle) -> anyhow::Result<Arc<Self>> {
        let watch = Watch::new(&config.watching)?;
        let directory = config.data_dir.clone().unwrap_or_else(|| "unskew-data".into());
        let mut files = Files::lock(&directory)?;
        let store = Store::open(&files).await?;
        if let Some(url) = &config.store {
            if !url.starts_with("s3://") {
                bail!("--store must be s3://bucket/prefix; for a local folder, use --data-dir");
            }
            files.keep_tables_at(Location::parse(url)?.join(&store.instance().await?));
        }
        let allowed_roots = config
            .allow_root
            .iter()
            .map(|root| Location::parse(root))
            .collect::<Result<_>>()
            .context("--allow-root")?;
        let spark =
            config.spark.as_deref().map(|url| Server::new(url, directory.join("spark-sessions"))).transpose()?;
        if let Some(server) = &spark {
            server.end_sessions_left_by_crash().await;
        }
        let crashed = store.jobs(Page { before: i64::MAX, limit: i64::MAX }, Some(Status::Running)).await?;
        futures::future::join_all(crashed.iter().map(|job| jobs::end_spark_session(spark.as_ref(), job))).await;
        store.recover_jobs().await?;
        files.sweep(&store.ids_with_files().await?).await.context("cannot clear unfinished files from storage")?;
        let memory_limit = config.memory_limit.unwrap_or_else(process::default_memory_limit);
        let query_processes = QueryProcesses::new(query_process::Settings {
            memory_limit,
            workers: config.workers,
            cached_profiles: config.cached_profiles,
            planning_timeout: config.limits.planning_timeout,
        })?;
        let service = Arc::new(Self {
            cluster: config.cluster.as_deref().map(Cluster::new).transpose()?.map(Arc::new),
            spark,
            spark_ui: config.spark_ui.as_deref().map(Ui::new).transpose()?,
            memory_limit,
            cache: Cache::new(config.cached_profiles),
            config,
            store,
            files,
            allowed_roots,
            board: Board::default(),
            watch,
            query_processes,
            conversions: Semaphore::new(SIDE_TASKS),
            profiles: Semaphore::new(SIDE_TASKS),
            plannings: Semaphore::new(SIDE_TASKS),
            stopping: CancellationToken::new(),
            work,
        });
        service.recover_applications().await.context("cannot group the stored event logs into applications")?;
        Ok(service)
    }

    pub fn ingest_limits(&self) -> limits::Limits {
        self.config.limits.of_ingest(self.memory_limit)
    }

    /// A job's share is fixed, so that its plan does not depend on what else is running.
    pub fn job_resources(&self, scratch: &Scratch) -> Resources {
        self.resources(JOBS_SHARE / self.config.workers as f64, scratch)
    }

    pub fn side_resources(&self, scratch: &Scratch) -> Resources {
        self.resources((1.0 - JOBS_SHARE) / SIDE_TASKS as f64, scratch)
    }

    fn resources(&self, share: f64, scratch: &Scratch) -> Resources {
        Resources {
            memory: (self.memory_limit as f64 * share) as usize,
            threads: process::cores(),
            max_batch_rows: MAX_BATCH_ROWS,
            stores: self.files.stores.clone(),
            cluster: self.cluster.clone(),
            spill_dir: scratch.local.clone(),
            scratch: if self.cluster.is_some() { scratch.shared.clone() } else { scratch.local_location.clone() },
        }
    }

    /// Runs heavy work off the HTTP threads.
    pub async fn compute<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        isolated(&self.work, work).await
    }
}

/// Dropping the future stops the work, and a panic in it becomes an error.
async fn isolated<T: Send + 'static>(
    runtime: &Handle,
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let stop = CancellationToken::new();
    let _stop_on_drop = stop.clone().drop_guard();
    let task = AbortOnDropHandle::new(runtime.spawn(interrupt::scope(stop, work).in_current_span()));
    task.await.unwrap_or_else(|cause| {
        Err(Code::Internal.because(format!("This is a bug in unskew, and nothing else is affected: {cause}.")))
    })
}

/// Runs a change to its end even if the client hangs up, so files and rows stay in step.
pub async fn uninterrupted<T: Send + 'static>(change: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
    tokio::spawn(change.in_current_span()).await?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_fails_only_its_own_work() {
        let error = isolated::<()>(&Handle::current(), async { panic!("out of cheese") }).await.unwrap_err();
        assert_eq!(error.code, Code::Internal);
        assert!(error.detail.contains("out of cheese"), "{error}");
        assert_eq!(isolated(&Handle::current(), async { Ok(7) }).await.unwrap(), 7);
    }
}
