//! Probes and metrics.

use std::{sync::LazyLock, time::Duration};

use axum::{Json, http::header, response::IntoResponse};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use serde::Serialize;
use unskew_core::error::{Code, Result};
use utoipa::ToSchema;

use super::App;
use crate::service::{Service, store::Status, watch::status::State};

/// An S3 client would go on trying for minutes.
const STORE_PATIENCE: Duration = Duration::from_secs(4);
/// Only the worst applications have gauges, so that the number of series has a bound.
const MAX_APPLICATIONS_IN_METRICS: i64 = 250;
const SECONDS: [f64; 12] = [0.001, 0.005, 0.025, 0.1, 0.5, 2.0, 10.0, 30.0, 120.0, 600.0, 3600.0, 21_600.0];

static METRICS: LazyLock<Option<PrometheusHandle>> =
    LazyLock::new(|| PrometheusBuilder::new().set_buckets(&SECONDS).ok()?.install_recorder().ok());

pub fn record_metrics() {
    let Some(handle) = METRICS.as_ref() else { return };
    // Samples pile up until they are folded into buckets, and nobody may ever scrape.
    tokio::spawn(async {
        loop {
            tokio::time::sleep(Duration::from_secs(5)).await;
            handle.run_upkeep();
        }
    });
}

#[derive(Serialize, ToSchema)]
pub struct Health {
    status: &'static str,
    version: &'static str,
}

const HEALTHY: Health = Health { status: "ok", version: env!("CARGO_PKG_VERSION") };

/// Check that the process is up
#[utoipa::path(get, path = "/healthz", tag = "operations", responses((status = OK, description = "It is.", body = Health)))]
pub async fn health() -> Json<Health> {
    Json(HEALTHY)
}

/// Check that jobs can run
///
/// It is a 503 when the database, the data directory or the object store fails, the disk is full, or the
/// cluster has no scheduler or no executor.
#[utoipa::path(get, path = "/readyz", tag = "operations", responses((status = OK, description = "They can.", body = Health)))]
pub async fn readiness(service: App) -> Result<Json<Health>> {
    let storage = service.store.instance().await.and_then(|_| service.files.scratch());
    let scratch =
        storage.map_err(|error| Code::Unavailable.because(format!("The data directory does not work: {error}")))?;
    service.files.check_space(&scratch).await.map_err(|error| Code::Unavailable.because(error.detail))?;
    let fault = match tokio::time::timeout(STORE_PATIENCE, service.files.check_store(&scratch)).await {
        Ok(outcome) => outcome.err().map(|error| error.detail),
        Err(_) => Some("it does not answer.".into()),
    };
    if let Some(fault) = fault {
        return Err(Code::Unavailable.because(format!("The store (--store) does not work: {fault}")));
    }
    if let Some(cluster) = &service.cluster {
        cluster.check().await?;
    }
    Ok(Json(HEALTHY))
}

/// Read the metrics
#[utoipa::path(get, path = "/metrics", tag = "operations",
    responses((status = OK, description = "In Prometheus's text format.", body = String, content_type = "text/plain")))]
pub async fn prometheus(service: App) -> Result<impl IntoResponse> {
    metrics::gauge!("unskew_jobs_queued").set(service.store.count_jobs(Status::Queued).await? as f64);
    metrics::gauge!("unskew_jobs_running").set(service.store.count_jobs(Status::Running).await? as f64);
    let text = METRICS.as_ref().map(PrometheusHandle::render).unwrap_or_default() + &fleet_metrics(&service).await?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], text))
}

/// These have a recorder of their own for each scrape, so that an application's series ends when it drops out.
async fn fleet_metrics(service: &Service) -> Result<String> {
    let applications = service.store.applications(0, MAX_APPLICATIONS_IN_METRICS).await?;
    let sources = service.sources().await?;
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || {
        for application in applications {
            let labels = [("application", application.name), ("id", application.id)];
            metrics::gauge!("unskew_application_seconds_lost", &labels).set(application.seconds_lost);
            metrics::gauge!("unskew_application_last_seconds_lost", &labels).set(application.last_seconds_lost);
        }
        for source in sources.items {
            let labels = [("source", source.location)];
            metrics::gauge!("unskew_source_up", &labels).set(u8::from(source.progress.status != State::Failing));
            metrics::gauge!("unskew_source_logs_failed", &labels).set(source.logs_failed as f64);
        }
        let alerts_waiting: u64 = sources.notify.iter().map(|receiver| receiver.alerts_waiting).sum();
        metrics::gauge!("unskew_alerts_waiting").set(alerts_waiting as f64);
    });
    Ok(recorder.handle().render())
}
