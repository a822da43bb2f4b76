//! Walks a logical plan from the leaves up, and replaces each part that gathers rows with a mitigated one.
//!
//! At each step the inputs are run and kept, unless they only read a dataset, are combined or [stream](streaming). So keys
//! are profiled as they reach the step, after filters and earlier joins, and no step runs twice. The last step
//! is left unrun, for the caller to write out.

mod aggregate;
mod join;
mod measure;
mod settings;
mod sort;
mod steps;
mod streaming;
mod subqueries;
mod window;

use std::{
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Instant,
};

use datafusion::{
    common::{
        Column,
        tree_node::{Transformed, TreeNode, TreeNodeRecursion},
    },
    logical_expr::{Expr, LogicalPlan},
};
use futures::{FutureExt, future::BoxFuture};
use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::{
        StepLimits, StrategyRequest,
        report::{StepKind, StepName},
        trace::{Phase, Trace},
    },
};

pub use self::{
    join::join_kind,
    measure::measure,
    settings::Settings,
    steps::{count_steps, kind_of},
    window::partition_keys,
};
use super::mitigation::drop_keys;
use crate::{
    data::keys::keys_of,
    native::{
        engine::{Engine, Pace, plan::Plan, sealed::seal},
        mitigation::{Chosen, wiring::Wiring},
        profile::{Cache, Profiled, Profiler, Source},
        query::spark::landmarks::line_of,
    },
};

pub struct Pipeline<'a> {
    engine: &'a Engine,
    cache: &'a Cache,
    settings: &'a Settings,
    trace: &'a Arc<Trace>,
    /// In a dry run, the steps with keys that are still to come.
    keyed_steps_left: Option<AtomicUsize>,
    /// Of the step that is being resolved.
    line: Mutex<Option<usize>>,
    streams: Mutex<streaming::Streams>,
}

/// Where a node stands.
#[derive(Clone, Copy, Default)]
struct Place<'a> {
    parent: Option<&'a LogicalPlan>,
    /// Whether its rows become the job's, in their order.
    is_result: bool,
    /// Whether a limit may leave some of its rows unread.
    is_limited: bool,
    /// Whether other steps run before its rows are read.
    must_wait: bool,
}

/// A plan whose steps are all replaced.
pub struct Resolved {
    pub plan: LogicalPlan,
    /// The kept rows that it reads, which count against memory until it has run.
    _sources: Vec<Source>,
}

impl<'a> Pipeline<'a> {
    /// Once the resolved plan has run, the reports are completed by [`Self::settle`].
    pub async fn resolve(
        plan: &LogicalPlan,
        engine: &'a Engine,
        cache: &'a Cache,
        settings: &'a Settings,
        trace: &'a Arc<Trace>,
    ) -> Result<(Self, Resolved)> {
        let keyed_steps = steps::count(plan, steps::shuffles_by_key)?;
        let keyed_steps_left = (settings.dry_run && keyed_steps > 0).then(|| keyed_steps.into());
        let (line, streams) = Default::default();
        let pipeline = Self { engine, cache, settings, trace, keyed_steps_left, line, streams };
        match pipeline.visit(plan, Place { is_result: true, ..Place::default() }).await {
            Ok(resolved) => Ok((pipeline, resolved)),
            // The steps that have run belong in the reports all the same.
            Err(error) => {
                let _ = pipeline.settle().await;
                Err(error)
            }
        }
    }
}

impl Pipeline<'_> {
    /// A dry run leaves its last step with keys unrun, which is how users look into a join that explodes.
    fn is_past_last_run(&self) -> bool {
        self.keyed_steps_left.as_ref().is_some_and(|left| left.load(Relaxed) == 0)
    }

    fn visit<'a>(
        &'a self,
        plan: &'a LogicalPlan,
        place @ Place { parent, is_result, is_limited, must_wait }: Place<'a>,
    ) -> BoxFuture<'a, Result<Resolved>> {
        async move {
            let (mut inputs, mut sources) = (Vec::new(), Vec::new());
            for (index, input) in plan.inputs().into_iter().enumerate() {
                // A window wants to see the filter above it, past a projection that only drops columns.
                let is_transparent = matches!((plan, input), (LogicalPlan::Projection(projection), LogicalPlan::Window(_))
                    if projection.expr.iter().all(|expr| expr.try_as_col().is_some()));
                let is_result = is_result && matches!(plan, LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_));
                let is_limited = kind_of(plan).is_none() && (is_limited || matches!(plan, LogicalPlan::Limit(_) | LogicalPlan::Sort(_)));
                let must_wait = must_wait && kind_of(plan).is_none() || steps::follow_input(plan, index)?;
                let parent = if is_transparent { parent } else { Some(plan) };
                let resolved = self.visit(input, Place { parent, is_result, is_limited, must_wait }).await?;
                inputs.push(resolved.plan);
                sources.extend(resolved._sources);
            }
            let mut inputs = inputs.into_iter();
            let node = self.with_subquery_values(plan.clone()).await?;
            let node = node.map_children(|old| Ok(Transformed::yes(inputs.next().unwrap_or(old))))?.data;
            let is_skipped = self.is_past_last_run();
            if let Some(left) = self.keyed_steps_left.as_ref().filter(|_| steps::shuffles_by_key(&node)) {
                left.fetch_sub(1, Relaxed);
            }
            *self.line() = kind_of(&node).and_then(|kind| line_of(&self.settings.landmarks, kind, plan));
            match (&node, kind_of(&node)) {
                (_, Some(kind)) if is_skipped => {
                    self.trace.warn(format!("Not checked: the {kind} after step {}, which a dry run does not run.", self.trace.steps_begun()));
                    Ok(Resolved { plan: node, _sources: sources })
                }
                (LogicalPlan::Sort(node), Some(_)) => self.sort(node, is_result, sources).await,
                (LogicalPlan::Join(node), Some(_)) => self.join(node, place, sources).await,
                (LogicalPlan::Aggregate(node), Some(_)) => self.aggregate(node, sources).await,
                (LogicalPlan::Window(node), Some(_)) => self.window(node, parent, sources).await,
                _ => Ok(Resolved { plan: node, _sources: sources }),
            }
        }
        .boxed()
    }

    fn profiler(&self) -> Profiler<'_> {
        self.settings.profiler(self.engine, self.cache)
    }

    fn terms(&self, request: &StrategyRequest) -> StepLimits {
        self.settings.terms_for(request)
    }

    async fn open(&self, input: &LogicalPlan, prefix: &str, keys: &[Expr]) -> Result<Source> {
        Source::open(self.engine, input, self.begin(input)?, prefix, keys).await
    }

    /// Once a step's inputs have run, lets go of what they read.
    async fn release(&self, earlier: Vec<Source>) -> Result<()> {
        drop(earlier);
        self.begin_settling().await
    }

    /// Notes that an input is about to be run, and gives its name.
    fn begin(&self, input: &LogicalPlan) -> Result<String> {
        let mut tables = Vec::new();
        input.apply(|node| {
            if let LogicalPlan::TableScan(scan) = node {
                tables.push(scan.table_name.table().to_owned());
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        let name = if tables.is_empty() { "values".into() } else { tables.iter().unique().join(" + ") };
        if self.trace.steps_begun() > 0 {
            self.trace.set_phase(Phase::Executing);
        }
        Ok(name)
    }

    async fn profiling<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.trace.set_phase(Phase::Profiling);
        self.timed(work).await
    }

    async fn timed<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let start = Instant::now();
        let outcome = work.await;
        self.trace.add_profile_time(start.elapsed());
        outcome
    }

    async fn profile(&self, sources: &[Source]) -> Result<Profiled> {
        self.profiling(self.profiler().profile_with_bytes(&sources.iter().collect_vec())).await
    }

    /// Applies `drop_keys` to `sources`, and gives the profile of what is left if that is another.
    async fn drop_keys(
        &self,
        request: &StrategyRequest,
        sources: &mut [Source],
        before: &Profiled,
    ) -> Result<Option<Profiled>> {
        let Some(drop_keys) = &request.drop_keys else { return Ok(None) };
        let listed = drop_keys::resolve(drop_keys, before)?;
        sources.iter_mut().for_each(|source| *source = drop_keys::apply(drop_keys, source, &listed));
        let after = self.profile(sources).await?;
        let (dropped, names) = (keys_of(listed.columns()), sources.iter().map(|source| &*source.name).collect_vec());
        self.trace.warn(drop_keys.warning(&dropped, &names, before, &after));
        self.trace.dropped(dropped);
        Ok(Some(after))
    }

    fn name(&self, step: StepKind, label: String) -> StepName {
        StepName { step, number: self.trace.steps_begun() + 1, label, line: *self.line() }
    }

    fn line(&self) -> MutexGuard<'_, Option<usize>> {
        self.line.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Builds the chosen plan, as a logical one that exposes its columns under their old names.
    async fn finish<'a>(
        &'a self,
        chosen: Chosen<'a>,
        columns: Vec<(String, Column)>,
        sources: Vec<Source>,
    ) -> Result<Resolved> {
        let plan = self.engine.pace(self.build(chosen).await?, Pace::OneByOne);
        self.resolved(plan, columns, sources)
    }

    async fn build<'a>(&'a self, chosen: Chosen<'a>) -> Result<Plan> {
        let assemble = (chosen.build)(self.engine).await?;
        let mut wiring = self.wiring();
        let plan = assemble(&mut wiring)?;
        self.trace.decided(chosen.decision, wiring.stages);
        Ok(plan)
    }

    fn wiring(&self) -> Wiring<'_> {
        Wiring {
            engine: self.engine,
            partitions: self.settings.terms.partitions,
            seed: self.settings.seed,
            first_stage: self.trace.stages_made(),
            stages: Vec::new(),
        }
    }

    fn resolved(&self, plan: Plan, columns: Vec<(String, Column)>, sources: Vec<Source>) -> Result<Resolved> {
        let name = format!("step {}", self.trace.steps_begun());
        Ok(Resolved { plan: seal(&name, plan, columns)?, _sources: sources })
    }
}
