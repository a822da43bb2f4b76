//! Decides how a hot key's order is cut into ranges. A later row never has an earlier range.
//!
//! The first value of the order is cut into ranges of one width. Where too many rows tie in it, the range is that value
//! together with a cut of the next one. If they tie in the whole order and any order among them will do, a salt is the
//! last value.

use itertools::Itertools;

use crate::{
    declined::{StepResult, catch_declined},
    patch::{
        Prober, Site,
        site::{as_number, double},
    },
    text::{Frame, OrderKey, WindowCall},
};

/// Ranges are hashed to partitions, and so many even each other out.
const RANGES_PER_PARTITION: f64 = 16.0;
const MIN_ROWS: f64 = 200.0;
const MAX_RANGES: f64 = 20_000.0;
const QUANTILES: usize = 20;
const ROWS_FOR_QUANTILES: f64 = 20_000.0;
/// A cut is good enough if no range has more than this share of the key's rows.
const FINE_SHARE: f64 = 0.1;
/// Values that are kept whole multiply the number of ranges, so there may be only this many.
const MAX_WHOLE_VALUES: f64 = 100.0;

pub struct Cut {
    /// The SQL for a hot row's range.
    pub range: String,
    /// The largest range's share of the key's rows.
    pub largest: f64,
    /// About how many ranges there are today.
    pub count: f64,
    is_descending: bool,
    has_least_nulls: bool,
}

impl Cut {
    /// What follows the range in an `ORDER BY` that goes the window's way, or the other way.
    pub fn direction(&self, is_reversed: bool) -> &'static str {
        match (self.is_descending != is_reversed, self.has_least_nulls) {
            (false, true) => "",
            (false, false) => " NULLS LAST",
            (true, true) => " DESC",
            (true, false) => " DESC NULLS FIRST",
        }
    }
}

/// The share of the hot keys' rows that one range should have.
fn wanted_share(site: &Site, hot: &[usize]) -> f64 {
    let rows: f64 = hot.iter().map(|&key| site.rows_of(key)).sum();
    let even_share = site.all_rows() / site.partitions() as f64;
    (even_share / RANGES_PER_PARTITION / site.rows_of(hot[0])).max(MIN_ROWS / rows)
}

/// The width of a range that holds `share` of the rows, and the largest one's share. `quantiles` are evenly spaced.
fn width(quantiles: &[f64], share: f64, least: f64) -> Option<(f64, f64)> {
    let gaps = quantiles.iter().tuple_windows().map(|(low, high)| high - low).collect_vec();
    let step = 1.0 / QUANTILES as f64;
    let densest = gaps.iter().copied().filter(|gap| gap.is_normal() && *gap > 0.0).min_by(f64::total_cmp)?;
    let width =
        (densest * share / step).max(gaps.iter().filter(|gap| gap.is_finite()).sum::<f64>() / MAX_RANGES).max(least);
    let together = quantiles
        .iter()
        .map(|value| (value / width).round().to_bits())
        .dedup_with_count()
        .map(|(count, _)| count - 1)
        .max()?;
    width.is_normal().then_some((width, (together as f64 * step).max(share)))
}

/// The width of the ranges of `number` in the `hot` keys, and the largest one's share of their rows. Each range is to
/// be cut into `pieces` by other values.
pub async fn measure_width(
    site: &Site<'_>,
    prober: &mut Prober<'_, '_>,
    (number, hot): (&str, &[usize]),
    least: f64,
    pieces: f64,
) -> StepResult<(f64, f64)> {
    let places = (0..QUANTILES).map(|place| (2 * place + 1) as f64 / (2 * QUANTILES) as f64).join(", ");
    let list = format!("array_append(percentile_approx({number}, array({places}), 1000), count({number}) / count(*))");
    let drawn = ROWS_FOR_QUANTILES / hot.iter().map(|&key| site.rows_of(key)).sum::<f64>();
    let filters = site
        .test_today(hot)
        .into_iter()
        .chain((prober.may_estimate && drawn < 1.0).then(|| format!("rand(1) < {drawn:.9}")));
    let filter = filters.map(|filter| format!("({filter})")).reduce(|all, next| format!("{all} AND {next}"));
    let numbers = prober.numbers(site.rows, filter, &list, QUANTILES + 1).await?;
    let share = (wanted_share(site, hot) * pieces.sqrt()).min(0.5);
    let (width, largest) = width(&numbers[..QUANTILES], share, least).ok_or("nearly all its rows tie")?;
    Ok((width, largest.max(1.0 - numbers[QUANTILES])))
}

/// Whether a call gives a right answer for any order among rows that tie, and takes no value from another row.
fn goes_by_position(call: &WindowCall) -> bool {
    let adds_up = ["sum", "count", "min", "max", "avg", "mean"].contains(&&*call.function);
    ["row_number", "ntile"].contains(&&*call.function)
        || adds_up
            && (call.frame == Frame::Whole
                || call.counts_rows && matches!(call.frame, Frame::Running | Frame::Remaining))
}

pub async fn design(
    site: &Site<'_>,
    prober: &mut Prober<'_, '_>,
    calls: &[WindowCall],
    hot: &[usize],
) -> StepResult<Cut> {
    let names = site.editor.names;
    let order = calls.iter().map(|call| &call.order[..]).find(|order| !order.is_empty()).unwrap_or_default();
    let is_constant = |key: &&OrderKey| {
        key.value
            .tokens()
            .all(|token| names.text().name(token).is_none() || names.text().is_any(token, &["null", "true", "select"]))
    };
    let keys = order.iter().filter(|key| !is_constant(key)).collect_vec();
    let (is_descending, has_least_nulls) =
        keys.first().map_or((false, true), |key| (key.is_descending, key.has_least_nulls));
    let count = 1.0 / wanted_share(site, hot);
    let cut = |whole: &[String], last: String, largest: f64, whole_values: f64| {
        let range = if whole.is_empty() { last } else { format!("struct({}, {last})", whole.join(", ")) };
        Cut { range, largest, count: count * whole_values.sqrt(), is_descending, has_least_nulls }
    };

    let mut whole: Vec<String> = Vec::new();
    let mut whole_values = 1.0;
    let mut best: Option<Cut> = None;
    let mut obstacle = String::new();
    for key in &keys {
        // A struct sorts all its fields one way, with nulls as the smallest.
        let fits_a_struct = key.has_least_nulls && key.is_descending == is_descending;
        if !whole.is_empty() && !fits_a_struct {
            break;
        }
        let value = site.editor.draft.render(key.value);
        let kind = prober.types(site.rows, std::slice::from_ref(&value)).await?.remove(0);
        let measured = match as_number(&value, &kind) {
            Ok(number) => catch_declined(measure_width(site, prober, (&number, hot), 0.0, whole_values).await)?
                // Adding 0 turns -0.0 into 0.0, so that both are one range.
                .map(|(width, largest)| {
                    (
                        format!("rint({number} / {}){}", double(width), if kind.is_number() { " + 0" } else { "" }),
                        largest,
                    )
                }),
            Err(reason) => Err(reason),
        };
        match measured {
            Ok((last, largest)) if largest <= FINE_SHARE => return Ok(cut(&whole, last, largest, whole_values)),
            Ok((last, largest)) if best.as_ref().is_none_or(|best| largest < best.largest) => {
                best = Some(cut(&whole, last, largest, whole_values));
            }
            Ok(_) => {}
            Err(reason) => obstacle = reason,
        }
        let list = format!("array(approx_count_distinct(hash({})))", whole.iter().chain([&value]).join(", "));
        if !fits_a_struct || !kind.is_listable() || kind.is_floating() {
            break;
        }
        whole_values = prober.numbers(site.rows, site.test_today(hot), &list, 1).await?[0];
        if whole_values > MAX_WHOLE_VALUES {
            break;
        }
        whole.push(value);
    }
    let takes_a_salt = whole.len() == keys.len() && (order.is_empty() || calls.iter().all(goes_by_position));
    if takes_a_salt && !site.rows.deterministic_columns.is_empty() {
        let salts = (count / whole_values.sqrt()).ceil().max(2.0);
        return Ok(cut(&whole, site.rows.salt(salts as usize), 1.0 / salts, whole_values));
    }
    let line = names.script.line(calls[0].span.start);
    best.ok_or_else(|| match takes_a_salt {
        true => "the query reads no deterministic column that a salt could be made of".into(),
        false => format!(
            "in the ORDER BY at line {line}, {}. Add a number or a time to it that breaks the ties",
            if obstacle.is_empty() { "all rows tie" } else { &obstacle }
        )
        .into(),
    })
}
