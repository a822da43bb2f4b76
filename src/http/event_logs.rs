use axum::{
    Json,
    extract::{Path, Request},
    http::{StatusCode, header},
    response::IntoResponse,
};
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use unskew_core::error::Result;
use unskew_eventlog::report::{MAX_STAGES_LISTED, Overview, Stage};
use utoipa::{IntoParams, ToSchema};

use super::{
    App,
    datasets::ListRequest,
    extract::{self, List, Query},
    receive::{self, UploadForm},
};
use crate::service::{Service, store::EventLogRecord};

const STAGES_IN_A_LIST: u32 = 3;

/// The diagnosis of a Spark application.
#[derive(Serialize, ToSchema)]
pub struct EventLog {
    id: String,
    name: Option<String>,
    diagnosis: String,
    #[serde(flatten)]
    overview: Overview,
    created_at: DateTime<Utc>,
    links: EventLogLinks,
    /// Worst first: up to 1,000 of them, or 3 in a list of logs.
    stages: Vec<Stage>,
}

#[derive(Serialize, ToSchema)]
struct EventLogLinks {
    #[serde(rename = "self")]
    own: String,
    report: String,
}

impl EventLog {
    pub async fn of(record: EventLogRecord, service: &Service, stages: u32) -> Result<Self> {
        let EventLogRecord { id, name, diagnosis, overview, created_at, .. } = record;
        let (own, stages) = (format!("/v1/event-logs/{id}"), service.store.worst_stages(&id, stages).await?);
        Ok(Self {
            id,
            name,
            diagnosis,
            overview,
            created_at,
            links: EventLogLinks { report: format!("{own}/report"), own },
            stages,
        })
    }
}

#[derive(Deserialize, IntoParams)]
pub struct EventLogPath {
    /// An id, or the `name` that it was sent with.
    pub id: String,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct UploadRequest {
    /// A label. It can stand for the id, and then means the newest log that has it.
    name: Option<String>,
}

/// Diagnose a Spark event log
///
/// The log is the multipart field `file`, repeated for the files of a rolled folder, or the raw body.
/// Plain text, zstd, lz4, snappy, lzf, gzip and the History Server's zip are told apart by content.
/// A log that is still being written may end anywhere. Only the diagnosis is kept, not the file.
#[utoipa::path(post, path = "/v1/event-logs", tag = "event logs", params(UploadRequest),
    request_body(content((inline(UploadForm) = "multipart/form-data"), (String = "application/octet-stream"))),
    responses((status = CREATED, description = "The diagnosis is stored.", body = EventLog, headers(("Location" = String)))))]
pub async fn upload_event_log(
    service: App,
    Query(options): Query<UploadRequest>,
    request: Request,
) -> Result<impl IntoResponse> {
    let scratch = service.files.scratch()?;
    let ((), parts) = receive::files(&service, request, &scratch.local, |_| async { Ok(()) }).await?;
    let record =
        service.0.clone().add_event_log(options.name, parts.into_iter().map(Into::into).collect(), scratch).await?;
    let log = EventLog::of(record, &service, MAX_STAGES_LISTED).await?;
    Ok((StatusCode::CREATED, [(header::LOCATION, log.links.own.clone())], Json(log)))
}

/// List event logs
#[utoipa::path(get, path = "/v1/event-logs", tag = "event logs", params(ListRequest),
    responses((status = OK, description = "Newest first.", body = List<EventLog>)))]
pub async fn list_event_logs(service: App, Query(request): Query<ListRequest>) -> Result<Json<List<EventLog>>> {
    let (page, mut logs) = (extract::page(request.limit, request.cursor.as_deref())?, Vec::new());
    for record in service.store.event_logs(page).await? {
        logs.push((record.seq, EventLog::of(record, &service, STAGES_IN_A_LIST).await?));
    }
    Ok(Json(List::new(logs, page, |(seq, _)| *seq, |(_, log)| log)))
}

/// Show an event log's diagnosis
#[utoipa::path(get, path = "/v1/event-logs/{id}", tag = "event logs", params(EventLogPath),
    responses((status = OK, description = "The diagnosis.", body = EventLog)))]
pub async fn get_event_log(service: App, Path(path): Path<EventLogPath>) -> Result<Json<EventLog>> {
    Ok(Json(EventLog::of(service.event_log(&path.id).await?, &service, MAX_STAGES_LISTED).await?))
}

/// Delete an event log
#[utoipa::path(delete, path = "/v1/event-logs/{id}", tag = "event logs", params(EventLogPath),
    responses((status = NO_CONTENT, description = "It is gone.")))]
pub async fn delete_event_log(service: App, Path(path): Path<EventLogPath>) -> Result<StatusCode> {
    service.0.delete_event_log(path.id).await?;
    Ok(StatusCode::NO_CONTENT)
}
