//! Follows History Servers and folders of event logs, and sends alerts.
//!
//! A source, from `history` or `folder`, lists its logs and fetches one. `poller` decides which to read and when, and
//! `notify` delivers the alerts that they lead to. Every address here comes from the operator, never from a request.

mod client;
mod download;
mod folder;
mod history;
mod notify;
mod poller;
pub mod status;

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use itertools::Itertools;
use tokio::task::JoinSet;
use unskew_core::files::InputFile;

use self::{folder::Folder, history::HistoryServer, notify::Receiver, status::Progress};
use super::{Service, store::Scratch};
use crate::config::Watching;

/// One log, as its source lists it.
struct Listed {
    /// It stays the same while the log grows.
    name: String,
    /// It changes whenever the log does.
    version: String,
    is_complete: bool,
    changed_at: DateTime<Utc>,
    /// What the source needs to fetch it: the paths of its files, or its application and attempt.
    parts: Vec<String>,
}

/// Why a log could not be fetched, as a sentence.
enum Fault {
    /// The other logs would fail too.
    OfSource(String),
    /// It may go away.
    OfLog(String),
    /// It stays until the log changes.
    Lasting(String),
}

/// A log's files on the local disk, and the folder that holds them if they were downloaded.
type Fetched = (Vec<InputFile>, Option<Scratch>);

#[async_trait]
trait LogSource: Send + Sync {
    /// The flag that names it.
    fn kind(&self) -> &'static str;

    /// It has no credentials in it, and is stored.
    fn location(&self) -> String;

    /// A source that lists its newest logs first may stop once `is_known` holds for a whole page of them.
    async fn list(
        &self,
        service: &Service,
        is_known: &(dyn for<'a> Fn(&'a Listed) -> bool + Sync),
    ) -> Result<Vec<Listed>, String>;

    async fn fetch(&self, service: &Service, log: &Listed) -> Result<Fetched, Fault>;

    /// Whether a log that cannot be read is worth fetching again, though it has not changed.
    fn can_send_damaged_copies(&self) -> bool {
        false
    }
}

struct Watched {
    source: Box<dyn LogSource>,
    progress: Mutex<Progress>,
}

pub struct Watch {
    sources: Vec<Watched>,
    pub(super) receivers: Vec<Receiver>,
}

impl Watch {
    pub fn new(config: &Watching) -> anyhow::Result<Self> {
        let mut sources: Vec<Box<dyn LogSource>> = Vec::new();
        for (position, url) in config.history.iter().enumerate() {
            sources.push(Box::new(HistoryServer::new(url, position, config)?));
        }
        for path in &config.watch {
            sources.push(Box::new(Folder::new(path)?));
        }
        let sources = sources.into_iter().unique_by(|source| source.location());
        Ok(Self {
            sources: sources.map(|source| Watched { source, progress: Mutex::default() }).collect(),
            receivers: config.notify.iter().unique().map(|url| Receiver::new(url, config)).try_collect()?,
        })
    }
}

/// `first`, doubled for each failure after the first, up to `longest`.
fn back_off(first: Duration, failures: u32, longest: Duration) -> Duration {
    first.saturating_mul(1 << failures.saturating_sub(1).min(20)).min(longest.max(first))
}

impl Service {
    /// The tasks run until the service stops.
    pub fn start_watching(self: &Arc<Self>, tasks: &mut JoinSet<()>) {
        for position in 0..self.watch.sources.len() {
            let service = self.clone();
            tasks.spawn(async move {
                service.stopping.run_until_cancelled(service.follow(&service.watch.sources[position])).await;
            });
        }
        for position in 0..self.watch.receivers.len() {
            let service = self.clone();
            tasks.spawn(async move {
                service.stopping.run_until_cancelled(service.deliver_to(&service.watch.receivers[position])).await;
            });
        }
    }
}
