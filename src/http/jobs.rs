use std::collections::BTreeMap;

use axum::{
    Json,
    body::Body,
    extract::{Path, RawQuery},
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use chrono::{DateTime, Utc};
use futures::StreamExt;
use serde::{Deserialize, Serialize};
use unskew_core::{
    error::{Code, Error, Result},
    skew::{
        report::{rounded, summary::Summary},
        trace::Phase,
    },
    words,
};
use utoipa::{IntoParams, ToSchema};

use super::{
    App,
    extract::{self, List, Query, preferred_wait},
    problem, sql_body,
};
use crate::{
    native::query::ColumnInfo,
    service::{
        Service,
        store::{JobRecord, Status},
    },
    spec::{EngineName, JobSpec},
};

const MAX_SPEC_BYTES: usize = 1 << 20;
const MAX_KEY_BYTES: usize = 255;

#[derive(Serialize, ToSchema)]
pub struct Job {
    pub id: String,
    pub name: Option<String>,
    pub status: Status,
    pub phase: Phase,
    /// From 0 to 1, by work done.
    pub progress: f64,
    /// With its defaults and its seed filled in.
    pub spec: JobSpec,
    /// More than 1 if the service stopped while the job ran.
    pub attempts: u32,
    pub created_at: DateTime<Utc>,
    pub started_at: Option<DateTime<Utc>>,
    pub finished_at: Option<DateTime<Utc>>,
    pub error: Option<Error>,
    pub warnings: Vec<String>,
    pub result: Option<ResultInfo>,
    pub summary: Option<Summary>,
    pub links: BTreeMap<&'static str, String>,
}

#[derive(Serialize, ToSchema)]
pub struct ResultInfo {
    pub rows: u64,
    pub columns: Vec<ColumnInfo>,
    /// The rows have been deleted for their age.
    pub expired: bool,
}

impl Job {
    pub fn of(record: JobRecord, service: &Service) -> Self {
        let (phase, progress) = match (record.status, service.board.running(&record.id)) {
            (Status::Queued, _) => (Phase::Queued, 0.0),
            (Status::Running, Some(live)) => {
                let progress = live.progress();
                (progress.phase, rounded(progress.share_done))
            }
            (Status::Running, None) => (Phase::Profiling, 0.0),
            (status, _) => (Phase::Finished, if status == Status::Succeeded { 1.0 } else { 0.0 }),
        };
        let own = format!("/v1/jobs/{}", record.id);
        let routes = ["cancel", "keys", "plan", "partitions", "result", "report", "advice", "export"]
            .map(|route| (route, format!("{own}/{route}")));
        Self {
            name: record.spec.name.clone(),
            phase,
            progress,
            result: record.result.map(|table| ResultInfo {
                rows: table.rows,
                columns: table.columns(),
                expired: record.result_expired,
            }),
            links: routes.into_iter().chain([("self", own.clone())]).collect(),
            id: record.id,
            status: record.status,
            spec: record.spec,
            attempts: record.attempts,
            created_at: record.created_at,
            started_at: record.started_at,
            finished_at: record.finished_at,
            error: record.error,
            warnings: record.warnings.into_iter().chain(record.fault.map(|fault| fault.detail)).collect(),
            summary: record.summary,
        }
    }
}

impl IntoResponse for Job {
    fn into_response(self) -> Response {
        ((!self.status.has_ended()).then_some([(header::RETRY_AFTER, "1")]), Json(self)).into_response()
    }
}

#[derive(Deserialize, IntoParams)]
pub struct JobPath {
    /// The `id` that submitting the job gave.
    pub id: String,
}

/// Submit a job
///
/// The spec is checked now, and a worker then profiles the keys, chooses a strategy and runs it.
/// With `Content-Type: application/sql` the body is the SQL itself, and the other fields are in the query.
/// The examples use the `orders` table from the upload route's `text/csv` example.
#[utoipa::path(post, path = "/v1/jobs", tag = "jobs",
    params(
        ("Prefer" = Option<String>, Header, description = "`wait=N` holds the answer until the job ends or N seconds (at most 60) pass.", example = "wait=30"),
        ("Idempotency-Key" = Option<String>, Header, description = "A repeat with the same key and body gives the same job."),
        ("engine" = Option<EngineName>, Query, description = "With SQL as the body, any field of a spec is a parameter. `compare` repeats, and so do `variables` and `spark_conf`, as `NAME=VALUE`."),
    ),
    request_body(content((JobSpec = "application/json", examples(
        ("Aggregate" = (value = json!({
            "from": "orders",
            "aggregate": {"group_by": ["customer"], "measures": [{"fn": "count", "as": "orders"}, {"fn": "median", "column": "amount"}]},
            "compare": ["two_phase"]
        }))),
        ("Join" = (value = json!({"from": "orders", "join": {"with": "orders", "on": ["customer"], "type": "left"}, "partitions": 8, "compare": ["none", "grid"]}))),
        ("SQL" = (value = json!({"sql": "select customer, sum(amount) as total from orders group by customer order by total desc"}))),
    )), (String = "application/sql", example = "select customer, count(*) from orders group by customer"))),
    responses(
        (status = ACCEPTED, description = "The job is stored, and has not ended.", body = Job, headers(("Location" = String), ("Retry-After" = String))),
        (status = OK, description = "The job has ended.", body = Job, headers(("Location" = String))),
    ))]
pub async fn submit_job(
    service: App,
    headers: HeaderMap,
    RawQuery(query): RawQuery,
    body: Body,
) -> Result<impl IntoResponse> {
    let key = match headers.get("idempotency-key").map(|key| key.to_str()) {
        Some(Ok(key)) if (1..=MAX_KEY_BYTES).contains(&key.len()) => Some(key.to_owned()),
        Some(_) => {
            return Err(Code::InvalidParameter
                .because(format!("An Idempotency-Key has 1 to {MAX_KEY_BYTES} printable ASCII characters.")));
        }
        None => None,
    };
    let (mut chunks, mut spec) = (body.into_data_stream(), Vec::new());
    while let Some(chunk) = chunks.next().await {
        spec.extend(chunk.map_err(|error| problem::of_body(&service, &error))?);
        if spec.len() > MAX_SPEC_BYTES {
            return Err(Code::LimitExceeded.because(format!(
                "A job spec may be {}. Data goes to /v1/datasets.",
                words::size(MAX_SPEC_BYTES as u64)
            )));
        }
    }
    let media_type = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    if media_type.is_some_and(|own| own.trim().eq_ignore_ascii_case(sql_body::MEDIA_TYPE)) {
        spec = sql_body::spec(spec, &query.unwrap_or_default())?;
    }
    let mut record = service.0.clone().submit(&spec, key).await?;
    if !preferred_wait(&headers).is_zero() {
        record = service.wait_for_job(&record.id, preferred_wait(&headers)).await?;
    }
    let status = if record.status.has_ended() { StatusCode::OK } else { StatusCode::ACCEPTED };
    Ok((status, [(header::LOCATION, format!("/v1/jobs/{}", record.id))], Job::of(record, &service)))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ListRequest {
    #[param(minimum = 1, maximum = 1000, default = 50)]
    limit: Option<usize>,
    /// The `next_cursor` of the page before.
    cursor: Option<String>,
    #[param(inline)]
    status: Option<Status>,
}

/// List jobs
#[utoipa::path(get, path = "/v1/jobs", tag = "jobs", params(ListRequest),
    responses((status = OK, description = "Newest first.", body = List<Job>)))]
pub async fn list_jobs(service: App, Query(request): Query<ListRequest>) -> Result<Json<List<Job>>> {
    let page = extract::page(request.limit, request.cursor.as_deref())?;
    let records = service.store.jobs(page, request.status).await?;
    Ok(Json(List::new(records, page, |record| record.seq, |record| Job::of(record, &service))))
}

/// Poll a job
#[utoipa::path(get, path = "/v1/jobs/{id}", tag = "jobs",
    params(JobPath, ("Prefer" = Option<String>, Header, description = "`wait=N` holds the answer until the job ends or N seconds (at most 60) pass.", example = "wait=30")),
    responses((status = OK, description = "The job, with `Retry-After` while it is unfinished.", body = Job)))]
pub async fn get_job(service: App, Path(path): Path<JobPath>, headers: HeaderMap) -> Result<Job> {
    Ok(Job::of(service.wait_for_job(&path.id, preferred_wait(&headers)).await?, &service))
}

/// Cancel a job
///
/// A job that has already ended stays as it is.
#[utoipa::path(post, path = "/v1/jobs/{id}/cancel", tag = "jobs", params(JobPath),
    responses((status = OK, description = "The job.", body = Job)))]
pub async fn cancel_job(service: App, Path(path): Path<JobPath>) -> Result<Job> {
    Ok(Job::of(service.0.clone().cancel_job(path.id).await?, &service))
}

/// Delete a job
///
/// Its result, reports and idempotency key go with it. An unfinished job is canceled first.
#[utoipa::path(delete, path = "/v1/jobs/{id}", tag = "jobs", params(JobPath),
    responses((status = NO_CONTENT, description = "It is gone.")))]
pub async fn delete_job(service: App, Path(path): Path<JobPath>) -> Result<StatusCode> {
    service.0.delete_job(path.id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// The job, if it has ended.
pub async fn ended_job(service: &Service, id: &str) -> Result<JobRecord> {
    let job = service.store.job(id).await?;
    if job.status.has_ended() {
        return Ok(job);
    }
    Err(Code::JobUnfinished
        .because(format!("The job is {}. GET /v1/jobs/{id} with `Prefer: wait=60` answers when it ends.", job.status)))
}
