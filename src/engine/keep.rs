//! Holds a plan's rows so that they can be profiled and then used without being computed twice.

use std::sync::Arc;

use datafusion::{
    arrow::array::RecordBatch,
    datasource::memory::MemorySourceConfig,
    execution::{
        SendableRecordBatchStream,
        memory_pool::{MemoryConsumer, MemoryReservation},
    },
    physical_plan::{execute_stream_partitioned, stream::RecordBatchStreamAdapter},
};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::task::JoinSet;

use super::{
    Engine, lone_writers,
    memory::KEPT_ROWS,
    operators::{
        decoded_bytes,
        write::{Write, WrittenFile},
    },
    plan::{self, Plan},
    table::Table,
};
use crate::error::Result;

pub struct Kept {
    /// Reads the rows back, any number of times.
    pub plan: Plan,
    pub rows: u64,
    pub bytes: u64,
    /// The memory that the rows count against, for as long as this is held.
    pub memory: Option<Arc<MemoryReservation>>,
}

impl Engine {
    /// Runs `plan`, keeping its rows in memory while they fit and as Parquet after that.
    pub async fn keep(&self, plan: Plan) -> Result<Kept> {
        let scans = self.state.config().target_partitions();
        if self.resources.cluster.is_some() {
            let table = self.write(plan, &self.resources.scratch).await?;
            return Ok(Kept {
                plan: table.scan_all(scans)?,
                rows: table.rows,
                bytes: table.decoded_bytes(),
                memory: None,
            });
        }
        let (plan, context) = (lone_writers::apply(plan)?, self.context());
        let memory = Arc::new(MemoryConsumer::new(KEPT_ROWS).register(context.memory_pool()));
        let overflow =
            Write { folder: self.resources.scratch.clone(), buffer_bytes: self.write_buffer(), will_sync: false };
        let mut tasks = JoinSet::new();
        for rows in execute_stream_partitioned(plan.clone(), context.clone())? {
            let (memory, overflow, context) = (memory.clone(), overflow.clone(), context.clone());
            tasks.spawn(async move {
                let (held, rest) = hold_while_room(rows, &memory).await?;
                let file = match rest {
                    Some(rest) => overflow.write_file(rest, &context).await?,
                    None => None,
                };
                Result::<_>::Ok((held, file))
            });
        }
        let (mut batches, mut files): (Vec<RecordBatch>, Vec<WrittenFile>) = Default::default();
        self.watch(&plan, async {
            while let Some(task) = tasks.join_next().await {
                let (held, file) = task??;
                batches.extend(held);
                files.extend(file);
            }
            Ok(())
        })
        .await?;

        let spilled = Table::from_written(plan.schema(), &overflow.folder, files);
        let rows = spilled.rows + batches.iter().map(|batch| batch.num_rows() as u64).sum::<u64>();
        let bytes =
            spilled.decoded_bytes() + batches.iter().flat_map(RecordBatch::columns).map(decoded_bytes).sum::<u64>();
        let dealt: Vec<Vec<RecordBatch>> =
            (0..scans).map(|scan| batches.iter().skip(scan).step_by(scans).cloned().collect()).collect();
        let mut parts: Vec<Plan> = vec![MemorySourceConfig::try_new_exec(&dealt, plan.schema(), None)?];
        if spilled.rows > 0 {
            parts.push(spilled.scan_all(scans)?);
        }
        Ok(Kept { plan: plan::union(parts)?, rows, bytes, memory: Some(memory) })
    }
}

/// The batches that fit in `memory`, and the rest of the stream if some did not.
async fn hold_while_room(
    mut rows: SendableRecordBatchStream,
    memory: &MemoryReservation,
) -> Result<(Vec<RecordBatch>, Option<SendableRecordBatchStream>)> {
    let mut held = Vec::new();
    while let Some(batch) = rows.try_next().await? {
        if memory.try_grow(batch.get_array_memory_size()).is_err() {
            let schema = rows.schema();
            let rest = stream::iter([Ok(batch)]).chain(rows);
            return Ok((held, Some(Box::pin(RecordBatchStreamAdapter::new(schema, rest)))));
        }
        held.push(batch);
    }
    Ok((held, None))
}
