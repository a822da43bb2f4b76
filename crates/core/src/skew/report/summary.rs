//! A job's reports in a few lines.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    Basis, StepKind, StepName, Strategy,
    advice::{Action, Advice, StepAdvice},
    keys::{KeysReport, StepKeys},
    partitions::PartitionsReport,
    plan::{PlanReport, StepPlan},
    verdict::{self, Measure, Unevenness, Verdict},
};
use crate::words::{self, times};

/// The reports of a job in a few lines.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Summary {
    pub diagnosis: String,
    /// Over every step, in rows, bytes and state. Jobs that ended before this field was added lack it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
    /// What to do about a step that stays skewed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub advice: Option<String>,
}

const UNOPTIMIZED: &str =
    "Timings come from an unoptimized build, many times slower than `cargo install --locked --path .` gives.";

impl Summary {
    pub fn of(keys: &KeysReport, plan: &PlanReport, partitions: &PartitionsReport) -> Self {
        let judged: Vec<Judged> = plan
            .steps
            .iter()
            .zip(&keys.steps)
            .map(|(step, keys)| Judged::of(step, partitions).minding_empty_inputs(keys))
            .collect();
        let steps: Vec<StepSummary> = judged.iter().map(|step| step.summary(partitions)).collect();
        let worst = judged
            .iter()
            .zip(&keys.steps)
            .max_by(|(a, _), (b, _)| a.rank().partial_cmp(&b.rank()).unwrap_or(Ordering::Equal));
        let diagnosis = match worst {
            Some((step, keys)) => step.diagnosis(keys),
            None => "No part of the job gathers rows, so no key can skew it.".into(),
        };
        let verdict = Some(Verdict::of_all(judged.iter().map(|step| step.verdict)));
        Self { diagnosis, verdict, steps, note: cfg!(debug_assertions).then(|| UNOPTIMIZED.into()) }
    }

    /// For a job in Spark's dialect that ran here. Its verdict stays about that run.
    pub fn led_by(self, advice: &Advice) -> Self {
        Self { diagnosis: format!("On Spark: {} In the run here: {}", advice.diagnosis, self.diagnosis), ..self }
    }

    /// The advice's verdicts, unless a step that ran is less even than the advice has predicted.
    pub fn on_spark(plan: &PlanReport, partitions: &PartitionsReport, advice: &Advice) -> Self {
        let of_step = |(step, advised): (&StepPlan, &StepAdvice)| {
            let summary = Judged::of(step, partitions).summary(partitions);
            let verdict = match advised.verdict.unwrap_or(Verdict::NotChecked) {
                Verdict::Fixed if !Verdict::is_level_on_spark(summary.imbalance) => {
                    Verdict::of_fix_on_spark(summary.unmitigated_imbalance, summary.imbalance)
                }
                verdict => verdict,
            };
            let advice = summary.advice.clone().filter(|_| advised.action == Action::Unfixable);
            StepSummary { verdict: Some(verdict), advice, ..summary }
        };
        let steps: Vec<StepSummary> = plan.steps.iter().zip(&advice.steps).map(of_step).collect();
        let gap = advice.verdict.filter(|&verdict| verdict == Verdict::NotChecked);
        Self {
            diagnosis: advice.diagnosis.clone(),
            verdict: Some(Verdict::of_all(steps.iter().filter_map(|step| step.verdict).chain(gap))),
            steps,
            note: None,
        }
    }
}

/// A step's figures without a fix and as it ran, each with whether it is uneven.
struct Judged<'a> {
    plan: &'a StepPlan,
    before: Vec<(Unevenness, bool)>,
    after: Vec<(Unevenness, bool)>,
    verdict: Verdict,
    /// The slowest partition's measured time as it ran, and without a fix.
    slowest_ms: [Option<f64>; 2],
}

/// The first that is uneven, unless bytes are far worse.
fn uneven(measures: &[(Unevenness, bool)]) -> Option<Unevenness> {
    let all = measures.iter().filter(|(_, is_uneven)| *is_uneven).map(|(figure, _)| *figure);
    all.reduce(
        |first, next| if next.measure == Measure::Bytes && next.ratio > 2.0 * first.ratio { next } else { first },
    )
}

fn by(measures: &[(Unevenness, bool)], measure: Measure) -> Option<Unevenness> {
    measures.iter().map(|(figure, _)| *figure).find(|figure| figure.measure == measure)
}

/// A step without a fix and as it ran, in the measure that matters for it.
pub fn before_and_after(plan: &StepPlan, partitions: &PartitionsReport) -> [Unevenness; 2] {
    let judged = Judged::of(plan, partitions);
    match [&judged.before, &judged.after].map(|figures| by(figures, Measure::State)) {
        // What is left of a split group's bytes is too little for a ratio to mean much.
        [Some(before), Some(after)] if judged.verdict == Verdict::Fixed => [before, after],
        _ => judged.figures().1,
    }
}

impl<'a> Judged<'a> {
    fn of(plan: &'a StepPlan, partitions: &PartitionsReport) -> Self {
        let before = verdict::measures(plan, Strategy::None, partitions.unmitigated(plan.name.number));
        let after = verdict::measures(plan, plan.decision.strategy, partitions.runs.first());
        let runs = [partitions.runs.first(), partitions.unmitigated(plan.name.number)];
        let slowest_ms = runs.map(|run| Some(run?.step(plan.name.number)?.time_ms.max));
        Self { plan, verdict: Verdict::of(plan, uneven(&before), uneven(&after)), before, after, slowest_ms }
    }

    fn minding_empty_inputs(mut self, keys: &StepKeys) -> Self {
        if self.verdict == Verdict::Even && keys.inputs.iter().any(|input| input.rows == 0) {
            self.verdict = Verdict::NotChecked;
        }
        self
    }

    /// The worst step that is left comes first, then the largest that was fixed, then one without rows, then the largest.
    fn rank(&self) -> (Option<f64>, bool, bool, bool, Option<u64>) {
        let plain = self.plan.decision.candidate(Strategy::None);
        (
            uneven(&self.after).map(|left| left.excess),
            !matches!(self.verdict, Verdict::Even | Verdict::NotChecked),
            self.verdict == Verdict::NotChecked,
            self.plan.name.step != StepKind::Sort,
            plain.and_then(|plain| plain.cost),
        )
    }

    /// The measure in which it is or was uneven, with the figure before and after.
    fn figures(&self) -> (Measure, [Unevenness; 2]) {
        let measure = uneven(&self.after).or(uneven(&self.before)).map_or(Measure::Rows, |figure| figure.measure);
        // A group's values are measured as bytes, but predicted as values.
        let twin = if measure == Measure::State { Measure::Bytes } else { Measure::State };
        let before = by(&self.before, measure).or(by(&self.before, twin)).unwrap_or(self.before[0].0);
        (measure, [before, by(&self.after, measure).unwrap_or(self.after[0].0)])
    }

    fn diagnosis(&self, keys: &StepKeys) -> String {
        let decision = &self.plan.decision;
        let kind = self.plan.name.step;
        if let Some(empty) =
            keys.inputs.iter().find(|input| input.rows == 0).filter(|_| self.verdict == Verdict::NotChecked)
        {
            return format!(
                "No rows of {} reached the {kind}, so it could not be checked for skew. Check the filters, or use data that has such rows.",
                empty.dataset
            );
        }
        let left = uneven(&self.after);
        let has_no_shuffle = kind == StepKind::Sort || keys.inputs[0].columns.is_empty();
        if self.verdict == Verdict::Even
            && (kind == StepKind::Aggregate || has_no_shuffle)
            && decision.strategy == Strategy::None
        {
            return decision.reason.clone();
        }
        let (measure, [before, after]) = self.figures();
        let unit = |figure: Unevenness| match figure.measure {
            Measure::Rows => "",
            Measure::Bytes => " of the bytes",
            Measure::State => " of the groups' values",
        };
        let of_bytes = decision.bytes_cause.clone().filter(|_| measure == Measure::Bytes);
        let is_one_task =
            decision.predicted_unmitigated_rows.iter().skip(1).all(|&rows| rows == 0) && kind == StepKind::Join;
        let predicted_cause = decision.cause.clone().filter(|_| self.verdict != Verdict::Even);
        let of_keys = culprit(keys);
        let cause = of_bytes.or(if is_one_task { predicted_cause.or(of_keys) } else { of_keys.or(predicted_cause) });
        let plain = format!(
            "{}, and {} gives the {kind}'s busiest partition {} an even share{} ({})",
            cause.as_deref().unwrap_or("No single key stands out"),
            if has_no_shuffle || is_one_task { "the plain plan" } else { "a plain shuffle" },
            times(before.ratio),
            unit(before),
            before.basis
        );
        let outcome = match decision.strategy {
            Strategy::None => String::new(),
            // What is left of a split group's values is too little for a ratio to mean much.
            strategy
                if by(&self.before, Measure::State).is_some() && left.is_none() && self.slowest_ms[0].is_some() =>
            {
                let [after, before] = self.slowest_ms.map(|ms| ms.map(words::duration));
                let against = before.map(|before| format!(" against {before}")).unwrap_or_default();
                format!(
                    "; with {strategy} its slowest partition took {}{against} (measured)",
                    after.unwrap_or_default()
                )
            }
            strategy => {
                let unit = if after.measure == before.measure { "" } else { unit(after) };
                format!("; with {strategy} it is {}{unit} ({})", times(after.ratio), after.basis)
            }
        };
        format!(
            "{plain}{outcome}.{}",
            left.map(|left| format!(" {}", verdict::advice(self.plan, left))).unwrap_or_default()
        )
    }

    fn summary(&self, partitions: &PartitionsReport) -> StepSummary {
        let plan = self.plan;
        let number = plan.name.number;
        let decision = &plan.decision;
        let or_predicted = |run: Option<&super::partitions::Run>, predicted| match run.and_then(|run| run.step(number))
        {
            Some(step) => (step.imbalance, step.imbalance_is),
            None => (predicted, Basis::Predicted),
        };
        let plain = decision.candidate(Strategy::None).and_then(|plain| plain.predicted_imbalance);
        let (imbalance, imbalance_is) = or_predicted(partitions.runs.first(), decision.predicted_imbalance);
        let (unmitigated_imbalance, unmitigated_imbalance_is) =
            or_predicted(partitions.unmitigated(number), plain.unwrap_or(imbalance));
        StepSummary {
            verdict: Some(self.verdict),
            advice: uneven(&self.after).map(|left| verdict::advice(plan, left)),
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
