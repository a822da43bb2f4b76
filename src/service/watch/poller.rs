//! Reads each of a source's logs once. What has been read is stored with its diagnosis, so that holds across crashes.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use chrono::{DateTime, TimeDelta, Utc};
use futures::{StreamExt, stream};
use itertools::Itertools;
use unskew_core::error::Code;

use super::{Fault, Listed, LogSource, Watched, back_off};
use crate::service::{
    Service,
    store::{self, SourceLog},
};

/// One more than are diagnosed at once, so that a download or a write overlaps with that.
const LOGS_AT_ONCE: usize = 3;
const LOGS_PER_BATCH: usize = 32;
/// A log that comes late lies behind those that are known, so every so many polls the whole list is gone through.
const POLLS_PER_FULL_LIST: u32 = 10;
/// A log that has not ended is taken to be a killed driver's once it has stood still for this many polls.
const QUIET_POLLS: u32 = 10;
/// A source that is down is asked at least once in this many polls.
const LONGEST_PAUSE_IN_POLLS: u32 = 8;
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(24 * 3600);
const TRIES_OF_A_DAMAGED_COPY: u32 = 5;
/// During a long backlog, the ranking is brought up to date this often.
const REFRESH_PAUSE: Duration = Duration::from_secs(10);

fn before_now(time: Duration) -> DateTime<Utc> {
    let earlier = TimeDelta::from_std(time).ok().and_then(|time| store::now().checked_sub_signed(time));
    earlier.unwrap_or_default()
}

fn is_due(log: &Listed, known: Option<&SourceLog>, poll: Duration) -> bool {
    if let Some(known) = known.filter(|known| known.version == log.version) {
        return known.next_try_ms.is_some_and(|time| time <= store::now().timestamp_millis());
    }
    // An application that runs for weeks and is often idle must stand still for longer each time.
    let quiet =
        back_off(poll.saturating_mul(QUIET_POLLS), known.map_or(0, |known| known.tries) + 1, LONGEST_RETRY_PAUSE);
    log.is_complete || log.changed_at <= before_now(quiet)
}

impl Service {
    async fn fetch_and_store(&self, source: &dyn LogSource, log: &Listed, record: &SourceLog) -> Result<(), Fault> {
        let (files, download) = source.fetch(self, log).await?;
        let may_be_a_bad_copy = source.can_send_damaged_copies() && record.tries < TRIES_OF_A_DAMAGED_COPY;
        let diagnosis = self.diagnose(files).await.map_err(|error| match error.code {
            Code::UnreadableFile if may_be_a_bad_copy => Fault::OfLog(error.detail),
            Code::UnreadableFile | Code::LimitExceeded => Fault::Lasting(error.detail),
            _ => Fault::OfLog(error.detail),
        })?;
        drop(download);
        let stored = self.store_event_log(None, diagnosis, Some(record)).await;
        stored.map(drop).map_err(|error| Fault::OfSource(format!("A diagnosis cannot be stored: {error}")))
    }

    /// A fault of the log alone is recorded, and is no error here.
    async fn read_log(&self, source: &dyn LogSource, log: &Listed, known: Option<&SourceLog>) -> Result<(), String> {
        let now_ms = store::now().timestamp_millis();
        let mut record = SourceLog {
            source: source.location(),
            name: log.name.clone(),
            version: log.version.clone(),
            tries: known.map_or(0, |known| known.tries) + 1,
            log_id: known.map_or_else(|| store::new_id("log"), |known| known.log_id.clone()),
            tried_ms: now_ms,
            error: None,
            next_try_ms: None,
        };
        let pause = back_off(self.config.watching.poll, record.tries, LONGEST_RETRY_PAUSE);
        (record.error, record.next_try_ms) = match self.fetch_and_store(source, log, &record).await {
            Ok(()) => return Ok(()),
            Err(Fault::OfSource(fault)) => return Err(fault),
            Err(Fault::OfLog(fault)) => (Some(fault), Some(now_ms.saturating_add(pause.as_millis() as i64))),
            Err(Fault::Lasting(fault)) => (Some(fault), None),
        };
        tracing::warn!(source = record.source, log = ?record.name, error = ?record.error, "cannot read a watched log");
        self.store.save_source_log(&record).await.map_err(|error| error.detail)
    }

    /// A restarted History Server lists nothing at first, so what was read is forgotten only long after it has gone.
    /// A file that was never a log, such as one that was being copied, is forgotten at once.
    async fn forget_vanished(
        &self,
        location: &str,
        known: &HashMap<String, SourceLog>,
        listed: &[Listed],
    ) -> Result<(), String> {
        let cutoff_ms = before_now(self.config.watching.run_ttl).timestamp_millis();
        let names: HashSet<&str> = listed.iter().map(|log| &*log.name).collect();
        let is_done_with = |log: &&SourceLog| log.tried_ms < cutoff_ms || log.error.is_some() && log.tries == 1;
        let vanished = known.values().filter(|log| !names.contains(&*log.name)).filter(is_done_with);
        let vanished = vanished.map(|log| &*log.name).collect_vec();
        if listed.is_empty() || vanished.is_empty() {
            return Ok(());
        }
        self.store.forget_source_logs(location, &vanished).await.map_err(|error| error.detail)
    }

    async fn read_new_logs(&self, watched: &Watched, lists_all: bool) -> Result<(), String> {
        let source = &*watched.source;
        let poll = self.config.watching.poll;
        let known = self.store.source_logs(&source.location()).await.map_err(|error| error.detail)?;
        let known: HashMap<String, SourceLog> = known.into_iter().map(|log| (log.name.clone(), log)).collect();
        let listed = source.list(self, &|log| !lists_all && !is_due(log, known.get(&log.name), poll)).await?;
        if lists_all {
            self.forget_vanished(&source.location(), &known, &listed).await?;
        }
        // Oldest first, so that changes are seen in the order in which they happened.
        let due = listed.into_iter().filter(|log| is_due(log, known.get(&log.name), poll));
        let due = due.sorted_by(|a, b| (a.changed_at, &a.name).cmp(&(b.changed_at, &b.name)));
        watched.update(|progress| progress.logs_waiting = due.len());
        let mut refreshed = Instant::now();
        // A batch ends before a refresh starts, since a read that is left waiting could hold the database's one writer.
        for batch in due.collect_vec().chunks(LOGS_PER_BATCH) {
            let reads = batch.iter().map(|log| self.read_log(source, log, known.get(&log.name))).collect_vec();
            let outcomes: Vec<_> = stream::iter(reads).buffer_unordered(LOGS_AT_ONCE).collect().await;
            watched.update(|progress| progress.logs_waiting -= outcomes.iter().flatten().count());
            outcomes.into_iter().collect::<Result<(), String>>()?;
            if refreshed.elapsed() > REFRESH_PAUSE {
                self.refresh_applications().await.map_err(|error| error.detail)?;
                refreshed = Instant::now();
            }
        }
        Ok(())
    }

    async fn poll(&self, watched: &Watched, lists_all: bool) -> Result<(), String> {
        let outcome = self.read_new_logs(watched, lists_all).await;
        let config = &self.config.watching;
        // A change is told before the runs that show it can expire.
        let tidied = async {
            self.refresh_applications().await?;
            self.store.expire_runs(before_now(config.run_ttl), config.max_runs).await?;
            self.refresh_applications().await
        };
        outcome.and(tidied.await.map_err(|error| error.detail))
    }

    pub(super) async fn follow(&self, watched: &Watched) {
        let poll = self.config.watching.poll;
        let mut failures = 0;
        for round in (0..POLLS_PER_FULL_LIST).cycle() {
            let error = self.poll(watched, round == 0 || failures > 0).await.err();
            failures = if error.is_some() { failures + 1 } else { 0 };
            if let Some(error) = error.as_ref().filter(|_| failures == 1) {
                tracing::warn!(source = watched.source.location(), error, "cannot poll a source");
            }
            watched.update(|progress| progress.record_poll(error));
            tokio::time::sleep(back_off(poll, failures, poll.saturating_mul(LONGEST_PAUSE_IN_POLLS))).await;
        }
    }
}
