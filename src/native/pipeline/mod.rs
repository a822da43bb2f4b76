//! Walks a logical plan from the leaves up, and replaces each part that gathers rows with a mitigated one.
//!
//! At each step the inputs are run and kept, unless they only read a dataset, are combined or [stream](streaming). So keys
//! are profiled as they reach the step, after filters and earlier joins, and no step runs twice. The last step
//! is left unrun, for the caller to write out.

mod aggregate;
mod branches;
mod join;
mod measure;
mod place;
mod settings;
mod sort;
mod steps;
mod streaming;
mod subqueries;
mod window;

use std::sync::{
    Arc, Mutex, MutexGuard, PoisonError,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use datafusion::{
    common::{
        Column,
        tree_node::{Transformed, TreeNode},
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

use self::{branches::ProfileClock, place::Place};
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
        arrangement::{Parts, Reused},
        engine::{
            Engine, Pace,
            inspect::input_name,
            plan::Plan,
            sealed::{keep_sealed, seal},
        },
        mitigation::{Chosen, wiring::Wiring},
        profile::{Cache, Profiled, Profiler, Source},
        query::spark::landmarks::line_of,
    },
};

/// Stages are numbered from their step's number times this, which is more than any step has.
const STAGES_PER_STEP: usize = 1000;

/// Resolves one [branch](branches) of a plan, a step at a time.
pub struct Pipeline {
    engine: Engine,
    cache: Cache,
    settings: Arc<Settings>,
    trace: Arc<Trace>,
    /// Of the step that is being resolved, or that was last.
    step_number: AtomicUsize,
    line: Mutex<Option<usize>>,
    shared: Arc<Shared>,
}

/// What all branches of a run share.
#[derive(Default)]
struct Shared {
    /// In a dry run, the steps with keys that are still to come.
    keyed_steps_left: Option<AtomicUsize>,
    streams: Mutex<streaming::Streams>,
    profile_clock: ProfileClock,
    /// A scan of the kept rows of each reused part that has run.
    reused: Mutex<Vec<LogicalPlan>>,
}

/// A plan whose steps are all replaced.
pub struct Resolved {
    pub plan: LogicalPlan,
    /// The kept rows that it reads, which count against memory until it has run.
    _sources: Vec<Source>,
}

impl Pipeline {
    /// Once the resolved plan has run, the reports are completed by [`Self::settle`].
    pub async fn resolve(
        parts: &Parts,
        engine: &Engine,
        cache: &Cache,
        settings: &Settings,
        trace: &Arc<Trace>,
    ) -> Result<(Self, Resolved)> {
        let keyed_steps = parts.all().map(|plan| steps::count(plan, steps::shuffles_by_key)).sum::<Result<usize>>()?;
        let keyed_steps_left = (settings.dry_run && keyed_steps > 0).then(|| keyed_steps.into());
        let pipeline = Self {
            engine: engine.clone(),
            cache: cache.clone(),
            settings: Arc::new(settings.clone()),
            trace: trace.clone(),
            step_number: AtomicUsize::new(0),
            line: Mutex::default(),
            shared: Arc::new(Shared { keyed_steps_left, ..Shared::default() }),
        };
        let resolving = async {
            for part in &parts.reused {
                pipeline.run_reused(part).await?;
            }
            pipeline.visit(&parts.last, Place { is_result: true, ..Place::default() }).await
        };
        match resolving.await {
            Ok(resolved) => Ok((pipeline, resolved)),
            // The steps that have run belong in the reports all the same.
            Err(error) => {
                let _ = pipeline.settle().await;
                Err(error)
            }
        }
    }

    async fn run_reused(&self, part: &LogicalPlan) -> Result<()> {
        let resolved = self.visit(part, Place::default()).await?;
        if self.is_past_last_run() {
            return Ok(());
        }
        let (kept, _) = keep_sealed(&self.engine, &self.begin(&resolved.plan)?, &resolved.plan).await?;
        self.reused().push(kept.inputs()[0].clone());
        self.release(resolved._sources).await
    }

    fn reused(&self) -> MutexGuard<'_, Vec<LogicalPlan>> {
        self.shared.reused.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A pipeline for the next so many steps, which this one then skips.
    fn branch(&self, steps: usize) -> Self {
        Self {
            engine: self.engine.clone(),
            cache: self.cache.clone(),
            settings: self.settings.clone(),
            trace: self.trace.clone(),
            step_number: self.step_number.fetch_add(steps, Relaxed).into(),
            line: Mutex::default(),
            shared: self.shared.clone(),
        }
    }

    fn step_number(&self) -> usize {
        self.step_number.load(Relaxed)
    }

    /// A dry run leaves its last step with keys unrun, which is how users look into a join that explodes.
    fn is_past_last_run(&self) -> bool {
        self.shared.keyed_steps_left.as_ref().is_some_and(|left| left.load(Relaxed) == 0)
    }

    fn visit<'a>(&'a self, plan: &'a LogicalPlan, place: Place<'a>) -> BoxFuture<'a, Result<Resolved>> {
        async move {
            if let Some(kept) = Reused::scanned_by(plan).and_then(|own| self.reused().get(own.part).cloned()) {
                return Ok(Resolved { plan: kept, _sources: Vec::new() });
            }
            let inputs = self.visit_inputs(plan, place).await?;
            self.resolve_node(plan, inputs, place).await
        }
        .boxed()
    }

    /// It is boxed apart from [`Self::visit`], whose frame is on the stack once for each level of the plan.
    fn resolve_node<'a>(
        &'a self,
        plan: &'a LogicalPlan,
        inputs: Vec<Resolved>,
        place: Place<'a>,
    ) -> BoxFuture<'a, Result<Resolved>> {
        async move {
            let (inputs, sources): (Vec<_>, Vec<_>) = inputs.into_iter().map(|own| (own.plan, own._sources)).unzip();
            let (mut inputs, sources) = (inputs.into_iter(), sources.into_iter().flatten().collect());
            let node = self.with_subquery_values(plan.clone()).await?;
            let node = node.map_children(|old| Ok(Transformed::yes(inputs.next().unwrap_or(old))))?.data;
            let Some(kind) = kind_of(&node) else { return Ok(Resolved { plan: node, _sources: sources }) };
            if self.is_past_last_run() {
                let last_run = self.trace.steps_begun();
                self.trace
                    .warn(format!("Not checked: the {kind} after step {last_run}, which a dry run does not run."));
                return Ok(Resolved { plan: node, _sources: sources });
            }
            if let Some(left) = self.shared.keyed_steps_left.as_ref().filter(|_| steps::shuffles_by_key(&node)) {
                left.fetch_sub(1, Relaxed);
            }
            self.step_number.fetch_add(1, Relaxed);
            *self.line() = line_of(&self.settings.landmarks, kind, plan);
            match &node {
                LogicalPlan::Sort(node) => self.sort(node, place.is_result, sources).await,
                LogicalPlan::Join(node) => self.join(node, place, sources).await,
                LogicalPlan::Aggregate(node) => self.aggregate(node, sources).await,
                LogicalPlan::Window(node) => self.window(node, place.parent, sources).await,
                _ => Ok(Resolved { plan: node, _sources: sources }),
            }
        }
        .boxed()
    }

    async fn visit_inputs(&self, node: &LogicalPlan, place: Place<'_>) -> Result<Vec<Resolved>> {
        let inputs = node.inputs();
        match inputs[..] {
            [] => return Ok(Vec::new()),
            [input] => return Ok(vec![self.visit(input, place.of_input(node, 0)?).await?]),
            _ => {}
        }
        // A branch may outlive this call, and the inputs of a join or a union have no use for its parent.
        let (own, Place { is_limited, must_wait, .. }) = (Arc::new(node.clone()), place);
        let visit = |branch: Self, index: usize| {
            let node = own.clone();
            async move {
                let place = Place { is_limited, must_wait, ..Place::default() }.of_input(&node, index)?;
                branch.visit(node.inputs()[index], place).await
            }
            .boxed()
        };
        self.for_each(&inputs, |steps| steps > 0, visit).await
    }

    fn profiler(&self) -> Profiler<'_> {
        self.settings.profiler(&self.engine, &self.cache)
    }

    fn terms(&self, request: &StrategyRequest) -> StepLimits {
        self.settings.terms_for(request)
    }

    async fn open(&self, input: &LogicalPlan, prefix: &str, keys: &[Expr]) -> Result<Source> {
        Source::open(&self.engine, input, self.begin(input)?, prefix, keys).await
    }

    /// Once a step's inputs have run, lets go of what they read.
    async fn release(&self, earlier: Vec<Source>) -> Result<()> {
        drop(earlier);
        self.begin_settling().await
    }

    /// Notes that an input is about to be run, and gives its name.
    fn begin(&self, input: &LogicalPlan) -> Result<String> {
        if self.trace.steps_begun() > 0 {
            self.trace.set_phase(Phase::Executing);
        }
        Ok(input_name(input)?)
    }

    async fn profiling<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.trace.set_phase(Phase::Profiling);
        self.timed(work).await
    }

    async fn timed<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.shared.profile_clock.time(&self.trace, work).await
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
        self.trace.dropped(self.step_number(), dropped);
        Ok(Some(after))
    }

    fn name(&self, step: StepKind, label: String) -> StepName {
        StepName { step, number: self.step_number(), label, line: *self.line() }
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
        let assemble = (chosen.build)(&self.engine).await?;
        let mut wiring = self.wiring();
        let plan = assemble(&mut wiring)?;
        self.trace.decided(self.step_number(), chosen.decision, wiring.stages);
        Ok(plan)
    }

    fn wiring(&self) -> Wiring<'_> {
        Wiring {
            engine: &self.engine,
            partitions: self.settings.terms.partitions,
            seed: self.settings.seed,
            first_stage: self.step_number() * STAGES_PER_STEP,
            stages: Vec::new(),
        }
    }

    fn resolved(&self, plan: Plan, columns: Vec<(String, Column)>, sources: Vec<Source>) -> Result<Resolved> {
        let name = format!("step {}", self.step_number());
        Ok(Resolved { plan: seal(&name, plan, columns)?, _sources: sources })
    }
}
