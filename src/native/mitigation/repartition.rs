//! `none` and `repartition`: the plain shuffle, over the job's partitions or over more of them.

use unskew_core::{
    error::Result,
    skew::{Forecast, StepLimits, cost::native as cost, more_partitions, report::Strategy},
};

use super::{Offer, propose, wiring::Wiring};
use crate::native::engine::plan::Plan;

/// Both offers, given a forecast and a plan for any partition count.
pub fn offers<'a>(
    terms: &StepLimits,
    forecast: impl Fn(usize) -> Forecast,
    build: impl Fn(&mut Wiring, usize) -> Result<Plan> + Copy + Send + 'a,
) -> Vec<(Strategy, Offer<'a>)> {
    let given = terms.partitions;
    let plain = propose(
        forecast(given),
        terms,
        cost::PLAIN,
        format!("shuffles by key over {given} partitions"),
        move |wiring| build(wiring, given),
    );

    let more = more_partitions(terms, forecast).map(|(forecast, method)| {
        let count = forecast.rows.len();
        propose(forecast, terms, cost::REPARTITION, method, move |wiring| build(wiring, count))
    });
    vec![(Strategy::None, Ok(plain)), (Strategy::Repartition, more)]
}
