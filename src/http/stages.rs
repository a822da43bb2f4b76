use axum::{Json, extract::Path};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use unskew_core::error::{Code, Result};
use unskew_eventlog::{
    report::Stage,
    task::{self, Task},
};
use utoipa::{IntoParams, ToSchema};

use super::{App, extract::Query};
use crate::service::event_logs::keys::{StageKeys, StageKeysRequest};

const TASKS_IN_A_PAGE: usize = 20_000;

#[derive(Deserialize, IntoParams)]
pub struct StagePath {
    /// The log's id, or its name.
    id: String,
    /// Spark's number for it.
    #[param(value_type = u32)]
    stage: String,
}

impl StagePath {
    fn number(&self) -> Result<u32> {
        self.stage.parse().map_err(|_| Code::StageNotFound.because("A stage is named by its number."))
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct StageRequest {
    /// By default the worst.
    attempt: Option<u32>,
    /// The `next_cursor` of the page before.
    #[param(value_type = Option<String>)]
    cursor: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub struct StageWithTasks {
    #[serde(flatten)]
    stage: Stage,
    /// Every attempt at every task, by index, 20,000 to a page.
    task_list: Vec<Task>,
    /// Give it as `cursor` for the next page. Null on the last.
    #[schema(required)]
    next_cursor: Option<String>,
}

/// Show a stage with its tasks
#[utoipa::path(get, path = "/v1/event-logs/{id}/stages/{stage}", tag = "event logs", params(StagePath, StageRequest),
    responses((status = OK, description = "The stage.", body = StageWithTasks)))]
pub async fn get_stage(
    service: App,
    Path(path): Path<StagePath>,
    Query(request): Query<StageRequest>,
) -> Result<Json<StageWithTasks>> {
    let record = service.stage(&service.event_log(&path.id).await?, path.number()?, request.attempt).await?;
    let first = request.cursor.unwrap_or(0);
    let page = service.compute(async move {
        let mut task_list: Vec<Task> =
            task::unpack(&record.tasks)?.skip(first).take(TASKS_IN_A_PAGE + 1).try_collect()?;
        let next_cursor = (task_list.len() > TASKS_IN_A_PAGE).then(|| (first + TASKS_IN_A_PAGE).to_string());
        task_list.truncate(TASKS_IN_A_PAGE);
        Ok(StageWithTasks { stage: record.stage, task_list, next_cursor })
    });
    Ok(Json(page.await?))
}

/// Name the keys of a stage's slowest task
///
/// A log has no key values, so they are counted in a dataset or on Spark, through the casts,
/// expressions and filters of the job's plan. `match` says how well those counts fit the log's.
/// If they fit, the heaviest key is kept as the stage's `hot_key`.
#[utoipa::path(get, path = "/v1/event-logs/{id}/stages/{stage}/keys", tag = "event logs", params(StagePath, StageKeysRequest),
    responses((status = OK, description = "The key distribution.", body = StageKeys)))]
pub async fn stage_keys(
    service: App,
    Path(path): Path<StagePath>,
    Query(request): Query<StageKeysRequest>,
) -> Result<Json<StageKeys>> {
    Ok(Json(service.stage_keys(&service.event_log(&path.id).await?, path.number()?, request).await?))
}
