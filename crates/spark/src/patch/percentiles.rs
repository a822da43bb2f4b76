//! `two_phase` for exact percentiles. Spark counts each distinct value of a group in one task. This moves the values
//! that are far from the answer to the edges of a bracket around it, which leaves few distinct ones.
//!
//! ```sql
//! -- Before
//! SELECT k, median(x) AS m FROM e GROUP BY k
//! -- After
//! SELECT k, median(CASE WHEN x < _low THEN _low WHEN x > _high THEN _high ELSE x END) AS m FROM e
//!   LEFT JOIN (<the approximate 49.5th and 50.5th percentiles of key 42>) ON …
//! GROUP BY k
//! ```
//!
//! It is safe when the bracket is computed from the very rows that the percentile sees, since the answer is then sure
//! to lie inside it. So the input must give the same rows each time that it is read.

use itertools::Itertools;
use unskew_core::{
    skew::{Forecast, aggregate::Model},
    words::counted,
};

use super::{Edit, Fix, Offer, Site, site::TextEdit};
use crate::{declined::Declinable, text::Span, types::Type};

/// Half of the bracket's width, in rank. It is 50 times the error that `percentile_approx` guarantees, and at least 50
/// rows.
const MARGIN: f64 = 0.005;
const MIN_ROWS: f64 = 10_000.0;

pub fn offer(
    site: &Site,
    model: &Model,
    percentiles: &[(Span, f64)],
    types: &Declinable<Vec<Type>>,
    propose: impl Fn(Forecast, String, Fix) -> Offer,
) -> Offer {
    site.can_join_back()?;
    if !types.clone()?.iter().all(Type::is_number) {
        return Err("only percentiles of numbers can be narrowed down with an approximate one first".into());
    }
    let hot = site.hot(0.5).into_iter().filter(|&key| site.rows_of(key) >= MIN_ROWS).collect_vec();
    hot.first().ok_or("no group has enough values")?;
    let (mut items, on, keys) = site.renamed_keys();
    let table = site.helper_name("brackets");
    let mut replaced = Vec::new();
    let value_of = |span: Span| format!("({})", site.editor.draft.render(span));
    for (&(span, fraction), number) in percentiles.iter().zip(1..) {
        let value = value_of(span);
        let [low, high] = ["low", "high"].map(|edge| site.helper_name(&format!("{edge}{number}_")));
        // Spark computes equal aggregates once, so all edges of one value come from a single sketch.
        let fractions = percentiles.iter().filter(|(other, _)| value_of(*other) == value).map(|(_, fraction)| fraction);
        let place = |at: f64| format!("{:.4}", at.clamp(0.0, 1.0));
        let places = fractions.flat_map(|at| [place(at - MARGIN), place(at + MARGIN)]).collect_vec();
        // The sketch cannot rank NaN, which is above infinity.
        let edge = |at: f64| {
            format!(
                "IF(count{value} >= {MIN_ROWS}, percentile_approx(nanvl(CAST({value} AS DOUBLE), double('inf')), array({}))[{}], NULL)",
                places.join(", "),
                places.iter().take_while(|other| **other != place(at)).count()
            )
        };
        items.extend([
            format!("{} AS {low}", edge(fraction - MARGIN)),
            format!("nullif({}, double('inf')) AS {high}", edge(fraction + MARGIN)),
        ]);
        replaced.push((
            span,
            format!("CASE WHEN {value} < {low} THEN {low} WHEN {value} > {high} THEN {high} ELSE {value} END"),
        ));
    }
    let [outer, inner] = [1, 2].map(|steps| site.editor.line_break(site.editor.prefix(1).start, steps));
    let (groups, on) = if keys.is_empty() {
        (String::new(), "true".into())
    } else {
        (format!(" GROUP BY {}", keys.join(", ")), on.join(" AND "))
    };
    let edges = site.rows.select(&items.join(&format!(",{inner}")), site.test(&hot)?);
    let joined = Some(format!("{outer}LEFT JOIN ({edges}{groups}{outer}) AS {table} ON {on}"));

    let mut forecast = model.plain(site.partitions(), 0);
    if let Some(values) = &mut forecast.state {
        for &key in &hot {
            values[site.stats.profile.partition(key)] -= site.rows_of(key) * (1.0 - 2.0 * MARGIN);
            values.iter_mut().for_each(|values| *values += site.rows_of(key) / site.partitions() as f64);
        }
    }
    let method = format!(
        "finds a narrow range around each percentile of {} with an approximate one, and sorts only the values in that range",
        counted(hot.len() as u64, "hot group")
    );
    let edit = TextEdit { replaced, joined, hint: Some(format!("BROADCAST({table})")), ..TextEdit::default() };
    propose(forecast, method, Fix { lists_keys: site.lists_keys(), edit: Some(Edit::Text(edit)), ..Fix::default() })
}
