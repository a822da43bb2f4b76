use axum::{extract::Path, http::header, response::IntoResponse};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{
    App,
    extract::Query,
    jobs::{JobPath, ended_job},
};
use crate::{
    error::{Code, Result},
    native::export::{Format, export},
};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ExportRequest {
    /// `spark-sql`, the default, is one statement. `pyspark` is a script that defines `result`.
    #[param(inline)]
    format: Option<Format>,
}

/// Export the mitigation to Spark
///
/// The job as commented code, with the hot keys and salt counts filled in. It reads each dataset
/// as a view of the same name, and stays correct when the data changes. A dry run is enough.
#[utoipa::path(get, path = "/v1/jobs/{id}/export", tag = "results", params(JobPath, ExportRequest),
    responses((status = OK, description = "The code.", body = String, content_type = "text/plain")))]
pub async fn export_job(
    service: App,
    Path(path): Path<JobPath>,
    Query(request): Query<ExportRequest>,
) -> Result<impl IntoResponse> {
    let job = ended_job(&service, &path.id).await?;
    job.fault.clone().map_or(Ok(()), Err)?;
    let reports = service.store.reports(&job.id).await?;
    if job.summary.is_none() && reports.plan.steps.is_empty() {
        return Err(
            Code::NotAvailable.because(format!("The job's status is {}, and it has no plan to export.", job.status))
        );
    }
    let code =
        service.compute(async move { export(&job.spec, &reports, request.format.unwrap_or_default()).await }).await?;
    Ok(([(header::CONTENT_TYPE, "text/plain; charset=utf-8")], code))
}
