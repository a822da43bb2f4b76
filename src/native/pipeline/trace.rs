//! What a run has found and decided so far. It can be read while the run goes on.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    native::{engine::readings::Readings, mitigation::wiring::StageInfo},
    skew::report::{
        keys::{HeavyKeys, JoinKey, Key, KeysReport, StepKeys},
        plan::{Decision, PlanReport, StepPlan},
    },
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

pub(super) struct Step {
    pub keys: StepKeys,
    pub decision: Option<Decision>,
    pub stages: Vec<StageInfo>,
    heavy: HeavyKeys,
}

#[derive(Default)]
pub(super) struct State {
    pub steps: Vec<Step>,
    pub profile_time: Duration,
    phase: Phase,
    warnings: Vec<String>,
}

pub struct Trace {
    total_steps: usize,
    pub(super) readings: Arc<Readings>,
    state: Mutex<State>,
}

impl Trace {
    pub fn new(total_steps: usize, readings: Arc<Readings>) -> Self {
        Self { total_steps, readings, state: Mutex::default() }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn update_step(&self, update: impl FnOnce(&mut Step)) {
        self.state().steps.last_mut().map(update);
    }

    pub fn set_phase(&self, phase: Phase) {
        self.state().phase = phase;
    }

    pub(super) fn add_profile_time(&self, time: Duration) {
        self.state().profile_time += time;
    }

    pub(super) fn warn(&self, warning: String) {
        self.state().warnings.push(warning);
    }

    pub(super) fn profiled(&self, keys: StepKeys) {
        self.state().steps.push(Step { keys, decision: None, stages: Vec::new(), heavy: HeavyKeys::default() });
    }

    pub(super) fn dropped(&self, keys: Vec<Key>) {
        self.update_step(|step| step.heavy.dropped = keys);
    }

    pub(super) fn heavy_keys(&self, keys: Vec<JoinKey>) {
        self.update_step(|step| step.heavy.keys = keys);
    }

    pub(super) fn decided(&self, decision: Decision, stages: Vec<StageInfo>) {
        self.update_step(|step| (step.decision, step.stages) = (Some(decision), stages));
    }

    pub(super) fn steps_begun(&self) -> usize {
        self.state().steps.len()
    }

    pub(super) fn at_last_step(&self) -> bool {
        self.steps_begun() == self.total_steps
    }

    pub(super) fn stages_made(&self) -> usize {
        self.state().steps.iter().map(|step| step.stages.len()).sum()
    }

    pub fn phase(&self) -> Phase {
        self.state().phase
    }

    pub fn warnings(&self) -> Vec<String> {
        self.state().warnings.clone()
    }

    /// From 0 to 1: each step's rows through its stages, over the rows predicted.
    pub fn progress(&self) -> f64 {
        let (state, readings) = (self.state(), self.readings.stages());
        let done = state.steps.iter().map(|step| {
            let partitions = step
                .stages
                .iter()
                .filter_map(|stage| readings.get(&stage.id))
                .flat_map(|stage| stage.partitions.values());
            let rows: u64 = partitions.map(|partition| partition.input_rows + partition.output_rows).sum();
            let expected: u64 = step.decision.iter().flat_map(|decision| &decision.predicted_rows).sum();
            let by_rows = rows as f64 / expected.max(1) as f64;
            let by_tasks = if state.phase == Phase::Executing { self.readings.tasks_done() } else { 0.0 };
            PROFILE_SHARE + (1.0 - PROFILE_SHARE) * by_rows.max(by_tasks).min(1.0)
        });
        done.sum::<f64>() / self.total_steps.max(1) as f64
    }

    pub fn keys(&self) -> KeysReport {
        KeysReport { steps: self.state().steps.iter().map(|step| step.keys.clone()).collect() }
    }

    pub fn plan(&self) -> PlanReport {
        let planned = |step: &Step| Some(StepPlan { name: step.keys.name.clone(), decision: step.decision.clone()? });
        PlanReport { steps: self.state().steps.iter().filter_map(planned).collect() }
    }

    pub fn heavy(&self) -> Vec<HeavyKeys> {
        self.state().steps.iter().map(|step| step.heavy.clone()).collect()
    }
}
