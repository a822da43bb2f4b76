//! Counts what enters and leaves a stage, in the engine's metrics, for each partition.

use std::{
    collections::HashMap,
    future::ready,
    sync::{Arc, Mutex, OnceLock},
    task::{Context, Poll},
};

use datafusion::{
    arrow::{
        array::RecordBatch,
        datatypes::{Schema, SchemaRef},
    },
    common::Result,
    execution::SendableRecordBatchStream,
    physical_plan::metrics::Count,
};
use futures::{
    Stream, StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use serde::{Deserialize, Serialize};

use super::{Operator, OperatorExec, Task};
use crate::{
    data::size::decoded_bytes,
    native::engine::{plan::Plan, readings::quantity},
};

/// Set in executor processes, so that reports can name them.
pub static EXECUTOR_NAME: OnceLock<String> = OnceLock::new();

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Meter {
    Input {
        stage: usize,
        /// Declares that rows which must meet on these columns share a partition, however they
        /// got there, so that no planner shuffles them again.
        together: Vec<String>,
        /// A column that only steered the shuffle, and ends here.
        spent: Option<String>,
    },
    Output {
        stage: usize,
    },
    Broadcast {
        stage: usize,
        bytes: u64,
    },
}

impl Meter {
    fn kept_columns(&self, input: &Schema) -> Vec<usize> {
        let spent = match self {
            Self::Input { spent, .. } => spent.as_ref(),
            _ => None,
        };
        (0..input.fields().len()).filter(|&index| Some(input.field(index).name()) != spent).collect()
    }

    pub(super) fn schema(&self, input: &Schema) -> Result<SchemaRef> {
        Ok(Arc::new(input.project(&self.kept_columns(input))?))
    }

    pub(super) fn run(&self, input: SendableRecordBatchStream, task: &Task, node: &OperatorExec) -> Batches {
        match *self {
            Self::Input { stage, .. } => {
                let kept = self.kept_columns(&input.schema());
                let bytes = task.counter(stage, quantity::INPUT_BYTES);
                let rows = input.map(move |batch| {
                    let batch = batch?.project(&kept)?;
                    bytes.add(batch.columns().iter().map(decoded_bytes).sum::<u64>() as usize);
                    Ok(batch)
                });
                let rows = counted(rows, task.counter(stage, quantity::INPUT_ROWS));
                let mut lent = Lent { rows: Some(rows), partition: task.partition, unread: node.unread.clone() };
                timed(
                    stream::poll_fn(move |context| lent.poll(context)).boxed(),
                    task.counter(stage, quantity::INPUT_NANOS),
                )
            }
            Self::Output { stage } => {
                if let Some(name) = EXECUTOR_NAME.get() {
                    task.counter(stage, &format!("{}{name}", quantity::EXECUTOR)).add(1);
                }
                let output = timed(
                    counted(input, task.counter(stage, quantity::OUTPUT_ROWS)),
                    task.counter(stage, quantity::OUTPUT_NANOS),
                );
                let (partition, inputs) = (task.partition, unread_of(&node.input, stage));
                let unread = stream::iter(inputs).filter_map(move |unread| ready(unread.take(partition))).flatten();
                // `flatten` drops the output, and with it the inputs, before it goes on.
                stream::iter([output, unread.try_filter(|_| ready(false)).boxed()]).flatten().boxed()
            }
            Self::Broadcast { stage, .. } => counted(input, task.counter(stage, quantity::BROADCAST_ROWS)),
        }
    }
}

type Batches = BoxStream<'static, Result<RecordBatch>>;

/// Input that a stage left unread, by partition. A join with nothing on one side skips the other,
/// but the shuffle has delivered those rows all the same, so the output meter counts them out.
#[derive(Clone, Default)]
pub struct Unread(Arc<Mutex<HashMap<usize, Batches>>>);

impl Unread {
    fn take(&self, partition: usize) -> Option<Batches> {
        self.0.lock().ok()?.remove(&partition)
    }
}

impl std::fmt::Debug for Unread {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Unread")
    }
}

fn unread_of(plan: &Plan, stage: usize) -> Vec<Unread> {
    match plan.downcast_ref::<OperatorExec>() {
        Some(OperatorExec { operator: Operator::Meter(Meter::Input { stage: own, .. }), unread, .. })
            if *own == stage =>
        {
            vec![unread.clone()]
        }
        _ => plan.children().into_iter().flat_map(|child| unread_of(child, stage)).collect(),
    }
}

/// An input that goes to [`Unread`] if it is dropped before its end.
struct Lent {
    rows: Option<Batches>,
    partition: usize,
    unread: Unread,
}

impl Lent {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<RecordBatch>>> {
        let polled = self.rows.as_mut().map_or(Poll::Ready(None), |rows| rows.poll_next_unpin(context));
        if matches!(polled, Poll::Ready(None)) {
            self.rows = None;
        }
        polled
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        if let (Some(rows), Ok(mut unread)) = (self.rows.take(), self.unread.0.lock()) {
            unread.insert(self.partition, rows);
        }
    }
}

fn counted(batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static, rows: Count) -> Batches {
    batches.inspect_ok(move |batch| rows.add(batch.num_rows())).boxed()
}

pub fn thread_cpu_nanos() -> usize {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` outlives the call.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    time.tv_sec as usize * 1_000_000_000 + time.tv_nsec as usize
}

/// Counts CPU time inside `poll`. By the clock, whichever partition was running when another
/// process took the core would look like the straggler.
fn timed(mut batches: Batches, nanos: Count) -> Batches {
    let poll = move |context: &mut Context<'_>| {
        let start = thread_cpu_nanos();
        let polled = batches.poll_next_unpin(context);
        nanos.add(thread_cpu_nanos() - start);
        polled
    };
    stream::poll_fn(poll).boxed()
}
