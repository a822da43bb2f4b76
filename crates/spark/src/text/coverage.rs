//! Finds the shuffles of a select that are not steps, so that a query is never called even without a look at them.

use super::{Detail, Names, Step};

/// `steps` are the select's own. Each part is given as a token and a description.
pub fn unexamined(names: &Names, index: usize, steps: &[Step]) -> Vec<(usize, String)> {
    let select = names.select(index);
    let has_step_at = |token: usize| steps.iter().any(|step| step.token == token);
    let mut found = Vec::new();
    for factor in select.from.iter().filter(|factor| names.hidden_at(factor.span.start).has_shuffle) {
        let view = unskew_core::words::quoted(&factor.title);
        found.push((
            factor.span.start,
            format!("the shuffles inside the view {view}. To have them checked, put its query here as a CTE"),
        ));
    }
    if names.text().is(select.span.start + 1, "distinct") && !has_step_at(select.span.start + 1) {
        found.push((select.span.start + 1, "a DISTINCT over groups or windows".into()));
    }
    // With a LIMIT, each task keeps its first rows, and nothing is shuffled by the order.
    let sort = ["order by"].into_iter().filter(|_| select.clause("limit").is_none());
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
