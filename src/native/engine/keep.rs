//! Holds a plan's rows so that they can be profiled and then used without being computed twice.

use std::{ops::Add, sync::Arc};

use datafusion::{
    arrow::array::RecordBatch,
    datasource::memory::MemorySourceConfig,
    execution::memory_pool::{MemoryConsumer, MemoryReservation},
    physical_plan::execute_stream_partitioned,
};
use unskew_core::error::Result;

use super::{
    Engine,
    local::{coalesced, run_all},
    memory::{KEPT_ROWS, hold_while_room},
    operators::write::Write,
    plan::{self, Plan},
    table::Table,
    workarounds,
};
use crate::data::{size::Extent, written_file::WrittenFile};

#[derive(Clone, Debug)]
pub struct Kept {
    /// Reads the rows back, any number of times.
    pub plan: Plan,
    pub rows: u64,
    pub bytes: u64,
    /// No row is larger.
    pub widest: u64,
    /// The memory that the rows count against, for as long as this is held.
    pub memory: Option<Arc<MemoryReservation>>,
}

impl Kept {
    pub fn extent(&self) -> Extent {
        Extent { rows: self.rows, bytes: self.bytes, widest: self.widest }
    }
}

impl Engine {
    /// Runs `plan`, keeping its rows in memory while they fit and as Parquet after that.
    pub async fn keep(&self, plan: Plan) -> Result<Kept> {
        let scans = self.state.config().target_partitions();
        if !self.resources.is_local() {
            let table = self.write(plan, &self.resources.scratch).await?;
            return Ok(Kept {
                plan: table.scan_all(scans)?,
                rows: table.rows,
                bytes: table.decoded_bytes(),
                widest: table.row_width().widest,
                memory: None,
            });
        }
        let (plan, context) = (workarounds::for_embedded(plan)?, self.context());
        let memory = Arc::new(MemoryConsumer::new(KEPT_ROWS).register(context.memory_pool()));
        let overflow =
            Write { folder: self.resources.scratch.clone(), buffer_bytes: self.write_buffer(), will_sync: false };
        let tasks = execute_stream_partitioned(plan.clone(), context.clone())?.into_iter().map(|rows| {
            let (memory, overflow, context) = (memory.clone(), overflow.clone(), context.clone());
            async move {
                let rows = coalesced(rows, context.session_config().batch_size());
                let (held, rest) = hold_while_room(rows, &memory).await?;
                let file = match rest {
                    Some(rest) => overflow.write_file(rest, &context).await?,
                    None => None,
                };
                Ok((held, file))
            }
        });
        let (mut batches, mut files): (Vec<RecordBatch>, Vec<WrittenFile>) = Default::default();
        for (held, file) in self.watch(&plan, async { Ok(run_all(tasks).await?) }).await? {
            batches.extend(held);
            files.extend(file);
        }

        let spilled = Table::from_written(plan.schema(), &overflow.folder, files);
        let on_disk = Extent { rows: spilled.rows, bytes: spilled.decoded_bytes(), widest: spilled.row_width().widest };
        let Extent { rows, bytes, widest } = batches.iter().map(Extent::of).fold(on_disk, Add::add);
        let dealt: Vec<Vec<RecordBatch>> =
            (0..scans).map(|scan| batches.iter().skip(scan).step_by(scans).cloned().collect()).collect();
        let mut parts: Vec<Plan> = vec![MemorySourceConfig::try_new_exec(&dealt, plan.schema(), None)?];
        if spilled.rows > 0 {
            parts.push(spilled.scan_all(scans)?);
        }
        Ok(Kept { plan: plan::union(parts)?, rows, bytes, widest, memory: Some(memory) })
    }

    /// A scan's rows in memory, in its own partitions and order, unless they turn out not to fit.
    pub async fn hold(&self, scan: Plan) -> Result<Option<(Plan, Arc<MemoryReservation>)>> {
        let context = self.context();
        let memory = Arc::new(MemoryConsumer::new(KEPT_ROWS).register(context.memory_pool()));
        let tasks = execute_stream_partitioned(scan.clone(), context)?.into_iter().map(|rows| {
            let memory = memory.clone();
            async move {
                let (held, rest) = hold_while_room(rows, &memory).await?;
                Ok(rest.is_none().then_some(held))
            }
        });
        let Some(partitions) = run_all(tasks).await?.into_iter().collect::<Option<Vec<_>>>() else { return Ok(None) };
        Ok(Some((MemorySourceConfig::try_new_exec(&partitions, scan.schema(), None)?, memory)))
    }
}
