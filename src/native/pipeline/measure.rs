//! Turns the meters' readings into the partitions report of one run.

use std::time::Duration;

use unskew_core::skew::{
    report::{
        Basis, StepName, Strategy,
        partitions::{Partition, Quartiles, Run, Stage},
        rounded,
    },
    trace::{StageInfo, Trace},
};

use crate::native::engine::readings::{Readings, StageReading};

/// `elapsed` covers the whole run, profiling included.
pub fn measure(trace: &Trace, readings: &Readings, name: String, elapsed: Duration, workers: usize) -> Run {
    let (state, readings) = (trace.state(), readings.stages());
    let mut run = Run::new(name, elapsed.saturating_sub(state.profile_time), state.profile_time);
    for (step, decision) in state.steps.iter().filter_map(|step| Some((step, step.decision.as_ref()?))) {
        let reading = |info: &StageInfo| readings.get(&info.id).cloned().unwrap_or_default();
        let stages = step.stages.iter().map(|info| stage(&step.keys.name, decision.strategy, info, reading(info)));
        run.add_step(stages.collect(), workers);
    }
    run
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
        basis: Basis::Measured,
        imbalance: 1.0,
        copied_rows: if info.rereads {
            partitions.iter().map(|partition| partition.input_rows).sum()
        } else {
            reading.copied_rows + info.added_copies
        },
        broadcast_rows: info.broadcasts.then_some(reading.broadcast_rows),
        time_ms: Quartiles::of_times(&partitions),
        partitions,
    }
}
