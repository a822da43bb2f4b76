//! What an upload may hold, and the errors that name each limit.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use crate::{
    error::{Code, Error, Result},
    words,
};

/// DuckDB writes Parquet pages of up to 100 MB.
const MIN_HELD_BYTES: u64 = 128 << 20;
/// A row may be this many times the field limit.
const FIELDS_PER_ROW: usize = 4;
/// However small the upload, it may decode to this much.
const FREE_EXPANSION_BYTES: u64 = 256 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub decompressed_bytes: u64,
    /// Decoded bytes for each byte that was sent.
    pub expansion: u64,
    pub columns: usize,
    pub field_bytes: usize,
    pub json_depth: usize,
    /// What a reader may have to hold at once, where the file and not the reader decides that.
    pub held_bytes: u64,
}

fn exceeded(detail: String) -> Error {
    Code::LimitExceeded.because(detail)
}

impl Limits {
    /// For a user's own files, read in the user's own process. These are the service's defaults on a 16 GiB machine.
    pub const WITHOUT_A_SERVICE: Self = Self {
        decompressed_bytes: 256 << 30,
        expansion: 10_000,
        columns: 10_000,
        field_bytes: 16 << 20,
        json_depth: 100,
        held_bytes: 2 << 30,
    };

    pub fn held_under(memory_limit: u64) -> u64 {
        (memory_limit / 4).max(MIN_HELD_BYTES)
    }

    /// For files whose columns were checked when they were registered, and that are never stored.
    pub fn of_a_scan(memory_limit: u64) -> Self {
        let (columns, field_bytes, json_depth) = (usize::MAX, usize::MAX / FIELDS_PER_ROW, usize::MAX);
        let held_bytes = Self::held_under(memory_limit);
        Self { decompressed_bytes: u64::MAX, expansion: u64::MAX, columns, field_bytes, json_depth, held_bytes }
    }

    pub fn row_bytes(&self) -> usize {
        self.field_bytes * FIELDS_PER_ROW
    }

    pub fn check_columns(&self, count: usize) -> Result<()> {
        if count <= self.columns {
            return Ok(());
        }
        Err(exceeded(format!("The file has more than {} columns, which is the limit (--max-columns).", self.columns)))
    }

    /// Fails if `bytes` is more than a reader may hold. The message starts with `what`, and ends with the sentence
    /// `cure`.
    pub fn check_held(&self, bytes: u64, what: impl FnOnce() -> String, cure: &str) -> Result<()> {
        if bytes <= self.held_bytes {
            return Ok(());
        }
        Err(exceeded(format!(
            "{} would take more than {} of memory at once, which is the limit under this --memory-limit. {cure}",
            what(),
            words::size(self.held_bytes)
        )))
    }

    /// The error for a field that is too large. Its message starts with `row`.
    pub fn field_too_large(&self, row: &str, hint: &str) -> Error {
        let limit = words::size(self.field_bytes as u64);
        exceeded(format!("{row} has a field over {limit}, or is four times that in all (--max-field-size).{hint}"))
    }
}

/// The decoded bytes that one pass over an upload's parts may still read.
#[derive(Clone)]
pub struct Budget {
    limits: Limits,
    sent_bytes: u64,
    used: Arc<AtomicU64>,
}

impl Budget {
    pub fn new(limits: Limits, sent_bytes: u64) -> Self {
        Self { limits, sent_bytes, used: Arc::default() }
    }

    pub fn spend(&self, bytes: u64) -> Result<()> {
        let used = self.used.fetch_add(bytes, Ordering::Relaxed).saturating_add(bytes);
        let Limits { decompressed_bytes, expansion, .. } = self.limits;
        if used > decompressed_bytes {
            return Err(exceeded(format!(
                "Decompressed, the upload is larger than {}, which is the limit (--max-decompressed-size).",
                words::size(decompressed_bytes)
            )));
        }
        if used > self.sent_bytes.saturating_mul(expansion).max(FREE_EXPANSION_BYTES) {
            return Err(exceeded(format!(
                "The upload is {}, and decodes to more than {} times that, which is the limit (--max-expansion).",
                words::size(self.sent_bytes),
                words::count(expansion)
            )));
        }
        Ok(())
    }
}
