//! Row counts are deterministic, so how well the strategies balance them is tested and not timed.

use std::fmt::Write;

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde_json::{Value, json};

use crate::app::*;

const LEFT_ROWS: u64 = 200_000;
const KEYS: u64 = 40_000;
pub const WORKLOADS: [&str; 7] = ["uniform", "one_hot", "zipf", "many_hot", "null_keys", "both_hot", "full_outer"];

/// Uploads one of the benchmark's joins at a fiftieth of its size, and gives its spec.
pub async fn workload(app: &App, name: &str) -> Value {
    let mut random = SmallRng::seed_from_u64(1);
    let sparse = |key: u64| (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 1).to_string();
    let square = (LEFT_ROWS as f64).sqrt() as u64;
    let (mut left, mut right) = (String::from("k,a\n"), String::from("k,b\n"));
    for row in 0..LEFT_ROWS {
        let (draw, any) = (random.random::<f64>(), random.random_range(2..KEYS));
        let key = match name {
            "one_hot" | "full_outer" if draw < 0.5 => Some(0),
            "zipf" => Some(draw.powf(-1.0 / 0.2) as u64 % KEYS),
            "many_hot" if draw < 0.8 => Some(any % 100),
            "null_keys" if draw < 0.4 => None,
            "both_hot" if row < square => Some(0),
            _ => Some(any),
        };
        writeln!(left, "{},{row}", key.map(sparse).unwrap_or_default()).unwrap();
    }
    let repeats = match name {
        "both_hot" => vec![0; square as usize - 1],
        "full_outer" => vec![KEYS; KEYS as usize],
        _ => Vec::new(),
    };
    (0..KEYS).chain(repeats).for_each(|key| writeln!(right, "{},1", sparse(key)).unwrap());
    let names = [format!("{name}_left"), format!("{name}_right")];
    tokio::join!(app.upload(&names[0], left), app.upload(&names[1], right));
    let kind = match name {
        "null_keys" => "left",
        "full_outer" => "full",
        _ => "inner",
    };
    with(join(&names[0], &names[1], kind, "auto"), json!({"broadcast_limit": 0, "seed": 1}))
}

/// A run's imbalance, worked out from its partitions as the API defines it.
pub fn imbalance(run: &Value, workers: usize) -> f64 {
    let (mut loads, mut copies) = (vec![0.0; workers * 8], 0.0);
    for stage in items(&run["stages"]) {
        copies += number(&stage["copied_rows"]);
        for partition in items(&stage["partitions"]) {
            loads[number(&partition["partition"]) as usize] +=
                number(&partition["input_rows"]) + number(&partition["output_rows"]);
        }
    }
    let total: f64 = loads.iter().sum();
    let own = loads.into_iter().fold(total / workers as f64, f64::max) / ((total - copies) / workers as f64);
    assert!(
        (own - number(&run["stages"][0]["imbalance"])).abs() < 0.001,
        "reported {}, but is {own}",
        run["stages"][0]["imbalance"]
    );
    own
}

#[tokio::test]
async fn auto_balances_every_workload_as_predicted() {
    let app = App::start();
    for name in WORKLOADS {
        let job = app.run(with(workload(&app, name).await, json!({"compare": ["none"]}))).await;
        let (plan, run) =
            (&app.report(&job, "plan").await["steps"][0], &app.report(&job, "partitions").await["runs"][0]);
        let measured = imbalance(run, 64);
        assert_eq!(plan["strategy"], if name == "uniform" { "none" } else { "grid" }, "{name}: {}", plan["reason"]);
        // With only 625 keys in a partition, chance alone leaves the even join this uneven.
        assert!(measured <= if name == "uniform" { 1.15 } else { 1.10 }, "{name}: {measured}");
        assert!(
            (number(&plan["predicted_imbalance"]) / measured - 1.0).abs() <= 0.1,
            "{name}: {measured}, {}",
            plan["reason"]
        );
        assert!(number(&run["stages"][0]["copied_rows"]) <= 0.05 * (LEFT_ROWS + KEYS) as f64, "{name}");
    }
}

#[tokio::test]
async fn a_forced_strategy_is_what_runs() {
    let app = App::start();
    let spec = with(
        workload(&app, "one_hot").await,
        json!({"broadcast_limit": 128 << 20, "join": {"strategy": "none"}, "compare": JOIN_STRATEGIES[2..]}),
    );
    let job = app.run(spec).await;
    let report = app.report(&job, "partitions").await;
    let [none, repartition, broadcast, split_union, salt_replicate, grid] = items(&report["runs"]) else {
        panic!("{report}")
    };
    let sum = |stage: &Value, field: &str| {
        items(&stage["partitions"]).iter().map(|partition| number(&partition[field])).sum::<f64>()
    };
    let inputs = (LEFT_ROWS + KEYS) as f64;

    // The right side is small enough for any optimizer to broadcast, which would hide the skew.
    assert!((28.0..32.0).contains(&imbalance(none, 64)));
    assert_eq!(sum(&none["stages"][0], "input_rows"), inputs);
    assert!(imbalance(repartition, 64) > 28.0 && items(&repartition["stages"][0]["partitions"]).len() > 64);
    assert_eq!(broadcast["stages"][0]["broadcast_rows"], KEYS);
    assert_eq!(sum(&broadcast["stages"][0], "input_rows"), LEFT_ROWS as f64);
    assert!(imbalance(broadcast, 64) < 1.1);
    assert!(imbalance(split_union, 64) < 3.0);
    assert_eq!(items(&split_union["stages"]).len(), 2);
    let copies = number(&salt_replicate["stages"][0]["copied_rows"]);
    assert!(copies >= KEYS as f64 && copies % KEYS as f64 == 0.0);
    assert_eq!(sum(&salt_replicate["stages"][0], "input_rows"), inputs + copies);
    assert!(imbalance(grid, 64) < 1.1);

    let plan = app.report(&job, "plan").await;
    for run in items(&report["runs"]) {
        let predicted = items(&plan["steps"][0]["candidates"])
            .iter()
            .find(|candidate| candidate["strategy"] == run["stages"][0]["strategy"])
            .unwrap();
        assert!((number(&predicted["predicted_imbalance"]) / imbalance(run, 64) - 1.0).abs() <= 0.1, "{predicted}");
        assert_eq!(items(&run["stages"]).iter().map(|stage| sum(stage, "output_rows")).sum::<f64>(), LEFT_ROWS as f64);
        assert!(sum(&run["stages"][0], "time_ms") > 0.0 && sum(&run["stages"][0], "input_bytes") > 0.0);
    }

    let keys = app.report(&job, "keys").await;
    for (partition, measured) in items(&none["stages"][0]["partitions"]).iter().enumerate() {
        let predicted: f64 =
            items(&keys["steps"][0]["inputs"]).iter().map(|input| number(&input["partition_rows"][partition])).sum();
        assert_eq!(number(&measured["input_rows"]), predicted);
    }
}

#[tokio::test]
async fn many_partitions_stay_level() {
    let app = App::start();
    let job = app.run(with(workload(&app, "zipf").await, json!({"partitions": 250}))).await;
    assert!(imbalance(&app.report(&job, "partitions").await["runs"][0], 250) <= 1.25);
}

#[tokio::test]
async fn the_same_seed_routes_every_row_the_same_way() {
    let app = App::start();
    let spec = workload(&app, "both_hot").await;
    let mut seen = Vec::new();
    for _ in 0..2 {
        let job = app.run(spec.clone()).await;
        let stage = &app.report(&job, "partitions").await["runs"][0]["stages"][0];
        let rows: Vec<Value> =
            items(&stage["partitions"]).iter().map(|partition| partition["output_rows"].clone()).collect();
        seen.push((app.report(&job, "plan").await, rows));
    }
    assert_eq!(seen[0], seen[1]);
}

#[tokio::test]
async fn keys_too_large_to_hold_give_the_same_profile() {
    let mut profiles = Vec::new();
    for limit in ["64MiB", "4GiB"] {
        let app = App::with(&["--memory-limit", limit]);
        workload(&app, "zipf").await;
        profiles.push(app.get("/v1/datasets/zipf_left/keys?column=k").await.json(200));
    }
    assert_eq!(profiles[0]["rows"], LEFT_ROWS);
    assert_eq!(profiles[0], profiles[1]);
}

#[tokio::test]
async fn unmatched_and_null_keys_are_never_copied() {
    let app = App::start();
    app.upload_keys("l", "null×5000,7777×5000,1..1000").await;
    app.upload_keys("r", "null×3000,8888×3000,1..1000").await;
    for kind in JOIN_TYPES {
        let job = app.run(with(join("l", "r", kind, "grid"), json!({"partitions": 16}))).await;
        let run = &app.report(&job, "partitions").await["runs"][0];
        assert_eq!(run["stages"][0]["copied_rows"], 0, "{kind}");
        assert!(imbalance(run, 16) < 1.1, "{kind}: {run}");
    }
}
