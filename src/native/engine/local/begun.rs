//! Runs a plan just far enough to tell whether it is large, and lets another go on from there.

use std::{
    collections::VecDeque,
    fmt,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use datafusion::{
    arrow::array::RecordBatch,
    common::{self, internal_datafusion_err},
    execution::{
        SendableRecordBatchStream, TaskContext,
        memory_pool::{MemoryConsumer, MemoryReservation},
    },
    physical_plan::{
        DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, execute_stream_partitioned,
        stream::RecordBatchStreamAdapter,
    },
};
use futures::{StreamExt, TryStreamExt, stream};
use unskew_core::error::Result;

use super::run_all;
use crate::{
    data::size::Extent,
    native::engine::{
        Engine,
        memory::{KEPT_ROWS, held_bytes},
        plan::{self, Plan},
        workarounds,
    },
};

struct Task {
    read: VecDeque<RecordBatch>,
    memory: MemoryReservation,
    /// `None` once it has ended.
    rest: Option<SendableRecordBatchStream>,
}

/// Of the rows read so far.
#[derive(Clone, Copy, Default)]
pub struct Seen {
    pub extent: Extent,
    pub is_all: bool,
    /// There is no room for more.
    pub is_full: bool,
}

pub struct Begun {
    plan: Plan,
    tasks: Vec<Task>,
    seen: Arc<Mutex<Seen>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Task {
    async fn read_to(mut self, rows: u64, seen: Arc<Mutex<Seen>>) -> common::Result<Self> {
        let is_enough = || {
            let seen = lock(&seen);
            seen.is_full || seen.extent.rows >= rows
        };
        while let Some(rest) = self.rest.as_mut().filter(|_| !is_enough()) {
            let Some(batch) = rest.try_next().await? else { return Ok(Self { rest: None, ..self }) };
            let (extent, is_full) = (Extent::of(&batch), self.memory.try_grow(held_bytes(&batch)).is_err());
            self.read.push_back(batch);
            let mut seen = lock(&seen);
            (seen.extent, seen.is_full) = (seen.extent + extent, seen.is_full || is_full);
        }
        Ok(self)
    }
}

impl Begun {
    pub fn new(plan: Plan, engine: &Engine) -> Result<Self> {
        let (plan, context) = (workarounds::for_embedded(plan)?, engine.context());
        let task = |rows| Task {
            read: VecDeque::new(),
            memory: MemoryConsumer::new(KEPT_ROWS).register(context.memory_pool()),
            rest: Some(rows),
        };
        let tasks = execute_stream_partitioned(plan.clone(), context.clone())?.into_iter().map(task).collect();
        Ok(Self { plan, tasks, seen: Arc::default() })
    }

    /// Reads on until it has at least so many rows, or all, or no more room.
    pub async fn read_to(&mut self, rows: u64, engine: &Engine) -> Result<Seen> {
        let tasks = std::mem::take(&mut self.tasks).into_iter().map(|task| task.read_to(rows, self.seen.clone()));
        self.tasks = engine.watch(&self.plan, async { Ok(run_all(tasks).await?) }).await?;
        Ok(Seen { is_all: self.tasks.iter().all(|task| task.rest.is_none()), ..*lock(&self.seen) })
    }

    /// Gives all the rows, from the first. It can be run once.
    pub fn into_plan(self) -> Plan {
        let properties = plan::properties(self.plan.schema(), Partitioning::UnknownPartitioning(self.tasks.len()));
        Arc::new(Resumed {
            running: self.tasks.iter().any(|task| task.rest.is_some()).then_some(self.plan),
            tasks: Mutex::new(self.tasks.into_iter().map(Some).collect()),
            properties,
        })
    }
}

/// A leaf, so that nothing rewrites the plan that is already running.
pub struct Resumed {
    /// `None` if it has ended, and its meters were read.
    pub running: Option<Plan>,
    tasks: Mutex<Vec<Option<Task>>>,
    properties: Arc<PlanProperties>,
}

impl fmt::Debug for Resumed {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Resumed")
    }
}

impl DisplayAs for Resumed {
    fn fmt_as(&self, _: DisplayFormatType, formatter: &mut fmt::Formatter) -> fmt::Result {
        fmt::Debug::fmt(self, formatter)
    }
}

impl ExecutionPlan for Resumed {
    plan::plain_node!("Resumed");

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> common::Result<Plan> {
        Ok(self)
    }

    fn execute(&self, task: usize, _: Arc<TaskContext>) -> common::Result<SendableRecordBatchStream> {
        let Task { read, memory, rest } = lock(&self.tasks)[task]
            .take()
            .ok_or_else(|| internal_datafusion_err!("a streamed input was read twice"))?;
        let read = read.into_iter().map(move |batch| {
            memory.shrink(held_bytes(&batch).min(memory.size()));
            Ok(batch)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            stream::iter(read).chain(stream::iter(rest).flatten()),
        )))
    }
}
