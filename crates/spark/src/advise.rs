//! The one entry point for advice. It goes through a script's queries, and the stored views that they read.

use std::collections::VecDeque;

use itertools::Itertools;
use unskew_core::{
    error::{Code, Result},
    skew::{
        Load, StepLimits, StrategyRequest,
        report::{
            Strategy,
            advice::{KeyListing, StepAdvice, ViewPatch},
            rounded,
            verdict::Verdict,
        },
        trace::Trace,
    },
    words::quoted,
};

use super::{
    conf,
    dataframe::steps::DataFrameFacts,
    declined::{Declinable, catch_declined},
    diff,
    planned::{Gap, Planned, describe_gaps, uncounted},
    planner::Planner,
    slow_stages::{self, SlowStage},
    stats::StatsSource,
    text::{
        Draft, Names, Outline, Query, Script, Stability, Step, ViewUse, deduplications, find_steps, views_with_shuffles,
    },
};

const MAX_VIEWS: usize = 50;

/// What the user has asked for.
#[derive(Clone, Debug)]
pub struct AdviceRequest {
    pub limits: StepLimits,
    pub join: StrategyRequest,
    pub aggregate: StrategyRequest,
    /// A forced strategy that fits only some steps: one of [`Strategy::TARGETED_ON_SPARK`].
    pub targeted: Strategy,
    /// Whether a group-by's rows are partly aggregated before their shuffle, as they always are in SQL.
    pub combine: bool,
    /// Only so many of the first steps are examined.
    pub max_steps: usize,
    pub keys: KeyListing,
    /// The stages that lost time in an event log of the script. Only the steps that may be theirs are probed.
    pub slow_stages: Option<Vec<SlowStage>>,
    /// Present if the script stands for a DataFrame's shuffles. Those inside its views then have lines of their own.
    pub dataframe: Option<DataFrameFacts>,
}

impl AdviceRequest {
    /// Leaves every choice to the chooser.
    pub fn new(partitions: usize, max_partitions: usize, broadcast_limit: u64) -> Self {
        Self {
            limits: StepLimits { partitions, max_partitions, salts: None, broadcast_limit, memory: u64::MAX },
            join: StrategyRequest::default(),
            aggregate: StrategyRequest::default(),
            targeted: Strategy::Auto,
            combine: true,
            max_steps: usize::MAX,
            keys: KeyListing::Listed,
            slow_stages: None,
            dataframe: None,
        }
    }
}

/// Finds a script's shuffles, asks `source` about their keys, and chooses a fix for each.
///
/// `trace` receives each step's keys and decision as they become known, and the warnings.
pub async fn advise<'a>(
    script: &'a Script,
    source: &mut dyn StatsSource,
    request: &AdviceRequest,
    trace: &Trace,
) -> Result<Planned<'a>> {
    script.unrun_warning().into_iter().for_each(|warning| trace.warn(warning));
    let mut advisor = Advisor { source, request, trace, steps_found: 0, views_seen: Vec::new() };
    let mut planned = Planned::unchanged(script);
    let mut refusals = Vec::new();
    for (position, &query) in script.queries.iter().enumerate() {
        let on_progress = |share: f64| trace.set_probing_done((position as f64 + share) / script.queries.len() as f64);
        let steps_before = planned.steps.len();
        match advisor.add_query(&mut planned, query, None, &on_progress).await? {
            Ok(views) => {
                let cost = planned.steps[steps_before..].iter().map(|step| step.cost).sum();
                advisor.add_views(&mut planned, views, cost).await?;
                let steps = &mut planned.steps[steps_before..];
                let cost: f64 = steps.iter().map(|step| step.cost).sum();
                steps.iter_mut().for_each(|step| step.time_lost = rounded(step.loss / cost.max(1.0)));
            }
            Err(reason) => {
                let line = script.line(query.statement.start);
                advisor.add_unchecked(&mut planned, [format!("The query at line {line} was not checked. {reason}")]);
                refusals.push(reason);
            }
        }
    }
    if planned.queries.is_empty() {
        return Err(Code::QueryFailed.because(refusals.swap_remove(0)));
    }
    planned.draft.current = *script.last_query();
    planned.probes = advisor.source.probe_cost();
    Ok(planned)
}

struct Advisor<'a> {
    source: &'a mut dyn StatsSource,
    request: &'a AdviceRequest,
    trace: &'a Trace,
    steps_found: usize,
    views_seen: Vec<String>,
}

impl Advisor<'_> {
    fn add_unchecked(&self, planned: &mut Planned, sentences: impl IntoIterator<Item = String>) {
        for sentence in sentences {
            self.trace.warn(sentence.clone());
            planned.unchecked.push(sentence);
        }
    }

    /// Plans one query, and gives the stored views with shuffles that it reads, or else why it cannot be analyzed.
    /// `view` is the name of the view whose query it is, and the cost of the query that reads that view.
    async fn add_query(
        &mut self,
        planned: &mut Planned<'_>,
        query: Query,
        view: Option<(&str, f64)>,
        on_progress: &(dyn Fn(f64) + Sync),
    ) -> Result<Declinable<Vec<ViewUse>>> {
        let (source, request, trace) = (&mut *self.source, self.request, self.trace);
        let script = planned.draft.script;
        let draft = planned.draft.at(query);
        let partitions = match catch_declined(source.begin_query(&draft).await)? {
            Ok(Some(count)) if count > request.limits.max_partitions => {
                return Ok(Err(format!("It has {count} shuffle partitions, which is over the limit.")));
            }
            Ok(partitions) => partitions.unwrap_or(request.limits.partitions),
            Err(reason) => return Ok(Err(reason)),
        };
        let outline = Outline::of(script, query);
        let tables =
            source.describe_tables(&Draft::new(script).at(query), &Names::table_queries(script, &outline)).await?;
        let names = Names::new(script, &outline, tables, source.conf().is_on(conf::CASE_SENSITIVE));
        let (mut steps, unfollowed) = find_steps(&names);
        let combined = "Spark removes each task's duplicates before the shuffle, so no row can skew it. Its keys were not counted.";
        let label = |(token, label): (usize, &str)| uncounted(script.line(token), label.into(), combined);
        planned.uncounted.extend(deduplications(&names, &steps).into_iter().map(label));
        steps.retain(|step| source.covers(step));
        steps.truncate(request.max_steps);
        if let Some(dataframe) = &request.dataframe {
            steps
                .iter_mut()
                .for_each(|step| step.is_reused = dataframe.reused_lines.contains(&script.line(step.token)));
        }

        let is_only_query = script.queries.len() == 1 && view.is_none();
        let cleared = slow_stages::take_cleared(&names, &mut steps, request.slow_stages.as_deref(), is_only_query);
        let not_slow = "The event log shows no time lost to skew at these keys, so they were not counted.";
        let label = |step: &Step| uncounted(script.line(step.token), slow_stages::label(&names, step), not_slow);
        planned.uncounted.extend(cleared.iter().map(label));

        trace.expect_steps(self.steps_found + steps.len());
        let planner = Planner {
            names: &names,
            stability: &Stability::of(&names),
            steps: &steps,
            cleared: &cleared,
            first_index: self.steps_found,
            outer_cost: view.map_or(0.0, |(_, cost)| cost),
            conf: source.conf().clone(),
            limits: StepLimits { partitions, ..request.limits.clone() },
            request,
            trace,
            on_progress,
        };
        let plan = planner.plan(source, draft).await?;
        self.steps_found += steps.len();
        let unfollowed = unfollowed.into_iter().map(|(token, what)| Gap::Text(script.line(token), what));
        let gaps = describe_gaps(&unfollowed.chain(plan.gaps).collect_vec(), view.map(|(name, _)| name));
        self.add_unchecked(planned, gaps);
        planned.draft = plan.draft.with_script(script);
        planned.queries.push(query);
        planned.steps.extend(plan.steps);
        planned.uncounted.extend(plan.uncounted);
        conf::merge(&mut planned.settings, &plan.settings);
        Ok(Ok(if request.dataframe.is_some() { Vec::new() } else { views_with_shuffles(&names) }))
    }

    /// Plans each view as a script of its own, under the filters of the query that reads it.
    async fn add_views(&mut self, planned: &mut Planned<'_>, views: Vec<ViewUse>, outer_cost: f64) -> Result<()> {
        let mut waiting = VecDeque::from(views);
        while let Some(used) = waiting.pop_front() {
            if self.views_seen.contains(&used.name) {
                continue;
            }
            self.views_seen.push(used.name.clone());
            let stored = self.source.stored_view(&used.name).await?.filter(|_| self.views_seen.len() <= MAX_VIEWS);
            let script = stored.and_then(|stored| Script::of_view(&stored, &used.reader).ok());
            let mut inner_views = None;
            if let Some(script) = &script {
                let mut own = Planned::unchanged(script);
                inner_views =
                    self.add_query(&mut own, *script.last_query(), Some((&used.name, outer_cost)), &|_| ()).await?.ok();
                planned.add_view(&used.name, own);
            }
            match inner_views {
                Some(views) => waiting.extend(views),
                None => {
                    let (line, name) = (used.line, quoted(&used.name));
                    let sentence = format!(
                        "Not checked, at line {line}: the shuffles inside the view {name}, whose text could not be read. To have them checked, put its query here as a CTE."
                    );
                    self.add_unchecked(planned, [sentence]);
                }
            }
        }
        Ok(())
    }
}

impl Planned<'_> {
    /// A view's settings become the script's. Its patch is handed over apart, so the script alone stays skewed.
    fn add_view(&mut self, name: &str, view: Planned<'_>) {
        if view.is_patched() {
            let (sql, _) = view.draft.advised();
            let diff = diff::unified(&view.draft.script.written, &sql, ["original.sql", "advised.sql"]);
            self.views.push(ViewPatch { name: name.into(), sql, diff });
        }
        for mut step in view.steps {
            if step.fix.edits() {
                let load = |&rows: &u64| Load { left: rows as f64, ..Load::default() };
                step.fix = step.fix.without_edit(step.decision.predicted_unmitigated_rows.iter().map(load).collect());
                step.outcome.verdict = Verdict::NotFixed;
            }
            step.view = Some(name.into());
            self.steps.push(step);
        }
        self.uncounted.extend(view.uncounted.into_iter().map(|step| StepAdvice { view: Some(name.into()), ..step }));
        self.unchecked.extend(view.unchecked);
        conf::merge(&mut self.settings, &view.settings);
    }
}
