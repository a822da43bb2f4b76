//! `two_phase`: aggregates hot groups in pieces, then merges the pieces' states.
//!
//! ```text
//! group by k   ⇒   cold groups: group by k
//!                  union all
//!                  hot groups:  group by k, salt   then merge by k
//! ```
//!
//! A distinct measure is salted by its value, so that no value is counted in two pieces. Measures
//! that need different salts run as separate lanes, joined on the key at the end.

use datafusion::{
    arrow::datatypes::DataType,
    common::DFSchema,
    logical_expr::{Expr, ExprSchemable},
};
use itertools::Itertools;

use super::{Aggregate, Model, State};
use crate::{
    error::Result,
    native::{
        engine::{
            functions::MERGED_MEDIAN,
            key_set::KeySet,
            plan::{self, Measure, Plan},
        },
        mitigation::{
            Offer, Proposal, propose,
            wiring::{Salting, Wiring, pick},
        },
    },
    skew::{
        Load, Side, Terms,
        cost::native as cost,
        placement::{Freedom, Layout, place},
    },
    words::counted,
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

pub fn offer<'a>(aggregate: &'a Aggregate, model: &'a Model, terms: &Terms) -> Offer<'a> {
    // With no hot group, the largest stands in, so that asking for the strategy still runs it.
    let hot = &model.groups[..model.larger_than(SMALLEST_HOT).len().max(1).min(model.groups.len())];
    let cold = model.plain(terms.partitions, hot.len());
    let loads: Vec<(Load, Freedom)> =
        hot.iter().map(|&group| (Load { left: model.rows_of(group), ..Load::default() }, Freedom::Scatter)).collect();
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
    let first_lane = if lanes[0].value.is_some() { hot_work } else { hot_rows };
    let copied_rows = hot_work * (lanes.len() - 1) as f64;
    for (partition, spread) in spread.into_iter().enumerate() {
        rows[partition] += first_lane * spread + copied_rows / terms.partitions as f64;
        values[partition] += hot_work * spread;
    }

    let salts =
        if lanes[0].value.is_some() { terms.partitions } else { layouts.iter().map(Layout::cells).max().unwrap_or(1) };
    let by_value =
        if lanes.iter().any(|lane| lane.value.is_some()) { ", distinct measures by their values," } else { "" };
    let method = format!(
        "aggregates {} in up to {}{by_value} and then merges their states",
        counted(hot.len() as u64, "hot group"),
        counted(salts as u64, "piece")
    );
    let forecast = crate::skew::Forecast { copied_rows, ..model.forecast(rows, values) };
    let build = move |wiring: &mut Wiring| {
        let set = model.profile.key_set(hot.iter().copied())?;
        let cold = pick(aggregate.read(&aggregate.measures)?, &aggregate.source.keys, &set, false)?;
        let cold = aggregate.ordinary(wiring, cold, "cold groups", wiring.partitions)?;
        let hot = hot_branch(aggregate, wiring, &lanes, &set, &layouts)?;
        plan::union(vec![plan::select(cold, &aggregate.output())?, plan::select(hot, &aggregate.output())?])
    };
    Ok(Proposal { salts: Some(salts), ..propose(forecast, terms, cost::TWO_PHASE, method, build) })
}

fn hot_branch(
    aggregate: &Aggregate,
    wiring: &mut Wiring,
    lanes: &[Lane],
    hot: &KeySet,
    layouts: &[Layout],
) -> Result<Plan> {
    let (keys, partitions) = (&aggregate.source.keys, wiring.partitions);
    let mut answers = Vec::new();
    for (number, lane) in (1..).zip(lanes) {
        let rows = pick(aggregate.read(&lane.measures)?, keys, hot, true)?;
        let name = if lanes.len() == 1 { "hot groups".into() } else { format!("hot groups, lane {number}") };
        let first_stage = wiring.first_stage + wiring.stages.len();
        answers.push(match lane.value {
            Some(value) => aggregate.by_value(wiring, rows, value, &lane.measures, &name, partitions)?,
            None => {
                let stage = wiring.stage(&format!("{name}, salted"), partitions);
                let salting = Salting::placed(hot.clone(), layouts, Side::Left, partitions)?;
                let schema = DFSchema::try_from(rows.schema())?;
                let measures: Vec<Measure> =
                    lane.measures.iter().map(|measure| mergeable(measure, &schema)).try_collect()?;
                let pieces = wiring.shuffle_placed(stage, wiring.salt(stage, rows, keys, SALT, salting)?, SALT, &[])?;
                aggregate.merged(wiring, stage, pieces, &measures, &name, partitions)?
            }
        });
        if number > 1 {
            wiring.mark_reread(first_stage);
        }
    }
    let first = answers.remove(0);
    answers.into_iter().try_fold(first, |joined, lane| join_lanes(wiring, keys, joined, lane))
}

/// The measure with a state that is cheap to merge.
fn mergeable(measure: &Measure, schema: &DFSchema) -> Result<Measure> {
    let mut measure = measure.clone();
    if measure.state() == State::Median
        && let Expr::AggregateFunction(call) = &mut measure.expr
        && call.params.args[0].get_type(schema)? == DataType::Float64
    {
        call.func = MERGED_MEDIAN.clone();
    }
    Ok(measure)
}

/// Both lanes were last shuffled by the key, so they meet without another shuffle.
fn join_lanes(wiring: &mut Wiring, keys: &[String], joined: Plan, lane: Plan) -> Result<Plan> {
    let (lane, lane_keys) = plan::with_own_keys(lane, keys)?;
    let stage = wiring.stage("hot groups, lanes joined", wiring.partitions);
    let (joined, lane) = (wiring.enter(stage, joined, keys, None)?, wiring.enter(stage, lane, &lane_keys, None)?);
    wiring.leave(stage, plan::attach(joined, keys, lane, &lane_keys)?)
}
