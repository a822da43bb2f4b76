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
    store::{self, EventLogRecord, SourceLog, StageRecord},
    uninterrupted,
};

impl Service {
    /// `files` are dropped once the `parts` have been read.
    pub async fn add_event_log(
        self: Arc<Self>,
        name: Option<String>,
        parts: Vec<InputFile>,
        files: impl Send + 'static,
    ) -> Result<EventLogRecord> {
        uninterrupted(async move {
            let diagnosis = self.diagnose(parts).await?;
            drop(files);
            let record = self.store_event_log(name, diagnosis, None).await?;
            self.refresh_applications().await?;
            Ok(record)
        })
        .await
    }

    pub(super) async fn diagnose(&self, parts: Vec<InputFile>) -> Result<Diagnosis> {
        let limits = self.ingest_limits();
        let _turn = self.conversions.acquire().await;
        self.work.spawn_blocking(move || unskew_eventlog::read(&parts, limits, &|_| Ok(()))).await?
    }

    /// It shows among the applications only once those have been refreshed.
    pub async fn store_event_log(
        &self,
        name: Option<String>,
        diagnosis: Diagnosis,
        watched: Option<&SourceLog>,
    ) -> Result<EventLogRecord> {
        let record = EventLogRecord {
            seq: 0,
            id: watched.map_or_else(|| store::new_id("log"), |watched| watched.log_id.clone()),
            name: name.map(|name| words::shorten(&name, 200)),
            diagnosis: diagnosis.headline(),
            overview: diagnosis.overview,
            created_at: store::now(),
        };
        self.store.add_event_log(&record, &diagnosis.stages, watched).await?;
        tracing::info!(event_log = record.id, stages = diagnosis.stages.len(), "event log added");
        Ok(record)
    }

    pub async fn delete_event_log(self: Arc<Self>, id: String) -> Result<()> {
        uninterrupted(async move {
            self.store.delete_event_log(&self.event_log(&id).await?.id).await?;
            self.refresh_applications().await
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
