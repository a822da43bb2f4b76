//! Skew as plain numbers. Nothing here knows an engine.
//!
//! An engine gives a [`profile`] of each step's keys. The models predict its loads, the engine makes
//! an offer for each strategy that it has, and [`choose`] picks one. The engine carries that out, and
//! gives back the partitions for the [`report`].

pub mod aggregate;
mod choose;
pub mod cost;
pub mod drop_keys;
pub mod join;
mod load;
pub mod placement;
pub mod profile;
mod repartition;
pub mod report;
mod side;
pub mod trace;
pub mod window;

pub use self::{
    choose::{Baseline, Chosen, Offer, Proposal, Situation, StepLimits, StrategyRequest, choose},
    load::{Forecast, Load},
    repartition::more_partitions,
    side::Side,
};
