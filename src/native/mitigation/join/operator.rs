//! Builds DataFusion's join operators for the strategies.

use std::sync::Arc;

use datafusion::{
    arrow::{compute::SortOptions, datatypes::Schema},
    common::{JoinSide, JoinType, NullEquality, ScalarValue},
    logical_expr::lit,
    physical_plan::{
        aggregates::AggregateMode,
        joins::{
            HashJoinExecBuilder, NestedLoopJoinExec, PartitionMode, SortMergeJoinExec,
            utils::{ColumnIndex, JoinFilter, JoinOn},
        },
    },
};
use unskew_core::{
    error::Result,
    skew::{Load, Side, join::Kind},
};

use super::{Join, MARK, SALTS};
use crate::native::{
    engine::{
        Pace,
        local::lookup::{Design, Gives, Loaded},
        plan::{self, Plan, column},
    },
    mitigation::wiring::Wiring,
};

/// Set on rows whose key is known to match, where a cell may lack the rows that they match.
pub const FLAGS: [&str; 2] = ["left_matches", "right_matches"];

/// How a shuffle brings rows together.
#[derive(Clone, Copy, PartialEq)]
pub enum Meeting {
    ByKey,
    /// Shuffled and joined on the key and the salt.
    ByKeyAndSalt,
    /// Shuffled by the salt alone, and joined on the key alone.
    Placed,
}

/// One join operator of a step. It may be of a simpler kind than the step.
pub struct Joining<'a> {
    pub join: &'a Join,
    pub kind: Kind,
    pub output: Vec<String>,
    /// Whether the inputs carry [`FLAGS`].
    pub flagged: bool,
}

impl Joining<'_> {
    /// A shuffle join whose partitions are predicted to get `loads`.
    pub fn shuffled(
        &self,
        wiring: &Wiring,
        stage: usize,
        inputs: [Plan; 2],
        meeting: Meeting,
        loads: &[Load],
    ) -> Result<Plan> {
        let mut keys = Side::BOTH.map(|side| self.join.sides[side].keys.clone());
        let mut shuffled = inputs;
        for side in Side::BOTH {
            if meeting == Meeting::ByKeyAndSalt {
                keys[side].push(SALTS[side].into());
            }
            let rows = wiring.engine.in_few_tasks(shuffled[side].clone())?;
            shuffled[side] = match meeting {
                Meeting::Placed => wiring.shuffle_placed(stage, rows, SALTS[side], &keys[side])?,
                _ => wiring.shuffle(stage, rows, &keys[side])?,
            };
        }
        let (hash_side, table_bytes) = self.join.shape().hash_side(loads);
        let resources = &wiring.engine.resources;
        let joined = if table_bytes <= (resources.memory / 2 / resources.threads) as u64 {
            self.hash_join(shuffled, &keys, hash_side, PartitionMode::Partitioned)?
        } else {
            self.merge_join(shuffled, &keys)?
        };
        let most_rows = loads.iter().map(|load| load.total()).fold(0.0, f64::max);
        wiring.leave(stage, wiring.engine.sized_for(self.settle(joined)?, most_rows))
    }

    /// A join in which every task holds all of the side `whole`.
    pub fn broadcast(&self, wiring: &Wiring, stage: usize, inputs: [Plan; 2], whole: Side) -> Result<Plan> {
        let keys = Side::BOTH.map(|side| self.join.sides[side].keys.clone());
        let joined = match self.join.has_keys() {
            true => self.hash_join(inputs, &keys, whole, PartitionMode::CollectLeft)?,
            false => self.nested_loop(inputs, whole)?,
        };
        wiring.leave(stage, self.settle(joined)?)
    }

    /// What a [`Self::lookup`] of the side `whole` would give, if one can stand for this join.
    fn looks_up(&self, whole: Side) -> Option<Gives> {
        match (self.kind, whole) {
            _ if !self.join.can_look_up() => None,
            (Kind::Inner, _) => Some(Gives::Pairs),
            (Kind::Left, Side::Right) | (Kind::Right, Side::Left) => Some(Gives::PairsAndUnmatched),
            (Kind::Semi, Side::Right) => Some(Gives::Matched),
            (Kind::Anti, Side::Right) => Some(Gives::Unmatched),
            _ => None,
        }
    }

    /// As [`Self::broadcast`] with the other side dealt out in runs, where there is a quicker operator for that.
    pub fn lookup(
        &self,
        wiring: &mut Wiring,
        stage: usize,
        inputs: &[Plan; 2],
        whole: Side,
        run_rows: usize,
        loaded: Option<Loaded>,
    ) -> Result<Option<Plan>> {
        let Some(gives) = self.looks_up(whole) else { return Ok(None) };
        wiring.mark_broadcast(stage);
        let sides = [whole, whole.other()];
        let inputs = sides.map(|side| wiring.engine.pace(inputs[side].clone(), Pace::OneByOne));
        let design = Design {
            stage,
            partitions: wiring.partitions,
            run_rows,
            gives,
            keys: sides.map(|side| &self.join.sides[side].keys[..]),
            nulls_match: self.join.nulls_match,
            filter: self.filter(&inputs[0], &inputs[1])?,
            output: &self.output,
            loaded,
        };
        Ok(Some(design.over(inputs)?))
    }

    fn join_type(&self) -> JoinType {
        match self.kind {
            Kind::Inner => JoinType::Inner,
            Kind::Left => JoinType::Left,
            Kind::Right => JoinType::Right,
            Kind::Full => JoinType::Full,
            // A flagged row is kept even where its cell has no match for it.
            Kind::Semi if self.flagged => JoinType::LeftMark,
            Kind::Semi => JoinType::LeftSemi,
            Kind::Anti => JoinType::LeftAnti,
            Kind::Mark => JoinType::LeftMark,
        }
    }

    fn null_equality(&self) -> NullEquality {
        if self.join.nulls_match { NullEquality::NullEqualsNull } else { NullEquality::NullEqualsNothing }
    }

    /// DataFusion builds its table from its first input, so the sides may swap.
    fn hash_join(&self, inputs: [Plan; 2], keys: &[Vec<String>; 2], build: Side, mode: PartitionMode) -> Result<Plan> {
        let (first, second) = (inputs[build].clone(), inputs[build.other()].clone());
        let join_type = if build == Side::Left { self.join_type() } else { self.join_type().swap() };
        let (on, filter) = (on(&first, &keys[build], &second, &keys[build.other()])?, self.filter(&first, &second)?);
        let join = HashJoinExecBuilder::new(first, second, on, join_type)
            .with_filter(filter)
            .with_partition_mode(mode)
            .with_null_equality(self.null_equality())
            .with_null_aware(self.join.null_aware)
            .build()?;
        // Columns that nobody reads are then never gathered.
        let needed = |name: &String| self.output.contains(name) || name == MARK || FLAGS.contains(&name.as_str());
        let schema = join.join_schema().clone();
        let kept = (0..schema.fields().len()).filter(|&index| needed(schema.field(index).name()));
        Ok(Arc::new(join.with_projection(Some(kept.collect()))?))
    }

    fn nested_loop(&self, inputs: [Plan; 2], held: Side) -> Result<Plan> {
        let (first, second) = (inputs[held].clone(), inputs[held.other()].clone());
        let (join_type, filter) = (
            if held == Side::Left { self.join_type() } else { self.join_type().swap() },
            self.filter(&first, &second)?,
        );
        Ok(Arc::new(NestedLoopJoinExec::try_new(first, second, filter, &join_type, None)?))
    }

    /// Slower than a hash join, but it can spill.
    fn merge_join(&self, [left, right]: [Plan; 2], keys: &[Vec<String>; 2]) -> Result<Plan> {
        let (on, filter) = (on(&left, &keys[0], &right, &keys[1])?, self.filter(&left, &right)?);
        let order = vec![SortOptions::default(); on.len()];
        let (left, right) = (plan::sort(left, &keys[0])?, plan::sort(right, &keys[1])?);
        Ok(Arc::new(SortMergeJoinExec::try_new(
            left,
            right,
            on,
            filter,
            self.join_type(),
            order,
            self.null_equality(),
        )?))
    }

    fn filter(&self, first: &Plan, second: &Plan) -> Result<Option<JoinFilter>> {
        let Some(filter) = &self.join.filter else { return Ok(None) };
        let used = filter.column_refs();
        let (mut fields, mut indices) = (Vec::new(), Vec::new());
        for (side, input) in [(JoinSide::Left, first), (JoinSide::Right, second)] {
            for (index, field) in input.schema().fields().iter().enumerate() {
                if used.iter().any(|column| column.name == *field.name()) {
                    fields.push(field.as_ref().clone().with_nullable(true));
                    indices.push(ColumnIndex { index, side });
                }
            }
        }
        let schema = Arc::new(Schema::new(fields));
        Ok(Some(JoinFilter::new(plan::lower(filter, &schema)?, indices, schema)))
    }

    /// Overrules what one cell concluded about a row whose key is known to match.
    fn settle(&self, joined: Plan) -> Result<Plan> {
        let [left, right] = FLAGS.map(|flag| column(flag).is_true());
        let settled = match self.kind {
            _ if !self.flagged => joined,
            Kind::Semi => plan::filter(joined, &column(MARK).or(left))?,
            Kind::Anti => plan::filter(joined, &!left)?,
            Kind::Mark => {
                let value = |name: &String| if name == MARK { column(MARK).or(left.clone()) } else { column(name) };
                plan::project(joined, self.output.iter().map(|name| (value(name), name.clone())))?
            }
            // A flag on one side only is a padded row of a key that matches in another cell.
            _ => plan::filter(joined, &left.eq(right))?,
        };
        plan::select(settled, &self.output)
    }
}

fn on(first: &Plan, first_keys: &[String], second: &Plan, second_keys: &[String]) -> Result<JoinOn> {
    let first = plan::physical_columns(first_keys, &first.schema())?;
    Ok(first.into_iter().zip(plan::physical_columns(second_keys, &second.schema())?).collect())
}

impl Join {
    /// The same join with its sides exchanged, to test the right side's rows against the left.
    pub(super) fn testing(&self, side: Side, kind: Kind, output: Vec<String>) -> Self {
        let sides = [self.sides[side].clone(), self.sides[side.other()].clone()];
        Self { sides, kind, filter: None, selectivity: 1.0, null_aware: false, output, held: None, ..*self }
    }

    /// Whether one pass of the other side by this one gives the whole answer.
    pub fn can_hold(&self, side: Side) -> bool {
        self.filter.is_none() && self.joining().looks_up(side).is_some()
    }

    pub(super) fn can_look_up(&self) -> bool {
        let [left, right] = self.sides.each_ref().map(|side| {
            let types = side.key_schema().ok()?.fields().iter().map(|key| key.data_type().clone()).collect::<Vec<_>>();
            types.iter().all(|own| !own.is_nested()).then_some(types)
        });
        self.is_local
            && self.has_keys()
            && !self.null_aware
            && self.kind != Kind::Mark
            && left.is_some()
            && left == right
    }

    /// The output columns that come from one side, or its first key if none does.
    pub(super) fn output_of(&self, side: Side) -> Vec<String> {
        let source = &self.sides[side];
        let own: Vec<String> = self.output.iter().filter(|name| source.columns.contains(name)).cloned().collect();
        if own.is_empty() { source.keys[..1].to_vec() } else { own }
    }

    /// Rows of one side as output rows, with nulls for the other side.
    pub(super) fn pad(&self, rows: Plan, side: Side) -> Result<Plan> {
        let other = self.sides[side.other()].schema();
        let mut columns = Vec::new();
        for name in &self.output {
            let value = match other.field_with_name(name) {
                Ok(field) => lit(ScalarValue::try_new_null(field.data_type())?),
                Err(_) => column(name),
            };
            columns.push((value, name.clone()));
        }
        plan::project(rows, columns)
    }
}

/// Keys without the repeats that each task sees, which is enough to defuse a hot one.
pub fn thinned(keys: Plan) -> Result<Plan> {
    let names = plan::names(&keys);
    Ok(plan::aggregate(AggregateMode::Partial, keys, &names, &[])?)
}
