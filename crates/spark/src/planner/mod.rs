//! Goes through a query's steps in the order that they run, and patches each as the chooser says.
//!
//! It first screens all steps, which tells what the whole query costs. Then it counts exactly only those that need a
//! fix by that screening, and leaves alone those whose fix would save little of the whole.

mod decide;
mod examine;

use std::{collections::HashMap, sync::Arc};

use unskew_core::{
    error::Result,
    skew::{
        StepLimits,
        report::{
            Strategy,
            advice::{Action, StepAdvice},
        },
        trace::Trace,
    },
};

use self::{
    decide::Examined,
    examine::{is_conclusive, record_flow},
};
use super::{
    advise::AdviceRequest,
    conf::{self, Conf, Settings},
    declined::{StepResult, catch_declined},
    patch::{Editor, Hazards},
    planned::{Gap, PlannedStep, uncounted},
    stats::{StatsSource, StepStats},
    text::{Detail, Draft, Names, Span, Stability, Step, lineage::RowFlow},
};

/// A fix must save this share of its query's time to be worth a change to the code.
const MIN_SAVING: f64 = 0.05;
/// The share of a query's probing that its screening is taken to be.
const SCREENING_SHARE: f64 = 0.4;

pub struct Planner<'a> {
    pub names: &'a Names<'a>,
    pub stability: &'a Stability<'a>,
    pub steps: &'a [Step],
    /// Steps that are not to be probed, because an event log shows that they lose no time.
    pub cleared: &'a [Step],
    /// The position of its first step among those of the whole script.
    pub first_index: usize,
    /// For a stored view: the cost of the query that reads it.
    pub outer_cost: f64,
    pub conf: Conf,
    pub limits: StepLimits,
    pub request: &'a AdviceRequest,
    pub trace: &'a Trace,
    /// Takes the share of this query's probing that is done.
    pub on_progress: &'a (dyn Fn(f64) + Sync),
}

/// One query with its fixes.
pub struct QueryPlan<'a> {
    pub draft: Draft<'a>,
    pub settings: Settings,
    pub steps: Vec<PlannedStep>,
    pub uncounted: Vec<StepAdvice>,
    pub gaps: Vec<Gap>,
}

enum Handled<'a> {
    /// With the editor that has its patch.
    Decided(Box<(Editor<'a>, PlannedStep)>),
    Uncounted(StepAdvice),
}

/// What the probes have found so far.
#[derive(Default)]
struct Findings {
    flow: RowFlow,
    /// By step.
    counted: HashMap<usize, Arc<StepStats>>,
}

impl<'a> Planner<'a> {
    pub async fn plan(&self, source: &mut dyn StatsSource, draft: Draft<'a>) -> Result<QueryPlan<'a>> {
        let mut findings = Findings::default();
        self.cleared.iter().for_each(|step| record_flow(&mut findings.flow, step, None, false));
        let screened_cost = self.outer_cost + self.screen_all(source, &draft, &mut findings.flow).await?;
        let steps_before = self.trace.steps_begun();
        let mut plan = self.patch_all(source, draft.clone(), &mut findings, screened_cost).await?;
        let cost = self.outer_cost + plan.steps.iter().map(|step| step.cost).sum::<f64>();
        if plan.steps.iter().any(|step| step.stake.is_some_and(|stake| stake < MIN_SAVING * self.worth_weighing(cost)))
        {
            self.trace.keep_steps(steps_before);
            plan = self.patch_all(source, draft, &mut findings, cost).await?;
        }
        Ok(plan)
    }

    /// The cost that a saving is held against. The only step of a query is fixed for any saving.
    fn worth_weighing(&self, query_cost: f64) -> f64 {
        if self.steps.len() > 1 || self.outer_cost > 0.0 { query_cost } else { 0.0 }
    }

    fn editor(&self, select: usize, draft: Draft<'a>) -> Editor<'a> {
        Editor::new(self.names, self.stability, self.conf.is_on(conf::ANSI), select, draft)
    }

    fn announce(&self, doing: &str, index: usize) {
        let step = &self.steps[index];
        let line = self.names.script.line(step.token);
        let place = format!("step {} of {}", index + 1, self.steps.len());
        self.trace.set_activity(format!("{doing} the keys of the {} at line {line}, {place}", step.kind()));
    }

    /// The cost of the steps that can be screened, as they are written.
    async fn screen_all(&self, source: &mut dyn StatsSource, draft: &Draft<'a>, flow: &mut RowFlow) -> Result<f64> {
        let mut cost = 0.0;
        // With an event log, the steps that are left are all suspect.
        if !self.cleared.is_empty() || source.probe_cost().is_none() {
            return Ok(cost);
        }
        for index in 0..self.steps.len() {
            self.announce("Estimating", index);
            cost += catch_declined(self.screen(source, draft, index, flow).await)?.unwrap_or(0.0);
            (self.on_progress)(SCREENING_SHARE * (index + 1) as f64 / self.steps.len() as f64);
        }
        Ok(cost)
    }

    async fn screen(
        &self,
        source: &mut dyn StatsSource,
        draft: &Draft<'a>,
        index: usize,
        flow: &mut RowFlow,
    ) -> StepResult<f64> {
        let step = &self.steps[index];
        let editor = &self.editor(step.select, draft.clone());
        let inputs = &self.inputs(source, editor, step, flow).await?;
        let standalone = |query| editor.standalone(query);
        let request = self.stats_request(index, editor, inputs, &standalone);
        if source.needs_no_count(request, self.wanted(step) != Strategy::Auto).await?.is_some() {
            // Such a join broadcasts unique keys, so it keeps the other side's rows as they are.
            if step.is_left_or_right_join() {
                record_flow(flow, step, None, true);
            }
            return Ok(0.0);
        }
        let Some(stats) = source.screen(request).await? else { return Ok(0.0) };
        let hazards = &Hazards::forbidding_rewrites();
        let examined =
            Examined { index, inputs, stats: &stats, hazards, wanted: Strategy::None, query_cost: 0.0, is_large: true };
        let (_, planned) = self.decide(source, editor, examined, &Trace::default()).await?;
        record_flow(flow, step, Some((&inputs.sides, &stats)), planned.is_broadcast());
        Ok(planned.cost)
    }

    async fn patch_all(
        &self,
        source: &mut dyn StatsSource,
        draft: Draft<'a>,
        findings: &mut Findings,
        query_cost: f64,
    ) -> Result<QueryPlan<'a>> {
        let mut plan =
            QueryPlan { draft, settings: Settings::new(), steps: Vec::new(), uncounted: Vec::new(), gaps: Vec::new() };
        let mut index = 0;
        // EXCEPT and INTERSECT read their last select whole, with its patches.
        for steps in self.steps.chunk_by(|first, second| first.select == second.select && !second.is_set_operation()) {
            let mut editor = self.editor(steps[0].select, plan.draft);
            editor.item_names = self.item_names(source, &editor, steps).await?;
            for step in steps {
                self.announce("Counting", index);
                let gap = match catch_declined(self.patch(source, &editor, index, findings, query_cost).await)? {
                    Ok(Handled::Uncounted(step)) => {
                        plan.uncounted.push(step);
                        None
                    }
                    Ok(Handled::Decided(decided)) => {
                        let (patched, planned) = *decided;
                        editor = patched;
                        conf::merge(&mut plan.settings, &planned.fix.settings);
                        let gap = planned.outcome.gap.clone();
                        plan.steps.push(planned);
                        gap
                    }
                    Err(reason) => Some(reason),
                };
                let line = self.names.script.line(step.token);
                plan.gaps.extend(gap.map(|reason| Gap::Step(step.kind(), line, reason)));
                index += 1;
                (self.on_progress)(SCREENING_SHARE + (1.0 - SCREENING_SHARE) * index as f64 / self.steps.len() as f64);
            }
            plan.draft = editor.finish();
        }
        Ok(plan)
    }

    /// Spark names an item without an alias after its text, which a patch of a window or a percentile changes.
    async fn item_names(
        &self,
        source: &mut dyn StatsSource,
        editor: &Editor<'a>,
        steps: &[Step],
    ) -> Result<Vec<(Span, String)>> {
        let rewrites_items = |step: &Step| match &step.detail {
            Detail::Aggregate(_, percentiles) => !percentiles.is_empty(),
            other => matches!(other, Detail::Window { .. }),
        };
        let select = steps[0].select;
        let unnamed = self.names.unnamed_items(select);
        if unnamed.is_empty() || !steps.iter().any(rewrites_items) || self.names.has_star_except(select) {
            return Ok(Vec::new());
        }
        let query = editor.standalone(editor.draft.render(self.names.select(select).span));
        let columns = catch_declined(source.columns(&editor.draft, query).await)?.unwrap_or_default();
        Ok(unnamed
            .into_iter()
            .filter_map(|(position, item)| Some((item, columns.get(position)?.name.clone())))
            .collect())
    }

    async fn patch(
        &self,
        source: &mut dyn StatsSource,
        editor: &Editor<'a>,
        index: usize,
        findings: &mut Findings,
        query_cost: f64,
    ) -> StepResult<Handled<'a>> {
        let step = &self.steps[index];
        let mut inputs = self.inputs(source, editor, step, &findings.flow).await?;
        let hazards = &self.hazards(source, editor, step, &mut inputs.sides).await?;
        let standalone = |query| editor.standalone(query);
        let request = self.stats_request(index, editor, &inputs, &standalone);
        if let Some(reason) = source.needs_no_count(request, self.wanted(step) != Strategy::Auto).await? {
            let label = self.name(step, &inputs.sides).label;
            return Ok(Handled::Uncounted(uncounted(self.names.script.line(step.token), label, &reason)));
        }
        let screened = source.screen(request).await?;
        let (wanted, query_cost, is_large) = (self.wanted(step), self.worth_weighing(query_cost), screened.is_some());
        let mut stats = findings.counted.get(&index).cloned();
        if let Some(screened) = screened.filter(|_| stats.is_none() && self.cleared.is_empty()) {
            let examined = Examined { index, inputs: &inputs, stats: &screened, hazards, wanted, query_cost, is_large };
            let is_settled = is_conclusive(&inputs.sides, &screened)
                || wanted == Strategy::Auto
                    && self.decide(source, editor, examined, &Trace::default()).await?.1.outcome.action == Action::None
                || source.confirms(request, &screened).await?;
            stats = is_settled.then_some(screened);
        }
        let stats = match stats {
            Some(stats) => stats,
            None => findings.counted.entry(index).insert_entry(source.stats(request).await?).get().clone(),
        };
        let examined = Examined { index, inputs: &inputs, stats: &stats, hazards, wanted, query_cost, is_large };
        let (patched, planned) = self.decide(source, editor, examined, self.trace).await?;
        record_flow(&mut findings.flow, step, Some((&inputs.sides, &stats)), planned.is_broadcast());
        Ok(Handled::Decided(Box::new((patched, planned))))
    }
}
