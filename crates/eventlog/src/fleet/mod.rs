//! Recurring jobs. A `run` is cut down to a summary, `trend` compares the runs of one application, and `alert` words
//! the changes. The service and the commands rank applications by the same figures.

pub mod alert;
mod run;
#[cfg(test)]
mod tests;
pub mod trend;

use chrono::{DateTime, Utc};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use unskew_core::words;
use utoipa::ToSchema;

pub use self::run::{Run, RunSummary, Worst};
use self::trend::Trend;
use crate::names;

/// A recurring job: the runs whose names differ only in dates, numbers and ids. This is stored.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[schema(as = ApplicationSummary)]
pub struct Application {
    pub id: String,
    pub name: String,
    pub runs: usize,
    /// Over all its runs.
    pub seconds_lost: f64,
    pub idle_core_hours: f64,
    pub last_seconds_lost: f64,
    /// Whether its last run failed or its log is cut off, so that it may have lost more.
    pub last_is_incomplete: bool,
    /// How long its last run took.
    pub last_seconds: f64,
    pub last_started_at: Option<DateTime<Utc>>,
    /// That of its last run.
    pub trend: Trend,
    /// In the last run that had skew. Null if none had.
    pub worst: Option<Worst>,
}

/// Sums over an application's runs.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub runs: usize,
    pub seconds_lost: f64,
    pub idle_core_hours: f64,
}

impl Application {
    /// `recent` are its newest runs, oldest first, and `trend` is that of the last.
    pub fn of(recent: &[RunSummary], totals: Totals, trend: Trend) -> Option<Self> {
        let last = recent.last()?;
        let name = names::for_display(&last.run.name);
        let with_skew = || recent.iter().rev().filter(|summary| summary.run.worst.is_some());
        let last_with_skew = with_skew().find(|summary| summary.has_notable_skew()).or_else(|| with_skew().next());
        Some(Self {
            id: last.application(),
            name: if name.is_empty() { "(no name)".into() } else { name },
            runs: totals.runs,
            seconds_lost: (totals.seconds_lost * 1e3).round() / 1e3,
            idle_core_hours: (totals.idle_core_hours * 1e6).round() / 1e6,
            last_seconds_lost: last.run.seconds_lost,
            last_is_incomplete: !last.run.complete,
            last_seconds: last.run.seconds,
            last_started_at: last.run.started_at,
            trend,
            worst: last_with_skew.and_then(|summary| summary.run.worst.clone()),
        })
    }

    /// Such as "4.4 s", or "0 ms (incomplete)".
    pub fn last_lost_text(&self) -> String {
        let note = if self.last_is_incomplete { " (incomplete)" } else { "" };
        format!("{}{note}", words::duration(self.last_seconds_lost * 1000.0))
    }

    /// Such as "1.5", or "<0.1".
    pub fn idle_core_hours_text(&self) -> String {
        match self.idle_core_hours {
            0.0 => "0".into(),
            ..0.1 => "<0.1".into(),
            hours => format!("{hours:.1}"),
        }
    }
}

/// Groups runs into applications, worst first. Of two logs of one run, the longer counts.
pub fn rank(runs: Vec<RunSummary>) -> Vec<Application> {
    let longest_first = runs.into_iter().sorted_by(|a, b| b.run.seconds.total_cmp(&a.run.seconds));
    let in_order = longest_first.unique_by(RunSummary::identity).sorted_by_key(|summary| summary.run.started_at);
    let of_runs = |runs: Vec<RunSummary>| {
        let totals = Totals {
            runs: runs.len(),
            seconds_lost: runs.iter().map(|summary| summary.run.seconds_lost).sum(),
            idle_core_hours: runs.iter().map(|summary| summary.run.idle_core_hours).sum(),
        };
        Application::of(&runs, totals, trend::judge(&runs).last()?.trend)
    };
    let applications = in_order.into_group_map_by(RunSummary::application).into_values().filter_map(of_runs);
    applications.sorted_by(|a, b| b.seconds_lost.total_cmp(&a.seconds_lost).then(a.name.cmp(&b.name))).collect()
}
