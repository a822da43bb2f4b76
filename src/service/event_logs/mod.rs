//! Adding and finding event logs, and their stages.

pub mod keys;
mod on_dataset;
mod on_spark;

use std::sync::Arc;

use unskew_core::{
    error::{Code, Result},
    files::InputFile,
    words::{self, quoted},
};
use unskew_eventlog::report::Diagnosis;

use crate::service::{
    Service,
    store::{self, EventLogRecord, StageRecord},
    uninterrupted,
};

impl Service {
    /// `files` are dropped once the `parts` have been read.
    pub async fn add_event_log(
        self: Arc<Self>,
        name: Option<String>,
        parts: Vec<InputFile>,
        files: impl Send + 'static,
        progress: impl Fn(u64) + Send + 'static,
    ) -> Result<EventLogRecord> {
        uninterrupted(async move {
            let (limits, _turn) = (self.ingest_limits(), self.conversions.acquire().await);
            let progress = move |bytes| {
                progress(bytes);
                Ok(())
            };
            let diagnosis =
                self.work.spawn_blocking(move || unskew_eventlog::read(&parts, limits, &progress)).await??;
            drop(files);
            let worst = diagnosis.worst_stages();
            let Diagnosis { overview, stages } = diagnosis;
            let (id, name) = (store::new_id("log"), name.map(|name| words::shorten(&name, 200)));
            let record = EventLogRecord {
                seq: 0,
                id,
                name,
                diagnosis: unskew_eventlog::headline(overview.seconds, &worst),
                overview,
                created_at: store::now(),
            };
            self.store.add_event_log(&record, &stages).await?;
            tracing::info!(event_log = record.id, stages = stages.len(), "event log added");
            Ok(record)
        })
        .await
    }

    pub async fn event_log(&self, id: &str) -> Result<EventLogRecord> {
        let missing = || {
            Code::EventLogNotFound
                .because(format!("There is no event log {}. GET /v1/event-logs lists them.", quoted(id)))
        };
        self.store.event_log(id).await?.ok_or_else(missing)
    }

    pub async fn stage(&self, log: &EventLogRecord, stage: u32, attempt: Option<u32>) -> Result<StageRecord> {
        self.store.stage(&log.id, stage, attempt).await?.ok_or_else(|| {
            let attempt = attempt.map(|attempt| format!(" with attempt {attempt}")).unwrap_or_default();
            Code::StageNotFound
                .because(format!("The log has no stage {stage}{attempt}. Stages that Spark skipped are not kept."))
        })
    }
}
