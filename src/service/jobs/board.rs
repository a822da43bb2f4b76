//! The jobs that are running now. Their progress lives here and not in the database, so it costs
//! no write.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use tokio::sync::{Notify, broadcast};
use tokio_util::sync::CancellationToken;
use unskew_core::{
    error::Result,
    skew::{
        report::{
            Strategy,
            advice::Advice,
            partitions::{PartitionsReport, Run},
        },
        trace::{Phase, Trace},
    },
};

use crate::{native::query::Input, service::store::Reports, spec::JobSpec};

pub struct Board {
    pub(super) work_arrived: Notify,
    /// The ids of jobs as they end.
    pub(super) endings: broadcast::Sender<String>,
    running: Mutex<HashMap<String, Arc<Live>>>,
}

impl Default for Board {
    fn default() -> Self {
        Self { work_arrived: Notify::new(), endings: broadcast::channel(1024).0, running: Mutex::default() }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Board {
    pub fn running(&self, id: &str) -> Option<Arc<Live>> {
        lock(&self.running).get(id).cloned()
    }

    pub(super) fn start(&self, id: &str, spec: &JobSpec) -> Arc<Live> {
        let runs = if spec.dry_run { 1 } else { 1 + spec.compare.len() };
        let live = Arc::new(Live { cancel: CancellationToken::new(), runs, state: Mutex::default() });
        lock(&self.running).insert(id.into(), live.clone());
        live
    }

    pub(super) fn remove(&self, id: &str) {
        lock(&self.running).remove(id);
        self.work_arrived.notify_waiters();
    }

    pub(super) fn announce_end(&self, id: &str, status: &'static str) {
        tracing::info!(job_id = id, status, "job ended");
        metrics::counter!("unskew_jobs_ended_total", "status" => status).increment(1);
        // It fails only when nobody is waiting.
        let _ = self.endings.send(id.into());
    }
}

pub struct Live {
    pub(super) cancel: CancellationToken,
    runs: usize,
    state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    /// One for each run begun, the job's own first.
    pub traces: Vec<Arc<Trace>>,
    pub measured: Vec<Run>,
    pub inputs: Vec<Input>,
    pub warnings: Vec<String>,
    pub advice: Option<Advice>,
    progress: f64,
}

impl Live {
    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub fn phase(&self) -> Phase {
        match self.state().traces.as_slice() {
            [] => Phase::Profiling,
            [main] => main.phase(),
            _ => Phase::Comparing,
        }
    }

    /// What the job is doing, for a progress line.
    pub fn activity(&self) -> String {
        self.state().traces.last().map(|trace| trace.activity()).unwrap_or_default()
    }

    /// Never goes back, and leaves 1 for a job that has ended.
    pub fn progress(&self) -> f64 {
        let mut state = self.state();
        let done = state.traces.last().map_or(0.0, |trace| (state.traces.len() - 1) as f64 + trace.progress());
        state.progress = (done / self.runs as f64).clamp(state.progress, 0.99);
        state.progress
    }

    /// Records a compared strategy's run, with a warning if it failed or gave other rows.
    pub(super) fn add_compared(&self, strategy: Strategy, outcome: Result<Run>) {
        let run =
            outcome.unwrap_or_else(|error| Run { run: strategy.to_string(), error: Some(error), ..Run::default() });
        let warning = match &run.error {
            Some(error) => Some(format!("The comparison with {strategy} did not run. {error}")),
            None => (!run.same_result).then(|| format!("{strategy} gave different rows. Unless the query leaves its answer open (LIMIT or ranks with ties, random values, approximations), that is a bug.")),
        };
        let mut state = self.state();
        state.warnings.extend(warning);
        state.measured.push(run);
    }

    /// For a job on Spark, whose own run is that of its advice.
    pub(super) fn add_proof_to_advice(&self, original_sql: &str) {
        let mut state = self.state();
        let proof = PartitionsReport { runs: state.measured.clone() }.proof();
        if let Some((advice, proof)) = state.advice.as_mut().zip(proof) {
            advice.add_proof(proof, original_sql);
        }
    }

    pub(super) fn warnings(&self) -> Vec<String> {
        let state = self.state();
        state.traces.iter().take(1).flat_map(|main| main.warnings()).chain(state.warnings.clone()).collect()
    }

    pub(super) fn reports(&self) -> Reports {
        let state = self.state();
        let Some(main) = state.traces.first() else { return Reports::default() };
        let partitions = PartitionsReport { runs: state.measured.clone() };
        Reports {
            keys: main.keys(),
            plan: main.plan(),
            partitions,
            heavy: main.heavy(),
            inputs: state.inputs.clone(),
            advice: state.advice.clone(),
        }
    }
}
