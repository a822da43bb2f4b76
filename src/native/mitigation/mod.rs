//! The mitigations. Each looks at a step and its profile and makes a [`Proposal`]: what it would
//! do, the loads it predicts, and a way to build that from stock operators. [`choose`] picks one.
//!
//! Nothing here runs a plan, or knows of HTTP or SQLite.

pub mod aggregate;
mod choose;
pub mod drop_keys;
pub mod join;
pub mod placement;
mod repartition;
pub mod window;
pub mod wiring;

use std::ops::{AddAssign, Mul};

pub use self::choose::{Chosen, Situation, choose};
use self::wiring::Wiring;
use crate::{
    error::Result,
    native::engine::plan::Plan,
    skew::{Side, report},
};

/// What the job and the service allow one step.
#[derive(Clone, Debug)]
pub struct Terms {
    pub partitions: usize,
    pub max_partitions: usize,
    pub salts: Option<usize>,
    pub broadcast_limit: u64,
    pub memory: u64,
}

/// Rows in and out, of a key or of a partition. A step with one input has only `left`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub left: f64,
    pub right: f64,
    pub output: f64,
}

impl Load {
    pub fn total(self) -> f64 {
        self.left + self.right + self.output
    }

    pub fn input(self, side: Side) -> f64 {
        [self.left, self.right][side]
    }

    pub fn sum(loads: &[Self]) -> Self {
        let mut sum = Self::default();
        loads.iter().for_each(|&load| sum += load);
        sum
    }

    /// The same load with `rows` on one side.
    pub fn with_input(self, side: Side, rows: f64) -> Self {
        if side == Side::Left { Self { left: rows, ..self } } else { Self { right: rows, ..self } }
    }
}

impl AddAssign for Load {
    fn add_assign(&mut self, other: Self) {
        *self =
            Self { left: self.left + other.left, right: self.right + other.right, output: self.output + other.output };
    }
}

impl Mul<f64> for Load {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self { left: self.left * factor, right: self.right * factor, output: self.output * factor }
    }
}

/// What a strategy is predicted to do to the partitions.
#[derive(Clone, Debug, Default)]
pub struct Forecast {
    /// Input plus output rows, copies included.
    pub rows: Vec<f64>,
    /// The values that groups hold, where that and not rows is the work.
    pub state: Option<Vec<f64>>,
    pub copied_rows: f64,
    pub copied_bytes: u64,
    pub memory_bytes: u64,
}

impl Forecast {
    pub fn imbalance(&self, workers: usize) -> f64 {
        report::imbalance(&self.rows, self.copied_rows, workers)
    }

    pub fn state_imbalance(&self, workers: usize) -> Option<f64> {
        self.state.as_ref().map(|state| report::imbalance(state, 0.0, workers))
    }

    fn work(&self) -> &[f64] {
        self.state.as_ref().unwrap_or(&self.rows)
    }

    pub fn mean_work(&self, workers: usize) -> f64 {
        self.work().iter().sum::<f64>() / workers as f64
    }

    /// The work of the busiest of `workers`.
    pub fn longest(&self, workers: usize) -> f64 {
        self.work().iter().copied().fold(self.mean_work(workers), f64::max)
    }
}

pub type Build<'a> = Box<dyn FnOnce(&mut Wiring) -> Result<Plan> + Send + 'a>;

pub struct Proposal<'a> {
    pub forecast: Forecast,
    /// The busiest worker's work in rows, with what the strategy adds around it.
    pub cost: f64,
    /// Completes a sentence whose subject is the strategy.
    pub method: String,
    pub salts: Option<usize>,
    pub copied_input: Option<Side>,
    pub build: Build<'a>,
}

/// A proposal, or why the strategy cannot run.
pub type Offer<'a> = std::result::Result<Proposal<'a>, String>;

impl<'a> Proposal<'a> {
    /// `overhead` is the cost of a row relative to a plain shuffle's. It settles near-ties in
    /// favour of the simpler strategy.
    pub fn new(
        forecast: Forecast,
        terms: &Terms,
        overhead: f64,
        method: String,
        build: impl FnOnce(&mut Wiring) -> Result<Plan> + Send + 'a,
    ) -> Self {
        let cost = forecast.longest(terms.partitions) * overhead;
        Self { forecast, cost, method, salts: None, copied_input: None, build: Box::new(build) }
    }
}
