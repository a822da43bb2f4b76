//! Operators for plans that run in this process. DataFusion's own set up streams, buffers and metrics
//! for each partition, which on a few cores costs more than the rows do. A cluster runs DataFusion's.

pub mod begun;
pub mod census;
pub mod combine;
pub mod files;
pub mod lookup;
pub mod shuffle;
pub mod small_batches;
mod spill;
pub mod text_filters;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, OnceLock, PoisonError},
    task::Poll,
};

use datafusion::{
    arrow::{array::RecordBatch, compute::concat_batches},
    common::{DataFusionError, Result, SharedResult, internal_datafusion_err, runtime::JoinSet},
    execution::{SendableRecordBatchStream, TaskContext},
    physical_plan::stream::RecordBatchStreamAdapter,
};
use futures::{
    FutureExt, TryStreamExt,
    future::{BoxFuture, Shared},
    stream,
};

/// Runs the tasks side by side, and gives their outcomes in order. The first error stops them all.
pub async fn run_all<T: Send + 'static>(
    tasks: impl Iterator<Item = impl Future<Output = Result<T>> + Send + 'static>,
) -> Result<Vec<T>> {
    let mut running = JoinSet::new();
    for (number, task) in tasks.enumerate() {
        running.spawn(async move { (number, task.await) });
    }
    let mut outcomes = BTreeMap::new();
    while let Some(task) = running.join_next().await {
        let (number, outcome) = task.map_err(|error| DataFusionError::ExecutionJoin(error.into()))?;
        outcomes.insert(number, outcome?);
    }
    Ok(outcomes.into_values().collect())
}

/// A plan holds its functions, so the new context needs none.
fn with_batch_rows(context: &TaskContext, rows: usize) -> Arc<TaskContext> {
    let config = context.session_config().clone().with_batch_size(rows);
    Arc::new(TaskContext::default().with_session_config(config).with_runtime(context.runtime_env()))
}

/// Work that the first partition starts for all. Any of them carries it on, so it is never begun twice.
struct Once<T>(OnceLock<Shared<BoxFuture<'static, SharedResult<T>>>>);

impl<T: Clone> Once<T> {
    async fn get(&self, work: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
        let shared = self.0.get_or_init(|| async { work.await.map_err(Arc::new) }.boxed().shared()).clone();
        let was_done = shared.peek().is_some();
        let outcome = shared.await.map_err(DataFusionError::Shared);
        if !was_done {
            requeue().await;
        }
        outcome
    }
}

/// Tokio keeps a task that another has woken for that one's thread, where it would wait while other threads idle.
/// This hands the waker to one of those. `yield_now` would not.
async fn requeue() {
    let mut has_waited = false;
    std::future::poll_fn(|context| match std::mem::replace(&mut has_waited, true) {
        true => Poll::Ready(()),
        false => {
            context.waker().wake_by_ref();
            Poll::Pending
        }
    })
    .await
}

/// Each partition takes its own share of a [`Once`], so the outcome is freed when the last has ended.
struct Shares<T>(Mutex<Vec<Option<Arc<Once<T>>>>>);

impl<T> Shares<T> {
    fn new(partitions: usize) -> Self {
        Self(Mutex::new(vec![Some(Arc::new(Once(OnceLock::new()))); partitions]))
    }

    fn take(&self, partition: usize) -> Result<Arc<Once<T>>> {
        let share = self.0.lock().unwrap_or_else(PoisonError::into_inner)[partition].take();
        share.ok_or_else(|| internal_datafusion_err!("a partition was run twice"))
    }
}

/// Joins small batches into ones of at most `most_rows`, and passes large ones on as they are.
pub fn coalesced(input: SendableRecordBatchStream, most_rows: usize) -> SendableRecordBatchStream {
    let schema = input.schema();
    let batches =
        stream::try_unfold((Some(input), None), move |(mut input, mut next): (_, Option<RecordBatch>)| async move {
            let (mut small, mut rows) = (Vec::new(), 0);
            while rows <= most_rows / 4 {
                if let (None, Some(rest)) = (&next, &mut input) {
                    next = rest.try_next().await?;
                    input.take_if(|_| next.is_none());
                }
                let Some(batch) = next.take_if(|batch| rows == 0 || batch.num_rows() <= most_rows / 4) else { break };
                rows += batch.num_rows();
                small.extend((batch.num_rows() > 0).then_some(batch));
            }
            let joined = match small.as_slice() {
                [] => return Ok(None),
                [only] => only.clone(),
                all => concat_batches(all[0].schema_ref(), all)?,
            };
            Ok(Some((joined, (input, next))))
        });
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}
