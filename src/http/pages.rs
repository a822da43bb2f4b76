use askama::Template;
use axum::{
    extract::Path,
    http::header,
    response::{Html, IntoResponse},
};
use itertools::Itertools;
use serde::Deserialize;
use unskew_core::{
    error::{Error, Result},
    skew::report::{
        advice::{Action, Advice, StepAdvice},
        verdict::Verdict,
    },
    words,
};
use unskew_eventlog::fleet::Application;
use unskew_spark::code;
use utoipa::IntoParams;

use super::{
    App,
    applications::ApplicationPath,
    datasets::{Dataset, DatasetPath},
    event_logs::EventLogPath,
    extract::{MAX_LISTED, Query},
    jobs::{Job, JobPath},
};
use crate::{
    pages::{
        application::ApplicationPage,
        dataset::DatasetPage,
        event_log::LogPage,
        outline,
        prose::{first_sentence, page_terms_json, prose},
        report::Report,
    },
    service::{
        store::{AlertRecord, EventLogRecord, Page},
        watch::status::{Sources, State},
    },
};

const LISTED: i64 = 50;
const MAX_SHOWN: i64 = 3200;
const ALERTS_LISTED: i64 = 5;
/// The ranking shows this many applications until it is unfolded.
const RANKED_AT_FIRST: usize = 10;
pub const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'; frame-ancestors 'none'";

fn page(template: impl Template) -> Result<impl IntoResponse> {
    Ok(([(header::CONTENT_SECURITY_POLICY, POLICY)], Html(template.render()?)))
}

/// The browser runs only the script that bears this page's number, and lets it call only this service.
fn scripted<T: Template>(template: impl FnOnce(String) -> T) -> Result<impl IntoResponse> {
    let nonce = format!("{:032x}", rand::random::<u128>());
    let policy = format!("{POLICY}; script-src 'nonce-{nonce}'; connect-src 'self'");
    // Going back must not show a list as it once was.
    let headers = [(header::CONTENT_SECURITY_POLICY, policy), (header::CACHE_CONTROL, "no-store".into())];
    Ok((headers, Html(template(nonce).render()?)))
}

#[derive(Template)]
#[template(path = "error.html")]
struct ErrorPage {
    error: Error,
    /// The home page's address, relative to that of the request.
    home: String,
}

/// The page that a browser gets in place of a problem's JSON.
pub fn error_page(error: Error, path: &str) -> Result<String> {
    let home = format!("./{}", "../".repeat(path.matches('/').count().saturating_sub(1)));
    Ok(ErrorPage { error, home }.render()?)
}

#[derive(Template)]
#[template(path = "report.html")]
struct ReportPage {
    job: Job,
    spec: String,
    outline: Vec<outline::Row>,
    /// Or why there is none.
    advice: Option<Result<Advice>>,
    report: Report,
    nonce: String,
}

impl ReportPage {
    /// The advice for a query in Spark's dialect that ran here. It comes before the figures of that run.
    fn leading_advice(&self) -> Option<&Advice> {
        let spec = &self.job.spec;
        let is_led_by_advice = spec.speaks_spark() && !spec.is_on_spark() && spec.sql.is_some();
        self.advice.iter().flatten().next().filter(|advice| is_led_by_advice && advice.verdict.is_some())
    }

    /// What the summary says of the run here, without what it repeats of the advice.
    fn diagnosis_here(&self) -> &str {
        let diagnosis = self.job.summary.as_ref().map_or("", |summary| &summary.diagnosis);
        diagnosis.rsplit_once(" In the run here: ").map_or(diagnosis, |(_, here)| here)
    }

    fn is_fixed_only_here(&self) -> bool {
        let is_fixed = self.job.summary.as_ref().is_some_and(|summary| summary.verdict == Some(Verdict::Fixed));
        is_fixed && self.advice.iter().flatten().any(|advice| advice.steps.iter().any(is_unfixable))
    }
}

fn has_prediction(step: &StepAdvice) -> bool {
    step.fix.is_some()
}

fn is_unfixable(step: &StepAdvice) -> bool {
    step.action == Action::Unfixable
}

/// See a job's report
///
/// One self-contained page that can be attached to a ticket. It also shows a job that is running
/// or has failed.
#[utoipa::path(get, path = "/v1/jobs/{id}/report", tag = "reports", params(JobPath),
    responses((status = OK, description = "The page.", body = String, content_type = "text/html")))]
pub async fn job_report(service: App, Path(path): Path<JobPath>) -> Result<impl IntoResponse> {
    let record = service.store.job(&path.id).await?;
    let reports = service.reports_so_far(&record).await?;
    let advice = match record.summary {
        Some(_) => Some(service.0.clone().advice(record.clone()).await),
        None => reports.advice.clone().map(Ok),
    };
    let outline =
        outline::rows(&reports, record.summary.as_ref(), advice.iter().flatten().next(), record.spec.is_on_spark());
    let report = Report::of(&reports, record.spec.is_on_spark());
    let spec = record.spec.sql.clone().map_or_else(|| serde_json::to_string_pretty(&record.spec), Ok)?;
    let job = Job::of(record, &service);
    scripted(move |nonce| ReportPage { job, spec, outline, advice, report, nonce })
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct LogReportRequest {
    /// A dataset in which to find the keys of the worst stages first. Repeatable.
    #[serde(default)]
    dataset: Vec<String>,
}

/// See an event log's report
///
/// One self-contained page. It shows the keys that have been named so far.
#[utoipa::path(get, path = "/v1/event-logs/{id}/report", tag = "event logs", params(EventLogPath, LogReportRequest),
    responses((status = OK, description = "The page.", body = String, content_type = "text/html")))]
pub async fn event_log_report(
    service: App,
    Path(path): Path<EventLogPath>,
    Query(request): Query<LogReportRequest>,
) -> Result<impl IntoResponse> {
    let (log, mut datasets) = (service.event_log(&path.id).await?, Vec::new());
    for name in request.dataset.iter().unique() {
        datasets.push(service.dataset(name).await?);
    }
    let warnings = service.name_keys(&log, &datasets).await?;
    let offered = service.store.recent_dataset_names().await?.into_iter().take(LISTED as usize).collect();
    let application = service.store.application_of_log(&log.id).await?;
    let page = LogPage::load(&service, &log.id, warnings).await?;
    scripted(move |nonce| LogPage { datasets: Some(offered), application, nonce: Some(nonce), ..page })
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct DatasetReportRequest {
    /// A key column whose distribution to show. Repeat it for a composite key.
    #[serde(default)]
    column: Vec<String>,
}

/// See a dataset's page
///
/// It shows the columns, the first rows, the warnings, and the hot keys of a column.
#[utoipa::path(get, path = "/v1/datasets/{dataset}/report", tag = "datasets", params(DatasetPath, DatasetReportRequest),
    responses((status = OK, description = "The page.", body = String, content_type = "text/html")))]
pub async fn dataset_report(
    service: App,
    Path(path): Path<DatasetPath>,
    Query(request): Query<DatasetReportRequest>,
) -> Result<impl IntoResponse> {
    let page = DatasetPage::load(&service, &path.dataset, request.column).await?;
    scripted(move |nonce| DatasetPage { nonce, ..page })
}

/// See an application's runs
///
/// It plots the time that each run took and lost, and leads to the worst stage and its fix.
#[utoipa::path(get, path = "/v1/applications/{id}/report", tag = "applications", params(ApplicationPath),
    responses((status = OK, description = "The page.", body = String, content_type = "text/html")))]
pub async fn application_report(service: App, Path(path): Path<ApplicationPath>) -> Result<impl IntoResponse> {
    page(ApplicationPage::load(&service, &path.id).await?)
}

#[derive(Template)]
#[template(path = "overview.html")]
struct OverviewPage {
    applications: Vec<Application>,
    alerts: Vec<AlertRecord>,
    sources: Sources,
    logs: Vec<EventLogRecord>,
    datasets: Vec<Dataset>,
    jobs: Vec<Job>,
    has_spark: bool,
    /// The most that each list holds.
    shown: i64,
    nonce: String,
}

/// Other parameters are ignored, as links to a home page often gain some.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct OverviewRequest {
    /// How many jobs, event logs and datasets to list, up to 3,200.
    #[param(default = 50)]
    show: Option<u16>,
}

/// Send files and a query from a browser
///
/// The home page. It also ranks the applications, and lists the jobs, event logs and datasets.
#[utoipa::path(get, path = "/", tag = "reports", params(OverviewRequest),
    responses((status = OK, description = "The page.", body = String, content_type = "text/html")))]
pub async fn overview(service: App, Query(request): Query<OverviewRequest>) -> Result<impl IntoResponse> {
    let shown = request.show.map_or(LISTED, i64::from).clamp(1, MAX_SHOWN);
    let newest = Page { before: i64::MAX, limit: shown };
    let datasets = service.store.datasets(newest).await?.into_iter().map(Dataset::from).collect();
    let jobs = service.store.jobs(newest, None).await?.into_iter().map(|record| Job::of(record, &service)).collect();
    let (logs, has_spark) = (service.store.event_logs(newest).await?, service.spark.is_some());
    let applications = service.store.applications(0, MAX_LISTED as i64).await?;
    let alerts = service.store.alerts(Page { limit: ALERTS_LISTED, ..newest }, None).await?;
    let sources = service.sources().await?;
    scripted(move |nonce| OverviewPage { applications, alerts, sources, logs, datasets, jobs, has_spark, shown, nonce })
}

impl Job {
    /// Its name, or else what it does.
    fn title(&self) -> String {
        let spec = &self.spec;
        let join = spec.join.as_ref().map(|join| format!(" join {}", join.with)).unwrap_or_default();
        let keys = spec
            .aggregate
            .as_ref()
            .filter(|aggregate| !aggregate.group_by.is_empty())
            .map(|aggregate| format!(" by {}", aggregate.group_by.join(", ")));
        let described = || format!("{}{join}{}", spec.from.as_deref().unwrap_or_default(), keys.unwrap_or_default());
        words::shorten(&spec.name.clone().or_else(|| spec.sql.clone()).unwrap_or_else(described), 90)
    }
}
