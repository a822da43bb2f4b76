//! Stops work that nobody waits for any more.
//!
//! Dropping a future stops it only at its next await. A join whose condition rarely holds, or a
//! window over long frames, can compute for minutes without one, so those ask here as they go.

use std::{
    any::Any,
    sync::Once,
    task::{Context, Poll, ready},
};

use datafusion::{
    common::{
        Result, exec_err,
        runtime::{JoinSetTracer, set_join_set_tracer},
    },
    execution::SendableRecordBatchStream,
    physical_plan::stream::RecordBatchStreamAdapter,
};
use futures::{FutureExt, StreamExt, future::BoxFuture, stream};
use tokio_util::sync::CancellationToken;

tokio::task_local! {
    static STOP: CancellationToken;
}

/// Within `work`, and within each task that DataFusion spawns for it, [`check`] fails once `stop` is set.
pub fn scope<Work: Future>(stop: CancellationToken, work: Work) -> impl Future<Output = Work::Output> {
    static INHERIT: Once = Once::new();
    INHERIT.call_once(|| drop(set_join_set_tracer(&Inherit)));
    STOP.scope(stop, work)
}

pub fn check() -> Result<()> {
    if STOP.try_with(CancellationToken::is_cancelled) == Ok(true) { exec_err!("the work was stopped") } else { Ok(()) }
}

/// Lets the task give way between any two batches, so that it can be dropped.
///
/// DataFusion's own wrapper takes from tokio's budget before it asks for a batch, and gives that back if none comes. The
/// budget is 128, so a plan with more of those above each other would never reach its scan.
pub fn giving_way(mut batches: SendableRecordBatchStream) -> SendableRecordBatchStream {
    let (schema, mut has_given_a_batch) = (batches.schema(), false);
    let poll = move |context: &mut Context<'_>| {
        if has_given_a_batch {
            ready!(tokio::task::coop::poll_proceed(context)).made_progress();
        }
        let polled = batches.poll_next_unpin(context);
        has_given_a_batch = matches!(polled, Poll::Ready(Some(_)));
        polled
    };
    Box::pin(RecordBatchStreamAdapter::new(schema, stream::poll_fn(poll)))
}

struct Inherit;

type Outcome = Box<dyn Any + Send>;

impl JoinSetTracer for Inherit {
    fn trace_future(&self, task: BoxFuture<'static, Outcome>) -> BoxFuture<'static, Outcome> {
        match STOP.try_get() {
            Ok(stop) => STOP.scope(stop, task).boxed(),
            Err(_) => task,
        }
    }

    fn trace_block(&self, task: Box<dyn FnOnce() -> Outcome + Send>) -> Box<dyn FnOnce() -> Outcome + Send> {
        task
    }
}
