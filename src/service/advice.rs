//! A job's advice. One that ran here is written as plain Spark SQL, and patched like any other text.

use std::sync::Arc;

use super::{
    Service,
    jobs::TasksDone,
    store::{JobRecord, Reports},
};
use crate::{
    data::hash::own_hashes,
    error::{Code, Result},
    native::{
        export::{self, Dropped, typed_keys},
        query,
    },
    skew::{
        report::{
            StepKind, Strategy,
            advice::Advice,
            keys::{HeavyKeys, HotKey, JoinKey, StepKeys},
        },
        trace::Trace,
    },
    spark::{
        conf::{self, Conf, Settings},
        planner::Planner,
        recorded::{RecordedStats, RecordedStep},
        text::{Names, Outline, Script, find_steps},
        types::quoted,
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
        let plain = export::plain_sql(&query, spec, &reports.inputs, &dropped.collect::<Vec<_>>(), &quoted)?;
        let script = Script::parse(&plain.sql, &Default::default())
            .map_err(|error| Code::NotExportable.because(error.detail))?;
        let outline = Outline::of(&script);
        let told =
            Names::table_queries(&script, &outline).into_iter().map(|table| plain.tables.get(&table.title).cloned());
        let names = Names::new(&script, &outline, told.collect());
        let mut steps = find_steps(&names).0;
        // The job has recorded only the keys of its shuffles.
        steps.retain(|step| step.kind() != StepKind::Sort);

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
        let recorded = |index: usize| {
            let name = names.select(steps[index].select).cte_name(&outline)?;
            let own = plain.steps.iter().position(|step| step.table == name)?;
            let (keys, heavy) = keyed.get(own)?;
            let values = typed_keys(heavy.iter().map(|key| &key.key), &plain.steps[own].key_schema);
            Some((
                index,
                RecordedStep { keys, heavy, hashes: values.ok().and_then(|batch| own_hashes(batch.columns()).ok()?) },
            ))
        };
        let mut witness =
            RecordedStats { steps: (0..steps.len()).filter_map(recorded).collect(), conf: &conf, partitions };

        let new_trace = || Arc::new(Trace::new(0, Arc::new(TasksDone::default())));
        let (terms, combine) = (self.terms_on_spark(spec, partitions), spec.combines());
        let mut planner = Planner {
            names: &names,
            steps: &steps,
            conf: conf.clone(),
            terms,
            join,
            aggregate,
            combine,
            trace: new_trace(),
        };
        let mut planned = match planner.plan(&mut witness).await {
            Err(error) if error.code == Code::StrategyRefused => {
                (planner.join.strategy, planner.aggregate.strategy, planner.trace) =
                    (Strategy::Auto, Strategy::Auto, new_trace());
                planner.trace.warn(format!("The advice is auto's, since on Spark {error}"));
                planner.plan(&mut witness).await?
            }
            outcome => outcome?,
        };
        for step in &mut planned.steps {
            witness.steps.get(&step.index).into_iter().for_each(|own| step.name.number = own.keys.name.number);
        }
        // Salts and settings are sized for the job's partitions.
        let is_sized = planned.steps.iter().any(|step| step.fix.action().is_some());
        let sized = (is_sized && conf.amount(conf::PARTITIONS) as usize != partitions)
            .then(|| (conf::PARTITIONS.into(), partitions.to_string()));
        planned.settings = plain.settings.into_iter().chain(sized).chain(planned.settings).collect();
        Ok(planned.advice(planner.trace.warnings()))
    }
}
