//! Gives each row the salt of the range of an order that it falls into, or of each range that needs it.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array},
        compute::{take_arrays, take_record_batch},
        datatypes::{DataType, Field, Schema, SchemaRef},
    },
    common::Result,
    execution::SendableRecordBatchStream,
};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use serde::{Deserialize, Serialize};

use super::Task;
use crate::native::engine::{
    order::{Bytes, Order, is_up_to},
    readings::quantity,
};

pub const RANGE: &str = "range";
/// Set on a copy of a row, in a range that is not its own.
pub const IS_LENT: &str = "is_lent";

/// Ranges of an order that starts with a key.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ranges {
    pub order: Order,
    /// Where each range but the first begins.
    pub starts: Vec<Bytes>,
    /// The key that each of those cuts.
    pub keys: Vec<Bytes>,
}

impl Ranges {
    pub fn count(&self) -> usize {
        self.starts.len() + 1
    }

    pub fn of(&self, row: &[u8]) -> usize {
        self.starts.partition_point(|start| start.as_slice() <= row)
    }

    /// A piece is the part of a cut key in one range. Range `r` starts with piece `2r`, and ends with `2r + 1`.
    pub fn piece_of(&self, row: &[u8], range: usize) -> Option<usize> {
        let has_key = |cut: usize| self.keys.get(cut).is_some_and(|key| row.starts_with(key));
        (0..2).find(|end| has_key((range + end).wrapping_sub(1))).map(|end| 2 * range + end)
    }

    /// The pieces of each cut key, in order.
    pub fn cut_keys(&self) -> Vec<Vec<usize>> {
        let mut keys: Vec<Vec<usize>> = Vec::new();
        for (cut, key) in self.keys.iter().enumerate() {
            match keys.last_mut().filter(|_| cut > 0 && self.keys[cut - 1] == *key) {
                Some(pieces) => pieces.push(2 * cut + 2),
                None => keys.push(vec![2 * cut + 1, 2 * cut + 2]),
            }
        }
        keys
    }
}

/// A row spans from its place in the ranges' order to its place in `high`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Lending {
    pub stage: usize,
    pub high: Order,
    /// For each range, the first and last place that it needs. The firsts ascend.
    pub needs: Vec<(Bytes, Bytes)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Cut {
    pub ranges: Ranges,
    /// The salt of each range.
    pub salts: Vec<u32>,
    /// A row for each piece. Its columns are added to that piece's rows, and are null in others.
    #[serde(with = "crate::data::ipc")]
    pub pieces: RecordBatch,
    /// With this, a row goes to every range that needs it, and to no other.
    pub lending: Option<Lending>,
}

impl Cut {
    pub fn new(ranges: Ranges, salts: Vec<u32>) -> Self {
        Self { ranges, salts, pieces: RecordBatch::new_empty(Schema::empty().into()), lending: None }
    }

    /// Adds to each row the `values` of its key. `keys` are in their `order`'s bytes, and ascend. The values must allow nulls.
    pub fn labelling(order: Order, keys: Vec<Bytes>, values: &RecordBatch) -> Result<Self> {
        let of_piece = (0..2 * keys.len() as u32 + 2).map(|piece| (piece / 2).checked_sub(1));
        let (pieces, salts) = (take_record_batch(values, &of_piece.collect::<UInt32Array>())?, vec![0; keys.len() + 1]);
        Ok(Self { pieces, ..Self::new(Ranges { order, starts: keys.clone(), keys }, salts) })
    }

    /// All columns may be null, so that rows which lack some can be added.
    pub(super) fn schema(&self, input: &Schema) -> SchemaRef {
        let own = [Field::new(RANGE, DataType::UInt32, true), Field::new(IS_LENT, DataType::Boolean, true)];
        let others = input.fields().iter().chain(self.pieces.schema_ref().fields()).map(|field| field.as_ref().clone());
        Arc::new(Schema::new(others.chain(own).map(|field| field.with_nullable(true)).collect::<Vec<_>>()))
    }

    fn labelled(&self, columns: &[ArrayRef], places: &[Place], schema: &SchemaRef) -> Result<RecordBatch> {
        let pieces = UInt32Array::from_iter(places.iter().map(|place| place.piece.map(|piece| piece as u32)));
        let own: [ArrayRef; 2] = [
            Arc::new(UInt32Array::from_iter_values(places.iter().map(|place| self.salts[place.range]))),
            Arc::new(BooleanArray::from(places.iter().map(|place| place.is_lent).collect::<Vec<_>>())),
        ];
        let columns = [columns, &take_arrays(self.pieces.columns(), &pieces, None)?, &own].concat();
        Ok(RecordBatch::try_new(schema.clone(), columns)?)
    }

    pub(super) fn run(
        self: Arc<Self>,
        input: SendableRecordBatchStream,
        task: &Task,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let schema = task.schema.clone();
        let Some(lending) = &self.lending else {
            let label = move |batch: RecordBatch| {
                let rows = self.ranges.order.rows(&batch)?;
                let place = |row: &[u8]| {
                    let range = self.ranges.of(row);
                    Place { row: 0, range, piece: self.ranges.piece_of(row, range), is_lent: false }
                };
                self.labelled(batch.columns(), &rows.iter().map(|row| place(row.data())).collect::<Vec<_>>(), &schema)
            };
            return input.map(move |batch| label(batch?)).boxed();
        };
        let (copies, batch_rows) =
            (task.counter(lending.stage, quantity::COPIED_ROWS), task.context.session_config().batch_size());
        // The ranges before the first that reaches this far need not be looked at.
        let furthest = lending.needs.iter().scan(Bytes::new(), |furthest, (_, last)| {
            *furthest = furthest.clone().max([last.as_slice(), &[0xff; 2]].concat());
            Some(furthest.clone())
        });
        let furthest: Arc<[Bytes]> = furthest.collect();
        let lend = move |batch: RecordBatch| {
            let (cut, furthest, copies, schema) = (self.clone(), furthest.clone(), copies.clone(), schema.clone());
            let high = cut.lending.as_ref().map_or(&cut.ranges.order, |lending| &lending.high);
            let (lows, highs, mut next) = (cut.ranges.order.rows(&batch)?, high.rows(&batch)?, 0);
            let batches = std::iter::from_fn(move || {
                let (needs, mut places) = (&cut.lending.as_ref()?.needs, Vec::new());
                while next < batch.num_rows() && places.len() < batch_rows {
                    let (low, high, before) = (lows.row(next).data(), highs.row(next).data(), places.len());
                    let (own, first) =
                        (cut.ranges.of(low), furthest.partition_point(|furthest| !is_up_to(low, furthest)));
                    let ranges = (first..needs.len()).take_while(|&range| needs[range].0.as_slice() <= high);
                    let ranges = ranges.filter(|&range| is_up_to(low, &needs[range].1));
                    places.extend(ranges.map(|range| Place { row: next, range, piece: None, is_lent: range != own }));
                    copies.add((places.len() - before).saturating_sub(1));
                    next += 1;
                }
                let rows = UInt32Array::from_iter_values(places.iter().map(|place| place.row as u32));
                (!places.is_empty())
                    .then(|| cut.labelled(take_record_batch(&batch, &rows)?.columns(), &places, &schema))
            });
            Result::<_>::Ok(stream::iter(batches))
        };
        input.map(move |batch| lend(batch?)).try_flatten().boxed()
    }
}

struct Place {
    row: usize,
    range: usize,
    piece: Option<usize>,
    is_lent: bool,
}
