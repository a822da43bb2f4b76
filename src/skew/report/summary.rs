use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    Basis, StepKind, StepName, Strategy,
    advice::{Action, Advice, StepAdvice},
    keys::{KeysReport, StepKeys},
    partitions::PartitionsReport,
    plan::{PlanReport, StepPlan},
};
use crate::words::{self, times};

/// The reports of a job in a few lines.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Summary {
    pub diagnosis: String,
    pub steps: Vec<StepSummary>,
    /// Present when the timings come from a build without optimization.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct StepSummary {
    #[serde(flatten)]
    pub name: StepName,
    pub strategy: Strategy,
    pub imbalance: f64,
    pub imbalance_is: Basis,
    pub unmitigated_imbalance: f64,
    pub unmitigated_imbalance_is: Basis,
}

const UNOPTIMIZED: &str =
    "Timings come from an unoptimized build, many times slower than `cargo install --locked --path .` gives.";

impl Summary {
    pub fn of(keys: &KeysReport, plan: &PlanReport, partitions: &PartitionsReport) -> Self {
        let steps: Vec<StepSummary> = plan.steps.iter().map(|step| StepSummary::of(step, partitions)).collect();
        // The step that moves the most rows through its busiest partition is the one users wait for.
        let busiest =
            |index: &usize| plan.steps[*index].decision.candidate(Strategy::None).and_then(|plain| plain.cost);
        let diagnosis = match (0..steps.len()).max_by_key(busiest) {
            Some(index) => diagnose(&keys.steps[index], &plan.steps[index], &steps[index]),
            None => "The job has no keyed join, group-by or window, so nothing in it can be skewed.".into(),
        };
        Self { diagnosis, steps, note: cfg!(debug_assertions).then(|| UNOPTIMIZED.into()) }
    }

    /// Leads with the advice that saves most, or else with what stays skewed.
    pub fn on_spark(plan: &PlanReport, partitions: &PartitionsReport, advice: &Advice) -> Self {
        let steps = plan.steps.iter().map(|step| StepSummary::of(step, partitions)).collect();
        let weight = |(step, advised): &(&StepPlan, &StepAdvice)| {
            (advised.action != Action::None, step.decision.candidate(Strategy::None).and_then(|plain| plain.cost))
        };
        let diagnosis = match plan.steps.iter().zip(&advice.steps).max_by_key(weight) {
            Some((step, advised)) => {
                let verdict = match advised.action {
                    Action::None => "No step that was checked needs a fix. The largest is",
                    Action::Setting => "A setting is enough for",
                    Action::Hint => "A hint helps",
                    Action::Rewrite => "A patch levels",
                    Action::Unfixable => "unskew has no fix for",
                };
                let (kind, line) =
                    (step.name.step, step.name.line.map(|line| format!(" at line {line}")).unwrap_or_default());
                format!("{verdict} the {kind}{line}. {}{}", advised.reason, proof(partitions).unwrap_or_default())
            }
            None => "No keyed join, group-by or window was checked. The warnings name any that could not be.".into(),
        };
        Self { diagnosis, steps, note: None }
    }
}

impl StepSummary {
    fn of(plan: &StepPlan, partitions: &PartitionsReport) -> Self {
        let (number, decision) = (plan.name.number, &plan.decision);
        let or_predicted = |run: Option<&super::partitions::Run>, predicted| match run.and_then(|run| run.step(number))
        {
            Some(step) => (step.imbalance, step.imbalance_is),
            None => (predicted, Basis::Predicted),
        };
        let plain = decision.candidate(Strategy::None).and_then(|plain| plain.predicted_imbalance);
        let (imbalance, imbalance_is) = or_predicted(partitions.runs.first(), decision.predicted_imbalance);
        let (unmitigated_imbalance, unmitigated_imbalance_is) =
            or_predicted(partitions.unmitigated(number), plain.unwrap_or(imbalance));
        Self {
            name: plan.name.clone(),
            strategy: decision.strategy,
            imbalance,
            imbalance_is,
            unmitigated_imbalance,
            unmitigated_imbalance_is,
        }
    }
}

/// The key that loads a step most, as the start of a sentence, if one outweighs an even share.
fn culprit(keys: &StepKeys) -> Option<String> {
    let heaviest =
        keys.inputs.iter().filter_map(|input| Some((input, input.hot_keys.first()?))).max_by_key(|(_, hot)| hot.rows);
    if let Some(join) = &keys.join
        && let Some(key) = join.hot_keys.first()
        && key.output_rows > 2 * heaviest.map_or(0, |(_, hot)| hot.rows)
    {
        let [left, right, output] = [key.left_rows, key.right_rows, key.output_rows].map(words::count);
        return Some(format!("Key {} joins {left} × {right} rows into {output}", key.key));
    }
    let (input, hot) = heaviest.filter(|(input, hot)| hot.rows as f64 > input.even_share && hot.rows > 1)?;
    Some(format!("Key {} holds {} of {}", hot.key, words::percent(hot.share), input.dataset))
}

fn diagnose(keys: &StepKeys, plan: &StepPlan, step: &StepSummary) -> String {
    let (kind, strategy) = (step.name.step, step.strategy);
    let state = |strategy| plan.decision.candidate(strategy).and_then(|candidate| candidate.predicted_state_imbalance);
    let (before, after) = match (state(Strategy::None), state(strategy)) {
        (Some(before), Some(after)) => (
            format!("{} an even share of its values (predicted)", times(before)),
            format!("{} (predicted)", times(after)),
        ),
        _ if kind == StepKind::Aggregate && strategy == Strategy::None => return plan.decision.reason.clone(),
        _ => (
            format!("{} an even share ({})", times(step.unmitigated_imbalance), step.unmitigated_imbalance_is),
            format!("{} ({})", times(step.imbalance), step.imbalance_is),
        ),
    };
    let cause = culprit(keys).map_or("No single key stands out, and".into(), |culprit| format!("{culprit}, and"));
    let plain = format!("{cause} a plain shuffle gives the {kind}'s busiest partition {before}");
    if strategy == Strategy::None { format!("{plain}.") } else { format!("{plain}; with {strategy} it is {after}.") }
}

/// What a comparison with the unpatched text has shown, as a sentence.
fn proof(partitions: &PartitionsReport) -> Option<String> {
    let (main, plain) =
        (partitions.runs.first()?, partitions.runs.iter().find(|run| run.run == "none" && run.error.is_none())?);
    if !plain.same_result {
        return Some(" The text as it was gave other rows.".into());
    }
    if main.steps.iter().all(|step| step.strategy == Strategy::None) {
        return None;
    }
    let seconds = |ms: f64| format!("{:.2} s", ms / 1e3);
    let tasks = main.slowest_tasks_ms.zip(plain.slowest_tasks_ms).map(|(after, before)| {
        format!(", and its stages' slowest tasks took {} against {}", seconds(after), seconds(before))
    });
    Some(format!(
        " It gave the same rows in {} against {}{}.",
        seconds(main.wall_ms),
        seconds(plain.wall_ms),
        tasks.unwrap_or_default()
    ))
}
