//! The advice for a job that ran here in Spark's dialect: a patch on its own text, probed over its datasets.

use std::sync::Arc;

use super::on_spark::TasksDone;
use crate::{
    error::Result,
    native::{
        dataset_stats::DatasetStats,
        pipeline,
        query::{Input, spark::Text},
    },
    service::{Service, advice::assumed_conf, store::Scratch},
    skew::{
        StepLimits, StrategyRequest,
        report::{StepKind, Strategy, advice::Advice},
        trace::Trace,
    },
    spark::{
        conf,
        planner::{PlannedStep, Planner},
        text::{Draft, Names, Outline, Script, find_steps},
    },
    spec::JobSpec,
};

/// A probe only counts its rows, so it needs no more partitions than keep each within memory.
const PROBE_PARTITIONS: usize = 16;

/// Gives each step the number of the job's own step at its line. A write becomes one more, since it is not run.
fn renumber(steps: &mut [PlannedStep], probed: &Trace, job: &Trace) {
    let mut unmatched = job.keys().steps.into_iter().map(|step| step.name).collect::<Vec<_>>();
    for (step, mut keys) in
        steps.iter_mut().zip(probed.keys().steps).filter(|(step, _)| step.name.step == StepKind::Write)
    {
        keys.name.number = job.steps_begun() + 1;
        unmatched.push(keys.name.clone());
        job.profiled(keys);
        job.decided(step.decision.clone(), Vec::new());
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

impl Service {
    /// `settings` and `job` are those of the job's own run.
    pub(super) async fn patch(
        &self,
        spec: &JobSpec,
        inputs: &[Input],
        scratch: &Scratch,
        settings: pipeline::Settings,
        job: &Trace,
    ) -> Result<Advice> {
        let script = Script::parse(spec.sql.as_deref().unwrap_or_default(), &spec.variables)?;
        let (partitions, conf) =
            (spec.partitions(), assumed_conf(spec, Text::new(&script, &spec.spark_conf)?.settings()));
        let settings = pipeline::Settings {
            terms: StepLimits { partitions: partitions.min(PROBE_PARTITIONS), ..settings.terms },
            join: StrategyRequest::default(),
            aggregate: StrategyRequest::default(),
            ordered: Strategy::Auto,
            dry_run: false,
            landmarks: Vec::new(),
            ..settings
        };
        let (resources, cache, spark_conf) = (self.job_resources(scratch), &self.cache, &spec.spark_conf);
        let mut witness = DatasetStats {
            inputs,
            resources,
            cache,
            settings,
            spark_conf,
            conf: &conf,
            partitions,
            columns: Vec::new(),
        };
        let (draft, outline) = (Draft::new(&script), Outline::of(&script));
        witness.columns = witness.columns_of(&draft, &draft.query())?;
        let told = Names::table_queries(&script, &outline)
            .into_iter()
            .map(|table| witness.columns_of(&draft, &table.query).ok());
        let names = Names::new(&script, &outline, told.collect());
        let (steps, unchecked) = find_steps(&names);

        let trace = Arc::new(Trace::new(0, Arc::new(TasksDone::default())));
        for (token, what) in unchecked {
            trace.warn(format!("Not checked, at line {}: {what}.", script.line(token)));
        }
        let ([join, aggregate], terms) = (spec.strategy_requests(None), self.terms_on_spark(spec, partitions));
        let planner =
            Planner { names: &names, steps: &steps, conf: conf.clone(), terms, join, aggregate, combine: true, trace };
        let mut planned = planner.plan(&mut witness).await?;
        renumber(&mut planned.steps, &planner.trace, job);
        // Salts and settings are sized for the job's partitions.
        if planned.steps.iter().any(|step| step.fix.action().is_some())
            && conf.amount(conf::PARTITIONS) as usize != partitions
        {
            planned.settings.entry(conf::PARTITIONS.into()).or_insert(partitions.to_string());
        }
        Ok(planned.advice(planner.trace.warnings()))
    }
}
