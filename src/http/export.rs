use axum::{Json, extract::Path, http::header, response::IntoResponse};
use serde::Deserialize;
use unskew_core::{error::Result, skew::report::advice::Advice};
use unskew_spark::code::{self, Format};
use utoipa::IntoParams;

use super::{
    App,
    extract::Query,
    jobs::{JobPath, ended_job},
};

/// Get the fix for Spark
///
/// The cheapest thing that works for each step: nothing, a setting, a hint or a rewrite. For a job on
/// Spark, `sql` is its own text with the patches. Any other job is first written as Spark SQL over
/// views that are named like its datasets. A dry run is enough.
#[utoipa::path(get, path = "/v1/jobs/{id}/advice", tag = "results", params(JobPath),
    responses((status = OK, description = "The advice.", body = Advice)))]
pub async fn job_advice(service: App, Path(path): Path<JobPath>) -> Result<Json<Advice>> {
    let job = ended_job(&service, &path.id).await?;
    Ok(Json(service.0.advice(job).await?))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ExportRequest {
    /// `spark-sql`, the default, is one statement with the settings as comments, unless the job was a script.
    /// `spark-sql-script` always has a `SET` for each setting. `pyspark` is a script that defines `result`.
    #[param(inline)]
    format: Option<Format>,
}

/// Export the fix as a file to run
///
/// The advice's SQL, with its settings as statements, comments or calls. It stays correct when the data changes.
#[utoipa::path(get, path = "/v1/jobs/{id}/export", tag = "results", params(JobPath, ExportRequest),
    responses((status = OK, description = "The code.", body = String, content_type = "text/plain")))]
pub async fn export_job(
    service: App,
    Path(path): Path<JobPath>,
    Query(request): Query<ExportRequest>,
) -> Result<impl IntoResponse> {
    let job = ended_job(&service, &path.id).await?;
    let variables = job.spec.variables.clone();
    let code = code::write(&service.0.advice(job).await?, &variables, request.format.unwrap_or_default());
    Ok(([(header::CONTENT_TYPE, "text/plain; charset=utf-8")], code))
}
