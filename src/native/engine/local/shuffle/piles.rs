//! One task's rows by their partitions, in memory or on disk.

use std::{
    ops::Range,
    path::Path,
    sync::{Arc, Mutex, PoisonError},
};

use datafusion::{
    arrow::{
        array::{ArrayRef, RecordBatch, UInt32Array},
        compute::concat_batches,
    },
    common::Result,
    execution::memory_pool::MemoryReservation,
};
use itertools::Itertools;

use crate::{
    data::hash::shuffle_hashes,
    native::engine::{gather::batch_of, key_set::bucket, local::spill::Spill, memory::held_bytes},
};

/// Sorted batches are dealt out once they hold this share of a batch for each partition.
const DEALT_AT_SHARE: usize = 4;

/// A batch in the order of its partitions.
struct Sorted {
    rows: RecordBatch,
    /// Where each partition starts, and where the last ends.
    starts: Vec<u32>,
}

/// One partition's batches. Those on disk came first.
#[derive(Clone, Default)]
struct Pile {
    on_disk: Vec<Range<u64>>,
    held: Vec<RecordBatch>,
}

pub struct Piles {
    /// Not yet dealt out, since each has too few rows of a partition to make a batch.
    sorted: Vec<Sorted>,
    sorted_rows: usize,
    piles: Mutex<Vec<Pile>>,
    partitions: usize,
    memory: MemoryReservation,
    /// So much is held even when the pool has no room, or each batch would be a spill of its own.
    least_bytes: usize,
    batch_rows: usize,
    spilled: Spill,
}

impl Piles {
    pub fn new(
        partitions: usize,
        batch_rows: usize,
        memory: MemoryReservation,
        least_bytes: usize,
        folder: &Path,
    ) -> Self {
        Self {
            sorted: Vec::new(),
            sorted_rows: 0,
            piles: Mutex::new(vec![Pile::default(); partitions]),
            partitions,
            memory,
            least_bytes,
            batch_rows,
            spilled: Spill::within(folder.into()),
        }
    }

    pub fn add(&mut self, keys: &[ArrayRef], rows: &RecordBatch) -> Result<()> {
        let (mut places, mut starts) = (shuffle_hashes(keys)?, vec![0_u32; self.partitions + 1]);
        for place in &mut places {
            *place = bucket(*place, self.partitions) as u64;
            starts[*place as usize + 1] += 1;
        }
        (1..=self.partitions).for_each(|partition| starts[partition] += starts[partition - 1]);
        let (mut next, mut order) = (starts.clone(), vec![0; places.len()]);
        for (row, &place) in (0..).zip(&places) {
            order[next[place as usize] as usize] = row;
            next[place as usize] += 1;
        }
        let rows = batch_of(rows, &UInt32Array::from(order))?;
        let bytes = held_bytes(&rows) + size_of_val(starts.as_slice());
        self.sorted_rows += rows.num_rows();
        self.sorted.push(Sorted { rows, starts });
        if self.memory.try_grow(bytes).is_err() {
            if self.memory.size() + bytes > self.least_bytes {
                return self.spill();
            }
            self.memory.grow(bytes);
        }
        // Dealing copies the rows, so it must not wait for more of them than there is room for twice.
        let is_due = self.sorted_rows >= self.partitions * self.batch_rows / DEALT_AT_SHARE
            || self.sorted.len() * bytes >= self.least_bytes;
        if is_due { self.deal() } else { Ok(()) }
    }

    fn deal(&mut self) -> Result<()> {
        let (sorted, piles) =
            (std::mem::take(&mut self.sorted), self.piles.get_mut().unwrap_or_else(PoisonError::into_inner));
        self.sorted_rows = 0;
        for (partition, pile) in piles.iter_mut().enumerate() {
            let slices = sorted.iter().filter_map(|own| {
                let (start, end) = (own.starts[partition] as usize, own.starts[partition + 1] as usize);
                (start < end).then(|| own.rows.slice(start, end - start))
            });
            let mut slices = slices.peekable();
            while let Some(first) = slices.next() {
                let mut rows = first.num_rows();
                let more = slices.peeking_take_while(|slice| {
                    rows += slice.num_rows();
                    rows <= self.batch_rows
                });
                let run = [first].into_iter().chain(more).collect_vec();
                pile.held.push(concat_batches(run[0].schema_ref(), &run)?);
            }
        }
        Ok(())
    }

    /// Once some are on disk, memory is short, and the rest had better follow.
    pub fn finish(mut self) -> Result<Self> {
        if self.spilled.is_used() { self.spill() } else { self.deal() }.map(|()| self)
    }

    fn spill(&mut self) -> Result<()> {
        self.deal()?;
        for pile in self.piles.get_mut().unwrap_or_else(PoisonError::into_inner) {
            for batch in std::mem::take(&mut pile.held) {
                pile.on_disk.push(self.spilled.write(&batch)?);
            }
        }
        self.memory.free();
        Ok(())
    }

    /// A partition's batches, in the order in which their rows came. Each is let go as it is read.
    pub fn take(self: Arc<Self>, partition: usize) -> impl Iterator<Item = Result<RecordBatch>> {
        let Pile { on_disk, held } =
            std::mem::take(&mut self.piles.lock().unwrap_or_else(PoisonError::into_inner)[partition]);
        let own = self.clone();
        let held = held.into_iter().map(move |batch| {
            // What the batches were counted at when they were sorted is only about this.
            let _ = own.memory.try_shrink(held_bytes(&batch).min(own.memory.size()));
            Ok(batch)
        });
        on_disk.into_iter().map(move |place| self.spilled.read(place)).chain(held)
    }
}

#[cfg(test)]
mod tests {
    use datafusion::{
        arrow::{
            array::{AsArray, Int64Array},
            datatypes::Int64Type,
        },
        execution::memory_pool::{GreedyMemoryPool, MemoryConsumer, MemoryPool},
        physical_plan::{expressions::col, metrics::Time, repartition::BatchPartitioner},
    };

    use super::*;

    #[test]
    fn rows_go_where_datafusion_sends_them_in_memory_and_on_disk() {
        let numbers = |batch: &RecordBatch| batch.column(0).as_primitive::<Int64Type>().values().to_vec();
        for (room, partitions) in [(1 << 20, 7), (3000, 7), (0, 64)] {
            let (pool, folder): (Arc<dyn MemoryPool>, _) =
                (Arc::new(GreedyMemoryPool::new(room)), tempfile::tempdir().unwrap());
            let mut piles = Piles::new(partitions, 100, MemoryConsumer::new("test").register(&pool), 0, folder.path());
            let mut expected = vec![Vec::new(); partitions];
            for start in (0..2000).step_by(100) {
                let batch = RecordBatch::try_from_iter([(
                    "k",
                    Arc::new(Int64Array::from_iter_values(start..start + 100)) as ArrayRef,
                )])
                .unwrap();
                piles.add(batch.columns(), &batch).unwrap();
                let by = vec![col("k", batch.schema_ref()).unwrap()];
                let mut stock = BatchPartitioner::new_hash_partitioner(by, partitions, Time::new()).unwrap();
                let note = |partition: usize, rows| {
                    expected[partition].extend(numbers(&rows));
                    Ok(())
                };
                stock.partition(batch, note).unwrap();
            }
            let piles = Arc::new(piles.finish().unwrap());
            assert_eq!((piles.spilled.is_used(), pool.reserved() > 0), (room <= 3000, room > 3000));
            for (partition, expected) in expected.into_iter().enumerate() {
                let batches = piles.clone().take(partition).map(Result::unwrap);
                assert_eq!(batches.flat_map(|batch| numbers(&batch)).collect_vec(), expected);
            }
        }
    }
}
