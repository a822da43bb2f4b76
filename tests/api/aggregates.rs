//! Aggregates that hand-written salting gets wrong, under every strategy.

use serde_json::{Value, json};

use crate::app::*;

/// Checks the answer under every strategy, with and without combining.
async fn expect(csv: &str, measures: Value, rows: &[Value]) {
    let app = App::start();
    app.upload("t", csv).await;
    for strategy in AGGREGATE_STRATEGIES {
        for (combine, partitions, salts) in [(true, 1, None), (false, 8, Some(3)), (true, 8, Some(3))] {
            let aggregate = json!({"group_by": ["k"], "measures": measures, "strategy": strategy, "combine": combine, "salts": salts});
            let spec = json!({"from": "t", "aggregate": aggregate, "partitions": partitions});
            assert_eq!(app.answer(spec.clone()).await, sorted(rows.to_vec()), "{spec}");
        }
    }
}

#[tokio::test]
async fn a_salted_count_adds_up() {
    expect(&format!("k\n{}", "hello\n".repeat(5)), json!([{"fn": "count"}]), &[json!(["hello", 5])]).await;
}

#[tokio::test]
async fn states_are_merged_and_not_answers() {
    let functions =
        ["avg", "count", "count_distinct", "median", "stddev", "sum", "min", "max", "collect_list", "collect_set"];
    let measures: Value = functions.iter().map(|function| json!({"fn": function, "column": "v"})).collect();
    let rows = [
        json!(["a", 2.0, 4, 2, 1.0, 2.0, 8, 1, 5, [1, 1, 1, 5], [1, 5]]),
        json!(["b", null, 0, 0, null, null, null, null, null, [], []]),
    ];
    expect("k,v\na,1\na,1\na,1\na,5\na,\nb,\n", measures, &rows).await;
}

#[tokio::test]
async fn the_salt_is_never_glued_to_the_key() {
    let rows = [json!(["a", 2]), json!(["a_1", 1]), json!(["", 1]), json!([null, 1])];
    expect("k,v\na,1\na,1\na_1,1\n\"\",1\n,1\n", json!([{"fn": "count"}]), &rows).await;
}

#[tokio::test]
async fn an_empty_input_has_no_groups() {
    expect("k,v\n", json!([{"fn": "sum", "column": "v"}, {"fn": "median", "column": "v"}]), &[]).await;
}

#[tokio::test]
async fn keys_alone_or_measures_alone() {
    let app = App::start();
    app.upload("t", "k,v\na,1\na,2\nb,4\n").await;
    assert_eq!(
        app.answer(json!({"from": "t", "aggregate": {"group_by": ["k"]}, "compare": ["two_phase"]})).await,
        [json!(["a"]), json!(["b"])]
    );
    assert_eq!(
        app.answer(json!({"from": "t", "aggregate": {"measures": [{"fn": "sum", "column": "v"}, {"fn": "count"}]}}))
            .await,
        [json!([7, 3])]
    );
}

#[tokio::test]
async fn auto_splits_only_groups_whose_state_is_large() {
    let app = App::start();
    let rows: String = (0..60_000).map(|row| format!("{},{row},{}\n", row % 3, row % 7)).collect();
    app.upload("t", format!("k,unique,few\n{rows}")).await;
    let count = json!({"fn": "count"});
    for (measure, combine, strategy, reason) in [
        (json!({"fn": "sum", "column": "unique"}), true, "none", "combines"),
        (json!({"fn": "count_distinct", "column": "few"}), true, "none", "too small"),
        (json!({"fn": "collect_list", "column": "unique"}), true, "none", "list"),
        (json!({"fn": "count_distinct", "column": "unique"}), true, "two_phase", "by their values"),
        (json!({"fn": "median", "column": "unique"}), true, "two_phase", "3 hot groups"),
        (json!({"fn": "sum", "column": "unique"}), false, "two_phase", "3 hot groups"),
    ] {
        let aggregate = json!({"group_by": ["k"], "measures": [count, measure], "combine": combine});
        let job = app.run(json!({"from": "t", "aggregate": aggregate, "partitions": 16, "compare": ["none"]})).await;
        let step = &app.report(&job, "plan").await["steps"][0];
        assert_eq!(step["strategy"], strategy, "{measure}: {}", step["reason"]);
        assert_mentions(&step["reason"], &[reason]);
        if measure["fn"] == "median" {
            // Its rows are not shuffled at all, and few of its values.
            let runs = app.report(&job, "partitions").await["runs"].take();
            let most_bytes = |run: &Value| {
                let partitions = items(&run["stages"]).iter().flat_map(|stage| items(&stage["partitions"]));
                partitions.map(|partition| number(&partition["input_bytes"])).fold(0.0, f64::max)
            };
            assert!(most_bytes(&runs[0]) * 10.0 < most_bytes(&runs[1]), "{runs}");
        } else if strategy == "two_phase" {
            assert!(number(&job["summary"]["steps"][0]["imbalance"]) < 1.1, "{}", job["summary"]);
        }
    }
}

#[tokio::test]
async fn a_partition_is_charged_only_for_the_values_of_its_own_groups() {
    let app = App::start();
    app.upload_keys("t", "0×5000,1..400").await;
    let aggregate = json!({"group_by": ["k"], "measures": [{"fn": "median", "column": "t_row"}], "strategy": "none"});
    let job = app.run(json!({"from": "t", "aggregate": aggregate, "partitions": 16})).await;
    let stage = &app.report(&job, "partitions").await["runs"][0]["stages"][0];
    let bytes: Vec<f64> =
        items(&stage["partitions"]).iter().map(|partition| number(&partition["input_bytes"])).collect();
    // Each value takes 8 bytes, and each group 16 more for its key and its state's offset.
    assert!((49_616.0..50_100.0).contains(&bytes.iter().sum::<f64>()), "{bytes:?}");
    assert_eq!(bytes.iter().filter(|&&bytes| bytes > 40_000.0).count(), 1, "{bytes:?}");
}
