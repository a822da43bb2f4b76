use axum::{Json, extract::Path};
use serde::{Deserialize, Serialize};
use unskew_core::error::Result;
use unskew_eventlog::fleet;
use utoipa::{IntoParams, ToSchema};

use super::{
    App,
    datasets::ListRequest,
    extract::{self, List, Query},
};
use crate::service::{
    applications::{Alert, HistoryEntry},
    watch::status::Sources,
};

#[derive(Serialize, ToSchema)]
pub struct Application {
    #[serde(flatten)]
    summary: fleet::Application,
    links: ApplicationLinks,
}

#[derive(Serialize, ToSchema)]
struct ApplicationLinks {
    #[serde(rename = "self")]
    own: String,
    report: String,
}

impl From<fleet::Application> for Application {
    fn from(summary: fleet::Application) -> Self {
        let own = format!("/v1/applications/{}", summary.id);
        Self { summary, links: ApplicationLinks { report: format!("{own}/report"), own } }
    }
}

#[derive(Serialize, ToSchema)]
pub struct ApplicationWithHistory {
    #[serde(flatten)]
    application: Application,
    /// One entry for each of its last 1,000 runs, oldest first.
    history: Vec<HistoryEntry>,
}

#[derive(Deserialize, IntoParams)]
pub struct ApplicationPath {
    /// An id, or the application's `name`.
    pub id: String,
}

/// Rank the applications
///
/// An application is a recurring job: the event logs, watched or sent, whose names differ only in dates,
/// numbers and ids.
#[utoipa::path(get, path = "/v1/applications", tag = "applications", params(ListRequest),
    responses((status = OK, description = "Those that lost the most time come first.", body = List<Application>)))]
pub async fn list_applications(service: App, Query(request): Query<ListRequest>) -> Result<Json<List<Application>>> {
    // The cursor is the rank of the last application that has been listed.
    let page = extract::page(request.limit, request.cursor.as_deref())?;
    let listed = if request.cursor.is_some() { page.before.clamp(0, i32::MAX.into()) } else { 0 };
    let ranked = (listed + 1..).zip(service.store.applications(listed, page.limit).await?).collect();
    Ok(Json(List::new(ranked, page, |(rank, _)| *rank, |(_, application)| application.into())))
}

/// Show an application and its runs
#[utoipa::path(get, path = "/v1/applications/{id}", tag = "applications", params(ApplicationPath),
    responses((status = OK, description = "The application.", body = ApplicationWithHistory)))]
pub async fn get_application(service: App, Path(path): Path<ApplicationPath>) -> Result<Json<ApplicationWithHistory>> {
    let application = service.application(&path.id).await?;
    let history = service.history(&application).await?;
    Ok(Json(ApplicationWithHistory { application: application.into(), history }))
}

/// List the alerts
///
/// There is one for each run in which an application's skew is new, has grown, has moved to another partition,
/// or is fixed.
#[utoipa::path(get, path = "/v1/alerts", tag = "applications", params(ListRequest),
    responses((status = OK, description = "Newest first.", body = List<Alert>)))]
pub async fn list_alerts(service: App, Query(request): Query<ListRequest>) -> Result<Json<List<Alert>>> {
    let page = extract::page(request.limit, request.cursor.as_deref())?;
    Ok(Json(List::new(service.store.alerts(page, None).await?, page, |record| record.seq, Alert::from)))
}

/// Show how the watched sources are doing
///
/// These are the `--history` servers and `--watch` folders, and the `--notify` addresses. Only the operator can
/// add one.
#[utoipa::path(get, path = "/v1/sources", tag = "applications",
    responses((status = OK, description = "All of them.", body = Sources)))]
pub async fn list_sources(service: App) -> Result<Json<Sources>> {
    Ok(Json(service.sources().await?))
}
