//! A job's memory, divided so that what can spill does so before what cannot is starved.

use std::{
    fmt,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use datafusion::{
    arrow::array::RecordBatch,
    common::{Result, resources_err},
    execution::{
        SendableRecordBatchStream,
        memory_pool::{MemoryLimit, MemoryPool, MemoryReservation},
    },
    physical_plan::stream::RecordBatchStreamAdapter,
};
use futures::{StreamExt, TryStreamExt, stream};
use unskew_core::words;

use crate::data::size::decoded_bytes;

const COLUMN_OVERHEAD: usize = 256;

/// The consumer name of rows that are held in memory for a later stage.
pub const KEPT_ROWS: &str = "KeptRows";

/// DataFusion's greedy pool lets shuffle buffers take everything before a hash table is built,
/// and its fair pool splits the limit among thousands of idle partitions.
#[derive(Debug)]
pub struct Pool {
    limit: usize,
    threads: usize,
    used: AtomicUsize,
    waiting_rows: AtomicUsize,
}

impl Pool {
    pub fn new(limit: usize, threads: usize) -> Self {
        Self { limit, threads, used: AtomicUsize::new(0), waiting_rows: AtomicUsize::new(0) }
    }
}

/// Rows that only wait for a later stage, and go to disk at little cost.
fn holds_waiting_rows(reservation: &MemoryReservation) -> bool {
    let name = reservation.consumer().name();
    name.starts_with("RepartitionExec") || name == KEPT_ROWS
}

/// DataFusion names a reservation after its operator's stream, as in `FinalHashAggregateStream[42]`.
fn plain_name(reservation: &MemoryReservation) -> &str {
    let name = reservation.consumer().name();
    let known = [("Aggregate", "an aggregate"), ("Join", "a join"), ("Sort", "a sort"), ("Window", "a window")];
    known.into_iter().find(|(part, _)| name.contains(part)).map_or(name, |(_, plain)| plain)
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        "job"
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.used.fetch_add(bytes, Relaxed);
        if holds_waiting_rows(reservation) {
            self.waiting_rows.fetch_add(bytes, Relaxed);
        }
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.used.fetch_sub(bytes, Relaxed);
        if holds_waiting_rows(reservation) {
            self.waiting_rows.fetch_sub(bytes, Relaxed);
        }
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        let within_share = if holds_waiting_rows(reservation) {
            self.waiting_rows.load(Relaxed) + bytes <= self.limit / 4
        } else {
            !reservation.consumer().can_spill() || reservation.size() + bytes <= self.limit / 4 / self.threads
        };
        if within_share && self.reserved() + bytes <= self.limit {
            self.grow(reservation, bytes);
            return Ok(());
        }
        let wanted = words::size((reservation.size() + bytes) as u64);
        resources_err!("{} needs {wanted}, which is more than it can get of {self}", plain_name(reservation))
    }

    fn reserved(&self) -> usize {
        self.used.load(Relaxed)
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.limit)
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the job's {}", words::size(self.limit as u64))
    }
}

/// Arrow counts the whole of a buffer for each slice of it, as for each batch of an aggregate's groups.
pub fn held_bytes(batch: &RecordBatch) -> usize {
    let own = batch.columns().iter().map(|column| decoded_bytes(column) as usize * 2 + COLUMN_OVERHEAD).sum();
    batch.get_array_memory_size().min(own)
}

/// The batches that fit in `memory`, and the rest of the stream if some did not.
pub async fn hold_while_room(
    mut rows: SendableRecordBatchStream,
    memory: &MemoryReservation,
) -> Result<(Vec<RecordBatch>, Option<SendableRecordBatchStream>)> {
    let mut held = Vec::new();
    while let Some(batch) = rows.try_next().await? {
        if memory.try_grow(held_bytes(&batch)).is_err() {
            let schema = rows.schema();
            let rest = stream::iter([Ok(batch)]).chain(rows);
            return Ok((held, Some(Box::pin(RecordBatchStreamAdapter::new(schema, rest)))));
        }
        held.push(batch);
    }
    Ok((held, None))
}
