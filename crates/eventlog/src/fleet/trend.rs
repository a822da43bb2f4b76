//! Goes through an application's runs in order, and tells what changed in each.
//!
//! Times differ from night to night even on the same data. So the time lost only says whether a change matters, and
//! the rows that the tasks read must show that there is one.

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::run::{MIN_IMBALANCE, RunSummary, Step};
use crate::{headline::MIN_SHARE_OF_RUN, report::PartitionRange};

/// Skew counts from this share of the run on. It is over only under [`MIN_SHARE_OF_RUN`], which is lower.
const MIN_SHARE_TO_BEGIN: f64 = 0.02;
/// The time lost has changed if it has grown by this factor, or shrunk by it.
pub const CHANGE_IN_TIME: f64 = 1.5;
/// The data bears that out if the busiest task has changed by this factor.
const CHANGE_IN_DATA: f64 = 1.25;
/// A run with less than this share of the usual rows, as on a holiday, shows no fix.
const MIN_SHARE_OF_ROWS: f64 = 0.1;

/// How a run's skew compares with that of the runs before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Trend {
    /// It has skew that the runs before it did not have, or it is the first run.
    New,
    Worse,
    Steady,
    Better,
    /// The skew of the run before it is gone.
    Fixed,
    #[default]
    Even,
}

impl std::fmt::Display for Trend {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&format!("{self:?}").to_lowercase())
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Judgement {
    pub trend: Trend,
    /// The position of the run that it was held against: a typical one since the last change.
    pub against: Option<usize>,
    /// Where the hot partition was and now is, if it has moved.
    pub moved: Option<(PartitionRange, PartitionRange)>,
}

impl RunSummary {
    fn has_lost(&self, share: f64) -> bool {
        let is_cut_short = self.steps.first().is_some_and(|step| step.is_cut_short);
        self.run.worst.is_some() && (is_cut_short || self.run.seconds_lost >= share * self.run.seconds)
    }

    pub(super) fn has_notable_skew(&self) -> bool {
        self.has_lost(MIN_SHARE_OF_RUN)
    }

    /// The step that does the same work. A patch changes a step's keys, so failing those its tables decide.
    fn counterpart(&self, step: &Step) -> Option<&Step> {
        let reads_alike = |own: &&Step| {
            let [own, other] = [&own.signature, &step.signature];
            !own.tables.is_empty() && own.tables == other.tables && own.shuffles.is_empty() == other.shuffles.is_empty()
        };
        let same = self.steps.iter().find(|own| own.signature == step.signature);
        same.or_else(|| self.steps.iter().filter(reads_alike).find(|own| own.seconds_lost > 0.0))
    }

    fn imbalance_in(&self, step: &Step) -> f64 {
        self.counterpart(step).map_or(1.0, |own| own.imbalance)
    }

    /// Whether it did the work of `earlier`'s worst step, so that it would have met the same skew.
    fn can_show_a_fix_of(&self, earlier: &Self, step: &Step) -> bool {
        self.run.complete
            && self.records >= MIN_SHARE_OF_ROWS * earlier.records
            && step.signature.tables.iter().all(|table| self.tables.contains(table))
    }
}

/// Whether a step's data is clearly less even than it was in each of these runs.
fn is_new(step: &Step, earlier: &[&RunSummary]) -> bool {
    earlier.iter().all(|run| match run.counterpart(step) {
        Some(before) => step.imbalance >= MIN_IMBALANCE * before.imbalance || step.busiest >= 2.0 * before.busiest,
        None => true,
    })
}

/// The skewed runs since the last change, by position.
struct Spell(Vec<usize>);

impl Spell {
    fn typical(&self, runs: &[RunSummary]) -> usize {
        // Only its first runs count, so that slow growth is noticed in the end.
        let first = self.0.iter().copied().take(5);
        let by_loss =
            first.sorted_by(|&a, &b| runs[a].run.seconds_lost.total_cmp(&runs[b].run.seconds_lost)).collect_vec();
        by_loss[by_loss.len() / 2]
    }

    fn trend(&self, runs: &[RunSummary], now: &RunSummary) -> Trend {
        let usual = &runs[self.typical(runs)];
        let Some(usual_step) = usual.steps.first() else { return Trend::Steady };
        let [lost, usually_lost] = [now, usual].map(|run| run.run.seconds_lost);
        let has_grown = now.has_lost(MIN_SHARE_TO_BEGIN) && lost >= CHANGE_IN_TIME * usually_lost;
        if let Some(step) = now.steps.first().filter(|step| has_grown || step.is_cut_short && !usual_step.is_cut_short)
        {
            return match usual.counterpart(step) {
                None => Trend::New,
                Some(before) if step.busiest.max(1.0) / before.busiest.max(1.0) >= CHANGE_IN_DATA => Trend::Worse,
                Some(before) if step.imbalance >= CHANGE_IN_DATA * before.imbalance => Trend::Worse,
                Some(_) => Trend::Steady,
            };
        }
        if !now.can_show_a_fix_of(usual, usual_step) {
            return Trend::Steady;
        }
        let imbalance = now.imbalance_in(usual_step);
        let is_levelled = imbalance - 1.0 <= (usual_step.imbalance - 1.0) / 2.0;
        if is_levelled && (!now.has_notable_skew() || !now.has_lost(MIN_SHARE_TO_BEGIN) && lost * 10.0 <= usually_lost)
        {
            return Trend::Fixed;
        }
        let has_shrunk = lost * CHANGE_IN_TIME <= usually_lost || usual_step.is_cut_short;
        if has_shrunk && imbalance * CHANGE_IN_DATA <= usual_step.imbalance { Trend::Better } else { Trend::Steady }
    }

    /// A hot partition has moved if it is where none has been, and none is left where it was. One that moves every
    /// night, as for a key that holds the date, is no news after the first time.
    fn moved(&self, runs: &[RunSummary], now: &RunSummary) -> Option<(PartitionRange, PartitionRange)> {
        let step = now.steps.first().filter(|_| now.has_lost(MIN_SHARE_TO_BEGIN))?;
        let is_comparable = |own: &&Step| {
            own.signature == step.signature && own.partitions == step.partitions && !own.hot_partitions.is_empty()
        };
        let earlier = self.0.iter().rev().filter_map(|&run| runs[run].steps.iter().find(is_comparable));
        let earlier = earlier.map(|step| step.hot_partitions.as_slice()).collect_vec();
        let (from, to) = (*earlier.first()?.first()?, *step.hot_partitions.first()?);
        let holds = |ranges: &[PartitionRange], range: PartitionRange| ranges.iter().any(|own| own.overlaps(range));
        let had_settled = earlier.get(1).is_none_or(|before| holds(before, from));
        let is_elsewhere = !earlier.iter().any(|ranges| holds(ranges, to)) && !holds(&step.hot_partitions, from);
        (had_settled && is_elsewhere).then_some((from, to))
    }
}

/// `runs` come oldest first, and there is one judgement for each.
pub fn judge(runs: &[RunSummary]) -> Vec<Judgement> {
    let mut spell: Option<Spell> = None;
    let mut even_since = 0;
    let mut judgements = Vec::new();
    for (position, now) in runs.iter().enumerate() {
        let judgement = match (&spell, now.steps.first()) {
            (Some(spell), _) => {
                let trend = spell.trend(runs, now);
                let moved = spell.moved(runs, now).filter(|_| trend == Trend::Steady);
                Judgement { trend, against: Some(spell.typical(runs)), moved }
            }
            (None, Some(step)) if now.has_lost(MIN_SHARE_TO_BEGIN) => {
                let earlier = runs[even_since..position].iter().rev().take(3).collect_vec();
                let trend = if step.is_cut_short || is_new(step, &earlier) { Trend::New } else { Trend::Steady };
                Judgement { trend, against: position.checked_sub(1), moved: None }
            }
            (None, _) => Judgement { against: position.checked_sub(1), ..Judgement::default() },
        };
        match (judgement.trend, &mut spell) {
            (Trend::Even, _) => {}
            (Trend::Fixed, _) => (spell, even_since) = (None, position),
            (Trend::Steady, Some(spell)) => {
                spell.0.extend((now.run.complete && now.has_notable_skew()).then_some(position))
            }
            (Trend::Better, _) if now.run.worst.is_none() => (spell, even_since) = (None, position),
            _ => spell = Some(Spell(vec![position])),
        }
        judgements.push(judgement);
    }
    judgements
}
