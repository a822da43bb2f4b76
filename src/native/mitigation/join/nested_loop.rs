//! `none` for a join without an equality: each scan of the larger side meets every row of the smaller.

use unskew_core::{
    skew::{Forecast, Load, Side, StepLimits, cost::native as cost},
    words::counted,
};

use super::{Join, Model};
use crate::native::{
    engine::Pace,
    mitigation::{Proposal, propose},
};

pub fn plain<'a>(join: &'a Join, model: &Model, terms: &StepLimits) -> Proposal<'a> {
    let held = Side::right_if(join.sides[Side::Right].bytes <= join.sides[Side::Left].bytes);
    let (scans, mut loads) = (join.sides[held.other()].scans(), vec![Load::default(); terms.partitions]);
    (0..scans)
        .for_each(|scan| loads[scan % terms.partitions] += model.total.with_input(held, 0.0) * (1.0 / scans as f64));
    let forecast = Forecast { memory_bytes: join.sides[held].bytes, ..model.forecast(&loads) };
    let method = format!("compares every pair, in {}", counted(scans as u64, "task"));
    propose(forecast, terms, cost::PLAIN, method, move |wiring| {
        let stage = wiring.stage("nested loop join", wiring.partitions);
        let mut inputs = [join.read(Side::Left)?, join.read(Side::Right)?];
        inputs[held] = wiring.broadcast(stage, inputs[held].clone(), join.sides[held].bytes)?;
        inputs[held.other()] = wiring.enter(stage, inputs[held.other()].clone(), &[], None)?;
        Ok(wiring.engine.pace(join.joining().broadcast(wiring, stage, inputs, held)?, Pace::Together))
    })
}
