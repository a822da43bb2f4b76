//! Goes through a script's steps in the order that they run, and patches each as the chooser says.

use std::sync::Arc;

use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::{
        Chosen, Side, Situation, StepLimits, aggregate, choose, join,
        report::{StepName, Strategy, keys::StepKeys},
        trace::Trace,
    },
    words,
};

use super::{
    advise::{AdviceRequest, Planned, PlannedStep},
    conf::{self, Conf},
    declined::{StepResult, catch_declined},
    keys,
    outcome::Outcome,
    patch::{
        Counting, Editor, Fix, GroupSite, Hazards, JoinSite, Need, Offers, PairCount, Pairs, Prober, Site, StepContext,
    },
    stats::{InputSql, StatsRequest, StatsSource, StepStats},
    text::{Detail, Names, Pairing, Stability, Step},
    types::Type,
};

/// Each rewrite that reads its inputs twice doubles the text of the patches before it.
const MAX_PATCHED_BYTES: usize = 1 << 20;

pub struct Planner<'a> {
    pub names: &'a Names<'a>,
    pub stability: &'a Stability<'a>,
    pub steps: &'a [Step],
    pub conf: Conf,
    pub request: &'a AdviceRequest,
    pub trace: &'a Trace,
}

/// A step's inputs, with the keys of both cast to one type, and what the probes have found.
struct Examined {
    sides: Vec<InputSql>,
    types: Vec<Type>,
    stats: Arc<StepStats>,
    hazards: Hazards,
}

/// A fix that Spark has accepted.
struct Accepted<'a> {
    editor: Editor<'a>,
    chosen: Chosen<Fix>,
    /// Whether no fix could help the step, however uneven it is.
    is_left_alone: bool,
}

impl<'a> Planner<'a> {
    pub async fn plan(&self, source: &mut dyn StatsSource) -> Result<Planned<'a>> {
        let mut planned = Planned::unchanged(self.names.script);
        let mut index = 0;
        // EXCEPT and INTERSECT read their last select whole, with its patches.
        for steps in self.steps.chunk_by(|first, second| first.select == second.select && !second.is_set_operation()) {
            let is_ansi = self.conf.is_on(conf::ANSI);
            let mut editor = Editor::new(self.names, self.stability, is_ansi, steps[0].select, planned.draft);
            for step in steps {
                let line = self.names.script.line(step.token);
                let place = format!("step {} of {}", index + 1, self.steps.len());
                self.trace.set_activity(format!("Counting the keys of the {} at line {line}, {place}", step.kind()));
                let gap = match catch_declined(self.examine(source, &editor, index).await)? {
                    Ok(examined) => {
                        let (patched, planned_step) = self.decide(source, &editor, index, &examined).await?;
                        editor = patched;
                        conf::merge(&mut planned.settings, &planned_step.fix.settings);
                        let gap = planned_step.outcome.gap.clone();
                        planned.steps.push(planned_step);
                        gap
                    }
                    Err(reason) => Some(reason),
                };
                if let Some(reason) = gap {
                    let warning = format!("The {} at line {line} was not checked: {reason}", step.kind());
                    self.trace.warn(warning.clone());
                    planned.unchecked.push(warning);
                }
                index += 1;
            }
            planned.draft = editor.finish();
        }
        Ok(planned)
    }

    async fn examine(&self, source: &mut dyn StatsSource, editor: &Editor<'a>, index: usize) -> StepResult<Examined> {
        let step = &self.steps[index];
        let mut sides = editor.sides(step, self.trace.steps_begun() + 1);
        let mut side_types = Vec::new();
        for rows in &sides {
            let types = match rows.key_types.iter().cloned().collect() {
                Some(known) => known,
                None => {
                    source.types(&editor.draft, editor.standalone(rows.select(&rows.keys.join(", "), None))).await?
                }
            };
            if types.len() != rows.keys.len() {
                return Err("its keys are not single values.".into());
            }
            side_types.push(types);
        }
        let is_in = matches!(&step.detail, Detail::Join(join) if join.is_in_subquery());
        let types = keys::cast_to_common_types(&mut sides, &side_types, is_in, self.conf.is_on(conf::ANSI))?;
        let mut hazards = Hazards::of(self.names, self.stability, step, sides.iter().any(|rows| rows.has_failing_key));
        if hazards.check(&[Need::Determinism]).is_ok() && !self.is_deterministic(source, editor, step, &sides).await? {
            hazards.add_hidden_chance();
        }
        if hazards.check(&[Need::Determinism]).is_err() {
            sides.iter_mut().for_each(|rows| rows.deterministic_columns.clear());
        }
        let request = StatsRequest {
            index,
            step,
            cte_name: self.names.select(step.select).cte_name(self.names.outline),
            draft: &editor.draft,
            sides: &sides,
            types: &types,
            join: if let Detail::Join(join) = &step.detail { Some((join.kind, &join.nulls_match[..])) } else { None },
            standalone: &|query| editor.standalone(query),
        };
        let stats = source.stats(request).await?;
        Ok(Examined { sides, types, stats, hazards })
    }

    /// Asks Spark about what the text cannot show: the insides of views and of user-defined functions.
    async fn is_deterministic(
        &self,
        source: &mut dyn StatsSource,
        editor: &Editor<'a>,
        step: &Step,
        sides: &[InputSql],
    ) -> Result<bool> {
        // A step with one input evaluates all of its expressions over that input.
        let arguments = if sides.len() == 1 { step.expressions() } else { Vec::new() };
        let arguments = arguments.into_iter().map(|span| editor.draft.render(span)).collect_vec();
        let queries = sides.iter().map(|rows| {
            let values = rows.keys.iter().chain(&rows.deterministic_columns).chain(&arguments).unique();
            rows.select(&format!("1{}", values.map(|value| format!(", {value}")).join("")), None)
        });
        let condition = match (&step.detail, sides) {
            (Detail::Join(join), [left, right]) if !join.conditions.is_empty() => {
                let conditions = join.conditions.iter().map(|&span| editor.draft.render(span)).join(", ");
                Some(format!("SELECT {conditions} FROM {} CROSS JOIN {}", left.from, right.from))
            }
            _ => None,
        };
        for query in queries.chain(condition).collect_vec() {
            if !source.is_deterministic(&editor.draft, editor.standalone(query)).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// A forced strategy applies to the steps that it fits, and `none` to all. The other steps are left to `auto`.
    fn wanted(&self, step: &Step) -> Strategy {
        let AdviceRequest { join, aggregate, targeted, .. } = self.request;
        let fits_targeted = match &step.detail {
            Detail::Join(join) => match join.pairing {
                Some(Pairing::Spans(_)) => *targeted == Strategy::Ranges,
                Some(Pairing::Either(_)) => *targeted == Strategy::OrUnion,
                None => join.is_not_in && *targeted == Strategy::NotExists,
            },
            Detail::Window { .. } | Detail::Sort => *targeted == Strategy::Ranges,
            Detail::Write(_) => *targeted == Strategy::Rebalance,
            Detail::Aggregate(..) => false,
        };
        match &step.detail {
            _ if fits_targeted => *targeted,
            Detail::Join(_) => join.strategy,
            Detail::Aggregate(..) if !step.inputs[0].keys.is_empty() => aggregate.strategy,
            _ if aggregate.strategy == Strategy::None => Strategy::None,
            _ => Strategy::Auto,
        }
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
        editor: &Editor<'a>,
        index: usize,
        Examined { sides, types, stats, hazards }: &Examined,
    ) -> Result<(Editor<'a>, PlannedStep)> {
        let step = &self.steps[index];
        let profile = &stats.profile;
        let name = self.name(step, sides);
        let number = name.number;
        let requested = if sides.len() == 2 { &self.request.join } else { &self.request.aggregate };
        let wanted = self.wanted(step);
        let is_forced = wanted != Strategy::Auto;
        let limits = StepLimits { salts: requested.salts, ..self.request.limits.clone() };
        let context = &StepContext { limits, conf: &self.conf, hazards, is_forced };
        let rows = &sides[Side::Left];
        let site = &Site { editor, step, number, rows, types, stats, context };
        let keys = || profile.step_keys(name.clone(), (&rows.title, &rows.labels));
        let mut explodes = false;
        let accepted = match &step.detail {
            Detail::Join(join) => {
                let pairs = match &join.pairing {
                    Some(pairing) => {
                        let total = join::Model::new(JoinSite::shape(join, sides, stats, None), profile).total;
                        let count = PairCount { rows: [total.left, total.right], pairs: total.output };
                        let prober = &mut Prober { source, editor };
                        Some(catch_declined(Pairs::design(prober, (join, pairing), sides, count, number).await)?)
                    }
                    None => None,
                };
                let pairs = pairs.as_ref();
                let designed = pairs.and_then(|pairs| pairs.as_ref().ok());
                let model = &join::Model::new(JoinSite::shape(join, sides, stats, designed), profile);
                self.trace.profiled(model.step_keys(name.clone(), Side::BOTH.map(|side| &sides[side].labels[..])));
                explodes = model.exploding().next().is_some();
                let site = JoinSite { editor, step, join, number, sides, types, stats, model, pairs, context };
                let patch = |fix: &Fix| site.patched(editor, fix);
                choose_until_accepted(source, wanted, &context.limits, site.offers(), &patch).await?
            }
            Detail::Aggregate(state, percentiles) => {
                self.trace.profiled(keys());
                let model =
                    &aggregate::Model::new(GroupSite::shape(*state, rows, stats, self.request.combine), profile);
                let values = percentiles.iter().map(|(value, _)| editor.draft.render(*value)).collect_vec();
                let percentile_types = catch_declined(Prober { source, editor }.types(rows, &values).await)?;
                let site = GroupSite { site, model, percentiles, percentile_types };

                let patch = |fix: &Fix| site.patched(editor, fix);
                choose_until_accepted(source, wanted, &context.limits, site.offers(), &patch).await?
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
                choose_until_accepted(source, wanted, &context.limits, offers, &|fix| editor.edited(fix)).await?
            }
        };
        let Chosen { decision, build: mut fix, is_even } = accepted.chosen;
        let probes = match &mut fix.counting {
            Counting::Probes(probes) => &mut probes[..],
            Counting::ScanTasks(probe) => std::slice::from_mut(probe),
            Counting::Profiled | Counting::Predicted => &mut [],
        };
        probes.iter_mut().for_each(|probe| *probe = editor.standalone(std::mem::take(probe)));
        self.trace.decided(decision.clone(), Vec::new());
        let mut outcome = Outcome::of(&decision, fix.action(), is_even || accepted.is_left_alone, is_forced);
        let empty_side = sides.iter().zip(&profile.sides).find(|(_, counts)| counts.survey.rows() == 0);
        let gap = match &step.detail {
            _ if let Some((rows, _)) = empty_side => Some(format!(
                "no rows of {} reached it. Check the filters and variables, or use data that has such rows.",
                rows.title
            )),
            Detail::Write(write) => site.unseen_write_shuffle(write),
            _ => None,
        };
        outcome.add_gap(gap);
        Ok((accepted.editor, PlannedStep { index, name, decision, fix, outcome, explodes }))
    }
}

/// Takes the best offer. If Spark refuses its patch, strikes that offer out and chooses again.
async fn choose_until_accepted<'e>(
    source: &mut dyn StatsSource,
    wanted: Strategy,
    limits: &StepLimits,
    (mut offers, situation): (Offers, Situation),
    patch: &(dyn Fn(&Fix) -> Editor<'e> + Sync),
) -> Result<Accepted<'e>> {
    let wanted = if offers.iter().any(|(strategy, _)| *strategy == wanted) { wanted } else { Strategy::Auto };
    loop {
        let chosen = choose(wanted, offers.clone(), &situation, limits)?;
        let editor = patch(&chosen.build);
        let draft = editor.clone().finish();
        let checked = if !chosen.build.edits() {
            Ok(())
        } else if draft.advised().0.len() > MAX_PATCHED_BYTES {
            Err(format!("the patched text would be over {}", words::size(MAX_PATCHED_BYTES as u64)))
        } else {
            catch_declined(source.check_patch(&draft).await)?
        };
        let Err(reason) = checked else {
            let is_left_alone = situation.leave_alone.is_some() && situation.waste.is_none();
            return Ok(Accepted { editor, chosen, is_left_alone });
        };
        for (_, offer) in offers.iter_mut().filter(|(strategy, _)| *strategy == chosen.decision.strategy) {
            *offer = Err(reason.clone());
        }
    }
}
