//! The places in a script at which Spark gathers rows by key.

use itertools::Itertools;
use unskew_core::skew::{Side, join::Kind, report::StepKind};

use super::{
    AggregateState, ColumnRef, Factors, Names, Pairing, Span, WindowCall, Write, coverage, groups, joins, outputs,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeyText {
    Written(Span),
    /// A column that is not written out, as in `USING` or under a star.
    Merged(ColumnRef),
}

impl KeyText {
    pub fn written(&self) -> Option<Span> {
        if let Self::Written(span) = self { Some(*span) } else { None }
    }
}

/// The rows that reach one side of a step.
#[derive(Clone, Debug, Default)]
pub struct Input {
    pub factors: Factors,
    /// The conditions that Spark applies before the step.
    pub filters: Vec<Span>,
    pub keys: Vec<KeyText>,
}

/// The right side of `IN` or `EXISTS`.
#[derive(Clone, Debug)]
pub struct Subquery {
    pub bracket: usize,
    /// The whole condition.
    pub test: Span,
    /// For `EXISTS`, the select that the right input is of. Otherwise the keys are the query's columns.
    pub select: Option<usize>,
    /// That select's conditions that name the outer query.
    pub ties: Vec<Span>,
}

/// Where a patch can add to a join's condition.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Anchor {
    On(Span),
    Using(Option<Span>),
    Where,
    /// The condition that is a subquery, which has to become a join first.
    Subquery(Span),
    /// A patch cannot add to the condition, for this reason.
    Nowhere(&'static str),
}

#[derive(Clone, Debug)]
pub struct Join {
    /// As it runs: an outer join whose padded rows `WHERE` removes is an inner one.
    pub kind: Kind,
    /// For each key, whether nulls match.
    pub nulls_match: Vec<bool>,
    /// Whether it has a condition besides the keys that cannot be applied before the join.
    pub has_condition: bool,
    /// Those conditions, unless they are in a subquery.
    pub conditions: Vec<Span>,
    /// For `EXCEPT` and `INTERSECT`, the two queries.
    pub set_sides: Option<[Span; 2]>,
    pub pairing: Option<Pairing>,
    pub anchor: Anchor,
    pub subquery: Option<Subquery>,
    pub is_not_in: bool,
    /// Whether Spark has joined the tables before it in another order than the text's. Below a hint or
    /// a lateral join it would keep to the text, and so make cross products of them.
    pub follows_reordering: bool,
}

impl Join {
    /// Whether it is written as `IN` or `NOT IN` with a subquery.
    pub fn is_in_subquery(&self) -> bool {
        self.subquery.as_ref().is_some_and(|subquery| subquery.select.is_none())
    }
}

#[derive(Clone, Debug)]
pub enum Detail {
    Join(Join),
    /// With the value and fraction of each percentile, if those are all the lists that it holds.
    Aggregate(AggregateState, Vec<(Span, f64)>),
    Window {
        /// The rank up to which a later filter keeps rows, if one does.
        top: Option<u64>,
        /// Its function calls, or `None` unless all of them are understood.
        calls: Option<Vec<WindowCall>>,
    },
    Sort,
    Write(Write),
}

#[derive(Clone, Debug)]
pub struct Step {
    pub select: usize,
    /// The token that gives the step its line: its keyword, or its table.
    pub token: usize,
    pub inputs: Vec<Input>,
    pub detail: Detail,
    /// Whether the next step relies on this one's partitioning.
    pub is_reused: bool,
    /// Whether that next step is known to be a window or a join, and no group-by.
    pub is_reused_ungrouped: bool,
}

impl Step {
    pub fn kind(&self) -> StepKind {
        match self.detail {
            Detail::Join(_) => StepKind::Join,
            Detail::Aggregate(..) => StepKind::Aggregate,
            Detail::Sort => StepKind::Sort,
            Detail::Write(_) => StepKind::Write,
            Detail::Window { .. } => StepKind::Window,
        }
    }

    /// Whether a fix for this step might salt it, so that the probes must find out how a hot key's rows differ.
    pub fn can_be_salted(&self) -> bool {
        matches!(self.detail, Detail::Join(_) | Detail::Aggregate(AggregateState::Set, _) | Detail::Write(_))
    }

    /// The expressions that the step itself evaluates: its keys, and whatever its functions take.
    pub fn expressions(&self) -> Vec<Span> {
        let keys = self.inputs.iter().flat_map(|input| &input.keys).filter_map(KeyText::written);
        let others = match &self.detail {
            Detail::Join(join) => join.conditions.clone(),
            Detail::Aggregate(_, percentiles) => percentiles.iter().map(|(value, _)| *value).collect(),
            Detail::Window { calls, .. } => {
                let values = |call: &WindowCall| {
                    call.order.iter().map(|key| key.value).chain(call.arguments.clone()).collect_vec()
                };
                calls.iter().flatten().flat_map(values).collect()
            }
            Detail::Sort | Detail::Write(_) => Vec::new(),
        };
        keys.chain(others).collect()
    }

    /// Whether it looks like the removal of duplicates: a `row_number() = 1`, or a grouping by many columns.
    pub fn is_dedup(&self) -> bool {
        match self.detail {
            Detail::Window { top, .. } => top == Some(1),
            Detail::Aggregate(AggregateState::Numbers, _) => self.inputs[0].keys.len() >= 5,
            _ => false,
        }
    }

    pub fn is_left_or_right_join(&self) -> bool {
        matches!(&self.detail, Detail::Join(join) if matches!(join.kind, Kind::Left | Kind::Right))
    }

    pub fn is_set_operation(&self) -> bool {
        matches!(&self.detail, Detail::Join(join) if join.set_sides.is_some())
    }
}

/// The plain columns among an input's keys.
fn key_columns(names: &Names, input: &Input) -> Vec<ColumnRef> {
    let column = |key: &KeyText| match *key {
        KeyText::Written(span) => names.only_column(span),
        KeyText::Merged(column) => Some(column),
    };
    input.keys.iter().filter_map(column).collect()
}

/// The kind of the first step that reads the result of `step`, if its keys include those of `step`. It then needs no shuffle.
fn reused_by(names: &Names, step: &Step, later: &[Step]) -> Option<StepKind> {
    // Where nulls match, Spark shuffles by expressions of the keys, which no later step has.
    if matches!(&step.detail, Detail::Join(join) if join.nulls_match.contains(&true)) {
        return None;
    }
    let reads = |next: &&Step| {
        let select = names.select(next.select);
        let mut factors = next.inputs.iter().flat_map(|input| input.factors.each());
        let is_in = |factor: usize| select.reached(names.text(), select.from[factor].span).contains(&step.token);
        next.select == step.select && !next.is_set_operation() || factors.any(is_in)
    };
    let next = later.iter().find(reads).filter(|next| !matches!(next.detail, Detail::Sort | Detail::Write(_)))?;
    // An outer join's result is partitioned only by the keys of the side that it preserves.
    let partitions_result =
        |(side, _): &(Side, &Input)| !matches!(&step.detail, Detail::Join(join) if join.kind.preserves(side.other()));
    let partitioning = Side::BOTH.into_iter().zip(&step.inputs).filter(partitions_result);
    let is_reused = partitioning.cartesian_product(&next.inputs).any(|((_, input), next_input)| {
        let keys = key_columns(names, input);
        let wanted = key_columns(names, next_input).into_iter().flat_map(|column| names.origins(column)).collect_vec();
        !keys.is_empty()
            && keys.len() == input.keys.len()
            && keys.iter().all(|key| wanted.contains(key))
            && (next.kind() != StepKind::Join || next_input.keys.len() == keys.len())
    });
    is_reused.then(|| next.kind())
}

/// The steps in the order that they run, and a token and a description for each part that was not checked.
pub fn find_steps(names: &Names) -> (Vec<Step>, Vec<(usize, String)>) {
    let mut steps = Vec::new();
    let mut unchecked = names.outline.unfollowed.clone();
    let mut unexamined = Vec::new();
    for (index, select) in names.outline.selects.iter().enumerate() {
        let first = steps.len();
        if !select.from.is_empty() && names.columns[index].is_empty() {
            unchecked.push((select.span.start, "a select whose tables Spark cannot describe on their own"));
        } else if !select.from.is_empty() {
            joins::find(names, index, &mut steps, &mut unchecked);
            groups::find(names, index, &mut steps, &mut unchecked);
            steps.extend(outputs::find(names, index));
            unexamined.extend(coverage::unexamined(names, index, &steps[first..]));
        }
        let operations = names.outline.set_operations.iter().filter(|operation| operation.select == index);
        steps.extend(operations.map(|operation| joins::of_set_operation(names, operation)));
    }
    for index in 0..steps.len() {
        let next = reused_by(names, &steps[index], &steps[index + 1..]);
        steps[index].is_reused = next.is_some();
        steps[index].is_reused_ungrouped = next.is_some_and(|kind| kind != StepKind::Aggregate);
    }
    let unchecked = unchecked.into_iter().map(|(token, what)| (token, what.to_owned()));
    (steps, unchecked.chain(unexamined).sorted().dedup().collect())
}
