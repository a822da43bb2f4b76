//! One task's rows, put in order of their partitions, in memory or on disk.

use std::{
    fs::File,
    io::Write,
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use datafusion::{
    arrow::{
        array::{ArrayRef, RecordBatch, UInt32Array},
        compute::{concat_batches, take_record_batch},
        ipc::{reader::StreamReader, writer::StreamWriter},
    },
    common::{Result, internal_datafusion_err},
    execution::memory_pool::MemoryReservation,
};
use itertools::Itertools;

use crate::native::engine::{
    key_set::{bucket, shuffle_hashes},
    memory::held_bytes,
};

struct Pile {
    rows: RecordBatch,
    /// Where each partition starts, and where the last ends.
    starts: Vec<u32>,
}

pub struct Piles {
    held: Vec<Pile>,
    memory: MemoryReservation,
    /// So much is held even when the pool has no room, or each batch would be a spill of its own.
    least_bytes: usize,
    batch_rows: usize,
    folder: PathBuf,
    spilled: Option<File>,
    spilled_bytes: u64,
    /// For each partition, where its batches are in the file.
    on_disk: Vec<Vec<Range<u64>>>,
}

/// What makes one batch of a partition.
pub enum Piece {
    /// Some of the held piles.
    Held(Range<usize>),
    OnDisk(Range<u64>),
}

impl Piles {
    pub fn new(
        partitions: usize,
        batch_rows: usize,
        memory: MemoryReservation,
        least_bytes: usize,
        folder: &Path,
    ) -> Self {
        let on_disk = vec![Vec::new(); partitions];
        Self {
            held: Vec::new(),
            memory,
            least_bytes,
            batch_rows,
            folder: folder.into(),
            spilled: None,
            spilled_bytes: 0,
            on_disk,
        }
    }

    pub fn add(&mut self, keys: &[ArrayRef], rows: &RecordBatch) -> Result<()> {
        let (partitions, mut places) = (self.on_disk.len(), shuffle_hashes(keys)?);
        let mut starts = vec![0_u32; partitions + 1];
        for place in &mut places {
            *place = bucket(*place, partitions) as u64;
            starts[*place as usize + 1] += 1;
        }
        (1..=partitions).for_each(|partition| starts[partition] += starts[partition - 1]);
        let (mut next, mut order) = (starts.clone(), vec![0; places.len()]);
        for (row, &place) in (0..).zip(&places) {
            order[next[place as usize] as usize] = row;
            next[place as usize] += 1;
        }
        let rows = take_record_batch(rows, &UInt32Array::from(order))?;
        let bytes = held_bytes(&rows) + size_of_val(starts.as_slice());
        self.held.push(Pile { rows, starts });
        if self.memory.try_grow(bytes).is_ok() {
            Ok(())
        } else if self.memory.size() + bytes <= self.least_bytes {
            self.memory.grow(bytes);
            Ok(())
        } else {
            self.spill()
        }
    }

    /// Once some are on disk, memory is short, and the rest had better follow.
    pub fn finish(mut self) -> Result<Self> {
        if self.spilled.is_some() {
            self.spill()?;
        }
        Ok(self)
    }

    fn spill(&mut self) -> Result<()> {
        let mut file = self.spilled.take().map_or_else(|| tempfile::tempfile_in(&self.folder), Ok)?;
        for partition in 0..self.on_disk.len() {
            for piles in self.held_runs(partition) {
                let batch = self.joined(partition, piles)?;
                let mut writer = StreamWriter::try_new(Vec::new(), batch.schema_ref())?;
                writer.write(&batch)?;
                let bytes = writer.into_inner()?;
                file.write_all(&bytes)?;
                self.on_disk[partition].push(self.spilled_bytes..self.spilled_bytes + bytes.len() as u64);
                self.spilled_bytes += bytes.len() as u64;
            }
        }
        (self.spilled, self.held) = (Some(file), Vec::new());
        self.memory.free();
        Ok(())
    }

    /// Runs of piles that have about a batch of the partition's rows.
    fn held_runs(&self, partition: usize) -> Vec<Range<usize>> {
        let (mut runs, mut rows): (Vec<Range<usize>>, usize) = Default::default();
        for (number, pile) in self.held.iter().enumerate() {
            let own = (pile.starts[partition + 1] - pile.starts[partition]) as usize;
            match runs.last_mut() {
                _ if own == 0 => {}
                Some(run) if rows + own <= self.batch_rows => (run.end, rows) = (number + 1, rows + own),
                _ => {
                    runs.push(number..number + 1);
                    rows = own;
                }
            }
        }
        runs
    }

    fn joined(&self, partition: usize, piles: Range<usize>) -> Result<RecordBatch> {
        let slices = self.held[piles].iter().filter_map(|pile| {
            let (start, end) = (pile.starts[partition] as usize, pile.starts[partition + 1] as usize);
            (start < end).then(|| pile.rows.slice(start, end - start))
        });
        let slices = slices.collect_vec();
        Ok(concat_batches(slices[0].schema_ref(), &slices)?)
    }

    /// In the order in which their rows came.
    pub fn pieces(&self, partition: usize) -> impl Iterator<Item = Piece> + use<> {
        let on_disk = self.on_disk[partition].clone().into_iter().map(Piece::OnDisk);
        on_disk.chain(self.held_runs(partition).into_iter().map(Piece::Held))
    }

    pub fn read(&self, partition: usize, piece: Piece) -> Result<RecordBatch> {
        let lost = || internal_datafusion_err!("a shuffle has lost a batch that it spilled");
        match piece {
            Piece::Held(piles) => self.joined(partition, piles),
            Piece::OnDisk(range) => {
                let mut bytes = vec![0; (range.end - range.start) as usize];
                self.spilled.as_ref().ok_or_else(lost)?.read_exact_at(&mut bytes, range.start)?;
                Ok(StreamReader::try_new(bytes.as_slice(), None)?.next().ok_or_else(lost)??)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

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
            let piles = piles.finish().unwrap();
            assert_eq!((piles.spilled.is_some(), pool.reserved() > 0), (room <= 3000, room > 3000));
            for (partition, expected) in expected.into_iter().enumerate() {
                let batches = piles.pieces(partition).map(|piece| piles.read(partition, piece).unwrap());
                assert_eq!(batches.flat_map(|batch| numbers(&batch)).collect_vec(), expected);
            }
        }
    }
}
