//! `ranges` for a window: cuts a hot key's order into ranges, and adds to each row what its range lacks.
//!
//! ```sql
//! -- Before
//! SELECT sum(x) OVER (PARTITION BY k ORDER BY t) AS s FROM e
//! -- After
//! SELECT sum(x) OVER (PARTITION BY k, <range of t> ORDER BY t) + <sum of the ranges before> AS s FROM e
//! ```
//!
//! It is safe for the functions that `carried` lists, when a later value never has an earlier range. Later values make
//! more ranges, so the patch also levels tomorrow's data. `joined_back` and `one_pass` are the two ways to get the
//! figures of the other ranges. Functions with different orders are rewritten one order after the other.

use itertools::Itertools;
use unskew_core::{
    skew::{Forecast, cost::spark as cost, window},
    words::counted,
};

use super::{
    carried::{Carried, Layout, NEEDS_A_SECOND_READ},
    cut, joined_back, one_pass, staggered,
};
use crate::{
    declined::{Declinable, StepResult, catch_declined},
    patch::{Edit, Fix, Prober, Proposal, Site, site::TextEdit},
    stats::InputSql,
    text::{Frame, WindowCall},
};

const SMALLEST_CUT: f64 = 0.5;

/// With the `hot` keys spread evenly, but for the `largest` share of the first.
fn forecast(site: &Site, hot: &[usize], largest: f64) -> Forecast {
    let mut forecast = window::plain(&site.stats.profile);
    hot.iter().for_each(|&key| forecast.rows[site.stats.profile.partition(key)] -= 2.0 * site.rows_of(key));
    let all = hot.iter().map(|&key| 2.0 * site.rows_of(key)).sum::<f64>();
    let lump = 2.0 * site.rows_of(hot[0]) * largest;
    forecast.rows.iter_mut().for_each(|rows| *rows += (all - lump) / site.partitions() as f64);
    forecast.rows[0] += lump;
    forecast
}

/// The keys to cut.
fn hot_keys(site: &Site) -> Result<Vec<usize>, String> {
    if site.editor.names.select(site.step.select).clause("group by").is_some() {
        let line = site.editor.names.script.line(site.step.token);
        return Err(format!(
            "the window at line {line} is over the groups of its own select. Move it to a select that reads those groups"
        ));
    }
    // If no key is hot, the heaviest is used, so that the strategy still runs when it is forced.
    let hot = if site.context.is_forced && site.hot(SMALLEST_CUT).is_empty() {
        site.hot(0.0).into_iter().take(1).collect()
    } else {
        site.hot(SMALLEST_CUT)
    };
    Some(hot).filter(|hot| !hot.is_empty()).ok_or_else(|| "no key is hot".into())
}

fn has_a_reach(call: &WindowCall) -> bool {
    matches!(call.frame, Frame::Reach { .. })
}

/// The calls that can share their ranges. Those without an `ORDER BY` go with the first of the others.
fn by_order(site: &Site, calls: &[WindowCall]) -> Vec<Vec<WindowCall>> {
    let order_of = |call: &WindowCall| {
        let identity = |value| site.editor.names.only_column(value).ok_or_else(|| site.editor.draft.render(value));
        let keys = call.order.iter().map(|key| (identity(key.value), key.is_descending, key.has_least_nulls));
        (keys.collect_vec(), has_a_reach(call))
    };
    let first = calls.iter().find(|call| !call.order.is_empty() && !has_a_reach(call));
    let groups = calls
        .iter()
        .cloned()
        .into_group_map_by(|call| order_of(first.filter(|_| call.order.is_empty()).unwrap_or(call)));
    groups.into_values().sorted_by_key(|calls| calls[0].over).collect()
}

/// The edit for some calls of one order, and the largest range's share of the hot key's rows.
async fn rewrite(
    site: &Site<'_>,
    prober: &mut Prober<'_, '_>,
    (calls, hot): (&[WindowCall], &[usize]),
    layout: Layout,
) -> StepResult<(TextEdit, f64)> {
    if has_a_reach(&calls[0]) {
        return staggered::rewrite(site, prober, calls, hot).await;
    }
    if layout == Layout::OnePass {
        one_pass::check(site)?
    } else {
        site.can_join_back()?
    }
    let test = site.test(hot)?;
    let mut carried = Carried::new(site, prober, calls, layout).await?;
    let replaced = calls.iter().map(|call| Ok((call.span, carried.rewritten(call)?))).collect::<Declinable<_>>()?;
    let cut = cut::design(site, prober, calls, hot).await?;
    let range_of_row = site.for_hot_keys(hot, cut.range.clone(), "NULL")?;
    let edit = match layout {
        Layout::JoinedBack => joined_back::edit(&carried, &cut, &range_of_row, test),
        Layout::OnePass => one_pass::edit(&carried, &cut, (&range_of_row, test), cut.count * hot.len() as f64),
    };
    Ok((TextEdit { replaced, ..edit }, cut.largest))
}

async fn propose(
    site: &Site<'_>,
    prober: &mut Prober<'_, '_>,
    calls: &[WindowCall],
    layout: Layout,
) -> StepResult<Proposal> {
    let hot = hot_keys(site)?;
    let mut edits: Vec<TextEdit> = Vec::new();
    let mut largest: f64 = 0.0;
    let mut editor = site.editor.clone();
    let groups = by_order(site, calls);
    for (position, calls) in groups.iter().enumerate() {
        let suffix = &if position == 0 { String::new() } else { format!("_{}", position + 1) };
        // One pass goes around the passes before it. A table that is joined back reads the step's own input.
        let around = editor.sides(site.step, site.number).remove(0);
        let around = InputSql { from: around.from, filters: around.filters, hints: around.hints, ..site.rows.clone() };
        let site = match layout {
            Layout::OnePass => Site { suffix, editor: &editor, rows: &around, ..*site },
            Layout::JoinedBack => Site { suffix, ..*site },
        };
        let (edit, own_largest) = rewrite(&site, prober, (calls, &hot), layout).await?;
        editor = editor.with_edit(&edit);
        edits.push(edit);
        largest = largest.max(own_largest);
    }
    let carries = !calls.iter().all(has_a_reach);
    let whose = if site.types.is_empty() { "the rows".into() } else { counted(hot.len() as u64, "hot key") };
    let (method, added_per_row) = match layout {
        _ if !carries => (
            "cuts the order into ranges twice, so that one range of each row holds its whole frame".into(),
            super::SHUFFLED_ROW,
        ),
        Layout::JoinedBack => (
            format!(
                "cuts {whose} into ranges, runs the window within each range, and joins in the totals of the other ranges"
            ),
            cost::SCAN + cost::HASH_PROBE,
        ),
        Layout::OnePass => (
            format!("cuts {whose} into ranges, and passes each range's totals to the others in a second shuffle"),
            super::SHUFFLED_ROW,
        ),
    };
    let edit = edits.into_iter().rev().reduce(|next, edit| TextEdit { next: Some(next.into()), ..edit });
    let fix = Fix { lists_keys: carries && site.lists_keys(), edit: edit.map(Edit::Text), ..Fix::default() };
    let speedup = fix.required_speedup();
    let mut proposal = site.propose(forecast(site, &hot, largest), method, fix);
    proposal.cost += speedup * added_per_row * site.all_rows() / site.partitions() as f64;
    Ok(proposal)
}

/// Reading a plain table's hot rows again costs less than shuffling all rows again. Repeating a shuffle costs more,
/// and so does a read that the filters of later selects do not reach.
pub async fn offer(site: &Site<'_>, prober: &mut Prober<'_, '_>, calls: &[WindowCall]) -> StepResult<Proposal> {
    let is_costly = site.rows.has_shuffle || !site.rows.later_filters.is_empty() || site.editor.has_helpers;
    let [first, second] =
        if is_costly { [Layout::OnePass, Layout::JoinedBack] } else { [Layout::JoinedBack, Layout::OnePass] };
    let first_reason = match catch_declined(propose(site, prober, calls, first).await)? {
        Ok(proposal) => return Ok(proposal),
        Err(reason) => reason,
    };
    let second_reason = match catch_declined(propose(site, prober, calls, second).await)? {
        Ok(proposal) => return Ok(proposal),
        Err(reason) => reason,
    };
    let [one_pass, joined_back] = if is_costly { [first_reason, second_reason] } else { [second_reason, first_reason] };
    Err(if one_pass == NEEDS_A_SECOND_READ { joined_back } else { one_pass }.into())
}
