//! The mitigations. Each looks at a step and its profile and makes a [`Proposal`]: what it would
//! do, the loads it predicts, and a way to build that from stock operators. `skew` picks one.
//!
//! Nothing here knows of HTTP or SQLite. A plan is run only for what a chosen strategy must know first.

pub mod aggregate;
mod cuts;
pub mod drop_keys;
pub mod join;
mod repartition;
pub mod sort;
pub mod window;
pub mod wiring;

use futures::{FutureExt, future::BoxFuture};
use unskew_core::{
    error::Result,
    skew::{self, Forecast, StepLimits},
};

use self::wiring::Wiring;
use crate::native::engine::{Engine, plan::Plan};

pub type Assemble<'a> = Box<dyn FnOnce(&mut Wiring) -> Result<Plan> + Send + 'a>;
/// Gathers what the plan needs from the data, which for most strategies is nothing.
pub type Build<'a> = Box<dyn FnOnce(&'a Engine) -> BoxFuture<'a, Result<Assemble<'a>>> + Send + 'a>;

pub type Proposal<'a> = skew::Proposal<Build<'a>>;
pub type Offer<'a> = skew::Offer<Build<'a>>;
pub type Chosen<'a> = skew::Chosen<Build<'a>>;

fn propose<'a>(
    forecast: Forecast,
    terms: &StepLimits,
    row_cost: f64,
    method: String,
    build: impl FnOnce(&mut Wiring) -> Result<Plan> + Send + 'a,
) -> Proposal<'a> {
    Proposal::new(forecast, terms, row_cost, method, at_once(build))
}

pub fn at_once<'a>(assemble: impl FnOnce(&mut Wiring) -> Result<Plan> + Send + 'a) -> Build<'a> {
    after(|_| async { Ok(assemble) })
}

fn after<'a, Gathering, Then>(gather: impl FnOnce(&'a Engine) -> Gathering + Send + 'a) -> Build<'a>
where
    Gathering: Future<Output = Result<Then>> + Send + 'a,
    Then: FnOnce(&mut Wiring) -> Result<Plan> + Send + 'a,
{
    Box::new(|engine| gather(engine).map(|then| Ok(Box::new(then?) as Assemble)).boxed())
}
