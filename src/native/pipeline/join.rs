use std::sync::Arc;

use datafusion::{
    common::{Column, JoinType, NullEquality},
    logical_expr::{self as logical, Expr, LogicalPlan},
};
use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::{
        Side, choose,
        join::Kind,
        report::{StepKind, StepName, Strategy, keys::MAX_EXPORTED_KEYS},
    },
    words,
};

use super::{Pipeline, Place, Resolved};
use crate::native::{
    engine::{
        functions::{as_written, without_stop},
        plan,
    },
    mitigation::join::{Join, MARK, Model, not_in, or_union, ranges::RangeJoin},
    profile::{Profiled, Source, condition::try_pairs, source::replace_columns},
};

/// With fewer pairs for each row than this, a hash join compares them sooner than ranges are found.
const MIN_PAIRS_PER_ROW: f64 = 2.0;

/// The kind, and whether the sides swap so that it is the left one that is tested.
pub fn join_kind(join_type: JoinType) -> (Kind, bool) {
    match join_type {
        JoinType::Inner => (Kind::Inner, false),
        JoinType::Left => (Kind::Left, false),
        JoinType::Right => (Kind::Right, false),
        JoinType::Full => (Kind::Full, false),
        JoinType::LeftSemi | JoinType::RightSemi => (Kind::Semi, join_type == JoinType::RightSemi),
        JoinType::LeftAnti | JoinType::RightAnti => (Kind::Anti, join_type == JoinType::RightAnti),
        JoinType::LeftMark | JoinType::RightMark => (Kind::Mark, join_type == JoinType::RightMark),
    }
}

impl Pipeline {
    pub(super) async fn join(&self, node: &logical::Join, place: Place<'_>, earlier: Vec<Source>) -> Result<Resolved> {
        let (kind, swapped) = join_kind(node.join_type);
        let (left_keys, right_keys): (Vec<Expr>, Vec<Expr>) = node.on.iter().cloned().unzip();
        let mut inputs = [(&node.left, left_keys), (&node.right, right_keys)];
        if swapped {
            inputs.reverse();
        }
        let open = async |(input, keys): &(&Arc<LogicalPlan>, Vec<Expr>), prefix| {
            Source::streamed(&self.engine, input, self.begin(input)?, prefix, keys).await
        };
        let sides = [open(&inputs[0], "l").await?, open(&inputs[1], "r").await?];

        let in_sides = |column: &Column| {
            Side::BOTH.into_iter().find_map(|side| {
                Some(plan::column(&sides[side].columns[inputs[side].0.schema().maybe_index_of_column(column)?]))
            })
        };
        let filter = node.filter.clone().map(|filter| replace_columns(filter, in_sides)).transpose()?;
        let columns = output_columns(node, place.parent, kind, &sides);
        // Rows without columns cannot be passed on.
        let output =
            columns.iter().map(|(name, _)| name.clone()).pad_using(1, |_| sides[Side::Left].keys[0].clone()).collect();
        let nulls_match = node.null_equality == NullEquality::NullEqualsNull;
        let mut join = Join {
            sides,
            kind,
            filter,
            selectivity: 1.0,
            nulls_match,
            null_aware: node.null_aware,
            output,
            is_local: self.engine.resources.is_local(),
            held: None,
        };

        let (name, loaded) =
            (self.join_name(node, &join), self.load_small_side(&mut join, place, !earlier.is_empty()).await?);
        join.held = loaded.as_ref().map(|(small, _)| *small);
        // A dry run reports the same choice, and may not run the join that would count the keys.
        if let Some(loaded) = loaded.filter(|_| !self.settings.dry_run) {
            return self.stream(join, loaded, name, columns, earlier).await;
        }
        let [left, right] = join.sides.clone().map(|side| side.kept(&self.engine));
        join.sides = futures::try_join!(left, right)?.into();
        self.release(earlier).await?;

        let profile = self.profile(&join.sides).await?;
        let ranges = self.profiling(self.try_condition(&mut join, &profile)).await?;
        let mut model = Model::new(&join, &profile);
        self.trace.profiled(join.step_keys(name, &model));
        let remaining = self.drop_keys(&self.settings.join, &mut join.sides, &profile).await?;
        remaining.iter().for_each(|remaining| model = Model::new(&join, remaining));
        let profile = model.profile;
        self.trace.heavy_keys(self.step_number(), model.report(MAX_EXPORTED_KEYS).hot_keys);
        self.check_output(&model, false)?;
        if join.null_aware {
            return self.not_in(&join, profile, columns).await;
        }

        let (mut branches, mut profiles) = (or_union::branches(&join)?, Vec::new());
        for branch in &mut branches {
            profiles.push(self.profile(&branch.sides).await?);
            self.profiling(self.try_condition(branch, &profiles[profiles.len() - 1])).await?;
        }
        let models = branches.iter().zip(&profiles).map(|(branch, profile)| Model::new(branch, profile)).collect_vec();
        let terms = self.terms(&self.settings.join);
        let mut offers = join.offers(&model, &terms);
        offers.extend(ranges.as_ref().map(|ranges| (Strategy::Ranges, ranges.offer(&model, &terms))));
        offers.extend((!branches.is_empty()).then(|| (Strategy::OrUnion, or_union::offer(&branches, &models, &terms))));
        let chosen = choose(self.settings.join.strategy, offers, &join.situation(&model), &terms)?;
        self.check_output(&model, chosen.decision.strategy != Strategy::Ranges)?;
        self.finish(chosen, columns, join.sides.to_vec()).await
    }

    /// Sets the join's selectivity, and designs a range join where there are many pairs to save.
    async fn try_condition(&self, join: &mut Join, profile: &Profiled) -> Result<Option<RangeJoin>> {
        let Some(condition) = &join.filter else { return Ok(None) };
        let Some(tried) = try_pairs(&self.engine, &join.sides, condition, join.nulls_match).await? else {
            return Ok(None);
        };
        let all = Model::new(&Join { kind: Kind::Inner, ..join.clone() }, profile).total;
        let ranges = match all.output > MIN_PAIRS_PER_ROW * (all.left + all.right) {
            true => RangeJoin::design(&self.engine, join, profile.partitions).await?,
            false => None,
        };
        join.selectivity = tried.selectivity(ranges.as_ref().map(|ranges| ranges.candidates() / all.output));
        Ok(ranges)
    }

    async fn not_in(&self, join: &Join, profile: &Profiled, columns: Vec<(String, Column)>) -> Result<Resolved> {
        let (anti, is_filtered) = not_in::as_anti_join(join, profile)?;
        let filtered = if is_filtered { Some(self.profile(&anti.sides).await?) } else { None };
        let model = Model::new(&anti, filtered.as_ref().unwrap_or(profile));
        let chosen =
            not_in::choose(join, &anti, &model, self.settings.join.strategy, &self.terms(&self.settings.join))?;
        self.finish(chosen, columns, join.sides.to_vec()).await
    }

    fn join_name(&self, node: &logical::Join, join: &Join) -> StepName {
        let equals = if join.nulls_match { "<=>" } else { "=" };
        let on = node
            .on
            .iter()
            .map(|(left, right)| {
                format!("{} {equals} {}", as_written(left).human_display(), as_written(right).human_display())
            })
            .join(" and ");
        let condition = node
            .filter
            .as_ref()
            .map(|filter| words::shorten(&as_written(without_stop(filter)).human_display().to_string(), 120));
        let on = if join.has_keys() { on } else { condition.unwrap_or("true".into()) };
        let kind = format!("{:?}", join.kind).to_lowercase();
        let label = format!("{} {kind} join {} on {on}", join.sides[Side::Left].name, join.sides[Side::Right].name);
        self.name(StepKind::Join, label)
    }

    fn check_output(&self, model: &Model, compares_all_pairs: bool) -> Result<()> {
        if self.is_past_last_run() {
            Ok(())
        } else {
            model.check_output(self.settings.max_output_rows, compares_all_pairs)
        }
    }
}

/// The join's columns that its parent reads, each with its name among the sides' columns.
fn output_columns(
    node: &logical::Join,
    parent: Option<&LogicalPlan>,
    kind: Kind,
    sides: &[Source; 2],
) -> Vec<(String, Column)> {
    let after_left = match kind {
        Kind::Mark => vec![MARK.to_owned()],
        _ => sides[Side::Right].columns.clone(),
    };
    let mut columns: Vec<(String, Column)> =
        sides[Side::Left].columns.iter().cloned().chain(after_left).zip(node.schema.columns()).collect();
    if let Some(LogicalPlan::Projection(projection)) = parent {
        let used = projection.expr.iter().flat_map(Expr::column_refs);
        let mut read: Vec<usize> =
            used.filter_map(|column| node.schema.maybe_index_of_column(column)).sorted().dedup().collect();
        // Rows without columns cannot be written.
        if read.is_empty() && !columns.is_empty() {
            read.push(0);
        }
        columns = read.into_iter().map(|index| columns[index].clone()).collect();
    }
    columns
}
