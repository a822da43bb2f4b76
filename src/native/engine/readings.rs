//! What the meters of a run have counted, gathered from the engine's metrics.

use std::{
    collections::BTreeMap,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
};

use datafusion::physical_plan::metrics::MetricValue;
use unskew_core::skew::trace::ProgressSource;

use super::{
    local::{begun::Resumed, lookup::LookupExec},
    operators::OperatorExec,
    plan::Plan,
};

const PREFIX: &str = "unskew/";

/// What a meter counts. The names travel in metric names, which is all that Ballista relays.
pub mod quantity {
    pub const INPUT_ROWS: &str = "input_rows";
    pub const INPUT_BYTES: &str = "input_bytes";
    pub const INPUT_NANOS: &str = "input_nanos";
    pub const OUTPUT_ROWS: &str = "output_rows";
    pub const OUTPUT_NANOS: &str = "output_nanos";
    pub const COPIED_ROWS: &str = "copied_rows";
    pub const BROADCAST_ROWS: &str = "broadcast_rows";
    /// Followed by the executor's name.
    pub const EXECUTOR: &str = "executor/";
}

pub fn metric_name(stage: usize, quantity: &str) -> String {
    format!("{PREFIX}{stage}/{quantity}")
}

#[derive(Clone, Debug, Default)]
pub struct PartitionReading {
    pub input_rows: u64,
    pub input_bytes: u64,
    pub output_rows: u64,
    input_nanos: u64,
    pub(super) output_nanos: u64,
    pub executor: Option<String>,
}

impl PartitionReading {
    /// Time spent making output, less the part of it spent fetching input.
    pub fn time_ms(&self) -> f64 {
        self.output_nanos.saturating_sub(self.input_nanos) as f64 / 1e6
    }
}

#[derive(Clone, Debug, Default)]
pub struct StageReading {
    pub partitions: BTreeMap<usize, PartitionReading>,
    pub copied_rows: u64,
    pub broadcast_rows: u64,
}

/// A metric's name, partition and value.
pub type Count = (String, usize, u64);

#[derive(Debug, Default)]
pub struct Readings {
    stages: Mutex<BTreeMap<usize, StageReading>>,
    /// A cluster gives a stage's metrics only once it has ended. Until then there is the share of
    /// its tasks that are done, in thousandths.
    tasks_done: AtomicU32,
}

impl ProgressSource for Readings {
    fn rows_through(&self, stage: usize) -> u64 {
        let stages = self.stages();
        let partitions = stages.get(&stage).into_iter().flat_map(|stage| stage.partitions.values());
        partitions.map(|partition| partition.input_rows + partition.output_rows).sum()
    }

    fn tasks_done(&self) -> f64 {
        f64::from(self.tasks_done.load(Relaxed)) / 1e3
    }
}

impl Readings {
    pub fn stages(&self) -> MutexGuard<'_, BTreeMap<usize, StageReading>> {
        self.stages.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set_tasks_done(&self, share: f64) {
        self.tasks_done.store((share * 1e3) as u32, Relaxed);
    }

    pub fn read_plan(&self, plan: &Plan) {
        let (mut counts, mut nodes) = (Vec::new(), vec![plan]);
        while let Some(node) = nodes.pop() {
            nodes.extend(node.children());
            nodes.extend(node.downcast_ref::<Resumed>().and_then(|own| own.running.as_ref()));
            self.stages().extend(node.downcast_ref().map(LookupExec::reading));
            if !node.is::<OperatorExec>() {
                continue;
            }
            for metric in node.metrics().unwrap_or_default().iter() {
                if let MetricValue::Count { name, count } = metric.value() {
                    counts.push((name.to_string(), metric.partition().unwrap_or(0), count.value() as u64));
                }
            }
        }
        self.replace(counts);
    }

    /// Replaces the readings of every stage that `counts` mentions.
    pub fn replace(&self, counts: Vec<Count>) {
        let mut stages: BTreeMap<usize, StageReading> = BTreeMap::new();
        for (name, partition, value) in counts {
            let Some((stage, what)) = name.strip_prefix(PREFIX).and_then(|rest| rest.split_once('/')) else { continue };
            let Ok(stage) = stage.parse() else { continue };
            let stage = stages.entry(stage).or_default();
            match what {
                quantity::COPIED_ROWS => stage.copied_rows += value,
                quantity::BROADCAST_ROWS => stage.broadcast_rows += value,
                _ => {
                    let reading = stage.partitions.entry(partition).or_default();
                    match what {
                        quantity::INPUT_ROWS => reading.input_rows += value,
                        quantity::INPUT_BYTES => reading.input_bytes += value,
                        quantity::INPUT_NANOS => reading.input_nanos += value,
                        quantity::OUTPUT_ROWS => reading.output_rows += value,
                        quantity::OUTPUT_NANOS => reading.output_nanos += value,
                        _ => reading.executor = what.strip_prefix(quantity::EXECUTOR).map(str::to_owned),
                    }
                }
            }
        }
        self.stages().extend(stages);
    }
}
