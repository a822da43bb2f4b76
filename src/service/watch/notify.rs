//! Sends alerts to a webhook, in order and at least once each.

use std::{sync::Mutex, time::Duration};

use reqwest::{Client, StatusCode};
use tokio::sync::Notify;
use unskew_core::error::Result;
use unskew_eventlog::{fleet::alert::Kind, names};
use url::Url;

use super::{
    back_off,
    client::{cause_of, client_for, parse_url},
};
use crate::{
    config::Watching,
    service::{
        Service,
        applications::Alert,
        store::{self, AlertRecord},
    },
};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// An alert is given up once it has failed and is this old.
const PATIENCE: chrono::TimeDelta = chrono::TimeDelta::days(3);
/// If the receiver objects to an alert's content this often, the alert makes way for those behind it.
const MAX_REJECTIONS: u32 = 5;

pub struct Receiver {
    /// A hash of its address.
    pub id: String,
    url: Url,
    client: Client,
    pub alerts_queued: Notify,
    pub(super) last_error: Mutex<Option<String>>,
}

impl Receiver {
    pub fn new(url: &str, config: &Watching) -> anyhow::Result<Self> {
        let url = parse_url(url, "--notify", "https://hooks.slack.com/services/…")?;
        let client = client_for(&url, config)?;
        Ok(Self {
            id: names::hash(url.as_str()),
            url,
            client,
            alerts_queued: Notify::new(),
            last_error: Mutex::default(),
        })
    }

    /// The part of its address that is no secret.
    pub fn host(&self) -> String {
        self.url.origin().ascii_serialization()
    }

    async fn send(&self, alert: &Alert) -> Result<(), (Option<StatusCode>, String)> {
        let answer = self.client.post(self.url.clone()).json(alert).send().await;
        let status = answer.map_err(|error| (None, format!("It cannot be reached: {}.", cause_of(error))))?.status();
        if status.is_success() { Ok(()) } else { Err((Some(status), format!("It answered {status}."))) }
    }
}

/// In Slack's text, `<…>` makes a link or calls a whole channel, and a job's name must do neither.
fn escaped_for_slack(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

impl Service {
    /// It is `None` if the skew is too small to tell anyone.
    fn notification(&self, record: &AlertRecord) -> Option<Alert> {
        let config = &self.config.watching;
        let mut alert = Alert::from(record.clone());
        let change = &mut alert.change;
        let page = match change.kind {
            Kind::Fixed => format!("v1/applications/{}/report", alert.application),
            _ => format!("v1/event-logs/{}/report", change.event_log),
        };
        let link = config.public_url.as_ref().map(|base| format!(" {}/{page}", base.as_str().trim_end_matches('/')));
        change.text = escaped_for_slack(&change.text) + &link.unwrap_or_default();
        let cost = change.seconds_lost.max(change.seconds_lost_before);
        config.notify_over.is_none_or(|least| cost > least.as_secs_f64()).then_some(alert)
    }

    async fn deliver(&self, receiver: &Receiver, record: &AlertRecord) {
        let Some(alert) = self.notification(record) else { return };
        for tries in 1.. {
            let outcome = receiver.send(&alert).await;
            if let Ok(mut last_error) = receiver.last_error.lock() {
                *last_error = outcome.clone().err().map(|(_, error)| error);
            }
            let Err((status, error)) = outcome else { return };
            let is_rejected =
                status.is_some_and(|status| [400, 413, 422].contains(&status.as_u16())) && tries >= MAX_REJECTIONS;
            if is_rejected || store::now() - record.created_at > PATIENCE {
                return tracing::error!(receiver = receiver.host(), alert = record.id, error, "an alert is given up");
            }
            tracing::warn!(receiver = receiver.host(), alert = record.id, error, "an alert will be sent again");
            tokio::time::sleep(back_off(FIRST_PAUSE, tries, LONGEST_PAUSE)).await;
        }
    }

    pub(super) async fn deliver_to(&self, receiver: &Receiver) {
        loop {
            match self.store.next_delivery(&receiver.id).await {
                Ok(Some(record)) => {
                    self.deliver(receiver, &record).await;
                    // Moving on before this is stored would send the same alert again and again.
                    while let Err(error) = self.store.end_delivery(&receiver.id, &record).await {
                        tracing::error!(%error, "cannot record that an alert was sent");
                        tokio::time::sleep(LONGEST_PAUSE).await;
                    }
                }
                Ok(None) => receiver.alerts_queued.notified().await,
                Err(error) => {
                    tracing::error!(%error, "cannot take an alert from the queue");
                    tokio::time::sleep(LONGEST_PAUSE).await;
                }
            }
        }
    }
}
