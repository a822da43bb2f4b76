//! Every strategy, join type and measure against nested loops, on seeded random tables.

use std::collections::BTreeMap;

use itertools::Itertools;
use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use serde_json::{Value, json};

use crate::app::*;

const FUNCTIONS: [&str; 10] =
    ["count", "count_distinct", "sum", "min", "max", "avg", "stddev", "median", "collect_list", "collect_set"];

/// The key `(a, b)`, and two values.
#[derive(Clone)]
pub struct Row {
    a: Option<i64>,
    b: Option<&'static str>,
    values: [Option<i64>; 2],
}

/// Nulls, duplicate rows, keys with no match, a hot key that both sides may share, and one of its own.
pub fn random_table(random: &mut SmallRng, rows: usize) -> Vec<Row> {
    let (own_hot, shared_share) = (random.random_range(1..40), *[0.0, 0.3, 0.5].choose(random).unwrap());
    let mut row = || {
        let (a, b) = match random.random::<f64>() {
            draw if draw < shared_share => (Some(0), Some("x")),
            draw if draw < shared_share + 0.2 => (Some(own_hot), Some("y")),
            _ => (
                random.random_bool(0.85).then(|| random.random_range(0..40)),
                *[None, Some(""), Some("x"), Some("y")].choose(random).unwrap(),
            ),
        };
        Row { a, b, values: [6, 1000].map(|range| random.random_bool(0.9).then(|| random.random_range(-2..range))) }
    };
    (0..rows).map(|_| row()).collect()
}

pub async fn upload_table(app: &App, name: &str, rows: &[Row]) {
    let lines: String = rows
        .iter()
        .map(|row| format!("{}\n", json!({"a": row.a, "b": row.b, "v": row.values[0], "w": row.values[1]})))
        .collect();
    app.upload(&format!("{name}&type=a:int64&type=v:int64&type=w:int64"), lines).await;
}

pub fn nested_loop_join(left: &[Row], right: &[Row], kind: &str) -> Vec<Value> {
    let matches = |l: &Row, r: &Row| l.a.is_some() && l.b.is_some() && (l.a, l.b) == (r.a, r.b);
    let joined = |key: &Row, [v, w]: [Option<i64>; 2], [x, y]: [Option<i64>; 2]| json!([key.a, key.b, v, w, x, y]);
    let mut rows = Vec::new();
    for l in left {
        let partners = right.iter().filter(|r| matches(l, r)).collect_vec();
        match kind {
            "semi" | "anti" if partners.is_empty() == (kind == "anti") => {
                rows.push(json!([l.a, l.b, l.values[0], l.values[1]]))
            }
            "semi" | "anti" => {}
            "left" | "full" if partners.is_empty() => rows.push(joined(l, l.values, [None; 2])),
            _ => rows.extend(partners.iter().map(|r| joined(l, l.values, r.values))),
        }
    }
    let unmatched = right.iter().filter(|r| matches!(kind, "right" | "full") && !left.iter().any(|l| matches(l, r)));
    rows.extend(unmatched.map(|r| joined(r, [None; 2], r.values)));
    sorted(rows)
}

fn measure(function: &str, values: &[i64]) -> Value {
    let values = values.iter().copied().sorted().collect_vec();
    let (count, sum) = (values.len(), values.iter().sum::<i64>());
    let mean = sum as f64 / count as f64;
    match function {
        "count" => json!(count),
        "count_distinct" => json!(values.iter().dedup().count()),
        "collect_list" => json!(values),
        "collect_set" => json!(values.iter().dedup().collect_vec()),
        _ if count == 0 || (count == 1 && function == "stddev") => Value::Null,
        "sum" => json!(sum),
        "min" => json!(values[0]),
        "max" => json!(values[count - 1]),
        "avg" => json!(mean),
        "median" => json!((values[(count - 1) / 2] + values[count / 2]) as f64 / 2.0),
        _ => {
            json!((values.iter().map(|&value| (value as f64 - mean).powi(2)).sum::<f64>() / (count - 1) as f64).sqrt())
        }
    }
}

#[track_caller]
pub fn assert_close(actual: &[Value], expected: &[Value], context: &impl std::fmt::Display) {
    assert_eq!(actual.len(), expected.len(), "{context}");
    for (actual, expected) in actual.iter().zip(expected) {
        let close = |(a, b): (&Value, &Value)| {
            a == b || (b.is_f64() && a.is_number() && (number(a) - number(b)).abs() <= 1e-9 * number(b).abs().max(1e-3))
        };
        assert!(items(actual).iter().zip_eq(items(expected)).all(close), "{context}\n got {actual}\nwant {expected}");
    }
}

async fn check_joins(seed: u64) {
    let (app, mut random) = (App::start(), SmallRng::seed_from_u64(seed));
    let sizes = if seed.is_multiple_of(2) { [150, 40] } else { [30, 160] };
    let [left, right] = sizes.map(|rows| random_table(&mut random, rows));
    upload_table(&app, "l", &left).await;
    upload_table(&app, "r", &right).await;
    for (kind, strategy) in JOIN_TYPES.into_iter().cartesian_product(JOIN_STRATEGIES) {
        let join = json!({"with": "r", "on": ["a", "b"], "type": kind, "strategy": strategy, "salts": ([None, None, Some(1), Some(2), Some(13)].choose(&mut random))});
        let spec = json!({"from": "l", "join": join, "partitions": ([1, 2, 5, 12, 31].choose(&mut random)), "seed": random.random::<u32>()});
        assert_eq!(app.answer(spec.clone()).await, nested_loop_join(&left, &right, kind), "seed {seed}: {spec}");
    }
}

#[tokio::test]
async fn joins_agree_with_nested_loops() {
    futures::future::join_all((0..4).map(check_joins)).await;
}

#[tokio::test]
async fn measures_agree_with_plain_arithmetic() {
    let (app, mut random) = (App::start(), SmallRng::seed_from_u64(7));
    let table = random_table(&mut random, 1500);
    upload_table(&app, "t", &table).await;
    let groups: BTreeMap<_, Vec<&Row>> = table.iter().into_group_map_by(|row| (row.a, row.b)).into_iter().collect();
    let all = FUNCTIONS.into_iter().cartesian_product(0..2).collect_vec();
    let alone = FUNCTIONS.map(|function| vec![(function, 1)]);
    let mixed = (0..4).map(|_| all.sample(&mut random, 3).copied().collect_vec()).collect_vec();
    let riders = vec![("count_distinct", 0), ("sum", 1), ("max", 1)];
    for (measures, strategy) in
        [all.clone(), riders].into_iter().chain(alone).chain(mixed).cartesian_product(AGGREGATE_STRATEGIES)
    {
        let of_group = |((a, b), rows): (&(Option<i64>, Option<&str>), &Vec<&Row>)| -> Value {
            let values = measures.iter().map(|&(function, column)| {
                measure(function, &rows.iter().filter_map(|row| row.values[column]).collect_vec())
            });
            [json!(a), json!(b)].into_iter().chain(values).collect()
        };
        let aggregate = json!({
            "group_by": ["a", "b"],
            "measures": measures.iter().map(|&(function, column)| json!({"fn": function, "column": (["v", "w"][column])})).collect_vec(),
            "strategy": strategy,
            "combine": random.random_bool(0.6),
            "salts": ([None, Some(1), Some(5)].choose(&mut random)),
        });
        let spec = json!({"from": "t", "aggregate": aggregate, "partitions": ([1, 3, 8].choose(&mut random))});
        assert_close(&app.answer(spec.clone()).await, &sorted(groups.iter().map(of_group).collect()), &spec);
    }
}
