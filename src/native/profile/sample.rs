//! Some of an input's rows, drawn evenly and the same each time.

use datafusion::{
    arrow::{array::RecordBatch, compute::concat_batches},
    logical_expr::lit,
};
use unskew_core::error::Result;

use super::Source;
use crate::native::engine::{
    Engine,
    operators::{
        Operator,
        tie::{TIE, Tie},
    },
    plan::{self, Plan, column},
};

/// A range then gets its share of the rows to within about 5%.
const ROWS_PER_RANGE: u64 = 2048;
pub const MAX_ROWS: u64 = 1 << 20;

pub struct Sample {
    pub rows: RecordBatch,
    /// How many rows each stands for.
    pub stride: f64,
}

/// Adds each row's [`TIE`].
pub fn tied(rows: Plan, columns: &[String], seed: u64) -> Result<Plan> {
    Ok(Operator::Tie(Tie { columns: columns.to_vec(), seed }).over(rows)?)
}

/// Enough to cut the rows into so many ranges.
pub fn rows_for_ranges(ranges: usize) -> u64 {
    (ranges as u64 * ROWS_PER_RANGE).min(MAX_ROWS)
}

impl Source {
    /// How many rows each stands for in a sample of about `wanted`, or of as many as there is room for.
    pub fn stride(&self, wanted: u64, memory: u64) -> f64 {
        let room = memory / 32 / (self.row_bytes() + 64);
        (self.rows as f64 / wanted.min(room).max(1) as f64).max(1.0)
    }

    /// Of `rows`, which are read from this. Each has the [`TIE`] that [`tied`] gives it for all its columns.
    pub async fn sample(&self, engine: &Engine, rows: Plan, wanted: u64, seed: u64) -> Result<Sample> {
        let (stride, columns) = (self.stride(wanted, engine.resources.memory as u64), plan::names(&rows));
        // Drawn by the low bits, as ties that were all low would cut a run of equal rows near its start.
        let (low_bits, highest) = (column(TIE) & lit(u64::from(u32::MAX)), (f64::from(u32::MAX) / stride) as u64);
        let drawn = plan::filter(tied(rows, &columns, seed)?, &low_bits.lt_eq(lit(highest)))?;
        let batches = engine.collect(drawn.clone()).await?;
        Ok(Sample { rows: concat_batches(&drawn.schema(), &batches)?, stride })
    }
}
