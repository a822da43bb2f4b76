//! The partitions of a run on Spark: its measured tasks where the UI tells them, and else counted.

use std::collections::BTreeMap;

use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::{
        Load,
        report::{
            Basis,
            partitions::{Partition, Quartiles, Run, Stage},
            rounded,
        },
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

/// The rows for each number that the probes give, or `None` if Spark refuses them.
async fn rows_by_number(session: &dyn SqlSession, probes: &[String]) -> Result<Option<BTreeMap<usize, u64>>> {
    let all = probes.iter().map(|probe| format!("({probe})")).join(" UNION ALL ");
    let query = format!("SELECT CAST(p AS BIGINT), count(*) FROM ({all}) AS placed(p) WHERE p IS NOT NULL GROUP BY p");
    let counts = catch_declined(session.rows(&query).await)?.ok();
    Ok(counts.map(|counts| counts.iter().map(|row| (row.integer(0) as usize, row.integer(1) as u64)).collect()))
}

/// A step without a shuffle runs in the tasks that read its larger input, however few those are.
fn scan_tasks(step: &PlannedStep, rows_by_task: &BTreeMap<usize, u64>) -> Stage {
    let output_per_row = Load::sum(&step.fix.loads).output / rows_by_task.values().sum::<u64>() as f64;
    let task = |(partition, &input_rows): (usize, &u64)| Partition {
        partition,
        input_rows,
        output_rows: (input_rows as f64 * output_per_row).round() as u64,
        ..Partition::default()
    };
    stage(
        step,
        "the tasks that read its larger input".into(),
        Basis::Counted,
        rows_by_task.values().enumerate().map(task).collect(),
    )
}

/// A step's stage without Spark's UI, and whether its partitions are Spark's actual tasks.
async fn counted(session: &dyn SqlSession, step: &PlannedStep) -> Result<(Stage, bool)> {
    let partition = |(partition, load): (usize, &Load)| Partition {
        partition,
        input_rows: (load.left + load.right).round() as u64,
        output_rows: load.output.round() as u64,
        ..Partition::default()
    };
    let mut partitions = step.fix.loads.iter().enumerate().map(partition).collect_vec();
    let basis = match &step.fix.counting {
        Counting::Profiled => Basis::Counted,
        Counting::Predicted => Basis::Predicted,
        Counting::ScanTasks(probe) => match rows_by_number(session, std::slice::from_ref(probe)).await? {
            Some(rows) if !rows.is_empty() => return Ok((scan_tasks(step, &rows), true)),
            _ => Basis::Predicted,
        },
        Counting::Probes(probes) => rows_by_number(session, probes).await?.map_or(Basis::Predicted, |rows| {
            for partition in &mut partitions {
                partition.input_rows = rows.get(&partition.partition).copied().unwrap_or(0);
            }
            Basis::Counted
        }),
    };
    Ok((stage(step, "partitions".into(), basis, partitions), false))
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
        let (stage, is_of_tasks) = match take_stage(step, &mut stages, &steps[index + 1..]) {
            Some(found) => (stage(step, format!("Spark's stage {}", found.id), Basis::Measured, found.tasks), true),
            None => counted(session, step).await?,
        };
        // Where Spark has merged partitions, or reads few files, there is work for only so many.
        let busy_workers = if is_of_tasks { stage.partitions.len().clamp(1, workers) } else { workers };
        run.add_step(vec![stage], busy_workers);
        // Spark does not tell the rows that each task's join gave.
        if let Some(load) = run.steps.last_mut().filter(|_| step.explodes && is_of_tasks) {
            load.imbalance = step.decision.predicted_imbalance;
            load.imbalance_is = Basis::Predicted;
        }
    }
    run.note = run.stages.iter().any(|stage| stage.basis != Basis::Measured).then(|| WITHOUT_TASKS.into());
    Ok(())
}
