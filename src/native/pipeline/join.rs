use datafusion::{
    common::{Column, JoinType, NullEquality},
    logical_expr::{self as logical, Expr, LogicalPlan},
};
use itertools::Itertools;

use super::{Pipeline, Resolved};
use crate::{
    error::Result,
    native::{
        engine::{functions::as_written, plan},
        mitigation::join::{Join, MARK, Model},
        profile::{Source, source::replace_columns},
    },
    skew::{
        Side,
        join::Kind,
        report::{
            StepKind,
            keys::{MOST_EXPORTED_KEYS, StepKeys},
        },
    },
};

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

impl Pipeline<'_> {
    pub(super) async fn join(
        &self,
        node: &logical::Join,
        parent: Option<&LogicalPlan>,
        earlier: Vec<Source>,
    ) -> Result<Resolved> {
        let (kind, swapped) = join_kind(node.join_type);
        let (left_keys, right_keys): (Vec<Expr>, Vec<Expr>) = node.on.iter().cloned().unzip();
        let mut inputs = [(&node.left, left_keys), (&node.right, right_keys)];
        if swapped {
            inputs.reverse();
        }
        let sides =
            [self.open(inputs[0].0, "l", &inputs[0].1).await?, self.open(inputs[1].0, "r", &inputs[1].1).await?];
        drop(earlier);

        let in_sides = |column: &Column| {
            Side::BOTH.into_iter().find_map(|side| {
                Some(plan::column(&sides[side].columns[inputs[side].0.schema().maybe_index_of_column(column)?]))
            })
        };
        let filter = node.filter.clone().map(|filter| replace_columns(filter, in_sides)).transpose()?;
        let columns = output_columns(node, parent, kind, &sides);
        let mut join = Join {
            sides,
            kind,
            filter,
            nulls_match: node.null_equality == NullEquality::NullEqualsNull,
            null_aware: node.null_aware,
            output: columns.iter().map(|(name, _)| name.clone()).collect(),
        };

        let profile = self.profile(&join.sides).await?;
        self.trace.profiled(self.join_keys(node, &join, &Model::new(&join, &profile)));
        let profile = self.drop_keys(&self.settings.join, &mut join.sides, profile).await?;
        let model = Model::new(&join, &profile);
        self.trace.heavy_keys(model.report(MOST_EXPORTED_KEYS).hot_keys);
        self.check_output(&model)?;
        let chosen = join.choose(&model, self.settings.join.strategy, &self.terms(&self.settings.join))?;
        self.finish(chosen, columns, join.sides.to_vec())
    }

    fn join_keys(&self, node: &logical::Join, join: &Join, model: &Model) -> StepKeys {
        let on = node
            .on
            .iter()
            .map(|(left, right)| {
                format!("{} = {}", as_written(left).human_display(), as_written(right).human_display())
            })
            .join(" and ");
        let kind = format!("{:?}", join.kind).to_lowercase();
        let label = format!("{} {kind} join {} on {on}", join.sides[Side::Left].name, join.sides[Side::Right].name);
        model.step_keys(self.name(StepKind::Join, label), join.sides.each_ref().map(|side| &side.labels[..]))
    }

    fn check_output(&self, model: &Model) -> Result<()> {
        // A dry run leaves its last step unrun, and is how users look into such a join.
        if self.settings.dry_run && self.trace.at_last_step() {
            return Ok(());
        }
        model.check_output(self.settings.max_output_rows)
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
        if read.is_empty() {
            read.push(0);
        }
        columns = read.into_iter().map(|index| columns[index].clone()).collect();
    }
    columns
}
