//! Submitting, watching, canceling and running jobs.

mod attempt;
mod board;
mod on_spark;
mod patch;
mod run;
mod same_rows;
mod spark_spec;
mod worker;

use std::{sync::Arc, time::Duration};

use itertools::Itertools;
use tokio::{runtime::Handle, sync::broadcast::error::RecvError};
use unskew_core::error::{Code, Result};
use unskew_spark::conf::Conf;

pub use self::{
    board::{Board, Findings, Live, Progress},
    on_spark::end_spark_session,
    run::{Host, Order},
};
use crate::{
    native::query::{self, Input, spark, sql},
    service::{
        Service,
        store::{DatasetRecord, JobRecord, NewJob, Reports},
        uninterrupted,
    },
    spec::{Faults, JobSpec},
};

/// A query is planned with its datasets' files, so that its job can use that plan. A registered dataset may have
/// 100,000 files, though, and sending those would cost more than planning twice.
const MAX_FILES_PLANNED_WITH: usize = 1000;

fn as_inputs(datasets: Vec<DatasetRecord>) -> Result<Vec<Input>> {
    let input = |dataset: &DatasetRecord| match dataset.table.files.len() {
        ..=MAX_FILES_PLANNED_WITH => dataset.input(),
        _ => dataset.input().without_files(),
    };
    let distinct = datasets.iter().unique_by(|dataset| dataset.seq);
    distinct.map(|dataset| dataset.check_readable().map(|()| input(dataset))).collect()
}

impl Service {
    /// Checks a spec against its datasets, and queues it.
    pub async fn submit(self: Arc<Self>, body: &[u8], idempotency_key: Option<String>) -> Result<JobRecord> {
        let mut spec = JobSpec::parse(body)?;
        let idempotency = idempotency_key.zip(serde_json::from_slice(body).ok());
        // A repeat is answered even if the datasets have since gone.
        if let Some(idempotency) = &idempotency
            && let Some(job) = self.store.repeated_job(idempotency).await?
        {
            return Ok(job);
        }
        spec.check_shape(self.config.limits.max_partitions, self.config.limits.max_salts)?;
        let (inputs, warnings) = match &spec.sql {
            _ if spec.is_on_spark() => self.check_for_spark(&spec).await.map(|()| Default::default())?,
            Some(_) => self.check_sql(&mut spec).await?,
            None => self.check_spec(&spec).await?,
        };
        if spec.speaks_spark() && !spec.is_on_spark() {
            spec.partitions.get_or_insert(Conf(spec.spark_conf.clone()).partitions());
            spec.check_shape(self.config.limits.max_partitions, self.config.limits.max_salts)?;
        }
        spec.partitions = spec.partitions.or((!spec.is_on_spark()).then(|| spec.partitions()));
        // Small enough to survive a client that reads JSON numbers as floats.
        spec.seed.get_or_insert_with(|| rand::random::<u32>().into());
        let new =
            NewJob { spec, dataset_ids: inputs.into_iter().map(|input| input.id).collect(), warnings, idempotency };
        uninterrupted(async move {
            let job = self.store.add_job(&new, self.config.limits.max_queue).await?;
            tracing::info!(job_id = job.id, "job queued");
            self.board.work_arrived.notify_waiters();
            Ok(job)
        })
        .await
    }

    /// The query's datasets, and its warnings. A script may set the partitions. Dropping the future stops the planning.
    async fn check_sql(&self, spec: &mut JobSpec) -> Result<(Vec<Input>, Vec<String>)> {
        let _turn = self.plannings.acquire().await;
        let (mut planning, mut found) = (self.query_processes.begin_planning()?, Vec::new());
        let needs = planning.needs(spec).await?;
        spec.partitions = spec.partitions.or(needs.partitions);
        for (table, may_be_cte) in needs.tables {
            let mut named = Vec::new();
            for name in spark::dataset_names(&table.to_lowercase()) {
                if named.is_empty() && (spec.speaks_spark() || name == table.to_lowercase()) {
                    named = self.store.datasets_by_lower_name(&name).await?;
                }
            }
            if named.is_empty() && !may_be_cte {
                let known = self.store.recent_dataset_names().await?;
                return Err(sql::unknown_table(spec, &table, &known));
            }
            found.extend(named);
        }
        let inputs = as_inputs(found)?;
        let warnings = planning.plan(spec, &inputs).await?;
        Ok((inputs, warnings))
    }

    async fn check_spec(&self, spec: &JobSpec) -> Result<(Vec<Input>, Vec<String>)> {
        let (mut found, mut faults) = (Vec::new(), Faults::default());
        for (pointer, name) in
            [("/from", spec.from.as_ref()), ("/join/with", spec.join.as_ref().map(|join| &join.with))]
        {
            let Some(name) = name else { continue };
            match self.dataset(name).await {
                Ok(record) => found.push(record),
                Err(error) if error.code == Code::DatasetNotFound => faults.add(pointer, error.detail),
                Err(error) => return Err(error),
            }
        }
        faults.check()?;
        let (runtime, spec, inputs) = (Handle::current(), spec.clone(), as_inputs(found)?);
        // Not on the work runtime, where it would wait behind running jobs.
        let compile = move || runtime.block_on(query::compile(&spec, &inputs)).map(|query| (inputs, query.warnings));
        tokio::task::spawn_blocking(compile).await?
    }

    /// The job once it has ended, or as it is after `patience`.
    pub async fn wait_for_job(&self, id: &str, patience: Duration) -> Result<JobRecord> {
        let (mut endings, deadline) = (self.board.endings.subscribe(), tokio::time::Instant::now() + patience);
        loop {
            let job = self.store.job(id).await?;
            if job.status.has_ended() || tokio::time::Instant::now() >= deadline || self.stopping.is_cancelled() {
                return Ok(job);
            }
            let may_have_ended = async {
                loop {
                    match endings.recv().await {
                        Ok(ended) if ended != id => {}
                        Ok(_) | Err(RecvError::Lagged(_) | RecvError::Closed) => return,
                    }
                }
            };
            self.stopping.run_until_cancelled(tokio::time::timeout_at(deadline, may_have_ended)).await;
        }
    }

    /// A job that has already ended stays as it is.
    pub async fn cancel_job(self: Arc<Self>, id: String) -> Result<JobRecord> {
        uninterrupted(async move {
            if self.store.cancel_job(&id).await? {
                self.board.running(&id).inspect(|live| live.cancel.cancel());
                self.board.announce_end(&id, "canceled");
            }
            self.store.job(&id).await
        })
        .await
    }

    pub async fn delete_job(self: Arc<Self>, id: String) -> Result<()> {
        let job = self.clone().cancel_job(id).await?;
        uninterrupted(async move {
            self.store.delete_job(&job.id).await?;
            self.discard_result(job).await;
            Ok(())
        })
        .await
    }

    async fn discard_result(&self, job: JobRecord) {
        let of_unreadable = job.fault.map(|_| self.files.result(&job.id));
        if let Some(folder) = job.result.map(|result| result.folder).or(of_unreadable) {
            self.files.discard(&folder).await;
        }
    }

    /// What a job has found so far, ended or not.
    pub async fn reports_so_far(&self, job: &JobRecord) -> Result<Reports> {
        match self.board.running(&job.id).filter(|_| !job.status.has_ended()) {
            Some(live) => live.reports(),
            None => self.store.reports(&job.id).await,
        }
    }
}
