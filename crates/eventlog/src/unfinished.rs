//! Estimates the input of tasks that never finished, which is often where the hot key is.
//!
//! A running task has no metrics, and a failed one few. But the shuffle's size is known, so what the
//! finished tasks did not read belongs to the others.

use std::collections::HashMap;

use itertools::Itertools;

use super::{
    link::Shuffle,
    run::{StageRun, Written},
    task::{Status, Task},
};

/// How far above the median a task must be, in time or in what it had read, to be given the excess.
const SUSPECT_RATIO: f64 = 2.0;

pub fn estimate(run: &mut StageRun, shuffles: &mut [Shuffle]) {
    let done = run.finished_partitions();
    let left = (run.planned_tasks as usize).saturating_sub(done.len());
    // Only the plan tells that a shuffle is read twice.
    let in_plan =
        shuffles.iter().flat_map(|shuffle| std::iter::repeat_n(shuffle.written, shuffle.reads as usize)).collect_vec();
    let inputs = if in_plan.len() > run.inputs.len() { in_plan } else { run.inputs.clone() };
    let Some(inputs) = inputs.into_iter().collect::<Option<Vec<_>>>() else { return };
    if left == 0 || inputs.is_empty() || !run.is_whole || run.renumbering.is_some() || done.is_empty() && left > 1 {
        return;
    }
    let mut longest: HashMap<u32, usize> = HashMap::new();
    for (position, task) in run.tasks.iter().enumerate().filter(|(_, task)| !done.contains(&task.index)) {
        let longest_attempt = longest.entry(task.index).or_insert(position);
        *longest_attempt = if task.ms > run.tasks[*longest_attempt].ms { position } else { *longest_attempt };
    }
    let column = |of: fn(&Task) -> u64| run.tasks.iter().map(of).collect_vec();
    let records = column(|task| task.records);
    let bytes = column(|task| task.bytes);
    let usual_ms = run.median(column(|task| task.ms.into()));
    let usual_records = run.median(records.clone());
    let started = longest.into_values().sorted().collect_vec();
    let those = |holds: &dyn Fn(&Task) -> bool| {
        started.iter().copied().filter(|&position| holds(&run.tasks[position])).collect_vec()
    };
    let slowest = started.iter().copied().max_by_key(|&position| run.tasks[position].ms);
    let slowest_ms = slowest.map_or(0.0, |position| f64::from(run.tasks[position].ms));
    let suspects = [
        those(&|task| task.records as f64 > usual_records.max(1.0) * SUSPECT_RATIO),
        those(&|task| {
            task.status != Status::Killed && f64::from(task.ms) > (usual_ms * SUSPECT_RATIO).max(slowest_ms / 2.0)
        }),
        // With tasks yet to start, the excess could as well be theirs.
        slowest.filter(|_| started.len() == left).into_iter().collect(),
    ];
    let Some(suspects) = suspects.into_iter().find(|suspects| !suspects.is_empty()) else { return };

    let share = |values: &[u64], total: u64| {
        let finished =
            values.iter().zip(&run.tasks).filter(|(_, task)| task.has_succeeded()).unique_by(|(_, task)| task.index);
        let unread = total.saturating_sub(finished.map(|(value, _)| value).sum()) as f64;
        let usual = run.median(values.iter().copied()) * left.saturating_sub(suspects.len()) as f64;
        ((unread - usual).max(0.0) / suspects.len() as f64) as u64
    };
    let total = |of: fn(&Written) -> u64| inputs.iter().map(of).fold(0, u64::saturating_add);
    let records = share(&records, total(|input| input.records));
    let bytes = share(&bytes, total(|input| input.bytes));
    for shuffle in shuffles {
        let records = shuffle.written.map_or(0, |written| share(&shuffle.records, written.records));
        suspects.iter().for_each(|&suspect| shuffle.records[suspect] = records);
    }
    for &suspect in &suspects {
        let task = &mut run.tasks[suspect];
        task.estimated = records > task.records;
        task.records = task.records.max(records.min(1 << 50));
        task.bytes = task.bytes.max(bytes.min(1 << 50));
    }
}
