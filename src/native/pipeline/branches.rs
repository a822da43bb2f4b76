//! Runs the independent parts of a plan side by side: the inputs of a join or a union, and scalar subqueries.
//!
//! A step over little data leaves most cores idle, since it mostly plans, and reads one row group. Over more data one
//! step fills them all, and has the job's memory to itself.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Instant,
};

use datafusion::{common::runtime::SpawnedTask, logical_expr::LogicalPlan};
use futures::{StreamExt, TryStreamExt, future::BoxFuture, stream};
use itertools::Itertools;
use unskew_core::{error::Result, skew::trace::Trace};

use super::{Pipeline, count_steps};
use crate::native::{arrangement::scanned_tables, engine::batches::MAX_BATCH_ROWS};

/// Parts run side by side only if all the columns that they read fit in this part of the job's memory.
const MEMORY_SHARE: u64 = 64;

impl Pipeline {
    fn may_overlap(&self, plans: &[&LogicalPlan]) -> Result<bool> {
        let resources = &self.engine.resources;
        // A job in smaller batches has outgrown its memory before, and a dry run stops after a number of steps.
        let has_room = resources.threads > 1 && resources.max_batch_rows == MAX_BATCH_ROWS;
        if plans.len() < 2 || !has_room || !resources.is_local() || self.settings.dry_run {
            return Ok(false);
        }
        let mut tables = plans.iter().map(|plan| scanned_tables(plan)).flatten_ok();
        Ok(tables.fold_ok(0, |bytes, table| bytes + table.bytes)? <= resources.memory as u64 / MEMORY_SHARE)
    }

    /// Does `work` for each plan, given its index. The steps get the same numbers whether or not the plans take turns.
    /// `is_busy` says whether a plan with so many steps runs anything yet.
    pub(super) async fn for_each<Done: Send + 'static>(
        &self,
        plans: &[&LogicalPlan],
        is_busy: fn(usize) -> bool,
        work: impl Fn(Self, usize) -> BoxFuture<'static, Result<Done>> + Sync,
    ) -> Result<Vec<Done>> {
        let steps: Vec<usize> = plans.iter().map(|plan| count_steps(plan)).try_collect()?;
        let busy = plans.iter().zip(&steps).filter(|(_, own)| is_busy(**own)).map(|(plan, _)| *plan).collect_vec();
        let overlaps = self.may_overlap(&busy)?;
        let branches = steps.iter().enumerate().map(|(index, &steps)| (work(self.branch(steps), index), steps));
        let start = |(branch, steps): (BoxFuture<'static, Result<Done>>, usize)| -> BoxFuture<'static, Result<Done>> {
            if !(overlaps && is_busy(steps)) {
                return branch;
            }
            let task = SpawnedTask::spawn(branch);
            Box::pin(async { task.join_unwind().await? })
        };
        let at_once = if overlaps { self.engine.resources.threads + 1 } else { 1 };
        let started: futures::stream::BoxStream<'_, _> = Box::pin(stream::iter(branches.collect_vec()).map(start));
        started.buffered(at_once).try_collect().await
    }
}

/// Adds up the time during which any step is being profiled.
#[derive(Default)]
pub(super) struct ProfileClock {
    /// How many are being profiled, and since when there has been one.
    running: Mutex<Option<(usize, Instant)>>,
}

impl ProfileClock {
    pub async fn time<T>(&self, trace: &Arc<Trace>, work: impl Future<Output = T>) -> T {
        let running = || self.running.lock().unwrap_or_else(PoisonError::into_inner);
        running().get_or_insert_with(|| (0, Instant::now())).0 += 1;
        let outcome = work.await;
        let ended = running().take_if(|(count, _)| {
            *count -= 1;
            *count == 0
        });
        ended.into_iter().for_each(|(_, since)| trace.add_profile_time(since.elapsed()));
        outcome
    }
}
