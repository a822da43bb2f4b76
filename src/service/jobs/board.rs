//! The jobs that are running now. Their progress lives here and not in the database, so it costs
//! no write.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use tokio::sync::{Notify, broadcast};
use tokio_util::sync::CancellationToken;
use unskew_core::{
    error::Result,
    skew::{
        report::{
            Strategy,
            advice::Advice,
            partitions::{PartitionsReport, Run},
            summary::Summary,
        },
        trace::{Phase, Trace},
    },
};

use crate::{
    native::{arrangement::Arrangement, query::Input},
    service::store::Reports,
    spec::JobSpec,
};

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
        let live = Arc::new(Live::new(spec));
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
    is_on_spark: bool,
    state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    /// One for each run begun, the job's own first.
    pub traces: Vec<Arc<Trace>>,
    pub measured: Vec<Run>,
    pub inputs: Vec<Input>,
    pub arrangement: Option<Arrangement>,
    pub warnings: Vec<String>,
    pub advice: Option<Advice>,
    /// What a query process has told of the job, if one runs it. The fields above then stay empty.
    copied_progress: Option<Progress>,
    copied_findings: Option<Findings>,
    /// Why the job was begun again, if it was.
    restart_warning: Option<String>,
    share_done: f64,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    pub phase: Phase,
    /// It never goes back, and leaves 1 for a job that has ended.
    pub share_done: f64,
    /// What the job is doing, for a progress line.
    pub activity: String,
}

/// What a job has found so far, ready to be stored. The reports can have a megabyte, so they pass from the job's process
/// to the database as the JSON that they are stored in.
#[derive(Clone, Serialize, Deserialize)]
pub struct Findings {
    pub reports: Box<RawValue>,
    /// Set once the job has succeeded.
    pub summary: Option<Summary>,
    pub warnings: Vec<String>,
}

impl Live {
    pub fn new(spec: &JobSpec) -> Self {
        let runs = if spec.dry_run { 1 } else { 1 + spec.compare.len() };
        Self { cancel: CancellationToken::new(), runs, is_on_spark: spec.is_on_spark(), state: Mutex::default() }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub fn progress(&self) -> Progress {
        let mut state = self.state();
        let now = match (&state.copied_progress, state.traces.as_slice()) {
            (Some(progress), _) => progress.clone(),
            (None, []) => Progress::default(),
            (None, [earlier @ .., last]) => Progress {
                phase: if earlier.is_empty() { last.phase() } else { Phase::Comparing },
                share_done: (earlier.len() as f64 + last.progress()) / self.runs as f64,
                activity: last.activity(),
            },
        };
        state.share_done = now.share_done.clamp(state.share_done, 0.99);
        Progress { share_done: state.share_done, ..now }
    }

    pub fn copy_progress(&self, progress: Progress) {
        self.state().copied_progress = Some(progress);
    }

    pub fn copy_findings(&self, findings: Findings) {
        self.state().copied_findings = Some(findings);
    }

    pub(super) fn begin_again(&self, warning: String) {
        self.state().restart_warning = Some(warning);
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

    /// It grows whenever [`Self::findings`] changes, and is cheap to ask for.
    pub fn count_findings(&self) -> usize {
        let state = self.state();
        state.traces.first().map_or(0, |main| main.count_findings()) + state.measured.len() + state.warnings.len()
    }

    pub fn reports(&self) -> Result<Reports> {
        let state = self.state();
        Ok(match (&state.copied_findings, state.traces.first()) {
            (Some(findings), _) => serde_json::from_str(findings.reports.get())?,
            (None, None) => Reports::default(),
            (None, Some(main)) => Reports {
                keys: main.keys(),
                plan: main.plan(),
                partitions: PartitionsReport { runs: state.measured.clone() },
                heavy: main.heavy(),
                inputs: state.inputs.clone(),
                arrangement: state.arrangement.clone(),
                advice: state.advice.clone(),
            },
        })
    }

    pub fn findings(&self, has_succeeded: bool) -> Result<Findings> {
        let copied = self.state().copied_findings.clone();
        let mut findings = copied.map_or_else(|| self.own_findings(has_succeeded), Ok)?;
        findings.warnings.extend(self.state().restart_warning.clone());
        Ok(findings)
    }

    fn own_findings(&self, has_succeeded: bool) -> Result<Findings> {
        let reports = self.reports()?;
        let summary = has_succeeded.then(|| match &reports.advice {
            Some(advice) if self.is_on_spark => Summary::on_spark(&reports.plan, &reports.partitions, advice),
            Some(advice) => Summary::of(&reports.keys, &reports.plan, &reports.partitions).led_by(advice),
            None => Summary::of(&reports.keys, &reports.plan, &reports.partitions),
        });
        let state = self.state();
        let of_main = state.traces.first().map(|main| main.warnings()).unwrap_or_default();
        Ok(Findings { reports: to_raw_value(&reports)?, summary, warnings: [of_main, state.warnings.clone()].concat() })
    }
}
