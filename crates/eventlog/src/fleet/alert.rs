//! The changes in an application that people are told of.

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};
use unskew_core::words::{self, one_line, percent};
use utoipa::ToSchema;

use super::{
    Application,
    run::{Run, RunSummary, Worst},
    trend::{CHANGE_IN_TIME, Judgement, Trend},
};

const MAX_AGE_OF_NEWS: TimeDelta = TimeDelta::days(7);

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = AlertKind)]
pub enum Kind {
    #[default]
    New,
    Worse,
    /// Another partition is hot, so a patch that lists keys needs renewing.
    Moved,
    Fixed,
}

/// A change in an application's skew. This is stored.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Change {
    pub kind: Kind,
    /// What happened, where, and what to do next.
    pub text: String,
    /// The log of the run that changed.
    pub event_log: String,
    pub started_at: Option<DateTime<Utc>>,
    pub seconds_lost: f64,
    /// In a typical run before the change.
    pub seconds_lost_before: f64,
    /// For `fixed`, the stage that had the skew in that earlier run.
    pub worst: Option<Worst>,
}

fn lost(run: &Run) -> String {
    words::duration(run.seconds_lost * 1000.0)
}

fn text(name: &str, kind: Kind, judgement: &Judgement, now: &Run, before: &Run) -> String {
    let when =
        now.started_at.map_or("A run".into(), |start| format!("The run of {} UTC", start.format("%Y-%m-%d %H:%M")));
    let when = if now.name == name { when } else { format!("{when} ({})", words::shorten(&now.name, 100)) };
    let place = |run: &Run| {
        run.worst.as_ref().map(|worst| format!("stage {} ({})", worst.stage, worst.place())).unwrap_or_default()
    };
    let cost = match now.complete {
        true => format!(
            "{when} lost {}, {} of its time, most of it in {}",
            lost(now),
            percent(now.seconds_lost / now.seconds.max(0.001)),
            place(now)
        ),
        false => {
            format!("{when} failed or was killed, and had lost {} by then, most of it in {}", lost(now), place(now))
        }
    };
    let next = "The run's report has the fix.";
    one_line(&match (kind, judgement.moved) {
        (Kind::Fixed, _) => {
            let place = before.worst.as_ref().map(Worst::place).unwrap_or_default();
            format!(
                "The skew in {name} is fixed ({place}). {when} lost {} to skew, where a typical earlier run lost {}.",
                lost(now),
                lost(before)
            )
        }
        (Kind::Moved, Some((from, to))) => format!(
            "The skew in {name} has moved from {from} to {to}, so another key is hot. {cost}. If a patch lists hot keys, renew it."
        ),
        (Kind::Worse, _) => {
            format!("The skew in {name} has grown. {cost}. A typical earlier run lost {}. {next}", lost(before))
        }
        _ => format!("{name} has new skew. {cost}. {next}"),
    })
}

impl Change {
    /// An application's first run is no change, since there is nothing to hold it against.
    fn of(name: &str, runs: &[RunSummary], position: usize, judgement: &Judgement) -> Option<Self> {
        let kind = match judgement.trend {
            Trend::New => Kind::New,
            Trend::Worse => Kind::Worse,
            Trend::Fixed => Kind::Fixed,
            _ => judgement.moved.map(|_| Kind::Moved)?,
        };
        let (now, before) = (&runs[position].run, &runs[judgement.against?].run);
        Some(Self {
            kind,
            text: text(name, kind, judgement, now, before),
            event_log: now.event_log.clone(),
            started_at: now.started_at,
            seconds_lost: now.seconds_lost,
            seconds_lost_before: before.seconds_lost,
            worst: if kind == Kind::Fixed { before } else { now }.worst.clone(),
        })
    }

    /// A change that lies further back, as in the history of a source that is read for the first time, is only listed.
    pub fn is_news_for(&self, application: &Application) -> bool {
        self.started_at.zip(application.last_started_at).is_none_or(|(start, last)| last - start <= MAX_AGE_OF_NEWS)
    }

    /// A log that comes late, or an old run that is dropped, can make another run look like the one that changed.
    fn repeats(&self, last: &Self) -> bool {
        let is_same_trouble = self.seconds_lost < CHANGE_IN_TIME * last.seconds_lost;
        self.started_at <= last.started_at
            || match self.kind {
                Kind::New | Kind::Worse => matches!(last.kind, Kind::New | Kind::Worse) && is_same_trouble,
                Kind::Fixed => last.kind == Kind::Fixed,
                Kind::Moved => false,
            }
    }
}

/// The changes in these runs that come after `last`, which is the newest that has been told.
pub fn untold(name: &str, runs: &[RunSummary], judgements: &[Judgement], last: Option<&Change>) -> Vec<Change> {
    let mut changes: Vec<Change> = Vec::new();
    for change in
        judgements.iter().enumerate().filter_map(|(position, judgement)| Change::of(name, runs, position, judgement))
    {
        if !changes.last().or(last).is_some_and(|last| change.repeats(last)) {
            changes.push(change);
        }
    }
    changes
}
