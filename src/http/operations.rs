//! Probes and metrics.

use std::{sync::LazyLock, time::Duration};

use axum::{Json, http::header, response::IntoResponse};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use serde::Serialize;
use unskew_core::error::{Code, Result};
use utoipa::ToSchema;

use super::App;
use crate::service::store::Status;

/// An S3 client would go on trying for minutes.
const STORE_PATIENCE: Duration = Duration::from_secs(4);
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
/// It is a 503 when the database, the data directory or the object store fails, or the cluster has
/// no scheduler or no executor.
#[utoipa::path(get, path = "/readyz", tag = "operations", responses((status = OK, description = "They can.", body = Health)))]
pub async fn readiness(service: App) -> Result<Json<Health>> {
    let storage = service.store.instance().await.and_then(|_| service.files.scratch());
    let scratch =
        storage.map_err(|error| Code::Unavailable.because(format!("The data directory does not work: {error}")))?;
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
    Ok((
        [(header::CONTENT_TYPE, "text/plain; version=0.0.4")],
        METRICS.as_ref().map(PrometheusHandle::render).unwrap_or_default(),
    ))
}
