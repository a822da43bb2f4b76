//! What is kept of one run to rank its application and to tell what has changed. This is stored.

use chrono::{DateTime, Utc};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    names,
    report::{self, Kind, Overview, PartitionRange, Stage},
    signature::Signature,
    task::Status,
};

const MAX_STEPS: usize = 30;
const MAX_TABLES: usize = 200;
/// A step that is more even than this is not kept, and so counts as even.
pub const MIN_IMBALANCE: f64 = 1.5;

/// The stage that lost the most time.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Worst {
    /// The id of its log or, without a service, the log's path.
    pub event_log: String,
    pub stage: u32,
    pub attempt: u32,
    pub kind: Kind,
    pub operator: Option<String>,
    pub keys: Vec<String>,
    pub tables: Vec<String>,
    pub seconds_lost: f64,
}

impl Worst {
    /// Such as "SortMergeJoin on customer".
    pub fn place(&self) -> String {
        let keys = if self.keys.is_empty() { String::new() } else { format!(" on {}", self.keys.join(", ")) };
        format!("{}{keys}", self.operator.as_deref().unwrap_or(self.kind.in_words()))
    }
}

/// One run of an application.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[schema(as = ApplicationRun)]
pub struct Run {
    /// The id of its log or, without a service, the log's path.
    pub event_log: String,
    /// The name that this run gave itself.
    pub name: String,
    pub application_id: Option<String>,
    pub started_at: Option<DateTime<Utc>>,
    pub seconds: f64,
    pub seconds_lost: f64,
    /// The time lost, multiplied by the cores that the run held meanwhile.
    pub idle_core_hours: f64,
    /// It is false if the run was killed or had not ended, a stage failed for good, or the log lacks jobs.
    pub complete: bool,
    /// Null if no stage lost time to skew.
    pub worst: Option<Worst>,
}

/// The stages of a run that have one signature.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Step {
    pub signature: Signature,
    pub seconds_lost: f64,
    pub imbalance: f64,
    /// The busiest task's rows, in and out of a join, or its bytes where rows are not counted.
    pub busiest: f64,
    pub partitions: Option<u32>,
    pub hot_partitions: Vec<PartitionRange>,
    pub is_cut_short: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RunSummary {
    pub run: Run,
    /// Those that are uneven, worst first.
    pub steps: Vec<Step>,
    pub tables: Vec<String>,
    /// About the records of its largest stage.
    pub records: f64,
}

fn imbalance_of(stage: &Stage) -> f64 {
    let of_older_release = || if stage.tasks == 1 { 2.0 } else { stage.max.records / stage.median.records.max(1.0) };
    stage.imbalance.unwrap_or_else(of_older_release)
}

fn step(signature: Signature, stages: &[&Stage]) -> Step {
    let worst = stages[0];
    let slowest = worst.slowest.clone().unwrap_or_default();
    let busiest = match worst.counts_batches || worst.kind == Kind::Bytes {
        true => worst.max.bytes.max(slowest.bytes as f64),
        false => worst.max.records.max(slowest.records as f64) + slowest.joined_records as f64,
    };
    Step {
        signature,
        seconds_lost: report::seconds_lost(stages.iter().copied()),
        imbalance: imbalance_of(worst),
        busiest,
        partitions: worst.partitions,
        hot_partitions: worst.hot_partitions.clone(),
        is_cut_short: worst.kind.is_skew() && worst.status != Status::Succeeded,
    }
}

/// The share of the cores is that of the stages' own losses, which can overlap.
fn idle_core_hours(seconds_lost: f64, skewed: &[&Stage]) -> f64 {
    let summed: f64 = skewed.iter().map(|stage| stage.seconds_lost).sum();
    let core_seconds: f64 = skewed.iter().map(|stage| stage.seconds_lost * f64::from(stage.cores.unwrap_or(0))).sum();
    if summed > 0.0 { (core_seconds * seconds_lost / summed / 3600.0 * 1e6).round() / 1e6 } else { 0.0 }
}

impl RunSummary {
    /// `stages` come worst first.
    pub fn of<'a>(event_log: &str, overview: &Overview, stages: impl Iterator<Item = &'a Stage>) -> Self {
        // A straggler can have lost more than a skewed stage with its signature, but says nothing of the data.
        let stages = stages.sorted_by_key(|stage| !stage.kind.is_skew()).collect_vec();
        let skewed = stages.iter().copied().filter(|stage| stage.kind.is_skew()).collect_vec();
        let seconds_lost = overview.seconds_lost.unwrap_or_else(|| report::seconds_lost(skewed.iter().copied()));
        let outcomes = stages.iter().map(|stage| (stage.stage, stage.status != Status::Failed));
        let has_failed = outcomes.into_grouping_map().max().values().any(|got_through| !got_through);
        let by_signature = stages.iter().copied().into_group_map_by(|stage| stage.signature());
        let tables = by_signature.keys().flat_map(|signature| signature.tables.clone()).sorted().dedup();
        let steps = by_signature.into_iter().sorted_by_key(|(_, stages)| stages[0].stage);
        let steps = steps.map(|(signature, stages)| (step(signature, &stages), stages[0]));
        let steps = steps.filter(|(step, stage)| step.imbalance >= MIN_IMBALANCE || stage.kind.is_skew());
        let rank = |(step, stage): &(Step, &Stage)| {
            (step.is_cut_short, step.seconds_lost, stage.kind.is_skew(), stage.seconds)
        };
        let steps =
            steps.sorted_by(|a, b| rank(b).partial_cmp(&rank(a)).unwrap_or(std::cmp::Ordering::Equal)).collect_vec();
        let worst = steps.first().filter(|(_, stage)| stage.kind.is_skew()).map(|(step, stage)| Worst {
            event_log: event_log.into(),
            stage: stage.stage,
            attempt: stage.attempt,
            kind: stage.kind,
            operator: stage.operator.clone(),
            keys: stage.keys.clone(),
            tables: stage.tables.clone(),
            seconds_lost: step.seconds_lost,
        });
        let records =
            |stage: &&Stage| stage.median.records * f64::from(stage.tasks.saturating_sub(1)) + stage.max.records;
        Self {
            run: Run {
                event_log: event_log.into(),
                name: overview.application.clone(),
                application_id: overview.application_id.clone(),
                started_at: overview.started_at,
                seconds: overview.seconds,
                seconds_lost,
                idle_core_hours: idle_core_hours(seconds_lost, &skewed),
                complete: overview.finished && !overview.lacks_jobs && !has_failed,
                worst,
            },
            steps: steps.into_iter().map(|(step, _)| step).take(MAX_STEPS).collect(),
            tables: tables.take(MAX_TABLES).collect(),
            records: stages.iter().map(records).fold(0.0, f64::max),
        }
    }

    /// The id of the recurring job that it is a run of.
    pub fn application(&self) -> String {
        format!("app_{}", names::hash(&names::without_variable_parts(&self.run.name)))
    }

    /// Two logs of the very same run have the same identity.
    pub fn identity(&self) -> String {
        match (&self.run.application_id, self.run.started_at) {
            (id, Some(start)) => {
                format!("{} {} {}", start.timestamp_millis(), id.as_deref().unwrap_or_default(), self.run.name)
            }
            (_, None) => self.run.event_log.clone(),
        }
    }
}
