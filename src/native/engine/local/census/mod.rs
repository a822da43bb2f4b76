//! Counts the keys of a join's large side as they pass, so that they can be profiled when it has run.
//!
//! A row that has a match adds one to its match's count, and close integers are counted by their values.
//! Of the other rows the keys are kept. All end up as keys with a [`WEIGHT`].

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
        coop::make_cooperative,
        stream::RecordBatchStreamAdapter,
        streaming::{PartitionStream, StreamingTableExec},
    },
};
use futures::stream;
use itertools::Itertools;

use self::close::CloseCounts;
use super::{run_all, spill::Spill};
#[cfg(doc)]
use crate::native::engine::operators::tally::WEIGHT;
use crate::native::engine::{
    Engine,
    equality::integers,
    gather::{ROWS_AT_ONCE, rows_of, warm},
    hash_index::{ABSENT, passing},
    memory::{KEPT_ROWS, held_bytes},
    operators::tally::Tally,
    plan::Plan,
    size::decoded_bytes,
};

pub struct Census {
    schema: SchemaRef,
    small_keys: Vec<ArrayRef>,
    /// The side can be read again, which beats spilling its keys.
    may_give_up: bool,
    folder: PathBuf,
    context: Arc<TaskContext>,
    /// The counters of the tasks that have ended.
    ended: Mutex<Vec<Counter>>,
    tasks: usize,
}

/// One task's.
pub struct Counter {
    rows: u64,
    bytes: u64,
    /// The rows in `close` and `matches`.
    counted_rows: u64,
    close: CloseCounts,
    /// For each row of the small side, and a last place for the rows without a match. Made on first use.
    matches: Vec<u32>,
    arrays_memory: MemoryReservation,
    /// `None` once it has given up.
    keys: Option<Keys>,
}

#[derive(Debug)]
struct Keys {
    schema: SchemaRef,
    held: Vec<RecordBatch>,
    memory: MemoryReservation,
    spill: Spill,
    on_disk: Vec<Range<u64>>,
    ones: Int64Array,
}

pub struct Counted {
    /// Gives the keys with their weights, any number of times.
    pub plan: Plan,
    pub rows: u64,
    pub bytes: u64,
}

impl Census {
    /// `keys` are the large side's, which has so many `tasks`.
    pub fn new(engine: &Engine, keys: &Schema, tasks: usize, small_keys: Vec<ArrayRef>, may_give_up: bool) -> Self {
        let (folder, context) = (engine.resources.spill_dir.clone(), engine.context());
        Self { schema: Tally::schema(keys), small_keys, may_give_up, folder, context, ended: Mutex::default(), tasks }
    }

    fn ended(&self) -> MutexGuard<'_, Vec<Counter>> {
        self.ended.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn counter(&self) -> Counter {
        let memory = MemoryConsumer::new(KEPT_ROWS).register(self.context.memory_pool());
        Counter {
            rows: 0,
            bytes: 0,
            counted_rows: 0,
            close: CloseCounts::default(),
            matches: Vec::new(),
            arrays_memory: memory.new_empty(),
            keys: Some(Keys {
                schema: self.schema.clone(),
                held: Vec::new(),
                memory,
                spill: Spill::within(self.folder.clone()),
                on_disk: Vec::new(),
                ones: Int64Array::from_value(1, 0),
            }),
        }
    }

    pub fn end(&self, counter: Counter) {
        self.ended().push(counter);
    }

    pub fn is_complete(&self) -> bool {
        self.ended().len() == self.tasks
    }

    /// `None` if it gave up.
    pub async fn take(self: &Arc<Self>) -> Result<Option<Counted>> {
        let counters = std::mem::take(&mut *self.ended());
        let (rows, bytes) = counters.iter().fold((0, 0), |(rows, bytes), own| (rows + own.rows, bytes + own.bytes));
        let listed = counters.into_iter().map(|mut counter| {
            let census = self.clone();
            async move { counter.list(&census).map(|()| counter.keys) }
        });
        let parts = run_all(listed).await?.into_iter().map(|keys| Some(Arc::new(Part(keys?.into())) as _));
        let Some(parts) = parts.collect() else { return Ok(None) };
        let plan = Arc::new(StreamingTableExec::try_new(self.schema.clone(), parts, None, [], false, None)?);
        Ok(Some(Counted { plan, rows, bytes }))
    }
}

impl Counter {
    /// `found` has each row's match on the small side, or [`ABSENT`].
    pub fn count(&mut self, census: &Census, rows: &RecordBatch, keys: &[ArrayRef], found: &[u32]) -> Result<()> {
        if self.counted_rows + found.len() as u64 > u64::from(u32::MAX) {
            self.list(census)?;
        }
        self.rows += found.len() as u64;
        self.counted_rows += found.len() as u64;
        self.bytes += rows.columns().iter().map(decoded_bytes).sum::<u64>();
        let is_close = |values| self.close.count(&values, self.rows, &self.arrays_memory);
        if self.keys.is_none() || integers(keys).is_some_and(is_close) {
            return Ok(());
        }
        let places = census.small_keys[0].len() + 1;
        if self.matches.is_empty() && self.arrays_memory.try_grow(places * size_of::<u32>()).is_ok() {
            self.matches = vec![0; places];
        }
        let Some(&unmatched_before) = self.matches.last() else { return self.keep(census, keys.to_vec(), None) };
        for found in found.chunks(ROWS_AT_ONCE) {
            warm(&self.matches, found.iter().map(|&row| row as usize));
            found.iter().for_each(|&row| self.matches[(row as usize).min(places - 1)] += 1);
        }
        if self.matches[places - 1] == unmatched_before {
            return Ok(());
        }
        let unmatched = passing(0..found.len(), |row| found[row] == ABSENT).into();
        self.keep(census, keys.iter().map(|key| rows_of(key, &unmatched)).try_collect()?, None)
    }

    /// Turns the arrays of counts into keys with weights.
    fn list(&mut self, census: &Census) -> Result<()> {
        let (least, close, nulls) = std::mem::take(&mut self.close).into_parts();
        let (matches, kind) = (std::mem::take(&mut self.matches), census.schema.field(0).data_type());
        let batch_rows = census.context.session_config().batch_size();
        for (places, weights) in occupied(&close, batch_rows) {
            let values = Int64Array::from_iter_values(places.into_iter().map(|place| least + place as i64));
            self.keep(census, vec![cast(&values, kind)?], Some(weights))?;
        }
        if nulls > 0 {
            self.keep(census, vec![new_null_array(kind, 1)], Some(vec![i64::from(nulls)].into()))?;
        }
        for (places, weights) in occupied(matches.split_last().map_or(&[], |(_, own)| own), batch_rows) {
            let rows = UInt32Array::from_iter_values(places.into_iter().map(|place| place as u32));
            self.keep(census, census.small_keys.iter().map(|key| rows_of(key, &rows)).try_collect()?, Some(weights))?;
        }
        self.arrays_memory.free();
        self.counted_rows = 0;
        Ok(())
    }

    /// Without `weights`, each key stands for one row.
    fn keep(&mut self, census: &Census, mut columns: Vec<ArrayRef>, weights: Option<Int64Array>) -> Result<()> {
        let (Some(keys), rows) = (&mut self.keys, columns[0].len()) else { return Ok(()) };
        if weights.is_none() && keys.ones.len() < rows {
            keys.ones = Int64Array::from_value(1, rows.next_power_of_two());
        }
        columns.push(Arc::new(weights.unwrap_or_else(|| keys.ones.slice(0, rows))));
        let batch = RecordBatch::try_new(keys.schema.clone(), columns)?;
        match keys.memory.try_grow(held_bytes(&batch)) {
            Ok(()) => keys.held.push(batch),
            Err(_) if census.may_give_up => self.keys = None,
            Err(_) => keys.on_disk.push(keys.spill.write(&batch)?),
        }
        Ok(())
    }
}

/// The places whose count is not 0, and those counts, at most `at_once` at a time.
fn occupied(counts: &[u32], at_once: usize) -> impl Iterator<Item = (Vec<usize>, Int64Array)> {
    let some = counts.chunks(at_once).enumerate().map(move |(chunk, counts)| {
        let own = passing(0..counts.len(), |place| counts[place] > 0);
        let weights = Int64Array::from_iter_values(own.iter().map(|&place| counts[place as usize].into()));
        (own.into_iter().map(|place| chunk * at_once + place as usize).collect_vec(), weights)
    });
    some.filter(|(places, _)| !places.is_empty())
}

#[derive(Debug)]
struct Part(Arc<Keys>);

impl PartitionStream for Part {
    fn schema(&self) -> &SchemaRef {
        &self.0.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let keys = self.0.clone();
        let on_disk = keys.on_disk.clone().into_iter().map(move |place| keys.spill.read(place));
        let batches = stream::iter(self.0.held.clone().into_iter().map(Ok).chain(on_disk));
        make_cooperative(Box::pin(RecordBatchStreamAdapter::new(self.0.schema.clone(), batches)))
    }
}
