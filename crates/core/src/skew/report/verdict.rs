//! Whether a step is skewed as it ran, in rows, bytes or state, and what to do if it is.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    Basis, StepKind, Strategy, imbalance,
    partitions::{Run, sum_stages},
    plan::StepPlan,
};
use crate::skew::choose::{NEGLIGIBLE_ROWS, RANDOM_NOISE_ROWS};

/// Up to these imbalances, a step is level.
const LEVEL_ROWS: f64 = 1.25;
const LEVEL_STATE: f64 = 1.5;
const LEVEL_BYTES: f64 = 2.0;
/// Spark splits only between map tasks, so its pieces are less even than a salt's.
const LEVEL_ON_SPARK: f64 = 3.0;
const NEGLIGIBLE_BYTES: f64 = (256 << 10) as f64;
/// One task sorts fewer rows than this in less time than it takes to cut them up.
pub const SMALL_SORT_ROWS: u64 = 100_000;
/// A value in a group's state, with room to spare.
const BYTES_PER_VALUE: f64 = 16.0;
/// To rank a step that is uneven in bytes among those that are uneven in rows.
const BYTES_PER_ROW: f64 = 64.0;
/// A fix that leaves more of the imbalance than this has fixed nothing.
const PARTLY: f64 = 0.75;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// Every shuffle was examined, and none needed a fix.
    Even,
    Fixed,
    PartlyFixed,
    NotFixed,
    /// Nothing skewed was found, but some shuffle was not examined or had no rows.
    NotChecked,
}

super::display_as_json!(Verdict);

impl Verdict {
    pub fn of_all(steps: impl IntoIterator<Item = Self>) -> Self {
        let both = |all, step| match (all, step) {
            (Self::Even, other) | (other, Self::Even) => other,
            (Self::NotChecked, other) | (other, Self::NotChecked) => other,
            _ if all == step => all,
            _ => Self::PartlyFixed,
        };
        steps.into_iter().fold(Self::Even, both)
    }

    pub fn in_words(self) -> &'static str {
        match self {
            Self::Even => "No skew",
            Self::Fixed => "Skew fixed",
            Self::PartlyFixed => "Skew partly fixed",
            Self::NotFixed => "Skew not fixed",
            Self::NotChecked => "Not fully checked",
        }
    }

    pub fn is_level_on_spark(imbalance: f64) -> bool {
        imbalance <= LEVEL_ON_SPARK
    }

    /// For a fix on Spark, from the step's imbalance without it and with it.
    pub fn of_fix_on_spark(before: f64, after: f64) -> Self {
        match after {
            _ if Self::is_level_on_spark(after) => Self::Fixed,
            _ if after < before * PARTLY => Self::PartlyFixed,
            _ => Self::NotFixed,
        }
    }

    pub fn of(plan: &StepPlan, before: Option<Unevenness>, after: Option<Unevenness>) -> Self {
        let is_mitigated = plan.decision.strategy != Strategy::None;
        match (before, after) {
            (_, None) if is_mitigated && (plan.decision.is_skewed || before.is_some()) => Self::Fixed,
            (_, None) => Self::Even,
            (Some(before), Some(after)) if is_mitigated && after.ratio < before.ratio * PARTLY => Self::PartlyFixed,
            _ => Self::NotFixed,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Measure {
    Rows,
    Bytes,
    State,
}

#[derive(Clone, Copy)]
pub struct Unevenness {
    pub measure: Measure,
    pub ratio: f64,
    pub basis: Basis,
    /// How far the busiest partition is beyond its share, as if in rows.
    pub excess: f64,
}

fn excess(loads: &[f64], workers: usize) -> f64 {
    loads.iter().copied().fold(0.0, f64::max) - loads.iter().sum::<f64>() / workers as f64
}

pub fn are_bytes_uneven(bytes: &[f64], workers: usize) -> bool {
    imbalance(bytes, 0.0, workers) > LEVEL_BYTES && excess(bytes, workers) > NEGLIGIBLE_BYTES
}

/// The step under one strategy, by each measure that is known, and whether that is uneven. Measured figures come first.
pub fn measures(plan: &StepPlan, strategy: Strategy, run: Option<&Run>) -> Vec<(Unevenness, bool)> {
    let decision = &plan.decision;
    let number = plan.name.number;
    let workers = decision.predicted_unmitigated_rows.len().max(1);
    let candidate = decision.candidate(strategy);
    let least_rows = if decision.cause.is_some() { NEGLIGIBLE_ROWS } else { RANDOM_NOISE_ROWS };
    let is_small_sort = plan.name.step == StepKind::Sort && decision.obstacle.is_some();
    // Copies raise the ratio of a step whose partitions are level.
    let of_rows = |ratio: f64, basis: Basis, loads: Vec<f64>| {
        let excess = excess(&loads, workers);
        (
            Unevenness { measure: Measure::Rows, ratio, basis, excess },
            !is_small_sort && imbalance(&loads, 0.0, workers) > LEVEL_ROWS && excess >= least_rows,
        )
    };
    let predicted = |measure: Measure, ratio: Option<f64>, level: f64| {
        let ratio = ratio?;
        let work = candidate?.cost? as f64;
        Some((
            Unevenness { measure, ratio, basis: Basis::Predicted, excess: work - work / ratio },
            decision.is_skewed && ratio > level,
        ))
    };
    let state =
        predicted(Measure::State, candidate.and_then(|candidate| candidate.predicted_state_imbalance), LEVEL_STATE);
    let Some((run, step)) = run.and_then(|run| Some((run, run.step(number)?))) else {
        let rows =
            if strategy == decision.strategy { &decision.predicted_rows } else { &decision.predicted_unmitigated_rows };
        let ratio = candidate.and_then(|candidate| candidate.predicted_imbalance).unwrap_or(1.0);
        let rows = of_rows(ratio, Basis::Predicted, rows.iter().map(|&rows| rows as f64).collect());
        let bytes =
            predicted(Measure::Bytes, candidate.and_then(|candidate| candidate.predicted_bytes_imbalance), LEVEL_BYTES);
        return state.into_iter().chain([rows]).chain(bytes).collect();
    };
    let partitions = sum_stages(run.stages.iter().filter(|stage| stage.name.number == number));
    let rows = of_rows(
        step.imbalance,
        step.imbalance_is,
        partitions.iter().map(|partition| partition.load() as f64).collect(),
    );
    let bytes: Vec<f64> = partitions.iter().map(|partition| partition.input_bytes as f64).collect();
    let excess = excess(&bytes, workers) / BYTES_PER_ROW;
    let of_bytes =
        Unevenness { measure: Measure::Bytes, ratio: step.bytes_imbalance, basis: step.imbalance_is, excess };
    // Once hot groups are split, their merged states count only if they outweigh a partition's own values.
    let is_split = state.is_some() && strategy != Strategy::None;
    let is_outweighed = is_split
        && excess * BYTES_PER_ROW
            < candidate.and_then(|candidate| candidate.cost).unwrap_or(0) as f64 * BYTES_PER_VALUE;
    let is_uneven = are_bytes_uneven(&bytes, workers) && !is_outweighed && !is_small_sort;
    [rows, (of_bytes, is_uneven)]
        .into_iter()
        .chain(state.map(|(figure, is_uneven)| (figure, is_uneven && !is_split)))
        .collect()
}

/// What the user can do about a step that stays skewed.
pub fn advice(plan: &StepPlan, left: Unevenness) -> String {
    let decision = &plan.decision;
    if let Some(better) = decision.better {
        return format!("Leave the strategy to `auto`, which would use {better}.");
    }
    let rejected = decision.candidate(Strategy::Ranges).and_then(|ranges| ranges.rejected.as_deref());
    match (plan.name.step, rejected) {
        (StepKind::Write, _) => "Add a column that varies within that key to DISTRIBUTE BY, or to the table's partition columns.".into(),
        (StepKind::Aggregate, _) => "A group's list or set must end up in one task. Group by one more column, keep only the values that you need, or filter that key out.".into(),
        _ if left.measure == Measure::Bytes => "A row cannot be split. Leave the large column out of this step and join it back afterwards, or filter that key out.".into(),
        (StepKind::Window, Some(why)) => format!("It cannot be cut into ranges, as {why}.") + if plan.name.line.is_some() && why.contains(". ") { "" } else { " Partition by one more column, or filter that key out." },
        (StepKind::Window | StepKind::Sort, _) => "Rows that tie in its order must stay together. Add a column to ORDER BY that breaks the ties.".into(),
        (StepKind::Join, _) if decision.strategy == Strategy::Broadcast => "Its tasks are those of its larger input. Store that in more files or row groups, or set `broadcast_limit` to 0.".into(),
        (StepKind::Join, _) => "Add an equality on a column that varies within that key, turn a full join into a left join, or filter that key out.".into(),
    }
}
