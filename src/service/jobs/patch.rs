//! The advice for a job that ran here in Spark's dialect: a patch on its own text, probed over its datasets.

use unskew_core::{
    error::Result,
    skew::{
        StepLimits, StrategyRequest,
        report::{
            StepKind, Strategy,
            advice::Advice,
            partitions::PartitionsReport,
            summary::{StepSummary, Summary},
            verdict::Verdict,
        },
        trace::Trace,
    },
};
use unskew_spark::{PlannedStep, advise, text::Script};

use super::Order;
use crate::{
    native::{dataset_stats::DatasetStats, engine::Resources, pipeline, profile::Cache, query::spark::Text},
    service::advice::{advice_request, assumed_conf},
};

/// A probe only counts its rows, so it needs no more partitions than keep each within memory.
const PROBE_PARTITIONS: usize = 16;

/// A probe runs all the steps before its own again, so to probe each takes a time that grows with the square of their
/// number. In a job with more steps than this, those that were even are left out.
const MAX_STEPS_ALL_PROBED: usize = 20;

/// Each kind and line at which all of the job's steps were even.
fn even_steps(job: &Trace) -> Vec<(StepKind, usize)> {
    if job.steps_begun() <= MAX_STEPS_ALL_PROBED {
        return Vec::new();
    }
    let steps = Summary::of(&job.keys(), &job.plan(), &PartitionsReport::default()).steps;
    let (even, uneven): (Vec<_>, Vec<_>) = steps.iter().partition(|step| step.verdict == Some(Verdict::Even));
    let may_be_at =
        |step: &StepSummary, (kind, line)| step.name.step == kind && step.name.line.is_none_or(|own| own == line);
    let places = even.iter().filter_map(|step| Some((step.name.step, step.name.line?)));
    places.filter(|&place| !uneven.iter().any(|step| may_be_at(step, place))).collect()
}

/// Gives each step the number of the job's own step at its line. A write becomes one more, since it is not run.
fn renumber(steps: &mut [PlannedStep], probed: &Trace, job: &Trace) {
    let mut unmatched = job.keys().steps.into_iter().map(|step| step.name).collect::<Vec<_>>();
    for (step, mut keys) in
        steps.iter_mut().zip(probed.keys().steps).filter(|(step, _)| step.name.step == StepKind::Write)
    {
        keys.name.number = job.steps_begun() + 1;
        unmatched.push(keys.name.clone());
        job.profiled(keys);
        job.decided(job.steps_begun(), step.decision.clone(), Vec::new());
    }
    let mut next = job.steps_begun();
    for step in steps {
        let own = unmatched.iter().position(|own| (own.step, own.line) == (step.name.step, step.name.line));
        step.name.number = own.map(|index| unmatched.remove(index).number).unwrap_or_else(|| {
            next += 1;
            next
        });
    }
}

/// `settings` and `job` are those of the job's own run.
pub(super) async fn patch(
    order: &Order,
    resources: Resources,
    cache: &Cache,
    settings: pipeline::Settings,
    job: &Trace,
) -> Result<Advice> {
    let (spec, inputs) = (&order.spec, &order.inputs);
    let script = Script::parse(spec.sql.as_deref().unwrap_or_default(), &spec.variables)?;
    let (partitions, conf) = (spec.partitions(), assumed_conf(spec, Text::new(&script, &spec.spark_conf)?.settings()));
    let settings = pipeline::Settings {
        terms: StepLimits { partitions: partitions.min(PROBE_PARTITIONS), ..settings.terms },
        join: StrategyRequest::default(),
        aggregate: StrategyRequest::default(),
        ordered: Strategy::Auto,
        dry_run: false,
        landmarks: Vec::new(),
        ..settings
    };
    let mut source = DatasetStats {
        inputs,
        resources,
        cache,
        settings,
        spark_conf: &spec.spark_conf,
        conf: &conf,
        partitions,
        even_steps: even_steps(job),
        columns: Vec::new(),
    };
    let trace = Trace::default();
    let request = advice_request(spec, partitions, order.max_partitions, None);
    let mut planned = advise(&script, &mut source, &request, &trace).await?;
    renumber(&mut planned.steps, &trace, job);
    planned.pin_partitions(&conf, partitions);
    Ok(planned.advice(trace.warnings()))
}
