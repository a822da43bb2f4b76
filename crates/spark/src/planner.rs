//! Goes through a script's steps in the order that they run, and patches each as the chooser says.

use std::sync::Arc;

use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::{
        Baseline, Chosen, Side, Situation, StepLimits, aggregate, choose, join,
        report::{StepName, Strategy, advice::Action, keys::StepKeys, plan::Decision},
        trace::Trace,
    },
    words,
};

use super::{
    advise::{AdviceRequest, Planned, PlannedStep},
    conf::{self, Conf, Settings},
    declined::{StepResult, catch_declined},
    patch::{Counting, Editor, Fix, GroupSite, JoinSite, Offers, Pairs, Prober, Site, StepContext},
    stats::{InputSql, StatsRequest, StatsSource, StepStats},
    text::{Detail, Draft, Names, Step},
    types::Type,
};

/// Each rewrite that reads its inputs twice doubles the text of the patches before it.
const MAX_PATCHED_BYTES: usize = 1 << 20;

pub struct Planner<'a> {
    pub names: &'a Names<'a>,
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
        let mut planned =
            Planned { draft: Draft::new(self.names.script), settings: Settings::new(), steps: Vec::new() };
        let mut index = 0;
        for steps in self.steps.chunk_by(|first, second| first.select == second.select) {
            let mut editor = Editor::new(self.names, steps[0].select, planned.draft);
            for step in steps {
                let line = self.names.script.line(step.token);
                let place = format!("step {} of {}", index + 1, self.steps.len());
                self.trace.set_activity(format!("Counting the keys of the {} at line {line}, {place}", step.kind()));
                match catch_declined(self.examine(source, &editor, index).await)? {
                    Ok(examined) => {
                        let (patched, planned_step) = self.decide(source, &editor, index, &examined).await?;
                        editor = patched;
                        conf::merge(&mut planned.settings, &planned_step.fix.settings);
                        planned.steps.push(planned_step);
                    }
                    Err(reason) => {
                        self.trace.warn(format!("The {} at line {line} was not checked: {reason}", step.kind()));
                    }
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
        let is_ansi = self.conf.is_on(conf::ANSI);
        let pairs = side_types[0].iter().zip(&side_types[side_types.len() - 1]);
        let types: Option<Vec<Type>> = pairs.map(|(left, right)| left.common(right, is_ansi)).collect();
        let types = types.ok_or("it is not known how Spark compares the types of its keys.")?;
        for (rows, written_types) in sides.iter_mut().zip(side_types) {
            for ((key, written), common) in rows.keys.iter_mut().zip(written_types).zip(&types) {
                if written != *common {
                    // A patch may test a row that the user's filter would have kept from a cast that fails.
                    let cast = if written == Type::String && is_ansi { "try_cast" } else { "CAST" };
                    *key = format!("{cast}({key} AS {})", common.sql());
                }
            }
            rows.key_types = types.iter().cloned().map(Some).collect();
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
        Ok(Examined { sides, types, stats })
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
        Examined { sides, types, stats }: &Examined,
    ) -> Result<(Editor<'a>, PlannedStep)> {
        let step = &self.steps[index];
        let profile = &stats.profile;
        let name = self.name(step, sides);
        let number = name.number;
        let requested = if sides.len() == 2 { &self.request.join } else { &self.request.aggregate };
        let is_forced = requested.strategy != Strategy::Auto;
        let limits = StepLimits { salts: requested.salts, ..self.request.limits.clone() };
        let context = &StepContext { limits, conf: &self.conf, is_forced };
        let rows = &sides[Side::Left];
        let site = &Site { editor, step, number, rows, types, stats, context };
        let keys = || profile.step_keys(name.clone(), (&rows.title, &rows.labels));
        // A strategy that is forced on joins or group-bys says nothing about other steps, unless it is `none`.
        let auto_or_none = if requested.strategy == Strategy::None { Strategy::None } else { Strategy::Auto };
        let mut explodes = false;
        let accepted = match &step.detail {
            Detail::Join(join) => {
                let pairs = match &join.pairing {
                    Some(pairing) => Some(catch_declined(
                        Pairs::design(&mut Prober { source, editor }, pairing, sides, number).await,
                    )?),
                    None => None,
                };
                let pairs = pairs.as_ref();
                let designed = pairs.and_then(|pairs| pairs.as_ref().ok());
                let model = &join::Model::new(JoinSite::shape(join, sides, stats, designed), profile);
                self.trace.profiled(model.step_keys(name.clone(), Side::BOTH.map(|side| &sides[side].labels[..])));
                explodes = model.exploding().next().is_some();
                let site = JoinSite { editor, step, join, number, sides, types, stats, model, pairs, context };
                let patch = |fix: &Fix| site.patched(editor, fix);
                choose_until_accepted(source, requested.strategy, &context.limits, site.offers(), &patch).await?
            }
            Detail::Aggregate(state, percentiles) => {
                self.trace.profiled(keys());
                let model =
                    &aggregate::Model::new(GroupSite::shape(*state, rows, stats, self.request.combine), profile);
                let site = GroupSite { site, model, percentiles };
                let wanted = if types.is_empty() { auto_or_none } else { requested.strategy };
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
                choose_until_accepted(source, auto_or_none, &context.limits, offers, &|fix| editor.edited(fix)).await?
            }
        };
        let Chosen { decision, build: mut fix, is_even } = accepted.chosen;
        if let Counting::Probes(probes) = &mut fix.counting {
            probes.iter_mut().for_each(|probe| *probe = editor.standalone(std::mem::take(probe)));
        }
        self.trace.decided(decision.clone(), Vec::new());
        let could_be_fixed = is_forced && decision.candidates.len() > 1;
        let is_left_skewed = !(is_even || accepted.is_left_alone || could_be_fixed) && remains_skewed(&decision);
        let action = fix.action().unwrap_or(if is_left_skewed { Action::Unfixable } else { Action::None });
        Ok((accepted.editor, PlannedStep { index, name, decision, fix, action, explodes }))
    }
}

/// Below twice the imbalance that counts as even, a step that nothing improves is one that Spark copes with.
fn remains_skewed(decision: &Decision) -> bool {
    let plain = decision.candidate(Strategy::None);
    let imbalance = plain.and_then(|plain| plain.predicted_state_imbalance.or(plain.predicted_imbalance));
    imbalance
        .into_iter()
        .chain(plain.and_then(|plain| plain.predicted_bytes_imbalance))
        .any(|imbalance| imbalance > 2.0 * Baseline::SPARK.even)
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
