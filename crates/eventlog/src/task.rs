//! One attempt at one task, and the form in which a stage's tasks are stored.

use std::{
    cell::RefCell,
    io::{BufWriter, Write},
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use unskew_core::error::Result;
use utoipa::ToSchema;
use zstd::zstd_safe::{CCtx, CParameter, ResetDirective, get_error_name};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = TaskStatus)]
pub enum Status {
    #[default]
    Succeeded,
    Failed,
    Killed,
    /// When the log ends.
    Running,
}

fn is_unset<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Fields from `attempt` on are left out when they are zero or false.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Task {
    /// As in Spark's UI. It is the shuffle partition's number, unless adaptive execution merged or split those.
    pub index: u32,
    /// Read from shuffles and files.
    pub records: u64,
    pub bytes: u64,
    /// Its run time on the executor. Without that, the time from its launch to its end, or to the log's.
    pub ms: u32,
    pub status: Status,
    /// After the stage's start.
    pub start_ms: u32,
    /// From its launch to its end.
    pub duration_ms: u32,
    #[schema(value_type = String)]
    pub executor: Arc<str>,
    #[schema(value_type = String)]
    pub host: Arc<str>,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub attempt: u16,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub speculative: bool,
    /// It never finished, so `records` and `bytes` are what was shuffled less what other tasks read.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub estimated: bool,
    /// Spark's reason or the exception's class, and never its message.
    #[serde(default, skip_serializing_if = "is_unset")]
    #[schema(value_type = Option<String>)]
    pub error: Option<Arc<str>>,
    /// The rows that the stage's largest join gave.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub joined_records: u64,
    /// To a shuffle or to files.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub written_records: u64,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub spilled_bytes: u64,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub cpu_ms: u32,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub gc_ms: u32,
    #[serde(default, skip_serializing_if = "is_unset")]
    pub fetch_wait_ms: u32,
}

impl Task {
    pub fn has_succeeded(&self) -> bool {
        self.status == Status::Succeeded
    }

    /// Whether a join made many times the rows that it read.
    pub fn explodes(&self) -> bool {
        self.joined_records >= 10 * self.records.max(1000)
    }

    pub fn end_ms(&self) -> u32 {
        self.start_ms.saturating_add(self.duration_ms)
    }
}

/// JSON lines under zstd.
pub fn pack<'a>(tasks: impl Iterator<Item = &'a Task>) -> Result<Vec<u8>> {
    thread_local! {
        /// Making one takes longer than packing a small stage.
        static CONTEXT: RefCell<CCtx<'static>> = RefCell::default();
    }
    CONTEXT.with_borrow_mut(|context| {
        // A stage that failed to pack has left its frame open.
        context.reset(ResetDirective::SessionOnly).map_err(|code| std::io::Error::other(get_error_name(code)))?;
        let mut encoder = zstd::Encoder::with_context(Vec::new(), context);
        encoder.set_parameter(CParameter::CompressionLevel(1))?;
        let mut lines = BufWriter::new(encoder);
        for task in tasks {
            serde_json::to_writer(&mut lines, task)?;
            lines.write_all(b"\n")?;
        }
        Ok(lines.into_inner().map_err(|error| error.into_error())?.finish()?)
    })
}

pub fn unpack(packed: &[u8]) -> Result<impl Iterator<Item = Result<Task>>> {
    let lines = std::io::BufReader::new(zstd::Decoder::with_buffer(packed)?);
    Ok(serde_json::Deserializer::from_reader(lines).into_iter().map(|task| Ok(task?)))
}
