//! `broadcast`: gives the small side to every task, and shuffles nothing by key.
//!
//! ```text
//! big join small   ⇒   each part of big   join   all of small
//! ```
//!
//! No one task can tell that a row of the small side has no match. Where that matters, the keys
//! that did match are collected, and the small side is tested against those.

use datafusion::physical_plan::{aggregates::AggregateMode, coalesce_partitions::CoalescePartitionsExec};
use unskew_core::{
    error::{Code, Result},
    skew::{
        Forecast, Load, Side, StepLimits,
        cost::native as cost,
        join::{Kind, KnownKey},
    },
    words,
};

use super::{
    Join, Model,
    operator::{Joining, thinned},
};
use crate::native::{
    engine::{
        Pace,
        local::lookup::{Loaded, run_rows},
        plan::{self, Plan},
    },
    mitigation::{Offer, Proposal, propose, wiring::Wiring},
};

const JOIN_STAGE: &str = "broadcast join";

pub fn offer<'a>(join: &'a Join, model: &'a Model, terms: &StepLimits) -> Offer<'a> {
    let small = join.held.unwrap_or(Side::right_if(join.sides[Side::Right].bytes <= join.sides[Side::Left].bytes));
    let (big, name, bytes) = (small.other(), &join.sides[small].name, join.sides[small].bytes);
    let (small_rows, big_rows) = (model.total.input(small), model.total.input(big));
    let memory_bytes = join.shape().table_bytes(small, small_rows);
    if terms.broadcast_limit == 0 {
        return Err("broadcast_limit is 0".into());
    }
    // A side that is held was sized before it was loaded.
    if bytes > terms.broadcast_limit && join.held.is_none() {
        return Err(format!(
            "{name} is {} decoded; the limit is {}",
            words::size(bytes),
            words::size(terms.broadcast_limit)
        ));
    }
    if memory_bytes > terms.memory / 2 {
        let [bytes, table, room] = [bytes, memory_bytes, terms.memory / 2].map(words::size);
        return Err(format!(
            "{name} is {bytes} decoded and {table} as a hash table; the job's memory has room for {room}"
        ));
    }
    let tests_small = join.kind.preserves(small);
    if tests_small && join.filter.is_some() {
        return Err(format!("no task sees every match of a row of {name}, and the ON clause has more than the keys"));
    }

    let copied_rows = match (tests_small, join.kind.is_existence_join()) {
        (true, false) => big_rows + small_rows,
        _ => 0.0,
    };
    let tested_rows = if join.kind.is_existence_join() && tests_small { small_rows } else { 0.0 };
    let run = run_rows(big_rows as u64, terms.partitions) as f64;
    let spread = |total: f64, lump: f64| {
        let mut loads = vec![((total - lump) / terms.partitions as f64).max(0.0); terms.partitions];
        loads[0] += lump;
        loads
    };
    // At worst, rows that each match many lie together and land in one run.
    let with_output = |output: &dyn Fn(Load) -> f64| {
        let lump = |key: &KnownKey| output(key.load) * (run / key.load.input(big).max(1.0)).min(1.0);
        let matched = model.keys.iter().filter(|key| key.matched && !join.kind.is_existence_join());
        spread(big_rows + tested_rows + output(model.total) + copied_rows, matched.map(lump).fold(0.0, f64::max))
    };
    let in_one_run =
        |key: &KnownKey| Some(model.profile.heavy_bytes(key.position, big)? * (run / key.load.input(big)).min(1.0));
    let forecast = Forecast {
        rows: with_output(&|load| model.shape.given(load).output),
        pairs: (join.selectivity < 1.0).then(|| with_output(&|load| load.output)),
        bytes: model.profile.is_weighed().then(|| {
            spread(join.sides[big].bytes as f64, model.keys.iter().filter_map(in_one_run).fold(0.0, f64::max))
        }),
        copied_rows,
        memory_bytes,
        ..Forecast::default()
    };
    let counting = join.held.map(|_| format!(", counts the keys of {} as they pass,", join.sides[big].name));
    let counting = counting.unwrap_or_default();
    let method = format!(
        "gives {name} ({}, {}) to every task{counting} and shuffles nothing by key",
        words::counted(small_rows as u64, "row"),
        words::size(bytes)
    );
    let proposal = propose(forecast, terms, cost::UNSHUFFLED, method, move |wiring| build(join, small, wiring));
    // A side that is held is loaded once, for all workers.
    let loading =
        small_rows * if join.held.is_some() { cost::UNSHUFFLED / terms.partitions as f64 } else { cost::BROADCAST };
    Ok(Proposal { cost: proposal.cost + loading, copied_input: Some(small), ..proposal })
}

/// The whole join, for a side that it [can hold](Join::can_hold).
pub fn streamed(join: &Join, small: Side, loaded: Loaded, wiring: &mut Wiring) -> Result<Plan> {
    let stage = wiring.stage(JOIN_STAGE, wiring.partitions);
    let (inputs, run_rows) = (
        [join.read(Side::Left)?, join.read(Side::Right)?],
        run_rows(join.sides[small.other()].rows, wiring.partitions),
    );
    let joined = join.joining().lookup(wiring, stage, &inputs, small, run_rows, Some(loaded))?;
    joined.ok_or_else(|| Code::Internal.because("A join that cannot look its keys up was streamed."))
}

/// A stage that deals out one side of `joining` and broadcasts the other.
fn stage(
    wiring: &mut Wiring,
    name: &str,
    joining: &Joining,
    mut inputs: [Plan; 2],
    whole: Side,
    bytes: u64,
) -> Result<(usize, Plan)> {
    let stage = wiring.stage(name, wiring.partitions);
    let dealt = whole.other();
    let run_rows = run_rows(joining.join.sides[dealt].rows, wiring.partitions);
    if let Some(joined) = joining.lookup(wiring, stage, &inputs, whole, run_rows, None)? {
        return Ok((stage, joined));
    }
    inputs[whole] = wiring.broadcast(stage, inputs[whole].clone(), bytes)?;
    inputs[dealt] = wiring.deal(stage, inputs[dealt].clone(), run_rows)?;
    let pairs = joining.join.sides.iter().map(|side| side.rows.max(1) as f64).product::<f64>();
    let joined = wiring.engine.sized_for(joining.broadcast(wiring, stage, inputs, whole)?, pairs);
    Ok((stage, wiring.engine.pace(joined, Pace::Together)))
}

fn build(join: &Join, small: Side, wiring: &mut Wiring) -> Result<Plan> {
    let bytes = join.sides[small].bytes;
    let mut parts = Vec::new();
    let tests_small_only = join.kind.is_existence_join() && small == Side::Left;
    if !tests_small_only {
        let joining = Joining { kind: join.kind.without_unmatched(small), ..join.joining() };
        parts.push(
            stage(wiring, JOIN_STAGE, &joining, [join.read(Side::Left)?, join.read(Side::Right)?], small, bytes)?.1,
        );
    }
    if !join.kind.preserves(small) {
        return plan::union(parts);
    }

    let big = &join.sides[small.other()];
    let semi = join.testing(small.other(), Kind::Semi, big.keys.clone());
    // A lookup costs less than thinning does, and leaves fewer keys to thin.
    let thinned_if = |is_time: bool, keys: Plan| if is_time { thinned(keys) } else { Ok(keys) };
    let inputs = [thinned_if(!semi.can_look_up(), big.read_keys()?)?, join.sides[small].read_keys()?];
    let (finding, matched) = stage(wiring, "keys that match", &semi.joining(), inputs, Side::Right, bytes)?;
    let all_matched = std::sync::Arc::new(CoalescePartitionsExec::new(thinned_if(semi.can_look_up(), matched)?));
    let matched = plan::aggregate(AggregateMode::Single, all_matched, &big.keys, &[])?;

    let test = if tests_small_only {
        join.testing(Side::Left, join.kind, join.output.clone())
    } else {
        join.testing(small, Kind::Anti, join.output_of(small))
    };
    let name = if tests_small_only { "test the small side" } else { "unmatched rows" };
    let (testing, tested) =
        stage(wiring, name, &test.joining(), [test.read(Side::Left)?, matched], Side::Right, bytes)?;
    if tests_small_only {
        return Ok(tested);
    }
    wiring.mark_reread(finding);
    wiring.mark_reread(testing);
    parts.push(join.pad(tested, small)?);
    plan::union(parts)
}
