//! The mitigations. Each looks at a step and its profile and makes a [`Proposal`]: what it would
//! do, the loads it predicts, and a way to build that from stock operators. `skew` picks one.
//!
//! Nothing here runs a plan, or knows of HTTP or SQLite.

pub mod aggregate;
pub mod drop_keys;
pub mod join;
mod repartition;
pub mod window;
pub mod wiring;

use self::wiring::Wiring;
use crate::{
    error::Result,
    native::engine::plan::Plan,
    skew::{self, Forecast, Terms},
};

pub type Build<'a> = Box<dyn FnOnce(&mut Wiring) -> Result<Plan> + Send + 'a>;

pub type Proposal<'a> = skew::Proposal<Build<'a>>;
pub type Offer<'a> = skew::Offer<Build<'a>>;
pub type Chosen<'a> = skew::Chosen<Build<'a>>;

fn propose<'a>(
    forecast: Forecast,
    terms: &Terms,
    row_cost: f64,
    method: String,
    build: impl FnOnce(&mut Wiring) -> Result<Plan> + Send + 'a,
) -> Proposal<'a> {
    Proposal::new(forecast, terms, row_cost, method, Box::new(build))
}
