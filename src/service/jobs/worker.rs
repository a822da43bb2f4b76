//! Takes jobs from the queue, and sees each to a recorded end.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tracing::Instrument;
use unskew_core::error::{Code, Result};

use super::{
    board::{Findings, Live},
    end_spark_session,
};
use crate::{
    native::engine::table::Table,
    service::{
        Service,
        store::{self, Ending, JobRecord, Status},
    },
};

/// The pause before the database is tried again, as when the disk is full.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

impl Service {
    /// Runs until the service stops.
    pub async fn work_on_jobs(self: Arc<Self>) {
        while !self.stopping.is_cancelled() {
            let arrived = self.board.work_arrived.notified();
            match self.store.claim_job().await {
                Ok(Some(job)) => {
                    let span = tracing::info_span!("job", job_id = job.id);
                    self.attempt(job).instrument(span).await;
                }
                Ok(None) => drop(self.stopping.run_until_cancelled(arrived).await),
                Err(error) => {
                    tracing::error!(%error, "cannot take a job from the queue");
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
            }
        }
    }

    async fn attempt(self: &Arc<Self>, job: JobRecord) {
        tracing::info!(attempt = job.attempts, "job started");
        let (live, start, limit) =
            (self.board.start(&job.id, &job.spec), Instant::now(), self.config.limits.job_timeout);
        // A cancel that came before the job was on the board has not reached it.
        let is_wanted = match self.store.job(&job.id).await {
            Ok(now) => now.status == Status::Running,
            Err(error) => error.code != Code::JobNotFound,
        };
        let run = tokio::time::timeout(limit, self.compute(self.clone().run_job(job.clone(), live.clone())));
        let outcome = tokio::select! {
            outcome = run, if is_wanted => Some(outcome.unwrap_or_else(|_| {
                Err(Code::TimedOut.because(format!("The job ran for {}, which is the limit (--job-timeout).", humantime::format_duration(limit))))
            })),
            () = live.cancel.cancelled(), if is_wanted => None,
            () = self.stopping.cancelled(), if is_wanted => None,
            else => None,
        };
        end_spark_session(self.spark.as_ref(), &job).await;
        let result_is_kept = match outcome {
            Some(outcome) => self.record_end(&job, &live, outcome).await,
            None => {
                // Leaves a canceled job as it is.
                if let Err(error) = self.store.requeue_job(&job.id).await {
                    tracing::error!(%error, "cannot put the job back in the queue");
                }
                false
            }
        };
        if !result_is_kept {
            self.files.discard_after_wind_down(self.files.result(&job.id)).await;
        }
        metrics::histogram!("unskew_job_duration_seconds").record(start.elapsed());
        self.board.remove(&job.id);
    }

    /// Says whether the job is now on record as succeeded.
    async fn record_end(&self, job: &JobRecord, live: &Live, outcome: Result<Option<Table>>) -> bool {
        let mut ending = match live.findings(outcome.is_ok()) {
            Ok(Findings { reports, summary, warnings }) => Ending {
                // The job's process cannot know that a dataset has changed meanwhile.
                summary: summary.filter(|_| outcome.is_ok()),
                outcome,
                warnings: [job.warnings.clone(), warnings].concat(),
                reports: Some(reports),
            },
            Err(error) => Ending { outcome: Err(error), warnings: job.warnings.clone(), summary: None, reports: None },
        };
        loop {
            if let Err(error) = &ending.outcome {
                tracing::warn!(%error, "job failed");
                // On a full disk, this is what makes room to say so.
                self.files.discard(&self.files.result(&job.id)).await;
            }
            match self.store.end_job(&job.id, &ending).await {
                Ok(false) => return false,
                Ok(true) => {
                    self.board.announce_end(&job.id, if ending.outcome.is_ok() { "succeeded" } else { "failed" });
                    return ending.outcome.is_ok();
                }
                Err(error) => ending = Ending { outcome: Err(error), summary: None, reports: None, ..ending },
            }
            if self.stopping.run_until_cancelled(tokio::time::sleep(RETRY_PAUSE)).await.is_none() {
                return false;
            }
        }
    }

    /// Deletes results older than `age`, until the service stops.
    pub async fn expire_results(self: Arc<Self>, age: Duration) {
        let pause = (age / 4).min(Duration::from_secs(60));
        while self.stopping.run_until_cancelled(tokio::time::sleep(pause)).await.is_some() {
            let Some(cutoff) =
                chrono::Duration::from_std(age).ok().and_then(|age| store::now().checked_sub_signed(age))
            else {
                return;
            };
            match self.store.expire_results(cutoff).await {
                Ok(jobs) => {
                    for job in jobs {
                        self.discard_result(job).await;
                    }
                }
                Err(error) => tracing::error!(%error, "cannot expire results"),
            }
        }
    }
}
