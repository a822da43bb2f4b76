//! Judges the stages of one query or job, and puts together what is said of each.

use std::{collections::HashMap, sync::Arc};

use itertools::Itertools;
use unskew_core::error::Result;
use unskew_spark::conf::{self, Conf, Settings};

use super::{
    advice, cost, explain,
    judge::{self, Cause, Finding},
    layout::StageKeyLookup,
    link::{Focus, Partitioning, PlanLink, Shuffle},
    load,
    plan::{Plan, Unlinked, work_budget::WorkBudget},
    probe,
    report::{Attempts, DiagnosedStage, Figures, Kind, Stage},
    run::StageRun,
    signature::Signature,
    site,
    task::{self, Status, Task},
    unfinished,
};

/// At most this many versions of a plan are parsed. Earlier versions are tried for stages that the last one lacks.
const MAX_PLANS: usize = 8;

#[derive(Default)]
pub struct Query {
    pub id: Option<u64>,
    pub description: Option<String>,
    pub sql: Option<String>,
    pub settings: Settings,
    /// The calls that the Python package has recorded, as JSON.
    pub sites: Option<String>,
    /// The latest version of its plan, as JSON.
    pub plan: Option<Arc<str>>,
}

/// All that is known of one stage.
pub struct StageFacts<'a> {
    pub query: &'a Query,
    pub conf: &'a Conf,
    pub run: &'a StageRun,
    pub finding: Finding,
    pub kind: Kind,
    pub focus: Focus,
    pub shuffles: Vec<Shuffle>,
    /// Why the focus has no operator, if it has none.
    pub unlinked: Unlinked,
    pub signature: Signature,
}

impl StageFacts<'_> {
    pub fn task(&self) -> Option<&Task> {
        self.finding.task.map(|task| &self.run.tasks[task])
    }

    pub fn shuffle_of(&self, input: usize) -> Option<&Shuffle> {
        self.focus.inputs.get(input)?.shuffle.map(|shuffle| &self.shuffles[shuffle])
    }
}

struct Plans<'a> {
    query: &'a Query,
    parsed: HashMap<*const u8, Option<Plan>>,
    budget: &'a WorkBudget,
}

impl Plans<'_> {
    fn of(&mut self, run: &StageRun) -> Result<&Plan, Unlinked> {
        let mut unlinked = Unlinked::NoPlan;
        for json in [&self.query.plan, &run.plan].into_iter().flatten() {
            if self.budget.is_used_up() {
                return Err(Unlinked::OverBudget);
            }
            if self.parsed.len() < MAX_PLANS {
                self.parsed.entry(json.as_ptr()).or_insert_with(|| Plan::parse(json, self.budget));
            }
            unlinked = match self.parsed.get(&json.as_ptr()) {
                Some(Some(plan)) if PlanLink::fit(plan, run) > 0 => {
                    return self.parsed[&json.as_ptr()].as_ref().ok_or(unlinked);
                }
                Some(Some(plan)) => why_unlinked(plan),
                Some(None) => Unlinked::UnreadablePlan,
                None => unlinked,
            };
        }
        Err(unlinked)
    }
}

fn why_unlinked(plan: &Plan) -> Unlinked {
    plan.budget.spend(plan.nodes.len());
    let is_photon = plan.nodes.iter().any(|node| node.operator().starts_with("Photon"));
    if is_photon { Unlinked::Photon } else { Unlinked::NotInPlan }
}

/// A task's own metrics count a cached batch of up to 10,000 rows as one record, so its rows are taken from the plan.
fn count_cached_rows(run: &mut StageRun, link: &PlanLink) {
    let Some((_, metric)) = link.cached_scan else { return };
    for (position, cached) in run.metric(metric).into_iter().enumerate() {
        let shuffled: u64 = link.shuffles.iter().map(|shuffle| shuffle.records[position] * shuffle.reads).sum();
        run.tasks[position].records = run.tasks[position].records.max(shuffled + cached);
    }
}

/// The size up to which adaptive execution merges partitions.
fn packed_bytes(run: &StageRun, conf: &Conf) -> f64 {
    let per_core = run.tasks.iter().map(|task| task.bytes as f64).sum::<f64>() / f64::from(run.cores.max(1));
    match conf.is_on(conf::ADAPTIVE) && run.reads_a_shuffle {
        true => per_core.max(conf.amount(conf::MIN_PARTITION_BYTES)).min(conf.amount(conf::ADVISORY_BYTES)) * 1.1,
        false => 0.0,
    }
}

fn focus(link: &PlanLink, run: &StageRun, finding: &Finding) -> Focus {
    let excess = |shuffle: usize| {
        let records = &link.shuffles[shuffle].records;
        let read = finding.task.map_or(0.0, |task| records[task] as f64);
        match finding.cause {
            Cause::Rows | Cause::JoinedRows => read - run.median(records.iter().copied()),
            Cause::Bytes => link.shuffles[shuffle].written.map_or(read, |written| written.bytes as f64),
            Cause::Alone | Cause::Slow | Cause::Failures | Cause::Even => read,
        }
    };
    // Among equals the first wins, so that a self-join shows its left side.
    let heaviest = (0..link.shuffles.len()).rev().max_by(|a, b| excess(*a).total_cmp(&excess(*b)));
    let shuffled: u64 =
        link.shuffles.iter().filter_map(|shuffle| Some(shuffle.records[finding.task?] * shuffle.reads)).sum();
    // Under a union, a stage's tasks read either a shuffle or files.
    let reads_files =
        finding.task.is_some_and(|task| run.tasks[task].has_succeeded() && run.tasks[task].records > 2 * shuffled);
    if let Some(((scan, metric), task)) = link.cached_scan.zip(finding.task).filter(|_| !finding.is_about_output(run)) {
        let cached = run.metric(metric);
        if cached[task] as f64 - run.median(cached.iter().copied()) > heaviest.map_or(0.0, excess).max(0.0) {
            return link.on_cached_scan(scan);
        }
    }
    match (link.join, heaviest) {
        (Some((join, _)), _) if finding.is_about_output(run) => {
            link.on_join(join, |[left, right]| usize::from(right.map(excess) > left.map(excess)))
        }
        (_, Some(shuffle)) if !reads_files => link.on_shuffle(shuffle, run),
        _ => link.on_scan(),
    }
}

fn examine<'a>(
    query: &'a Query,
    conf: &'a Conf,
    run: &'a mut StageRun,
    plan: Result<&Plan, Unlinked>,
) -> StageFacts<'a> {
    let mut link = plan.ok().map(|plan| PlanLink::new(plan, run));
    link.iter().for_each(|link| count_cached_rows(run, link));
    if let Some((_, metric)) = link.as_ref().and_then(|link| link.join) {
        run.metric(metric).into_iter().zip(&mut run.tasks).for_each(|(rows, task)| task.joined_records = rows);
    }
    // A split reads the other side's rows several times, so the totals would not add up.
    if !link.as_ref().is_some_and(PlanLink::is_split) {
        unfinished::estimate(run, link.as_mut().map_or(&mut [], |link| &mut link.shuffles));
    }
    let finding = judge::judge(run, packed_bytes(run, conf));
    let mut focus = link.as_ref().map(|link| focus(link, run, &finding)).unwrap_or_default();
    let is_linked = focus.operator.is_some()
        && link.as_ref().is_some_and(|link| !link.shuffles.is_empty() || focus.is_cached || !run.reads_a_shuffle);
    let is_keyed = if is_linked { focus.spread != Partitioning::Unkeyed } else { run.reads_a_shuffle };
    if !is_linked && finding.cause != Cause::JoinedRows {
        focus =
            Focus { operator: run.shuffling_call().filter(|_| query.id.is_none()).map(Into::into), ..Focus::default() };
    }
    let kind = match finding.cause {
        Cause::Rows | Cause::Bytes if !is_keyed => Kind::Input,
        Cause::Rows | Cause::Bytes if focus.is_write => Kind::Write,
        Cause::Rows => Kind::Keys,
        Cause::Bytes if run.reads_batches => Kind::Keys,
        Cause::Bytes => Kind::Bytes,
        Cause::JoinedRows => Kind::Output,
        Cause::Alone => Kind::SingleTask,
        Cause::Slow => Kind::Straggler,
        Cause::Failures => Kind::Failures,
        Cause::Even => Kind::None,
    };
    let signature = Signature::of(run, link.as_ref());
    let unlinked = match plan {
        Ok(plan) if focus.operator.is_none() => why_unlinked(plan),
        Ok(_) => Unlinked::NotInPlan,
        Err(unlinked) => unlinked,
    };
    let shuffles = link.map_or(Vec::new(), |link| link.shuffles);
    StageFacts { query, conf, run, finding, kind, focus, shuffles, unlinked, signature }
}

fn describe(facts: &StageFacts, key_lookup: Option<&StageKeyLookup>) -> Stage {
    let StageFacts { run, focus, query, kind, .. } = facts;
    let figures = |of: &dyn Fn(&mut dyn Iterator<Item = u64>) -> f64| Figures {
        records: of(&mut run.tasks.iter().map(|task| task.records)),
        bytes: of(&mut run.tasks.iter().map(|task| task.bytes)),
        ms: of(&mut run.tasks.iter().map(|task| task.ms.into())),
    };
    let count = |status: Status| run.tasks.iter().filter(|task| task.status == status).count();
    let source = focus.input().map(|input| &input.source);
    let recommendation = advice::of(facts);
    let is_probed = kind.has_a_key() || *kind == Kind::SingleTask;
    Stage {
        stage: run.stage,
        attempt: run.attempt,
        tasks: run.planned_tasks.max(run.tasks.iter().map(|task| task.index).unique().count() as u32),
        kind: *kind,
        seconds_lost: 0.0,
        diagnosis: explain::diagnosis(facts),
        name: run.name.clone(),
        status: run.status,
        start_seconds: run.start as f64 / 1000.0,
        seconds: run.end.saturating_sub(run.start).max(0) as f64 / 1000.0,
        query: query.id,
        description: query.description.clone(),
        operator: focus.operator.clone(),
        join_type: focus.join.map(|kind| format!("{kind:?}").to_lowercase()),
        side: focus.join.map(|_| ["left", "right"][focus.side()].into()),
        keys: source.map_or(Vec::new(), |source| source.labels.clone()),
        tables: source.map_or(Vec::new(), |source| source.tables.clone()),
        partitions: focus.partitions,
        slowest: facts.task().cloned(),
        median: figures(&|values| run.median(values)),
        max: figures(&|values| {
            values.zip(&run.tasks).filter(|(_, task)| task.has_succeeded()).map(|(value, _)| value).max().unwrap_or(0)
                as f64
        }),
        attempts: Attempts {
            succeeded: count(Status::Succeeded),
            failed: count(Status::Failed),
            killed: count(Status::Killed),
            running: count(Status::Running),
            speculative: run.tasks.iter().filter(|task| task.speculative).count(),
        },
        aqe_split: focus.is_split,
        aqe: recommendation.adaptive,
        evidence: explain::evidence(facts),
        suspicion: key_lookup.filter(|_| kind.has_a_key()).and_then(StageKeyLookup::suspicion),
        hot_key: None,
        probe_sql: key_lookup.filter(|_| is_probed).and_then(|key_lookup| {
            probe::sql(key_lookup, if facts.finding.is_about_output(run) { Kind::Output } else { *kind })
        }),
        advice: recommendation.advice,
        settings: recommendation.settings,
        job: recommendation.job,
        site: site::of(facts),
        code: recommendation.code,
        signature: Some(facts.signature.clone()),
        imbalance: Some(load::imbalance(facts)),
        hot_partitions: load::hot_partitions(facts),
        cores: (run.last_cores > 0).then_some(run.last_cores),
        counts_batches: run.reads_batches,
    }
}

/// Diagnoses the stages of one query. `hold` is called with each, and fails if the memory limit is reached.
pub fn of_query(
    query: &Query,
    conf: &Conf,
    mut runs: Vec<StageRun>,
    now: i64,
    budget: &WorkBudget,
    mut hold: impl FnMut(&DiagnosedStage) -> Result<()>,
) -> Result<Vec<DiagnosedStage>> {
    let mut plans = Plans { query, parsed: HashMap::new(), budget };
    let mut judged = Vec::new();
    let mut lost = Vec::new();
    for run in &mut runs {
        run.close(now);
        let plan = plans.of(run);
        let facts = examine(query, conf, run, plan);
        let key_lookup = StageKeyLookup::of(&facts);
        lost.push(cost::lost_ms(facts.run, facts.finding.cause));
        let tasks = task::pack(facts.run.tasks.iter().sorted_by_key(|task| (task.index, task.attempt)))?;
        let diagnosed = DiagnosedStage { stage: describe(&facts, key_lookup.as_ref()), key_lookup, tasks };
        hold(&diagnosed)?;
        judged.push(diagnosed);
    }
    for (diagnosed, lost) in judged.iter_mut().zip(cost::beside_others(&runs, &lost)) {
        diagnosed.stage.seconds_lost = lost.round() / 1000.0;
    }
    Ok(judged)
}
