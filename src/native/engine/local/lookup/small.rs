//! A join's small side, in one piece and with its index.

use std::sync::Arc;

use datafusion::{
    arrow::{array::RecordBatch, compute::concat},
    common::{Result, resources_err},
    execution::{
        TaskContext,
        memory_pool::{MemoryConsumer, MemoryReservation},
    },
    physical_plan::ExecutionPlanProperties,
};
use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;

use super::index::{ABSENT, Index};
use crate::native::engine::{local::run_all, memory::held_bytes, plan::Plan};

#[derive(Clone)]
pub struct Small {
    pub rows: RecordBatch,
    pub(super) index: Arc<Index>,
    pub memory: Arc<MemoryReservation>,
}

impl Small {
    /// `keys` are among the input's columns.
    pub async fn load(input: Plan, keys: Vec<usize>, nulls_match: bool, context: Arc<TaskContext>) -> Result<Self> {
        let memory = Arc::new(MemoryConsumer::new("A broadcast join's table").register(context.memory_pool()));
        let read = |task| {
            let (rows, memory) = (input.execute(task, context.clone()), memory.clone());
            async move {
                rows?
                    .map(|batch| batch.and_then(|own| memory.try_grow(held_bytes(&own)).map(|()| own)))
                    .try_collect::<Vec<_>>()
                    .await
            }
        };
        let mut batches = run_all((0..input.output_partitioning().partition_count()).map(read)).await?.concat();
        if batches.is_empty() {
            batches.push(RecordBatch::new_empty(input.schema()));
        }
        let count: usize = batches.iter().map(RecordBatch::num_rows).sum();
        if count >= ABSENT as usize {
            return resources_err!("a broadcast side has more rows than a table can hold");
        }
        memory.try_grow(Index::bytes_for(count))?;

        // One task joins the pieces of the keys and makes the index, while another joins those of the rest.
        let others = (0..input.schema().fields().len()).filter(|column| !keys.contains(column)).collect_vec();
        let order = keys.iter().chain(&others).copied().collect_vec();
        let joined = [(keys, true), (others, false)].map(|(columns, are_keys)| {
            let pieces = |&column: &usize| batches.iter().map(|batch| batch.column(column).clone()).collect_vec();
            let pieces = columns.iter().map(pieces).collect_vec();
            async move {
                let whole = pieces.into_iter().map(|own| concat(&own.iter().map(AsRef::as_ref).collect_vec()));
                let columns: Vec<_> = whole.try_collect()?;
                let index = are_keys.then(|| Index::new(columns.clone(), nulls_match)).transpose()?;
                Ok((columns, index))
            }
        });
        drop(batches);
        let (columns, indexes): (Vec<_>, Vec<_>) = run_all(joined.into_iter()).await?.into_iter().unzip();
        let columns = order.into_iter().zip(columns.concat()).sorted_by_key(|(place, _)| *place).map(|(_, own)| own);
        let index = indexes.into_iter().flatten().next();
        let index = index.ok_or_else(|| datafusion::common::internal_datafusion_err!("a table has no index"))?;
        Ok(Self { rows: RecordBatch::try_new(input.schema(), columns.collect())?, index: index.into(), memory })
    }

    pub fn has_repeats(&self) -> bool {
        self.index.has_repeats()
    }

    pub(super) fn with_columns(&self, columns: &[usize]) -> Result<Self> {
        Ok(Self { rows: self.rows.project(columns)?, ..self.clone() })
    }
}
