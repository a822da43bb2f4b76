//! The top of a job's report: a row for each step, in words for someone who has not read the docs.

use unskew_core::{
    skew::report::{
        StepKind, StepName, Strategy,
        advice::{Action, Advice, StepAdvice},
        keys::StepKeys,
        summary::{Summary, before_and_after},
        verdict::{Measure, Unevenness, Verdict},
    },
    words,
};

use crate::{service::store::Reports, spec::JobSpec};

/// An imbalance that a reader would ask about.
const NOTICEABLE: f64 = 2.0;

pub struct Row {
    pub name: StepName,
    pub key: Option<String>,
    pub figures: Vec<Figure>,
    pub verdict: Option<Verdict>,
    pub fix: &'static str,
    /// What to do about it, if it stays skewed.
    pub advice: Option<String>,
    pub on_spark: Option<StepAdvice>,
}

pub struct Figure {
    pub ratio: String,
    /// What it counts, and how it is known.
    pub note: String,
}

impl Figure {
    fn of(own: Unevenness) -> Self {
        let unit = match own.measure {
            Measure::Rows => "rows",
            Measure::Bytes => "bytes",
            Measure::State => "values",
        };
        Self { ratio: words::times(own.ratio), note: format!("{unit}, {}", own.basis) }
    }
}

pub fn fix_in_words(strategy: Strategy) -> &'static str {
    match strategy {
        Strategy::Auto | Strategy::None => "unchanged",
        Strategy::Repartition => "more partitions",
        Strategy::Broadcast => "small side broadcast",
        Strategy::SplitUnion => "hot keys joined apart",
        Strategy::SaltReplicate => "all keys salted",
        Strategy::Grid => "hot keys salted",
        Strategy::TwoPhase => "done in two phases",
        Strategy::Adaptive => "split by AQE",
        Strategy::ShuffleHash => "hash join",
        Strategy::Ranges => "cut into ranges",
        Strategy::OrUnion => "one join for each OR",
        Strategy::NotExists => "NOT EXISTS",
        Strategy::Rebalance => "rebalanced",
    }
}

pub fn action_in_words(action: &Action) -> &'static str {
    match action {
        Action::None => "no change",
        Action::Setting => "a setting",
        Action::Hint => "a hint",
        Action::Rewrite => "a rewrite",
        Action::Unfixable => "no fix",
    }
}

/// `step 1 partition by k` becomes `Window over the result of step 1, partition by k`.
pub fn title(name: &StepName) -> String {
    let (kind, mark) = match name.step {
        StepKind::Join => ("Join of", " on "),
        StepKind::Aggregate => ("Aggregate of", " group by "),
        StepKind::Window => ("Window over", " partition by "),
        StepKind::Sort => ("Sort of", " order by "),
        StepKind::Write => ("Write of", " written by "),
    };
    let whole = name.label.strip_suffix(&format!(" as one {}", name.step));
    let (inputs, keys) = match name.label.split_once(mark) {
        Some((inputs, keys)) => (inputs, format!(",{mark}{keys}")),
        None => (whole.unwrap_or(&name.label), if whole.is_some() { ", without a key".into() } else { String::new() }),
    };
    let join = ["inner", "left", "right", "full", "semi", "anti", "mark"].iter().find_map(|kind| {
        let (left, right) = inputs.split_once(&format!(" {kind} join ")).filter(|_| name.step == StepKind::Join)?;
        Some(format!("{}{} join of {} with {}", kind[..1].to_uppercase(), &kind[1..], input(left), input(right)))
    });
    join.unwrap_or_else(|| format!("{kind} {}", input(inputs))) + &keys
}

pub fn input(name: &str) -> String {
    let is_step = name.strip_prefix("step ").is_some_and(|rest| rest.starts_with(|first: char| first.is_ascii_digit()));
    if is_step { format!("the result of {name}") } else { name.into() }
}

/// The key with the largest share, if it outweighs a partition.
fn hot_key(keys: &StepKeys) -> Option<String> {
    let tops = keys
        .inputs
        .iter()
        .filter_map(|input| input.hot_keys.first().filter(|hot| hot.rows > 1 && hot.rows as f64 > input.even_share));
    let hot = tops.max_by_key(|hot| hot.rows)?;
    Some(format!("{} ({})", words::shorten(&hot.key.to_string(), 40), words::percent(hot.share)))
}

pub fn rows(reports: &Reports, summary: Option<&Summary>, advice: Option<&Advice>, is_on_spark: bool) -> Vec<Row> {
    let row = |(index, keys): (usize, &StepKeys)| {
        let (plan, judged) = (reports.plan.steps.get(index), summary.and_then(|summary| summary.steps.get(index)));
        let figures = plan.into_iter().flat_map(|plan| before_and_after(plan, &reports.partitions));
        Row {
            name: keys.name.clone(),
            key: hot_key(keys),
            figures: figures.map(Figure::of).collect(),
            verdict: judged.and_then(|step| step.verdict),
            fix: match (plan.map(|plan| plan.decision.strategy), judged) {
                (Some(Strategy::None), Some(step))
                    if step.verdict == Some(Verdict::Even) && step.imbalance > NOTICEABLE && !is_on_spark =>
                {
                    "unchanged, as too little reaches that partition to matter"
                }
                (strategy, _) => strategy.map_or("", fix_in_words),
            },
            advice: judged.and_then(|step| step.advice.clone()),
            on_spark: advice
                .and_then(|advice| advice.steps.iter().find(|step| step.number == keys.name.number))
                .cloned(),
        }
    };
    reports.keys.steps.iter().enumerate().map(row).collect()
}

pub fn whose_partitions(spec: &JobSpec) -> &'static str {
    match (spec.is_on_spark(), spec.speaks_spark()) {
        (true, _) => {
            "It ran on your Spark, with adaptive execution (AQE) as it is set there. AQE renumbers the tasks that it merges or splits."
        }
        (_, true) => {
            "It ran in unskew, which sends each key to the partition that Spark would. On Spark, adaptive execution (AQE) then merges small partitions, and splits those of some joins above 256 MB, but never those of a window or group-by. The advice allows for that, at this data's size."
        }
        _ => {
            "It ran in unskew, and the partition numbers are its own, not Spark's. On Spark, adaptive execution (AQE) would split the partitions of some joins above 256 MB, but never those of a window or group-by. The advice allows for that, at this data's size."
        }
    }
}
