//! How much sooner a stage would have ended without its skew.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
};

use itertools::Itertools;

use super::{
    judge::Cause,
    run::{StageRun, median},
    task::Task,
};

/// The largest number of tasks that ran at once.
fn slots(tasks: &[Task]) -> usize {
    let changes = tasks.iter().flat_map(|task| [(task.start_ms, 1), (task.end_ms(), -1)]).sorted_unstable();
    changes
        .scan(0_i64, |running, (_, change)| Some(*running + change).inspect(|now| *running = *now))
        .max()
        .unwrap_or(1)
        .max(1) as usize
}

/// When the last task would end, if each is started in turn as soon as a slot is free.
fn replay(durations: impl Iterator<Item = u64>, slots: usize) -> u64 {
    let mut free = BinaryHeap::from(vec![Reverse(0); slots]);
    for duration in durations {
        free.peek_mut().into_iter().for_each(|mut first| first.0 += duration);
    }
    free.into_iter().map(|slot| slot.0).max().unwrap_or(0)
}

/// The time lost is the difference between replaying the tasks as they were and as if they were even. Waiting for
/// executors counts in neither.
pub fn lost_ms(run: &StageRun, cause: Cause) -> f64 {
    // For each partition: its first launch, its end, the duration of the attempt that counts, and whether it succeeded.
    let mut spans: BTreeMap<u32, (u32, u32, u32, bool)> = BTreeMap::new();
    for task in &run.tasks {
        let (start, end, work, is_done) = spans.entry(task.index).or_insert((task.start_ms, 0, 0, false));
        *start = task.start_ms.min(*start);
        if !*is_done && (task.has_succeeded() || task.end_ms() > *end) {
            *end = task.end_ms();
            *work = task.duration_ms;
            *is_done = task.has_succeeded();
        }
    }
    let spans = spans
        .into_values()
        .sorted_unstable()
        .map(|(start, end, work, is_done)| (end.saturating_sub(start), work, is_done));
    let spans = spans.collect_vec();
    let slots = slots(&run.tasks);
    let durations = || spans.iter().map(|&(span, ..)| u64::from(span));
    let usual = median(spans.iter().filter(|(.., is_done)| *is_done).map(|&(_, work, _)| work.into()).collect());
    // An unfinished task counts as a typical one, since its work so far may be wasted.
    let work: f64 = spans.iter().map(|&(_, work, is_done)| if is_done { work.into() } else { usual }).sum();
    let level = match cause {
        Cause::Even => return 0.0,
        Cause::Slow => replay(durations().map(|duration| duration.min(usual as u64)), slots) as f64,
        Cause::Failures => {
            replay(spans.iter().map(|&(_, work, is_done)| if is_done { work.into() } else { 0 }), slots) as f64
        }
        Cause::Alone => work / f64::from(run.cores.max(2)),
        Cause::Rows | Cause::Bytes | Cause::JoinedRows => work / slots as f64,
    };
    (replay(durations(), slots) as f64 - level).max(0.0)
}

/// Reduces each stage's loss by the time that its query would have waited anyway for stages that ran beside it.
pub fn beside_others(runs: &[StageRun], lost: &[f64]) -> Vec<f64> {
    let level_end = |stage: usize| runs[stage].end as f64 - lost[stage];
    let by_start = (0..runs.len()).sorted_by_key(|&stage| runs[stage].start).collect_vec();
    let latest = by_start
        .iter()
        .scan(f64::MIN, |latest, &stage| Some(latest.max(level_end(stage))).inspect(|now| *latest = *now));
    let latest = latest.collect_vec();
    let of_stage = |stage: usize| {
        let beside = by_start.partition_point(|&other| (runs[other].start as f64) < level_end(stage));
        let anyway = beside.checked_sub(1).map_or(f64::MIN, |last| latest[last]);
        (runs[stage].end as f64 - anyway).clamp(0.0, lost[stage])
    };
    (0..runs.len()).map(of_stage).collect()
}
