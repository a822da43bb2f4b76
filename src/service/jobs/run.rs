//! One attempt at a job: its own run, then one for each compared strategy.

use std::{sync::Arc, time::Instant};

use itertools::Itertools;

use super::{board::Live, same_rows::same_rows};
use crate::{
    error::Result,
    native::{
        engine::{Engine, batches::Width, plan, storage::Location, table::Table},
        pipeline::{Pipeline, Settings, Wishes, count_steps, measure},
        query::{self, Input, Query},
    },
    service::{
        Service,
        store::{DatasetRecord, JobRecord, Scratch},
    },
    skew::{
        Terms,
        report::{Strategy, partitions::Run},
        trace::{Phase, Trace},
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
        let datasets = self.store.datasets_of_job(&job.id).await?;
        let check_datasets =
            || futures::future::try_join_all(datasets.iter().map(|dataset| self.check_usable(dataset)));
        check_datasets().await?;
        let inputs = datasets.iter().map(DatasetRecord::input).collect_vec();
        let query = query::compile(&job.spec, &inputs).await?;
        let (row, query) = (query::row_width(&query.plan)?, query.into_runnable()?);
        live.state().inputs = inputs.into_iter().map(Input::without_files).collect();
        let attempt =
            Attempt { service: &self, spec: &job.spec, query, live: &live, scratch: self.files.scratch()?, row };
        let outcome = attempt.run_all(&self.files.result(&job.id)).await;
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
            let compared = self.compare(strategy, &result).await;
            let run = compared.unwrap_or_else(|error| Run {
                run: strategy.to_string(),
                error: Some(error),
                ..Run::default()
            });
            let warning = match &run.error {
                Some(error) => Some(format!("The comparison with {strategy} did not run. {error}")),
                None => (!run.same_result).then(|| format!("{strategy} gave different rows. Unless the query leaves its answer open (LIMIT or ranks with ties, random values, approximations), that is a bug.")),
            };
            let mut state = self.live.state();
            state.warnings.extend(warning);
            state.measured.push(run);
        }
        if self.service.cluster.is_some() {
            self.service.files.prune(&result).await?;
        }
        self.service.files.sync(&result).await?;
        Ok(Some(result))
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
        Engine::new(self.service.job_resources(&self.scratch), self.spec.partitions, self.row)
    }

    /// `None` for a dry run.
    async fn run(&self, compared: Option<Strategy>, folder: &Location) -> Result<Option<(Table, Run)>> {
        let (start, engine) = (Instant::now(), self.engine()?);
        let trace = Arc::new(Trace::new(count_steps(&self.query.plan)?, engine.readings.clone()));
        self.live.state().traces.push(trace.clone());
        let settings = self.settings(compared, engine.resources.memory);
        let resolved = Pipeline { engine: &engine, cache: &self.service.cache, settings: &settings, trace: &trace }
            .resolve(&self.query.plan)
            .await?;
        if self.spec.dry_run {
            return Ok(None);
        }
        trace.set_phase(Phase::Executing);
        let rows = plan::rename(engine.plan(&resolved.plan).await?, &self.query.columns)?;
        let result = engine.write(rows, folder).await?;
        let name = compared.map_or("main".into(), |strategy| strategy.to_string());
        Ok(Some((result, measure(&trace, &engine.readings, name, start.elapsed(), self.spec.partitions))))
    }

    fn settings(&self, compared: Option<Strategy>, memory: usize) -> Settings {
        let (spec, limits) = (self.spec, &self.service.config.limits);
        let strategy =
            |own: Strategy, known: &[Strategy]| compared.filter(|compared| known.contains(compared)).unwrap_or(own);
        let of_sql =
            Wishes { strategy: strategy(spec.strategy.unwrap_or_default(), Strategy::FOR_SQL), ..Wishes::default() };
        let join = spec.join.as_ref().map(|join| Wishes {
            strategy: strategy(join.strategy, Strategy::FOR_JOINS),
            salts: join.salts,
            drop_keys: join.drop_keys.clone(),
        });
        let aggregate = spec.aggregate.as_ref().map(|aggregate| Wishes {
            strategy: strategy(aggregate.strategy, Strategy::FOR_AGGREGATES),
            salts: aggregate.salts,
            drop_keys: aggregate.drop_keys.clone(),
        });
        Settings {
            terms: Terms {
                partitions: spec.partitions,
                max_partitions: limits.max_partitions,
                salts: None,
                broadcast_limit: spec.broadcast_limit,
                memory: memory as u64,
            },
            seed: spec.seed.unwrap_or_default(),
            window: of_sql.strategy,
            join: join.unwrap_or_else(|| of_sql.clone()),
            aggregate: aggregate.unwrap_or(of_sql),
            combine: spec.aggregate.as_ref().is_none_or(|aggregate| aggregate.combine),
            max_output_rows: limits.max_output_rows,
            dry_run: spec.dry_run,
        }
    }
}
