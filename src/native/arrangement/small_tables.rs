//! Reads a query's small filtered tables before its joins are ordered, and side by side.
//!
//! That tells what share of the rows each lets through. The joins then use those same rows.

use datafusion::{
    common::runtime::SpawnedTask,
    logical_expr::{Expr, LogicalPlan},
};
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use unskew_core::error::Result;

use super::{join_tree::JoinTree, scanned_tables};
use crate::{
    data::size::Extent,
    native::{
        engine::{
            Engine,
            inspect::{has_subquery, input_name, scanned},
            sealed::keep_sealed,
            table::Table,
        },
        query,
    },
};

/// One table that is read beforehand takes at most this part of the job's memory.
pub const TABLE_MEMORY_SHARE: u64 = 64;
/// All of them together take at most this part.
const TOTAL_MEMORY_SHARE: u64 = 16;
/// A table with more rows than this is left to stream, if it is among the largest of its joins.
const ALWAYS_SMALL_ROWS: u64 = 100_000;

/// A small filtered table that has been read.
pub struct Read {
    pub input: LogicalPlan,
    pub kept: LogicalPlan,
    pub rows: u64,
}

/// The dataset that an input reads, and whether it is filtered, if the input does no more than that.
pub fn plain_table(input: &LogicalPlan) -> Option<(Extent, bool)> {
    match input {
        _ if has_subquery(input) || input.expressions().iter().any(Expr::is_volatile) => None,
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => plain_table(input.inputs()[0]),
        LogicalPlan::Filter(filter) => plain_table(&filter.input).map(|(table, _)| (table, true)),
        _ => scanned::<Table>(input).map(|table| (table.extent_of(input.schema().as_arrow()), false)),
    }
}

pub fn largest_table(input: &LogicalPlan) -> Result<u64> {
    Ok(scanned_tables(input)?.iter().map(|table| table.rows).max().unwrap_or(0))
}

/// A tree is left alone unless one of its tables has `least_rows`.
pub async fn read_small_tables(trees: &[JoinTree], least_rows: u64, engine: &Engine) -> Result<Vec<Read>> {
    let [most_bytes, mut room] =
        [TABLE_MEMORY_SHARE, TOTAL_MEMORY_SHARE].map(|share| engine.resources.memory as u64 / share);
    let mut wanted: Vec<LogicalPlan> = Vec::new();
    for tree in trees {
        let largest = tree.inputs.iter().map(largest_table).fold_ok(0, u64::max)?;
        for input in tree.inputs.iter().filter(|_| largest >= least_rows) {
            let Some((table, true)) = plain_table(input) else { continue };
            let is_small = table.rows <= ALWAYS_SMALL_ROWS.max(largest / 2) && table.bytes <= most_bytes.min(room);
            if is_small && !wanted.contains(input) {
                room -= table.bytes;
                wanted.push(input.clone());
            }
        }
    }
    let read = |input: LogicalPlan| {
        let engine = engine.clone();
        let task = SpawnedTask::spawn(async move {
            let (kept, extent) = keep_sealed(&engine, &input_name(&input)?, &query::runnable(input.clone())?).await?;
            Result::<_>::Ok(Read { input, kept, rows: extent.rows })
        });
        async { task.join_unwind().await? }
    };
    stream::iter(wanted).map(read).buffered(engine.resources.threads * 2).try_collect().await
}
