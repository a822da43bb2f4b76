//! The HTTP API. Each handler's doc comment is its OpenAPI text.

mod access;
mod applications;
mod datasets;
mod event_logs;
mod export;
mod extract;
mod jobs;
mod layers;
mod openapi;
mod operations;
mod pages;
mod problem;
mod receive;
mod reports;
mod result;
mod sql_body;
mod stages;
mod upload;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Context;
use axum::{Router, serve::ListenerExt};
use tokio::{net::TcpListener, runtime::Handle, task::JoinSet};
use utoipa_axum::{router::OpenApiRouter, routes};
use utoipa_swagger_ui::SwaggerUi;

pub use self::{event_logs::EventLog, openapi::document};
use crate::{config::Config, process, service::Service};

/// How long requests in flight get to finish after a stop is asked for.
const GRACE: Duration = Duration::from_secs(3);

type App = axum::extract::State<Arc<Service>>;

fn routes() -> OpenApiRouter<Arc<Service>> {
    OpenApiRouter::new()
        .routes(routes!(upload::upload_dataset, datasets::list_datasets))
        .routes(routes!(datasets::get_dataset, datasets::delete_dataset))
        .routes(routes!(datasets::preview_dataset))
        .routes(routes!(datasets::dataset_keys))
        .routes(routes!(pages::dataset_report))
        .routes(routes!(event_logs::upload_event_log, event_logs::list_event_logs))
        .routes(routes!(event_logs::get_event_log, event_logs::delete_event_log))
        .routes(routes!(pages::event_log_report))
        .routes(routes!(stages::get_stage))
        .routes(routes!(stages::stage_keys))
        .routes(routes!(applications::list_applications))
        .routes(routes!(applications::get_application))
        .routes(routes!(pages::application_report))
        .routes(routes!(applications::list_alerts))
        .routes(routes!(applications::list_sources))
        .routes(routes!(jobs::submit_job, jobs::list_jobs))
        .routes(routes!(jobs::get_job, jobs::delete_job))
        .routes(routes!(jobs::cancel_job))
        .routes(routes!(result::job_result))
        .routes(routes!(reports::job_keys))
        .routes(routes!(reports::job_plan))
        .routes(routes!(reports::job_partitions))
        .routes(routes!(pages::job_report))
        .routes(routes!(export::job_advice))
        .routes(routes!(export::export_job))
        .routes(routes!(pages::overview))
        .routes(routes!(operations::health))
        .routes(routes!(operations::readiness))
        .routes(routes!(operations::prometheus))
}

fn router(service: &Arc<Service>) -> Router {
    // The validator is a public site, and would be sent this service's address.
    let settings = utoipa_swagger_ui::Config::from("/openapi.json").validator_url("none").try_it_out_enabled(true);
    let docs = SwaggerUi::new("/docs").url("/openapi.json", document()).config(settings);
    layers::around(routes().split_for_parts().0.with_state(service.clone()).merge(docs), service)
}

pub struct Server {
    pub address: SocketAddr,
    service: Arc<Service>,
    listener: TcpListener,
}

impl Server {
    pub async fn start(config: Config, work: &Handle) -> anyhow::Result<Self> {
        access::check_exposure(&config)?;
        let listen = config.listen;
        let service = Service::open(config, work.clone()).await?;
        let listener = TcpListener::bind(listen)
            .await
            .with_context(|| format!("cannot listen on {listen} (choose another address with --listen)"))?;
        Ok(Self { address: listener.local_addr()?, service, listener })
    }

    /// Serves and runs jobs until a signal comes or `done` resolves.
    pub async fn run(self, done: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
        let Self { address, service, listener } = self;
        let stop_requested = process::stop_requested()?;
        operations::record_metrics();
        let mut background = JoinSet::new();
        for _ in 0..service.config.workers {
            background.spawn(service.clone().work_on_jobs());
        }
        if let Some(age) = service.config.limits.result_ttl {
            background.spawn(service.clone().expire_results(age));
        }
        service.start_watching(&mut background);
        let listener = listener.tap_io(|connection| drop(connection.set_nodelay(true)));
        let serving =
            axum::serve(listener, router(&service)).with_graceful_shutdown(service.stopping.clone().cancelled_owned());
        background.spawn(async { drop(serving.await) });
        println!("unskew is listening on http://{address}");

        let outcome = tokio::select! {
            outcome = done => outcome,
            () = stop_requested => Ok(()),
        };
        tracing::info!("stopping; running jobs go back in the queue");
        service.stopping.cancel();
        // Whatever is cut off here was never acknowledged.
        let _ = tokio::time::timeout(GRACE, background.join_all()).await;
        let _ = tokio::time::timeout(GRACE, service.store.close()).await;
        outcome
    }
}
