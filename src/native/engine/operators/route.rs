//! Gives each row the salts it is to be shuffled by, one copy of the row for each salt.
//!
//! A row's salt follows from the seed and from how many rows of its key came before it in its
//! scan. Scans are fixed ranges of fixed files, so a retried task routes every row as before, and
//! identical rows still spread.

use std::{hint::select_unpredictable, sync::Arc};

use datafusion::{
    arrow::{
        array::{BooleanArray, RecordBatch, UInt32Array},
        buffer::BooleanBuffer,
        compute::take_arrays,
        datatypes::{DataType, Field, Schema, SchemaRef},
    },
    common::Result,
    execution::SendableRecordBatchStream,
    physical_plan::metrics::Count,
};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use serde::{Deserialize, Serialize};

use super::{Task, sketch::Partitioner};
use crate::{
    data::hash::shuffle_hashes,
    native::engine::{
        key_set::{KeySet, columns_of, mix},
        readings::quantity,
    },
};

/// Steps of 2³² / φ fill the range more evenly than random draws, after any number of steps.
const GOLDEN_STEP: u32 = 0x9e37_79b9;

/// One weighted choice. The row is sent to every salt of the option it draws.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Draw {
    /// Where each option but the last ends, out of 2³².
    edges: Vec<u32>,
    options: Vec<Vec<u32>>,
}

impl Draw {
    pub fn weighted(options: impl IntoIterator<Item = (f64, Vec<u32>)>) -> Self {
        let (weights, options): (Vec<f64>, Vec<Vec<u32>>) = options.into_iter().unzip();
        let total: f64 = weights.iter().sum();
        let edges = weights[..weights.len() - 1].iter().scan(0.0, |below, weight| {
            *below += weight;
            Some((*below / total * f64::from(u32::MAX)) as u32)
        });
        Self { edges: edges.collect(), options }
    }

    /// Sends each row to one of the salts `0..salts`.
    pub fn one_of(salts: u32) -> Self {
        Self::weighted((0..salts).map(|salt| (1.0, vec![salt])))
    }

    /// Copies each row to all of the salts `0..salts`.
    pub fn all_of(salts: u32) -> Self {
        Self::weighted([(1.0, (0..salts).collect())])
    }

    #[inline]
    fn salts(&self, position: u32) -> &[u32] {
        &self.options[self.edges.partition_point(|&edge| edge <= position)]
    }
}

/// What happens to the rows of one key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spread {
    pub draws: Vec<Draw>,
    /// This many successive rows of the key draw alike. In their partition they then lie together,
    /// which makes them quicker to shuffle, join and compress. It is 1 if any option copies.
    pub run_rows: u32,
    /// The value of the [`Route::flag`] column.
    pub flagged: bool,
}

impl From<Draw> for Spread {
    fn from(draw: Draw) -> Self {
        Self { draws: vec![draw], run_rows: 1, flagged: false }
    }
}

/// What happens to the rows of keys that are not listed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Others {
    /// They get the salt of the partition that they hash to, of one for each.
    Hashed(Vec<u32>),
    Spread(Spread),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Route {
    /// The stage whose copies these are.
    pub stage: usize,
    pub seed: u64,
    pub keys: Vec<String>,
    pub listed: KeySet,
    /// One for each listed key.
    pub spreads: Vec<Spread>,
    pub others: Others,
    pub partitioner: Partitioner,
    /// The name of the salt column to add.
    pub column: String,
    /// The name of a boolean column to add.
    pub flag: Option<String>,
}

impl Route {
    pub(super) fn schema(&self, input: &Schema) -> SchemaRef {
        let mut fields = input.fields().to_vec();
        fields.push(Arc::new(Field::new(&self.column, DataType::UInt32, false)));
        fields.extend(self.flag.iter().map(|name| Arc::new(Field::new(name, DataType::Boolean, false))));
        Arc::new(Schema::new(fields))
    }

    pub(super) fn run(
        self: Arc<Self>,
        input: SendableRecordBatchStream,
        task: &Task,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let router = Router {
            schema: task.schema.clone(),
            batch_rows: task.context.session_config().batch_size(),
            copies: task.counter(self.stage, quantity::COPIED_ROWS),
            route: self,
            input,
            cursors: Vec::new(),
            unrouted: None,
        };
        let routed = stream::try_unfold(router, |mut router| async move {
            Result::<_>::Ok(router.next().await?.map(|batches| (stream::iter(batches).map(Ok), router)))
        });
        routed.try_flatten().boxed()
    }

    /// What happens to the key at this position. Past the listed keys come all others.
    fn spread(&self, key: usize) -> Option<&Spread> {
        match &self.others {
            Others::Spread(others) => self.spreads.get(key).or(Some(others)),
            Others::Hashed(_) => self.spreads.get(key),
        }
    }
}

/// Where a key stands in its draws.
#[derive(Clone, Copy, Default)]
struct Cursor {
    position: u32,
    /// The rows that will still get `salt` without a new draw.
    rows_left: u32,
    salt: u32,
}

/// Rows beyond the first of each input row, as that row's number and a salt.
#[derive(Default)]
struct Copies {
    rows: Vec<u32>,
    salts: Vec<u32>,
}

impl Cursor {
    /// Draws for `row`. A draw that copies holds for that row alone.
    fn advance(&mut self, spread: Option<&Spread>, row: usize, copies: &mut Copies) {
        self.rows_left = u32::MAX;
        let Some(spread) = spread else { return };
        self.position = self.position.wrapping_add(GOLDEN_STEP);
        let mut salts = spread.draws.iter().flat_map(|draw| draw.salts(self.position)).copied();
        let first = salts.next().unwrap_or_default();
        copies.salts.extend(salts);
        self.salt = first;
        if copies.salts.len() > copies.rows.len() {
            copies.rows.resize(copies.salts.len(), row as u32);
            self.rows_left = 1;
        } else if spread.draws.iter().any(|draw| draw.options.len() > 1) {
            self.rows_left = spread.run_rows;
        }
    }
}

struct Router {
    route: Arc<Route>,
    input: SendableRecordBatchStream,
    schema: SchemaRef,
    batch_rows: usize,
    copies: Count,
    /// One for each listed key, and a last one for all others.
    cursors: Vec<Cursor>,
    /// The rest of a batch whose copies filled an output batch.
    unrouted: Option<RecordBatch>,
}

impl Router {
    async fn next(&mut self) -> Result<Option<Vec<RecordBatch>>> {
        let batch = match self.unrouted.take() {
            Some(batch) => Some(batch),
            None => self.input.try_next().await?,
        };
        batch.map(|batch| self.route(&batch)).transpose()
    }

    /// The rows themselves, whose columns are passed on as they are, and then their copies.
    fn route(&mut self, batch: &RecordBatch) -> Result<Vec<RecordBatch>> {
        let route = &*self.route;
        let keys = columns_of(batch, &route.keys)?;
        let hashes = shuffle_hashes(&keys)?;
        let listed = route.listed.positions(&keys, &hashes)?;
        let others = route.spreads.len();
        if self.cursors.is_empty() {
            // Tasks start at different points, or the first row of each would pick the same salt.
            let start = hashes.iter().fold(route.seed, |start, hash| start.wrapping_add(*hash));
            let cursor = |key: u64| Cursor { position: mix(start ^ mix(key)) as u32, ..Cursor::default() };
            self.cursors = (0..=others as u64).map(cursor).collect();
        }

        let (mut salts, hashed): (Vec<u32>, _) = match &route.others {
            Others::Hashed(landing) => {
                let partitions = route.partitioner.assign(&keys, &hashes, landing.len())?;
                (partitions.into_iter().map(|partition| landing[partition as usize]).collect(), others)
            }
            Others::Spread(_) => (vec![0; hashes.len()], usize::MAX),
        };
        let (mut copies, mut routed, cursors) = (Copies::default(), salts.len(), self.cursors.as_mut_slice());
        for (row, (salt, &key)) in salts.iter_mut().zip(&listed).enumerate() {
            let key = (key as usize).min(others);
            let cursor = &mut cursors[key];
            if cursor.rows_left == 0 {
                if copies.rows.len() >= self.batch_rows {
                    routed = row;
                    self.unrouted = Some(batch.slice(row, batch.num_rows() - row));
                    break;
                }
                cursor.advance(route.spread(key), row, &mut copies);
            }
            cursor.rows_left -= 1;
            *salt = select_unpredictable(key == hashed, *salt, cursor.salt);
        }
        salts.truncate(routed);
        self.copies.add(copies.rows.len());

        let mut columns = batch.slice(0, routed).columns().to_vec();
        let salt_column = columns.len();
        columns.push(Arc::new(UInt32Array::from(salts)));
        if route.flag.is_some() {
            let flagged: Vec<bool> = route.spreads.iter().map(|spread| spread.flagged).chain([false]).collect();
            let flags = BooleanBuffer::collect_bool(routed, |row| flagged[(listed[row] as usize).min(others)]);
            columns.push(Arc::new(BooleanArray::new(flags, None)));
        }
        let mut batches = vec![RecordBatch::try_new(self.schema.clone(), columns)?];
        if !copies.rows.is_empty() {
            let mut columns = take_arrays(batches[0].columns(), &UInt32Array::from(copies.rows), None)?;
            columns[salt_column] = Arc::new(UInt32Array::from(copies.salts));
            batches.push(RecordBatch::try_new(self.schema.clone(), columns)?);
        }
        Ok(batches)
    }
}
