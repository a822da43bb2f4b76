use askama::Template;
use axum::{
    extract::Path,
    http::header,
    response::{Html, IntoResponse},
};
use itertools::Itertools;
use serde::Deserialize;
use unskew_core::{
    error::Result,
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
    datasets::Dataset,
    event_logs::EventLogPath,
    extract::{MAX_LISTED, Query},
    jobs::{Job, JobPath},
};
use crate::{
    pages::{application::ApplicationPage, event_log::LogPage, outline, report::Report},
    service::{
        store::{AlertRecord, EventLogRecord, Page},
        watch::status::{Sources, State},
    },
};

const LISTED: i64 = 50;
const ALERTS_LISTED: i64 = 5;
/// The ranking shows this many applications until it is unfolded.
const RANKED_AT_FIRST: usize = 10;
const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'none'; frame-ancestors 'none'";

fn page(template: impl Template) -> Result<impl IntoResponse> {
    Ok(([(header::CONTENT_SECURITY_POLICY, POLICY)], Html(template.render()?)))
}

/// The browser runs only the script that bears this page's number, and lets it call only this service.
fn scripted<T: Template>(template: impl FnOnce(String) -> T) -> Result<impl IntoResponse> {
    let nonce = format!("{:032x}", rand::random::<u128>());
    let policy = format!("{POLICY}; script-src 'nonce-{nonce}'; connect-src 'self'");
    Ok(([(header::CONTENT_SECURITY_POLICY, policy)], Html(template(nonce).render()?)))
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
    /// The verdict about Spark, for a job in Spark's dialect that ran here. It comes first.
    fn verdict_on_spark(&self) -> Option<Verdict> {
        let is_led_by_advice =
            self.job.spec.speaks_spark() && !self.job.spec.is_on_spark() && self.job.spec.sql.is_some();
        self.advice.iter().flatten().next().filter(|_| is_led_by_advice)?.verdict
    }

    fn is_fixed_only_here(&self) -> bool {
        let is_fixed = self.job.summary.as_ref().is_some_and(|summary| summary.verdict == Some(Verdict::Fixed));
        is_fixed && self.advice.iter().flatten().any(|advice| advice.steps.iter().any(is_unfixable))
    }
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
    page(LogPage { datasets: Some(offered), application, ..LogPage::load(&service, &log.id, warnings).await? })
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
    nonce: String,
}

/// Send files and a query from a browser
///
/// The home page. It also ranks the applications, and lists the jobs, event logs and datasets.
#[utoipa::path(get, path = "/", tag = "reports", responses((status = OK, description = "The newest 50 of each.", body = String, content_type = "text/html")))]
pub async fn overview(service: App) -> Result<impl IntoResponse> {
    let newest = Page { before: i64::MAX, limit: LISTED };
    let datasets = service.store.datasets(newest).await?.into_iter().map(Dataset::from).collect();
    let jobs = service.store.jobs(newest, None).await?.into_iter().map(|record| Job::of(record, &service)).collect();
    let (logs, has_spark) = (service.store.event_logs(newest).await?, service.spark.is_some());
    let applications = service.store.applications(0, MAX_LISTED as i64).await?;
    let alerts = service.store.alerts(Page { limit: ALERTS_LISTED, ..newest }, None).await?;
    let sources = service.sources().await?;
    scripted(move |nonce| OverviewPage { applications, alerts, sources, logs, datasets, jobs, has_spark, nonce })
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
