//! Finds the rows and columns that depend on the order in which rows arrive, which Spark does not promise.
//!
//! Such a value can differ when a task is retried, or when a patch reads its input a second time. A window function
//! or aggregate counts as stable only if [`functions`] lists it as such.

use std::collections::HashMap;

use itertools::Itertools;
use unskew_core::skew::join::Kind;

use super::{
    ColumnRef, Constraint, Factors, Names, Span, calls,
    conditions::{self, conjuncts},
    functions,
    groups::{group_keys, partition_keys, window_of, without_alias},
    names::Output,
    outline::Block,
    relations::Source,
};
use crate::types::Type;

/// How a value depends on the order of rows, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Eq, Ord)]
pub enum Dependence {
    /// A sum of floats, whose last digits vary.
    Rounding,
    /// `lag(t) OVER (ORDER BY t)`. It gives the same values, but to any of the rows that tie.
    TiedNeighbour,
    /// It comes from one of several rows, as `first(x)` does.
    Value,
    /// It tells a row's position, as `row_number()` does. A filter on it keeps one row in place of another.
    Position,
}

#[derive(Clone, Copy, Debug)]
pub struct Cause {
    pub dependence: Dependence,
    /// The function, keyword or view that is to blame.
    pub token: usize,
}

fn worst(causes: impl IntoIterator<Item = Option<Cause>>) -> Option<Cause> {
    causes.into_iter().flatten().reduce(|first, next| if next.dependence > first.dependence { next } else { first })
}

/// Rounding is ignored here, since it changes neither which rows there are nor what they mean.
fn beyond_rounding(cause: Option<Cause>) -> Option<Cause> {
    cause.filter(|cause| cause.dependence > Dependence::Rounding)
}

/// What varies in the result of a query.
#[derive(Clone, Default)]
struct BlockCauses {
    rows: Option<Cause>,
    columns: Vec<Option<Cause>>,
}

pub struct Stability<'a> {
    names: &'a Names<'a>,
    /// `None` for a query whose columns could not be followed one by one.
    blocks: HashMap<Block, Option<BlockCauses>>,
    /// For each column of each select's tables, after the joins and `WHERE` of that select.
    columns: HashMap<ColumnRef, Cause>,
    /// The same before that select's joins.
    columns_before_joins: HashMap<ColumnRef, Cause>,
    /// By a select and a factor: why it may give other rows.
    factor_rows: HashMap<(usize, usize), Cause>,
}

impl<'a> Stability<'a> {
    pub fn of(names: &'a Names<'a>) -> Self {
        let mut stability = Self {
            names,
            blocks: HashMap::new(),
            columns: HashMap::new(),
            columns_before_joins: HashMap::new(),
            factor_rows: HashMap::new(),
        };
        for (index, select) in names.outline.selects.iter().enumerate() {
            let is_followed = !names.columns[index].is_empty() || select.clause("from").is_none();
            let causes = is_followed.then(|| {
                stability.read_inputs(index);
                stability.result_of(index)
            });
            let merged = match stability.blocks.remove(&select.block) {
                None => causes,
                Some(earlier) => earlier.zip(causes).and_then(|(earlier, causes)| union(earlier, causes)),
            };
            stability.blocks.insert(select.block, merged.filter(|_| names.outline.is_whole(select.block)));
        }
        stability
    }

    pub fn of_column(&self, column: ColumnRef) -> Option<Cause> {
        self.columns.get(&column).copied()
    }

    /// For a column of a step's input. One table alone has not been through its select's joins yet.
    pub fn of_input_column(&self, column: ColumnRef, input: Factors) -> Option<Cause> {
        if input.only().is_some() { self.columns_before_joins.get(&column).copied() } else { self.of_column(column) }
    }

    /// Why some factors of a select may give other rows when they are read again.
    pub fn of_rows(&self, select: usize, factors: Factors) -> Option<Cause> {
        worst(factors.each().map(|factor| self.factor_rows.get(&(select, factor)).copied()))
    }

    /// For an expression without window functions or aggregates of this select.
    pub fn of_expression(&self, select: usize, span: Span) -> Option<Cause> {
        let subqueries = span.tokens().filter(|&token| self.names.text().opens_query(token));
        let subqueries = subqueries.map(|bracket| self.of_any_part(select, self.names.bracketed(bracket)));
        worst(self.names.named_in(span).map(|column| self.of_column(column)).chain(subqueries))
    }

    /// The cautious answer for text that is not followed column by column: the first sign of trouble in it, or in
    /// anything that it reads.
    pub fn of_any_part(&self, select: usize, span: Span) -> Option<Cause> {
        let text = self.names.text();
        let is_sign = |&token: &usize| {
            let is_call = text.at(token + 1) == "(" && functions::is_order_dependent(text.at(token));
            let is_frame = text.is(token, "rows") && text.follows_value(token) && text.before(token) != "*";
            is_call
                || is_frame
                || text.is_any(token, &["limit", "offset"])
                || self.names.hidden_at(token).depends_on_order
        };
        let token = self.names.select(select).reached(text, span).find(is_sign)?;
        Some(Cause { dependence: Dependence::Position, token })
    }

    fn mark(&mut self, columns: impl IntoIterator<Item = ColumnRef>, cause: Option<Cause>) {
        for column in columns {
            self.columns.extend(worst([self.of_column(column), cause]).map(|cause| (column, cause)));
        }
    }

    fn mark_rows(&mut self, select: usize, factors: Factors, cause: Option<Cause>) {
        for factor in factors.each() {
            let known = self.factor_rows.get(&(select, factor)).copied();
            self.factor_rows.extend(known.or(beyond_rounding(cause)).map(|cause| ((select, factor), cause)));
        }
    }

    /// Each of these factors may give one row in place of another, so none of its columns is stable.
    fn mark_substituted(&mut self, select: usize, factors: Factors, cause: Option<Cause>) {
        let names = self.names;
        let of_values = beyond_rounding(cause).map(|cause| Cause { dependence: Dependence::Value, ..cause });
        self.mark_rows(select, factors, cause);
        self.mark(factors.each().flat_map(|factor| names.columns_of(select, factor)), of_values);
    }

    fn read_factor(&mut self, index: usize, position: usize) {
        let names = self.names;
        let select = names.select(index);
        let factor = &select.from[position];
        let columns = names.columns_of(index, position).collect_vec();
        let followed = select.block_of(factor).and_then(|block| self.blocks.get(&block)?.clone());
        if let Some(causes) = followed.filter(|causes| causes.columns.len() == columns.len()) {
            self.mark_rows(index, Factors::one(position), causes.rows);
            columns.into_iter().zip(causes.columns).for_each(|(column, cause)| self.mark([column], cause));
        } else if matches!(factor.source, Source::LateralView(_)) {
            self.mark_substituted(index, Factors::one(position), self.of_expression(index, factor.span));
        } else {
            let cause = self.of_any_part(index, factor.span);
            self.mark_substituted(index, Factors::one(position), cause);
            self.mark(columns.iter().copied(), cause);
            let is_computed = select.block_of(factor).is_some() || names.hidden_at(factor.span.start).has_shuffle;
            let floats = columns.into_iter().filter(|&column| is_computed && names.column(column).kind.is_floating());
            self.mark(floats, Some(Cause { dependence: Dependence::Rounding, token: factor.span.start }));
        }
    }

    /// Goes through a select's tables, joins and `WHERE`.
    fn read_inputs(&mut self, index: usize) {
        let names = self.names;
        let select = names.select(index);
        let mut conditions = Vec::new();
        for (position, factor) in select.from.iter().enumerate() {
            self.read_factor(index, position);
            if let Constraint::On(condition) = factor.constraint {
                // A left join keeps each row before it, whatever its condition says.
                let preserved = Factors::first(if factor.kind == Kind::Left { position } else { 0 });
                conditions.extend(conjuncts(names.text(), condition).into_iter().map(|span| (span, preserved)));
            }
        }
        let filters = select.clause("where").into_iter().flat_map(|span| conjuncts(names.text(), span));
        conditions.extend(filters.map(|span| (span, Factors::default())));
        // A filter on one table runs before the joins, whose keys it may have made unstable.
        let is_on_one_table =
            |(span, _): &(Span, Factors)| names.factors_in(index, *span).only().is_some() || select.from.len() == 1;
        let (early, late): (Vec<_>, Vec<_>) = conditions.into_iter().partition(is_on_one_table);
        early.into_iter().for_each(|(condition, _)| self.read_condition(index, condition, Factors::default()));
        for column in (0..select.from.len()).flat_map(|factor| names.columns_of(index, factor)) {
            self.columns_before_joins.extend(self.of_column(column).map(|cause| (column, cause)));
        }
        late.into_iter().for_each(|(condition, preserved)| self.read_condition(index, condition, preserved));
        for position in 0..select.from.len() {
            for [left, right] in names.merged_at(index, position) {
                self.mark_substituted(index, Factors::one(right.factor), self.of_column(left));
                self.mark_substituted(index, Factors::one(left.factor), self.of_column(right));
            }
        }
    }

    fn read_condition(&mut self, index: usize, condition: Span, preserved: Factors) {
        let names = self.names;
        let Some(cause) = beyond_rounding(self.of_expression(index, condition)) else { return };
        let factors = names.factors_in(index, condition);
        let factors = if factors.is_empty() { Factors::first(names.select(index).from.len()) } else { factors };
        self.mark_rows(index, factors, Some(cause));
        if let Some((factor, kept)) = self.deduplicated_by(condition) {
            let others = names.columns_of(index, factor).filter(|column| !kept.contains(&column.column));
            self.mark(others, Some(Cause { dependence: Dependence::Value, ..cause }));
        } else if cause.dependence != Dependence::Value {
            let matched = factors.each().filter(|&factor| !preserved.meets(Factors::one(factor)));
            // If the condition names no other table, it still decides whether the joined one matches.
            let matched = matched.chain((!preserved.is_empty()).then(|| preserved.leading()));
            matched.for_each(|factor| self.mark_substituted(index, Factors::one(factor), Some(cause)));
        } else {
            // A row with an unstable key stays the same row, but may find another match.
            let unstable =
                names.named_in(condition).filter(|&column| column.select == index && self.of_column(column).is_some());
            let unstable = unstable.map(|column| column.factor).unique().collect_vec();
            let may_change = |factor: &usize| unstable != [*factor] && !preserved.meets(Factors::one(*factor));
            for factor in factors.each().filter(|factor| may_change(factor) && factors.only().is_none()) {
                self.mark_substituted(index, Factors::one(factor), Some(cause));
            }
        }
    }

    /// For a filter such as `rn = 1` on a subquery's `row_number()`: that subquery's factor, and the positions of
    /// its partition columns. Those have the same values whichever row is kept.
    fn deduplicated_by(&self, condition: Span) -> Option<(usize, Vec<usize>)> {
        let names = self.names;
        let text = names.text();
        let rank = names.named_in(condition).exactly_one().ok()?;
        let is_comparison =
            conditions::equality(text, condition).is_some() || !conditions::at_most(text, condition).is_empty();
        let inner = names.only_select_of(rank).filter(|_| is_comparison)?;
        let outputs = names.outputs(inner);
        let Output::Computed(item) = *outputs.get(rank.column)? else { return None };
        let (call, _) = without_alias(text, item);
        let is_row_number = text.is(call.start, "row_number") && text.is(call.start + 3, "over");
        let window = window_of(text, names.select(inner).clause("window"), call.start + 4).filter(|_| is_row_number)?;
        let keys = partition_keys(text, window).into_iter().filter_map(|key| names.only_column(key)).collect_vec();
        let kept = outputs.iter().positions(|output| matches!(output, Output::Column(column) if keys.contains(column)));
        Some((rank.factor, kept.collect()))
    }

    fn result_of(&self, index: usize) -> BlockCauses {
        let names = self.names;
        let select = names.select(index);
        let text = names.text();
        let keys = select.clause("group by").map(|clause| group_keys(names, index, clause));
        let of_keys = worst(keys.iter().flatten().map(|&key| self.of_expression(index, key)));
        let of_filters = ["having", "qualify"].map(|name| {
            let clause = select.clause(name)?;
            // It may name a select item by its alias.
            let items = select.items.iter().filter(|&&item| {
                let alias = without_alias(text, item).1;
                alias.is_some() && clause.tokens().any(|token| text.folded(token) == alias)
            });
            worst(items.chain([&clause]).map(|&span| self.of_item(index, span, None)))
        });
        let limit = ["limit", "offset"].into_iter().find_map(|name| select.clause(name));
        let limit = limit.map(|clause| Cause { dependence: Dependence::Position, token: clause.start - 1 });
        let input_rows = self.of_rows(index, Factors::first(select.from.len()));
        let substitution = beyond_rounding(worst(of_filters.into_iter().chain([limit, of_keys])));

        let mut columns: Vec<Option<Cause>> = Vec::new();
        let mut aliases = HashMap::new();
        for output in names.outputs(index) {
            let cause = match output {
                Output::Column(column) => self.of_column(column),
                Output::Computed(item) => {
                    // An item may name an earlier one by its alias.
                    let earlier = item.tokens().filter_map(|token| aliases.get(&text.folded(token)?).copied());
                    let cause = worst(earlier.chain([self.of_item(index, item, keys.as_deref())]));
                    aliases.extend(without_alias(text, item).1.map(|alias| (alias, cause)));
                    cause
                }
            };
            columns.push(worst([cause, substitution.map(|cause| Cause { dependence: Dependence::Value, ..cause })]));
        }
        let generates = select
            .items
            .iter()
            .any(|item| item.tokens().any(|token| text.at(token).to_lowercase().contains("explode")));
        let of_columns =
            beyond_rounding(worst(columns.iter().copied())).filter(|_| select.needs_all_items || generates);
        BlockCauses { rows: worst([input_rows, substitution, of_columns]), columns }
    }

    /// For a select item, which may hold window functions and aggregates. `keys` are those of its `GROUP BY`.
    fn of_item(&self, index: usize, item: Span, keys: Option<&[Span]>) -> Option<Cause> {
        let names = self.names;
        let text = names.text();
        let mut causes = vec![self.of_expression(index, item)];
        let input_rows = self.of_rows(index, Factors::first(names.select(index).from.len()));
        let mut known_aggregates: Vec<Span> = Vec::new();
        for token in item.tokens().filter(|&token| names.owner(token) == Some(index)) {
            let cause = |dependence| Some(Cause { dependence, token });
            let name = text.at(token);
            if text.is(token, "over") && text.follows_value(token) {
                causes.extend([
                    self.of_window(index, item, token),
                    input_rows.map(|cause| Cause { dependence: Dependence::Position, ..cause }),
                ]);
            } else if text.at(token + 1) == "(" {
                let call = Span::new(token, text.past(token + 1));
                let is_sorted = ["collect_list", "collect_set", "array_agg"].contains(&&*name.to_lowercase())
                    && text.before(token) == "("
                    && functions::erases_array_order(text.at(token.wrapping_sub(2)));
                if functions::is_order_free_aggregate(name) || is_sorted {
                    let end = if text.is(call.end, "filter") { text.past(call.end + 1) } else { call.end };
                    known_aggregates.push(Span::new(token, end));
                    causes.push(input_rows.map(|cause| Cause { dependence: Dependence::Value, ..cause }));
                    let is_exact = |column| matches!(names.column(column).kind, Type::Integer(_) | Type::Decimal(..));
                    let is_exact_sum = text.is(token, "sum")
                        && names.only_column(Span::new(token + 1, call.end)).is_some_and(is_exact);
                    causes
                        .push(cause(Dependence::Rounding).filter(|_| functions::rounds_floats(name) && !is_exact_sum));
                } else if functions::is_order_dependent(name) && !text.is(call.end, "over") {
                    causes.push(cause(Dependence::Value));
                }
            }
        }
        // A column that is neither a key nor inside a known aggregate is inside an unknown one.
        let key_columns = keys.into_iter().flatten().flat_map(|&key| names.named_in(key)).collect_vec();
        let is_loose = |&token: &usize| {
            let column = names.named_in(Span::new(token, token + 1)).next();
            column.is_some_and(|column| column.select == index && !key_columns.contains(&column))
                && !known_aggregates.iter().any(|call| call.tokens().contains(&token))
        };
        let unknown = item.tokens().find(is_loose).filter(|_| keys.is_some());
        worst(causes.into_iter().chain([unknown.map(|_| Cause { dependence: Dependence::Value, token: item.start })]))
    }

    fn of_window(&self, index: usize, item: Span, over: usize) -> Option<Cause> {
        let text = self.names.text();
        let window = window_of(text, self.names.select(index).clause("window"), over + 1);
        let Some(call) = window.and_then(|window| calls::window_call(text, over, window)) else {
            return Some(Cause { dependence: Dependence::Position, token: over });
        };
        let takes_all_peers = !call.counts_rows || call.frame == calls::Frame::Whole;
        if functions::is_tie_free_rank(&call.function)
            || functions::is_order_free_aggregate(&call.function) && takes_all_peers
        {
            return None;
        }
        let order = call.order.iter().exactly_one().ok().and_then(|key| self.names.only_column(key.value));
        let in_window = window.into_iter().flat_map(|window| self.names.named_in(window)).collect_vec();
        let shifts_its_order = ["lag", "lead"].contains(&&*call.function)
            && order.is_some()
            && call.arguments.first().and_then(|&value| self.names.only_column(value)) == order
            && self.names.named_in(item).all(|column| in_window.contains(&column));
        let dependence = if shifts_its_order { Dependence::TiedNeighbour } else { Dependence::Position };
        Some(Cause { dependence, token: call.span.start })
    }

    /// Whether some expressions give the same values as a set, whichever of the rows that tie got which neighbour.
    /// That holds if they use only the columns of the window that `cause` is about, and what was made of those.
    pub fn ignores_ties(&self, cause: Cause, expressions: &[Span]) -> bool {
        let names = self.names;
        let text = names.text();
        let call = Span::new(cause.token, text.past(text.past(cause.token + 1) + 1));
        let tied = names.named_in(call).collect_vec();
        let is_fine = |column: ColumnRef| {
            self.of_column(column).is_some_and(|other| other.token == cause.token)
                || names.origins(column).iter().any(|origin| tied.contains(origin))
        };
        cause.dependence == Dependence::TiedNeighbour
            && expressions.iter().flat_map(|&span| names.named_in(span)).all(is_fine)
    }
}

/// The causes of two branches of a set operation together.
fn union(first: BlockCauses, second: BlockCauses) -> Option<BlockCauses> {
    let columns = first.columns.iter().zip(&second.columns).map(|(first, second)| worst([*first, *second])).collect();
    (first.columns.len() == second.columns.len())
        .then_some(BlockCauses { rows: worst([first.rows, second.rows]), columns })
}
