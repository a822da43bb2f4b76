//! Gets the offers for one step, and has the chooser pick one that Spark accepts.

use itertools::Itertools;
use unskew_core::{
    error::{Code, Error, Result},
    skew::{
        Chosen, Side, Situation, StepLimits, aggregate, choose,
        cost::spark as cost,
        join,
        report::{StepKind, Strategy, keys::StepKeys},
        trace::Trace,
    },
    words,
};

use super::{MIN_SAVING, Planner, examine::Inputs};
use crate::{
    advise::AdviceRequest,
    dataframe::steps::MAX_SETTINGS,
    declined::catch_declined,
    outcome::{self, Outcome},
    patch::{
        Counting, Editor, Fix, GroupSite, Hazards, JoinSite, Listing, Offer, Offers, PairCount, Pairs, Prober, Site,
        StepContext,
    },
    planned::PlannedStep,
    stats::{InputSql, SideStats, StatsSource, StepStats},
    text::{Detail, Pairing, Step},
    types::Type,
};

/// Each rewrite that reads its inputs twice doubles the text of the patches before it.
const MAX_PATCHED_BYTES: usize = 1 << 20;

/// A step with what has been found out about it.
#[derive(Clone, Copy)]
pub struct Examined<'e> {
    pub index: usize,
    pub inputs: &'e Inputs,
    pub stats: &'e StepStats,
    pub hazards: &'e Hazards,
    pub wanted: Strategy,
    /// The cost of the whole query as written, as far as it is known. It is 0 if any saving counts.
    pub query_cost: f64,
    /// Whether its inputs are large enough to have been screened.
    pub is_large: bool,
}

/// A fix that Spark has accepted.
struct Accepted<'a> {
    editor: Editor<'a>,
    chosen: Chosen<Fix>,
    /// Whether no fix could help the step enough, however uneven it is.
    is_left_alone: bool,
    /// What its fix saves, or what it loses if it has none. A step that is level or left alone has nothing at stake.
    stake: Option<f64>,
}

/// What the step as written costs, and how much of that it would not cost with even partitions.
fn cost_and_loss(chosen: &Chosen<Fix>) -> (f64, f64) {
    let plain = chosen.decision.candidate(Strategy::None);
    let cost = plain.and_then(|plain| plain.cost).unwrap_or(0) as f64;
    let fixed = chosen.decision.candidate(chosen.decision.strategy).and_then(|own| own.cost).unwrap_or(0) as f64;
    let saving = cost - fixed / chosen.build.required_speedup();
    (cost, saving.max(cost - cost / outcome::imbalance(plain)))
}

impl<'a> Planner<'a> {
    /// A forced strategy applies to the steps that it fits, and `none` to all. The other steps are left to `auto`.
    pub(super) fn wanted(&self, step: &Step) -> Strategy {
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

    /// `trace` gets the step's keys and the decision.
    pub(super) async fn decide(
        &self,
        source: &mut dyn StatsSource,
        editor: &Editor<'a>,
        examined: Examined<'_>,
        trace: &Trace,
    ) -> Result<(Editor<'a>, PlannedStep)> {
        let Examined { index, inputs: Inputs { sides, types }, stats, hazards, wanted, .. } = examined;
        let with_shortest_salt = |(rows, stats): (&InputSql, &SideStats)| {
            let unique = stats.unique_column.clone().filter(|column| rows.deterministic_columns.contains(column));
            InputSql {
                deterministic_columns: unique.map_or(rows.deterministic_columns.clone(), |column| vec![column]),
                ..rows.clone()
            }
        };
        let sides = &sides.iter().zip(&stats.sides).map(with_shortest_salt).collect_vec()[..];
        let step = &self.steps[index];
        let profile = &stats.profile;
        let name = self.name(step, sides);
        let number = name.number;
        let requested = if sides.len() == 2 { &self.request.join } else { &self.request.aggregate };
        let is_forced = wanted != Strategy::Auto;
        let limits = StepLimits { salts: requested.salts, ..self.limits.clone() };
        let mut editor = editor.clone();
        let listing = editor.choose_listing(self.request.keys, (step, number), sides, (stats, hazards));
        let editor = &editor;
        let context = &StepContext { limits, conf: &self.conf, hazards, listing, is_forced };
        let rows = &sides[Side::Left];
        let site = &Site { editor, step, number, suffix: "", rows, types, stats, context };
        let record = |keys: StepKeys| trace.profiled(StepKeys { estimated: stats.estimate_note(), ..keys });
        let keys = || profile.step_keys(name.clone(), (&rows.title, &rows.labels));
        let mut prober = Prober { source, editor, may_estimate: examined.is_large };
        let mut explodes = false;
        let accepted = match &step.detail {
            Detail::Join(join) => {
                let pairs = match &join.pairing {
                    Some(pairing) => {
                        let total = join::Model::new(JoinSite::shape(join, sides, stats, None), profile).total;
                        let count = PairCount { rows: [total.left, total.right], pairs: total.output };
                        Some(catch_declined(Pairs::design(&mut prober, (join, pairing), sides, count, number).await)?)
                    }
                    None => None,
                };
                let pairs = pairs.as_ref();
                let designed = pairs.and_then(|pairs| pairs.as_ref().ok());
                let model = &join::Model::new(JoinSite::shape(join, sides, stats, designed), profile);
                record(model.step_keys(name.clone(), Side::BOTH.map(|side| &sides[side].labels[..])));
                explodes = model.exploding().next().is_some();
                let site = JoinSite { editor, step, join, number, sides, types, stats, model, pairs, context };
                self.choose(source, examined, &context.limits, site.offers(), &|fix| site.patched(editor, fix)).await?
            }
            Detail::Aggregate(state, percentiles) => {
                record(keys());
                let model =
                    &aggregate::Model::new(GroupSite::shape(*state, rows, stats, self.request.combine), profile);
                let values = percentiles.iter().map(|(value, _)| editor.draft.render(*value)).collect_vec();
                let percentile_types = catch_declined(prober.types(rows, &values).await)?;
                let site = GroupSite { site, model, percentiles, percentile_types };
                self.choose(source, examined, &context.limits, site.offers(), &|fix| site.patched(editor, fix)).await?
            }
            other => {
                let write = if let Detail::Write(write) = other { Some(write) } else { None };
                record(StepKeys { write: write.and_then(|write| site.written(write)), ..keys() });
                let offers = match other {
                    Detail::Window { top, calls } => site.window_offers(&mut prober, *top, calls.as_deref()).await?,
                    Detail::Write(write) => site.write_offers(write),
                    _ => site.sort_offers(),
                };
                self.choose(source, examined, &context.limits, offers, &|fix| editor.edited(fix)).await?
            }
        };
        let (own_cost, loss) = cost_and_loss(&accepted.chosen);
        let Accepted { editor: mut patched, chosen: Chosen { mut decision, build: mut fix, is_even }, stake, .. } =
            accepted;
        patched.explain(step, (decision.strategy, &fix), sides, stats, &context.listing);
        if matches!(context.listing, Listing::Computed(_)) && matches!(fix.counting, Counting::Probes(_)) {
            fix.counting = Counting::Predicted;
        }
        let probes = match &mut fix.counting {
            Counting::Probes(probes) => &mut probes[..],
            Counting::ScanTasks(probe) => std::slice::from_mut(probe),
            Counting::Profiled | Counting::Predicted => &mut [],
        };
        probes.iter_mut().for_each(|probe| *probe = editor.standalone(std::mem::take(probe)));
        if let Some(note) = stats.estimate_note() {
            decision.reason += &format!(" {note}");
            if matches!(fix.counting, Counting::Profiled) {
                fix.counting = Counting::Predicted;
            }
        }
        trace.decided(trace.steps_begun(), decision.clone(), Vec::new());
        let mut outcome = Outcome::of(&decision, fix.action(), is_even || accepted.is_left_alone, is_forced);
        let empty_side = sides.iter().zip(&profile.sides).find(|(_, counts)| counts.survey.rows() == 0);
        let gap = match &step.detail {
            _ if let Some((rows, _)) = empty_side => Some(format!(
                "no rows of {} reached it. Check the filters and variables, or use data that has such rows.",
                rows.title
            )),
            _ if let Some(collation) =
                types.iter().filter(|kind| !kind.ignores_only_case()).find_map(Type::collation) =>
            {
                Some(format!(
                    "its keys were counted by their spelling, and under the collation {collation} several spellings are one key."
                ))
            }
            Detail::Write(write) => site.unseen_write_shuffle(write),
            _ => None,
        };
        outcome.add_gap(gap);
        // A join's cost has the reading of its inputs in it already.
        let input_rows = if step.kind() == StepKind::Join { 0 } else { profile.sides[Side::Left].survey.rows() };
        let cost = own_cost + input_rows as f64 * (cost::SCAN + cost::SHUFFLE_WRITE) / self.limits.partitions as f64;
        let index = self.first_index + index;
        let planned = PlannedStep {
            index,
            name,
            view: None,
            decision,
            fix,
            outcome,
            explodes,
            cost,
            loss,
            stake,
            time_lost: 0.0,
        };
        Ok((patched, planned))
    }

    /// Takes the best offer. If Spark refuses its patch, strikes that offer out and chooses again.
    async fn choose(
        &self,
        source: &mut dyn StatsSource,
        examined: Examined<'_>,
        limits: &StepLimits,
        (mut offers, mut situation): (Offers, Situation),
        patch: &(dyn Fn(&Fix) -> Editor<'a> + Sync),
    ) -> Result<Accepted<'a>> {
        let step = &self.steps[examined.index];
        let mut wanted = examined.wanted;
        let has_many_settings = |offer: &Offer| offer.as_ref().is_ok_and(|own| own.build.settings.len() > MAX_SETTINGS);
        for (_, offer) in
            offers.iter_mut().filter(|(_, offer)| self.request.dataframe.is_some() && has_many_settings(offer))
        {
            *offer = Err(format!("it would take more than {MAX_SETTINGS} settings"));
        }
        let unpatched_bytes = patch(&Fix::default()).finish().bytes();
        let added_bytes =
            |fix: &Fix| if fix.edits() { patch(fix).finish().bytes().saturating_sub(unpatched_bytes) } else { 0 };
        let sized =
            offers.iter().filter_map(|(strategy, offer)| Some((*strategy, added_bytes(&offer.as_ref().ok()?.build))));
        situation.patch_bytes = sized.collect();
        loop {
            // A forced strategy need not fit a step that has no use for any fix, if it has another step to fix.
            let offer = offers.iter().find(|(strategy, _)| *strategy == wanted).map(|(_, offer)| offer.is_ok());
            let has_others = self.steps.iter().filter(|other| self.wanted(other) == wanted).count() > 1;
            if offer.is_none()
                || offer == Some(false)
                    && has_others
                    && choose(Strategy::Auto, offers.clone(), &situation, limits)?.is_even
            {
                wanted = Strategy::Auto;
            }
            let chosen =
                choose(wanted, offers.clone(), &situation, limits).map_err(|error| self.with_line(step, error))?;
            let is_left_alone = situation.leave_alone.is_some() && situation.waste.is_none();
            let stake =
                (wanted == Strategy::Auto && !chosen.is_even && !is_left_alone).then(|| cost_and_loss(&chosen).1);
            if let Some(stake) = stake.filter(|&stake| stake < MIN_SAVING * examined.query_cost) {
                let cause = chosen.decision.cause.as_deref().unwrap_or("The keys are uneven");
                let share = words::percent(stake / examined.query_cost);
                situation.leave_alone =
                    Some(format!("{cause}, but that is predicted to cost only {share} of the query's time"));
                situation.waste = None;
                situation.preselected = Some(Strategy::None);
                continue;
            }
            let editor = patch(&chosen.build);
            let draft = editor.clone().finish();
            let checked = if !chosen.build.edits() {
                Ok(())
            } else if draft.bytes() > MAX_PATCHED_BYTES {
                Err(format!("the patched text would be over {}", words::size(MAX_PATCHED_BYTES as u64)))
            } else {
                catch_declined(source.check_patch(&draft).await)?
            };
            let Err(reason) = checked else { return Ok(Accepted { editor, chosen, is_left_alone, stake }) };
            for (_, offer) in offers.iter_mut().filter(|(strategy, _)| *strategy == chosen.decision.strategy) {
                *offer = Err(reason.clone());
            }
        }
    }

    fn with_line(&self, step: &Step, error: Error) -> Error {
        if error.code != Code::StrategyRefused {
            return error;
        }
        let line = self.names.script.line(step.token);
        error.code.because(format!("{} This is the {} at line {line}.", error.detail, step.kind()))
    }
}
