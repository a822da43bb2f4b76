//! Finds the shuffles of a select that are not steps, so that a query is never called even without a look at them.

use itertools::Itertools;

use super::{
    Detail, Draft, Names, Span, Step, calls::order_key, expanded, groups::group_keys, lineage, outputs::in_result,
};
use crate::{stats::where_all, types::quoted};

/// `steps` are the select's own. Each part is given as a token and a description.
pub fn unexamined(names: &Names, index: usize, steps: &[Step]) -> Vec<(usize, String)> {
    let select = names.select(index);
    let has_step_at = |token: usize| steps.iter().any(|step| step.token == token);
    let mut found = Vec::new();
    // With a LIMIT, each task keeps its first rows, and nothing is shuffled by the order.
    let sort =
        ["order by"].into_iter().filter(|_| select.clause("limit").is_none() && !is_sorted_by_group_keys(names, index));
    for name in sort.chain(["distribute by", "cluster by"]) {
        let keyword = select.clause(name).map(|clause| clause.start - 2).filter(|&token| !has_step_at(token));
        found.extend(keyword.map(|token| (token, format!("the shuffle of this {}", name.to_uppercase()))));
    }
    let hints = names.hints(index);
    let mut arguments = hints.split("repartition").skip(1).filter_map(|rest| rest.split_once('(')?.1.split(')').next());
    let is_by_key = arguments.any(|arguments| arguments.contains(char::is_alphabetic));
    if is_by_key && !steps.iter().any(|step| matches!(step.detail, Detail::Write(_))) {
        found.push((select.span.start, "the shuffle of a REPARTITION hint".into()));
    }
    found
}

/// No two groups tie in such an order, so Spark can cut it evenly.
fn is_sorted_by_group_keys(names: &Names, index: usize) -> bool {
    let (text, select) = (names.text(), names.select(index));
    let Some((groups, order)) = select.clause("group by").zip(select.clause("order by")) else { return false };
    let identity = |key: Span| names.only_column(key).ok_or_else(|| text.slice(key));
    let sorted = text
        .list(order)
        .into_iter()
        .map(|key| identity(in_result(names, index, order_key(text, key).value)))
        .collect_vec();
    let is_only_select = names.outline.selects.iter().filter(|other| other.block == select.block).count() == 1;
    is_only_select && group_keys(names, index, groups).into_iter().all(|key| sorted.contains(&identity(key)))
}

/// The shuffles that only remove duplicate rows, and that have no step because their input is a whole query. Each is
/// given as a token and a label.
pub fn deduplications(names: &Names, steps: &[Step]) -> Vec<(usize, &'static str)> {
    let keywords = names.outline.selects.iter().map(|select| select.span.start + 1);
    let distincts =
        keywords.filter(|&token| names.text().is(token, "distinct") && steps.iter().all(|step| step.token != token));
    let unions = names.outline.unions.iter().map(|&token| (token, "UNION"));
    distincts.map(|token| (token, "DISTINCT over groups or windows")).chain(unions).collect()
}

/// A stored view that a query reads.
pub struct ViewUse {
    /// As the query writes it.
    pub name: String,
    pub line: usize,
    /// Its alias with its column names, and the query's filters on it, for [`super::Script::of_view`].
    pub reader: String,
}

pub fn views_with_shuffles(names: &Names) -> Vec<ViewUse> {
    let text = names.text();
    let draft = &Draft::new(names.script);
    let mut views = Vec::new();
    for (index, select) in
        names.outline.selects.iter().enumerate().filter(|(index, _)| !names.columns[*index].is_empty())
    {
        let with_shuffles =
            select.from.iter().enumerate().filter(|(_, factor)| names.hidden_at(factor.span.start).has_shuffle);
        for (position, factor) in with_shuffles {
            let name_of = |column| quoted(&names.column(column).name);
            let filters = lineage::filters_on(names, draft, index, position)
                .iter()
                .map(|filter| filter.sql(name_of))
                .collect_vec();
            let columns = names.columns_of(index, position).map(name_of).join(", ");
            let last =
                (factor.span.start..).step_by(2).find(|&part| text.at(part + 1) != ".").unwrap_or(factor.span.start);
            views.push(ViewUse {
                name: text.slice(factor.span.until(last + 1)).into(),
                line: names.script.line(factor.span.start),
                reader: expanded(&format!("AS _view({columns}){}", where_all(&filters))),
            });
        }
    }
    views
}
