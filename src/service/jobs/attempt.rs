//! Gives a job to the engine that is to run it.

use std::sync::Arc;

use itertools::Itertools;
use unskew_core::{
    error::{Code, Error, Result},
    words,
};

use super::{Host, Live, Order};
use crate::{
    native::engine::{batches::MAX_BATCH_ROWS, table::Table},
    service::{
        Service,
        query_process::RunEnd,
        store::{DatasetRecord, JobRecord},
    },
};

/// The rows in a batch, for each try at a job that has outgrown its memory.
///
/// A batch's size follows from the widest row that the plan is expected to have. But nothing tells beforehand how long
/// a group's list gets, and a join or a window then repeats that list in every row of a batch.
const SMALLER_BATCHES: [usize; 2] = [128, 4];
/// A try that would take more batches than this is too slow to be worth it.
const MAX_BATCHES: u64 = 2_000_000;

/// Whether a batch had more text or items than Arrow's 31 bits can address.
fn is_oversized_batch(error: &Error) -> bool {
    error.detail.to_lowercase().contains("offset overflow")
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
        let outcome = self.run_on_datasets(&job, &datasets, &live).await;
        // Files that changed midway are the cause of whatever came of it.
        check_datasets().await?;
        outcome
    }

    async fn run_on_datasets(&self, job: &JobRecord, datasets: &[DatasetRecord], live: &Live) -> Result<Option<Table>> {
        let rows: u64 = datasets.iter().map(|dataset| dataset.table.rows).sum();
        let smaller = SMALLER_BATCHES.into_iter().filter(|&batch_rows| rows / batch_rows as u64 <= MAX_BATCHES);
        for max_batch_rows in std::iter::once(MAX_BATCH_ROWS).chain(smaller) {
            if max_batch_rows < MAX_BATCH_ROWS {
                self.files.discard(&self.files.result(&job.id)).await;
                live.begin_again(format!(
                    "The job outgrew its memory, and was run again in batches of {max_batch_rows} rows, which is slower. That happens when a join, a window or `explode` repeats a long list or text in many rows."
                ));
            }
            let scratch = self.files.scratch()?;
            let resources = self.job_resources(&scratch);
            let order = Order {
                spec: job.spec.clone(),
                inputs: datasets.iter().map(DatasetRecord::input).collect_vec(),
                result: if job.spec.keeps_result() { self.files.result(&job.id) } else { scratch.shared.join("main") },
                compared_results: scratch.shared.clone(),
                intermediate_tables: resources.scratch,
                spill_dir: resources.spill_dir,
                memory: resources.memory,
                max_batch_rows,
                max_partitions: self.config.limits.max_partitions,
                max_output_rows: self.config.limits.max_output_rows,
            };
            // On a cluster the executors hold the rows, and only this process can cancel their tasks.
            if self.cluster.is_some() {
                let host = Host { stores: resources.stores, cluster: resources.cluster, cache: self.cache.clone() };
                return order.carry_out(None, &host, live).await;
            }
            match self.query_processes.run(order, live).await? {
                RunEnd::Finished(Ok(result)) => return Ok(result.map(|table| *table)),
                RunEnd::Finished(Err(error)) if !is_oversized_batch(&error) => return Err(error),
                RunEnd::Finished(Err(_)) | RunEnd::OutgrewMemory => {}
            }
        }
        Err(Code::OutOfMemory.because(format!(
            "The job took the service beyond its {} of memory, and was stopped. Usually a join, a window or `explode` repeats a long list or text in many rows. Drop or shorten that value first, or raise --memory-limit.",
            words::size(self.memory_limit)
        )))
    }
}
