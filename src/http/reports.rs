use axum::{
    Json,
    extract::Path,
    http::header,
    response::{IntoResponse, Response},
};
use serde::Deserialize;
use unskew_core::{
    error::Result,
    skew::report::{keys::KeysReport, partitions::PartitionsReport, plan::PlanReport},
};
use utoipa::{IntoParams, ToSchema};

use super::{
    App,
    extract::Query,
    jobs::{JobPath, ended_job},
};
use crate::{
    output::{Format, csv},
    service::{Service, store::Reports},
};

async fn reports(service: &Service, path: &JobPath) -> Result<Reports> {
    service.store.reports(&ended_job(service, &path.id).await?.id).await
}

/// Show a job's keys
///
/// The keys as they reach each step. A failed job has the steps that it got to.
#[utoipa::path(get, path = "/v1/jobs/{id}/keys", tag = "reports", params(JobPath),
    responses((status = OK, description = "One key distribution for each input of each step.", body = KeysReport)))]
pub async fn job_keys(service: App, Path(path): Path<JobPath>) -> Result<Json<KeysReport>> {
    Ok(Json(reports(&service, &path).await?.keys))
}

/// Show a job's plan
///
/// What was chosen, why, and what else was weighed. Every figure here is a prediction.
#[utoipa::path(get, path = "/v1/jobs/{id}/plan", tag = "reports", params(JobPath),
    responses((status = OK, description = "The plan of each step.", body = PlanReport)))]
pub async fn job_plan(service: App, Path(path): Path<JobPath>) -> Result<Json<PlanReport>> {
    Ok(Json(reports(&service, &path).await?.plan))
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ReportFormat {
    Json,
    Csv,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct PartitionsRequest {
    #[param(inline)]
    format: Option<ReportFormat>,
}

/// Show a job's partitions
///
/// Measured rows, bytes and time for each partition of each run. A dry run has no runs.
///
/// Imbalance is how many times longer than ideal a step takes on `partitions` workers, in rows:
/// the larger of the busiest partition's input plus output and the mean, copies included, over
/// the even share without copies.
#[utoipa::path(get, path = "/v1/jobs/{id}/partitions", tag = "reports", params(JobPath, PartitionsRequest),
    responses((status = OK, description = "The job's own run, then the compared ones.", content((PartitionsReport = "application/json"), ("text/csv")))))]
pub async fn job_partitions(
    service: App,
    Path(path): Path<JobPath>,
    Query(request): Query<PartitionsRequest>,
) -> Result<Response> {
    let report = reports(&service, &path).await?.partitions;
    Ok(match request.format {
        Some(ReportFormat::Csv) => {
            ([(header::CONTENT_TYPE, Format::Csv.describe().0)], as_csv(&report)).into_response()
        }
        Some(ReportFormat::Json) | None => Json(report).into_response(),
    })
}

fn as_csv(report: &PartitionsReport) -> Vec<u8> {
    let mut out =
        b"run,step,step_number,label,stage,strategy,partition,input_rows,input_bytes,output_rows,time_ms,executor\n"
            .to_vec();
    for (run, stage) in report.runs.iter().flat_map(|run| run.stages.iter().map(move |stage| (run, stage))) {
        for part in &stage.partitions {
            let (name, executor) = (&stage.name, part.executor.as_deref().unwrap_or("embedded"));
            let fields: [&dyn ToString; 12] = [
                &run.run,
                &name.step,
                &name.number,
                &name.label,
                &stage.stage,
                &stage.strategy,
                &part.partition,
                &part.input_rows,
                &part.input_bytes,
                &part.output_rows,
                &part.time_ms,
                &executor,
            ];
            csv::write_row(&mut out, fields.map(ToString::to_string).iter().map(String::as_str), true);
        }
    }
    out
}
