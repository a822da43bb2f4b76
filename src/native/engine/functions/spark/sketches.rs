//! The last steps of `approx_count_distinct`, `percentile_approx` and `bit_xor(DISTINCT …)`, which are made of
//! a list of each group's values.
//!
//! Spark's distinct count is HyperLogLog++ with 512 registers. A register keeps only the largest rank that it has seen,
//! so the count does not depend on the order of the rows, and the same hash gives Spark's very number.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::{
    array::{Array, ArrayRef, AsArray, UInt32Array},
    compute::{sort_to_indices, take},
    datatypes::Float64Type,
};
use itertools::Itertools;

use super::{Body, Datum, Function, Kernel, Outcome, ok, planned, with_body};

const REGISTER_BITS: u32 = 9;
const REGISTERS: usize = 1 << REGISTER_BITS;
/// No rank is this large.
const RANKS: u64 = 64;
/// Up to this count, the number of empty registers gives the better estimate.
const MAX_LINEAR_COUNT: f64 = 400.0;
const BIAS_NEIGHBOURS: usize = 6;

/// Raw estimates, each with its bias, as Heule, Nunkesser and Hall measured them for this number of registers
/// ("HyperLogLog in Practice", 2013). Spark uses the same figures.
static BIASES: LazyLock<Vec<(f64, f64)>> = LazyLock::new(|| {
    include_str!("distinct_count_bias.txt")
        .split_whitespace()
        .filter_map(|number| number.parse().ok())
        .tuples()
        .collect()
});

pub(super) const ALL: &[Function] = &[
    planned("register_and_rank", |a| ok(register_and_rank(a[0].int() as u64) as i64)),
    planned("count_of_registers", |a| ok(distinct_count(a[0].list().iter().map(|own| own.int() as u64)))).nulls_from(0),
    planned("xor_of_items", |a| {
        ok(a[0].list().iter().filter_map(Datum::present).map(Datum::int).reduce(|all, next| all ^ next))
    }),
    with_body("item_at_fraction", Body::Columns(item_at_fraction)),
];

/// Both in one number, so that a group has only a few thousand different ones.
fn register_and_rank(hash: u64) -> u64 {
    let rest = hash << REGISTER_BITS | 1 << (REGISTER_BITS - 1);
    (hash >> (u64::BITS - REGISTER_BITS)) * RANKS + u64::from(rest.leading_zeros()) + 1
}

/// The mean bias of the measured estimates that lie closest.
fn bias(estimate: f64) -> f64 {
    let distance = |index: usize| (BIASES[index].0 - estimate).abs();
    let mut first = (BIASES.partition_point(|(own, _)| *own < estimate) + 1).saturating_sub(BIAS_NEIGHBOURS);
    while first + BIAS_NEIGHBOURS < BIASES.len() && distance(first + BIAS_NEIGHBOURS) < distance(first) {
        first += 1;
    }
    let closest = &BIASES[first..BIASES.len().min(first + BIAS_NEIGHBOURS)];
    closest.iter().map(|(_, bias)| bias).sum::<f64>() / closest.len() as f64
}

fn distinct_count(seen: impl Iterator<Item = u64>) -> i64 {
    let mut ranks = [0; REGISTERS];
    for code in seen {
        let rank = &mut ranks[(code / RANKS) as usize % REGISTERS];
        *rank = (code % RANKS).max(*rank);
    }
    let (registers, empty) = (REGISTERS as f64, ranks.iter().filter(|rank| **rank == 0).count() as f64);
    let inverse_sum: f64 = ranks.iter().map(|&rank| 0.5_f64.powi(rank as i32)).sum();
    let raw = 0.7213 / (1.0 + 1.079 / registers) * registers * registers / inverse_sum;
    let linear = registers * (registers / empty).ln();
    let estimate = if empty > 0.0 && (linear <= MAX_LINEAR_COUNT || raw <= 2.5 * registers) {
        linear
    } else if raw < 5.0 * registers {
        raw - bias(raw)
    } else {
        raw
    };
    estimate.round() as i64
}

/// Of each list, the least item that has at least that fraction of the items at or below it.
fn item_at_fraction(columns: &[ArrayRef], _: &Kernel) -> Outcome<ArrayRef> {
    let (lists, fractions) = (columns[0].as_list::<i32>(), columns[1].as_primitive::<Float64Type>());
    let place = |row: usize| {
        let Some(items) = lists.is_valid(row).then(|| lists.value(row)).filter(|items| !items.is_empty()) else {
            return Ok(None);
        };
        let rank = ((fractions.value(row) * items.len() as f64).ceil() as usize).clamp(1, items.len());
        let order = sort_to_indices(&items, None, Some(rank))?;
        Ok(Some(lists.value_offsets()[row] as u32 + order.value(rank - 1)))
    };
    let places = (0..lists.len()).map(place).collect::<Result<UInt32Array, _>>();
    Ok(Arc::new(places.and_then(|places| take(lists.values(), &places, None)).map_err(|error| error.to_string())?))
}
