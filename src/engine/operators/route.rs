//! Gives each row the salts it is to be shuffled by, one copy of the row for each salt.
//!
//! A row's salt follows from the seed and from how many rows of its key came before it in its
//! scan. Scans are fixed ranges of fixed files, so a retried task routes every row as before, and
//! identical rows still spread.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array},
        buffer::BooleanBuffer,
        compute::take_record_batch,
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

use super::Task;
use crate::engine::{
    key_set::{KeySet, bucket, columns_of, mix, shuffle_hashes},
    readings::quantity,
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
    /// The value of the [`Route::flag`] column.
    pub flagged: bool,
}

impl From<Draw> for Spread {
    fn from(draw: Draw) -> Self {
        Self { draws: vec![draw], flagged: false }
    }
}

/// What happens to the rows of keys that are not listed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Others {
    /// They get the salt at their shuffle hash modulo the length of this list.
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
            positions: Vec::new(),
            unrouted: None,
        };
        stream::try_unfold(router, |mut router| async move { Ok(router.next().await?.map(|batch| (batch, router))) })
            .boxed()
    }
}

struct Router {
    route: Arc<Route>,
    input: SendableRecordBatchStream,
    schema: SchemaRef,
    batch_rows: usize,
    copies: Count,
    /// How far each listed key, and last all others, has stepped through its draws.
    positions: Vec<u32>,
    /// The rest of a batch whose copies filled an output batch.
    unrouted: Option<RecordBatch>,
}

impl Router {
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let batch = match self.unrouted.take() {
            Some(batch) => Some(batch),
            None => self.input.try_next().await?,
        };
        batch.map(|batch| self.route(&batch)).transpose()
    }

    fn route(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        let route = &*self.route;
        let keys = columns_of(batch, &route.keys)?;
        let hashes = shuffle_hashes(&keys)?;
        let listed = route.listed.positions(&keys, &hashes)?;
        if self.positions.is_empty() {
            // Tasks start at different points, or the first row of each would pick the same salt.
            let start = hashes.iter().fold(route.seed, |start, hash| start.wrapping_add(*hash));
            self.positions = (0..=route.spreads.len() as u64).map(|key| mix(start ^ mix(key)) as u32).collect();
        }

        let most_rows = batch.num_rows().max(self.batch_rows) * 2;
        let mut salts: Vec<u32> = Vec::with_capacity(batch.num_rows());
        let mut rows: Vec<u32> = Vec::with_capacity(batch.num_rows());
        let mut routed = 0;
        while routed < batch.num_rows() && salts.len() < most_rows {
            let key = (listed[routed] as usize).min(route.spreads.len());
            match (route.spreads.get(key), &route.others) {
                (Some(spread), _) | (None, Others::Spread(spread)) => {
                    let position = &mut self.positions[key];
                    *position = position.wrapping_add(GOLDEN_STEP);
                    for draw in &spread.draws {
                        for &salt in draw.salts(*position) {
                            salts.push(salt);
                            rows.push(routed as u32);
                        }
                    }
                }
                (None, Others::Hashed(landing)) => {
                    salts.push(landing[bucket(hashes[routed], landing.len())]);
                    rows.push(routed as u32);
                }
            }
            routed += 1;
        }
        if routed < batch.num_rows() {
            self.unrouted = Some(batch.slice(routed, batch.num_rows() - routed));
        }
        self.copies.add(rows.len() - routed);

        let flags = route.flag.is_some().then(|| {
            let flagged = |row: usize| {
                route.spreads.get(listed[rows[row] as usize] as usize).is_some_and(|spread| spread.flagged)
            };
            Arc::new(BooleanArray::new(BooleanBuffer::collect_bool(rows.len(), flagged), None)) as ArrayRef
        });
        let copied = if rows.len() == routed {
            batch.slice(0, routed)
        } else {
            take_record_batch(batch, &UInt32Array::from(rows))?
        };
        let mut columns = copied.columns().to_vec();
        columns.push(Arc::new(UInt32Array::from(salts)));
        columns.extend(flags);
        Ok(RecordBatch::try_new(self.schema.clone(), columns)?)
    }
}
