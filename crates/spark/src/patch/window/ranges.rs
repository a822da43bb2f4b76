//! `ranges` for a window: cuts a hot key's order into ranges of one width, and joins to each row what its range lacks.
//!
//! ```sql
//! -- Before
//! SELECT sum(x) OVER (PARTITION BY k ORDER BY t) AS s FROM e
//! -- After
//! SELECT sum(x) OVER (PARTITION BY k, _range ORDER BY t) + _carried AS s FROM e
//!   CROSS JOIN LATERAL (SELECT IF(k = 42, rint(t / 3600), 0) AS _range)
//!   LEFT JOIN (<for each range of key 42, the sum of those before it>) ON …
//! ```
//!
//! It is safe for the functions that `carried` lists, when the input gives the same rows each time that it is read, and
//! a later value never has an earlier range. Rows that tie share a range. Later values make more ranges, so the patch
//! also levels tomorrow's data.

use itertools::Itertools;
use unskew_core::{
    skew::{Forecast, window},
    words::counted,
};

use super::carried::Carried;
use crate::{
    declined::StepResult,
    patch::{
        Edit, Fix, Prober, Proposal, Site,
        site::{TextEdit, as_number, double},
    },
    text::WindowCall,
};

const SMALLEST_CUT: f64 = 0.5;
/// Ranges are hashed to partitions, and so many even each other out.
const RANGES_PER_PARTITION: f64 = 16.0;
const MIN_ROWS: f64 = 200.0;
const MAX_RANGES: f64 = 20_000.0;
const QUANTILES: usize = 20;

/// The width of a range, and the largest one's share of the rows. `quantiles` are evenly spaced.
fn width(quantiles: &[f64], rows: f64, partitions: usize, least: f64) -> Option<(f64, f64)> {
    let gaps = quantiles.iter().tuple_windows().map(|(low, high)| high - low).collect_vec();
    let step = 1.0 / QUANTILES as f64;
    let densest = gaps.iter().copied().filter(|gap| gap.is_normal() && *gap > 0.0).min_by(f64::total_cmp)?;
    let share = (1.0 / (RANGES_PER_PARTITION * partitions as f64)).max(MIN_ROWS / rows);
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

/// The width of the ranges of `number` in the `hot` keys, and the largest one's share of their rows.
pub async fn measure_width(
    site: &Site<'_>,
    prober: &mut Prober<'_, '_>,
    number: &str,
    hot: &[usize],
    least: f64,
) -> StepResult<(f64, f64)> {
    let places = (0..QUANTILES).map(|place| (2 * place + 1) as f64 / (2 * QUANTILES) as f64).join(", ");
    let list = format!("array_append(percentile_approx({number}, array({places}), 1000), count({number}) / count(*))");
    let numbers = prober.numbers(site.rows, site.test(hot)?, &list, QUANTILES + 1).await?;
    let rows = hot.iter().map(|&key| site.rows_of(key)).sum();
    let (width, largest) =
        width(&numbers[..QUANTILES], rows, site.partitions(), least).ok_or("nearly all its rows tie")?;
    Ok((width, largest.max(1.0 - numbers[QUANTILES])))
}

/// With the `hot` keys spread evenly, but for the `largest` share of the first.
pub fn forecast(site: &Site, hot: &[usize], largest: f64) -> Forecast {
    let mut forecast = window::plain(&site.stats.profile);
    hot.iter().for_each(|&key| forecast.rows[site.stats.profile.partition(key)] -= 2.0 * site.rows_of(key));
    let all = hot.iter().map(|&key| 2.0 * site.rows_of(key)).sum::<f64>();
    let lump = 2.0 * site.rows_of(hot[0]) * largest;
    forecast.rows.iter_mut().for_each(|rows| *rows += (all - lump) / site.partitions() as f64);
    forecast.rows[0] += lump;
    forecast
}

/// The keys to cut.
pub fn hot_keys(site: &Site) -> Result<Vec<usize>, String> {
    if site.editor.names.select(site.step.select).clause("group by").is_some() {
        return Err("it is over groups; put it in a select of its own".into());
    }
    // If no key is hot, the heaviest is used, so that the strategy still runs when it is forced.
    let hot = if site.context.is_forced && site.hot(SMALLEST_CUT).is_empty() {
        site.hot(0.0).into_iter().take(1).collect()
    } else {
        site.hot(SMALLEST_CUT)
    };
    Some(hot).filter(|hot| !hot.is_empty()).ok_or_else(|| "no key is hot".into())
}

pub async fn offer(site: &Site<'_>, prober: &mut Prober<'_, '_>, calls: &[WindowCall]) -> StepResult<Proposal> {
    site.can_join_back()?;
    let hot = hot_keys(site)?;
    let test = site.test(&hot)?;
    let mut carried = Carried::new(site, prober, calls).await?;
    let (range, largest) = match carried.first_of_order() {
        Some(value) => {
            let kind = prober.types(site.rows, std::slice::from_ref(&value)).await?.remove(0);
            let number = as_number(&value, &kind)?;
            let (width, largest) = measure_width(site, prober, &number, &hot, 0.0).await?;
            (format!("rint({number} / {})", double(width)), largest)
        }
        None if site.rows.deterministic_columns.is_empty() => {
            return Err("the query reads no deterministic column that a salt could be made of".into());
        }
        None => (site.rows.salt(site.partitions() * RANGES_PER_PARTITION as usize), 0.0),
    };
    let replaced = calls.iter().map(|call| Ok((call.span, carried.rewritten(call)?))).collect::<Result<_, String>>()?;
    let (joined, hint) = carried.joined(&range, test);

    let whose = if site.types.is_empty() { "the rows".into() } else { counted(hot.len() as u64, "hot key") };
    let method = format!("cuts {whose} into ranges, and joins to each range what its functions need from the others");
    let edit = TextEdit { replaced, joined: Some(joined), hint: Some(hint), ..TextEdit::default() };
    Ok(site.propose(forecast(site, &hot, largest), method, Fix { edit: Some(Edit::Text(edit)), ..Fix::default() }))
}
