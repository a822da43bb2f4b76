//! What a run has found and decided so far. It can be read while the run goes on.

use std::{
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::report::{
    StepName,
    keys::{HeavyKeys, JoinKey, Key, KeysReport, StepKeys},
    plan::{Decision, PlanReport, StepPlan},
};

/// The part of a step's work that profiling is taken to be.
const PROFILE_SHARE: f64 = 0.2;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    Queued,
    #[default]
    Profiling,
    Executing,
    Comparing,
    Finished,
}

crate::skew::report::display_as_json!(Phase);

/// A set of operators whose partitions are measured together.
#[derive(Clone, Debug)]
pub struct StageInfo {
    pub id: usize,
    pub name: String,
    pub partitions: usize,
    /// Whether another stage has counted its input rows already, so that here they count as copies.
    pub rereads: bool,
    /// Copies that its plan makes itself, and that the meters cannot tell from other rows.
    pub added_copies: u64,
    pub broadcasts: bool,
}

/// How far an engine has come.
pub trait ProgressSource: Send + Sync {
    /// The rows that have gone into and out of a stage.
    fn rows_through(&self, stage: usize) -> u64;
    /// The share of the running plan's tasks that are done.
    fn tasks_done(&self) -> f64;
}

/// The progress of a query on Spark, which tells only the share of its tasks that are done.
#[derive(Default)]
pub struct TasksDone(AtomicU64);

impl TasksDone {
    pub fn set(&self, share: f64) {
        self.0.store(share.to_bits(), Relaxed);
    }
}

impl ProgressSource for TasksDone {
    fn rows_through(&self, _: usize) -> u64 {
        0
    }

    fn tasks_done(&self) -> f64 {
        f64::from_bits(self.0.load(Relaxed))
    }
}

pub struct Step {
    pub keys: StepKeys,
    pub decision: Option<Decision>,
    pub stages: Vec<StageInfo>,
    heavy: HeavyKeys,
    /// The rows that are expected to go into and out of its stages.
    expected_rows: Option<u64>,
}

impl Step {
    fn is_profiled(&self) -> bool {
        !self.keys.inputs.is_empty()
    }
}

#[derive(Default)]
pub struct State {
    pub steps: Vec<Step>,
    pub profile_time: Duration,
    total_steps: usize,
    /// On Spark: the share of the probing that is done, and the share of the whole run that probing is.
    probing: Option<(f64, f64)>,
    phase: Phase,
    activity: String,
    warnings: Vec<String>,
}

pub struct Trace {
    progress_source: Arc<dyn ProgressSource>,
    state: Mutex<State>,
}

/// For work that only plans.
impl Default for Trace {
    fn default() -> Self {
        Self::new(0, Arc::new(TasksDone::default()))
    }
}

impl Trace {
    pub fn new(total_steps: usize, progress_source: Arc<dyn ProgressSource>) -> Self {
        Self { progress_source, state: Mutex::new(State { total_steps, ..State::default() }) }
    }

    pub fn expect_steps(&self, total_steps: usize) {
        self.state().total_steps = total_steps;
    }

    /// For a run on Spark, which counts the keys of all steps before any runs. `weight` is the share of its time that
    /// this is taken to be.
    pub fn expect_probing(&self, weight: f64) {
        self.state().probing = Some((0.0, weight));
    }

    pub fn set_probing_done(&self, share: f64) {
        self.state().probing.iter_mut().for_each(|(done, _)| *done = done.max(share));
    }

    /// Forgets the steps after the first so many, so that they can be planned again.
    pub fn keep_steps(&self, count: usize) {
        self.state().steps.truncate(count);
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn update_step(&self, number: usize, update: impl FnOnce(&mut Step)) {
        self.state().steps.iter_mut().rfind(|step| step.keys.name.number == number).map(update);
    }

    pub fn set_phase(&self, phase: Phase) {
        self.state().phase = phase;
    }

    /// Says what is being done, for a progress line. It must hold none of the user's text.
    pub fn set_activity(&self, activity: String) {
        self.state().activity = activity;
    }

    pub fn activity(&self) -> String {
        self.state().activity.clone()
    }

    pub fn add_profile_time(&self, time: Duration) {
        self.state().profile_time += time;
    }

    pub fn warn(&self, warning: String) {
        self.state().warnings.push(warning);
    }

    /// Steps that run side by side may come in any order. They are listed by their numbers.
    pub fn profiled(&self, keys: StepKeys) {
        let steps = &mut self.state().steps;
        let place = steps.partition_point(|step| step.keys.name.number <= keys.name.number);
        let step = Step { keys, decision: None, stages: Vec::new(), heavy: HeavyKeys::default(), expected_rows: None };
        steps.insert(place, step);
    }

    /// For a step that runs before it is profiled. The reports leave it out until it is [settled](Self::settled).
    pub fn begun(&self, name: StepName, stages: Vec<StageInfo>, expected_rows: Option<u64>) {
        let number = name.number;
        self.profiled(StepKeys { name, inputs: Vec::new(), join: None, write: None, estimated: None });
        self.update_step(number, |step| (step.stages, step.expected_rows) = (stages, expected_rows));
    }

    pub fn settled(&self, keys: StepKeys, heavy: Vec<JoinKey>, decision: Decision) {
        self.update_step(keys.name.number, |step| {
            step.expected_rows = Some(decision.predicted_rows.iter().sum());
            step.heavy.keys = heavy;
            step.keys = keys;
            step.decision = Some(decision);
        });
    }

    pub fn dropped(&self, number: usize, keys: Vec<Key>) {
        self.update_step(number, |step| step.heavy.dropped = keys);
    }

    pub fn heavy_keys(&self, number: usize, keys: Vec<JoinKey>) {
        self.update_step(number, |step| step.heavy.keys = keys);
    }

    pub fn decided(&self, number: usize, decision: Decision, stages: Vec<StageInfo>) {
        let expected_rows = Some(decision.predicted_rows.iter().sum());
        self.update_step(number, |step| {
            (step.decision, step.stages, step.expected_rows) = (Some(decision), stages, expected_rows)
        });
    }

    pub fn steps_begun(&self) -> usize {
        self.state().steps.len()
    }

    /// It grows with each step that is begun, profiled or decided, and with each warning.
    pub fn count_findings(&self) -> usize {
        let state = self.state();
        let of_step = |step: &Step| 1 + usize::from(step.is_profiled()) + usize::from(step.decision.is_some());
        state.steps.iter().map(of_step).sum::<usize>() + state.warnings.len()
    }

    pub fn phase(&self) -> Phase {
        self.state().phase
    }

    pub fn warnings(&self) -> Vec<String> {
        let state = self.state();
        let cut_short = state.steps.iter().filter(|step| !step.is_profiled()).map(|step| {
            format!(
                "Step {} was to be profiled once it had run, and is missing from the reports. A dry run profiles it.",
                step.keys.name.number
            )
        });
        state.warnings.iter().cloned().chain(cut_short).collect()
    }

    /// From 0 to 1: each step's rows through its stages, over the rows predicted.
    pub fn progress(&self) -> f64 {
        let state = self.state();
        if let Some((done, weight)) = state.probing {
            let run = if state.phase == Phase::Executing { self.progress_source.tasks_done() } else { 0.0 };
            return done * weight + run * (1.0 - weight);
        }
        let done = state.steps.iter().map(|step| {
            let rows: u64 = step.stages.iter().map(|stage| self.progress_source.rows_through(stage.id)).sum();
            let by_rows = step.expected_rows.map_or(0.0, |expected| rows as f64 / expected.max(1) as f64);
            let by_tasks = if state.phase == Phase::Executing { self.progress_source.tasks_done() } else { 0.0 };
            PROFILE_SHARE + (1.0 - PROFILE_SHARE) * by_rows.max(by_tasks).min(1.0)
        });
        done.sum::<f64>() / state.total_steps.max(1) as f64
    }

    pub fn keys(&self) -> KeysReport {
        KeysReport {
            steps: self.state().steps.iter().filter(|step| step.is_profiled()).map(|step| step.keys.clone()).collect(),
        }
    }

    pub fn plan(&self) -> PlanReport {
        let planned = |step: &Step| Some(StepPlan { name: step.keys.name.clone(), decision: step.decision.clone()? });
        PlanReport { steps: self.state().steps.iter().filter_map(planned).collect() }
    }

    pub fn heavy(&self) -> Vec<HeavyKeys> {
        self.state().steps.iter().filter(|step| step.is_profiled()).map(|step| step.heavy.clone()).collect()
    }
}
