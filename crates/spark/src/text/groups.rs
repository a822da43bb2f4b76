//! Finds a select's group-by and its windows.

use itertools::Itertools;

use super::{
    Detail, Factors, Input, KeyText, Names, Span, Step, calls, conditions::conjuncts, functions, names::Output,
    tokens::Text,
};

const SETS: [&str; 1] = ["collect_set"];
const LISTS: [&str; 9] = [
    "array_agg",
    "collect_list",
    "listagg",
    "median",
    "mode",
    "percentile",
    "percentile_cont",
    "percentile_disc",
    "string_agg",
];
/// Aggregates that `GROUP BY ALL` does not group by. With an unlisted one Spark refuses the probe, and the step goes
/// unchecked.
const COMBINING: [&str; 15] = [
    "any_value",
    "approx_count_distinct",
    "avg",
    "bool_and",
    "bool_or",
    "count",
    "count_if",
    "first",
    "last",
    "max",
    "max_by",
    "min",
    "min_by",
    "stddev",
    "sum",
];
pub(super) const RANKS: [&str; 3] = ["row_number", "rank", "dense_rank"];

/// The largest kind of state that a group's aggregates keep.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AggregateState {
    Numbers,
    /// Spark shuffles these by key and value.
    DistinctValues,
    Set,
    List,
}

pub fn find(names: &Names, index: usize, steps: &mut Vec<Step>, unchecked: &mut Vec<(usize, &'static str)>) {
    let text = names.text();
    let select = names.select(index);
    let filters = select.clause("where").into_iter().flat_map(|span| conjuncts(text, span));
    let filters = filters.collect_vec();
    let is_correlated = names.is_correlated(index, select.span);
    let mut correlated = Vec::new();
    let written = |keys: Vec<Span>| {
        let identity = |key: &Span| names.only_column(*key).ok_or_else(|| text.slice(*key));
        keys.into_iter().unique_by(identity).map(KeyText::Written).collect_vec()
    };
    let mut add = |token: usize, keys: Vec<KeyText>, detail: Detail| {
        // Spark runs such a step apart for each row of the outer query, so its rows cannot be counted or read alone.
        if is_correlated {
            return correlated.push((token, "a group-by or window in a correlated subquery"));
        }
        let input = Input { factors: Factors::first(select.from.len()), filters: filters.clone(), keys };
        steps.push(Step {
            select: index,
            token,
            inputs: vec![input],
            detail,
            is_reused: false,
            is_reused_ungrouped: false,
        });
    };

    let calls = |functions: &[&str]| {
        let is_call = |token: usize| text.is_any(token, functions) && text.at(token + 1) == "(";
        names.own_tokens(index).filter(|&token| is_call(token) && !text.is(text.past(token + 1), "over")).collect_vec()
    };
    let lists = calls(&LISTS);
    let state = match () {
        () if !lists.is_empty() => AggregateState::List,
        () if !calls(&SETS).is_empty() => AggregateState::Set,
        () if names.own_tokens(index).any(|token| text.reads(token, "( distinct")) => AggregateState::DistinctValues,
        () => AggregateState::Numbers,
    };
    let clause = select.clause("group by");
    let has_sets =
        clause.is_some_and(|clause| clause.tokens().any(|token| text.is_any(token, &["rollup", "cube", "grouping"])));
    let percentiles =
        lists.iter().map(|&name| calls::percentile(text, name).filter(|_| !has_sets)).collect::<Option<_>>();
    let keys = clause.map_or(Vec::new(), |clause| group_keys(names, index, clause));
    // Without keys, all groups end in one task, but only a list brings much data there.
    if let Some(token) = clause.map(|clause| clause.start - 2).filter(|_| !keys.is_empty()).or(lists.first().copied()) {
        add(token, written(keys), Detail::Aggregate(state, percentiles.unwrap_or_default()));
    }

    let overs = names.own_tokens(index).filter(|&token| text.is(token, "over") && text.follows_value(token));
    let (windows, unknown): (Vec<_>, Vec<_>) = overs
        .map(|over| window_of(text, select.clause("window"), over + 1).map(|window| (over, window)).ok_or(over))
        .partition_result();
    unchecked.extend(unknown.into_iter().map(|over| (over, "a window whose definition is elsewhere")));
    let by_keys = windows.into_iter().into_group_map_by(|&(_, window)| {
        let identity =
            |key: Span| names.only_column(key).ok_or_else(|| key.tokens().map(|token| text.at(token)).collect_vec());
        partition_keys(text, window).into_iter().map(identity).collect_vec()
    });
    for alike in by_keys.into_values().sorted_by_key(|alike| alike[0].0) {
        let ((over, window), calls) =
            (alike[0], alike.iter().map(|&(over, window)| calls::window_call(text, over, window)).collect());
        let top = kept_ranks(text, &select.items, over).filter(|_| alike.len() == 1);
        add(over, written(partition_keys(text, window)), Detail::Window { top, calls });
    }

    let distinct = select.span.start + 1;
    let is_aggregate = |token: usize| text.at(token + 1) == "(" && functions::is_aggregate(text.at(token));
    let is_over_rows =
        clause.is_none() && !names.own_tokens(index).any(|token| text.is(token, "over") || is_aggregate(token));
    if text.is(distinct, "distinct") && is_over_rows && !names.has_star_except(index) {
        let key = |output: Output| match output {
            Output::Column(column) => KeyText::Merged(column),
            Output::Computed(item) => KeyText::Written(without_alias(text, item).0),
        };
        add(
            distinct,
            names.outputs(index).into_iter().map(key).collect(),
            Detail::Aggregate(AggregateState::Numbers, Vec::new()),
        );
    }
    unchecked.extend(correlated);
}

/// An item's expression, and its alias.
pub(super) fn without_alias(text: &Text, item: Span) -> (Span, Option<String>) {
    let last = item.last();
    match text.folded(last) {
        Some(alias) if last > item.start && text.is(last - 1, "as") => (item.until(last - 1), Some(alias)),
        Some(alias) if last > item.start && text.follows_value(last) && text.before(last) != "*" && alias != "end" => {
            (item.until(last), Some(alias))
        }
        _ => (item, None),
    }
}

/// The keys of the finest grouping set.
pub(super) fn group_keys(names: &Names, select: usize, clause: Span) -> Vec<Span> {
    let text = names.text();
    let items = names.select(select).items.iter().map(|&item| without_alias(text, item)).collect_vec();
    if text.slice(clause).eq_ignore_ascii_case("all") {
        let aggregates = [&COMBINING[..], &SETS, &LISTS].concat();
        let is_key =
            |item: &Span| !item.tokens().any(|token| text.is_any(token, &aggregates) && text.at(token + 1) == "(");
        return items.into_iter().map(|(item, _)| item).filter(is_key).collect();
    }
    let modifier = text.top(clause).skip(1).find(|&token| text.is(token, "with") || text.reads(token, "grouping sets"));
    let modifier = modifier.filter(|&token| text.before(token) != ",");
    let mut keys = Vec::new();
    let mut unseen = text.list(clause.until(modifier.unwrap_or(clause.end)));
    unseen.reverse();
    while let Some(key) = unseen.pop() {
        let skipped = usize::from(text.is_any(key.start, &["rollup", "cube"]))
            + 2 * usize::from(text.reads(key.start, "grouping sets"));
        match text.inside(key.start + skipped).filter(|inside| inside.end + 1 == key.end) {
            Some(inside) => unseen.extend(text.list(inside).into_iter().rev()),
            None => keys.push(key),
        }
    }
    keys.into_iter().map(|key| selected(names, select, key)).collect()
}

/// The expression that a key stands for, if it is an item's position or alias.
pub(super) fn selected(names: &Names, select: usize, key: Span) -> Span {
    let text = names.text();
    let items = names.select(select).items.iter().map(|&item| without_alias(text, item)).collect_vec();
    let by_position = text.slice(key).parse::<usize>().ok().and_then(|position| items.get(position.checked_sub(1)?));
    let is_alias = key.end == key.start + 1 && names.only_column(key).is_none();
    let by_alias = || items.iter().find(|(_, alias)| is_alias && alias.is_some() && *alias == text.folded(key.start));
    by_position.or_else(by_alias).map_or(key, |(item, _)| *item)
}

/// What a window's brackets hold. `window` is the bracket or the name after `OVER`.
pub(super) fn window_of(text: &Text, definitions: Option<Span>, window: usize) -> Option<Span> {
    let named = || text.list(definitions?).into_iter().find(|one| text.folded(one.start) == text.folded(window));
    let inside = text.inside(window).or_else(|| text.inside(named()?.start + 2))?;
    (inside.end != inside.start + 1).then_some(inside)
}

pub(super) fn partition_keys(text: &Text, window: Span) -> Vec<Span> {
    let is_partitioned = text.is_any(window.start, &["partition", "distribute", "cluster"]);
    let is_end = |&token: &usize| text.follows_value(token) && text.is_any(token, &["order", "sort", "rows", "range"]);
    let keys = window.from(if is_partitioned { window.start + 2 } else { window.end });
    text.list(keys.until(text.top(keys).find(is_end).unwrap_or(keys.end)))
}

/// If a rank is a select item, this finds the limit that a later filter puts on its alias, as in `WHERE n <= 3`.
pub(super) fn kept_ranks(text: &Text, items: &[Span], over: usize) -> Option<u64> {
    let item = items.iter().find(|item| item.start + 3 == over && text.is_any(item.start, &RANKS))?;
    let alias = without_alias(text, *item).1?;
    let uses = (item.end..text.tokens.len()).filter(|&token| text.folded(token).as_ref() == Some(&alias));
    let is_required = |token: usize| {
        let start = if text.before(token) == "." { token - 2 } else { token };
        text.is_any(start - 1, &["where", "and", "qualify"]) && !text.is(token + 3, "or")
    };
    uses.filter(|&token| matches!(text.at(token + 1), "=" | "<" | "<=") && is_required(token))
        .find_map(|token| text.at(token + 2).parse().ok())
}
