//! Goes through a script's steps in the order that they run, and patches each as the chooser says.

use std::sync::Arc;

use itertools::Itertools;

use super::{
    conf::{self, Conf, Settings},
    patch::{Counting, Editor, Fix, GroupSite, JoinSite, Offers, Pairs, Prober, Site, StepContext},
    stats::{InputSql, StatsRequest, StatsSource, StepStats},
    text::{Detail, Draft, Names, Step},
    types::Type,
};
use crate::{
    error::Result,
    skew::{
        Baseline, Chosen, Side, Situation, StepLimits, StrategyRequest, aggregate, choose, join,
        report::{
            StepName, Strategy,
            advice::{Action, Advice, StepAdvice},
            keys::StepKeys,
            plan::Decision,
        },
        trace::Trace,
    },
    words,
};

/// Each rewrite that reads its inputs twice doubles the text of those before it.
const MAX_PATCHED_BYTES: usize = 1 << 20;

pub struct Planner<'a> {
    pub names: &'a Names<'a>,
    pub steps: &'a [Step],
    pub conf: Conf,
    pub limits: StepLimits,
    pub join: StrategyRequest,
    pub aggregate: StrategyRequest,
    /// Whether a group-by's rows are combined before their shuffle.
    pub combine: bool,
    pub trace: Arc<Trace>,
}

pub struct PlannedStep {
    /// Among the script's steps.
    pub index: usize,
    pub name: StepName,
    pub decision: Decision,
    pub fix: Fix,
    pub action: Action,
    /// Its output is what is skewed.
    pub explodes: bool,
}

pub struct Planned<'a> {
    pub draft: Draft<'a>,
    pub settings: Settings,
    pub steps: Vec<PlannedStep>,
}

/// A step's sides with keys of one type, and what is known of them.
struct Examined {
    sides: Vec<InputSql>,
    types: Vec<Type>,
    stats: Arc<StepStats>,
}

impl<'a> Planner<'a> {
    pub async fn plan(&self, source: &mut dyn StatsSource) -> Result<Planned<'a>> {
        let mut planned =
            Planned { draft: Draft::new(self.names.script), settings: Settings::new(), steps: Vec::new() };
        let mut index = 0;
        for steps in self.steps.chunk_by(|first, second| first.select == second.select) {
            let mut editor = Editor::new(self.names, steps[0].select, planned.draft);
            for step in steps {
                match self.examine(source, &editor, index).await? {
                    Ok(examined) => {
                        let own;
                        (editor, own) = self.decide(source, editor, index, &examined).await?;
                        conf::merge(&mut planned.settings, &own.fix.settings);
                        planned.steps.push(own);
                    }
                    Err(why) => {
                        let line = self.names.script.line(step.token);
                        self.trace.warn(format!("The {} at line {line} was not checked: {why}", step.kind()));
                    }
                }
                index += 1;
            }
            planned.draft = editor.finish();
        }
        Ok(planned)
    }

    async fn examine(
        &self,
        source: &mut dyn StatsSource,
        editor: &Editor<'a>,
        index: usize,
    ) -> Result<Result<Examined, String>> {
        let step = &self.steps[index];
        let mut sides = editor.sides(step, self.trace.steps_begun() + 1);
        let mut own_types = Vec::new();
        for rows in &sides {
            let known = rows.key_types.iter().cloned().collect::<Option<Vec<_>>>();
            let query = editor.standalone(rows.select(&rows.keys.join(", "), None));
            match if let Some(known) = known { Ok(known) } else { source.types(&editor.draft, query).await? } {
                Ok(types) if types.len() == rows.keys.len() => own_types.push(types),
                other => return Ok(Err(other.err().unwrap_or("its keys are not single values.".into()))),
            }
        }
        let is_ansi = self.conf.is_on(conf::ANSI);
        let common =
            own_types[0].iter().zip(&own_types[own_types.len() - 1]).map(|(left, right)| left.common(right, is_ansi));
        let Some(types) = common.collect::<Option<Vec<_>>>() else {
            return Ok(Err("it is not known how Spark compares the types of its keys.".into()));
        };
        for (rows, own_types) in sides.iter_mut().zip(own_types) {
            for ((key, own), common) in
                rows.keys.iter_mut().zip(own_types).zip(&types).filter(|((_, own), common)| own != *common)
            {
                // A patch may test a row that the user's own filter would have kept from a failing cast.
                *key = format!(
                    "{}({key} AS {})",
                    if own == Type::String && is_ansi { "try_cast" } else { "CAST" },
                    common.sql()
                );
            }
            rows.key_types = types.iter().cloned().map(Some).collect();
        }
        let join = if let Detail::Join(join) = &step.detail { Some((join.kind, &join.nulls_match[..])) } else { None };
        let standalone = |query| editor.standalone(query);
        let request = StatsRequest {
            index,
            step,
            draft: &editor.draft,
            sides: &sides,
            types: &types,
            join,
            standalone: &standalone,
        };
        let stats = source.stats(request).await?;
        Ok(stats.map(|stats| Examined { sides, types, stats }))
    }

    fn name(&self, step: &Step, sides: &[InputSql]) -> StepName {
        let keys = |rows: &InputSql| rows.labels.join(", ");
        let label = match (&step.detail, sides) {
            (Detail::Join(join), [left, right]) => {
                let on = left
                    .labels
                    .iter()
                    .zip(&right.labels)
                    .map(|(left, right)| format!("{left} = {right}"))
                    .join(" and ");
                let on = if on.is_empty() { "a condition without an equality".into() } else { on };
                format!("{} {} join {} on {on}", left.title, format!("{:?}", join.kind).to_lowercase(), right.title)
            }
            _ if sides[0].labels.is_empty() => format!("{} as one {}", sides[0].title, step.kind()),
            (Detail::Sort, _) => format!("{} order by {}", sides[0].title, keys(&sides[0])),
            (Detail::Write(_), _) => format!("{} written by {}", sides[0].title, keys(&sides[0])),
            (Detail::Window { .. }, _) => format!("{} partition by {}", sides[0].title, keys(&sides[0])),
            _ => format!("{} group by {}", sides[0].title, keys(&sides[0])),
        };
        StepName {
            step: step.kind(),
            number: self.trace.steps_begun() + 1,
            label,
            line: Some(self.names.script.line(step.token)),
        }
    }

    async fn decide(
        &self,
        source: &mut dyn StatsSource,
        editor: Editor<'a>,
        index: usize,
        Examined { sides, types, stats }: &Examined,
    ) -> Result<(Editor<'a>, PlannedStep)> {
        let step = &self.steps[index];
        let profile = &stats.profile;
        let name = self.name(step, sides);
        let wishes = if sides.len() == 2 { &self.join } else { &self.aggregate };
        let is_forced = wishes.strategy != Strategy::Auto;
        let context = &StepContext {
            limits: StepLimits { salts: wishes.salts, ..self.limits.clone() },
            conf: &self.conf,
            is_forced,
        };
        let editor = &editor;
        let number = name.number;
        let rows = &sides[Side::Left];
        let mut explodes = false;
        let site = &Site { editor, step, number, rows, types, stats, context };
        let keys = || profile.step_keys(name.clone(), (&rows.title, &rows.labels));
        let (patched, chosen, is_let_be) = match &step.detail {
            Detail::Join(join) => {
                let pairs = match &join.pairing {
                    Some(pairing) => Some(Pairs::design(&mut Prober { source, editor }, pairing, sides, number).await?),
                    None => None,
                };
                let (pairs, designed) = (pairs.as_ref(), pairs.as_ref().and_then(|own| own.as_ref().ok()));
                let model = &join::Model::new(JoinSite::shape(join, sides, stats, designed), profile);
                self.trace.profiled(model.step_keys(name.clone(), Side::BOTH.map(|side| &sides[side].labels[..])));
                explodes = model.exploding().next().is_some();
                let site = JoinSite { editor, step, join, number, sides, types, stats, model, pairs, context };
                settle(source, wishes.strategy, &context.limits, site.offers(), &|fix| site.patched(editor, fix))
                    .await?
            }
            Detail::Aggregate(holds, percentiles) => {
                self.trace.profiled(keys());
                let model = &aggregate::Model::new(GroupSite::shape(*holds, rows, stats, self.combine), profile);
                let site = GroupSite { site, model, percentiles };
                let wanted = if types.is_empty() && wishes.strategy != Strategy::None {
                    Strategy::Auto
                } else {
                    wishes.strategy
                };
                settle(source, wanted, &context.limits, site.offers(), &|fix| site.patched(editor, fix)).await?
            }
            other => {
                let write = if let Detail::Write(write) = other { Some(write) } else { None };
                self.trace.profiled(StepKeys { write: write.and_then(|write| site.written(write)), ..keys() });
                let offers = match other {
                    Detail::Window { top, calls } => {
                        site.window_offers(&mut Prober { source, editor }, *top, calls.as_deref()).await?
                    }
                    Detail::Write(write) => site.write_offers(write),
                    _ => site.sort_offers(),
                };
                let wanted = if wishes.strategy == Strategy::None { Strategy::None } else { Strategy::Auto };
                settle(source, wanted, &context.limits, offers, &|fix| editor.edited(fix)).await?
            }
        };
        let Chosen { decision, build: mut fix, is_even } = chosen;
        if let Counting::Probes(probes) = &mut fix.counting {
            probes.iter_mut().for_each(|probe| *probe = editor.standalone(std::mem::take(probe)));
        }
        self.trace.decided(decision.clone(), Vec::new());
        let could_be_fixed = is_forced && decision.candidates.len() > 1;
        let is_left_skewed = !(is_even || is_let_be || could_be_fixed) && remains_skewed(&decision);
        let action = fix.action().unwrap_or(if is_left_skewed { Action::Unfixable } else { Action::None });
        Ok((patched, PlannedStep { index, name, decision, fix, action, explodes }))
    }
}

/// Short of this, a step that nothing improves enough is one that Spark copes with.
fn remains_skewed(decision: &Decision) -> bool {
    let plain = decision.candidate(Strategy::None);
    let imbalance = plain.and_then(|plain| plain.predicted_state_imbalance.or(plain.predicted_imbalance));
    imbalance
        .into_iter()
        .chain(plain.and_then(|plain| plain.predicted_bytes_imbalance))
        .any(|imbalance| imbalance > 2.0 * Baseline::SPARK.even)
}

/// Chooses until Spark accepts the patch. Also tells whether the step was one to leave alone.
async fn settle<'e>(
    source: &mut dyn StatsSource,
    wanted: Strategy,
    limits: &StepLimits,
    (mut offers, situation): (Offers, Situation),
    patch: &(dyn Fn(&Fix) -> Editor<'e> + Sync),
) -> Result<(Editor<'e>, Chosen<Fix>, bool)> {
    loop {
        let wanted = if offers.iter().any(|(strategy, _)| *strategy == wanted) { wanted } else { Strategy::Auto };
        let chosen = choose(wanted, offers.clone(), &situation, limits)?;
        let editor = patch(&chosen.build);
        let draft = editor.clone().finish();
        let verdict = match chosen.build.edits() {
            true if draft.advised().0.len() > MAX_PATCHED_BYTES => {
                Err(format!("the patched text would be over {}", words::size(MAX_PATCHED_BYTES as u64)))
            }
            true => source.accepts(&draft).await?,
            false => Ok(()),
        };
        match verdict {
            Ok(()) => return Ok((editor, chosen, situation.leave_alone.is_some() && situation.waste.is_none())),
            Err(why) => offers
                .iter_mut()
                .filter(|(own, _)| *own == chosen.decision.strategy)
                .for_each(|(_, offer)| *offer = Err(why.clone())),
        }
    }
}

impl PlannedStep {
    /// For a step that stays skewed, also why its one fix does not apply.
    fn reason(&self) -> String {
        let own = [Strategy::Ranges, Strategy::OrUnion, Strategy::Rebalance]
            .into_iter()
            .find_map(|own| self.decision.candidate(own));
        match own
            .and_then(|own| Some((own.strategy, own.rejected.as_ref()?)))
            .filter(|_| self.action == Action::Unfixable)
        {
            Some((strategy, why)) => format!("{} {strategy} does not apply: {why}.", self.decision.reason),
            None => self.decision.reason.clone(),
        }
    }
}

impl Planned<'_> {
    pub fn advice(&self, mut warnings: Vec<String>) -> Advice {
        let (sql, cuts_a_variable) = self.draft.advised();
        let diff = similar::TextDiff::from_lines(&self.draft.script.written, &sql)
            .unified_diff()
            .header("original.sql", "advised.sql")
            .to_string();
        let step = |step: &PlannedStep| StepAdvice {
            number: step.name.number,
            line: step.name.line,
            action: step.action,
            reason: step.reason(),
        };
        if cuts_a_variable {
            warnings.push(
                "A patch cuts into the value of a variable, so the advice has that value in place of its name.".into(),
            );
        }
        for name in self.settings.keys().filter(|name| self.draft.script.written.contains(*name)) {
            warnings.push(format!(
                "The script sets {name} itself, which would undo the advice's setting. Change it there."
            ));
        }
        Advice { sql, settings: self.settings.clone(), diff, steps: self.steps.iter().map(step).collect(), warnings }
    }
}
