//! One attempt at a job: its own run, then one for each compared strategy.

use std::{sync::Arc, time::Instant};

use futures::{TryFutureExt, future::OptionFuture};
use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::{
        StepLimits,
        report::{Strategy, partitions::Run},
        trace::{Phase, Trace},
    },
};

use super::{board::Live, same_rows::same_rows};
use crate::{
    data::storage::Location,
    native::{
        engine::{Engine, batches::Width, operators::sketch::Partitioner, plan, table::Table},
        pipeline::{Pipeline, Settings, count_steps, measure},
        query::{self, Input, Query},
    },
    service::{
        Service,
        store::{DatasetRecord, JobRecord, Scratch},
    },
    spec::JobSpec,
};

struct Attempt<'a> {
    service: &'a Service,
    spec: &'a JobSpec,
    query: Query,
    live: &'a Live,
    scratch: Scratch,
    row: Width,
}

impl Service {
    pub(super) async fn run_job(self: Arc<Self>, job: JobRecord, live: Arc<Live>) -> Result<Option<Table>> {
        job.fault.clone().map_or(Ok(()), Err)?;
        if job.spec.is_on_spark() {
            return self.run_on_spark(&job, &live).await;
        }
        let datasets = self.store.datasets_of_job(&job.id).await?;
        let check_datasets =
            || futures::future::try_join_all(datasets.iter().map(|dataset| self.check_usable(dataset)));
        check_datasets().await?;
        let inputs = datasets.iter().map(DatasetRecord::input).collect_vec();
        let query = query::compile(&job.spec, &inputs).await?;
        let (row, query) = (query::row_width(&query.plan)?, query.into_runnable()?);
        live.state().inputs = inputs.iter().cloned().map(Input::without_files).collect();
        let attempt =
            Attempt { service: &self, spec: &job.spec, query, live: &live, scratch: self.files.scratch()?, row };
        let folder =
            if job.spec.keeps_result() { self.files.result(&job.id) } else { attempt.scratch.shared.join("main") };
        let outcome = attempt.run_all(&folder).await;
        if outcome.is_ok() && job.spec.speaks_spark() && job.spec.sql.is_some() {
            attempt.advise(&inputs).await;
        }
        // Files that changed midway are the cause of whatever came of it.
        check_datasets().await?;
        outcome
    }
}

impl Attempt<'_> {
    async fn run_all(&self, folder: &Location) -> Result<Option<Table>> {
        let Some((result, measured)) = self.run(None, folder).await? else { return Ok(None) };
        self.live.state().measured.push(measured);
        for &strategy in &self.spec.compare {
            self.live.add_compared(strategy, self.compare(strategy, &result).await);
        }
        Ok(self.spec.keeps_result().then_some(result))
    }

    async fn make_durable(&self, result: &Table) -> Result<()> {
        if self.service.cluster.is_some() {
            self.service.files.prune(result).await?;
        }
        self.service.files.sync(result).await
    }

    /// The job has its answer, whatever comes of this.
    async fn advise(&self, inputs: &[Input]) {
        let Some(main) = self.live.state().traces.first().cloned() else { return };
        let settings = self.settings(None, self.service.job_resources(&self.scratch).memory);
        match self.service.patch(self.spec, inputs, &self.scratch, settings, &main).await {
            Ok(advice) => self.live.state().advice = Some(advice),
            Err(error) => self.live.state().warnings.push(format!("There is no advice for Spark. {error}")),
        }
    }

    async fn compare(&self, strategy: Strategy, main: &Table) -> Result<Run> {
        let folder = self.scratch.shared.join(&strategy.to_string());
        let checked = async {
            let Some((result, measured)) = self.run(Some(strategy), &folder).await? else { return Ok(Run::default()) };
            Ok(Run { same_result: same_rows(&self.engine()?, main, &result).await?, ..measured })
        };
        let checked = checked.await;
        self.service.files.discard(&folder).await;
        checked
    }

    fn engine(&self) -> Result<Engine> {
        let engine = Engine::new(self.service.job_resources(&self.scratch), self.spec.partitions(), self.row)?;
        Ok(if self.spec.speaks_spark() { engine.partitioned_by(Partitioner::AsSpark) } else { engine })
    }

    /// `None` for a dry run.
    async fn run(&self, compared: Option<Strategy>, folder: &Location) -> Result<Option<(Table, Run)>> {
        let (start, engine) = (Instant::now(), self.engine()?);
        let trace = Arc::new(Trace::new(count_steps(&self.query.plan)?, engine.readings.clone()));
        self.live.state().traces.push(trace.clone());
        let settings = self.settings(compared, engine.resources.memory);
        let (pipeline, resolved) =
            Pipeline::resolve(&self.query.plan, &engine, &self.service.cache, &settings, &trace).await?;
        if self.spec.dry_run {
            return Ok(None);
        }
        trace.set_phase(Phase::Executing);
        let rows = plan::rename(engine.plan(&resolved.plan).await?, &self.query.columns)?;
        let result = engine.write(rows, folder).await;
        drop(resolved);
        // The disk takes the rows while the last keys are profiled.
        let is_kept = compared.is_none() && self.spec.keeps_result();
        let synced = OptionFuture::from(result.as_ref().ok().filter(|_| is_kept).map(|own| self.make_durable(own)));
        let (settled, synced) = futures::join!(pipeline.settle().map_ok(|()| start.elapsed()), synced);
        let (result, elapsed, _) = (result?, settled?, synced.transpose()?);
        let name = compared.map_or("main".into(), |strategy| strategy.to_string());
        let run =
            Run { rows: Some(result.rows), ..measure(&trace, &engine.readings, name, elapsed, self.spec.partitions()) };
        Ok(Some((result, run)))
    }

    fn settings(&self, compared: Option<Strategy>, memory: usize) -> Settings {
        let (spec, limits) = (self.spec, &self.service.config.limits);
        let [join, aggregate] = spec.strategy_requests(compared);
        Settings {
            terms: StepLimits {
                partitions: spec.partitions(),
                max_partitions: limits.max_partitions,
                salts: None,
                broadcast_limit: spec.broadcast_limit,
                memory: memory as u64,
            },
            seed: spec.seed.unwrap_or_default(),
            ordered: compared.or(spec.strategy).unwrap_or_default(),
            join,
            aggregate,
            combine: spec.combines(),
            max_output_rows: limits.max_output_rows,
            dry_run: spec.dry_run,
            landmarks: self.query.landmarks.clone(),
        }
    }
}
