//! Turns the meters' readings into the partitions report of one run.

use std::time::Duration;

use super::Trace;
use crate::{
    native::{engine::readings::StageReading, mitigation::wiring::StageInfo},
    skew::report::{
        StepName, Strategy, imbalance,
        partitions::{Partition, Quartiles, Run, Stage, StepLoad, sum_stages},
        rounded,
    },
};

impl Trace {
    /// `elapsed` covers the whole run, profiling included.
    pub fn measure(&self, run: String, elapsed: Duration, workers: usize) -> Run {
        let (state, readings) = (self.state(), self.readings.stages());
        let milliseconds = |time: Duration| rounded(time.as_secs_f64() * 1e3);
        let mut run = Run {
            run,
            wall_ms: milliseconds(elapsed.saturating_sub(state.profile_time)),
            profile_ms: milliseconds(state.profile_time),
            same_result: true,
            ..Run::default()
        };
        for (step, decision) in state.steps.iter().filter_map(|step| Some((step, step.decision.as_ref()?))) {
            let (name, strategy) = (&step.keys.name, decision.strategy);
            let reading = |info: &StageInfo| readings.get(&info.id).cloned().unwrap_or_default();
            let stages: Vec<Stage> =
                step.stages.iter().map(|info| stage(name, strategy, info, reading(info))).collect();
            let sums = sum_stages(&stages);
            let copied_rows = stages.iter().map(|stage| stage.copied_rows).sum();
            let unevenness = |of: fn(&Partition) -> f64, copies| {
                imbalance(&sums.iter().map(of).collect::<Vec<_>>(), copies, workers)
            };
            let load = StepLoad {
                name: name.clone(),
                strategy,
                imbalance: unevenness(|partition| partition.load() as f64, copied_rows as f64),
                bytes_imbalance: unevenness(|partition| partition.input_bytes as f64, 0.0),
                time_imbalance: unevenness(|partition| partition.time_ms, 0.0),
                copied_rows,
                time_ms: Quartiles::of_times(&sums),
            };
            run.stages.extend(stages.into_iter().map(|stage| Stage { imbalance: load.imbalance, ..stage }));
            run.steps.push(load);
        }
        run
    }
}

fn stage(name: &StepName, strategy: Strategy, info: &StageInfo, reading: StageReading) -> Stage {
    let mut partitions: Vec<Partition> =
        (0..info.partitions).map(|partition| Partition { partition, ..Partition::default() }).collect();
    for (number, reading) in reading.partitions {
        // Ballista numbers the tasks of a union's second branch on from the first's.
        let partition = &mut partitions[number % info.partitions];
        partition.input_rows += reading.input_rows;
        partition.input_bytes += reading.input_bytes;
        partition.output_rows += reading.output_rows;
        partition.time_ms = rounded(partition.time_ms + reading.time_ms());
        partition.executor = reading.executor.or(partition.executor.take());
    }
    Stage {
        name: name.clone(),
        stage: info.name.clone(),
        strategy,
        imbalance: 1.0,
        copied_rows: if info.rereads {
            partitions.iter().map(|partition| partition.input_rows).sum()
        } else {
            reading.copied_rows
        },
        broadcast_rows: info.broadcasts.then_some(reading.broadcast_rows),
        time_ms: Quartiles::of_times(&partitions),
        partitions,
    }
}
