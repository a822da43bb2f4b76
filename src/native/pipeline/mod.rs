//! Walks a logical plan from the leaves up, and replaces each keyed shuffle with a mitigated one.
//!
//! At each step the inputs are run and kept, unless they only read a dataset. So keys are profiled
//! as they reach the step, after filters and earlier joins, and no step runs twice. The last step
//! is left unrun, for the caller to write out.

mod aggregate;
mod join;
mod measure;
mod window;

use std::time::Instant;

use datafusion::{
    common::{
        Column, ScalarValue,
        tree_node::{Transformed, TreeNode, TreeNodeRecursion},
    },
    logical_expr::{Expr, LogicalPlan, expr_rewriter::NamePreserver, lit},
    physical_plan::limit::LocalLimitExec,
};
use futures::{FutureExt, future::BoxFuture};
use itertools::Itertools;

pub use self::{join::join_kind, measure::measure, window::partition_keys};
use crate::{
    error::{Code, Result},
    native::{
        engine::{Engine, Pace, operators::sketch::Partitioner, sealed::seal},
        mitigation::{Chosen, wiring::Wiring},
        profile::{Cache, Profiled, Profiler, Source},
    },
    output::keys::keys_of,
    skew::{
        Terms, Wishes,
        report::{StepKind, StepName, Strategy},
        trace::{Phase, Trace},
    },
};

#[derive(Clone, Debug)]
pub struct Settings {
    pub terms: Terms,
    pub seed: u64,
    pub join: Wishes,
    pub aggregate: Wishes,
    pub window: Strategy,
    pub combine: bool,
    pub max_output_rows: u64,
    pub dry_run: bool,
}

pub struct Pipeline<'a> {
    pub engine: &'a Engine,
    pub cache: &'a Cache,
    pub settings: &'a Settings,
    pub trace: &'a Trace,
}

/// A plan whose steps are all replaced.
pub struct Resolved {
    pub plan: LogicalPlan,
    /// The kept rows that it reads, which count against memory until it has run.
    _sources: Vec<Source>,
}

pub fn kind_of(plan: &LogicalPlan) -> Option<StepKind> {
    match plan {
        LogicalPlan::Join(node) if !node.on.is_empty() => Some(StepKind::Join),
        LogicalPlan::Aggregate(node) if !node.group_expr.is_empty() => Some(StepKind::Aggregate),
        LogicalPlan::Window(node) if window::partition_keys(node).is_some() => Some(StepKind::Window),
        _ => None,
    }
}

pub fn count_steps(plan: &LogicalPlan) -> Result<usize> {
    let mut steps = 0;
    plan.apply_with_subqueries(|node| {
        steps += usize::from(kind_of(node).is_some());
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(steps)
}

impl Pipeline<'_> {
    pub async fn resolve(&self, plan: &LogicalPlan) -> Result<Resolved> {
        self.visit(plan, None).await
    }

    fn visit<'a>(&'a self, plan: &'a LogicalPlan, parent: Option<&'a LogicalPlan>) -> BoxFuture<'a, Result<Resolved>> {
        async move {
            let (mut inputs, mut sources) = (Vec::new(), Vec::new());
            for input in plan.inputs() {
                // A window wants to see the filter above it, past a projection that only drops columns.
                let is_transparent = matches!((plan, input), (LogicalPlan::Projection(projection), LogicalPlan::Window(_))
                    if projection.expr.iter().all(|expr| expr.try_as_col().is_some()));
                let resolved = self.visit(input, if is_transparent { parent } else { Some(plan) }).await?;
                inputs.push(resolved.plan);
                sources.extend(resolved._sources);
            }
            let mut inputs = inputs.into_iter();
            let node = self.with_subquery_values(plan.clone()).await?;
            let node = node.map_children(|old| Ok(Transformed::yes(inputs.next().unwrap_or(old))))?.data;
            match (&node, kind_of(&node)) {
                (LogicalPlan::Join(node), Some(_)) => self.join(node, parent, sources).await,
                (LogicalPlan::Aggregate(node), Some(_)) => self.aggregate(node, sources).await,
                (LogicalPlan::Window(node), Some(_)) => self.window(node, parent, sources).await,
                _ => Ok(Resolved { plan: node, _sources: sources }),
            }
        }
        .boxed()
    }

    /// Runs each uncorrelated scalar subquery of a node, steps and all, and puts its value in.
    async fn with_subquery_values(&self, node: LogicalPlan) -> Result<LogicalPlan> {
        let mut subqueries = Vec::new();
        node.apply_expressions(|expr| {
            expr.apply(|expr| {
                if let Expr::ScalarSubquery(subquery) = expr {
                    subqueries.push(subquery.subquery.clone());
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })?;
        if subqueries.is_empty() {
            return Ok(node);
        }
        let mut values = Vec::new();
        for subquery in &subqueries {
            values.push(self.scalar(subquery).await?);
        }
        let (mut values, names) = (values.into_iter(), NamePreserver::new(&node));
        let replaced = node.map_expressions(|expr| {
            let name = names.save(&expr);
            let replaced = expr.transform_down(|expr| {
                Ok(match matches!(expr, Expr::ScalarSubquery(_)).then(|| values.next()).flatten() {
                    Some(value) => Transformed::yes(lit(value)),
                    None => Transformed::no(expr),
                })
            })?;
            Ok(replaced.update_data(|expr| name.restore(expr)))
        })?;
        Ok(replaced.data)
    }

    async fn scalar(&self, subquery: &LogicalPlan) -> Result<ScalarValue> {
        let resolved = self.visit(subquery, None).await?;
        let plan = self.engine.plan(&resolved.plan).await?;
        let empty = ScalarValue::try_new_null(plan.schema().field(0).data_type())?;
        let batches = self.engine.collect(std::sync::Arc::new(LocalLimitExec::new(plan, 2))).await?;
        let rows = batches
            .iter()
            .flat_map(|batch| (0..batch.num_rows()).map(|row| ScalarValue::try_from_array(batch.column(0), row)));
        let value = rows
            .at_most_one()
            .map_err(|_| Code::QueryFailed.because("A subquery that is used as a value gave more than one row."))?;
        Ok(value.transpose()?.unwrap_or(empty))
    }

    fn profiler(&self) -> Profiler<'_> {
        Profiler {
            engine: self.engine,
            cache: self.cache,
            partitions: self.settings.terms.partitions,
            partitioner: Partitioner::Engine,
        }
    }

    fn terms(&self, wishes: &Wishes) -> Terms {
        Terms { salts: wishes.salts, ..self.settings.terms.clone() }
    }

    async fn open(&self, input: &LogicalPlan, prefix: &str, keys: &[Expr]) -> Result<Source> {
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
        Source::open(self.engine, input, name, prefix, keys).await
    }

    async fn profiling<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.trace.set_phase(Phase::Profiling);
        let start = Instant::now();
        let outcome = work.await;
        self.trace.add_profile_time(start.elapsed());
        outcome
    }

    async fn profile(&self, sources: &[Source]) -> Result<Profiled> {
        self.profiling(self.profiler().profile(&sources.iter().collect_vec())).await
    }

    /// Applies `drop_keys` to `sources`, and gives the profile of what is left.
    async fn drop_keys(&self, wishes: &Wishes, sources: &mut [Source], before: Profiled) -> Result<Profiled> {
        let Some(drop_keys) = &wishes.drop_keys else { return Ok(before) };
        let listed = drop_keys.resolve(&before)?;
        sources.iter_mut().for_each(|source| *source = drop_keys.apply(source, &listed));
        let after = self.profile(sources).await?;
        let (dropped, names) = (keys_of(listed.columns()), sources.iter().map(|source| &*source.name).collect_vec());
        self.trace.warn(drop_keys.warning(&dropped, &names, &before, &after));
        self.trace.dropped(dropped);
        Ok(after)
    }

    fn name(&self, step: StepKind, label: String) -> StepName {
        StepName { step, number: self.trace.steps_begun() + 1, label, line: None }
    }

    /// Builds the chosen plan, as a logical one that exposes its columns under their old names.
    fn finish(&self, chosen: Chosen, columns: Vec<(String, Column)>, sources: Vec<Source>) -> Result<Resolved> {
        let mut wiring = Wiring {
            engine: self.engine,
            partitions: self.settings.terms.partitions,
            seed: self.settings.seed,
            first_stage: self.trace.stages_made(),
            stages: Vec::new(),
        };
        let plan = self.engine.pace((chosen.build)(&mut wiring)?, Pace::OneByOne);
        self.trace.decided(chosen.decision, wiring.stages);
        let name = format!("step {}", self.trace.steps_begun());
        Ok(Resolved { plan: seal(&name, plan, columns)?, _sources: sources })
    }
}
