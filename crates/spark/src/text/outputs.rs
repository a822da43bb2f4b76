//! Finds how the last select's rows leave it: sorted, distributed, or written into a table's partitions.

use std::ops::Range;

use itertools::Itertools;

use super::{
    Detail, Factors, Input, KeyText, Names, Span, Step,
    calls::order_key,
    conditions::conjuncts,
    groups::{selected, without_alias},
};

#[derive(Clone, Debug)]
pub enum Distribution {
    /// The keys of `DISTRIBUTE BY`, or of `CLUSTER BY`, which sorts too.
    Clause { keys: Span, sorts: bool },
    /// The word `REPARTITION`, in the space after `SELECT`.
    Hint(Range<usize>),
}

#[derive(Clone, Debug)]
pub struct Write {
    pub distribution: Option<Distribution>,
    /// The keys as a hint can name them, if each is a column of the result.
    pub names: Option<Vec<String>>,
    /// Whether the keys are the table's partition columns.
    pub is_by_partition: bool,
    /// Whether the statement names a plain file format, whose writer adds no shuffle of its own.
    pub is_to_plain_files: bool,
}

/// The dynamic columns of `PARTITION (…)` or those of `PARTITIONED BY`, and whether they go by position, as the former
/// do.
fn partition_columns(names: &Names) -> (Vec<String>, bool) {
    let text = names.text();
    let mut write = text.top(names.outline.query.write());
    let list = write.find(|&token| text.is(token, "partition") || text.reads(token, "partitioned by"));
    let Some((list, is_insert)) = list.map(|token| (token, text.is(token, "partition"))) else {
        return (Vec::new(), false);
    };
    let columns = text.inside(list + if is_insert { 1 } else { 2 }).map_or(Vec::new(), |inside| text.list(inside));
    (
        columns
            .into_iter()
            .filter(|column| column.end == column.start + 1)
            .filter_map(|column| text.folded(column.start))
            .collect(),
        is_insert,
    )
}

/// The place of a `REPARTITION` hint, and the columns that it names.
fn repartition_hint(names: &Names, select: usize) -> Option<(Range<usize>, Vec<String>)> {
    let text = names.text();
    let gap = text.source[text.gap(names.select(select).span.start + 1)].to_ascii_lowercase();
    let start = gap.find("/*+").and_then(|hint| Some(hint + gap[hint..].split("*/").next()?.find("repartition")?))?;
    let end = start + "repartition".len();
    let columns = gap[end..]
        .trim_start()
        .strip_prefix('(')?
        .split(')')
        .next()?
        .split(',')
        .map(|name| name.trim().trim_matches('`'));
    Some((
        start..end,
        columns.filter(|name| !name.is_empty() && name.parse::<u64>().is_err()).map(Into::into).collect(),
    ))
}

/// The expression that a key of `ORDER BY` or `DISTRIBUTE BY` stands for. There a name of the result comes before
/// those of the tables.
pub(super) fn in_result(names: &Names, select: usize, key: Span) -> Span {
    let text = names.text();
    let name = text.folded(key.start).filter(|_| key.end == key.start + 1);
    let mut items = names.select(select).items.iter().map(|&item| without_alias(text, item));
    let has_name = |(value, alias): &(Span, Option<String>)| {
        let own = alias.clone().or_else(|| names.only_column(*value).and(text.folded(value.last())));
        name.is_some() && own == name
    };
    items.find(has_name).map_or_else(|| selected(names, select, key), |(value, _)| value)
}

fn write(names: &Names, index: usize) -> Option<(usize, Vec<KeyText>, Write)> {
    let text = names.text();
    let select = names.select(index);
    let named = |&item: &Span| {
        let (value, alias) = without_alias(text, item);
        (value, alias.or_else(|| Some(names.column(names.only_column(value)?).name.to_lowercase())))
    };
    let items = select.items.iter().map(named).collect_vec();
    let has_star = select.items.iter().any(|item| text.at(item.last()) == "*");
    let by_name = |name: &String| match items.iter().find(|(_, item_name)| item_name.as_ref() == Some(name)) {
        Some((value, _)) => Some(KeyText::Written(*value)),
        None => names
            .visible(index, select.from.len())
            .into_iter()
            .find(|&column| has_star && names.column(column).name.to_lowercase() == *name)
            .map(KeyText::Merged),
    };
    let (columns, is_insert) = partition_columns(names);
    let partitions: Vec<(Option<KeyText>, Option<String>)> =
        match items.len().checked_sub(columns.len()).filter(|_| is_insert && !has_star) {
            Some(first) => {
                items[first..].iter().map(|(value, name)| (Some(KeyText::Written(*value)), name.clone())).collect()
            }
            None => columns.into_iter().map(|name| (by_name(&name), Some(name))).collect(),
        };
    let clause =
        ["distribute by", "cluster by"].into_iter().find_map(|name| Some((select.clause(name)?, name == "cluster by")));
    let (token, keys, distribution) = match (clause, repartition_hint(names, index)) {
        (Some((keys, sorts)), _) => {
            let key = |key: Span| {
                let name = text.folded(key.last()).filter(|name| {
                    (key.end == key.start + 1 || names.only_column(key).is_some()) && by_name(name).is_some()
                });
                (Some(KeyText::Written(in_result(names, index, key))), name)
            };
            (keys.start - 2, text.list(keys).into_iter().map(key).collect(), Some(Distribution::Clause { keys, sorts }))
        }
        (None, Some((word, columns))) => (
            select.span.start,
            columns.into_iter().map(|name| (by_name(&name), Some(name))).collect(),
            Some(Distribution::Hint(word)),
        ),
        // A hint spreads the rows already, in a way that is not modelled.
        (None, None)
            if ["rebalance", "coalesce", "repartition"].iter().any(|hint| names.hints(index).contains(hint)) =>
        {
            return None;
        }
        (None, None) => (names.outline.query.statement.start, partitions.clone(), None),
    };
    let sorted =
        |keys: &[(Option<KeyText>, Option<String>)]| keys.iter().map(|(_, name)| name.clone()).sorted().collect_vec();
    let is_format = |token: usize| {
        text.is_any(token, &["using", "as"])
            && text.is_any(token + 1, &["avro", "csv", "json", "orc", "parquet", "text"])
    };
    let is_to_plain_files = names.outline.query.write().tokens().any(is_format);
    let is_by_partition = sorted(&keys) == sorted(&partitions);
    let (keys, own_names): (Vec<_>, Vec<_>) = keys.into_iter().unzip();
    let keys: Vec<KeyText> = keys.into_iter().collect::<Option<_>>()?;
    (!keys.is_empty()).then(|| {
        (
            token,
            keys,
            Write { distribution, names: own_names.into_iter().collect(), is_by_partition, is_to_plain_files },
        )
    })
}

pub fn find(names: &Names, index: usize) -> Option<Step> {
    let text = names.text();
    let select = names.select(index);
    let query = names.outline.query.body;
    let is_last = select.block == query.start
        && names.outline.selects.iter().filter(|select| select.block == query.start).count() == 1;
    let is_windowed =
        |key: &KeyText| key.written().is_some_and(|span| span.tokens().any(|token| text.is(token, "over")));
    if !is_last || select.clause("limit").is_some() || select.needs_all_items {
        return None;
    }
    let (token, keys, detail) = match select.clause("order by") {
        Some(_) if select.clause("group by").is_some() => return None,
        Some(order) => {
            let keys = text
                .list(order)
                .into_iter()
                .map(|key| KeyText::Written(in_result(names, index, order_key(text, key).value)));
            (order.start - 2, keys.collect(), Detail::Sort)
        }
        None => write(names, index).map(|(token, keys, write)| (token, keys, Detail::Write(write)))?,
    };
    let filters = select.clause("where").into_iter().flat_map(|span| conjuncts(text, span)).collect();
    let input = Input { factors: Factors::first(select.from.len()), filters, keys };
    (!input.keys.iter().any(is_windowed)).then(|| Step {
        select: index,
        token,
        inputs: vec![input],
        detail,
        is_reused: false,
        is_reused_ungrouped: false,
    })
}
