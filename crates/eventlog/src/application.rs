//! Folds events into stages. A query's stages are judged as soon as it ends, so that its plan can go.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use chrono::DateTime;
use serde::Deserialize;
use unskew_core::{
    error::{Code, Result},
    limits::Limits,
    words,
};
use unskew_spark::conf::{self, Conf};

use super::{
    plan::work_budget::WorkBudget,
    read::events::*,
    report::{self, DiagnosedStage, Diagnosis, Overview},
    run::{StageRun, Written},
    site, statement,
    task::{Status, Task},
    verdict::{self, Query},
};

const MAX_TASKS: usize = 2_000_000;
const MAX_STAGES: usize = 100_000;
const MAX_WARNINGS: usize = 20;
/// Generous estimates of sizes in memory, which count towards the memory limit.
const ENTRY_BYTES: usize = 128;
const RUN_BYTES: usize = 1024;
const METRIC_BYTES: usize = 24;
const NEXT_STEP: &str = "Send some of its rolled files, or the log of a shorter run.";

/// Stages that are judged together.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Owner {
    Query(u64),
    Job(u64),
    Unknown,
}

#[derive(Default)]
struct Group {
    query: Query,
    runs: BTreeMap<(u32, u32), StageRun>,
    held_bytes: usize,
}

#[derive(Default)]
struct State {
    overview: Overview,
    start: Option<i64>,
    now: i64,
    first_job: Option<u64>,
    executors: HashMap<String, u32>,
    cores: u32,
    owners: HashMap<u32, Owner>,
    groups: BTreeMap<Owner, Group>,
    shuffles: HashMap<u64, Option<Written>>,
    /// The name of the stage that wrote each of `shuffles`.
    shuffle_names: HashMap<u64, String>,
    /// The SQL of each open Spark Connect operation, by its job tag.
    statements: HashMap<String, String>,
    names: HashSet<Arc<str>>,
    judged: Vec<DiagnosedStage>,
    /// The stages that have been diagnosed. Their late events are ignored.
    closed: HashSet<(u32, u32)>,
    work_budget: WorkBudget,
    held_bytes: usize,
}

pub struct Application {
    state: State,
    limits: Limits,
}

fn parsed<'a, T: Deserialize<'a>>(line: &'a [u8], take: impl FnOnce(T) -> Result<()>) -> Result<bool> {
    // Checking the whole line as UTF-8 once is quicker than checking each string in it.
    let event = simdutf8::basic::from_utf8(line).ok().and_then(|line| serde_json::from_str(line).ok());
    event.map_or(Ok(false), |event| take(event).map(|()| true))
}

fn noted<'a, T: Deserialize<'a>>(line: &'a [u8], note: impl FnOnce(T)) -> Result<bool> {
    parsed(line, |event| {
        note(event);
        Ok(())
    })
}

fn check_held(bytes: usize, limits: &Limits) -> Result<()> {
    limits.check_held(bytes as u64, || "The log's tasks and plans".into(), NEXT_STEP)
}

impl Application {
    pub fn new(limits: Limits) -> Self {
        Self { state: State::default(), limits }
    }

    pub fn has_started(&self) -> bool {
        self.state.start.is_some()
    }

    /// Takes in one event, and returns whether it could be read. An event of an unknown kind counts as read.
    pub fn take(&mut self, name: &str, line: &[u8]) -> Result<bool> {
        let name = name.strip_prefix("SparkListener").unwrap_or(name);
        let state = &mut self.state;
        let is_valid = match name {
            "TaskStart" | "TaskEnd" => noted(line, |event| state.task(event, name == "TaskEnd")),
            "StageSubmitted" | "StageCompleted" => noted(line, |event| state.stage(event, name == "StageCompleted")),
            "JobStart" => noted(line, |event| state.job(event)),
            "JobEnd" => parsed(line, |JobEnd { id }| state.end(Owner::Job(id), &self.limits)),
            "SQLExecutionStart" | "SQLAdaptiveExecutionUpdate" => noted(line, |event| state.execution(event)),
            "SQLExecutionEnd" => parsed(line, |Execution { id, .. }| state.end(Owner::Query(id), &self.limits)),
            "ConnectOperationStarted" | "ConnectOperationClosed" => noted(line, |event| state.operation(event)),
            "ExecutorAdded" | "ExecutorRemoved" => noted(line, |event| state.executor(event)),
            "LogStart" | "DBCEventLoggingListenerMetadata" => noted(line, |LogStart { version }| {
                state.overview.spark_version = version.map(|version| words::shorten(&version, 60))
            }),
            "EnvironmentUpdate" => {
                noted(line, |Environment { properties }| state.overview.settings = properties.settings)
            }
            "ApplicationStart" => noted(line, |ApplicationStart { name, id, time }| {
                state.overview.application = words::shorten(&name, 200);
                state.overview.application_id = id.map(|id| words::shorten(&id, 200));
                state.start = Some(time);
                state.now = state.now.max(time);
            }),
            "ApplicationEnd" => noted(line, |ApplicationEnd { time }| {
                (state.overview.finished, state.now) = (true, state.now.max(time))
            }),
            _ => Ok(true),
        }?;
        self.check_size().map(|()| is_valid)
    }

    fn check_size(&self) -> Result<()> {
        let Overview { stage_count, task_count, .. } = self.state.overview;
        if stage_count > MAX_STAGES || task_count > MAX_TASKS {
            let [stages, tasks] = [MAX_STAGES, MAX_TASKS].map(|most| words::count(most as u64));
            return Err(Code::LimitExceeded
                .because(format!("An event log may have {stages} stages and {tasks} tasks. {NEXT_STEP}")));
        }
        check_held(self.state.held_bytes, &self.limits)
    }

    pub fn finish(self, mut warnings: Vec<String>, is_compacted: bool) -> Result<Diagnosis> {
        let mut state = self.state;
        while let Some((_, group)) = state.groups.pop_first() {
            state.judge(group, &self.limits)?;
        }
        let State { mut overview, mut judged, start, now, work_budget, first_job, .. } = state;
        let first = judged.iter().map(|judged| judged.stage.start_seconds).fold(now as f64 / 1000.0, f64::min);
        let origin = start.map_or(first, |start| start as f64 / 1000.0);
        let since = |seconds: f64| ((seconds - origin).max(0.0) * 1000.0).round() / 1000.0;
        judged.iter_mut().for_each(|judged| judged.stage.start_seconds = since(judged.stage.start_seconds));
        judged.sort_by(|DiagnosedStage { stage: a, .. }, DiagnosedStage { stage: b, .. }| {
            b.seconds_lost.total_cmp(&a.seconds_lost).then(a.kind.cmp(&b.kind)).then(b.seconds.total_cmp(&a.seconds))
        });
        warnings.truncate(MAX_WARNINGS);
        if work_budget.was_exceeded() {
            warnings
                .push("Its plans are too large to follow them all, so some stages name no operator or keys.".into());
        }
        // Spark numbers jobs from 0, and compaction drops those that have finished.
        overview.lacks_jobs = is_compacted || start.is_some() && first_job.is_some_and(|first| first > 0);
        if overview.lacks_jobs {
            warnings.push("Finished jobs are missing from this log, as they are after the History Server has compacted it. Any skew in them does not show. To keep them, leave spark.history.fs.eventLog.rolling.maxFilesToRetain unset.".into());
        }
        if start.is_none() {
            warnings.push("The log's start is missing, so the application's name and settings may be too.".into());
        }
        if !overview.finished {
            warnings.push("The log ends before the application does: it was still running, or was killed.".into());
        }
        let is_plausible = |time: &i64| (0..1 << 43).contains(time);
        overview.started_at = start.filter(is_plausible).and_then(DateTime::from_timestamp_millis);
        overview.seconds = since(now as f64 / 1000.0);
        overview.seconds_lost = Some(report::seconds_lost(judged.iter().map(|judged| &judged.stage)));
        overview.warnings = warnings;
        Ok(Diagnosis { overview, stages: judged })
    }
}

impl State {
    fn group(&mut self, owner: Owner, bytes: usize) -> &mut Group {
        let bytes = bytes + if self.groups.contains_key(&owner) { 0 } else { RUN_BYTES };
        self.held_bytes += bytes;
        let group = self.groups.entry(owner).or_default();
        group.held_bytes += bytes;
        group
    }

    fn executor(&mut self, ExecutorChange { id, info, time }: ExecutorChange) {
        let cores = info.cores.min(4096);
        let id = words::shorten(&id, 40);
        let before = self.executors.insert(id, cores);
        self.held_bytes += before.map_or(ENTRY_BYTES, |_| 0);
        self.cores = self.cores.saturating_add(cores).saturating_sub(before.unwrap_or(0));
        self.now = self.now.max(time);
    }

    fn operation(&mut self, ConnectOperation { tag, statement }: ConnectOperation) {
        let size = |sql: &String| sql.len() + tag.len() + ENTRY_BYTES;
        self.held_bytes -= self.statements.remove(&tag).as_ref().map_or(0, size);
        if let Some(sql) = statement::in_connect_request(&statement) {
            self.held_bytes += size(&sql);
            self.statements.insert(tag, sql);
        }
    }

    fn execution(&mut self, event: Execution) {
        let sql = event
            .tags
            .iter()
            .find_map(|tag| self.statements.get(tag).cloned())
            .or_else(|| statement::sql(&event.description));
        let owner = Owner::Query(event.id);
        let plan = event.plan.map(|plan| Arc::<str>::from(plan.get()));
        let plan_bytes = plan.as_ref().map_or(0, |plan| plan.len());
        self.work_budget.earn(plan_bytes);
        let group = self.group(
            owner,
            plan_bytes + [&sql, &event.settings.sites].into_iter().flatten().map(String::len).sum::<usize>(),
        );
        let query = &mut group.query;
        query.id = Some(event.id);
        query.description =
            query.description.take().or_else(|| statement::description(sql.as_ref().unwrap_or(&event.description)));
        query.sql = query.sql.take().or(sql);
        query.settings.extend(event.settings.settings);
        query.sites = query.sites.take().or(event.settings.sites);
        let replaced = plan.and_then(|plan| query.plan.replace(plan)).filter(|old| Arc::strong_count(old) == 1);
        let freed = replaced.map_or(0, |old| old.len());
        group.held_bytes -= freed;
        self.held_bytes -= freed;
    }

    fn owner_in(properties: &mut Properties) -> Option<Owner> {
        properties.settings.remove(EXECUTION_ID)?.parse().ok().map(Owner::Query)
    }

    fn job(&mut self, JobStart { id, stages, mut properties }: JobStart) {
        let owner = Self::owner_in(&mut properties).unwrap_or(Owner::Job(id));
        self.first_job = Some(self.first_job.map_or(id, |first| first.min(id)));
        for stage in stages {
            // Jobs share stages, and one that is running stays with the job that began it.
            if !self.is_open(stage) {
                self.held_bytes += self.owners.insert(stage, owner).map_or(METRIC_BYTES * 2, |_| 0);
            }
        }
        self.group(owner, 0).query.settings.extend(properties.settings);
    }

    fn is_open(&self, stage: u32) -> bool {
        let group = self.owners.get(&stage).and_then(|owner| self.groups.get(owner));
        group.is_some_and(|group| group.runs.range((stage, 0)..=(stage, u32::MAX)).next().is_some())
    }

    /// Makes sure that the stage has a run, and returns its owner. It returns `None` if the stage is diagnosed already.
    fn open(&mut self, id: (u32, u32), hint: Option<Owner>) -> Option<Owner> {
        if self.closed.contains(&id) {
            return None;
        }
        let owner = *self.owners.entry(id.0).or_insert(hint.unwrap_or(Owner::Unknown));
        if !self.groups.get(&owner).is_some_and(|group| group.runs.contains_key(&id)) {
            self.overview.stage_count += 1;
            let group = self.group(owner, RUN_BYTES);
            let plan = group.query.plan.clone();
            group.runs.insert(
                id,
                StageRun { stage: id.0, attempt: id.1, status: Status::Running, plan, ..StageRun::default() },
            );
        }
        Some(owner)
    }

    fn stage(&mut self, StageChange { info, mut properties }: StageChange, is_end: bool) {
        let id = (info.stage, info.attempt);
        let Some(owner) = self.open(id, Self::owner_in(&mut properties)) else { return };
        self.group(owner, info.rdds.len().min(1000) * size_of::<Option<Written>>());
        let Some(run) = self.groups.get_mut(&owner).and_then(|group| group.runs.get_mut(&id)) else { return };
        run.describe(&info, &self.shuffles);
        run.call_site = site::of_rdd_shuffle(&info, &self.shuffle_names);
        if run.start == 0 {
            run.start = info.submitted.unwrap_or(self.now);
        }
        run.end = run.end.max(info.completed.unwrap_or(run.start));
        self.now = self.now.max(run.end);
        if is_end {
            run.status = if info.failure.is_some() { Status::Failed } else { Status::Succeeded };
            let is_valid = run.is_whole && run.written.tasks == run.planned_tasks;
            self.shuffles.extend(run.last_rdd.map(|rdd| (rdd, is_valid.then_some(run.written))));
            self.shuffle_names.extend(run.last_rdd.map(|rdd| (rdd, words::shorten(&info.name, 300))));
        }
    }

    fn task(&mut self, event: TaskChange, is_end: bool) {
        let id = (event.stage, event.attempt);
        let Some(owner) = self.open(id, None) else { return };
        let Some(run) = self.groups.get_mut(&owner).and_then(|group| group.runs.get_mut(&id)) else { return };
        self.now = self.now.max(event.info.launched).max(event.info.finished);
        let names = &mut self.names;
        let held_bytes = &mut self.held_bytes;
        let before = (run.tasks.len(), run.metrics.len());
        let shared = |name: &str| {
            let name = &name[..name.floor_char_boundary(120)];
            names.get(name).cloned().unwrap_or_else(|| {
                *held_bytes += 2 * ENTRY_BYTES;
                let name: Arc<str> = name.into();
                names.insert(name.clone());
                name
            })
        };
        let values = run.record(event, is_end, shared);
        run.cores = run.cores.max(self.cores);
        run.last_cores = self.cores;
        let tasks = run.tasks.len() - before.0;
        let metrics = run.metrics.len() - before.1;
        self.overview.task_count += tasks;
        self.group(owner, tasks * size_of::<Task>() + values * METRIC_BYTES + metrics * ENTRY_BYTES);
    }

    /// The tasks of a failed job end after it does, so those stages wait for the log's end.
    fn end(&mut self, owner: Owner, limits: &Limits) -> Result<()> {
        let is_over = |run: &StageRun| run.running.is_empty() && run.status != Status::Running;
        match self.groups.get(&owner).is_some_and(|group| group.runs.values().all(is_over)) {
            true => self.groups.remove(&owner).map_or(Ok(()), |group| self.judge(group, limits)),
            false => Ok(()),
        }
    }

    fn judge(&mut self, Group { query, runs, held_bytes }: Group, limits: &Limits) -> Result<()> {
        self.held_bytes -= held_bytes;
        self.closed.extend(runs.keys());
        let mut conf = Conf(self.overview.settings.clone()).with(&query.settings);
        if self
            .overview
            .spark_version
            .as_ref()
            .is_some_and(|version| ["3.0.", "3.1."].iter().any(|old| version.starts_with(old)))
        {
            conf.0.entry(conf::ADAPTIVE.into()).or_insert("false".into());
        }
        let hold = |judged: &DiagnosedStage| {
            self.held_bytes +=
                RUN_BYTES + judged.tasks.len() + serde_json::to_vec(&(&judged.stage, &judged.key_lookup))?.len();
            check_held(self.held_bytes, limits)
        };
        let runs = runs.into_values().collect();
        self.judged.extend(verdict::of_query(&query, &conf, runs, self.now, &self.work_budget, hold)?);
        Ok(())
    }
}
