//! Lets a partition's rows arrive before the work on them starts, as they do on a cluster.
//!
//! Otherwise the first partitions work in short turns with the scans, on caches that those have
//! emptied, and take twice the time of the later ones.

use datafusion::{
    arrow::array::RecordBatch,
    common::Result,
    execution::{SendableRecordBatchStream, memory_pool::MemoryConsumer},
};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};

use super::Task;
use crate::native::engine::memory::{KEPT_ROWS, hold_while_room};

/// Rows that find no room are passed on as they come.
pub(super) fn run(input: SendableRecordBatchStream, task: &Task) -> BoxStream<'static, Result<RecordBatch>> {
    let memory = MemoryConsumer::new(KEPT_ROWS).register(task.context.memory_pool());
    let gathered = async move {
        let (held, rest) = hold_while_room(input, &memory).await?;
        let held = stream::iter(held).map(move |batch| {
            memory.shrink(batch.get_array_memory_size().min(memory.size()));
            Ok(batch)
        });
        Result::<_>::Ok(held.chain(stream::iter(rest).flatten()))
    };
    stream::once(gathered).try_flatten().boxed()
}
