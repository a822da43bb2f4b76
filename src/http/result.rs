use axum::{body::Body, extract::Path, http::header, response::IntoResponse};
use serde::Deserialize;
use unskew_core::error::{Code, Result};
use utoipa::IntoParams;

use super::{
    App,
    extract::Query,
    jobs::{JobPath, ended_job},
};
use crate::{
    output::{Format, Shape},
    service::store::Status,
};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ResultRequest {
    /// `arrow` is the IPC stream format.
    #[param(inline)]
    format: Option<Format>,
    /// Only the first rows.
    limit: Option<usize>,
    /// In CSV, puts an apostrophe before text that a spreadsheet would run as a formula.
    neutralize_formulas: Option<bool>,
}

/// Download a job's result
///
/// In CSV, null is an empty field, the empty string is `""`, and lists are JSON.
#[utoipa::path(get, path = "/v1/jobs/{id}/result", tag = "results", params(JobPath, ResultRequest),
    responses((status = OK, description = "The rows, streamed.", content(
        ("text/csv"), ("application/x-ndjson"), ("application/vnd.apache.parquet"), ("application/vnd.apache.arrow.stream"),
    ))))]
pub async fn job_result(
    service: App,
    Path(path): Path<JobPath>,
    Query(request): Query<ResultRequest>,
) -> Result<impl IntoResponse> {
    let job = ended_job(&service, &path.id).await?;
    let table = match (&job.result, job.status) {
        (Some(_), _) if job.result_expired => {
            return Err(
                Code::ResultExpired.because("The result was deleted for its age (--result-ttl). Submit the job again.")
            );
        }
        (Some(table), _) => table,
        (None, Status::Succeeded) => {
            let cause = match job.spec.dry_run {
                true => "A dry run has no result. Submit the job again without `dry_run`.",
                false => "The job was run with `keep_result: false`, so it stored no rows.",
            };
            return Err(job.fault.unwrap_or_else(|| Code::NotAvailable.because(cause)));
        }
        (None, status) => {
            let cause = job.error.map(|error| format!(" {error}")).unwrap_or_default();
            return Err(
                Code::NotAvailable.because(format!("The job's status is {status}, so it has no result.{cause}"))
            );
        }
    };
    let format = request.format.unwrap_or_default();
    let shape =
        Shape { format, limit: request.limit, neutralize_formulas: request.neutralize_formulas.unwrap_or(false) };
    let (media_type, extension) = format.describe();
    let headers = [
        (header::CONTENT_TYPE, media_type.to_owned()),
        (header::CONTENT_DISPOSITION, format!("inline; filename=\"{}.{extension}\"", job.id)),
    ];
    Ok((headers, Body::from_stream(service.stream_table(table, shape).await?)))
}
