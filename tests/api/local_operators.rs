//! The operators that stand in for DataFusion's in one process, over more rows than a batch holds.
//! DataFusion's own join and aggregate give the rows to expect.

use std::fmt::Write;

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde_json::{Value, json};

use crate::app::*;

/// One key as close and as far integers, as text of many lengths, and as a float. Some are null.
pub fn keyed(rows: u64, mut key: impl FnMut(u64) -> u64) -> String {
    let mut csv = String::from("close,far,text,real,n\n");
    for row in 0..rows {
        let (key, n) = (key(row) as i64 - 50, row % 7);
        let (far, text) = (key.wrapping_mul(0x1234_5678_9abc_def1), "x".repeat(key.rem_euclid(80) as usize));
        if row % 23 == 0 { writeln!(csv, ",,,,{n}") } else { writeln!(csv, "{key},{far},k{key}{text},{key}.5,{n}") }
            .unwrap();
    }
    csv
}

fn total(stage: &Value, field: &str) -> f64 {
    items(&stage["partitions"]).iter().map(|partition| number(&partition[field])).sum()
}

#[tokio::test]
async fn a_broadcast_gives_the_rows_of_a_shuffle_and_books_them_all() {
    let (app, mut random) = (App::start(), SmallRng::seed_from_u64(1));
    app.upload("big", keyed(20_000, |_| random.random_range(0..600))).await;
    app.upload("once", keyed(300, |row| row)).await;
    app.upload("again", keyed(600, |row| row % 150)).await;
    let keys = [
        "b.close = s.close",
        "b.close * 5000 = s.close * 5000",
        "b.far = s.far",
        "b.text = s.text",
        "b.real = s.real and b.text = s.text",
        "(b.far is not distinct from s.far)",
    ];
    let mut turns = keys.iter().cycle();
    for small in ["once", "again"] {
        for condition in ["", " and b.n > s.n"] {
            for kind in ["inner", "left", "left semi", "left anti"].into_iter().flat_map(|kind| [kind; 2]) {
                let (columns, key) =
                    (if kind.contains(' ') { "b.far, b.n" } else { "b.far, b.n, s.n" }, turns.next().unwrap());
                let sql = format!("select {columns} from big b {kind} join {small} s on {key}{condition}");
                let job = app.run(json!({"sql": sql, "compare": ["none"]})).await;
                let runs = &app.report(&job, "partitions").await["runs"];
                let (stage, rows) = (&runs[0]["stages"][0], number(&runs[0]["rows"]));
                assert_eq!(json!([stage["strategy"], runs[1]["same_result"]]), json!(["broadcast", true]), "{sql}");
                assert_eq!([total(stage, "input_rows"), total(stage, "output_rows")], [20_000.0, rows], "{sql}");
                assert!(rows > 0.0 && number(&stage["imbalance"]) < 1.3, "{sql}: {}", stage["imbalance"]);
            }
        }
    }
}

#[tokio::test]
async fn rows_that_are_combined_first_keep_their_answer_and_their_profile() {
    let (app, mut csv) = (App::start(), String::from("k,v\n"));
    // Several stretches of keys that hardly repeat, with a hot one and nulls only near the end.
    for row in 0..300_000 {
        match row {
            ..280_000 => writeln!(csv, "{},{}", row % 250_000, row % 9),
            _ if row % 4 == 0 => writeln!(csv, ",1"),
            _ => writeln!(csv, "-1,0.1"),
        }
        .unwrap();
    }
    app.upload("t", csv).await;
    let aggregate = json!({"group_by": ["k"], "measures": [{"fn": "count"}, {"fn": "sum", "column": "v"}]});
    let job = app.run(json!({"from": "t", "aggregate": aggregate, "compare": ["two_phase"]})).await;
    let runs = &app.report(&job, "partitions").await["runs"];
    assert_eq!(json!([runs[0]["rows"], runs[1]["same_result"]]), json!([250_002, true]));
    assert!(number(&runs[0]["steps"][0]["imbalance"]) < 1.06);

    let (of_states, of_rows) = (
        &app.report(&job, "keys").await["steps"][0]["inputs"][0],
        app.get("/v1/datasets/t/keys?column=k").await.json(200),
    );
    for field in ["rows", "null_rows", "distinct", "partition_rows", "histogram"] {
        assert_eq!(of_states[field], of_rows[field], "{field}");
    }
    assert_eq!(items(&of_states["hot_keys"])[..2], items(&of_rows["hot_keys"])[..2]);
    assert_eq!(of_states["hot_keys"][0]["rows"], 15_000);
}

#[tokio::test]
async fn a_large_even_input_is_profiled_once_and_a_hot_key_in_one_corner_is_still_found() {
    let app = App::start();
    app.upload("small", "k\n1\n2\n").await;
    for (name, hot_rows) in [("even", 0), ("cornered", 3000)] {
        let keys: String = (0..520_000)
            .map(|row| format!("{}\n", if (400_000..400_000 + hot_rows).contains(&row) { 1 } else { row / 2 }))
            .collect();
        app.upload(name, format!("k\n{keys}")).await;
        let job = app.run(join(name, "small", "inner", "auto")).await;
        let keys = &app.report(&job, "keys").await["steps"][0]["inputs"][0];
        assert_eq!(app.rows(&job).await.len(), 4 + hot_rows);
        if hot_rows == 0 {
            assert_eq!(json!([keys["hot_keys"], keys["hot_keys_complete_above"]]), json!([[], 2]));
        } else {
            assert_eq!(keys["hot_keys"][0]["rows"], 3002);
        }
    }
}
