//! The next step for a stage: a setting or a hint where one is enough, and else the job to submit.

use itertools::Itertools;
use serde_json::{Value, json};
use unskew_core::{
    fields::DEFAULT_BROADCAST_LIMIT,
    words::{quoted, size},
};
use unskew_spark::{
    aqe::{self, Lack, Partition, Shuffle},
    conf::{self, Settings},
};

use super::{
    code::{self, Code},
    link::{Origin, Partitioning},
    remedies,
    report::Kind,
    verdict::StageFacts,
};

/// A split is enough if its pieces are at most this many times a usual task.
const PIECE_RATIO: f64 = 4.0;

#[derive(Default)]
pub struct Recommendation {
    pub adaptive: Option<String>,
    pub advice: Option<String>,
    pub settings: Settings,
    pub job: Option<Value>,
    pub code: Option<Code>,
}

/// Why no setting would make adaptive execution split it.
fn obstacle(facts: &StageFacts) -> Option<String> {
    let focus = &facts.focus;
    if focus.is_cached {
        return Some("it never splits a cached partition".into());
    }
    if focus.origin == Origin::Rebalance && focus.join.is_none() {
        return Some(
            "it splits a rebalanced partition only between map tasks, and only above its advisory size".into(),
        );
    }
    let Some(kind) = focus.join else {
        return Some(
            if focus.is_write { "it splits for a write only under a REBALANCE hint" } else { "it splits only joins" }
                .into(),
        );
    };
    let (shuffle, partition) = heavy_side(facts);
    let has_unshuffled_side = focus.inputs.iter().any(|input| input.shuffle.is_none());
    Some(match aqe::obstacle(kind, focus.side(), has_unshuffled_side) {
        _ if focus.spread == Partitioning::Unkeyed => "this join reads no shuffle by its keys".into(),
        _ if facts.kind == Kind::Output => {
            "it goes by a partition's input bytes, and here it is the output that is large".into()
        }
        Some(obstacle) => obstacle.into(),
        None if partition.map_tasks == 1 => "it splits only between map tasks, and one wrote all these rows".into(),
        None => shuffle.hidden_size(facts.conf, partition)?,
    })
}

/// The shuffle of the join's heavy side, and its partition in the slow task. A log does not tell the task's bytes by side.
/// The number of map tasks is 0 if the log lacks their stage.
fn heavy_side(facts: &StageFacts) -> (Shuffle, Partition) {
    let bytes = facts.task().map_or(0.0, |task| task.bytes as f64);
    let partitions = facts.focus.partitions.unwrap_or(1).max(1) as usize;
    let written = facts.shuffle_of(facts.focus.heavy).and_then(|shuffle| shuffle.written);
    let usual = written
        .map_or(facts.finding.usual.bytes, |written| (written.bytes as f64 - bytes).max(0.0) / partitions as f64);
    let shuffle =
        Shuffle { partitions, median_bytes: usual, usual_bytes: usual, mean_bytes: usual + bytes / partitions as f64 };
    (shuffle, Partition { bytes, map_tasks: written.map_or(0, |written| written.tasks as usize) })
}

fn lacks(facts: &StageFacts) -> Vec<Lack> {
    let (shuffle, partition) = heavy_side(facts);
    shuffle.lacks(facts.conf, partition, facts.focus.reused_by.as_ref().map(ToString::to_string).as_deref())
}

fn adaptive(facts: &StageFacts) -> String {
    let reason = obstacle(facts).or_else(|| lacks(facts).into_iter().next().map(|lack| lack.reason));
    match reason {
        _ if facts.focus.is_split && facts.kind == Kind::None => {
            "AQE split a skewed partition, and that was enough.".into()
        }
        _ if facts.focus.is_split => {
            "AQE split a skewed partition, but it cuts only between map tasks, and by input bytes.".into()
        }
        _ if !facts.conf.is_on(conf::ADAPTIVE) => "AQE did not split it: it was off.".into(),
        Some(reason) => format!("AQE did not split it: {reason}."),
        None => "AQE did not split it, and the log does not show why.".into(),
    }
}

fn setting(facts: &StageFacts) -> Option<Settings> {
    let mappers = facts.shuffle_of(facts.focus.heavy)?.written?.tasks;
    let task = facts.task()?;
    let usual = facts.finding.usual;
    let mean = usual.records + task.records as f64 / f64::from(facts.run.planned_tasks.max(1));
    let is_enough = obstacle(facts).is_none()
        && !facts.focus.is_split
        && task.records as f64 / f64::from(mappers) <= mean * PIECE_RATIO;
    // After a forced split, the hot key would only move on to the next operator's shuffle.
    let is_enough = is_enough && facts.focus.reused_by.is_none();
    let settings = aqe::settings_for(lacks(facts));
    (is_enough && !settings.is_empty()).then_some(settings)
}

fn broadcast(facts: &StageFacts) -> Option<String> {
    let focus = &facts.focus;
    let other = 1 - facts.focus.heavy.min(1);
    let bytes = facts.shuffle_of(other)?.written?.memory_bytes;
    // The join would run in the tasks that now write the heavy side, so those must fill the cores or be smaller.
    let heavy = facts.shuffle_of(focus.heavy).and_then(|shuffle| shuffle.written);
    let has_enough_tasks = heavy.zip(facts.task()).is_none_or(|(heavy, slowest)| {
        heavy.tasks >= facts.run.cores || heavy.records / u64::from(heavy.tasks.max(1)) <= slowest.records / 2
    });
    let is_allowed = !focus.join?.preserves(focus.side().other()) && facts.kind != Kind::Output && has_enough_tasks;
    let table = match focus.inputs[other].source.tables.as_slice() {
        [table] => quoted(table),
        _ => "the other side".into(),
    };
    (is_allowed && (1..=DEFAULT_BROADCAST_LIMIT).contains(&bytes)).then(|| {
        let how = remedies::in_its_api(facts, "add the hint /*+ BROADCAST(its alias) */", "call broadcast() on it");
        format!("Broadcast {table}, which is {} in memory: {how}. The hot key is then not shuffled.", size(bytes))
    })
}

fn job(facts: &StageFacts) -> Recommendation {
    let code = code::levelled(facts);
    let advice = match (&facts.query.sql, &code) {
        (Some(_), _) => {
            "The query needs a patch. To get it, give the query to `unskew sql`, or run this stage's job in the service."
        }
        (None, Some(_)) => {
            "If the job is written with DataFrames, use the code below, or let `python -m unskew run` make the diff. If it is SQL, give the query to `unskew sql` for a patch."
        }
        (None, None) => {
            "The query needs a patch, and the log does not have its text. For SQL, give the query to `unskew sql`. For a PySpark job, run `python -m unskew run`."
        }
    };
    Recommendation {
        advice: Some(format!("No setting or hint is enough. {advice}")),
        code,
        ..Recommendation::default()
    }
}

fn recommendation(facts: &StageFacts) -> Recommendation {
    let say = |advice: String| Recommendation { advice: Some(advice), ..Recommendation::default() };
    match facts.kind {
        Kind::None => Recommendation::default(),
        Kind::Straggler => say("Salting would not help, since the slow task had no more data than the others. If its host was slow, set spark.speculation=true, and Spark runs a second copy of a late task.".into()),
        Kind::Failures => say(remedies::for_failures(facts)),
        Kind::Input | Kind::SingleTask if facts.query.id.is_none() => say(remedies::for_few_rdd_tasks(facts)),
        Kind::Input => say(remedies::for_uneven_input(facts)),
        Kind::SingleTask => say(remedies::for_single_task(facts)),
        Kind::Write if facts.focus.origin == Origin::Rebalance => say(remedies::for_rebalanced_write(facts)),
        Kind::Write => Recommendation { code: code::rebalance(facts), ..say(remedies::for_write(facts)) },
        _ if facts.query.id.is_none() => {
            let (advice, code) = code::for_rdd(facts);
            Recommendation { code, ..say(advice.into()) }
        }
        _ if facts.focus.is_cached => say(remedies::for_cached_partition(facts)),
        Kind::Keys | Kind::Bytes | Kind::Output => match (setting(facts), broadcast(facts)) {
            (Some(settings), _) => {
                let listed = settings.iter().map(|(name, value)| format!("{name}={value}")).join(", ");
                let mappers = facts.shuffle_of(facts.focus.heavy).and_then(|shuffle| shuffle.written).map_or(0, |written| written.tasks);
                let advice = format!("Set {listed}. Spark then splits the partition by itself, between the {mappers} tasks that wrote it.");
                Recommendation { code: Some(code::settings(&settings)), settings, ..say(advice) }
            }
            (None, Some(hint)) => Recommendation { code: code::broadcast(facts), ..say(hint) },
            (None, None) => job(facts),
        },
    }
}

pub fn of(facts: &StageFacts) -> Recommendation {
    let is_sql = facts.kind.has_a_key() && facts.query.id.is_some();
    let settings: Settings =
        facts.conf.0.clone().into_iter().filter(|(name, _)| name != conf::ANSI || facts.query.sql.is_some()).collect();
    let recommended = recommendation(facts);
    Recommendation {
        adaptive: (is_sql && facts.focus.operator.is_some() || facts.focus.is_split).then(|| adaptive(facts)),
        job: is_sql
            .then(|| json!({"engine": "spark", "sql": facts.query.sql, "dry_run": true, "spark_conf": settings})),
        // A job whose SQL is in the log gets a patch of that.
        code: recommended.code.filter(|_| facts.query.sql.is_none()),
        ..recommended
    }
}
