//! `NOT IN`. One null in its list decides every row, so the engine runs it in one task. The profile
//! has counted the nulls, which leaves an anti join like any other.
//!
//! ```text
//! x not in (select y …)   ⇒   nothing                             if some y is null
//!                             x is not null and no y equals it    if none is, and there is a y
//! ```

use std::sync::Arc;

use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use unskew_core::{
    error::Result,
    skew::{self, Forecast, Side, Situation, StepLimits, cost::native as cost, report::Strategy},
    words::counted,
};

use super::{Join, Model};
use crate::native::{
    engine::operators::pick::{Pick, Rule},
    mitigation::{Chosen, propose},
    profile::Profiled,
};

/// The anti join that gives the same rows, and whether it leaves out some of the left side's.
pub fn as_anti_join(join: &Join, profile: &Profiled) -> Result<(Join, bool)> {
    let [left, right] = Side::BOTH.map(|side| &profile.sides[side].survey);
    let rule = match (left.null_rows, right.null_rows, right.rows()) {
        (_, 1.., _) => Some(Rule::Only(profile.key_set([])?)),
        (1.., _, 1..) => Some(Rule::Except { listed: profile.key_set([])?, nulls: true }),
        _ => None,
    };
    let (mut anti, is_filtered) = (Join { null_aware: false, ..join.clone() }, rule.is_some());
    if let Some(rule) = rule {
        anti.sides[Side::Left] =
            join.sides[Side::Left].filtered(Pick { keys: join.sides[Side::Left].keys.clone(), rule });
    }
    Ok((anti, is_filtered))
}

/// `model` is that of `anti`.
pub fn choose<'a>(
    join: &'a Join,
    anti: &'a Join,
    model: &'a Model,
    wanted: Strategy,
    terms: &StepLimits,
) -> Result<Chosen<'a>> {
    let (mut rows, tested) = (vec![0.0; terms.partitions], join.sides[Side::Left].rows);
    rows[0] = model.total.total();
    let clause = format!("NOT IN tests all {} of {} in one task", counted(tested, "row"), join.sides[Side::Left].name);
    let situation = Situation { heaviest: Some((rows[0], clause)), ..Situation::default() };
    let forecast =
        Forecast { rows, memory_bytes: join.shape().table_bytes(Side::Left, tested as f64), ..Forecast::default() };
    let plain = propose(forecast, terms, cost::PLAIN, "runs the engine's own join in one task".into(), move |wiring| {
        let stage = wiring.stage("null-aware anti join", 1);
        let left = wiring.broadcast(stage, join.read(Side::Left)?, join.sides[Side::Left].bytes)?;
        let right = wiring.enter(stage, Arc::new(CoalescePartitionsExec::new(join.read(Side::Right)?)), &[], None)?;
        join.joining().broadcast(wiring, stage, [left, right], Side::Left)
    });
    let mut offers = anti.offers(model, terms);
    offers[0].1 = Ok(plain);
    if join.filter.is_some() {
        offers.truncate(1);
    }
    skew::choose(wanted, offers, &situation, terms)
}
