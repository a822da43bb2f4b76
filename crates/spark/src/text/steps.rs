//! The places in a script at which Spark gathers rows by key.

use itertools::Itertools;
use unskew_core::skew::{join::Kind, report::StepKind};

use super::{
    AggregateState, ColumnRef, Factors, Names, Pairing, Span, WindowCall, Write, calls, groups, joins, outputs,
    tokens::Text,
};

/// Two evaluations give other values.
const RANDOM: [&str; 11] = [
    "monotonically_increasing_id",
    "rand",
    "randn",
    "random",
    "randstr",
    "reflect",
    "shuffle",
    "spark_partition_id",
    "tablesample",
    "uniform",
    "uuid",
];
/// Two evaluations may pick other rows or values.
const ORDER_DEPENDENT: [&str; 17] = [
    "any_value",
    "array_agg",
    "collect_list",
    "collect_set",
    "first",
    "first_value",
    "lag",
    "last",
    "last_value",
    "lead",
    "limit",
    "listagg",
    "max_by",
    "min_by",
    "nth_value",
    "ntile",
    "row_number",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeyText {
    Written(Span),
    /// A column that `USING` names.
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
    pub pairing: Option<Pairing>,
    pub anchor: Anchor,
    pub subquery: Option<Subquery>,
    pub is_not_in: bool,
    /// Whether Spark has joined the tables before it in another order than the text's. Below a hint or
    /// a lateral join it would keep to the text, and so make cross products of them.
    pub follows_reordering: bool,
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

    /// The text that its inputs are made from.
    fn reaches(&self, names: &Names, words: &[&str]) -> bool {
        let select = names.select(self.select);
        let text = names.text();
        let clauses = ["from", "where"].into_iter().filter_map(|name| select.clause(name));
        let is_use = |token: usize| {
            text.is_any(token, words)
                && (text.at(token + 1) == "(" || text.is(token, "limit"))
                && !shifts_its_order(text, token)
        };
        clauses.into_iter().any(|clause| select.reaches(text, clause, is_use))
    }

    /// A retried task would then give its rows other salts.
    pub fn draws_random_values(&self, names: &Names) -> bool {
        self.reaches(names, &RANDOM)
    }

    /// Whether a patch may read its inputs twice.
    pub fn is_repeatable(&self, names: &Names) -> bool {
        !self.reaches(names, &[&RANDOM[..], &ORDER_DEPENDENT].concat())
    }
}

/// `lag(t) OVER (… ORDER BY t)` gives the same values whichever of the rows that tie comes first.
fn shifts_its_order(text: &Text, name: usize) -> bool {
    let over = text.past(name + 1);
    let window = text.inside(over + 1).filter(|_| text.is_any(name, &["lag", "lead"]) && text.is(over, "over"));
    window.and_then(|window| calls::window_call(text, over, window)).is_some_and(|call| {
        call.arguments
            .first()
            .zip(call.order.first())
            .is_some_and(|(&value, key)| text.slice(value).eq_ignore_ascii_case(text.slice(key.value)))
    })
}

fn key_names(names: &Names, input: &Input) -> Vec<String> {
    let name = |key: &KeyText| match *key {
        KeyText::Written(span) => names.only_column(span),
        KeyText::Merged(column) => Some(column),
    };
    input.keys.iter().filter_map(name).map(|column| names.column(column).name.to_lowercase()).collect()
}

/// The steps in the order that they run, and a token and a description for each part that was not checked.
pub fn find_steps(names: &Names) -> (Vec<Step>, Vec<(usize, &'static str)>) {
    let mut steps = Vec::new();
    let mut unchecked = names.outline.unfollowed.clone();
    for (index, select) in names.outline.selects.iter().enumerate().filter(|(_, select)| !select.from.is_empty()) {
        if names.columns[index].is_empty() {
            unchecked.push((select.span.start, "a select whose tables Spark cannot describe on their own"));
            continue;
        }
        joins::find(names, index, &mut steps, &mut unchecked);
        groups::find(names, index, &mut steps, &mut unchecked);
        steps.extend(outputs::find(names, index));
    }
    for index in 0..steps.len() {
        let step = &steps[index];
        let block = Some(names.select(step.select).block);
        let reads_it = |next: &&Step| {
            let select = names.select(next.select);
            let mut factors = next.inputs.iter().flat_map(|input| input.factors.each());
            next.select == step.select || factors.any(|factor| select.block_of(&select.from[factor]) == block)
        };
        let keeps = |next: &Step| {
            step.inputs.iter().cartesian_product(&next.inputs).any(|(input, theirs)| {
                let known = key_names(names, input);
                let wanted = key_names(names, theirs);
                let is_enough = next.kind() != StepKind::Join || theirs.keys.len() == input.keys.len();
                !known.is_empty()
                    && known.len() == input.keys.len()
                    && next.kind() != StepKind::Sort
                    && next.kind() != StepKind::Write
                    && known.iter().all(|name| wanted.contains(name))
                    && is_enough
            })
        };
        steps[index].is_reused = steps[index + 1..].iter().find(reads_it).is_some_and(keeps);
    }
    (steps, unchecked.into_iter().sorted().dedup().collect())
}
