//! The rows, bytes and time of each partition in a run.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    Basis, StepName, Strategy,
    advice::{Proof, ProofRun},
    imbalance, rounded,
};
use crate::error::Error;

/// Everything here is measured, unless a stage on Spark has another `basis`.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct PartitionsReport {
    /// The job's own run, then one for each `compare` entry.
    pub runs: Vec<Run>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Run {
    /// `main`, or the compared strategy.
    pub run: String,
    /// Running the steps and writing the result. Profiling is left out, since runs share it.
    pub wall_ms: f64,
    pub profile_ms: f64,
    /// Whether the rows are the same multiset as the main run's.
    pub same_result: bool,
    /// With `--spark-ui`: the CPU time of all tasks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub task_ms: Option<f64>,
    /// With `--spark-ui`: the CPU time of each stage's slowest task, added up. A large cluster waits about that long.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub slowest_tasks_ms: Option<f64>,
    /// The rows that it gave.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rows: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    /// Why a compared strategy did not run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
    /// Each step, with its stages added up by partition number.
    pub steps: Vec<StepLoad>,
    pub stages: Vec<Stage>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct StepLoad {
    #[serde(flatten)]
    pub name: StepName,
    pub strategy: Strategy,
    pub imbalance: f64,
    #[serde(default)]
    pub imbalance_is: Basis,
    /// The largest partition's input bytes over the mean.
    pub bytes_imbalance: f64,
    /// The slowest partition's time over the mean.
    pub time_imbalance: f64,
    pub copied_rows: u64,
    pub time_ms: Quartiles,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Stage {
    #[serde(flatten)]
    pub name: StepName,
    pub stage: String,
    pub strategy: Strategy,
    #[serde(default)]
    pub basis: Basis,
    /// The whole step's, as its stages share partition numbers.
    pub imbalance: f64,
    /// Input rows that are copies, or are read for a second time.
    pub copied_rows: u64,
    /// The rows of a broadcast side, counted once.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub broadcast_rows: Option<u64>,
    pub time_ms: Quartiles,
    pub partitions: Vec<Partition>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Partition {
    pub partition: usize,
    pub input_rows: u64,
    pub input_bytes: u64,
    pub output_rows: u64,
    /// CPU time in the stage's operators. Scans, shuffles and writing are left out.
    pub time_ms: f64,
    /// On a cluster, the executor that ran it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub executor: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Quartiles {
    pub min: f64,
    pub p25: f64,
    pub median: f64,
    pub p75: f64,
    pub max: f64,
}

impl Quartiles {
    pub fn of_times(partitions: &[Partition]) -> Self {
        let mut times: Vec<f64> = partitions.iter().map(|partition| partition.time_ms).collect();
        times.sort_by(f64::total_cmp);
        let at =
            |quarter: usize| times.get(times.len().saturating_sub(1) * quarter / 4).map_or(0.0, |&time| rounded(time));
        Self { min: at(0), p25: at(1), median: at(2), p75: at(3), max: at(4) }
    }
}

impl Partition {
    pub fn load(&self) -> u64 {
        self.input_rows + self.output_rows
    }
}

/// Adds up the stages of one step by partition number.
pub fn sum_stages<'a>(stages: impl IntoIterator<Item = &'a Stage>) -> Vec<Partition> {
    let mut sums: Vec<Partition> = Vec::new();
    for part in stages.into_iter().flat_map(|stage| &stage.partitions) {
        while sums.len() <= part.partition {
            sums.push(Partition { partition: sums.len(), ..Partition::default() });
        }
        let sum = &mut sums[part.partition];
        sum.input_rows += part.input_rows;
        sum.input_bytes += part.input_bytes;
        sum.output_rows += part.output_rows;
        sum.time_ms += part.time_ms;
    }
    sums
}

impl Run {
    pub fn new(name: String, wall: Duration, profiling: Duration) -> Self {
        let [wall_ms, profile_ms] = [wall, profiling].map(|time| rounded(time.as_secs_f64() * 1e3));
        Self { run: name, wall_ms, profile_ms, same_result: true, ..Self::default() }
    }

    /// Adds the stages of one step, and their sum.
    pub fn add_step(&mut self, stages: Vec<Stage>, workers: usize) {
        let Some(first) = stages.first() else { return };
        let sums = sum_stages(&stages);
        let copied_rows = stages.iter().map(|stage| stage.copied_rows).sum();
        let unevenness =
            |of: fn(&Partition) -> f64, copies| imbalance(&sums.iter().map(of).collect::<Vec<_>>(), copies, workers);
        let load = StepLoad {
            name: first.name.clone(),
            strategy: first.strategy,
            imbalance: unevenness(|partition| partition.load() as f64, copied_rows as f64),
            imbalance_is: first.basis,
            bytes_imbalance: unevenness(|partition| partition.input_bytes as f64, 0.0),
            time_imbalance: unevenness(|partition| partition.time_ms, 0.0),
            copied_rows,
            time_ms: Quartiles::of_times(&sums),
        };
        self.stages.extend(stages.into_iter().map(|stage| Stage { imbalance: load.imbalance, ..stage }));
        self.steps.push(load);
    }

    pub fn step(&self, number: usize) -> Option<&StepLoad> {
        self.steps.iter().find(|step| step.name.number == number)
    }
}

impl PartitionsReport {
    /// The job's own run against that of `none`, if both ran.
    pub fn proof(&self) -> Option<Proof> {
        let unmitigated = self.runs.iter().find(|run| run.run == "none" && run.error.is_none())?;
        let figures = |run: &Run| ProofRun {
            rows: run.rows.unwrap_or(0),
            wall_ms: run.wall_ms,
            slowest_tasks_ms: run.slowest_tasks_ms,
        };
        Some(Proof {
            same_rows: unmitigated.same_result,
            original: figures(unmitigated),
            advised: figures(self.runs.first()?),
        })
    }

    /// A run in which the step ran without mitigation.
    pub fn unmitigated(&self, number: usize) -> Option<&Run> {
        self.runs.iter().find(|run| run.step(number).is_some_and(|step| step.strategy == Strategy::None))
    }
}
