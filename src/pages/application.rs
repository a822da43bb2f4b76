//! An application's page: its runs as bars, its worst stage with the fix, and its alerts.

use askama::Template;
use unskew_core::{error::Result, words};
use unskew_eventlog::{
    fleet::{Application, trend::Trend},
    report::Stage,
};

use super::prose::prose;
use crate::service::{
    Service,
    applications::HistoryEntry,
    store::{AlertRecord, Page},
};

const MAX_RUNS_SHOWN: usize = 90;
const MAX_ALERTS_SHOWN: i64 = 20;
/// With fewer runs than this, the bars do not get any wider.
const MIN_SLOTS: usize = 14;
const PLOT_HEIGHT: f64 = 120.0;

#[derive(Template)]
#[template(path = "application.html")]
pub struct ApplicationPage {
    application: Application,
    /// The newest runs, oldest first.
    history: Vec<HistoryEntry>,
    worst: Option<Stage>,
    alerts: Vec<AlertRecord>,
}

/// `x` and `width` are percentages, and the heights are pixels.
struct RunBar<'a> {
    entry: &'a HistoryEntry,
    x: f64,
    width: f64,
    height: f64,
    lost_height: f64,
}

impl ApplicationPage {
    pub async fn load(service: &Service, id: &str) -> Result<Self> {
        let application = service.application(id).await?;
        let mut history = service.history(&application).await?;
        history.drain(..history.len().saturating_sub(MAX_RUNS_SHOWN));
        let worst = match &application.worst {
            Some(worst) => service.store.stage(&worst.event_log, worst.stage, Some(worst.attempt)).await?,
            None => None,
        };
        let alerts =
            service.store.alerts(Page { before: i64::MAX, limit: MAX_ALERTS_SHOWN }, Some(&application.id)).await?;
        Ok(Self { application, history, worst: worst.map(|record| record.stage), alerts })
    }

    fn longest_seconds(&self) -> f64 {
        self.history.iter().map(|entry| entry.run.seconds).fold(0.001, f64::max)
    }

    fn bars(&self) -> Vec<RunBar<'_>> {
        let slot = 100.0 / self.history.len().max(MIN_SLOTS) as f64;
        let longest = self.longest_seconds();
        let pixels = |seconds: f64| (seconds / longest * PLOT_HEIGHT).ceil();
        let bars = self.history.iter().enumerate().map(|(position, entry)| RunBar {
            entry,
            x: (position as f64 * slot * 100.0).round() / 100.0,
            width: (slot * 84.0).round() / 100.0,
            height: pixels(entry.run.seconds),
            lost_height: pixels(entry.run.seconds_lost.min(entry.run.seconds)),
        });
        bars.collect()
    }

    fn verdict(&self) -> String {
        let lost = words::duration(self.application.last_seconds_lost * 1000.0);
        match self.application.trend {
            Trend::Steady | Trend::Even if self.application.last_is_incomplete => {
                format!("Its last run failed, or its log is cut off. It had lost {lost} to skew by then.")
            }
            Trend::New => format!("Its last run has new skew, which cost {lost}."),
            Trend::Worse => format!("Its skew has grown, and cost the last run {lost}."),
            Trend::Steady => format!("Its skew has not changed. The last run lost {lost}."),
            Trend::Better => format!("Its skew has shrunk, and cost the last run {lost}."),
            Trend::Fixed => "Its skew is fixed in the last run.".into(),
            Trend::Even => "Its last run lost little or no time to skew.".into(),
        }
    }
}

impl HistoryEntry {
    fn started(&self) -> String {
        self.run.started_at.map_or("an unknown time".into(), |start| start.format("%Y-%m-%d %H:%M").to_string())
    }
}
