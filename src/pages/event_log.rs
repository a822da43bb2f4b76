//! An event log's page: the stages on a time line, and the tasks of the worst.

use askama::Template;
use itertools::Itertools;
use unskew_core::{error::Result, skew::report::Basis, words};
use unskew_eventlog::{
    report::{Kind, MAX_STAGES_LISTED, Stage, to_explain},
    task::{self, Task},
};

use super::{
    charts::{Bars, Series, on_one_scale},
    prose::{first_sentence, prose},
};
use crate::service::{
    Service,
    store::{EventLogRecord, StageRecord},
};

const MAX_DETAILED: usize = 8;
const MAX_ON_THE_LINE: usize = 40;
const MAX_CHARTED_TASKS: usize = 2_000_000;

#[derive(Template)]
#[template(path = "event_log.html")]
pub struct LogPage {
    pub log: EventLogRecord,
    pub warnings: Vec<String>,
    /// Those that are not even, worst first.
    pub troubled: Vec<Stage>,
    pub details: Vec<Detail>,
    pub line: Vec<Span>,
    /// Those to offer for naming a key, if a service shows the page.
    pub datasets: Option<Vec<String>>,
    /// The id of the recurring job that it is a run of, if a service shows the page.
    pub application: Option<String>,
    /// That of the page's script, if a service shows the page.
    pub nonce: Option<String>,
}

pub struct Detail {
    pub stage: Stage,
    pub charts: Vec<Bars>,
}

/// A stage on the time line, in percent of its width.
pub struct Span {
    pub stage: Stage,
    pub start: f64,
    pub width: f64,
    pub lost: f64,
}

fn detail(StageRecord { stage, tasks, .. }: StageRecord) -> Result<Detail> {
    type Figure = (&'static str, fn(&Task) -> u64, fn(f64) -> String);
    let rows = |rows: f64| words::counted(rows.round() as u64, "row");
    let data: Figure = match stage.kind {
        kind if kind == Kind::Bytes || stage.counts_batches => {
            ("Bytes read", |task| task.bytes, |bytes| words::size(bytes as u64))
        }
        Kind::Output => ("Rows out of the join", |task| task.joined_records, rows),
        _ => ("Rows read", |task| task.records, rows),
    };
    let figures = [data, ("Time", |task| task.ms.into(), words::duration)];
    let mut values = figures.map(|_| vec![0.0; (stage.tasks as usize).min(MAX_CHARTED_TASKS)]);
    for task in task::unpack(&tasks)? {
        let task = task?;
        for (values, (_, of, _)) in values.iter_mut().zip(figures) {
            values
                .get_mut(task.index as usize)
                .into_iter()
                .for_each(|value| *value = f64::max(*value, of(&task) as f64));
        }
    }
    let hot = stage.slowest.as_ref().map(|task| {
        (
            task.index as usize,
            stage.hot_key.as_ref().map_or_else(|| format!("task {}", task.index), |hot| format!("key {}", hot.key)),
        )
    });
    let chart = |(values, (heading, _, unit)): (Vec<f64>, Figure)| {
        let is_estimate = heading != "Time" && stage.slowest.as_ref().is_some_and(|task| task.estimated);
        let heading = if is_estimate { format!("{heading}, estimated for the marked task") } else { heading.into() };
        on_one_scale(vec![Series { noun: "task", heading, values, basis: Basis::Measured, hot: hot.clone() }], unit)
    };
    let charts = values.into_iter().zip(figures).filter(|_| stage.tasks > 1).flat_map(chart).collect();
    Ok(Detail { stage, charts })
}

impl LogPage {
    pub async fn load(service: &Service, id: &str, more_warnings: Vec<String>) -> Result<Self> {
        let log = service.event_log(id).await?;
        let stages = service.store.worst_stages(id, MAX_STAGES_LISTED).await?;
        let troubled = stages.iter().filter(|stage| stage.kind != Kind::None).cloned().collect_vec();
        let mut details = Vec::new();
        for stage in to_explain(&stages).take(MAX_DETAILED).collect_vec() {
            let record = service.stage(&log, stage.stage, Some(stage.attempt)).await?;
            details.push(service.compute(async move { detail(record) }).await?);
        }
        let percent = |seconds: f64| (seconds / log.overview.seconds.max(0.001) * 1e4).round().clamp(0.0, 1e4) / 100.0;
        let span = |stage: Stage| Span {
            start: percent(stage.start_seconds).min(99.7),
            width: percent(stage.seconds).max(0.3),
            lost: percent(stage.seconds_lost.min(stage.seconds)),
            stage,
        };
        let line =
            stages.into_iter().take(MAX_ON_THE_LINE).sorted_by(|a, b| a.start_seconds.total_cmp(&b.start_seconds));
        let (line, warnings) = (line.map(span).collect(), [log.overview.warnings.clone(), more_warnings].concat());
        Ok(Self { log, warnings, troubled, details, line, datasets: None, application: None, nonce: None })
    }

    fn is_detailed(&self, stage: &Stage) -> bool {
        self.details.iter().any(|own| (own.stage.stage, own.stage.attempt) == (stage.stage, stage.attempt))
    }
}
