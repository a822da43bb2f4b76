//! Runs finished physical plans on a Ballista cluster.
//!
//! Ballista re-plans logical plans as they run, and would undo a forced strategy. A physical plan
//! it only cuts into stages at the shuffles.

mod cause;
mod codec;
mod encode;
mod stall;
mod submission;

use std::time::{Duration, Instant};

use ballista_core::{
    config::{BALLISTA_BROADCAST_JOIN_THRESHOLD_BYTES, BALLISTA_CLIENT_IO_RETRY_WAIT_TIME_MS, BallistaConfig},
    extension::SessionConfigHelperExt,
    serde::protobuf::{ExecuteQueryParams, execute_query_params::Query},
};
use datafusion::{arrow::array::RecordBatch, execution::TaskContext};
use serde_json::Value;
use tonic::transport::Endpoint;
use unskew_core::error::{Code, Error, Result};

pub use self::codec::Codec;
use self::submission::{Failure, Submission};
use super::{plan::Plan, readings::Readings};

/// A plan carries its hot keys, and a sketch comes back as one batch.
pub const MAX_MESSAGE_BYTES: usize = 256 << 20;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a job waits for a scheduler or an executor to turn up.
const PATIENCE: Duration = Duration::from_secs(10);
/// A plan is sent again whenever an executor is lost while it runs.
const MAX_SUBMISSIONS: usize = 5;

pub struct Cluster {
    address: String,
    endpoint: Endpoint,
    rest: reqwest::Client,
}

impl Cluster {
    pub fn new(address: &str) -> anyhow::Result<Self> {
        anyhow::ensure!(
            address.rsplit_once(':').is_some_and(|(host, port)| !host.contains('/') && port.parse::<u16>().is_ok()),
            "--cluster must be HOST:PORT"
        );
        let endpoint = Endpoint::from_shared(format!("http://{address}"))?
            .connect_timeout(ANSWER_TIMEOUT)
            .timeout(6 * ANSWER_TIMEOUT);
        // The client serves two runtimes, and a pooled connection belongs to the one that made it.
        let rest = reqwest::Client::builder().no_proxy().pool_max_idle_per_host(0).timeout(ANSWER_TIMEOUT).build()?;
        Ok(Self { address: address.into(), endpoint, rest })
    }

    fn no_scheduler(&self, cause: &(dyn std::error::Error + 'static)) -> Error {
        let root = std::iter::successors(Some(cause), |cause| cause.source()).last().unwrap_or(cause);
        Code::ClusterUnavailable
            .because(format!("No scheduler answers at {} ({root}). Start one with `unskew scheduler`.", self.address))
    }

    async fn ask(&self, path: &str) -> Result<Value> {
        let answer = async {
            self.rest.get(format!("http://{}/api/{path}", self.address)).send().await?.error_for_status()?.json().await
        };
        answer.await.map_err(|error| self.no_scheduler(&error))
    }

    /// Fails unless there is a scheduler with an executor.
    pub async fn check(&self) -> Result<()> {
        if self.ask("executors").await?.as_array().is_some_and(|executors| !executors.is_empty()) {
            return Ok(());
        }
        Err(Code::ClusterUnavailable.because(format!(
            "The scheduler has no executors. Start one with `unskew executor --scheduler {}`.",
            self.address
        )))
    }

    async fn until_ready(&self) -> Result<()> {
        let start = Instant::now();
        loop {
            match self.check().await {
                Err(_) if start.elapsed() < PATIENCE => tokio::time::sleep(Duration::from_millis(250)).await,
                outcome => return outcome,
            }
        }
    }

    /// Runs a plan whose result is small. Dropping the future cancels it on the cluster.
    pub async fn collect(&self, plan: Plan, context: &TaskContext, readings: &Readings) -> Result<Vec<RecordBatch>> {
        let mut config = context.session_config().clone().with_option_extension(BallistaConfig::default());
        for (name, value) in [
            // So that a task's metrics are one partition's.
            ("ballista.scheduler.max_partitions_per_task", 1),
            // Only the sides that a strategy broadcasts tell their size, so this affects no other.
            (BALLISTA_BROADCAST_JOIN_THRESHOLD_BYTES, i64::MAX),
            // A dead executor's shuffle files will not come back.
            (BALLISTA_CLIENT_IO_RETRY_WAIT_TIME_MS, 200),
        ] {
            config.options_mut().set(name, &value.to_string())?;
        }
        let encoded = encode::faithfully(plan, context)?;

        let mut submissions = 0;
        loop {
            self.until_ready().await?;
            let id = uuid::Uuid::now_v7().to_string();
            let query = Some(Query::PhysicalPlan(encoded.clone()));
            let request = ExecuteQueryParams {
                query,
                settings: config.to_key_value_pairs(),
                session_id: id.clone(),
                operation_id: id,
            };
            let outcome = async { Submission::send(self, request).await?.finish(readings).await }.await;
            readings.set_tasks_done(0.0);
            submissions += 1;
            match outcome {
                Ok(batches) => return Ok(batches),
                Err(Failure::Lost(error)) if submissions < MAX_SUBMISSIONS => {
                    tracing::warn!(%error, "sending a plan to the cluster again")
                }
                Err(Failure::Lost(error) | Failure::Final(error)) => return Err(error),
            }
        }
    }
}
