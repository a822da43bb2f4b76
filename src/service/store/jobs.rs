//! Jobs, and the queue, which is the jobs whose status is `queued`.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Value, value::RawValue};
use sqlx::{FromRow, Row, SqliteExecutor, sqlite::SqliteRow, types::Json};
use unskew_core::{
    error::{Code, Error, Result},
    skew::report::{
        advice::Advice,
        keys::{HeavyKeys, KeysReport},
        partitions::PartitionsReport,
        plan::PlanReport,
        summary::Summary,
    },
};
use utoipa::ToSchema;

use super::{Page, Store, lenient::Lenient, new_id, now};
use crate::{
    native::{arrangement::Arrangement, engine::table::Table, query::Input},
    spec::JobSpec,
};

const MAX_CRASHES: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema, sqlx::Type)]
#[serde(rename_all = "snake_case")]
#[sqlx(rename_all = "snake_case")]
pub enum Status {
    Queued,
    Running,
    Succeeded,
    Failed,
    Canceled,
}

unskew_core::skew::report::display_as_json!(Status);

impl Status {
    pub fn has_ended(self) -> bool {
        !matches!(self, Self::Queued | Self::Running)
    }
}

#[derive(Clone)]
pub struct JobRecord {
    pub seq: i64,
    pub id: String,
    pub status: Status,
    pub spec: JobSpec,
    request: Option<Value>,
    pub attempts: u32,
    pub created_at: DateTime<Utc>,
    pub started_at: Option<DateTime<Utc>>,
    pub finished_at: Option<DateTime<Utc>>,
    pub error: Option<Error>,
    pub warnings: Vec<String>,
    pub summary: Option<Summary>,
    pub result: Option<Table>,
    pub result_expired: bool,
    /// Set if a part of the record cannot be read. That part is then empty.
    pub fault: Option<Error>,
}

impl FromRow<'_, SqliteRow> for JobRecord {
    fn from_row(row: &SqliteRow) -> sqlx::Result<Self> {
        let mut columns = Lenient::new(row);
        Ok(Self {
            seq: row.try_get("seq")?,
            id: row.try_get("id")?,
            status: row.try_get("status")?,
            spec: columns.json("spec_json").unwrap_or_default(),
            request: columns.json("request_json"),
            attempts: row.try_get("attempts")?,
            created_at: row.try_get("created_at")?,
            started_at: row.try_get("started_at")?,
            finished_at: row.try_get("finished_at")?,
            error: columns.json("error_json"),
            warnings: columns.json("warnings_json").unwrap_or_default(),
            summary: columns.json("summary_json"),
            result: columns.json("result_json"),
            result_expired: row.try_get("result_expired")?,
            fault: columns.fault.map(unreadable),
        })
    }
}

fn unreadable(fault: String) -> Error {
    Code::UnreadableRecord.because(format!("A part of this job is lost: {fault}. Delete it, and submit it again."))
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reports {
    pub keys: KeysReport,
    pub plan: PlanReport,
    pub partitions: PartitionsReport,
    /// For each step.
    pub heavy: Vec<HeavyKeys>,
    /// The datasets without their files, so that the job can be exported after they are deleted.
    pub inputs: Vec<Input>,
    /// `None` if the job ran its steps as they were written.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub arrangement: Option<Arrangement>,
    /// Of a job on Spark. For any other it follows from the rest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub advice: Option<Advice>,
}

pub struct NewJob {
    pub spec: JobSpec,
    pub dataset_ids: Vec<String>,
    pub warnings: Vec<String>,
    /// The key, and the body that it came with.
    pub idempotency: Option<(String, Value)>,
}

/// How a job's run ended. A dry run succeeds without a result.
pub struct Ending {
    pub outcome: Result<Option<Table>>,
    pub warnings: Vec<String>,
    pub summary: Option<Summary>,
    /// [`Reports`] as JSON.
    pub reports: Option<Box<RawValue>>,
}

async fn repeated(database: impl SqliteExecutor<'_>, (key, request): &(String, Value)) -> Result<Option<JobRecord>> {
    let found: Option<JobRecord> =
        sqlx::query_as("SELECT * FROM jobs WHERE idempotency_key = ?").bind(key).fetch_optional(database).await?;
    match found {
        Some(job) if job.request.as_ref() != Some(request) => Err(Code::IdempotencyKeyReused.because(format!(
            "This Idempotency-Key was used for job {}, with a different body. Use a new key for a new job.",
            job.id
        ))),
        found => Ok(found),
    }
}

impl Store {
    fn unpack_job(&self, mut job: JobRecord) -> JobRecord {
        job.result.iter_mut().for_each(|table| self.unpack(table));
        job
    }

    /// The job that an earlier request with this key made.
    pub async fn repeated_job(&self, idempotency: &(String, Value)) -> Result<Option<JobRecord>> {
        Ok(repeated(&self.reader, idempotency).await?.map(|job| self.unpack_job(job)))
    }

    pub async fn add_job(&self, new: &NewJob, max_queue: usize) -> Result<JobRecord> {
        let mut transaction = self.writer.begin().await?;
        if let Some(idempotency) = &new.idempotency
            && let Some(job) = repeated(&mut *transaction, idempotency).await?
        {
            return Ok(self.unpack_job(job));
        }
        let waiting: i64 = sqlx::query_scalar("SELECT count(*) FROM jobs WHERE status = 'queued'")
            .fetch_one(&mut *transaction)
            .await?;
        if waiting as usize >= max_queue {
            return Err(Code::QueueFull.because(format!(
                "{waiting} jobs are waiting, which is the limit (--max-queue). Try again after Retry-After."
            )));
        }
        let (key, request) = new.idempotency.as_ref().map(|(key, request)| (key, Json(request))).unzip();
        let job: JobRecord =
            sqlx::query_as("INSERT INTO jobs (id, status, spec_json, idempotency_key, request_json, created_at, warnings_json) VALUES (?, 'queued', ?, ?, ?, ?, ?) RETURNING *")
                .bind(new_id("job"))
                .bind(Json(&new.spec))
                .bind(key)
                .bind(request)
                .bind(now())
                .bind(Json(&new.warnings))
                .fetch_one(&mut *transaction)
                .await?;
        for dataset in &new.dataset_ids {
            let input = sqlx::query("INSERT INTO job_inputs SELECT ?, id FROM datasets WHERE id = ?")
                .bind(&job.id)
                .bind(dataset);
            if input.execute(&mut *transaction).await?.rows_affected() == 0 {
                return Err(Error::at("", format!("Dataset {dataset} was deleted while the job was being submitted.")));
            }
        }
        transaction.commit().await?;
        Ok(job)
    }

    pub async fn job(&self, id: &str) -> Result<JobRecord> {
        let found = sqlx::query_as("SELECT * FROM jobs WHERE id = ?").bind(id).fetch_optional(&self.reader).await?;
        let missing = || {
            Code::JobNotFound
                .because(format!("There is no job {}. GET /v1/jobs lists them.", unskew_core::words::quoted(id)))
        };
        Ok(self.unpack_job(found.ok_or_else(missing)?))
    }

    pub async fn jobs(&self, page: Page, status: Option<Status>) -> Result<Vec<JobRecord>> {
        let query = match status {
            Some(status) => {
                sqlx::query_as("SELECT * FROM jobs WHERE status = ? AND seq < ? ORDER BY seq DESC LIMIT ?").bind(status)
            }
            None => sqlx::query_as("SELECT * FROM jobs WHERE seq < ? ORDER BY seq DESC LIMIT ?"),
        };
        let jobs = query.bind(page.before).bind(page.limit).fetch_all(&self.reader).await?;
        Ok(jobs.into_iter().map(|job| self.unpack_job(job)).collect())
    }

    pub async fn count_jobs(&self, status: Status) -> Result<i64> {
        Ok(sqlx::query_scalar("SELECT count(*) FROM jobs WHERE status = ?")
            .bind(status)
            .fetch_one(&self.reader)
            .await?)
    }

    pub async fn reports(&self, job: &str) -> Result<Reports> {
        let found = sqlx::query("SELECT reports_json FROM job_reports WHERE job_id = ?").bind(job);
        let Some(row) = found.fetch_optional(&self.reader).await? else { return Ok(Reports::default()) };
        let mut columns = Lenient::new(&row);
        columns.json("reports_json").ok_or_else(|| unreadable(columns.fault.unwrap_or_default()))
    }

    /// Takes the oldest waiting job. One that was running in a crash is older than all others, and
    /// runs alone, so that the next crash is counted against the right job.
    pub async fn claim_job(&self) -> Result<Option<JobRecord>> {
        let claim = sqlx::query_as(
            "UPDATE jobs SET status = 'running', attempts = attempts + 1, started_at = ?
             WHERE seq = (SELECT min(seq) FROM jobs WHERE status = 'queued')
               AND NOT EXISTS (SELECT 1 FROM jobs WHERE status = 'running' AND crashes > 0)
             RETURNING *",
        );
        // Only a statement that is read to its end has committed.
        Ok(claim.bind(now()).fetch_all(&self.writer).await?.pop())
    }

    /// False if the job was canceled or deleted meanwhile.
    pub async fn end_job(&self, id: &str, ending: &Ending) -> Result<bool> {
        let mut transaction = self.writer.begin().await?;
        let result = ending.outcome.as_ref().ok().and_then(Option::as_ref);
        let ended = sqlx::query("UPDATE jobs SET status = ?, finished_at = ?, error_json = ?, warnings_json = ?, summary_json = ?, result_json = ? WHERE id = ? AND status = 'running'")
            .bind(if ending.outcome.is_ok() { Status::Succeeded } else { Status::Failed })
            .bind(now())
            .bind(ending.outcome.as_ref().err().map(Json))
            .bind(Json(&ending.warnings))
            .bind(ending.summary.as_ref().map(Json))
            .bind(result.map(|table| Json(self.pack(table))))
            .bind(id)
            .execute(&mut *transaction)
            .await?;
        if ended.rows_affected() == 0 {
            return Ok(false);
        }
        if let Some(reports) = &ending.reports {
            let insert = sqlx::query("INSERT INTO job_reports VALUES (?, ?)").bind(id).bind(reports.get());
            insert.execute(&mut *transaction).await?;
        }
        transaction.commit().await?;
        Ok(true)
    }

    /// False if the job had already ended.
    pub async fn cancel_job(&self, id: &str) -> Result<bool> {
        let cancel = sqlx::query(
            "UPDATE jobs SET status = 'canceled', finished_at = ? WHERE id = ? AND status IN ('queued', 'running')",
        );
        Ok(cancel.bind(now()).bind(id).execute(&self.writer).await?.rows_affected() > 0)
    }

    pub async fn delete_job(&self, id: &str) -> Result<()> {
        Ok(sqlx::query("DELETE FROM jobs WHERE id = ?").bind(id).execute(&self.writer).await.map(drop)?)
    }

    /// For a clean stop, which is not held against the job.
    pub async fn requeue_job(&self, id: &str) -> Result<()> {
        let requeue =
            sqlx::query("UPDATE jobs SET status = 'queued', started_at = NULL WHERE id = ? AND status = 'running'");
        Ok(requeue.bind(id).execute(&self.writer).await.map(drop)?)
    }

    /// At start, a job that is `running` was running when the process died.
    pub async fn recover_jobs(&self) -> Result<()> {
        let error = Code::Crashed.because(format!(
            "The process died {MAX_CRASHES} times while this job was running, so it is not tried again. If the system killed it for memory, lower --memory-limit."
        ));
        let give_up = sqlx::query(
            "UPDATE jobs SET status = 'failed', crashes = crashes + 1, finished_at = ?, error_json = ? WHERE status = 'running' AND crashes + 1 >= ?",
        );
        give_up.bind(now()).bind(Json(error)).bind(MAX_CRASHES).execute(&self.writer).await?;
        sqlx::query(
            "UPDATE jobs SET status = 'queued', crashes = crashes + 1, started_at = NULL WHERE status = 'running'",
        )
        .execute(&self.writer)
        .await?;
        Ok(())
    }

    /// Marks the results of jobs that ended before `cutoff` as gone, and gives those jobs.
    pub async fn expire_results(&self, cutoff: DateTime<Utc>) -> Result<Vec<JobRecord>> {
        let expire = sqlx::query_as(
            "UPDATE jobs SET result_expired = 1 WHERE result_json IS NOT NULL AND NOT result_expired AND finished_at < ? RETURNING *",
        );
        Ok(expire.bind(cutoff).fetch_all(&self.writer).await?.into_iter().map(|job| self.unpack_job(job)).collect())
    }
}
