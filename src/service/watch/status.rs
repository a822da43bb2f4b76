//! How the sources and the webhooks are doing.

use std::sync::PoisonError;

use chrono::{DateTime, Utc};
use serde::Serialize;
use unskew_core::error::Result;
use utoipa::ToSchema;

use super::Watched;
use crate::service::{Service, store};

const FAILURES_LISTED: i64 = 20;

#[derive(Clone, Copy, Default, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = SourceState)]
pub enum State {
    /// Its first poll has not ended.
    #[default]
    Starting,
    Ok,
    Failing,
}

/// This starts anew with the service.
#[derive(Clone, Default, Serialize, ToSchema)]
#[schema(as = SourceProgress)]
pub struct Progress {
    pub status: State,
    /// Why its last poll failed.
    pub error: Option<String>,
    /// When its last poll ended.
    pub polled_at: Option<DateTime<Utc>>,
    /// The logs that have been found, and not read yet.
    pub logs_waiting: usize,
}

impl Progress {
    pub(super) fn record_poll(&mut self, error: Option<String>) {
        self.status = if error.is_some() { State::Failing } else { State::Ok };
        self.error = error;
        self.polled_at = Some(store::now());
    }
}

impl Watched {
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Progress) -> T) -> T {
        change(&mut self.progress.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

#[derive(Serialize, ToSchema)]
pub struct FailedLog {
    /// Its application and attempt, or its path within the folder.
    pub log: String,
    pub error: String,
    /// Null if it is read again only once it changes.
    pub next_try_at: Option<DateTime<Utc>>,
}

#[derive(Serialize, ToSchema)]
pub struct SourceStatus {
    /// The flag that names it: `history` or `watch`.
    pub kind: &'static str,
    pub location: String,
    #[serde(flatten)]
    pub progress: Progress,
    pub logs_read: u64,
    pub logs_failed: u64,
    /// The last 20 of those.
    pub failures: Vec<FailedLog>,
}

/// A `--notify` address.
#[derive(Serialize, ToSchema)]
pub struct ReceiverStatus {
    /// The rest of the address is a secret.
    pub host: String,
    pub alerts_waiting: u64,
    /// Why the last try failed, if it did.
    pub error: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Sources {
    /// In the order of their flags, with History Servers first.
    pub items: Vec<SourceStatus>,
    pub notify: Vec<ReceiverStatus>,
}

impl Service {
    pub async fn sources(&self) -> Result<Sources> {
        let mut sources = Sources { items: Vec::new(), notify: Vec::new() };
        for watched in &self.watch.sources {
            let progress = watched.update(|progress| progress.clone());
            let location = watched.source.location();
            let (logs_read, logs_failed) = self.store.count_source_logs(&location).await?;
            let failures =
                self.store.failed_source_logs(&location, FAILURES_LISTED).await?.into_iter().map(|log| FailedLog {
                    log: log.name,
                    error: log.error.unwrap_or_default(),
                    next_try_at: log.next_try_ms.and_then(DateTime::from_timestamp_millis),
                });
            let (kind, failures) = (watched.source.kind(), failures.collect());
            sources.items.push(SourceStatus { kind, location, progress, logs_read, logs_failed, failures });
        }
        for receiver in &self.watch.receivers {
            let alerts_waiting = self.store.count_deliveries(&receiver.id).await?;
            let error = receiver.last_error.lock().ok().and_then(|error| error.clone());
            sources.notify.push(ReceiverStatus { host: receiver.host(), alerts_waiting, error });
        }
        Ok(sources)
    }
}
