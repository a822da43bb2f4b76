//! Says in words what was found.

use std::collections::HashMap;

use itertools::Itertools;
use unskew_core::words::{self, counted, duration, percent, quoted, times};

use super::{
    judge::{Cause, Medians},
    link::Partitioning,
    plan::{MAX_DEPTH, MAX_NODES, Unlinked},
    report::Kind,
    task::{Status, Task},
    verdict::StageFacts,
};

/// A wait is worth naming once it takes this share of a task's time.
const NOTABLE_SHARE: f64 = 0.25;

fn why_no_operator(unlinked: Unlinked) -> String {
    match unlinked {
        Unlinked::NoPlan => "the log has no plan for its query".into(),
        Unlinked::UnreadablePlan => format!(
            "its query's plan is damaged, or has over {} levels or {} nodes",
            words::count(MAX_DEPTH as u64),
            words::count(MAX_NODES as u64)
        ),
        Unlinked::OverBudget => "the log's plans are too large to follow them all".into(),
        Unlinked::Photon => "Photon ran it, whose metrics unskew does not read".into(),
        Unlinked::NotInPlan => "its query's plan has none of its metrics. That happens when a stage computes an RDD, a cache or a checkpoint that was defined before the query".into(),
    }
}

fn place(facts: &StageFacts) -> String {
    let Some(operator) = &facts.focus.operator else {
        let is_unlinked = facts.kind.has_a_key() && facts.query.id.is_some();
        let reason =
            is_unlinked.then(|| format!(" Its operator is not known, as {}.", why_no_operator(facts.unlinked)));
        return reason.unwrap_or_default();
    };
    let listed = |lead: &str, names: &[String]| match names {
        [] => String::new(),
        _ => format!("{lead}{}", names.iter().map(|name| quoted(name)).format(", ")),
    };
    let source = facts.focus.input().map(|input| &input.source);
    let origin =
        source.map(|source| listed(" on ", &source.labels) + &listed(", from ", &source.tables)).unwrap_or_default();
    let cached = if facts.focus.is_cached { " One cached partition holds those rows." } else { "" };
    let place = match facts.focus.join {
        Some(_) if facts.finding.is_about_output(facts.run) => format!(" It is a {operator}{origin}."),
        Some(_) => format!(" It is the {} side of a {operator}{origin}.", ["left", "right"][facts.focus.side()]),
        None => format!(" The operator is {operator}{origin}."),
    };
    format!("{cached}{place}")
}

fn failures(facts: &StageFacts) -> String {
    let run = facts.run;
    let failed = run.tasks.iter().filter(|task| task.status == Status::Failed).collect_vec();
    let errors = failed.iter().filter_map(|task| task.error.as_deref()).counts();
    let commonest = errors.iter().max_by_key(|&(error, count)| (count, error)).map_or("", |(error, _)| error);
    format!(
        "{} failed, {} with {commonest}. They are in {} of the {} that ran, so no hot key explains it.",
        counted(failed.len() as u64, "task"),
        if errors.len() == 1 { "all" } else { "most" },
        words::count(run.failed_partitions().len() as u64),
        counted(run.tasks.iter().unique_by(|task| task.index).count() as u64, "partition"),
    )
}

fn fate(task: &Task, usual: Medians) -> String {
    let time = duration(task.ms.into());
    match task.status {
        Status::Succeeded => format!("took {time} where {} took {}", usual.name(), duration(usual.ms)),
        Status::Failed => format!("failed after {time} with {}", task.error.as_deref().unwrap_or_default()),
        Status::Killed => format!("was killed after {time}"),
        Status::Running => format!("was still running when the log ends, after {time} or more"),
    }
}

pub fn diagnosis(facts: &StageFacts) -> String {
    let Some(task) = facts.task() else { return "No task had started.".into() };
    let usual = facts.finding.usual;
    let index = task.index;
    let had = if task.estimated { "had about" } else { "read" };
    let fate = fate(task, usual);
    let against = |value: u64, theirs: f64| match theirs {
        1.0.. => format!("{} {}", times(value as f64 / theirs), usual.name()),
        _ => "where most tasks had none".into(),
    };
    // Where the log counts batches and not rows, the bytes tell how much a task read.
    let amount = if facts.run.reads_batches { words::size(task.bytes) } else { counted(task.records, "row") };
    let finding = match facts.finding.cause {
        Cause::Rows => format!("Task {index} {had} {amount}, {}, and {fate}.", against(task.records, usual.records)),
        Cause::Bytes if facts.run.reads_batches => {
            format!("Task {index} {had} {amount}, {}, and {fate}.", against(task.bytes, usual.bytes))
        }
        Cause::Bytes => {
            format!(
                "Task {index} {had} {} in {amount}, {}, and {fate}.",
                words::size(task.bytes),
                against(task.bytes, usual.bytes)
            )
        }
        Cause::JoinedRows => format!(
            "Task {index} joined {amount} into {}, {}, and {fate}.",
            words::count(task.joined_records),
            against(task.joined_records, usual.joined)
        ),
        Cause::Alone if task.explodes() => format!(
            "Its one task joined {amount} into {}, and ran for {}.",
            words::count(task.joined_records),
            duration(task.ms.into())
        ),
        Cause::Alone if facts.focus.spread == Partitioning::Single => {
            format!("All {amount} are gathered into one task, which ran for {}.", duration(task.ms.into()))
        }
        Cause::Alone => format!("Its one task {had} all {amount}, and ran for {}.", duration(task.ms.into())),
        Cause::Failures => return failures(facts),
        Cause::Slow if task.records == 0 && (!task.has_succeeded() || usual.records == 0.0) => {
            return format!("Task {index} {fate}. The log does not tell how much data it had.");
        }
        Cause::Slow => {
            return format!(
                "Task {index} {fate}. It {had} {amount} against {}, so uneven data does not explain it.",
                if facts.run.reads_batches {
                    words::size(usual.bytes as u64)
                } else {
                    words::count(usual.records as u64)
                }
            );
        }
        Cause::Even if !facts.run.tasks.iter().any(Task::has_succeeded) => {
            return "No task succeeded, so skew is not checked.".into();
        }
        Cause::Even if facts.run.status != Status::Succeeded => {
            return "No task stands out among those that ran.".into();
        }
        Cause::Even => return "No task stands out.".into(),
    };
    finding + &place(facts)
}

fn among_tasks(facts: &StageFacts, task: &Task) -> [Option<String>; 2] {
    let tasks = &facts.run.tasks;
    let usual = facts.finding.usual.ms;
    let slow = tasks.iter().filter(|other| f64::from(other.ms) > (usual + f64::from(task.ms)) / 2.0).collect_vec();
    let elsewhere = tasks.iter().filter(|other| other.host != task.host).count();
    let is_one_host =
        slow.len() > 1 && elsewhere * 2 >= tasks.len() && slow.iter().all(|other| other.host == task.host);
    let mut first_end: HashMap<&str, u32> = HashMap::new();
    for other in tasks {
        first_end.entry(&other.executor).and_modify(|end| *end = other.end_ms().min(*end)).or_insert(other.end_ms());
    }
    let is_first = |other: &&Task| other.start_ms < first_end[&*other.executor].saturating_sub(other.duration_ms / 2);
    let first_wave = tasks.iter().filter(is_first).count();
    let is_first_wave = slow.iter().all(is_first) && first_wave <= 2 * slow.len() && first_wave * 2 <= tasks.len();
    [
        is_one_host.then(|| format!("All {} slow tasks ran on one host, {}.", slow.len(), quoted(&task.host))),
        is_first_wave.then(|| "The slow tasks are the first wave on their executors, which were warming up.".into()),
    ]
}

pub fn evidence(facts: &StageFacts) -> Vec<String> {
    let Some(task) = facts.task().filter(|_| facts.kind != Kind::None) else { return Vec::new() };
    let share = |ms: u32| f64::from(ms) / f64::from(task.ms.max(1));
    let spent = |ms: u32, on: &str| {
        (share(ms) >= NOTABLE_SHARE).then(|| format!("It spent {} of its time {on}.", percent(share(ms).min(1.0))))
    };
    let attempts = facts.run.tasks.iter().filter(|other| other.index == task.index);
    let failures = attempts.clone().filter(|other| other.status == Status::Failed).count();
    let copies = attempts.filter(|other| other.speculative).count();
    let is_straggler = facts.kind == Kind::Straggler;
    let is_idle =
        task.has_succeeded() && share(task.cpu_ms.saturating_add(task.gc_ms).saturating_add(task.fetch_wait_ms)) < 0.5;
    let of_task = [
        spent(task.gc_ms, "in garbage collection (GC)"),
        spent(task.fetch_wait_ms, "in fetch wait, for shuffle blocks"),
        (task.spilled_bytes > 0).then(|| format!("It spilled {} to disk.", words::size(task.spilled_bytes))),
        (failures > 0).then(|| format!("Its partition failed {}.", counted(failures as u64, "time"))),
        (copies > 0).then(|| "Spark launched a speculative copy of it.".into()),
        (is_straggler && is_idle && !facts.run.runs_python)
            .then(|| format!("It was on a CPU for only {} of its time.", percent(share(task.cpu_ms)))),
    ];
    is_straggler.then(|| among_tasks(facts, task)).into_iter().flatten().chain(of_task).flatten().collect()
}
