//! Pairs the rows of two inputs whose spans overlap, in time that follows the pairs found.
//!
//! The second input's partition is held and sorted by its spans' starts, under a tree of their furthest
//! ends. The first streams past it.

use std::{fmt, sync::Arc};

use datafusion::{
    arrow::{
        array::{BooleanArray, RecordBatch, UInt32Array},
        compute::{concat_batches, take_arrays},
        datatypes::{DataType, Field, Schema, SchemaRef},
        row::Rows,
    },
    common::Result,
    execution::{
        SendableRecordBatchStream, TaskContext,
        memory_pool::{MemoryConsumer, MemoryReservation},
    },
    physical_plan::{
        DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
        stream::RecordBatchStreamAdapter,
    },
};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::{
    data::size::batch_bytes,
    native::engine::{
        interrupt,
        key_set::{columns_of, key_nulls},
        order::Order,
        plan::{self, Plan},
    },
};

/// Set on the row, with nulls for the second input, that follows each first row's pairs.
pub const IS_LAST: &str = "is_last";
/// Beside each held row: its two ends' offsets, its place and its nodes in the tree.
const INDEX_BYTES: usize = 48;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Overlap {
    /// For each input, the orders of its spans' starts and of their ends. All begin with the keys.
    pub spans: [[Order; 2]; 2],
    /// A first row with a null in one of these has no pairs. The second input has no such rows.
    pub present: Vec<String>,
    pub closes_rows: bool,
}

impl Overlap {
    pub fn over(self, inputs: [Plan; 2]) -> Plan {
        let [first, second] = inputs.each_ref().map(|input| input.schema());
        let fields =
            first.fields().iter().chain(second.fields()).map(|field| field.as_ref().clone().with_nullable(true));
        let schema = Schema::new(fields.chain([Field::new(IS_LAST, DataType::Boolean, false)]).collect::<Vec<_>>());
        let partitioning = Partitioning::UnknownPartitioning(inputs[0].output_partitioning().partition_count());
        Arc::new(OverlapExec { overlap: self, inputs, properties: plan::properties(schema.into(), partitioning) })
    }
}

struct Held {
    rows: RecordBatch,
    lows: Rows,
    highs: Rows,
    /// The rows by their starts.
    sorted: Vec<u32>,
    /// A binary tree over `sorted`, with its root at 1. Each node has the row below it that ends last.
    furthest: Vec<Option<u32>>,
    _memory: MemoryReservation,
}

impl Held {
    async fn of(
        mut input: SendableRecordBatchStream,
        [low, high]: &[Order; 2],
        memory: MemoryReservation,
    ) -> Result<Self> {
        let mut batches = Vec::new();
        while let Some(batch) = input.try_next().await? {
            memory.try_grow(3 * batch_bytes(&batch) as usize + batch.num_rows() * INDEX_BYTES)?;
            batches.push(batch);
        }
        let rows = concat_batches(&input.schema(), &std::mem::take(&mut batches))?;
        let (lows, highs) = (low.rows(&rows)?, high.rows(&rows)?);
        let mut sorted: Vec<u32> = (0..rows.num_rows() as u32).collect();
        sorted.sort_unstable_by_key(|&row| lows.row(row as usize));
        let leaves = sorted.len().next_power_of_two();
        let mut furthest = vec![None; 2 * leaves];
        furthest[leaves..].iter_mut().zip(&sorted).for_each(|(node, &row)| *node = Some(row));
        for node in (1..leaves).rev() {
            furthest[node] =
                furthest[2 * node..2 * node + 2].iter().flatten().copied().max_by_key(|&row| highs.row(row as usize));
        }
        Ok(Self { rows, lows, highs, sorted, furthest, _memory: memory })
    }

    fn find(&self, low: &[u8], high: &[u8], found: &mut Vec<Option<u32>>) {
        let leaves = self.furthest.len() / 2;
        // The nodes that cover just the rows which start early enough.
        let mut end = leaves + self.sorted.partition_point(|&row| self.lows.row(row as usize).data() <= high);
        if end == 2 * leaves {
            return self.descend(1, low, found);
        }
        while end > 1 {
            if end % 2 == 1 {
                self.descend(end - 1, low, found);
            }
            end /= 2;
        }
    }

    fn descend(&self, node: usize, low: &[u8], found: &mut Vec<Option<u32>>) {
        match self.furthest[node].filter(|&row| self.highs.row(row as usize).data() >= low) {
            None => {}
            Some(row) if 2 * node >= self.furthest.len() => found.push(Some(row)),
            Some(_) => (2 * node..2 * node + 2).for_each(|child| self.descend(child, low, found)),
        }
    }
}

fn pairs(
    overlap: &Overlap,
    held: Arc<Held>,
    batch: RecordBatch,
    schema: SchemaRef,
    batch_rows: usize,
) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
    let (lows, highs) = (overlap.spans[0][0].rows(&batch)?, overlap.spans[0][1].rows(&batch)?);
    let (nulls, closes_rows) = (key_nulls(&columns_of(&batch, &overlap.present)?), overlap.closes_rows);
    let (mut firsts, mut seconds, mut next) = (Vec::new(), Vec::new(), 0);
    Ok(std::iter::from_fn(move || {
        while next < batch.num_rows() && seconds.len() < batch_rows {
            if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(next)) {
                held.find(lows.row(next).data(), highs.row(next).data(), &mut seconds);
            }
            seconds.extend(closes_rows.then_some(None));
            firsts.resize(seconds.len(), next as u32);
            next += 1;
        }
        // One row can have more pairs than a batch holds.
        let count = seconds.len().min(batch_rows);
        let (first, second) =
            (UInt32Array::from_iter_values(firsts.drain(..count)), UInt32Array::from_iter(seconds.drain(..count)));
        (count > 0).then(|| {
            interrupt::check()?;
            let is_last = BooleanArray::from_iter(second.iter().map(|row| Some(row.is_none())));
            let columns = [
                take_arrays(batch.columns(), &first, None)?,
                take_arrays(held.rows.columns(), &second, None)?,
                vec![Arc::new(is_last) as _],
            ];
            Ok(RecordBatch::try_new(schema.clone(), columns.concat())?)
        })
    }))
}

#[derive(Debug)]
pub struct OverlapExec {
    pub overlap: Overlap,
    inputs: [Plan; 2],
    properties: Arc<PlanProperties>,
}

impl DisplayAs for OverlapExec {
    fn fmt_as(&self, _: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Overlap")
    }
}

impl ExecutionPlan for OverlapExec {
    plan::plain_node!("Overlap");

    fn children(&self) -> Vec<&Plan> {
        self.inputs.iter().collect()
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        Ok(self.overlap.clone().over([children[0].clone(), children[1].clone()]))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (first, second) =
            (self.inputs[0].execute(partition, context.clone())?, self.inputs[1].execute(partition, context.clone())?);
        let (overlap, schema, batch_rows) =
            (self.overlap.clone(), self.schema(), context.session_config().batch_size());
        let memory = MemoryConsumer::new("range join").register(context.memory_pool());
        let joined = async move {
            let held = Arc::new(Held::of(second, &overlap.spans[1], memory).await?);
            let of_batch = move |batch: Result<RecordBatch>| {
                pairs(&overlap, held.clone(), batch?, schema.clone(), batch_rows).map(stream::iter)
            };
            Result::<_>::Ok(first.map(of_batch).try_flatten())
        };
        Ok(interrupt::giving_way(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            stream::once(joined).try_flatten(),
        ))))
    }
}
