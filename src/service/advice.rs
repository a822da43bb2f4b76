//! A job's advice. One that ran here is written as plain Spark SQL, and patched like any other text.

use std::sync::Arc;

use unskew_core::{
    error::{Code, Result},
    skew::{
        report::{
            StepKind, Strategy,
            advice::Advice,
            keys::{HeavyKeys, HotKey, JoinKey, StepKeys},
        },
        trace::Trace,
    },
};
use unskew_spark::{
    AdviceRequest, advise,
    conf::{self, Conf, Settings},
    recorded::{RecordedStats, RecordedStep},
    text::Script,
    types::quoted,
};

use super::{
    Service,
    store::{JobRecord, Reports},
};
use crate::{
    data::hash::own_hashes,
    native::{
        arrangement::Parts,
        export::{self, Dropped, typed_keys},
        query,
    },
    spec::JobSpec,
};

/// A window records no keys beyond those of its report.
fn heavy_keys(keys: &StepKeys, heavy: &HeavyKeys) -> Vec<JoinKey> {
    let of_report = |hot: &HotKey| JoinKey {
        key: hot.key.clone(),
        left_rows: hot.rows,
        right_rows: 0,
        output_rows: hot.rows,
        partition: hot.partition,
    };
    if keys.name.step == StepKind::Window {
        keys.inputs[0].hot_keys.iter().map(of_report).collect()
    } else {
        heavy.keys.clone()
    }
}

/// The data may be an extract, and a job that rules broadcast out stands for tables too large for it.
pub(super) fn assumed_conf(spec: &JobSpec, given: &Settings) -> Conf {
    let mut assumed = Settings::from([(conf::MIN_PARTITION_BYTES.into(), "0".into())]);
    assumed.extend((spec.broadcast_limit == 0).then(|| (conf::BROADCAST.into(), "-1".into())));
    Conf(assumed).with(given)
}

/// `compared` takes the place of the spec's strategy, in the steps that know it.
pub(super) fn advice_request(
    spec: &JobSpec,
    partitions: usize,
    max_partitions: usize,
    compared: Option<Strategy>,
) -> AdviceRequest {
    let [join, aggregate] = spec.strategy_requests(compared);
    let targeted = compared.or(spec.strategy).filter(|strategy| Strategy::TARGETED_ON_SPARK.contains(strategy));
    AdviceRequest {
        join,
        aggregate,
        targeted: targeted.unwrap_or_default(),
        combine: spec.combines(),
        keys: spec.keys.unwrap_or_default(),
        ..AdviceRequest::new(partitions, max_partitions, spec.broadcast_limit)
    }
}

impl Service {
    pub async fn advice(self: Arc<Self>, job: JobRecord) -> Result<Advice> {
        job.fault.clone().map_or(Ok(()), Err)?;
        let reports = self.store.reports(&job.id).await?;
        if let Some(advice) = reports.advice {
            return Ok(advice);
        }
        let is_patched_as_it_runs = job.spec.is_on_spark() || job.spec.speaks_spark() && job.spec.sql.is_some();
        if is_patched_as_it_runs || job.summary.is_none() && reports.plan.steps.is_empty() {
            return Err(Code::NotAvailable
                .because(format!("The job's status is {}, and it has no plan to export.", job.status)));
        }
        let service = self.clone();
        self.compute(async move { service.advise(&job.spec, &reports).await }).await
    }

    async fn advise(&self, spec: &JobSpec, reports: &Reports) -> Result<Advice> {
        let query = query::compile(spec, &reports.inputs).await?;
        let [join, aggregate] = spec.strategy_requests(None);
        let wished = spec.join.iter().map(|_| &join).chain([&aggregate]);
        let dropped = wished.zip(&reports.heavy).map(|(wishes, heavy)| Dropped {
            nulls: wishes.drop_keys.as_ref().is_some_and(|own| own.nulls),
            keys: heavy.dropped.clone(),
        });
        let parts = match &reports.arrangement {
            Some(arrangement) => Parts::replayed(query.plan, arrangement)?,
            None => Parts::as_written(query.plan),
        };
        let plain =
            export::plain_sql(&parts, &query.columns, spec, &reports.inputs, &dropped.collect::<Vec<_>>(), &quoted)?;
        let script = Script::parse(&plain.sql, &Default::default())
            .map_err(|error| Code::NotExportable.because(error.detail))?;
        let (partitions, conf) = (spec.partitions(), assumed_conf(spec, &spec.spark_conf));
        let is_keyed =
            |(keys, _): &(&StepKeys, _)| keys.name.step != StepKind::Sort && !keys.inputs[0].columns.is_empty();
        let keyed: Vec<_> = reports
            .keys
            .steps
            .iter()
            .zip(&reports.heavy)
            // A job that did not succeed may lack a step in the middle.
            .zip(1..)
            .map_while(|(step, number)| (step.0.name.number == number).then_some(step))
            .filter(is_keyed)
            .map(|(keys, heavy)| (keys, heavy_keys(keys, heavy)))
            .collect();
        let recorded = plain.steps.iter().zip(&keyed).map(|(step, (keys, heavy))| {
            let values = typed_keys(heavy.iter().map(|key| &key.key), &step.key_schema);
            let hashes = values.ok().and_then(|batch| own_hashes(batch.columns()).ok()?);
            (step.table.clone(), RecordedStep { keys, heavy, hashes })
        });
        let mut source = RecordedStats {
            steps: recorded.collect(),
            tables: plain.tables,
            conf,
            partitions,
            step_numbers: Default::default(),
        };

        let mut request = self.advice_request(spec, partitions, None);
        let mut trace = Trace::default();
        let mut planned = match advise(&script, &mut source, &request, &trace).await {
            Err(error) if error.code == Code::StrategyRefused => {
                request.join.strategy = Strategy::Auto;
                request.aggregate.strategy = Strategy::Auto;
                trace = Trace::default();
                trace.warn(format!("The advice is auto's, since on Spark {error}"));
                advise(&script, &mut source, &request, &trace).await?
            }
            outcome => outcome?,
        };
        for step in &mut planned.steps {
            step.name.number = source.step_numbers.get(&step.index).copied().unwrap_or(step.name.number);
        }
        planned.pin_partitions(&source.conf, partitions);
        planned.add_base_settings(plain.settings);
        Ok(planned.advice(trace.warnings()))
    }
}
