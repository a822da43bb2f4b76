//! One attempt at a stage, as its events come in.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use unskew_core::words;

use super::{
    plan::{DATA_SIZE, OUTPUT_ROWS, RECORDS_READ, RECORDS_WRITTEN},
    read::events::{Rdd, StageInfo, TaskChange},
    task::{Status, Task},
};

/// A shuffle, as described by the stage that wrote it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Written {
    pub records: u64,
    pub bytes: u64,
    pub memory_bytes: u64,
    pub tasks: u32,
    /// The id of its exchange's metric for the records written.
    pub metric: Option<u64>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Renumbering {
    Coalesce,
    Union,
    Product,
}

#[derive(Default)]
pub struct StageRun {
    pub stage: u32,
    pub attempt: u32,
    pub name: String,
    pub planned_tasks: u32,
    pub status: Status,
    pub start: i64,
    pub end: i64,
    /// The most cores that the application had while the stage ran.
    pub cores: u32,
    /// The cores that it still had when the stage's last task started or ended.
    pub last_cores: u32,
    pub tasks: Vec<Task>,
    /// The position of each task that has started and not ended, by Spark's id for it.
    pub running: HashMap<u64, usize>,
    /// By a SQL metric's id, the tasks that have it and their values.
    pub metrics: HashMap<u64, Vec<(u32, u64)>>,
    /// The query's plan when the stage began.
    pub plan: Option<Arc<str>>,
    pub last_rdd: Option<u64>,
    /// The shuffles that it reads. A shuffle that several attempts wrote is `None`, since its size is not known.
    pub inputs: Vec<Option<Written>>,
    pub reads_a_shuffle: bool,
    /// PySpark shuffles an RDD in pickled batches, so there a task's records say nothing of its rows.
    pub reads_batches: bool,
    /// Python workers run in processes of their own, whose CPU time is not in the log.
    pub runs_python: bool,
    /// The call that shuffled, in a job on RDDs.
    pub call: Option<String>,
    /// The same call as the user made it, such as "leftOuterJoin at job.py:9".
    pub call_site: Option<String>,
    /// Whether it has a task for each of its partitions, unlike a retry or the first try at a `LIMIT`.
    pub is_whole: bool,
    /// What makes its task indexes differ from its shuffle's partition numbers, if anything does.
    pub renumbering: Option<Renumbering>,
    pub written: Written,
    pub writes_files: bool,
}

/// Clamps a figure from the log. No real one is larger, and sums of clamped figures cannot overflow.
fn amount(number: i64) -> u64 {
    number.clamp(0, 1 << 41) as u64
}

pub fn milliseconds(number: i64) -> u32 {
    number.clamp(0, u32::MAX.into()) as u32
}

impl StageRun {
    /// `shuffles` are known by the last RDD of the stage that wrote each.
    pub fn describe(&mut self, info: &StageInfo, shuffles: &HashMap<u64, Option<Written>>) {
        let rdd_ids: HashSet<u64> = info.rdds.iter().map(|rdd| rdd.id).collect();
        let last = info.rdds.iter().max_by_key(|rdd| rdd.id);
        let parents = info.rdds.iter().flat_map(|rdd| &rdd.parents).filter(|parent| !rdd_ids.contains(parent));
        self.inputs = parents.map(|parent| shuffles.get(parent).copied().flatten()).take(1000).collect();
        self.reads_a_shuffle |= !self.inputs.is_empty();
        self.call = info.rdds.iter().find(|rdd| rdd.is_shuffled()).and_then(Rdd::call);
        let has_rdd = |name: &str| info.rdds.iter().any(|rdd| rdd.name == name);
        self.reads_batches = has_rdd("PythonRDD") && has_rdd("ShuffledRDD");
        let scopes = || info.rdds.iter().flat_map(|rdd| &rdd.scope);
        self.runs_python = has_rdd("PythonRDD")
            || ["Python", "InPandas", "InArrow"].iter().any(|sign| scopes().any(|scope| scope.contains(sign)));
        self.is_whole = last.is_some_and(|rdd| rdd.partitions == info.tasks);
        let signs =
            [("Coalesced", Renumbering::Coalesce), ("Union", Renumbering::Union), ("Cartesian", Renumbering::Product)];
        self.renumbering = signs
            .into_iter()
            .find(|(sign, _)| info.rdds.iter().any(|rdd| rdd.name.contains(sign)))
            .map(|(_, renumbering)| renumbering);
        self.name = words::shorten(&info.name, 120);
        self.planned_tasks = info.tasks;
        self.last_rdd = last.map(|rdd| rdd.id);
    }

    /// Records a task's start or end, and returns how many metric values it kept.
    pub fn record(&mut self, event: TaskChange, is_end: bool, mut shared: impl FnMut(&str) -> Arc<str>) -> usize {
        let TaskChange { info, reason, metrics, .. } = event;
        if self.start == 0 {
            self.start = info.launched;
        }
        let position = self.running.remove(&info.id).unwrap_or_else(|| {
            self.tasks.push(Task {
                index: info.index,
                attempt: info.attempt,
                speculative: info.is_speculative,
                status: Status::Running,
                start_ms: milliseconds(info.launched.saturating_sub(self.start)),
                executor: shared(&info.executor),
                host: shared(&info.host),
                ..Task::default()
            });
            self.tasks.len() - 1
        });
        if !is_end {
            self.running.insert(info.id, position);
            return 0;
        }
        let task = &mut self.tasks[position];
        let metrics = metrics.unwrap_or_default();
        task.status = match reason.reason.as_str() {
            "Success" => Status::Succeeded,
            "TaskKilled" | "TaskCommitDenied" | "Resubmitted" => Status::Killed,
            _ => Status::Failed,
        };
        task.error = (!task.has_succeeded()).then(|| shared(reason.class.as_ref().unwrap_or(&reason.reason)));
        task.duration_ms = milliseconds(info.finished.saturating_sub(info.launched));
        task.ms =
            if task.has_succeeded() || metrics.run_ms > 0 { milliseconds(metrics.run_ms) } else { task.duration_ms };
        let read = &metrics.shuffle_read;
        task.records = amount(read.records) + amount(metrics.input.records);
        task.bytes = amount(read.remote_bytes) + amount(read.local_bytes) + amount(metrics.input.bytes);
        task.written_records = amount(metrics.shuffle_write.records) + amount(metrics.output.records);
        task.spilled_bytes = amount(metrics.spilled);
        [task.cpu_ms, task.gc_ms, task.fetch_wait_ms] =
            [metrics.cpu_ns / 1_000_000, metrics.gc_ms, read.wait_ms].map(milliseconds);
        self.reads_a_shuffle |= read.records > 0;
        self.writes_files |= metrics.output.records > 0;
        self.end = self.end.max(info.finished);
        if !task.has_succeeded() {
            return 0;
        }
        self.written.records += amount(metrics.shuffle_write.records);
        self.written.bytes += amount(metrics.shuffle_write.bytes);
        self.written.tasks += 1;
        let mut kept = 0;
        for accumulable in &info.accumulables {
            let Some((name, update)) = accumulable.named_update() else { continue };
            let value = || amount(update.parse().unwrap_or(0));
            match name {
                RECORDS_READ | OUTPUT_ROWS => {
                    self.metrics.entry(accumulable.id).or_default().push((position as u32, value()));
                    kept += 1;
                }
                RECORDS_WRITTEN => self.written.metric = Some(accumulable.id),
                DATA_SIZE => self.written.memory_bytes = self.written.memory_bytes.saturating_add(value()),
                _ => {}
            }
        }
        kept
    }

    /// Tasks that are still running get the time that they have had so far.
    pub fn close(&mut self, now: i64) {
        if self.status == Status::Running {
            self.end = now;
        }
        let elapsed = milliseconds(self.end.saturating_sub(self.start));
        for task in self.tasks.iter_mut().filter(|task| task.status == Status::Running) {
            task.duration_ms = elapsed.saturating_sub(task.start_ms);
            task.ms = task.duration_ms;
        }
    }

    /// The method that shuffled an RDD, by the name that the user knows. Each of PySpark's is a `partitionBy` inside.
    pub fn shuffling_call(&self) -> Option<&str> {
        self.call_site.as_deref().and_then(|site| site.split(' ').next()).or(self.call.as_deref())
    }

    /// The partitions of which an attempt failed.
    pub fn failed_partitions(&self) -> HashSet<u32> {
        self.tasks.iter().filter(|task| task.status == Status::Failed).map(|task| task.index).collect()
    }

    pub fn finished_partitions(&self) -> HashSet<u32> {
        self.tasks.iter().filter(|task| task.has_succeeded()).map(|task| task.index).collect()
    }

    /// A SQL metric of each task.
    pub fn metric(&self, id: u64) -> Vec<u64> {
        let mut values = vec![0; self.tasks.len()];
        self.metrics.get(&id).into_iter().flatten().for_each(|&(task, value)| values[task as usize] = value);
        values
    }

    /// The median of `values`, which has one for each task, over the tasks that succeeded.
    pub fn median(&self, values: impl IntoIterator<Item = u64>) -> f64 {
        let values = values.into_iter().zip(&self.tasks).filter(|(_, task)| task.has_succeeded());
        median(values.map(|(value, _)| value).collect())
    }
}

pub fn median(mut values: Vec<u64>) -> f64 {
    let count = values.len();
    if count == 0 {
        return 0.0;
    }
    let (lower, &mut middle, _) = values.select_nth_unstable(count / 2);
    let other = if count.is_multiple_of(2) { lower.iter().copied().max().unwrap_or(middle) } else { middle };
    (other as f64 + middle as f64) / 2.0
}
