//! One plan on the cluster, from sending it to reading its output and metrics.
//!
//! Ballista's own client keeps the job's id to itself, and with it cancel, progress and metrics.

use std::time::{Duration, Instant};

use ballista_core::{
    client::BallistaClient,
    serde::protobuf::{
        CancelJobParams, CleanJobDataParams, ExecuteQueryParams, GetJobMetricsParams, GetJobStatusParams,
        PartitionLocation, execute_query_result, job_status::Status, operator_metric::Metric,
        scheduler_grpc_client::SchedulerGrpcClient,
    },
    version::insert_version_header,
};
use datafusion::{arrow::array::RecordBatch, common::DataFusionError};
use futures::{StreamExt, TryStreamExt};
use tonic::transport::Channel;
use unskew_core::{
    error::{Code, Error},
    words,
};

use super::{
    ANSWER_TIMEOUT, Cluster, MAX_MESSAGE_BYTES,
    cause::in_words,
    stall::{self, Tasks, Watch},
};
use crate::native::engine::readings::Readings;

const STATUS_INTERVAL: Duration = Duration::from_millis(10);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(500);
const PARALLEL_FETCHES: usize = 8;

pub enum Failure {
    /// A process or a connection went away, so another try may succeed.
    Lost(Error),
    Final(Error),
}

fn lost(cause: impl std::fmt::Display) -> Failure {
    Failure::Lost(
        Code::ClusterUnavailable
            .because(format!("The cluster keeps losing the job's work: {}", words::shorten(&cause.to_string(), 600))),
    )
}

/// Ballista reports a task's failure as text.
fn failed(cause: String) -> Failure {
    match () {
        () if ["FetchFailed", "FetchPartitionError", "ExecutorLost", "no executors", "No executors"]
            .iter()
            .any(|sign| cause.contains(sign)) =>
        {
            lost(cause)
        }
        () if cause.contains("Resources exhausted") || cause.contains("ResourcesExhausted") => {
            Failure::Final(DataFusionError::ResourcesExhausted(words::shorten(&in_words(&cause), 300)).into())
        }
        () => Failure::Final(DataFusionError::Execution(words::shorten(&in_words(&cause), 1000)).into()),
    }
}

pub struct Submission<'a> {
    cluster: &'a Cluster,
    scheduler: SchedulerGrpcClient<Channel>,
    job_id: String,
    sent: Instant,
    has_ended: bool,
}

impl Drop for Submission<'_> {
    fn drop(&mut self) {
        let (mut scheduler, job_id, has_ended) = (self.scheduler.clone(), self.job_id.clone(), self.has_ended);
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        // If these fail the scheduler is gone, and the job with it.
        runtime.spawn(async move {
            if has_ended {
                let _ = scheduler.clean_job_data(CleanJobDataParams { job_id, remove_stage_ids: Vec::new() }).await;
            } else {
                let _ = scheduler.cancel_job(CancelJobParams { job_id }).await;
            }
        });
    }
}

impl<'a> Submission<'a> {
    pub async fn send(cluster: &'a Cluster, query: ExecuteQueryParams) -> Result<Self, Failure> {
        let channel = cluster.endpoint.connect().await.map_err(|error| Failure::Lost(cluster.no_scheduler(&error)))?;
        let mut scheduler = SchedulerGrpcClient::new(channel)
            .max_encoding_message_size(MAX_MESSAGE_BYTES)
            .max_decoding_message_size(MAX_MESSAGE_BYTES);
        let mut request = tonic::Request::new(query);
        insert_version_header(request.metadata_mut());
        match scheduler.execute_query(request).await.map_err(lost)?.into_inner().result {
            Some(execute_query_result::Result::Success(accepted)) => {
                Ok(Self { cluster, scheduler, job_id: accepted.job_id, sent: Instant::now(), has_ended: false })
            }
            refusal => Err(failed(format!("the scheduler refused the plan: {refusal:?}"))),
        }
    }

    pub async fn finish(mut self, readings: &Readings) -> Result<Vec<RecordBatch>, Failure> {
        let mut outputs = self.wait(readings).await?;
        outputs
            .sort_by_key(|output| (output.partition_id.as_ref().map(|own| own.partition_id), output.map_partition_id));
        self.tasks_of(&self.job_id).await?;
        let stages = self
            .scheduler
            .get_job_metrics(GetJobMetricsParams { job_id: self.job_id.clone() })
            .await
            .map_err(lost)?
            .into_inner()
            .stages;
        let metrics = stages.into_iter().flat_map(|stage| stage.operators).flat_map(|operator| operator.metrics);
        let counts = metrics.filter_map(|metric| match metric.metric? {
            Metric::Count(count) => Some((count.name, metric.partition.unwrap_or(0) as usize, count.value)),
            _ => None,
        });
        readings.replace(counts.collect());
        futures::stream::iter(outputs).map(fetch).buffered(PARALLEL_FETCHES).try_concat().await
    }

    async fn wait(&mut self, readings: &Readings) -> Result<Vec<PartitionLocation>, Failure> {
        let (mut last_look, mut watch) = (Instant::now(), Watch::new(Instant::now()));
        loop {
            let answer = self
                .scheduler
                .get_job_status(GetJobStatusParams { job_id: self.job_id.clone() })
                .await
                .map_err(lost)?;
            let (outcome, has_stages) = match answer.into_inner().status.and_then(|status| status.status) {
                Some(Status::Successful(done)) => (Some(Ok(done.partition_location)), true),
                Some(Status::Failed(failure)) => (Some(Err(failed(failure.error))), true),
                Some(Status::Running(_)) => (None, true),
                Some(Status::Queued(_)) => (None, false),
                // It learns of a plan a moment after it has accepted it.
                None if self.sent.elapsed() < ANSWER_TIMEOUT => (None, false),
                None => return Err(lost("the scheduler no longer knows the plan, as after a restart")),
            };
            if let Some(outcome) = outcome {
                self.has_ended = true;
                return outcome;
            }
            if last_look.elapsed() > PROGRESS_INTERVAL {
                self.cluster.until_ready().await.map_err(Failure::Final)?;
                let tasks = if has_stages { self.tasks_of(&self.job_id).await? } else { Tasks::default() };
                readings.set_tasks_done(tasks.share_done);
                if watch.is_idle(tasks, Instant::now()) {
                    self.check_slots_are_busy(tasks).await?;
                    watch.excuse(Instant::now());
                }
                last_look = Instant::now();
            }
            tokio::time::sleep(STATUS_INTERVAL).await;
        }
    }

    /// A plan with no task running may wait for others, or else nothing will ever come of it.
    async fn check_slots_are_busy(&self, own: Tasks) -> Result<(), Failure> {
        let jobs = self.cluster.ask("jobs").await.map_err(Failure::Lost)?;
        let running = jobs.as_array().into_iter().flatten().filter(|job| job["status"] == "Running");
        for id in running.filter_map(|job| job["job_id"].as_str()) {
            // One that has lost a task is about to be sent again.
            if self.tasks_of(id).await.ok().is_none_or(|tasks| tasks.running > 0) {
                return Ok(());
            }
        }
        Err(Failure::Final(Code::ClusterUnavailable.because(format!(
            "The scheduler has stalled: after {}, it has started none for {} seconds, though executors are free. Its log has the cause under the plan's id, {}.",
            words::counted(own.done as u64, "finished task"),
            stall::PATIENCE.as_secs(),
            self.job_id
        ))))
    }

    /// Fails once any task has: when Ballista 55 runs a task again, it can keep the output of both
    /// runs, and so double rows. Only a plan that went through without a loss is trusted.
    async fn tasks_of(&self, job_id: &str) -> Result<Tasks, Failure> {
        let answer = self.cluster.ask(&format!("job/{job_id}/stages")).await.map_err(Failure::Lost)?;
        let stages = answer["stages"].as_array().ok_or_else(|| lost("the scheduler lists no stages"))?;
        let mut all = Tasks::default();
        for stage in stages {
            let tasks = stage["tasks"].as_array().map_or(&[][..], Vec::as_slice);
            // A stage that is rolled back forgets its tasks, but the one whose output was lost does not.
            if let Some(failure) = tasks.iter().find_map(|task| task["status"].get("Failed")) {
                return Err(lost(failure));
            }
            let [running, done] =
                ["Running", "Successful"].map(|status| tasks.iter().filter(|task| task["status"] == status).count());
            (all.running, all.done) = (all.running + running, all.done + done);
            all.share_done += done as f64 / (tasks.len().max(1) * stages.len()) as f64;
        }
        Ok(all)
    }
}

async fn fetch(output: PartitionLocation) -> Result<Vec<RecordBatch>, Failure> {
    let layout = output.layout();
    let (executor, partition) =
        output.executor_meta.zip(output.partition_id).ok_or_else(|| lost("an output has no location"))?;
    let (host, port) = (executor.host.as_str(), executor.port as u16);
    let mut client =
        BallistaClient::try_new(host, port, MAX_MESSAGE_BYTES, false, None, 1, 0, 0, 0).await.map_err(lost)?;
    let batches =
        client.fetch_partition_proxied(&executor.id, &partition.into(), output.file_id, layout, host, port, true).await;
    batches.map_err(lost)?.try_collect().await.map_err(lost)
}
