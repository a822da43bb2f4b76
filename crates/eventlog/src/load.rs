//! How a stage's data lies over its tasks. Unlike their times, this is the same in every run on the same data, so it
//! tells a change in a job from noise.

use itertools::Itertools;

use super::{link::Partitioning, report::PartitionRange, task::Task, verdict::StageFacts};

const MAX_HOT_PARTITIONS: usize = 5;
/// Where partitions were merged, a task's place is known to within this share of them all.
const PLACE_TOLERANCE: f64 = 0.05;

fn load(facts: &StageFacts, task: &Task) -> f64 {
    facts.finding.usual.load_of(task, facts.run.reads_batches)
}

/// The busiest task's data as a multiple of the usual task's. A lone task has as many shares as there are cores.
pub fn imbalance(facts: &StageFacts) -> f64 {
    let run = facts.run;
    if run.planned_tasks == 1 {
        return run.cores.max(2).into();
    }
    let busiest = run.tasks.iter().map(|task| load(facts, task)).fold(1.0, f64::max);
    (busiest * 100.0).round() / 100.0
}

/// The shuffle partitions of the tasks that have at least half of the busiest task's data, busiest first.
pub fn hot_partitions(facts: &StageFacts) -> Vec<PartitionRange> {
    let StageFacts { run, focus, .. } = facts;
    let partitions = focus.partitions.unwrap_or(run.planned_tasks);
    let is_hashed = focus.spread == Partitioning::Hash || facts.query.id.is_none();
    if !facts.kind.has_a_key() || !is_hashed || !run.is_whole || run.renumbering.is_some() || focus.is_split {
        return Vec::new();
    }
    let by_load = run.tasks.iter().sorted_by(|first, second| load(facts, second).total_cmp(&load(facts, first)));
    let tasks = by_load.unique_by(|task| task.index).collect_vec();
    let (hot, others) = tasks.split_at(tasks.partition_point(|task| load(facts, task) >= load(facts, tasks[0]) / 2.0));
    let other_rows = others.iter().map(|task| task.records as f64).sum::<f64>().max(1.0);
    let range = |task: &&Task| {
        if partitions == run.planned_tasks {
            return PartitionRange { first: task.index, last: task.index };
        }
        // The other partitions are about even, so the rows before the task tell where it lies.
        let before: f64 =
            others.iter().filter(|other| other.index < task.index).map(|other| other.records as f64).sum();
        let last_partition = f64::from(partitions.saturating_sub(1));
        let place = before / other_rows * last_partition;
        let slack = 1.0 + PLACE_TOLERANCE * last_partition;
        PartitionRange { first: (place - slack).ceil() as u32, last: (place + slack).min(last_partition) as u32 }
    };
    hot.iter().take(MAX_HOT_PARTITIONS).map(range).collect()
}
