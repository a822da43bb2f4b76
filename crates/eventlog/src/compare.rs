//! `unskew compare`: two runs of one job, stage beside stage.

use std::path::Path;

use comfy_table::{CellAlignment, Table, presets};
use itertools::Itertools;
use serde::Serialize;
use unskew_core::{
    error::{Code, Result},
    files,
    limits::Limits,
    words::{self, duration, one_line, quoted, times},
};

use super::{
    fleet::{
        Run, RunSummary,
        trend::{self, Trend},
    },
    read::Progress,
    report::{Diagnosis, Figures, Kind, MAX_STAGES_LISTED, Stage},
    survey::{self, Survey},
};

const MAX_IN_THE_TABLE: usize = 20;

/// One run's side of a pair of stages. The fields are those of the log's stage.
#[derive(Serialize)]
pub struct StageFigures {
    stage: u32,
    kind: Kind,
    tasks: u32,
    seconds: f64,
    seconds_lost: f64,
    imbalance: Option<f64>,
    median: Figures,
    max: Figures,
}

/// A stage that only one of the runs has is null on the other side.
#[derive(Serialize)]
pub struct StagePair {
    operator: Option<String>,
    keys: Vec<String>,
    tables: Vec<String>,
    before: Option<StageFigures>,
    after: Option<StageFigures>,
    #[serde(skip)]
    place: String,
}

#[derive(Serialize)]
pub struct Comparison {
    /// How the second run's skew compares with the first's.
    pub trend: Trend,
    pub diagnosis: String,
    before: Run,
    after: Run,
    /// Those that lost the most time in either run come first.
    stages: Vec<StagePair>,
    warnings: Vec<String>,
}

fn figures(stage: &Stage) -> StageFigures {
    let &Stage { stage, kind, tasks, seconds, seconds_lost, imbalance, median, max, .. } = stage;
    StageFigures { stage, kind, tasks, seconds, seconds_lost, imbalance, median, max }
}

/// Pairs stages in the order in which they ran: first those with the same plan, and then those that only read the
/// same tables, since a fix changes the plan.
fn pairs<'a>(before: &'a Diagnosis, after: &'a Diagnosis) -> Vec<[Option<&'a Stage>; 2]> {
    let in_order = |log: &'a Diagnosis| {
        let stages = log.stages.iter().take(MAX_STAGES_LISTED as usize).map(|diagnosed| &diagnosed.stage);
        stages.sorted_by_key(|stage| (stage.stage, stage.attempt)).map(|stage| (stage, stage.signature())).collect_vec()
    };
    let [mut unpaired, mut candidates] = [before, after].map(in_order);
    let mut pairs = Vec::new();
    for is_strict in [true, false] {
        unpaired.retain(|(stage, signature)| {
            let found = candidates.iter().position(|(other, its)| {
                let reads_alike =
                    its.tables == signature.tables && its.shuffles.is_empty() == signature.shuffles.is_empty();
                its == signature || !is_strict && reads_alike && other.join_type.is_some() == stage.join_type.is_some()
            });
            pairs.extend(found.map(|position| [Some(*stage), Some(candidates.remove(position).0)]));
            found.is_none()
        });
    }
    pairs.extend(unpaired.into_iter().map(|(stage, _)| [Some(stage), None]));
    pairs.extend(candidates.into_iter().map(|(stage, _)| [None, Some(stage)]));
    pairs
}

fn diagnosis(trend: Trend, before: &Run, after: &Run) -> String {
    let verdict = match trend {
        Trend::Fixed => "The skew is fixed.",
        Trend::Better => "The skew is smaller, but is not gone.",
        Trend::Worse => "The skew has grown.",
        Trend::New => "The second run has skew that the first did not have.",
        Trend::Even => "Neither run lost much time to skew.",
        Trend::Steady if !after.complete => "The second run failed or did not finish, so it cannot show a fix.",
        Trend::Steady if after.worst.is_none() => {
            "The second run lost no time to skew, but that does not show a fix. For that, it must read the same tables and at least a tenth as many rows, and its tasks must be more even."
        }
        Trend::Steady => "The skew is about the same.",
    };
    let [lost, now_lost, took, now_took] = [before.seconds_lost, after.seconds_lost, before.seconds, after.seconds]
        .map(|seconds| duration(seconds * 1000.0));
    format!("{verdict} The time lost went from {lost} to {now_lost}, and the whole run from {took} to {now_took}.")
}

impl Comparison {
    pub fn of_paths(paths: [&Path; 2], limits: Limits, progress: Progress) -> Result<Self> {
        let read = |path: &Path| {
            let paths = [path.to_owned()];
            let survey = Survey::of(&paths, &survey::find_logs(&paths)?, limits, progress);
            let survey =
                survey.map_err(|error| error.code.because(format!("{}: {}", files::shown(path), error.detail)))?;
            let several = || format!("{} holds the logs of several runs. Give the log of one.", files::shown(path));
            if survey.ranking.is_some() { Err(Code::InvalidParameter.because(several())) } else { Ok(survey.diagnosis) }
        };
        let [before, after] = paths.map(|path| path.to_string_lossy());
        Ok(Self::of([(&before, &read(paths[0])?), (&after, &read(paths[1])?)]))
    }

    /// Each log comes with its path.
    fn of(logs: [(&str, &Diagnosis); 2]) -> Self {
        let runs = logs.map(|(path, log)| RunSummary::of(path, &log.overview, log.stages.iter().map(|own| &own.stage)));
        let trend = trend::judge(&runs)[1].trend;
        let weight = |pair: &[Option<&Stage>; 2]| {
            let most = |of: fn(&Stage) -> f64| pair.iter().flatten().map(|stage| of(stage)).fold(0.0, f64::max);
            (most(|stage| stage.seconds_lost), most(|stage| stage.seconds))
        };
        let by_weight = |a: &_, b: &_| weight(b).partial_cmp(&weight(a)).unwrap_or(std::cmp::Ordering::Equal);
        let pair = |[before, after]: [Option<&Stage>; 2]| {
            // A fix changes a stage's keys, so the pair is named after the side that has the skew.
            let named = [after, before].into_iter().flatten().max_by_key(|stage| stage.kind.is_skew())?;
            let place = match (&named.operator, &named.tables[..]) {
                (Some(_), _) => named.place(),
                (None, []) => named.name.clone(),
                (None, tables) => format!("reading {}", tables.join(", ")),
            };
            Some(StagePair {
                operator: named.operator.clone(),
                keys: named.keys.clone(),
                tables: named.tables.clone(),
                before: before.map(figures),
                after: after.map(figures),
                place,
            })
        };
        let stages = pairs(logs[0].1, logs[1].1).into_iter().sorted_by(by_weight).filter_map(pair).collect();
        let [first_name, second_name] = runs.each_ref().map(|summary| quoted(&summary.run.name));
        let other_job = (runs[0].application() != runs[1].application())
            .then(|| format!("The runs are called {first_name} and {second_name}, so they may not be of one job."));
        let own_warnings = logs.iter().zip(["first", "second"]).flat_map(|((_, log), which)| {
            log.overview.warnings.iter().map(move |warning| format!("In the {which} log: {warning}"))
        });
        let warnings = other_job.into_iter().chain(own_warnings).collect();
        let [before, after] = runs.map(|summary| summary.run);
        Self { trend, diagnosis: diagnosis(trend, &before, &after), before, after, stages, warnings }
    }

    pub fn text(&self) -> String {
        let mut table = Table::new();
        table.load_preset(presets::NOTHING).set_header([
            "where",
            "stage",
            "kind",
            "took",
            "lost",
            "busiest task / median",
        ]);
        for pair in self.stages.iter().take(MAX_IN_THE_TABLE) {
            let both = |cell: fn(&StageFigures) -> String| {
                [&pair.before, &pair.after].map(|side| side.as_ref().map_or("-".into(), cell)).join(" → ")
            };
            table.add_row([
                one_line(&words::shorten(&pair.place, 40)),
                both(|own| own.stage.to_string()),
                both(|own| own.kind.in_words().into()),
                both(|own| duration(own.seconds * 1000.0)),
                both(|own| duration(own.seconds_lost * 1000.0)),
                both(|own| own.imbalance.filter(|_| own.tasks > 1).map_or("one task".into(), times)),
            ]);
        }
        table.column_iter_mut().skip(3).for_each(|column| column.set_cell_alignment(CellAlignment::Right));
        let more =
            (self.stages.len() > MAX_IN_THE_TABLE).then(|| "With --json, the other stages are listed too.".into());
        let warnings = self.warnings.iter().map(|warning| format!("Warning: {}", one_line(warning)));
        [self.diagnosis.clone(), table.trim_fmt()].into_iter().chain(more).chain(warnings).join("\n\n")
    }
}
