//! Joins one batch of the large side, and books its rows and time to the partitions that they are dealt to.

use std::{sync::Arc, time::Instant};

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array, new_null_array},
        buffer::{BooleanBuffer, NullBuffer},
        datatypes::SchemaRef,
    },
    common::{JoinSide, Result},
};
use itertools::Itertools;

use super::{Gives, Lookup, Small, index::ABSENT, run_rows};
use crate::{
    data::size::decoded_bytes,
    native::engine::{
        gather::rows_of, hash_index::passing, operators::meter::thread_cpu_nanos, readings::PartitionReading,
    },
};

/// Where a batch stands in the deal.
#[derive(Clone, Copy)]
pub struct Deal {
    /// How many rows were dealt before it.
    pub start: usize,
    pub run_rows: usize,
    pub partitions: usize,
}

impl Deal {
    /// The place after so many `rows` more. Runs grow with the rows `dealt`, for a side whose size was unknown.
    pub fn after(self, rows: usize, dealt: usize) -> Self {
        let grows = self.run_rows * 2 <= run_rows(dealt as u64, self.partitions);
        let factor = 1 + usize::from(grows);
        Self {
            start: (self.start + rows) % (self.run_rows * self.partitions) * factor,
            run_rows: self.run_rows * factor,
            ..self
        }
    }

    /// The batch's rows in its run number `run`.
    fn rows(self, run: usize, all: usize) -> std::ops::Range<usize> {
        let cut = self.start % self.run_rows;
        (run * self.run_rows).saturating_sub(cut)..((run + 1) * self.run_rows - cut).min(all)
    }

    fn run_of(self, row: usize) -> usize {
        (self.start % self.run_rows + row) / self.run_rows
    }

    fn partition(self, run: usize) -> usize {
        (self.start / self.run_rows + run) % self.partitions
    }
}

pub struct Probe {
    lookup: Arc<Lookup>,
    small: Small,
    large: RecordBatch,
    deal: Deal,
    most_rows: usize,
    /// For each row, its next match that is still to be paired.
    found: Vec<u32>,
    next_row: usize,
    /// Which rows have a match. Under a condition that shows only as they are paired.
    has_match: Vec<bool>,
    is_done: bool,
}

impl Probe {
    /// Looks the rows up, a partition at a time.
    pub fn new(lookup: Arc<Lookup>, small: Small, large: RecordBatch, deal: Deal, most_rows: usize) -> Result<Self> {
        let (rows, began) = (large.num_rows(), thread_cpu_nanos());
        let (search, mut found) = (small.index.search(large.project(&lookup.keys[1])?.columns())?, vec![ABSENT; rows]);
        let (runs, bytes) = (deal.run_of(rows - 1) + 1, large.columns().iter().map(decoded_bytes).sum::<u64>());
        // Asking for the thread's CPU time takes as long as a partition's lookups, so the clock shares it out.
        let (searching, mut now, mut readings) = (thread_cpu_nanos(), Instant::now(), Vec::new());
        for first in 0..runs.min(deal.partitions) {
            let own = (first..runs).step_by(deal.partitions).map(|run| deal.rows(run, rows));
            let count = search.find(own, &mut found);
            let before = std::mem::replace(&mut now, Instant::now());
            readings.push((deal.partition(first), count, (now - before).as_nanos() as usize));
        }
        let (hashing, cpu_time) = (searching - began, thread_cpu_nanos() - searching);
        // If the thread lost its core meanwhile, the clock has blamed one partition for that.
        let was_interrupted = readings.iter().map(|(_, _, nanos)| nanos).sum::<usize>() > cpu_time;
        search.forget_nulls(&mut found);
        let mut all = lookup.readings();
        for (partition, count, nanos) in readings {
            let own: &mut PartitionReading = &mut all[partition];
            own.input_rows += count as u64;
            own.input_bytes += bytes * count as u64 / rows as u64;
            let nanos = if was_interrupted { cpu_time * count / rows } else { nanos };
            own.output_nanos += (nanos + hashing * count / rows) as u64;
        }
        drop((all, search));
        let has_match = found.iter().map(|&row| row != ABSENT && lookup.filter.is_none()).collect();
        Ok(Self { lookup, small, large, deal, most_rows, found, next_row: 0, has_match, is_done: false })
    }

    /// Each row's first match, as long as none has been paired.
    pub fn found(&self) -> &[u32] {
        &self.found
    }

    /// The next pairs, as rows of the small side and of the large one.
    fn pairs(&mut self) -> (Vec<u32>, Vec<u32>) {
        if !self.small.index.has_repeats() {
            let large = passing(0..self.found.len(), |row| self.found[row] != ABSENT);
            self.next_row = self.found.len();
            return (large.iter().map(|&row| self.found[row as usize]).collect(), large);
        }
        let (mut small, mut large) = (Vec::new(), Vec::new());
        while small.len() < self.most_rows && self.next_row < self.found.len() {
            let found = &mut self.found[self.next_row];
            let is_settled =
                matches!(self.lookup.gives, Gives::Matched | Gives::Unmatched) && self.has_match[self.next_row];
            if *found == ABSENT || is_settled {
                self.next_row += 1;
            } else {
                small.push(std::mem::replace(found, self.small.index.after(*found)));
                large.push(self.next_row as u32);
            }
        }
        (small, large)
    }

    fn gather(
        &self,
        columns: impl Iterator<Item = (JoinSide, usize)>,
        schema: &SchemaRef,
        small: &UInt32Array,
        large: &UInt32Array,
    ) -> Result<RecordBatch> {
        let is_each_once = large.len() == self.large.num_rows()
            && (!self.small.has_repeats() || large.values().iter().copied().eq(0..large.len() as u32));
        let column = |(side, index): (JoinSide, usize)| -> Result<ArrayRef> {
            Ok(match side {
                JoinSide::Left if small.null_count() == small.len() => {
                    new_null_array(self.small.rows.column(index).data_type(), small.len())
                }
                JoinSide::Left => rows_of(self.small.rows.column(index), small)?,
                _ if is_each_once => self.large.column(index).clone(),
                _ => rows_of(self.large.column(index), large)?,
            })
        };
        let options = RecordBatchOptions::new().with_row_count(Some(large.len()));
        Ok(RecordBatch::try_new_with_options(schema.clone(), columns.map(column).try_collect()?, &options)?)
    }

    /// The pairs that meet the join's condition.
    fn meeting(&mut self, small: UInt32Array, large: UInt32Array) -> Result<(UInt32Array, UInt32Array)> {
        let Some(filter) = self.lookup.filter.as_ref().filter(|_| !large.is_empty()) else { return Ok((small, large)) };
        let columns = filter.column_indices().iter().map(|column| (column.side, column.index));
        let holds = filter
            .expression()
            .evaluate(&self.gather(columns, filter.schema(), &small, &large)?)?
            .into_array(large.len())?;
        let holds = holds.as_boolean_opt();
        let kept = passing(0..large.len(), |pair| holds.is_some_and(|holds| holds.is_valid(pair) && holds.value(pair)));
        let [small, large] = [small, large]
            .map(|rows| UInt32Array::from_iter_values(kept.iter().map(|&pair| rows.value(pair as usize))));
        large.values().iter().for_each(|&row| self.has_match[row as usize] = true);
        Ok((small, large))
    }

    /// Gives `count` how many of `rows`, which are in order, each partition has.
    fn by_partition(&self, mut rows: &[u32], mut count: impl FnMut(usize, u64)) {
        while let Some(&first) = rows.first() {
            let run = self.deal.run_of(first as usize);
            let end = self.deal.rows(run, usize::MAX).end;
            // A row can come more than once only if its key repeats on the small side.
            let most = if self.small.has_repeats() { rows.len() } else { rows.len().min(end - first as usize) };
            let own = rows[..most].partition_point(|&row| (row as usize) < end);
            count(self.deal.partition(run), own as u64);
            rows = &rows[own..];
        }
    }

    /// A batch may have no rows, so that the work can be stopped between any two.
    pub fn next(&mut self) -> Result<Option<RecordBatch>> {
        if self.is_done {
            return Ok(None);
        }
        let (began, gives, has_condition) = (thread_cpu_nanos(), self.lookup.gives, self.lookup.filter.is_some());
        let gives_pairs = matches!(gives, Gives::Pairs | Gives::PairsAndUnmatched);
        let (small, large, worked_on);
        if gives == Gives::PairsAndUnmatched && !has_condition && !self.small.index.has_repeats() {
            let nulls = NullBuffer::new(BooleanBuffer::collect_bool(self.found.len(), |row| self.has_match[row]));
            small = UInt32Array::new(
                self.found.iter().map(|&row| if row == ABSENT { 0 } else { row }).collect(),
                Some(nulls),
            );
            large = UInt32Array::from_iter_values(0..self.found.len() as u32);
            (worked_on, self.is_done) = (large.clone(), true);
        } else if (gives_pairs || has_condition) && self.next_row < self.found.len() {
            let (own_small, own_large) = self.pairs();
            worked_on = UInt32Array::from(own_large);
            let met = self.meeting(own_small.into(), worked_on.clone())?;
            (small, large) = if gives_pairs { met } else { (met.0.slice(0, 0), met.1.slice(0, 0)) };
            self.is_done = gives == Gives::Pairs && self.next_row == self.found.len();
        } else {
            large = passing(0..self.found.len(), |row| self.has_match[row] == (gives == Gives::Matched)).into();
            (small, worked_on, self.is_done) = (UInt32Array::new_null(large.len()), large.clone(), true);
        }
        let batch = self.gather(self.lookup.output.iter().copied(), &self.lookup.schema, &small, &large)?;
        let (nanos, mut readings) = ((thread_cpu_nanos() - began) as u64, self.lookup.readings());
        self.by_partition(large.values(), |partition, rows| readings[partition].output_rows += rows);
        self.by_partition(worked_on.values(), |partition, rows| {
            readings[partition].output_nanos += nanos * rows / worked_on.len() as u64
        });
        Ok(Some(batch))
    }
}
