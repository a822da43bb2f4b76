//! Follows a step's rows down to the table that they come from, and the filters of later selects down to the step.
//!
//! The way down skips what does not add rows: filters on other tables, joins that find at most one match, windows, and
//! dedups. So a key has at least as many rows in that table as at the step, where they are far cheaper to count.

use std::collections::HashMap;

use itertools::Itertools;

use super::{
    ColumnRef, Draft, Expression, Factors, Input, Names, Span,
    conditions::conjuncts,
    functions,
    groups::{RANKS, kept_ranks, partition_keys, window_of, without_alias},
    names::Output,
    relations::Source,
};

/// A `DISTINCT` or a dedup that keeps less than this share of its rows is not skipped.
const MIN_KEPT_SHARE: f64 = 0.3;

/// What the probes have found out about the steps so far.
#[derive(Default)]
pub struct RowFlow {
    /// By a select and a step's token.
    pub joins: HashMap<(usize, usize), JoinFlow>,
    /// By a select: the share of the rows that its `DISTINCT` or its dedup keeps.
    pub kept_shares: HashMap<usize, f64>,
}

#[derive(Clone, Copy)]
pub struct JoinFlow {
    pub sides: [Factors; 2],
    /// For each side, whether the join gives at most one row for each of its rows, and no others.
    pub is_lookup_for: [bool; 2],
    pub shuffles: bool,
    /// For each side, about the share of its rows that the join removes.
    pub dropped_shares: [f64; 2],
}

/// Where one table of a step's input has its rows from.
pub struct Lineage {
    /// That table, as a position in the step's `FROM`.
    pub start: usize,
    /// The select and the position of the table at the bottom.
    pub bottom: (usize, usize),
    /// Each column of `start` in the columns of `bottom`, unless it needs what was skipped.
    pub columns: Vec<Option<Expression>>,
    pub filters: Vec<Expression>,
    /// The columns of `start` that a skipped dedup is partitioned by. Only a filter on those goes below it.
    pub dedup_columns: Option<Vec<usize>>,
    pub skips_anything: bool,
    pub skips_a_shuffle: bool,
    /// What was skipped removes at most about this share of the rows. It is 1 or more if that is not known.
    pub dropped_share: f64,
}

/// The joins of some factors, seen from the one to which all others are only looked up.
struct Lookups {
    factor: usize,
    shuffles: bool,
    dropped_share: f64,
}

impl RowFlow {
    fn lookups(&self, select: usize, factors: Factors) -> Option<Lookups> {
        let is_among = |&(&(own, _), join): &(&(usize, usize), &JoinFlow)| {
            own == select && join.sides[0].and(join.sides[1]).within(factors)
        };
        let joins = self.joins.iter().filter(is_among).map(|(_, join)| join).collect_vec();
        let drives = |&factor: &usize| {
            joins.iter().all(|join| {
                (0..2).all(|side| join.is_lookup_for[side] || !join.sides[side].meets(Factors::one(factor)))
            })
        };
        let factor = factors.each().find(drives).filter(|_| joins.len() + 1 == factors.each().count())?;
        let dropped = |join: &&JoinFlow| join.dropped_shares[usize::from(!join.sides[0].meets(Factors::one(factor)))];
        Some(Lookups {
            factor,
            shuffles: joins.iter().any(|join| join.shuffles),
            dropped_share: joins.iter().map(dropped).sum(),
        })
    }
}

impl Lineage {
    /// `keys` are the columns that the step's keys are made of, and `later` are its [`later_filters`].
    pub fn of(
        (names, draft): (&Names, &Draft),
        flow: &RowFlow,
        (select, input): (usize, &Input),
        keys: &[ColumnRef],
        later: Vec<Expression>,
    ) -> Option<Self> {
        let Lookups { factor: start, shuffles, dropped_share } = flow.lookups(select, input.factors)?;
        if matches!(names.select(select).from[start].source, Source::LateralView(_) | Source::Joins(_)) {
            return None;
        }
        let mut lineage = Self {
            start,
            bottom: (select, start),
            columns: names.columns_of(select, start).map(|column| Some(Expression::column(column))).collect(),
            filters: Vec::new(),
            dedup_columns: None,
            skips_anything: input.factors.only().is_none(),
            skips_a_shuffle: shuffles,
            dropped_share,
        };
        let own = input.filters.iter().map(|&span| Expression::read(names, draft, select, span));
        lineage.add_filters(own.chain(later.into_iter().map(Some)));
        let keys = keys.iter().filter(|key| key.factor == start).map(|key| key.column).collect_vec();
        while lineage.descend(names, draft, flow, &keys).is_some() {}
        Some(lineage)
    }

    fn is_over_bottom(&self, expression: &Expression) -> bool {
        expression.columns().all(|column| (column.select, column.factor) == self.bottom)
    }

    fn add_filters(&mut self, filters: impl Iterator<Item = Option<Expression>>) {
        for filter in filters {
            match filter.filter(|filter| self.is_over_bottom(filter)) {
                Some(filter) => self.filters.push(filter),
                None => (self.skips_anything, self.dropped_share) = (true, 1.0),
            }
        }
    }

    /// Goes one select further down, unless that one makes rows of its own.
    fn descend(&mut self, names: &Names, draft: &Draft, flow: &RowFlow, keys: &[usize]) -> Option<()> {
        let inner = names.only_select_of(names.columns_of(self.bottom.0, self.bottom.1).next()?)?;
        let select = names.select(inner);
        if makes_its_own_rows(names, inner) || names.columns[inner].is_empty() {
            return None;
        }
        let Lookups { factor, shuffles, dropped_share } = flow.lookups(inner, Factors::first(select.from.len()))?;
        let outputs = names.outputs(inner).into_iter().map(|output| {
            let expression = match output {
                Output::Column(column) => Expression::column(column),
                Output::Computed(item) => Expression::read(names, draft, inner, without_alias(names.text(), item).0)?,
            };
            expression
                .columns()
                .all(|column| (column.select, column.factor) == (inner, factor))
                .then_some(expression.clone())
        });
        let outputs = outputs.collect_vec();
        let lowered = |expression: &Expression| expression.substituted(|column| outputs[column.column].clone());
        let columns = self.columns.iter().map(|column| lowered(column.as_ref()?)).collect_vec();
        let plain_column = |position: &usize| columns[*position].as_ref()?.only_column();

        let is_distinct = names.text().is(select.span.start + 1, "distinct");
        let dedup_keys = dedup_keys(names, inner);
        let distinct_keys = || outputs.iter().map(|output| output.as_ref()?.only_column()).collect();
        let unique_by: Option<Vec<ColumnRef>> = if is_distinct { distinct_keys() } else { dedup_keys.clone() };
        let keys = keys.iter().filter_map(plain_column).collect_vec();
        let is_unique_by_keys = unique_by.is_some_and(|unique_by| unique_by.iter().all(|column| keys.contains(column)));
        let kept_share = flow.kept_shares.get(&inner).copied();
        if is_unique_by_keys || kept_share.is_some_and(|share| share < MIN_KEPT_SHARE) {
            return None;
        }

        let is_dedup = dedup_keys.is_some();
        if is_distinct || is_dedup {
            self.dropped_share += (1.0 - kept_share.unwrap_or(0.0)).max(0.0);
        }
        self.dropped_share += dropped_share + f64::from(select.clause("qualify").is_some() && !is_dedup);
        // The filter on a dedup's rank is accounted for by that share.
        let is_rank = |column: ColumnRef| match names.outputs(inner)[column.column] {
            Output::Computed(item) => is_dedup && names.text().is_any(item.start, &RANKS),
            Output::Column(_) => false,
        };
        self.filters.retain(|filter| filter.columns().next().is_none() || !filter.columns().all(is_rank));
        if let Some(dedup_keys) = dedup_keys {
            let candidates = self.dedup_columns.take().unwrap_or_else(|| (0..columns.len()).collect());
            let is_key = |position: &usize| plain_column(position).is_some_and(|column| dedup_keys.contains(&column));
            self.dedup_columns = Some(candidates.into_iter().filter(is_key).collect());
        }
        let has_window = names.own_tokens(inner).any(|token| names.text().is(token, "over"));
        self.skips_a_shuffle |= shuffles || is_distinct || has_window;
        self.skips_anything |= self.skips_a_shuffle || select.from.len() > 1;
        let above = std::mem::take(&mut self.filters).iter().map(lowered).collect_vec();
        let own = select.clause("where").into_iter().flat_map(|span| conjuncts(names.text(), span));
        (self.bottom, self.columns) = ((inner, factor), columns);
        self.add_filters(own.map(|span| Expression::read(names, draft, inner, span)).chain(above));
        Some(())
    }
}

/// Whether a select groups, multiplies or limits its rows.
fn makes_its_own_rows(names: &Names, select: usize) -> bool {
    let text = names.text();
    let is_call = |token: usize| {
        let (name, end) = (text.at(token), text.past(token + 1));
        let is_window = text.is(end, "over") || text.is(end + 1, "nulls");
        text.at(token + 1) == "(" && (functions::is_generator(name) || functions::is_aggregate(name) && !is_window)
    };
    ["group by", "having", "limit", "offset"].iter().any(|name| names.select(select).clause(name).is_some())
        || names.own_tokens(select).any(is_call)
        || names.select(select).from.iter().any(|factor| factor.is_joins())
}

/// The plain columns that all of a select's windows are partitioned by. It is `None` if it has no window.
fn shared_window_keys(names: &Names, select: usize) -> Option<Vec<ColumnRef>> {
    let text = names.text();
    let overs = names.own_tokens(select).filter(|&token| text.is(token, "over") && text.follows_value(token));
    let keys_of = |over: usize| {
        let window = window_of(text, names.select(select).clause("window"), over + 1);
        let keys = window.into_iter().flat_map(|window| partition_keys(text, window));
        keys.filter_map(|key| names.only_column(key)).collect_vec()
    };
    overs.map(keys_of).reduce(|shared, keys| shared.into_iter().filter(|key| keys.contains(key)).collect())
}

/// The partition columns of a select whose rank a later filter limits, as in `WHERE rn = 1`.
fn dedup_keys(names: &Names, select: usize) -> Option<Vec<ColumnRef>> {
    let text = names.text();
    let mut overs = names.own_tokens(select).filter(|&token| text.is(token, "over"));
    let is_dedup = overs.any(|over| kept_ranks(text, &names.select(select).items, over).is_some());
    shared_window_keys(names, select).filter(|_| is_dedup)
}

/// The only place where a select's result is read: another select, and the position in its `FROM`.
pub(super) fn only_reader(names: &Names, select: usize) -> Option<(usize, usize)> {
    let block = names.select(select).block;
    let factors = names.outline.selects.iter().enumerate().flat_map(|(index, outer)| {
        outer
            .from
            .iter()
            .positions(move |factor| outer.block_of(factor) == Some(block))
            .map(move |factor| (index, factor))
    });
    let (outer, factor) = factors.exactly_one().ok().filter(|&(outer, _)| !names.columns[outer].is_empty())?;
    (names.only_select_of(names.columns_of(outer, factor).next()?) == Some(select)).then_some((outer, factor))
}

/// Whether an outer join may put nulls in place of this table's columns.
fn is_padded(names: &Names, select: usize, factor: usize) -> bool {
    let from = &names.select(select).from;
    from[factor].kind.preserves(unskew_core::skew::Side::Left)
        || from[factor + 1..].iter().any(|later| later.pads_those_before())
}

/// The filters that Spark applies to one table of a select as it reads it: those of this select and of later ones.
pub fn filters_on(names: &Names, draft: &Draft, select: usize, factor: usize) -> Vec<Expression> {
    let own = names.select(select).clause("where").into_iter().flat_map(|span| conjuncts(names.text(), span));
    let own = own.filter_map(|span: Span| Expression::read(names, draft, select, span));
    let is_on_it = |filter: &Expression| {
        filter.columns().next().is_some() && filter.columns().all(|column| column.factor == factor)
    };
    let filters = own.chain(later_filters(names, draft, select)).filter(is_on_it);
    filters.filter(|_| !is_padded(names, select, factor)).collect()
}

/// The filters of later selects that Spark pushes down to this select's tables.
pub fn later_filters(names: &Names, draft: &Draft, select: usize) -> Vec<Expression> {
    let own = names.select(select);
    let has_grouping_sets = own
        .clause("group by")
        .is_some_and(|keys| keys.tokens().any(|token| names.text().is_any(token, &["rollup", "cube", "grouping"])));
    let is_barrier = own.clause("limit").is_some() || own.clause("offset").is_some() || has_grouping_sets;
    let Some((outer, factor)) = only_reader(names, select).filter(|_| !is_barrier) else { return Vec::new() };
    let outputs = names.outputs(select);
    let window_keys = shared_window_keys(names, select);
    let source = |column: ColumnRef| match outputs[column.column] {
        Output::Column(source) if source.select == select && !is_padded(names, select, source.factor) => {
            window_keys.as_ref().is_none_or(|keys| keys.contains(&source)).then(|| Expression::column(source))
        }
        _ => None,
    };
    filters_on(names, draft, outer, factor).iter().filter_map(|filter| filter.substituted(source)).collect()
}
