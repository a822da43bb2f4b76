//! A join to a small side whose keys are unique needs no profile to be planned: no key can make it explode, and
//! dealt out in runs it is level. So its large side is not kept. It streams on into the next step, has its keys
//! counted as they pass, and is profiled from those counts when it has run.
//!
//! A join does not stream if it preserves the small side, has a condition beside its keys or `drop_keys`, lies under a
//! `LIMIT` that could leave rows unread, or has rows of very different sizes.

use std::sync::{Arc, MutexGuard, PoisonError};

use datafusion::common::{Column, runtime::SpawnedTask};
use futures::future::try_join_all;
use unskew_core::{
    error::Result,
    skew::{
        Side, choose,
        report::{StepName, Strategy, keys::MAX_EXPORTED_KEYS},
        trace::Trace,
    },
};

use super::{Pipeline, Place, Resolved, Settings};
use crate::native::{
    engine::{
        Engine,
        local::{
            begun::{Begun, Seen},
            census::Census,
            lookup::{Loaded, Small},
        },
    },
    mitigation::join::{Join, Model, broadcast},
    profile::{Cache, Source},
};

/// Fewer rows cost little to keep, and their keys are then reported before they are joined.
const MIN_STREAMED_ROWS: u64 = 1 << 12;
/// One thread builds a table. For so many rows that leaves the others time for a pass over their keys.
const SURVEYED_EARLY_ROWS: u64 = 1 << 16;
/// Of the large side to the small one.
const MIN_RATIO: u64 = 2;
/// The tables of all joins that are under way take at most this part of the job's memory.
const MEMORY_SHARE: u64 = 8;
/// Tables within this part may stay beside another step's.
const TRIFLING_SHARE: u64 = 64;

#[derive(Default)]
pub(super) struct Streams {
    running: Vec<Streaming>,
    /// No later step depends on these profiles, so they are made meanwhile.
    settling: Vec<SpawnedTask<Result<()>>>,
}

/// A join that is running or has run, and is still to be profiled.
struct Streaming {
    join: Join,
    small: Side,
    census: Arc<Census>,
    name: StepName,
}

impl Pipeline {
    fn streams(&self) -> MutexGuard<'_, Streams> {
        self.shared.streams.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The side that the other can stream past, loaded. The other is then begun, and its sizes are lower bounds.
    /// An input `holds_memory` if it is a step that keeps hash tables or shuffled rows while it runs.
    pub(super) async fn load_small_side(
        &self,
        join: &mut Join,
        place: Place<'_>,
        holds_memory: bool,
    ) -> Result<Option<(Side, Small)>> {
        let Settings { join: request, terms, .. } = &*self.settings;
        let is_wanted = matches!(request.strategy, Strategy::Auto | Strategy::Broadcast)
            && request.drop_keys.is_none()
            && terms.broadcast_limit > 0;
        // Under a limit not all keys would pass.
        let is_safe = !(place.is_limited || place.must_wait && holds_memory);
        if !(is_wanted && is_safe && Side::BOTH.iter().any(|&side| join.can_hold(side))) {
            return Ok(None);
        }
        let taken: u64 = self.streams().running.iter().map(|own| own.join.table_bytes(own.small)).sum();
        let room = terms.memory / if holds_memory { TRIFLING_SHARE } else { MEMORY_SHARE };
        let Some(small) = self.find_small_side(join, room.saturating_sub(taken)).await? else { return Ok(None) };
        let side = join.sides[small].clone();
        let side = if side.is_stored() { side.held(&self.engine).await? } else { side.kept(&self.engine).await? };
        let surveyed = async {
            if side.rows >= SURVEYED_EARLY_ROWS {
                self.profiler().surveyed(side.clone()).await
            } else {
                Ok(side.clone())
            }
        };
        let table;
        (table, join.sides[small]) = futures::try_join!(side.load(&self.engine, join.nulls_match), surveyed)?;
        Ok((join.kind.is_existence_join() || !table.has_repeats()).then_some((small, table)))
    }

    /// Reads both sides in step, until one has ended and the other has shown itself to be much larger.
    async fn find_small_side(&self, join: &mut Join, room: u64) -> Result<Option<Side>> {
        let [left, right] = join.sides.each_ref().map(|side| side.begin(&self.engine));
        let (mut begun, mut rows) = ([left?, right?], MIN_STREAMED_ROWS);
        let small = loop {
            let seen = try_join_all(begun.iter_mut().zip(&join.sides).map(|(own, side)| self.read_to(own, side, rows)));
            let seen = seen.await?;
            join.sides.iter_mut().zip(&seen).for_each(|(side, seen)| side.set_extent(seen.extent));
            let needed = |small: Side| (seen[small].extent.rows * MIN_RATIO).max(MIN_STREAMED_ROWS);
            let is_outgrown = |small: Side| seen[small.other()].extent.rows >= needed(small);
            let may_be_small = |&side: &Side| {
                join.can_hold(side)
                    && join.sides[side].bytes <= self.settings.terms.broadcast_limit
                    && join.table_bytes(side) <= room
                    && (is_outgrown(side) || !seen[side.other()].is_all)
            };
            let candidates: Vec<Side> = Side::BOTH.into_iter().filter(may_be_small).collect();
            let ended = candidates.iter().copied().find(|&side| seen[side].is_all);
            match ended {
                // Such rows are weighed, which takes a pass over all their columns.
                _ if join.sides.iter().any(Source::has_uneven_rows) => break None,
                // Only a profile can tell beforehand whether the output is over the limit.
                _ if join.sides.iter().any(|side| side.rows > self.settings.max_output_rows) => break None,
                Some(small) if is_outgrown(small) => break Some(small),
                _ if candidates.is_empty() || seen.iter().any(|own| own.is_full) => break None,
                _ => rows = ended.map_or(rows * 2, needed),
            }
        };
        for (side, begun) in join.sides.iter_mut().zip(begun) {
            begun.into_iter().for_each(|begun| side.resume(begun));
        }
        Ok(small)
    }

    async fn read_to(&self, begun: &mut Option<Begun>, side: &Source, rows: u64) -> Result<Seen> {
        match begun {
            Some(begun) => begun.read_to(rows, &self.engine).await,
            None => Ok(Seen { extent: side.extent(), is_all: true, is_full: false }),
        }
    }

    pub(super) async fn stream(
        &self,
        mut join: Join,
        (small, table): (Side, Small),
        name: StepName,
        columns: Vec<(String, Column)>,
        earlier: Vec<Source>,
    ) -> Result<Resolved> {
        self.begin_settling().await?;
        join.sides[small] = join.sides[small].loaded(&self.engine, &table)?;
        let large = &join.sides[small.other()];
        let census = Arc::new(large.census(&self.engine, &table)?);
        let mut wiring = self.wiring();
        let plan = broadcast::streamed(&join, small, Loaded { table, census: census.clone() }, &mut wiring)?;
        self.trace.begun(name.clone(), wiring.stages, large.is_stored().then_some(large.rows * 2));
        self.streams().running.push(Streaming { join, small, census, name });
        self.resolved(plan, columns, earlier)
    }

    /// Starts on the profiles of the streamed joins that have run.
    pub(super) async fn begin_settling(&self) -> Result<()> {
        let ended: Vec<Streaming> = self.streams().running.extract_if(.., |own| own.census.is_complete()).collect();
        let bytes: u64 = ended.iter().map(|own| own.join.table_bytes(own.small)).sum();
        let tasks = ended.into_iter().map(|own| {
            let (engine, cache) = (self.engine.clone(), self.cache.clone());
            SpawnedTask::spawn(own.settle(engine, cache, self.settings.clone(), self.trace.clone()))
        });
        self.streams().settling.extend(tasks);
        if bytes > self.settings.terms.memory / TRIFLING_SHARE { self.finish_settling().await } else { Ok(()) }
    }

    async fn finish_settling(&self) -> Result<()> {
        let tasks = std::mem::take(&mut self.streams().settling);
        self.timed(try_join_all(tasks.into_iter().map(async |task| task.join_unwind().await?))).await.map(drop)
    }

    /// Completes the reports of the streamed joins that have run.
    pub async fn settle(&self) -> Result<()> {
        self.begin_settling().await?;
        self.finish_settling().await
    }
}

impl Streaming {
    /// Records what any other step does before it runs.
    async fn settle(self, engine: Engine, cache: Cache, settings: Arc<Settings>, trace: Arc<Trace>) -> Result<()> {
        let Self { mut join, small, census, name } = self;
        if let Some(counted) = census.take()? {
            join.sides[small.other()] = join.sides[small.other()].counted(counted);
        }
        if let large = &join.sides[small.other()]
            && large.has_uneven_rows()
        {
            trace.warn(format!(
                "In step {}, the rows of {} differ widely in size, but their bytes were not counted by key, since they went straight into a broadcast join. To count them, set `broadcast_limit` to 0.",
                name.number, large.name
            ));
        }
        let profile = settings.profiler(&engine, &cache).profile(&join.sides.each_ref()).await?;
        let (model, terms) = (Model::new(&join, &profile), settings.terms_for(&settings.join));
        let chosen = choose(settings.join.strategy, join.offers(&model, &terms), &join.situation(&model), &terms)?;
        trace.settled(join.step_keys(name, &model), model.report(MAX_EXPORTED_KEYS).hot_keys, chosen.decision);
        model.check_output(settings.max_output_rows, true)
    }
}
