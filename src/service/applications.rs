//! Recurring jobs, their history, and their alerts.

use chrono::{DateTime, Utc};
use serde::Serialize;
use unskew_core::{
    error::{Code, Result},
    words::quoted,
};
use unskew_eventlog::{
    fleet::{
        Application, Run, RunSummary,
        alert::Change,
        trend::{self, Trend},
    },
    report::MAX_STAGES_LISTED,
};
use utoipa::ToSchema;

use super::{Service, store::AlertRecord};

#[derive(Serialize, ToSchema)]
pub struct HistoryEntry {
    #[serde(flatten)]
    pub run: Run,
    pub trend: Trend,
}

/// A change in an application's skew. `--notify` gets this too.
#[derive(Serialize, ToSchema)]
pub struct Alert {
    pub id: String,
    /// The application's id.
    pub application: String,
    /// The application's name.
    pub name: String,
    #[serde(flatten)]
    pub change: Change,
    pub created_at: DateTime<Utc>,
}

impl From<AlertRecord> for Alert {
    fn from(record: AlertRecord) -> Self {
        let AlertRecord { id, application_id, application_name, change, created_at, .. } = record;
        Self { id, application: application_id, name: application_name, change, created_at }
    }
}

impl Service {
    /// Takes in the logs that an older release stored, and those that a crash left out of their applications.
    pub(super) async fn recover_applications(&self) -> Result<()> {
        for log in self.store.logs_without_a_run().await? {
            let stages = self.store.worst_stages(&log.id, MAX_STAGES_LISTED).await?;
            self.store.add_run(&RunSummary::of(&log.id, &log.overview, stages.iter()), log.created_at).await?;
        }
        self.refresh_applications().await
    }

    pub(super) async fn refresh_applications(&self) -> Result<()> {
        let receivers = &self.watch.receivers;
        self.store.refresh_applications(&Vec::from_iter(receivers.iter().map(|receiver| receiver.id.clone()))).await?;
        receivers.iter().for_each(|receiver| receiver.alerts_queued.notify_one());
        Ok(())
    }

    pub async fn application(&self, id: &str) -> Result<Application> {
        self.store.application(id).await?.ok_or_else(|| {
            Code::ApplicationNotFound
                .because(format!("There is no application {}. GET /v1/applications lists them.", quoted(id)))
        })
    }

    /// Oldest first.
    pub async fn history(&self, application: &Application) -> Result<Vec<HistoryEntry>> {
        let runs = self.store.recent_runs(&application.id).await?;
        let judged = trend::judge(&runs).into_iter().zip(runs);
        Ok(judged.map(|(judgement, summary)| HistoryEntry { run: summary.run, trend: judgement.trend }).collect())
    }
}
