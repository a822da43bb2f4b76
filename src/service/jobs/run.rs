//! Runs a job on DataFusion: its own run, then one for each compared strategy, and then its advice.

use std::{path::PathBuf, sync::Arc, time::Instant};

use futures::{TryFutureExt, future::OptionFuture};
use serde::{Deserialize, Serialize};
use unskew_core::{
    error::Result,
    skew::{
        StepLimits,
        report::{Strategy, partitions::Run},
        trace::{Phase, Trace},
    },
};

use super::{board::Live, patch::patch, same_rows::same_rows};
use crate::{
    data::storage::{Location, Stores},
    native::{
        arrangement::Parts,
        engine::{
            Engine, Resources, batches::Width, cluster::Cluster, operators::sketch::Partitioner, plan, table::Table,
        },
        pipeline::{Pipeline, Settings, measure},
        profile::Cache,
        query::{self, Input, Query},
    },
    process,
    service::store::files,
    spec::JobSpec,
};

/// All that a job needs, so that another process can run it.
#[derive(Serialize, Deserialize)]
pub struct Order {
    pub spec: JobSpec,
    pub inputs: Vec<Input>,
    pub result: Location,
    pub compared_results: Location,
    pub intermediate_tables: Location,
    pub spill_dir: PathBuf,
    pub memory: usize,
    pub max_batch_rows: usize,
    pub max_partitions: usize,
    pub max_output_rows: u64,
}

/// What a process shares among the jobs that it runs.
#[derive(Clone)]
pub struct Host {
    pub stores: Arc<Stores>,
    pub cluster: Option<Arc<Cluster>>,
    pub cache: Cache,
}

struct Attempt<'a> {
    order: &'a Order,
    spec: &'a JobSpec,
    resources: Resources,
    cache: &'a Cache,
    query: Query,
    live: &'a Live,
    row: Width,
}

impl Order {
    /// `planned` is the job's query, if that has just been planned. A job that keeps no result gives `None`.
    pub async fn carry_out(&self, planned: Option<Query>, host: &Host, live: &Live) -> Result<Option<Table>> {
        let query = match planned {
            Some(query) => query,
            None => query::compile(&self.spec, &self.inputs).await?,
        };
        let row = query::row_width(&query.plan)?;
        live.state().inputs = self.inputs.iter().cloned().map(Input::without_files).collect();
        let resources = Resources {
            memory: self.memory,
            threads: process::cores(),
            max_batch_rows: self.max_batch_rows,
            stores: host.stores.clone(),
            cluster: host.cluster.clone(),
            spill_dir: self.spill_dir.clone(),
            scratch: self.intermediate_tables.clone(),
        };
        let attempt = Attempt { order: self, spec: &self.spec, resources, cache: &host.cache, query, live, row };
        let result = attempt.run_all(&self.result).await?;
        if self.spec.speaks_spark() && self.spec.sql.is_some() {
            attempt.advise().await;
        }
        Ok(result)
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
        if !self.resources.is_local() {
            files::prune(&self.resources.stores, result).await?;
        }
        files::sync_table(result).await
    }

    /// The job has its answer, whatever comes of this.
    async fn advise(&self) {
        let Some(main) = self.live.state().traces.first().cloned() else { return };
        match patch(self.order, self.resources.clone(), self.cache, self.settings(None), &main).await {
            Ok(advice) => self.live.state().advice = Some(advice),
            Err(error) => self.live.state().warnings.push(format!("There is no advice for Spark. {error}")),
        }
    }

    async fn compare(&self, strategy: Strategy, main: &Table) -> Result<Run> {
        let folder = self.order.compared_results.join(&strategy.to_string());
        let checked = async {
            let Some((result, measured)) = self.run(Some(strategy), &folder).await? else { return Ok(Run::default()) };
            Ok(Run { same_result: same_rows(&self.engine()?, main, &result).await?, ..measured })
        };
        let checked = checked.await;
        files::discard(&self.resources.stores, &folder).await;
        checked
    }

    fn engine(&self) -> Result<Engine> {
        let engine = Engine::new(self.resources.clone(), self.spec.partitions(), self.row)?;
        Ok(if self.spec.speaks_spark() { engine.partitioned_by(Partitioner::AsSpark) } else { engine })
    }

    async fn arrange(&self, engine: &Engine) -> Result<Parts> {
        let plan = self.query.plan.clone();
        if self.spec.sql.is_none() || self.spec.speaks_spark() {
            return Ok(Parts::as_written(plan));
        }
        let (parts, arrangement) = Parts::arranged(plan, engine).await?;
        self.live.state().arrangement.get_or_insert(arrangement);
        Ok(parts)
    }

    /// `None` for a dry run.
    async fn run(&self, compared: Option<Strategy>, folder: &Location) -> Result<Option<(Table, Run)>> {
        let (start, engine) = (Instant::now(), self.engine()?);
        let parts = self.arrange(&engine).await?.into_runnable()?;
        let trace = Arc::new(Trace::new(parts.count_steps()?, engine.readings.clone()));
        self.live.state().traces.push(trace.clone());
        let settings = self.settings(compared);
        let (pipeline, resolved) = Pipeline::resolve(&parts, &engine, self.cache, &settings, &trace).await?;
        drop(parts);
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

    fn settings(&self, compared: Option<Strategy>) -> Settings {
        let (spec, order) = (self.spec, self.order);
        let [join, aggregate] = spec.strategy_requests(compared);
        Settings {
            terms: StepLimits {
                partitions: spec.partitions(),
                max_partitions: order.max_partitions,
                salts: None,
                broadcast_limit: spec.broadcast_limit,
                memory: order.memory as u64,
            },
            seed: spec.seed.unwrap_or_default(),
            ordered: compared.or(spec.strategy).unwrap_or_default(),
            join,
            aggregate,
            combine: spec.combines(),
            max_output_rows: order.max_output_rows,
            dry_run: spec.dry_run,
            landmarks: self.query.landmarks.clone(),
        }
    }
}
