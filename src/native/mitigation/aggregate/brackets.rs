//! Exact percentiles of hot groups, without bringing all their values together.
//!
//! ```text
//! median(x) group by k   ⇒   from a sample, two values of each k that its median all but surely lies between;
//!                            count the values outside those, and keep only the ones inside
//! ```

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{ArrayRef, AsArray, Float64Array, RecordBatch},
        datatypes::Float64Type,
    },
    logical_expr::{Expr, when},
};
use itertools::Itertools;
use unskew_core::error::Result;

use super::{Aggregate, State};
use crate::native::{
    engine::{
        Engine,
        functions::{
            exact::{BRACKETED, Fraction},
            with_one_nan,
        },
        key_set::KeySet,
        operators::{Operator, cut::Cut},
        order::Order,
        plan::{self, Measure, Plan, column},
    },
    mitigation::wiring::pick,
    profile::sample::MAX_ROWS,
};

/// With the margin, the answer lies outside less than once in a billion times.
const DEVIATIONS: f64 = 6.2;
const MARGIN: f64 = 24.0;
const MIN_SAMPLED: u64 = 1 << 17;

/// How many of so many sampled values a bracket reaches over, to each side.
fn half_width(sampled: f64, fraction: f64) -> f64 {
    DEVIATIONS * (sampled * fraction * (1.0 - fraction)).sqrt() + MARGIN
}

fn edge_names(measure: &Measure) -> [String; 2] {
    ["low", "high"].map(|edge| format!("{}_{edge}", measure.name))
}

/// Adds each hot group's edges to its rows.
pub struct Brackets(Option<Arc<Cut>>);

impl Aggregate {
    fn sampled_rows(&self) -> u64 {
        (self.source.rows / 16).clamp(MIN_SAMPLED, MAX_ROWS)
    }

    /// About how many of a group's values its bracket holds.
    pub(super) fn values_in_bracket(&self, rows: f64, memory: u64) -> f64 {
        let stride = self.source.stride(self.sampled_rows(), memory);
        rows.min(2.0 * half_width(rows / stride, 0.5) * stride)
    }
}

impl Brackets {
    pub async fn find(engine: &Engine, aggregate: &Aggregate, hot: &KeySet) -> Result<Self> {
        let measures =
            aggregate.measures.iter().filter(|measure| measure.state() == State::Percentile).cloned().collect_vec();
        if measures.is_empty() {
            return Ok(Self(None));
        }
        let (keys, mut fractions) = (&aggregate.source.keys, Vec::new());
        let mut columns = keys.iter().map(|key| (column(key), key.clone())).collect_vec();
        for (measure, params) in measures.iter().filter_map(|measure| Some((measure, &measure.call()?.params))) {
            let value = params.args[0].clone();
            columns.push((
                if let Some(filter) = params.filter.clone() { when(*filter, value).end()? } else { value },
                measure.name.clone(),
            ));
            fractions
                .push(Fraction::of_arguments(&params.args[1..].iter().map(Expr::as_literal).collect_vec())?.as_float());
        }
        let is_random = measures.iter().any(|measure| measure.expr.is_volatile());
        let rows = plan::project(pick(aggregate.read(&measures)?, keys, hot, true)?, columns)?;
        let sample = aggregate.source.sample(engine, rows, aggregate.sampled_rows(), 0).await?.rows;

        let order = Order::ascending(keys);
        let (sampled, listed) =
            (order.rows(&sample)?, order.converter(sample.schema_ref())?.convert_columns(hot.columns())?);
        let (members, listed) = (sampled.iter().zip(0..).into_group_map(), listed.iter().sorted().collect_vec());
        let mut edges: Vec<(String, ArrayRef, bool)> = Vec::new();
        for ((measure, fraction), values) in measures.iter().zip(fractions).zip(&sample.columns()[keys.len()..]) {
            let values = values.as_primitive::<Float64Type>().iter().collect_vec();
            let bracket = |key| {
                let rows = members.get(key).into_iter().flatten().filter(|_| !is_random);
                let mut own = rows.filter_map(|&row: &usize| values[row]).map(with_one_nan).collect_vec();
                let (middle, reach) = (own.len() as f64 * fraction, half_width(own.len() as f64, fraction));
                let mut at = |place: f64| {
                    (0.0..own.len() as f64)
                        .contains(&place)
                        .then(|| *own.select_nth_unstable_by(place as usize, f64::total_cmp).1)
                };
                (at(middle - reach).unwrap_or(f64::NEG_INFINITY), at(middle + reach).unwrap_or(f64::NAN))
            };
            let (lows, highs): (Vec<f64>, Vec<f64>) = listed.iter().map(bracket).unzip();
            edges.extend(
                edge_names(measure)
                    .into_iter()
                    .zip([lows, highs])
                    .map(|(name, own)| (name, Arc::new(Float64Array::from(own)) as _, true)),
            );
        }
        let listed = listed.iter().map(|key| key.data().into()).collect();
        Ok(Self(Some(Arc::new(Cut::labelling(order, listed, &RecordBatch::try_from_iter_with_nullable(edges)?)?))))
    }

    /// The rows with their groups' edges, and the measures as they are computed from those.
    pub fn apply(&self, rows: Plan, measures: &[Measure]) -> Result<(Plan, Vec<Measure>)> {
        let Some(cut) = &self.0 else { return Ok((rows, measures.to_vec())) };
        let bracketed = |mut measure: Measure| {
            let (is_percentile, edges) = (measure.state() == State::Percentile, edge_names(&measure));
            if let (true, Expr::AggregateFunction(call)) = (is_percentile, &mut measure.expr) {
                call.func = BRACKETED.clone();
                call.params.args.splice(1..1, edges.map(|edge| column(&edge)));
            }
            measure
        };
        Ok((Operator::Cut(cut.clone()).over(rows)?, measures.iter().cloned().map(bracketed).collect()))
    }
}
