//! The report page, step by step.

use itertools::Itertools;
use unskew_core::{
    skew::report::{
        Basis, StepKind, StepName, Strategy,
        keys::{KeyDistribution, StepKeys, Written},
        partitions::{Partition, PartitionsReport, Run, sum_stages},
        plan::{Candidate, Decision},
    },
    words::{self, times},
};

use super::{
    charts::{Bars, RankPlot, Series, on_one_scale, rank_plot},
    outline::fix_in_words,
};
use crate::service::store::Reports;

const KEYS_SHOWN: usize = 6;

pub struct Report {
    pub steps: Vec<Step>,
    pub runs: Vec<Run>,
}

pub struct Step {
    pub name: StepName,
    pub decision: Option<Decision>,
    /// Left out for groups that hold their values, each of which travels as one row.
    pub rows: Vec<Bars>,
    pub values: Vec<Bars>,
    /// Only where rows can hide the skew: in an aggregate, or among rows of very different sizes.
    pub bytes: Vec<Bars>,
    pub times: Vec<Bars>,
    /// The step was mitigated, and no run shows its times without that.
    pub lacks_times_before: bool,
    pub inputs: Vec<Input>,
    pub written: Option<Written>,
    pub weighed: Vec<Weighed>,
}

pub struct Input {
    pub keys: KeyDistribution,
    pub plot: Option<RankPlot>,
}

impl Input {
    pub fn of(keys: &KeyDistribution) -> Self {
        Self {
            plot: rank_plot(&keys.rank_frequency, keys.even_share),
            keys: KeyDistribution {
                hot_keys: keys.hot_keys.iter().take(KEYS_SHOWN).cloned().collect(),
                ..keys.clone()
            },
        }
    }
}

pub struct Weighed {
    pub candidate: Candidate,
    pub is_chosen: bool,
    pub measured: Option<String>,
    pub slowest: Option<String>,
}

fn milliseconds(time: f64) -> String {
    let decimals = if time < 1.0 { 2 } else { usize::from(time < 100.0) };
    format!("{time:.decimals$} ms")
}

impl Report {
    pub fn of(reports: &Reports, is_on_spark: bool) -> Self {
        let decision = |index: usize| reports.plan.steps.get(index).map(|step| step.decision.clone());
        let steps = reports
            .keys
            .steps
            .iter()
            .enumerate()
            .map(|(index, keys)| Step::of(keys, decision(index), &reports.partitions, is_on_spark));
        Self { steps: steps.collect(), runs: reports.partitions.runs.clone() }
    }

    pub fn partitions(&self) -> usize {
        self.steps.first().map_or(0, |step| step.inputs[0].keys.partition_rows.len())
    }

    pub fn are_all_same(&self) -> bool {
        self.runs.iter().all(|run| run.same_result)
    }

    pub fn milliseconds(&self, time: &f64) -> String {
        milliseconds(*time)
    }
}

/// The heaviest key in a partition, if it makes up a good part of it.
fn hot_key_in(keys: &StepKeys, partition: usize) -> Option<String> {
    let of_join = keys
        .join
        .iter()
        .flat_map(|join| &join.hot_keys)
        .map(|hot| (&hot.key, hot.partition, hot.left_rows + hot.right_rows + hot.output_rows));
    let of_input = keys.inputs[0].hot_keys.iter().map(|hot| (&hot.key, hot.partition, hot.rows));
    let (key, _, rows) = of_join.chain(of_input).find(|&(_, own, _)| own == partition)?;
    let held: u64 = keys.inputs.iter().filter_map(|input| input.partition_rows.get(partition)).sum();
    (rows * 4 > held).then(|| format!("key {key}"))
}

fn as_floats(counts: &[u64]) -> Vec<f64> {
    counts.iter().map(|&count| count as f64).collect()
}

impl Step {
    fn of(keys: &StepKeys, decision: Option<Decision>, report: &PartitionsReport, is_on_spark: bool) -> Self {
        let number = keys.name.number;
        let partitions = |run: &Run| sum_stages(run.stages.iter().filter(|stage| stage.name.number == number));
        let (mut rows, mut bytes, mut times, mut weighed) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let (mut values, mut is_mitigated) = (Vec::new(), false);
        if let Some(decision) = &decision {
            is_mitigated = decision.strategy != Strategy::None;
            let holds_values = decision.candidates.iter().any(|own| own.predicted_state_imbalance.is_some());
            let before = (Strategy::None, report.unmitigated(number), &decision.predicted_unmitigated_rows);
            let after = (decision.strategy, report.runs.first(), &decision.predicted_rows);
            let both = if decision.strategy == Strategy::None { vec![after] } else { vec![before, after] };
            for (strategy, run, predicted) in both {
                let basis = run.and_then(|run| run.stages.iter().find(|stage| stage.name.number == number));
                let basis = basis.map_or(Basis::Predicted, |stage| stage.basis);
                let is_shuffled = keys.name.step != StepKind::Sort && !keys.inputs[0].columns.is_empty();
                let heading = match (strategy, decision.strategy) {
                    (_, Strategy::None) if is_on_spark || !is_shuffled => "As written".into(),
                    (Strategy::None, _) if is_on_spark || !is_shuffled => "Before: as written".into(),
                    (_, Strategy::None) => "Plain shuffle".into(),
                    (Strategy::None, _) => "Before: plain shuffle".into(),
                    _ => format!("After: {}", fix_in_words(strategy)),
                };
                let series = |values: Vec<f64>| {
                    // Spark's tasks are numbered anew when it merges or splits partitions.
                    let is_by_key = strategy == Strategy::None
                        && values.len() == keys.inputs[0].partition_rows.len()
                        && is_shuffled;
                    let busiest = values.iter().position_max_by(|a, b| a.total_cmp(b)).filter(|_| is_by_key);
                    Series {
                        noun: "partition",
                        heading: heading.clone(),
                        basis,
                        hot: busiest.and_then(|busiest| Some((busiest, hot_key_in(keys, busiest)?))),
                        values,
                    }
                };
                let measured = |of: fn(&Partition) -> f64| run.map(|run| partitions(run).iter().map(of).collect_vec());
                let loads = measured(|partition| partition.load() as f64).unwrap_or_else(|| as_floats(predicted));
                rows.extend((!holds_values).then(|| series(loads)));
                let held = decision
                    .predicted_values
                    .iter()
                    .filter_map(|both| both.get(usize::from(strategy != Strategy::None)));
                values.extend(held.map(|own| Series { basis: Basis::Predicted, ..series(as_floats(own)) }));
                times.extend(measured(|partition| partition.time_ms).filter(|_| basis == Basis::Measured).map(series));
                if (keys.name.step == StepKind::Aggregate || decision.bytes_cause.is_some()) && basis == Basis::Measured
                {
                    bytes.extend(measured(|partition| partition.input_bytes as f64).map(series));
                }
            }
            for candidate in &decision.candidates {
                let load = report
                    .runs
                    .iter()
                    .filter_map(|run| run.step(number))
                    .find(|step| step.strategy == candidate.strategy);
                weighed.push(Weighed {
                    candidate: candidate.clone(),
                    is_chosen: candidate.strategy == decision.strategy,
                    measured: load
                        .filter(|load| load.imbalance_is != Basis::Predicted)
                        .map(|load| words::times(load.imbalance)),
                    slowest: load.filter(|load| load.time_ms.max > 0.0).map(|load| milliseconds(load.time_ms.max)),
                });
            }
        }
        Self {
            name: keys.name.clone(),
            written: keys
                .write
                .clone()
                .map(|own| Written { partitions: own.partitions.into_iter().take(KEYS_SHOWN).collect(), ..own }),
            decision,
            lacks_times_before: times.len() == 1 && is_mitigated,
            values: on_one_scale(values, |values| words::counted(values.round() as u64, "value")),
            rows: on_one_scale(rows, |rows| words::counted(rows.round() as u64, "row")),
            bytes: on_one_scale(bytes, |bytes| words::size(bytes as u64)),
            times: on_one_scale(times, milliseconds),
            inputs: keys.inputs.iter().map(Input::of).collect(),
            weighed,
        }
    }
}

impl Weighed {
    pub fn predicted(&self) -> Option<String> {
        let rows = times(self.candidate.predicted_imbalance?);
        Some(
            self.candidate
                .predicted_state_imbalance
                .map_or(rows.clone(), |state| format!("{rows} in rows, {} in values", times(state))),
        )
    }
}
