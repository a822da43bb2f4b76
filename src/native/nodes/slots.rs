//! Keeps the scheduler's count of free task slots true.
//!
//! Ballista 55 frees a slot when it finds the task that reports back. After an executor is lost it
//! rolls stages back and forgets their tasks, so the surviving executors' slots are never freed and
//! every job hangs. Here the slots in use are counted afresh from the tasks that are running.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use async_trait::async_trait;
use ballista_core::{
    JobId,
    error::Result,
    serde::{
        protobuf::ExecutorHeartbeat,
        scheduler::{ExecutorData, ExecutorMetadata},
    },
};
use ballista_scheduler::{
    cluster::{BoundTask, ClusterState, ClusterStateEventStream, ExecutorSlot},
    config::TaskDistributionPolicy,
    state::task_manager::JobInfoCache,
};
use tokio::sync::Mutex;

pub struct RecountedSlots {
    inner: Arc<dyn ClusterState>,
    /// The slots that `inner` holds to be in use, by executor. A task takes one.
    in_use: Mutex<HashMap<String, u32>>,
}

impl RecountedSlots {
    pub fn around(inner: Arc<dyn ClusterState>) -> Arc<Self> {
        Arc::new(Self { inner, in_use: Mutex::default() })
    }
}

#[async_trait]
impl ClusterState for RecountedSlots {
    async fn bind_schedulable_tasks(
        &self,
        distribution: TaskDistributionPolicy,
        jobs: Arc<HashMap<JobId, JobInfoCache>>,
        executors: Option<HashSet<String>>,
    ) -> Result<Vec<BoundTask>> {
        let mut in_use = self.in_use.lock().await;
        let mut running: HashMap<String, u32> = HashMap::new();
        for job in jobs.values() {
            for task in job.execution_graph.read().await.running_tasks() {
                *running.entry(task.executor_id).or_default() += 1;
            }
        }
        let mut freed = Vec::new();
        for (executor, slots) in in_use.iter_mut() {
            let idle = slots.saturating_sub(running.get(executor).copied().unwrap_or(0));
            freed.push((executor.clone(), idle));
            *slots -= idle;
        }
        self.inner.unbind_tasks(freed).await?;
        let bound = self.inner.bind_schedulable_tasks(distribution, jobs, executors).await?;
        for (executor, task) in &bound {
            *in_use.entry(executor.clone()).or_default() += task.vcores_consumed;
        }
        Ok(bound)
    }

    /// The next binding frees them.
    async fn unbind_tasks(&self, _: Vec<ExecutorSlot>) -> Result<()> {
        Ok(())
    }

    async fn remove_executor(&self, id: &str) -> Result<()> {
        self.in_use.lock().await.remove(id);
        self.inner.remove_executor(id).await
    }

    async fn init(&self) -> Result<()> {
        self.inner.init().await
    }

    async fn register_executor(&self, metadata: ExecutorMetadata, data: ExecutorData) -> Result<()> {
        self.inner.register_executor(metadata, data).await
    }

    async fn save_executor_metadata(&self, metadata: ExecutorMetadata) -> Result<()> {
        self.inner.save_executor_metadata(metadata).await
    }

    async fn get_executor_metadata(&self, id: &str) -> Result<ExecutorMetadata> {
        self.inner.get_executor_metadata(id).await
    }

    async fn registered_executor_metadata(&self) -> Vec<ExecutorMetadata> {
        self.inner.registered_executor_metadata().await
    }

    async fn save_executor_heartbeat(&self, heartbeat: ExecutorHeartbeat) -> Result<()> {
        self.inner.save_executor_heartbeat(heartbeat).await
    }

    fn executor_heartbeats(&self) -> HashMap<String, ExecutorHeartbeat> {
        self.inner.executor_heartbeats()
    }

    fn get_executor_heartbeat(&self, id: &str) -> Option<ExecutorHeartbeat> {
        self.inner.get_executor_heartbeat(id)
    }

    async fn cluster_state_events(&self) -> Result<ClusterStateEventStream> {
        self.inner.cluster_state_events().await
    }
}
