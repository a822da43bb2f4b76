//! Tells whether a stage's tasks are uneven, and whether their data is the cause.

use itertools::Itertools;

use super::{
    run::{StageRun, median},
    task::{Status, Task},
};

/// A task is heavy, slow or a straggler at these multiples of the other tasks' median.
const HEAVY_RATIO: f64 = 2.5;
const SLOW_RATIO: f64 = 1.25;
const STRAGGLER_RATIO: f64 = 3.0;
/// A task with less than these amounts is noise, whatever its ratio to the median.
const MIN_RECORDS: u64 = 10_000;
const MIN_BYTES: u64 = 4 << 20;
/// The floor is lower for Python, which is far slower over each byte.
const MIN_PICKLED_BYTES: u64 = 128 << 10;
const MIN_MS: f64 = 1000.0;
/// A lone task with few rows counts from this time on, which is more than a JVM or a Python worker needs to start.
const MIN_MS_OF_FEW_ROWS: f64 = 5000.0;
const MIN_ROWS_TO_DIVIDE: u64 = 10;
/// Failures are a stage's trouble from this many partitions on.
const MIN_FAILED_PARTITIONS: usize = 3;
/// If this share of the partitions never got through, the cause is not one of a few hot keys.
const WIDESPREAD_SHARE: f64 = 0.25;
/// A heavy task is blamed only if its delay is at least this share of the slowest task's delay.
const MIN_SHARE_OF_DELAY: f64 = 0.25;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    Rows,
    Bytes,
    JoinedRows,
    Alone,
    Slow,
    Failures,
    Even,
}

pub struct Finding {
    pub cause: Cause,
    /// The position in the run of the task that the finding is about.
    pub task: Option<usize>,
    /// The medians that the task is measured against.
    pub usual: Medians,
}

impl Finding {
    pub fn is_about_output(&self, run: &StageRun) -> bool {
        let explodes = self.task.is_some_and(|task| run.tasks[task].explodes());
        self.cause == Cause::JoinedRows || self.cause == Cause::Alone && explodes
    }
}

#[derive(Clone, Copy, Default)]
pub struct Medians {
    pub records: f64,
    pub bytes: f64,
    pub joined: f64,
    pub ms: f64,
    /// A join's rows for each row read.
    pub fan_out: f64,
    /// Whether the largest is left out.
    pub is_of_others: bool,
}

fn fan_out(task: &Task) -> f64 {
    task.joined_records as f64 / task.records.max(1) as f64
}

impl Medians {
    pub fn name(&self) -> &'static str {
        if self.is_of_others { "the others" } else { "the median" }
    }

    /// Among two to four tasks the largest is left out, since it would raise the median and so hide itself.
    fn of(run: &StageRun) -> Self {
        let is_of_others = (2..=4).contains(&run.tasks.len()) && run.tasks.iter().all(Task::has_succeeded);
        let of = |figure: fn(&Task) -> u64| {
            let mut values = run.tasks.iter().filter(|task| task.has_succeeded()).map(figure).collect_vec();
            if let Some(largest) = values.iter().position_max().filter(|_| is_of_others) {
                values.swap_remove(largest);
            }
            median(values)
        };
        let fed = run.tasks.iter().filter(|task| task.has_succeeded() && task.records > 0);
        let fan_outs = fed.map(fan_out).sorted_by(f64::total_cmp).collect_vec();
        Self {
            fan_out: fan_outs.get(fan_outs.len().saturating_sub(1) / 2).copied().unwrap_or(0.0),
            is_of_others,
            records: of(|task| task.records),
            bytes: of(|task| task.bytes),
            joined: of(|task| task.joined_records),
            ms: of(|task| task.ms.into()),
        }
    }

    /// Some readers count no bytes, or only a file's footer. Then most tasks seem to read under a bit for each row.
    fn counts_bytes(&self) -> bool {
        self.bytes * 8.0 >= self.records
    }

    /// How many times the usual task's data this task has, in whichever measure is the most uneven.
    pub fn load_of(&self, task: &Task, reads_batches: bool) -> f64 {
        let bytes = if self.counts_bytes() { task.bytes as f64 / self.bytes.max(1.0) } else { 0.0 };
        let rows = task.records as f64 / self.records.max(1.0);
        let joined = task.joined_records as f64 / self.joined.max(1.0);
        if reads_batches { bytes } else { rows.max(joined).max(bytes) }
    }

    fn excess_of(&self, task: &Task, reads_batches: bool) -> Option<Cause> {
        let ratio =
            |value: u64, usual: f64, least: u64| if value >= least { value as f64 / usual.max(1.0) } else { 0.0 };
        if reads_batches {
            return (ratio(task.bytes, self.bytes, MIN_PICKLED_BYTES) >= HEAVY_RATIO).then_some(Cause::Bytes);
        }
        let rows = ratio(task.records, self.records, MIN_RECORDS);
        let joined = ratio(task.joined_records, self.joined, MIN_RECORDS);
        let bytes = ratio(task.bytes, self.bytes, MIN_BYTES);
        // A join's output also grows with a hot key on one side, but only as its input does.
        if joined >= HEAVY_RATIO && fan_out(task) >= HEAVY_RATIO * self.fan_out.max(1.0) {
            Some(Cause::JoinedRows)
        } else if rows >= HEAVY_RATIO {
            Some(Cause::Rows)
        } else {
            (bytes >= HEAVY_RATIO && self.counts_bytes()).then_some(Cause::Bytes)
        }
    }
}

/// Whether a stage's only task has enough work that more tasks would help.
fn is_worth_dividing(run: &StageRun, task: &Task) -> bool {
    let is_large =
        task.records >= MIN_RECORDS || task.explodes() || run.reads_batches && task.bytes >= MIN_PICKLED_BYTES;
    let min_ms = if is_large { MIN_MS } else { MIN_MS_OF_FEW_ROWS };
    run.cores != 1 && (is_large || task.records >= MIN_ROWS_TO_DIVIDE) && f64::from(task.ms) >= min_ms
}

fn has_widespread_failures(run: &StageRun) -> bool {
    let finished = run.finished_partitions();
    let hopeless = run.failed_partitions().difference(&finished).count();
    let is_enough = hopeless >= MIN_FAILED_PARTITIONS || hopeless > 1 && finished.is_empty();
    is_enough && hopeless as f64 >= WIDESPREAD_SHARE * (hopeless + finished.len()) as f64
}

/// A task of at most `packed_bytes` is as large as adaptive execution meant to make it.
pub fn judge(run: &StageRun, packed_bytes: f64) -> Finding {
    let usual = Medians::of(run);
    let slowest = run.tasks.iter().position_max_by_key(|task| task.ms);
    let finding = |cause, task| Finding { cause, task, usual };
    let Some(latest) = slowest.map(|slowest| &run.tasks[slowest]) else { return finding(Cause::Even, None) };
    if run.planned_tasks == 1 {
        let matters = run.is_whole && is_worth_dividing(run, latest);
        let is_stuck = run.is_whole && !latest.has_succeeded() && latest.records >= MIN_RECORDS;
        return finding(if matters || is_stuck { Cause::Alone } else { Cause::Even }, slowest);
    }
    let longest_failure = run.tasks.iter().position_max_by_key(|task| (task.status == Status::Failed, task.ms));
    if has_widespread_failures(run) {
        return finding(Cause::Failures, longest_failure);
    }
    if !run.tasks.iter().any(Task::has_succeeded) {
        return finding(Cause::Even, slowest);
    }
    let delay = |task: &Task| f64::from(task.ms) - usual.ms;
    let is_straggling = f64::from(latest.ms) >= usual.ms * STRAGGLER_RATIO && delay(latest) >= MIN_MS;
    let counts = |task: &Task| {
        let is_slow = f64::from(task.ms) >= usual.ms * SLOW_RATIO && delay(task) >= delay(latest) * MIN_SHARE_OF_DELAY;
        (is_slow || !task.has_succeeded()) && (run.planned_tasks > 2 || task.bytes as f64 > packed_bytes)
    };
    let heavy = run.tasks.iter().enumerate().filter(|(_, task)| counts(task));
    let heavy = heavy
        .filter_map(|(position, task)| Some((position, task, usual.excess_of(task, run.reads_batches)?)))
        .collect_vec();
    // Among heavy tasks, a slow start must not put a slightly heavy one before a far heavier one.
    let load = |task: &Task| (task.records + task.joined_records) as f64 / (usual.records + usual.joined).max(1.0);
    let heaviest = heavy.iter().map(|(_, task, _)| load(task)).fold(0.0, f64::max);
    let leading = heavy.into_iter().filter(|(_, task, cause)| *cause == Cause::Bytes || load(task) >= heaviest / 2.0);
    match leading.max_by_key(|(_, task, _)| task.ms) {
        Some((position, _, cause)) => finding(cause, Some(position)),
        None if run.failed_partitions().len() >= MIN_FAILED_PARTITIONS => finding(Cause::Failures, longest_failure),
        None => finding(if is_straggling { Cause::Slow } else { Cause::Even }, slowest),
    }
}
