//! Counts the keys of a join's large side as they pass, so that they can be profiled when it has run.
//!
//! A row that has a match adds one to its match's count, and close integers are counted by their values.
//! Of the other rows the keys are kept. All end up as keys with a weight.

mod close;

use std::{
    ops::Range,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use datafusion::{
    arrow::{
        array::{ArrayRef, Int64Array, RecordBatch, UInt32Array, new_null_array},
        compute::cast,
        datatypes::{Schema, SchemaRef},
    },
    common::Result,
    execution::{
        SendableRecordBatchStream, TaskContext,
        memory_pool::{MemoryConsumer, MemoryReservation},
    },
    physical_plan::{
        stream::RecordBatchStreamAdapter,
        streaming::{PartitionStream, StreamingTableExec},
    },
};
use futures::stream;
use itertools::Itertools;

use self::close::CloseCounts;
use super::spill::Spill;
use crate::{
    data::size::Extent,
    native::engine::{
        Engine,
        equality::integers,
        gather::{ROWS_AT_ONCE, rows_of, warm},
        hash_index::{ABSENT, passing},
        interrupt,
        memory::{KEPT_ROWS, held_bytes},
        operators::tally::Tally,
        plan::Plan,
    },
};

pub struct Census {
    terms: Arc<StepLimits>,
    /// The counters of the tasks that have ended.
    ended: Mutex<Vec<Counter>>,
    tasks: usize,
}

/// What the counters of one census share.
#[derive(Debug)]
struct StepLimits {
    schema: SchemaRef,
    small_keys: Vec<ArrayRef>,
    /// The side can be read again, which beats spilling its keys.
    may_give_up: bool,
    folder: PathBuf,
    context: Arc<TaskContext>,
}

/// One task's.
#[derive(Debug)]
pub struct Counter {
    terms: Arc<StepLimits>,
    passed: Extent,
    close: CloseCounts,
    /// For each row of the small side, and a last place for the rows without a match. Made on first use.
    matches: Vec<u32>,
    /// The keys that are in neither, with a weight of 1.
    held: Vec<RecordBatch>,
    on_disk: Vec<Range<u64>>,
    spill: Spill,
    ones: Int64Array,
    memory: MemoryReservation,
    has_given_up: bool,
}

pub struct Counted {
    /// Gives the keys with their weights, any number of times.
    pub plan: Plan,
    pub passed: Extent,
    /// There are at least so many different keys.
    pub least_keys: u64,
}

impl Census {
    /// `keys` are the large side's, which has so many `tasks`.
    pub fn new(engine: &Engine, keys: &Schema, tasks: usize, small_keys: Vec<ArrayRef>, may_give_up: bool) -> Self {
        let (schema, folder, context) = (Tally::schema(keys), engine.resources.spill_dir.clone(), engine.context());
        Self {
            terms: StepLimits { schema, small_keys, may_give_up, folder, context }.into(),
            ended: Mutex::default(),
            tasks,
        }
    }

    fn ended(&self) -> MutexGuard<'_, Vec<Counter>> {
        self.ended.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn counter(&self) -> Counter {
        Counter {
            terms: self.terms.clone(),
            passed: Extent::default(),
            close: CloseCounts::default(),
            matches: Vec::new(),
            held: Vec::new(),
            on_disk: Vec::new(),
            spill: Spill::within(self.terms.folder.clone()),
            ones: Int64Array::from_value(1, 0),
            memory: MemoryConsumer::new(KEPT_ROWS).register(self.terms.context.memory_pool()),
            has_given_up: false,
        }
    }

    pub fn end(&self, counter: Counter) {
        self.ended().push(counter);
    }

    pub fn is_complete(&self) -> bool {
        self.ended().len() == self.tasks
    }

    /// `None` if it gave up.
    pub fn take(&self) -> Result<Option<Counted>> {
        let counters = std::mem::take(&mut *self.ended());
        if counters.iter().any(|counter| counter.has_given_up) {
            return Ok(None);
        }
        let passed = counters.iter().fold(Extent::default(), |all, own| all + own.passed);
        let arrays = counters.iter().flat_map(|counter| [counter.close.counts(), counter.matched()]);
        let least_keys = arrays.map(|counts| counts.iter().filter(|&&rows| rows > 0).count() as u64).max().unwrap_or(0);
        let parts = counters.into_iter().map(|counter| Arc::new(Part(counter.into())) as _).collect();
        let plan = Arc::new(StreamingTableExec::try_new(self.terms.schema.clone(), parts, None, [], false, None)?);
        Ok(Some(Counted { plan, passed, least_keys }))
    }
}

impl Counter {
    /// `found` has each row's match on the small side, or [`ABSENT`].
    pub fn count(&mut self, rows: &RecordBatch, keys: &[ArrayRef], found: &[u32]) -> Result<()> {
        self.passed = self.passed + Extent::of(rows);
        if self.has_given_up {
            return Ok(());
        }
        // One more row might overflow a count.
        if self.passed.rows > u64::from(u32::MAX) {
            return self.keep(keys.to_vec());
        }
        if integers(keys).is_some_and(|values| self.close.count(&values, self.passed.rows, &self.memory)) {
            return Ok(());
        }
        let places = self.terms.small_keys[0].len() + 1;
        if self.matches.is_empty() && self.memory.try_grow(places * size_of::<u32>()).is_ok() {
            self.matches = vec![0; places];
        }
        let Some(&unmatched_before) = self.matches.last() else { return self.keep(keys.to_vec()) };
        for found in found.chunks(ROWS_AT_ONCE) {
            warm(&self.matches, found.iter().map(|&row| row as usize));
            found.iter().for_each(|&row| self.matches[(row as usize).min(places - 1)] += 1);
        }
        if self.matches[places - 1] == unmatched_before {
            return Ok(());
        }
        let unmatched = passing(0..found.len(), |row| found[row] == ABSENT);
        // A null key is often the hottest, and never has a match.
        let unmatched = match keys {
            [key] if let Some(nulls) = key.nulls() => {
                let others = passing(unmatched.iter().map(|&row| row as usize), |row| nulls.is_valid(row));
                self.close.nulls += (unmatched.len() - others.len()) as u32;
                others
            }
            _ => unmatched,
        };
        let unmatched = unmatched.into();
        self.keep(keys.iter().map(|key| rows_of(key, &unmatched)).try_collect()?)
    }

    fn keep(&mut self, keys: Vec<ArrayRef>) -> Result<()> {
        let rows = keys[0].len();
        if self.ones.len() < rows {
            self.ones = Int64Array::from_value(1, rows.next_power_of_two());
        }
        let batch = self.weighed(keys, self.ones.slice(0, rows))?;
        match self.memory.try_grow(held_bytes(&batch)) {
            Ok(()) => self.held.push(batch),
            Err(_) if self.terms.may_give_up => {
                (self.close, self.matches, self.held) = Default::default();
                self.memory.free();
                self.has_given_up = true;
            }
            Err(_) => self.on_disk.push(self.spill.write(&batch)?),
        }
        Ok(())
    }

    fn weighed(&self, mut keys: Vec<ArrayRef>, weights: Int64Array) -> Result<RecordBatch> {
        keys.push(Arc::new(weights));
        Ok(RecordBatch::try_new(self.terms.schema.clone(), keys)?)
    }

    fn matched(&self) -> &[u32] {
        self.matches.split_last().map_or(&[], |(_, matched)| matched)
    }

    /// All its keys with their weights. Those in arrays are listed as they are read.
    fn batches(self: Arc<Self>) -> impl Iterator<Item = Result<RecordBatch>> {
        let (at_once, kind) =
            (self.terms.context.session_config().batch_size(), self.terms.schema.field(0).data_type().clone());
        let nulls = (self.close.nulls > 0)
            .then(|| self.weighed(vec![new_null_array(&kind, 1)], vec![i64::from(self.close.nulls)].into()));
        let [of_close, of_matches, of_spill] = [(); 3].map(|()| self.clone());
        let close = (0..self.close.counts().len()).step_by(at_once).map(move |start| {
            let (places, weights) = occupied(of_close.close.counts(), start, at_once);
            let first = of_close.close.least + start as i64;
            let values = Int64Array::from_iter_values(places.into_iter().map(|place| first + i64::from(place)));
            of_close.weighed(vec![cast(&values, &kind)?], weights)
        });
        let matched = (0..self.matched().len()).step_by(at_once).map(move |start| {
            let (places, weights) = occupied(of_matches.matched(), start, at_once);
            let rows = UInt32Array::from_iter_values(places.into_iter().map(|place| start as u32 + place));
            of_matches
                .weighed(of_matches.terms.small_keys.iter().map(|key| rows_of(key, &rows)).try_collect()?, weights)
        });
        let on_disk = self.on_disk.clone().into_iter().map(move |place| of_spill.spill.read(place));
        nulls.into_iter().chain(close).chain(matched).chain(self.held.clone().into_iter().map(Ok)).chain(on_disk)
    }
}

/// Of so many `places` from `start` on, those whose count is not 0, and those counts.
fn occupied(counts: &[u32], start: usize, places: usize) -> (Vec<u32>, Int64Array) {
    let counts = &counts[start..counts.len().min(start + places)];
    let own = passing(0..counts.len(), |place| counts[place] > 0);
    let weights = Int64Array::from_iter_values(own.iter().map(|&place| counts[place as usize].into()));
    (own, weights)
}

#[derive(Debug)]
struct Part(Arc<Counter>);

impl PartitionStream for Part {
    fn schema(&self) -> &SchemaRef {
        &self.0.terms.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let batches = stream::iter(self.0.clone().batches().filter_ok(|batch| batch.num_rows() > 0));
        interrupt::giving_way(Box::pin(RecordBatchStreamAdapter::new(self.schema().clone(), batches)))
    }
}
