//! The next step for a stage: a setting or a hint where one is enough, and else the job to submit.

use itertools::Itertools;
use serde_json::{Value, json};

use super::{link::Spread, report::Kind, run::Renumbering, verdict::Case};
use crate::{
    skew::join,
    spark::conf::{self, Settings},
    words::{quoted, size},
};

/// In memory. Spark's own limit is 8 GB, but every executor must hold a copy.
const MOST_BROADCAST_BYTES: u64 = 200 << 20;
/// A split is enough if its pieces are at most this many times a usual task.
const PIECE_RATIO: f64 = 4.0;

#[derive(Default)]
pub struct Remedy {
    pub adaptive: Option<String>,
    pub advice: Option<String>,
    pub settings: Settings,
    pub job: Option<Value>,
}

/// Why no setting would make adaptive execution split it.
fn obstacle(case: &Case) -> Option<String> {
    let focus = &case.focus;
    let Some(kind) = focus.join else {
        return Some(
            if focus.is_write { "it splits for a write only under a REBALANCE hint" } else { "it splits only joins" }
                .into(),
        );
    };
    let mappers = case.shuffle_of(focus.heavy).and_then(|shuffle| shuffle.written).map(|written| written.tasks);
    Some(match kind {
        _ if focus.spread == Spread::Unkeyed => "this join reads no shuffle by its keys".into(),
        _ if case.kind == Kind::Output => {
            "it goes by a partition's input bytes, and here it is the output that is large".into()
        }
        join::Kind::Full => "it does not split a full join".into(),
        _ if kind.preserves(focus.side().other()) => "it splits only the side that this kind of join preserves".into(),
        _ if focus.inputs.iter().any(|input| input.shuffle.is_none()) => {
            "the other side has no shuffle of its own".into()
        }
        _ if mappers == Some(1) => "it splits only between map tasks, and one wrote all these rows".into(),
        _ => return None,
    })
}

/// The settings that it lacks to split the partition, each with the reason.
fn lacking(case: &Case) -> Vec<(&'static str, String, String)> {
    let (conf, mut lacks) = (case.conf, Vec::new());
    let (bytes, partitions) =
        (case.task().map_or(0.0, |task| task.bytes as f64), f64::from(case.focus.partitions.unwrap_or(1)));
    let total =
        case.shuffle_of(case.focus.heavy).and_then(|shuffle| shuffle.written).map(|written| written.bytes as f64);
    let usual = total.map_or(case.finding.usual.bytes, |total| (total - bytes).max(0.0) / partitions);
    let mean = usual + bytes / partitions;
    for (name, why) in [(conf::ADAPTIVE, "it was off"), (conf::SKEW_JOIN, "its skew join was off")] {
        lacks.extend((!conf.is_on(name)).then(|| (name, "true".into(), why.into())));
    }
    let (threshold, factor) = (conf.amount(conf::SKEW_BYTES), conf.amount(conf::SKEW_FACTOR));
    // The task's bytes hold the other side's too.
    if bytes < threshold * 1.5 {
        let why =
            format!("the task's {} is not well over its threshold of {}", size(bytes as u64), size(threshold as u64));
        lacks.push((conf::SKEW_BYTES, conf::size_below(mean.min(bytes / 4.0)), why));
    }
    if bytes < usual * factor * 1.5 && factor > 2.0 {
        lacks.push((
            conf::SKEW_FACTOR,
            "2".into(),
            format!("the partition is not well over {factor} times the median"),
        ));
    }
    if conf.amount(conf::ADVISORY_BYTES) > (bytes / 4.0).min(2.0 * mean.max(bytes / 16.0)) {
        lacks.push((
            conf::ADVISORY_BYTES,
            conf::size_below(mean.min(bytes / 4.0)),
            "its pieces would be about as large".into(),
        ));
    }
    if let Some(next) = case.focus.reused_by.as_ref().filter(|_| !conf.is_on(conf::FORCE_SKEW_JOIN)) {
        lacks.push((
            conf::FORCE_SKEW_JOIN,
            "true".into(),
            format!("the {next} after the join relies on its partitioning"),
        ));
    }
    lacks
}

fn adaptive(case: &Case) -> String {
    let reason = obstacle(case).or_else(|| lacking(case).into_iter().next().map(|(.., why)| why));
    match reason {
        _ if case.focus.is_split && case.kind == Kind::None => {
            "AQE split a skewed partition, and that was enough.".into()
        }
        _ if case.focus.is_split => {
            "AQE split a skewed partition, but it cuts only between map tasks, and by input bytes.".into()
        }
        _ if !case.conf.is_on(conf::ADAPTIVE) => "AQE did not split it: it was off.".into(),
        Some(reason) => format!("AQE did not split it: {reason}."),
        None => "AQE did not split it, and the log does not show why.".into(),
    }
}

fn setting(case: &Case) -> Option<Settings> {
    let mappers = case.shuffle_of(case.focus.heavy)?.written?.tasks;
    let (task, usual) = (case.task()?, case.finding.usual);
    let mean = usual.records + task.records as f64 / f64::from(case.run.planned_tasks.max(1));
    let is_enough = obstacle(case).is_none()
        && !case.focus.is_split
        && task.records as f64 / f64::from(mappers) <= mean * PIECE_RATIO;
    // After a forced split, the hot key would only move on to the next operator's shuffle.
    let is_enough = is_enough && case.focus.reused_by.is_none();
    let settings: Settings = lacking(case).into_iter().map(|(name, value, _)| (name.into(), value)).collect();
    (is_enough && !settings.is_empty()).then_some(settings)
}

fn broadcast(case: &Case) -> Option<String> {
    let (focus, other) = (&case.focus, 1 - case.focus.heavy.min(1));
    let bytes = case.shuffle_of(other)?.written?.memory_bytes;
    let is_allowed = !focus.join?.preserves(focus.side().other()) && case.kind != Kind::Output;
    let table = match focus.inputs[other].source.tables.as_slice() {
        [table] => quoted(table),
        _ => "the other side".into(),
    };
    (is_allowed && (1..=MOST_BROADCAST_BYTES).contains(&bytes)).then(|| {
        format!("Broadcast {table}, which is {} in memory: add the hint /*+ BROADCAST(its alias) */, or call broadcast() on it. The hot key is then not shuffled.", size(bytes))
    })
}

fn job(case: &Case) -> Remedy {
    let advice = match &case.query.sql {
        Some(_) => {
            "No setting or hint is enough. Send this stage's `job` to POST /v1/jobs, and its /advice is your SQL with the patch."
        }
        None => {
            "No setting or hint is enough. Put the query into the `sql` of this stage's `job`, as the log does not have it, and send that to POST /v1/jobs. Its /advice is your SQL with the patch."
        }
    };
    Remedy { advice: Some(advice.into()), ..Remedy::default() }
}

fn remedy(case: &Case) -> Remedy {
    let say = |advice: String| Remedy { advice: Some(advice), ..Remedy::default() };
    // Other labels are Catalyst's text, and no SQL.
    let is_plain = |label: &String| label.chars().all(|letter| letter.is_alphanumeric() || letter == '_');
    let labels = case.focus.input().map(|input| &input.source.labels).filter(|own| own.iter().all(is_plain));
    let keys = labels.map_or("the repartition's columns".into(), |labels| labels.join(", "));
    match case.kind {
        Kind::None => Remedy::default(),
        Kind::Straggler => say("Salting would not help. Go by the evidence. Against a slow host, spark.speculation=true runs a second copy of a late task.".into()),
        Kind::Write => say(format!(
            "Use the hint /*+ REBALANCE({keys}) */, or hint(\"rebalance\", …), in place of the repartition. With {} on, Spark then splits the large partitions and merges the small ones, so the files stay few.",
            conf::ADAPTIVE
        )),
        Kind::SingleTask if case.finding.is_about_output(case.run) => say(
            "Spark sizes tasks by their input, and here it is the join's output that is large. Run `probe_sql`. If one key makes most of it, look for duplicates on both sides, or send the query to POST /v1/jobs for a patch.".into(),
        ),
        Kind::Input | Kind::SingleTask if case.run.renumbering == Some(Renumbering::Coalesce) => {
            say("A coalesce() leaves all the work before it to so few tasks. Drop it, or use repartition() in its place.".into())
        }
        Kind::Input if case.run.renumbering == Some(Renumbering::Union) => say(format!(
            "Under a union each task reads one branch, so a large branch has larger tasks than a small one. Add /*+ REBALANCE */ after the union, or lower {}.", conf::SCAN_BYTES
        )),
        Kind::Input | Kind::SingleTask if !case.run.reads_a_shuffle => say(format!(
            "A gzip file or a single row group goes to one task. Write the input as smaller or splittable files, or add /*+ REPARTITION({}) */ right after the read. If it can be split, lower {}.",
            case.run.cores.max(case.run.planned_tasks).max(2) * 2,
            conf::SCAN_BYTES
        )),
        Kind::Input => say("The tasks are as uneven as those before them. Add /*+ REBALANCE */ in front of this work.".into()),
        Kind::SingleTask if case.focus.spread == Spread::Single => {
            say("Give a window a PARTITION BY, and drop any repartition(1), so that the rows need not meet in one task.".into())
        }
        Kind::SingleTask if case.focus.is_merged => {
            say(format!("AQE merged all partitions into one, by their bytes. Lower {} and {}.", conf::LEAST_BYTES, conf::ADVISORY_BYTES))
        }
        Kind::SingleTask => say(format!("Raise {}, or the count in a repartition().", conf::PARTITIONS)),
        _ if case.query.id.is_none() => say("Salt the key by hand, or combine before the shuffle, as reduceByKey does. Spark's own means are for SQL and DataFrames.".into()),
        Kind::Keys | Kind::Bytes | Kind::Output => match (setting(case), broadcast(case)) {
            (Some(settings), _) => {
                let listed = settings.iter().map(|(name, value)| format!("{name}={value}")).join(", ");
                let mappers = case.shuffle_of(case.focus.heavy).and_then(|shuffle| shuffle.written).map_or(0, |own| own.tasks);
                let advice = format!("Set {listed}. Spark then splits the partition by itself, between the {mappers} tasks that wrote it.");
                Remedy { settings, ..say(advice) }
            }
            (None, Some(hint)) => say(hint),
            (None, None) => job(case),
        },
    }
}

pub fn of(case: &Case) -> Remedy {
    let is_sql = case.kind.has_a_key() && case.query.id.is_some();
    let settings: Settings =
        case.conf.0.clone().into_iter().filter(|(name, _)| name != conf::ANSI || case.query.sql.is_some()).collect();
    Remedy {
        adaptive: (is_sql && case.focus.operator.is_some() || case.focus.is_split).then(|| adaptive(case)),
        job: is_sql.then(|| json!({"engine": "spark", "sql": case.query.sql, "dry_run": true, "spark_conf": settings})),
        ..remedy(case)
    }
}
