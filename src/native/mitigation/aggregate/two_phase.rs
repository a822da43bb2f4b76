//! `two_phase`: aggregates hot groups in pieces, then merges the pieces' states.
//!
//! ```text
//! group by k   ⇒   cold groups: group by k
//!                  union all
//!                  hot groups:  group by k, salt   then merge by k
//! ```
//!
//! A distinct measure is salted by its value, so that no value is counted in two pieces. Measures
//! that need different salts run as separate lanes, joined on the key at the end. Percentiles need no
//! salt where tasks combine their rows, since their [brackets](super::brackets) leave little to merge.

use datafusion::logical_expr::Expr;
use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::{
        Load, Side, StepLimits,
        cost::native as cost,
        placement::{Layout, SplitRule, place},
    },
    words::counted,
};

use super::{Aggregate, Model, State, brackets::Brackets};
use crate::native::{
    engine::{
        key_set::KeySet,
        plan::{self, Measure, Plan},
    },
    mitigation::{
        Offer, Proposal, after,
        wiring::{Salting, Wiring, pick},
    },
};

const SMALLEST_HOT: f64 = 1.0 / 50.0;
const SALT: &str = "salt";

/// Measures that can share a salt: the distinct values of one expression, or any salt at all.
struct Lane<'a> {
    value: Option<&'a Expr>,
    measures: Vec<Measure>,
}

fn lanes(aggregate: &Aggregate) -> Vec<Lane<'_>> {
    let (mut lanes, mut others): (Vec<Lane>, Vec<Measure>) = Default::default();
    for measure in &aggregate.measures {
        match measure.state() {
            State::Distinct(value) => match lanes.iter_mut().find(|lane| lane.value == Some(value)) {
                Some(lane) => lane.measures.push(measure.clone()),
                None => lanes.push(Lane { value: Some(value), measures: vec![measure.clone()] }),
            },
            _ => others.push(measure.clone()),
        }
    }
    match lanes.first_mut() {
        Some(first) if others.iter().all(|measure| measure.rides_along(&["count", "sum", "min", "max"])) => {
            first.measures.extend(others)
        }
        _ => lanes.insert(0, Lane { value: None, measures: others }),
    }
    lanes
}

pub fn offer<'a>(aggregate: &'a Aggregate, model: &'a Model, terms: &StepLimits) -> Offer<'a> {
    // With no hot group, the largest stands in, so that asking for the strategy still runs it.
    let hot = &model.groups[..model.larger_than(SMALLEST_HOT).len().max(1).min(model.groups.len())];
    let cold = model.plain(terms.partitions, hot.len());
    let loads: Vec<(Load, SplitRule)> =
        hot.iter().map(|&group| (Load { left: model.rows_of(group), ..Load::default() }, SplitRule::Scatter)).collect();
    // Level in work, which is what the partitions' times follow.
    let layouts = place(cold.state.as_ref().unwrap_or(&cold.rows), &loads, terms.salts);

    let lanes = lanes(aggregate);
    let (mut rows, mut values) = (cold.rows, cold.state.unwrap_or_else(|| vec![0.0; terms.partitions]));
    let hot_rows: f64 = loads.iter().map(|(load, _)| load.left).sum();
    let hot_work: f64 = loads.iter().map(|(load, _)| model.work_of(load.left)).sum();
    let mut spread = vec![1.0 / terms.partitions as f64; terms.partitions];
    if lanes[0].value.is_none() && hot_rows > 0.0 {
        spread.fill(0.0);
        let cells = loads.iter().zip(&layouts).flat_map(|((load, _), layout)| layout.loads(*load));
        cells.for_each(|(partition, load)| spread[partition] += load.left / hot_rows);
    }
    let is_bracketed = lanes[0].measures.iter().any(|measure| measure.state() == State::Percentile);
    let is_salted = !is_bracketed || !aggregate.combine || terms.salts.is_some();
    if !is_salted {
        spread.fill(1.0 / terms.partitions as f64);
    }
    for &group in hot.iter().filter(|_| is_bracketed) {
        values[model.profile.partition(group)] += aggregate.values_in_bracket(model.rows_of(group), terms.memory);
        rows[model.profile.partition(group)] += aggregate.source.scans() as f64 + 1.0;
    }
    let first_lane = if !is_salted {
        0.0
    } else if lanes[0].value.is_some() {
        hot_work
    } else {
        hot_rows
    };
    let copied_rows = hot_work * (lanes.len() - 1) as f64;
    for (partition, spread) in spread.into_iter().enumerate() {
        rows[partition] += first_lane * spread + copied_rows / terms.partitions as f64;
        values[partition] += hot_work * spread;
    }

    let salts = if !is_salted {
        aggregate.source.scans()
    } else if lanes[0].value.is_some() {
        terms.partitions
    } else {
        layouts.iter().map(Layout::cells).max().unwrap_or(1)
    };
    let by_value =
        if lanes.iter().any(|lane| lane.value.is_some()) { ", distinct measures by their values," } else { "" };
    let method = format!(
        "aggregates {} in up to {}{by_value} and then merges their states{}",
        counted(hot.len() as u64, "hot group"),
        counted(salts as u64, "piece"),
        if is_bracketed { ", which hold only the values near each percentile" } else { "" }
    );
    let forecast = unskew_core::skew::Forecast { copied_rows, ..model.forecast(rows, values) };
    let build = after(move |engine| async move {
        let set = model.profile.key_set(hot.iter().copied())?;
        let brackets = Brackets::find(engine, aggregate, &set).await?;
        Ok(move |wiring: &mut Wiring| {
            let mut branches = Vec::new();
            if aggregate.source.has_keys() {
                let cold = pick(aggregate.read(&aggregate.measures)?, &aggregate.source.keys, &set, false)?;
                branches.push(aggregate.ordinary(wiring, cold, "cold groups", wiring.partitions)?);
            }
            branches.push(hot_branch(aggregate, wiring, &lanes, &set, is_salted.then_some(&layouts), &brackets)?);
            plan::union(branches.into_iter().map(|rows| plan::select(rows, &aggregate.output())).try_collect()?)
        })
    });
    Ok(Proposal { salts: Some(salts), ..Proposal::new(forecast, terms, cost::TWO_PHASE, method, build) })
}

fn hot_branch(
    aggregate: &Aggregate,
    wiring: &mut Wiring,
    lanes: &[Lane],
    hot: &KeySet,
    layouts: Option<&Vec<Layout>>,
    brackets: &Brackets,
) -> Result<Plan> {
    let (keys, partitions) = (&aggregate.source.keys, wiring.partitions);
    let mut answers = Vec::new();
    for (number, lane) in (1..).zip(lanes) {
        let rows = pick(aggregate.read(&lane.measures)?, keys, hot, true)?;
        let name = if lanes.len() == 1 { "hot groups".into() } else { format!("hot groups, lane {number}") };
        let first_stage = wiring.next_stage();
        answers.push(match (lane.value, layouts) {
            (Some(value), _) => aggregate.by_value(wiring, rows, value, &lane.measures, &name, partitions)?,
            (None, Some(layouts)) => {
                let stage = wiring.stage(&format!("{name}, salted"), partitions);
                let salting = Salting::placed(hot.clone(), layouts, Side::Left, partitions)?;
                let pieces = wiring.shuffle_placed(stage, wiring.salt(stage, rows, keys, SALT, salting)?, SALT, &[])?;
                let (pieces, measures) = brackets.apply(pieces, &lane.measures)?;
                aggregate.merged(wiring, stage, pieces, &measures, &name, partitions)?
            }
            (None, None) => {
                let (stage, (rows, measures)) =
                    (wiring.stage(&format!("{name}, merged"), partitions), brackets.apply(rows, &lane.measures)?);
                wiring.leave(stage, aggregate.grouped(wiring, stage, rows, keys, &measures)?)?
            }
        });
        if number > 1 {
            wiring.mark_reread(first_stage);
        }
    }
    let first = answers.remove(0);
    answers.into_iter().try_fold(first, |joined, lane| join_lanes(wiring, keys, joined, lane))
}

/// Both lanes were last shuffled by the key, so they meet without another shuffle.
fn join_lanes(wiring: &mut Wiring, keys: &[String], joined: Plan, lane: Plan) -> Result<Plan> {
    let (lane, lane_keys) = plan::with_own_keys(lane, keys)?;
    let stage = wiring.stage("hot groups, lanes joined", wiring.partitions);
    let (joined, lane) = (wiring.enter(stage, joined, keys, None)?, wiring.enter(stage, lane, &lane_keys, None)?);
    wiring.leave(stage, plan::attach(joined, keys, lane, &lane_keys)?)
}
