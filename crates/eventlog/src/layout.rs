//! How a stage's tasks lie over its shuffle's partitions, and whether some data would lie the same way.
//!
//! Adaptive execution merges and splits partitions, and the log does not say which. But tasks take
//! them in order, so the running totals of the tasks' rows meet those of the partitions' rows.

use std::ops::RangeInclusive;

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use unskew_core::words::{self, percent};
use unskew_spark::{hash, types::Type};
use utoipa::ToSchema;

use super::{link::Partitioning, plan::source::Source, run::median, verdict::StageFacts};

const MAX_PARTITIONS: u32 = 100_000;
/// At least this share of the rows must fall into the same tasks, for a dataset to count as similar to the job's input.
const MIN_AGREEMENT: f64 = 0.9;
/// Only a task with this many times the median's rows stands out enough to recognize similar data by.
const MIN_HEAVY_RATIO: f64 = 1.5;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Layout {
    /// A task's index is its partition.
    Direct,
    Merged,
    Split,
    Unknown,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Input {
    pub source: Source,
    /// The rows that each task read, by its index. A task that did not finish has none.
    pub records: Vec<Option<u64>>,
    /// The rows that the slowest task read, which may be an estimate.
    pub slowest: u64,
    pub total: Option<u64>,
}

/// What is stored of a stage to find its keys in data later.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StageKeyLookup {
    pub inputs: Vec<Input>,
    pub heavy: usize,
    pub layout: Layout,
    pub partitions: usize,
    pub task: usize,
    pub tasks: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Likeness {
    /// Every finished task read just the rows that the data gives it.
    Exact,
    /// The data is spread like the job's, as a sample of it or another day's data would be.
    Similar,
    Different,
    /// The log has no counts by partition to compare with, or they are too even to tell one table from another.
    Unknown,
}

impl Likeness {
    pub fn is_alike(self) -> bool {
        matches!(self, Self::Exact | Self::Similar)
    }
}

/// How the data's counts compare with the log's, for one side of the step.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Match {
    pub verdict: Likeness,
    /// The share of the rows that fall into the same tasks, once the totals are made equal.
    pub agreement: Option<f64>,
    pub log_rows: Option<u64>,
    pub data_rows: u64,
    pub log_task_rows: Option<u64>,
    pub data_task_rows: u64,
    /// The shuffle partitions that the slowest task read.
    pub first_partition: usize,
    pub last_partition: usize,
}

impl StageKeyLookup {
    pub(super) fn of(facts: &StageFacts) -> Option<Self> {
        let run = facts.run;
        let focus = &facts.focus;
        let position = facts.finding.task?;
        focus.input().filter(|input| !input.source.labels.is_empty())?;
        let tasks = run.planned_tasks as usize;
        let task = run.tasks[position].index as usize;
        let partitions = focus.partitions.filter(|&count| count <= MAX_PARTITIONS).map(|count| count as usize);
        let is_hashed = focus.spread == Partitioning::Hash && run.is_whole && run.renumbering.is_none() && task < tasks;
        let layout = match partitions
            .filter(|_| is_hashed && tasks <= 2 * MAX_PARTITIONS as usize && tasks <= 1000 + 100 * run.tasks.len())
        {
            Some(_) if focus.is_split => Layout::Split,
            Some(partitions) if tasks == partitions => Layout::Direct,
            Some(partitions) if tasks < partitions && focus.is_merged => Layout::Merged,
            _ => Layout::Unknown,
        };
        let input = |(index, input): (usize, &super::link::Input)| {
            let shuffle = facts.shuffle_of(index);
            let mut records = vec![None; if layout == Layout::Unknown || shuffle.is_none() { 0 } else { tasks }];
            for (task, &read) in run.tasks.iter().zip(shuffle.iter().flat_map(|shuffle| &shuffle.records)) {
                records
                    .get_mut(task.index as usize)
                    .filter(|_| task.has_succeeded())
                    .into_iter()
                    .for_each(|slot| *slot = Some(read));
            }
            let (slowest, total) = shuffle.map_or((0, None), |shuffle| {
                (shuffle.records[position], shuffle.written.map(|written| written.records))
            });
            Input { source: input.source.clone(), records, slowest, total }
        };
        let inputs = focus.inputs.iter().enumerate().map(input).collect();
        Some(Self { inputs, heavy: focus.heavy, layout, partitions: partitions.unwrap_or(200), task, tasks })
    }

    pub fn layout_of(&self, input: usize) -> Layout {
        let input = &self.inputs[input];
        if input.source.hashes_alike && !input.records.is_empty() { self.layout } else { Layout::Unknown }
    }

    /// The partitions that the slowest task can have read, going by the log alone.
    pub fn bounds(&self, input: usize) -> RangeInclusive<usize> {
        match self.layout_of(input) {
            Layout::Direct => self.task..=self.task,
            Layout::Merged => self.task..=self.task + self.partitions - self.tasks,
            Layout::Split | Layout::Unknown => 0..=self.partitions - 1,
        }
    }

    /// The rows of every task. The slowest has its estimate, and other tasks that did not finish have the median.
    fn filled(&self, input: usize) -> Vec<f64> {
        let input = &self.inputs[input];
        let usual = median(input.records.iter().flatten().copied().collect());
        let of_task = |(task, records): (usize, &Option<u64>)| match records {
            Some(records) => *records as f64,
            None if task == self.task => usual.max(input.slowest as f64),
            None => usual,
        };
        input.records.iter().enumerate().map(of_task).collect()
    }

    pub(super) fn suspicion(&self) -> Option<String> {
        let source = &self.inputs[self.heavy].source;
        let bounds = self.bounds(self.heavy);
        let is_near: Box<dyn Fn(usize) -> bool> = match self.layout_of(self.heavy) {
            Layout::Direct => Box::new(|_| true),
            // The other partitions are about even, so the rows before the task tell where it lies.
            Layout::Merged if self.tasks > 1 => {
                let records = self.filled(self.heavy);
                let (before, after): (f64, f64) =
                    (records[..self.task].iter().sum(), records[self.task + 1..].iter().sum());
                let place = before / (before + after).max(1.0) * (self.partitions - 1) as f64;
                let slack = 0.9 + self.partitions as f64 / 100.0;
                Box::new(move |partition| (partition as f64 - place).abs() < slack)
            }
            _ => return None,
        };
        let kind = source.types.iter().exactly_one().ok().and_then(|kind| Type::parse(kind.as_ref()?));
        let number = |number: i8| hash::of_number(number, kind.as_ref()?);
        let text = (kind == Some(Type::String)).then(|| hash::with_bytes(hash::SEED, b""));
        let suspects = [
            ("null", source.may_be_null.then_some(hash::SEED)),
            ("empty text", text),
            (if text.is_some() { "'0'" } else { "0" }, number(0)),
            (if text.is_some() { "'-1'" } else { "-1" }, number(-1)),
        ];
        let found = suspects
            .into_iter()
            .filter_map(|(name, hash)| Some((name, i64::from(hash?).rem_euclid(self.partitions as i64) as usize)));
        let (names, partitions): (Vec<_>, Vec<_>) =
            found.filter(|(_, partition)| bounds.contains(partition) && is_near(*partition)).unzip();
        let place = if self.layout == Layout::Direct { "the slow one" } else { "where the slow task seems to lie" };
        Some(format!(
            "The key may be {}: that hashes to partition {}, {place}. So do other keys, so this is only a suspicion.",
            names.join(" or "),
            partitions.first()?
        ))
    }

    /// The partitions of each task, given the data's rows in each partition.
    fn ranges(&self, input: usize, rows: &[u64]) -> Vec<RangeInclusive<usize>> {
        if self.layout == Layout::Direct {
            return (0..self.tasks).map(|task| task..=task).collect();
        }
        let shares = |sizes: Vec<f64>| {
            let total = sizes.iter().sum::<f64>().max(1.0);
            std::iter::once(0.0)
                .chain(sizes.into_iter().scan(0.0, |sum, size| Some(*sum + size / total).inspect(|now| *sum = *now)))
                .collect_vec()
        };
        let tasks = shares(self.filled(input));
        let partitions = shares(rows.iter().map(|&rows| rows as f64).collect());
        let middles = partitions.iter().tuple_windows().map(|(start, end)| (start + end) / 2.0).collect_vec();
        let range = |(&start, &end): (&f64, &f64)| {
            let [first, past] = [start, end].map(|share| middles.partition_point(|&middle| middle < share));
            // A piece of a split partition holds no partition's middle.
            let around = partitions.partition_point(|&edge| edge <= (start + end) / 2.0).clamp(1, rows.len()) - 1;
            if first < past { first..=past - 1 } else { around..=around }
        };
        tasks.iter().tuple_windows().map(range).collect()
    }

    /// Whether one of the slowest task's partitions stands out in the data as the task does in the log. It is `None` if
    /// the task does not stand out. Any even data can be laid over merged tasks, so agreement alone proves nothing.
    fn has_the_same_peak(&self, input: usize, rows: &[u64], range: &RangeInclusive<usize>) -> Option<bool> {
        let tasks = self.filled(input);
        let others = tasks.iter().enumerate().filter(|(task, _)| *task != self.task);
        let usual = median(others.map(|(_, &rows)| rows as u64).collect());
        if self.tasks == 1 || tasks[self.task] < MIN_HEAVY_RATIO * usual {
            return None;
        }
        let in_log = (tasks[self.task] - usual) / tasks.iter().sum::<f64>().max(1.0);
        let peak = rows[range.clone()].iter().copied().max().unwrap_or(0) as f64 - median(rows.to_vec());
        Some(peak / rows.iter().sum::<u64>().max(1) as f64 >= in_log / 2.0)
    }

    /// Compares a dataset with the log. `rows` is the dataset's row count in each partition.
    pub fn compare(&self, index: usize, rows: &[u64]) -> Match {
        let input = &self.inputs[index];
        let data_rows = rows.iter().sum::<u64>();
        let unknown = Match {
            verdict: Likeness::Unknown,
            agreement: None,
            log_rows: input.total,
            data_rows,
            log_task_rows: (input.slowest > 0).then_some(input.slowest),
            data_task_rows: data_rows,
            first_partition: 0,
            last_partition: self.partitions - 1,
        };
        if self.layout_of(index) == Layout::Unknown {
            return unknown;
        }
        let ranges = self.ranges(index, rows);
        let log_rows = input.total.unwrap_or_else(|| self.filled(index).iter().sum::<f64>() as u64);
        // The pieces of a split partition are compared as one. Past a gap, running totals are guesses.
        let known = input
            .records
            .iter()
            .zip(&ranges)
            .take_while(|(records, _)| records.is_some() || self.layout == Layout::Direct);
        let pieces = known
            .filter_map(|(records, range)| Some((range, (*records)?)))
            .filter(|(_, records)| *records > 0 || self.layout == Layout::Direct);
        let whole = pieces.coalesce(|a, b| {
            if a.0 == b.0 && self.layout == Layout::Split { Ok((a.0, a.1 + b.1)) } else { Err((a, b)) }
        });
        let sum = |range: &RangeInclusive<usize>| rows[range.clone()].iter().sum::<u64>();
        let pairs = whole.map(|(range, records)| (records, sum(range))).collect_vec();
        let range = &ranges[self.task];
        let unfinished = input.records[self.task].is_none().then(|| (input.slowest, sum(range)));
        let share = |rows: u64, total: u64| rows as f64 / total.max(1) as f64;
        let apart: f64 = pairs
            .iter()
            .chain(&unfinished)
            .map(|&(log, data)| (share(log, log_rows) - share(data, data_rows)).abs())
            .sum();
        let agreement = if data_rows == 0 { 0.0 } else { (1.0 - apart / 2.0).max(0.0) };
        let verdict = match agreement {
            _ if input.total.is_none_or(|total| total == data_rows) && pairs.iter().all(|(log, data)| log == data) => {
                Likeness::Exact
            }
            MIN_AGREEMENT.. => match self.has_the_same_peak(index, rows, range) {
                Some(true) => Likeness::Similar,
                Some(false) => Likeness::Different,
                None => return unknown,
            },
            _ => Likeness::Different,
        };
        Match {
            verdict,
            agreement: Some(if verdict == Likeness::Exact { 1.0 } else { (agreement * 1000.0).floor() / 1000.0 }),
            log_rows: Some(log_rows),
            data_task_rows: sum(range),
            first_partition: *range.start(),
            last_partition: *range.end(),
            ..unknown
        }
    }
}

impl Match {
    pub fn warning(&self) -> Option<String> {
        let log_rows = self.log_rows.map_or("an unknown number".into(), words::count);
        let counts = format!("it has {} where the job shuffled {log_rows}", words::counted(self.data_rows, "row"));
        let agreement = percent(self.agreement.unwrap_or(0.0));
        match self.verdict {
            Likeness::Exact => None,
            Likeness::Similar => Some(format!(
                "This is not the very data that the job read: {counts}. But it has the same hot partition, and {agreement} of its rows fall into the same tasks."
            )),
            Likeness::Different if self.agreement.is_some_and(|agreement| agreement >= MIN_AGREEMENT) => Some(format!(
                "This looks like other data than the job read, so it names no key: {counts}, and none of the slow task's partitions stands out in it."
            )),
            Likeness::Different => Some(format!(
                "This looks like other data than the job read, so its keys may not be the job's: {counts}, and only {agreement} of its rows fall into the same tasks."
            )),
            Likeness::Unknown => Some(format!(
                "The log does not tell which keys the slowest task had, so these are the heaviest of all the data: {counts}."
            )),
        }
    }
}
