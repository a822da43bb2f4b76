//! A join in the text: what can be done to it, and what its tasks cost.

use itertools::Itertools;
use unskew_core::{
    skew::{
        Load, Side, Situation, StepLimits,
        cost::spark as cost,
        join::{Kind, KnownKey, Model, Shape},
        report::Strategy,
    },
    words,
};

use super::{
    Edit, Editor, Fix, Hazards, Listing, Need, Offer, Offers, Pairs, Proposal, adaptive, broadcast, grid, hot::HotKeys,
    not_in, pairs, plain, salt_replicate, salting, split_union,
};
use crate::{
    conf::{self, Conf},
    declined::Declinable,
    stats::{InputSql, StepStats},
    text::{Anchor, Factors, Join, Step},
    types::Type,
};

/// Spark's hash join cannot spill, so a task's table stays well within a usual executor's memory.
const MAX_HASH_TABLE_BYTES: f64 = (128 << 20) as f64;

pub struct StepContext<'a> {
    pub limits: StepLimits,
    pub conf: &'a Conf,
    pub hazards: &'a Hazards,
    pub listing: Listing,
    /// Whether the strategy is forced, and so has to be what runs.
    pub is_forced: bool,
}

pub struct JoinSite<'a> {
    pub editor: &'a Editor<'a>,
    pub step: &'a Step,
    pub join: &'a Join,
    pub number: usize,
    pub sides: &'a [InputSql],
    pub types: &'a [Type],
    pub stats: &'a StepStats,
    pub model: &'a Model<'a>,
    /// For a join with a range or an `OR`: how to compare fewer pairs, or why not.
    pub pairs: Option<&'a Result<Pairs, String>>,
    pub context: &'a StepContext<'a>,
}

/// The work that a fix would give Spark.
#[derive(Default)]
pub(super) struct Work {
    /// The tasks of the shuffle join.
    pub tasks: Vec<Load>,
    /// The side that those tasks build hash tables of. If there is none, they sort both sides.
    pub hashed: Option<Side>,
    /// The tasks that join their rows to a broadcast.
    pub unshuffled: Vec<Load>,
    pub broadcast_rows: f64,
    /// The rows that are scanned on top of one scan of each side.
    pub rescanned_rows: f64,
    pub repartitioned_rows: f64,
}

pub fn keywords(kind: Kind) -> &'static str {
    match kind {
        Kind::Inner => "JOIN",
        Kind::Left => "LEFT JOIN",
        Kind::Right => "RIGHT JOIN",
        Kind::Full => "FULL JOIN",
        Kind::Semi | Kind::Mark => "LEFT SEMI JOIN",
        Kind::Anti => "LEFT ANTI JOIN",
    }
}

impl JoinSite<'_> {
    pub fn shape(join: &Join, sides: &[InputSql], stats: &StepStats, pairs: Option<&Pairs>) -> Shape {
        Shape {
            selectivity: pairs.map_or(1.0, |pairs| pairs.selectivity),
            kind: join.kind,
            has_condition: join.has_condition,
            nulls_match: join.nulls_match.contains(&true),
            drops_nulls: !join.is_not_in,
            names: Side::BOTH.map(|side| sides[side].title.clone()),
            row_bytes: Side::BOTH.map(|side| stats.sides[side].row_bytes as u64),
        }
    }

    pub fn offers(&self) -> (Offers, Situation) {
        let (as_written, mut situation) =
            if self.types.is_empty() { plain::nested_loop(self) } else { plain::as_written(self) };
        let plain_cost = as_written.cost;
        let mut offers = vec![(Strategy::None, Ok(as_written))];
        if let Some((strategy, offer)) = pairs::offer(self) {
            let clause = format!(
                "Spark compares about {} pairs of rows to find {}",
                words::count(self.model.total.output as u64),
                words::count(self.model.output_rows() as u64)
            );
            situation.waste = offer.as_ref().is_ok_and(|proposal| proposal.cost < plain_cost).then_some(clause);
            offers.push((strategy, offer));
        }
        if self.join.is_not_in {
            not_in::describe(self, &mut situation);
            offers.push((Strategy::NotExists, not_in::offer(self)));
        } else if !self.types.is_empty() {
            offers.extend([
                (Strategy::Adaptive, adaptive::offer(self)),
                (Strategy::Repartition, plain::repartitioned(self)),
                (Strategy::ShuffleHash, plain::hashed(self)),
                (Strategy::Broadcast, broadcast::offer(self)),
                (Strategy::SplitUnion, split_union::offer(self)),
                (Strategy::SaltReplicate, salt_replicate::offer(self)),
                (Strategy::Grid, grid::offer(self)),
            ]);
        }
        (offers, situation)
    }

    pub fn patched<'e>(&self, editor: &Editor<'e>, fix: &Fix) -> Editor<'e> {
        let mut editor = editor.clone();
        match &fix.edit {
            Some(Edit::Hint(hint)) => editor.hints.push((self.factors(), hint.clone())),
            Some(Edit::Salt(design)) => salting::apply(self, design, &mut editor),
            Some(Edit::Split(design)) => split_union::apply(self, design, &mut editor),
            Some(Edit::Pairs(joins, condition, loose)) => {
                if let Some(loose) = loose {
                    editor.draft.before(loose.start, "(");
                    editor.draft.after(loose.last(), ")");
                }
                match self.join.anchor {
                    Anchor::On(on) => editor
                        .draft
                        .after(on.last(), &format!("{}AND {condition}", editor.line_break(self.step.token, 1))),
                    _ => editor.conditions.push((self.factors(), condition.clone())),
                }
                editor.has_helpers = true;
                editor.is_one_relation = false;
                salting::add_to_sides(self, joins.clone(), &mut editor);
            }
            Some(Edit::Text(_) | Edit::Distribute(..)) | None => return editor.edited(fix),
        }
        editor.begin_patch();
        editor
    }

    pub(super) fn partitions(&self) -> usize {
        self.context.limits.partitions
    }

    pub(super) fn factors_of(&self, side: Side) -> Factors {
        self.step.inputs[side].factors
    }

    pub(super) fn factors(&self) -> Factors {
        self.factors_of(Side::Left).and(self.factors_of(Side::Right))
    }

    /// Whether Spark joins the sides where the text does.
    pub(super) fn is_as_written(&self) -> bool {
        let left = self.factors_of(Side::Left);
        let right = self.factors_of(Side::Right).only().unwrap_or(self.editor.factors());
        left.is_prefix() && right == left.leading() && !self.join.follows_reordering
    }

    /// The name by which a hint finds a side. A hinted join stays where it is written.
    pub(super) fn hint_name(&self, side: Side) -> Result<&str, String> {
        self.editor.can_edit()?;
        if self.editor.has_join_hints() {
            return Err("the select has join hints of its own".into());
        }
        let factor = self
            .editor
            .single_table(self.factors_of(side))
            .filter(|_| self.is_as_written() && self.join.subquery.is_none());
        factor
            .map(|factor| &*self.editor.aliases[factor])
            .ok_or_else(|| format!("no hint can name {}", self.sides[side].title))
    }

    pub(super) fn can_rewrite(&self) -> Result<(), String> {
        let is_patched_exists = self.join.subquery.as_ref().is_some_and(|subquery| {
            subquery.select.is_some() && self.editor.draft.is_edited(self.editor.names.bracketed(subquery.bracket))
        });
        match self.join.anchor {
            Anchor::Nowhere(why) => return Err(why.into()),
            _ if is_patched_exists => return Err("the subquery has a patch of its own".into()),
            _ => {}
        }
        self.compares_as_in_does()?;
        self.needs(&[Need::Determinism, Need::FreedomToMoveRows])?;
        self.editor.can_add_columns()
    }

    /// Without ANSI mode, `IN` compares text with a number as text, where `=` would compare them as numbers.
    pub(super) fn compares_as_in_does(&self) -> Declinable<()> {
        let has_cast = self.sides.iter().any(|rows| rows.has_cast_key);
        if self.join.is_in_subquery() && has_cast && !self.context.conf.is_on(conf::ANSI) {
            return Err("IN compares values of two types, by other rules than a join's".into());
        }
        Ok(())
    }

    pub(super) fn needs(&self, needs: &[Need]) -> Declinable<()> {
        self.context.hazards.check(needs)
    }

    /// What reading a side once more costs, in scanned rows. Joins and groups are computed again.
    pub(super) fn rescan(&self, side: Side) -> f64 {
        let select = self.editor.names.select(self.step.select);
        let is_table =
            self.factors_of(side).only().is_some_and(|factor| select.block_of(&select.from[factor]).is_none());
        let rows = self.stats.profile.sides[side].survey.rows() as f64;
        if is_table { rows } else { rows * (cost::SCAN + cost::SHUFFLE_WRITE + cost::SORT + cost::OUTPUT) / cost::SCAN }
    }

    /// Whether the key can never match.
    pub(super) fn is_null(&self, key: &KnownKey) -> bool {
        self.stats.profile.has_null(key.position) && !self.model.shape.nulls_match
    }

    /// The filter that Spark puts in front of a side whose null keys are of no use.
    pub(super) fn drops_nulls(&self, side: Side) -> Option<String> {
        let tests = self.sides[side].keys.iter().map(|key| format!("{key} IS NOT NULL"));
        self.model.shape.drops_nulls_of(side).then(|| tests.format(" AND ").to_string())
    }

    pub(super) fn hot_keys<'k>(&self, keys: impl IntoIterator<Item = &'k KnownKey>) -> HotKeys {
        let (nulls, listed): (Vec<&KnownKey>, Vec<&KnownKey>) = keys.into_iter().partition(|key| self.is_null(key));
        HotKeys {
            listed: listed.iter().map(|key| self.stats.profile.key(key.position)).collect(),
            nulls: !nulls.is_empty(),
        }
    }

    pub(super) fn test(&self, hot: &HotKeys, side: Side) -> String {
        self.context.test(hot, &self.sides[side].keys, self.types).unwrap_or("true".into())
    }

    /// The SQL that compares one side's keys with `others`, as the join does.
    pub(super) fn equalities(&self, side: Side, others: &[String]) -> String {
        let pairs = self.sides[side].keys.iter().zip(others).zip(&self.join.nulls_match);
        pairs
            .map(|((key, other), nulls_match)| format!("{key} {} {other}", if *nulls_match { "<=>" } else { "=" }))
            .join(" AND ")
    }

    pub(super) fn helper_name(&self, what: &str) -> String {
        self.editor.names.unused(&format!("_{what}{}", self.number))
    }

    /// The smaller side whose hash tables fit, of those that `is_hintable` allows.
    pub(super) fn hash_side(&self, tasks: &[Load], is_hintable: impl Fn(Side) -> bool) -> Result<Side, String> {
        let largest = |side: Side| tasks.iter().map(|load| load.input(side)).fold(0.0, f64::max);
        let bytes = |side: Side| self.model.shape.table_bytes(side, largest(side)) as f64;
        let can_build =
            |&side: &Side| is_hintable(side) && (side == Side::Right || !self.join.kind.is_existence_join());
        let side = Side::BOTH.into_iter().filter(can_build).min_by(|a, b| bytes(*a).total_cmp(&bytes(*b)));
        let side = side.ok_or_else(|| self.hint_name(Side::Right).err().unwrap_or("no hint can name a side".into()))?;
        // Building on the larger side would be the first thing to run out of memory when the data changes.
        if bytes(side) > MAX_HASH_TABLE_BYTES || bytes(side) > 2.0 * bytes(side.other()) {
            return Err(format!("a task's hash table of {} would be too large", self.sides[side].title));
        }
        Ok(side)
    }

    /// The time that the join would take with a worker for each partition, in the weights of [`cost`].
    pub(super) fn cost(&self, work: &Work) -> f64 {
        let input = |load: &Load| load.left + load.right;
        let selectivity = self.model.shape.selectivity;
        let pair = selectivity * cost::OUTPUT + (1.0 - selectivity) * cost::COMPARE;
        let task = |load: &Load| {
            let meeting = work.hashed.map_or(input(load) * cost::SORT, |side| {
                load.input(side) * cost::HASH_BUILD + load.input(side.other()) * cost::HASH_PROBE
            });
            input(load) * cost::SHUFFLE_READ + meeting + load.output * pair
        };
        let unshuffled = work.unshuffled.iter().map(|load| input(load) * cost::HASH_PROBE + load.output * pair);
        let tasks = work.tasks.iter().map(task).chain(unshuffled).collect_vec();
        let workers = self.partitions() as f64;
        let shuffled = work.tasks.iter().map(input).sum::<f64>() + work.repartitioned_rows;
        let before = (input(&self.model.total) + work.rescanned_rows) * cost::SCAN + shuffled * cost::SHUFFLE_WRITE;
        let longest = tasks.iter().copied().fold(tasks.iter().sum::<f64>() / workers, f64::max);
        before / workers + work.broadcast_rows * cost::BROADCAST + longest
    }

    pub(super) fn propose(&self, work: &Work, method: String, mut fix: Fix) -> Proposal {
        fix.loads = work.tasks.clone();
        fix.loads.resize(work.tasks.len().max(work.unshuffled.len()), Load::default());
        fix.loads.iter_mut().zip(&work.unshuffled).for_each(|(load, more)| *load += *more);
        let shuffled = work.tasks.iter().map(|load| load.left + load.right).sum::<f64>() + work.repartitioned_rows;
        fix.shuffled_rows = (!work.tasks.is_empty() && shuffled > 0.0).then_some(shuffled * 0.98..=shuffled * 1.02);
        Proposal {
            forecast: self.model.forecast(&fix.loads),
            cost: self.cost(work) * fix.required_speedup(),
            method,
            salts: None,
            copied_input: None,
            build: fix,
        }
    }

    /// For a fix that needs a shuffle join. If Spark would broadcast, it is declined, or when forced it turns
    /// broadcasts off.
    pub(super) fn shuffling(&self, mut proposal: Proposal) -> Offer {
        if let Some(small) = plain::broadcast_side(self) {
            if !self.context.is_forced {
                return Err(format!("Spark broadcasts {}, so there is no shuffle to level", self.sides[small].title));
            }
            let names = [conf::BROADCAST, conf::ADAPTIVE_BROADCAST];
            proposal.build.settings.extend(names.map(|name| (name.into(), "-1".into())));
        }
        Ok(proposal)
    }
}
