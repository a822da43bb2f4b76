//! The partitions of a run on Spark: its measured tasks where the UI tells them, and else counted.

use std::collections::HashMap;

use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::report::{
        Basis,
        partitions::{Partition, Quartiles, Run, Stage},
        rounded,
    },
};

use super::{declined::catch_declined, patch::Counting, session::SqlSession};
use crate::PlannedStep;

/// A stage that ran, with its measured tasks.
pub struct SparkStage {
    pub id: u64,
    pub shuffled_rows: u64,
    pub tasks: Vec<Partition>,
}

const WITHOUT_TASKS: &str = "A stage whose `basis` is not `measured` has no times. If it is `counted`, probes counted its input rows, and its output follows from its keys' counts.";

/// The UI does not say which join a stage holds, so a stage is known by the rows that it reads.
fn take_stage(step: &PlannedStep, stages: &mut Vec<SparkStage>, later: &[PlannedStep]) -> Option<SparkStage> {
    let fits = |step: &PlannedStep, stage: &SparkStage| {
        step.fix.shuffled_rows.as_ref().is_some_and(|rows| rows.contains(&(stage.shuffled_rows as f64)))
    };
    let is_exact =
        |step: &PlannedStep| step.fix.shuffled_rows.as_ref().is_some_and(|rows| *rows.end() < 1.1 * rows.start());
    let is_free =
        |stage: &SparkStage| is_exact(step) || !later.iter().any(|other| is_exact(other) && fits(other, stage));
    let fitting = stages.iter().positions(|stage| fits(step, stage) && is_free(stage)).collect_vec();
    // Steps and stages come in the same order, but a step whose row count is vague may also fit an earlier step's
    // stage.
    (fitting.len() == 1 || is_exact(step) && !fitting.is_empty()).then(|| stages.remove(fitting[0]))
}

fn stage(step: &PlannedStep, title: String, basis: Basis, partitions: Vec<Partition>) -> Stage {
    let copies = step.decision.candidate(step.decision.strategy).and_then(|chosen| chosen.copied_rows);
    Stage {
        name: step.name.clone(),
        stage: title,
        strategy: step.decision.strategy,
        basis,
        imbalance: 1.0,
        copied_rows: copies.unwrap_or(0),
        broadcast_rows: None,
        time_ms: Quartiles::of_times(&partitions),
        partitions,
    }
}

async fn counted(session: &dyn SqlSession, step: &PlannedStep) -> Result<Stage> {
    let partition = |(partition, load): (usize, &unskew_core::skew::Load)| Partition {
        partition,
        input_rows: (load.left + load.right).round() as u64,
        output_rows: load.output.round() as u64,
        ..Partition::default()
    };
    let mut partitions = step.fix.loads.iter().enumerate().map(partition).collect_vec();
    let basis = match &step.fix.counting {
        Counting::Profiled => Basis::Counted,
        Counting::Predicted => Basis::Predicted,
        Counting::Probes(probes) => {
            let all = probes.iter().map(|probe| format!("({probe})")).join(" UNION ALL ");
            let query =
                format!("SELECT CAST(p AS BIGINT), count(*) FROM ({all}) AS placed(p) WHERE p IS NOT NULL GROUP BY p");
            catch_declined(session.rows(&query).await)?.map_or(Basis::Predicted, |counts| {
                let by_number: HashMap<_, _> = counts.iter().map(|row| (row.integer(0), row.integer(1))).collect();
                for partition in &mut partitions {
                    partition.input_rows = by_number.get(&(partition.partition as i64)).map_or(0, |&rows| rows as u64);
                }
                Basis::Counted
            })
        }
    };
    Ok(stage(step, "partitions".into(), basis, partitions))
}

/// Fills in a run's partitions. `stages` are the measured ones, if Spark's UI has given them.
pub async fn fill(
    run: &mut Run,
    session: &dyn SqlSession,
    steps: &[PlannedStep],
    stages: Option<Vec<SparkStage>>,
    workers: usize,
) -> Result<()> {
    if let Some(stages) = &stages {
        let times = || stages.iter().map(|stage| stage.tasks.iter().map(|task| task.time_ms));
        run.task_ms = Some(rounded(times().flatten().sum()));
        run.slowest_tasks_ms = Some(rounded(times().map(|stage| stage.fold(0.0, f64::max)).sum()));
    }
    let mut stages = stages.unwrap_or_default();
    for (index, step) in steps.iter().enumerate() {
        let Some(found) = take_stage(step, &mut stages, &steps[index + 1..]) else {
            run.add_step(vec![counted(session, step).await?], workers);
            continue;
        };
        // Where Spark has merged partitions, there is work for only so many.
        let tasks = found.tasks.len().clamp(1, workers);
        run.add_step(vec![stage(step, format!("Spark's stage {}", found.id), Basis::Measured, found.tasks)], tasks);
        // Spark does not tell the rows that each task's join gave.
        if let Some(load) = run.steps.last_mut().filter(|_| step.explodes) {
            load.imbalance = step.decision.predicted_imbalance;
            load.imbalance_is = Basis::Predicted;
        }
    }
    run.note = run.stages.iter().any(|stage| stage.basis != Basis::Measured).then(|| WITHOUT_TASKS.into());
    Ok(())
}
