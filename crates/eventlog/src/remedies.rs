//! The advice for a stage whose trouble is not a hot key in a shuffle that adaptive execution or a patch could level.

use unskew_core::words::{duration, size};
use unskew_spark::conf;

use super::{
    link::{Origin, Partitioning},
    run::Renumbering,
    verdict::StageFacts,
};

/// A rebalanced write whose slowest task is late by less than this is left alone.
const MIN_DELAY_MS: f64 = 5000.0;

/// A log that holds the SQL is that of a SQL job. Any other can be of either kind, so it gets both forms.
pub fn in_its_api(facts: &StageFacts, in_sql: &str, with_dataframes: &str) -> String {
    match facts.query.sql {
        Some(_) => in_sql.into(),
        None => format!("{with_dataframes}, or in SQL {in_sql}"),
    }
}

fn enough_tasks(facts: &StageFacts) -> u32 {
    facts.run.cores.max(facts.run.planned_tasks).max(2).saturating_mul(2)
}

fn add_repartition(facts: &StageFacts) -> String {
    let tasks = enough_tasks(facts);
    in_its_api(facts, &format!("add /*+ REPARTITION({tasks}) */"), &format!("call repartition({tasks})"))
}

fn add_rebalance(facts: &StageFacts) -> String {
    in_its_api(facts, "add /*+ REBALANCE */", "call hint(\"rebalance\")")
}

const FOR_COALESCE: &str =
    "A coalesce() leaves all the work before it to so few tasks. Drop it, or use repartition() in its place.";

fn for_large_file(facts: &StageFacts) -> String {
    format!(
        "A gzip file or a single row group goes to one task. Write the input as smaller or splittable files. Or, right after the read, {}. If the files can be split, lower {}.",
        add_repartition(facts),
        conf::SCAN_BYTES
    )
}

pub fn for_uneven_input(facts: &StageFacts) -> String {
    match facts.run.renumbering {
        Some(Renumbering::Coalesce) => FOR_COALESCE.into(),
        Some(Renumbering::Union) => format!(
            "Under a union each task reads one branch, so a large branch has larger tasks than a small one. After the union, {}. Or lower {}.",
            add_rebalance(facts),
            conf::SCAN_BYTES
        ),
        _ if facts.focus.is_cached => {
            format!("The rows were cached in uneven partitions. Before they are cached, {}.", add_repartition(facts))
        }
        _ if !facts.run.reads_a_shuffle => for_large_file(facts),
        _ => format!("The tasks are as uneven as those before them. In front of this work, {}.", add_rebalance(facts)),
    }
}

pub fn for_single_task(facts: &StageFacts) -> String {
    let focus = &facts.focus;
    match focus.origin {
        _ if facts.finding.is_about_output(facts.run) => "Spark sizes tasks by their input, and here it is the join's output that is large. Run this stage's query that names the key. If one key makes most of it, look for duplicates on both sides, or give the query to `unskew sql` for a patch.".into(),
        _ if facts.run.renumbering == Some(Renumbering::Coalesce) => FOR_COALESCE.into(),
        _ if focus.is_cached => format!("The rows were cached in one partition. Before they are cached, {}.", add_repartition(facts)),
        _ if !facts.run.reads_a_shuffle => for_large_file(facts),
        Origin::RepartitionInto => format!(
            "Remove the {}, which sends all rows to one task. If it is there to keep the files few, {}.",
            if facts.query.sql.is_some() { "hint REPARTITION(1)" } else { "repartition(1)" },
            add_rebalance(facts)
        ),
        _ if focus.spread == Partitioning::Single && focus.window_text.is_some() => {
            "Give the window a PARTITION BY, so that the rows need not meet in one task.".into()
        }
        _ if focus.spread == Partitioning::Single => {
            "An aggregate without keys, or a limit, gathers all rows in one task. Do the costly work before it, or group by a key first.".into()
        }
        _ if focus.is_merged => format!(
            "AQE merged all partitions into one, since it goes by their bytes and not by the work on each row. Set {}=false for this query, or lower {}.",
            conf::COALESCE,
            conf::MIN_PARTITION_BYTES
        ),
        _ if focus.operator.is_none() => format!("Give this step more partitions: in front of it, {}.", add_repartition(facts)),
        _ => format!("Raise {}.", conf::PARTITIONS),
    }
}

/// No `spark.sql.*` setting has any effect on RDDs.
pub fn for_few_rdd_tasks(facts: &StageFacts) -> String {
    let run = facts.run;
    let tasks = enough_tasks(facts);
    match run.renumbering {
        Some(Renumbering::Coalesce) if !run.reads_a_shuffle => FOR_COALESCE.into(),
        _ if run.reads_a_shuffle => format!(
            "Give {} more partitions. It takes their number as an argument, `numPartitions`: try {tasks}.",
            run.shuffling_call().map_or("the call that shuffles".into(), |call| format!("{call}()"))
        ),
        Some(Renumbering::Union) => {
            format!("Under a union each task reads one branch. Call repartition({tasks}) after it.")
        }
        _ => format!(
            "Call repartition({tasks}) right after the read, or give the read more partitions, as with `minPartitions` of textFile(). A gzip file goes to one task whatever that is."
        ),
    }
}

pub fn for_write(facts: &StageFacts) -> String {
    // Any label but a plain column name is Catalyst's text, which is not valid SQL.
    let is_plain = |label: &String| label.chars().all(|letter| letter.is_alphanumeric() || letter == '_');
    let labels = facts.focus.input().map(|input| &input.source.labels).filter(|labels| labels.iter().all(is_plain));
    let keys = labels.map_or("the repartition's columns".into(), |labels| labels.join(", "));
    format!(
        "In place of the repartition, {}. With {} on, Spark then splits the large partitions and merges the small ones, so the files stay few.",
        in_its_api(facts, &format!("use the hint /*+ REBALANCE({keys}) */"), "call hint(\"rebalance\", …)"),
        conf::ADAPTIVE
    )
}

pub fn for_rebalanced_write(facts: &StageFacts) -> String {
    let task = facts.task().cloned().unwrap_or_default();
    let delay_ms = f64::from(task.ms) - facts.finding.usual.ms;
    let advisory = facts.conf.amount(conf::ADVISORY_BYTES) as u64;
    match task.bytes <= 2 * advisory {
        _ if !facts.conf.is_on(conf::ADAPTIVE) => {
            format!("The write has a REBALANCE hint, but that works only with {}=true. Turn that on.", conf::ADAPTIVE)
        }
        _ if delay_ms < MIN_DELAY_MS => format!(
            "There is nothing to do. The write is rebalanced already, and this task was only {} slower than the others.",
            duration(delay_ms.max(0.0))
        ),
        true => format!(
            "The write is rebalanced already, but this task's {} is too small for Spark to split, as it aims for {}. Smaller tasks take a lower {}, and write smaller files.",
            size(task.bytes),
            size(advisory),
            conf::ADVISORY_BYTES
        ),
        false => format!(
            "The write is rebalanced already, but Spark cuts a partition only between the tasks that wrote it. Give the step before it more tasks, as with a lower {}.",
            conf::SCAN_BYTES
        ),
    }
}

pub fn for_cached_partition(facts: &StageFacts) -> String {
    let cure = match facts.focus.origin {
        Origin::Required => format!("After reading the cache, {}.", add_repartition(facts)),
        _ => "Remove the repartition by that key from before persist() or cache().".into(),
    };
    let then =
        if facts.focus.join.is_some() { " The join then has a shuffle of its own, which AQE can split." } else { "" };
    format!("The rows were cached by their key, so one cached partition holds all rows of the hot key. {cure}{then}")
}

pub fn for_failures(facts: &StageFacts) -> String {
    let error = facts.task().and_then(|task| task.error.as_deref()).unwrap_or_default();
    let smaller_tasks = match (facts.query.id, facts.run.reads_a_shuffle) {
        (None, _) => "give this step more partitions".into(),
        (Some(_), true) => format!("raise {}", conf::PARTITIONS),
        (Some(_), false) => format!("lower {}", conf::SCAN_BYTES),
    };
    let cure = match error {
        _ if error.contains("OutOfMemory") => {
            format!("Each task needs less data or more memory: {smaller_tasks}, or raise spark.executor.memory.")
        }
        "ExecutorLostFailure" => format!(
            "The driver's log says why the executors were lost. If it was for memory, {smaller_tasks}, or raise spark.executor.memoryOverhead."
        ),
        "FetchFailed" => {
            "The executors that held the shuffle's files were lost or did not answer. The driver's log says why.".into()
        }
        _ => "The driver's log has the exception's message, which unskew does not keep.".into(),
    };
    format!("Salting would not help. {cure}")
}
