//! Joins that hand-written salting gets wrong, under every strategy.

use serde_json::{Value, json};

use crate::app::*;

/// Partitions and salts.
const SIZES: [(u32, Option<u32>); 3] = [(1, None), (7, Some(3)), (16, None)];

/// Checks the row count of each join type under every strategy, and gives the last answer.
async fn expect(left: &str, right: &str, counts: &[(&str, usize)]) -> Vec<Value> {
    let app = App::start();
    app.upload_keys("l", left).await;
    app.upload_keys("r", right).await;
    let mut rows = Vec::new();
    for &(kind, count) in counts {
        for (partitions, salts) in SIZES {
            let more = json!({"partitions": partitions, "join": {"salts": salts}, "compare": JOIN_STRATEGIES[1..]});
            let job = app.run(with(join("l", "r", kind, "auto"), more)).await;
            assert_eq!(job["result"]["rows"], count, "{kind} in {partitions} partitions");
            for route in ["keys", "plan", "partitions"] {
                let report = app.of_job(&job, route).await.text();
                // serde_json writes NaN as null.
                assert!(!report.contains("NaN") && !report.contains("\":null"), "{report}");
            }
            rows = app.rows(&job).await;
        }
    }
    rows
}

#[tokio::test]
async fn a_kept_row_is_padded_once() {
    let rows = expect("1,2", "1×300", &[("left", 301)]).await;
    assert_eq!(rows.iter().filter(|row| **row == json!([2, 1, null])).count(), 1);
}

#[tokio::test]
async fn a_semi_join_gives_a_row_once() {
    expect("1", "1×100", &[("semi", 1), ("anti", 0)]).await;
}

#[tokio::test]
async fn a_key_that_is_rare_on_one_side_still_matches() {
    expect("a×1000", "a", &[("inner", 1000)]).await;
}

#[tokio::test]
async fn null_is_neither_hot_nor_lost() {
    expect("1×50,2,null", "1", &[("left", 52)]).await;
    expect("null×900,1..100", "1..100", &[("left", 1000), ("inner", 100), ("anti", 900)]).await;
}

#[tokio::test]
async fn zero_is_not_taken_for_a_hot_null() {
    expect("null×900,0,0,0,1..100", "0..100", &[("inner", 103), ("anti", 900)]).await;
    expect("0×900,null,null,1..100", "null,0..100", &[("inner", 1000), ("full", 1003)]).await;
}

#[tokio::test]
async fn a_full_join_is_neither_refused_nor_doubled() {
    expect("1×1000,2,null", "1,3,null", &[("full", 1004)]).await;
}

#[tokio::test]
async fn duplicate_keys_on_the_small_side_all_match() {
    expect("1×900", "1,1,1", &[("inner", 2700)]).await;
}

#[tokio::test]
async fn a_small_kept_side_is_padded_once() {
    expect("1,2,3", "1×500,2×500", &[("left", 1001), ("semi", 2), ("anti", 1)]).await;
}

#[tokio::test]
async fn empty_sides_and_single_rows() {
    expect("", "1,2", &[("inner", 0), ("full", 2), ("anti", 0)]).await;
    expect("1,2", "", &[("left", 2), ("semi", 0), ("anti", 2)]).await;
    expect("", "", &[("full", 0)]).await;
    expect("1", "1", &[("full", 1)]).await;
}

#[tokio::test]
async fn the_profile_predicts_an_exploding_key() {
    let app = App::start();
    app.upload_keys("l", "x×300").await;
    app.upload_keys("r", "x×300").await;
    let job =
        app.run(with(join("l", "r", "inner", "auto"), json!({"partitions": 8, "compare": JOIN_STRATEGIES[1..]}))).await;
    assert_eq!(job["result"]["rows"], 90_000);
    let step = &app.report(&job, "keys").await["steps"][0];
    assert_eq!(step["join"]["output_rows"], 90_000);
    assert_eq!(step["inputs"][0]["hot_keys"][0]["output_rows"], 90_000);
    assert_mentions(&step["inputs"][0]["findings"], &["explodes", "300 × 300"]);
}

#[tokio::test]
async fn a_join_is_mitigated_when_a_group_by_follows() {
    let app = App::start();
    app.upload_keys("l", "1×900,2..101").await;
    app.upload_keys("r", "1..101").await;
    for strategy in &JOIN_STRATEGIES[1..] {
        let count = json!({"partitions": 8, "aggregate": {"group_by": ["k"], "measures": [{"fn": "count"}], "strategy": "two_phase"}});
        let job = app.run(with(join("l", "r", "inner", strategy), count)).await;
        let rows = app.rows(&job).await;
        assert_eq!(rows.len(), 101);
        assert!(rows.contains(&json!([1, 900])));
        assert_eq!(
            [&job["summary"]["steps"][0]["strategy"], &job["summary"]["steps"][1]["strategy"]],
            [strategy, &"two_phase"]
        );
    }
}

#[tokio::test]
async fn a_composite_key_is_judged_whole() {
    let app = App::start();
    let rows: String = (0..20_000).map(|id| format!("{},{id}\n", if id % 10 == 0 { "NO" } else { "US" })).collect();
    app.upload("t", format!("country,id\n{rows}")).await;
    let job = app.run(json!({"from": "t", "join": {"with": "t", "on": ["country", "id"]}, "broadcast_limit": 0})).await;
    assert_eq!(job["result"]["rows"], 20_000);
    assert_eq!(app.report(&job, "keys").await["steps"][0]["inputs"][0]["hot_keys"], json!([]));
    let stage = &app.report(&job, "partitions").await["runs"][0]["stages"][0];
    assert_eq!((&stage["strategy"], &stage["copied_rows"]), (&json!("none"), &json!(0)));
}

#[tokio::test]
async fn a_broadcast_is_sized_decoded() {
    let app = App::start();
    let row = format!("1,{}\n", "x".repeat(1024));
    let dataset = app.upload("wide", format!("k,text\n{}", row.repeat(20_000))).await;
    assert!(number(&dataset["bytes"]) < 1e6);
    let spec =
        |strategy| with(join("wide", "wide", "inner", strategy), json!({"broadcast_limit": 10 << 20, "dry_run": true}));
    let plan = app.report(&app.run(spec("auto")).await, "plan").await;
    let broadcast =
        items(&plan["steps"][0]["candidates"]).iter().find(|candidate| candidate["strategy"] == "broadcast").unwrap();
    assert_mentions(&broadcast["rejected"], &["19.8 MiB decoded", "10.0 MiB"]);
    app.fail(spec("broadcast"), "strategy_refused", &["19.8 MiB", "Use grid"]).await;
}

#[tokio::test]
async fn columns_are_named_as_with_using() {
    let app = App::start();
    app.upload("l", "k,v,id\n1,a,10\n2,b,20\n").await;
    app.upload("r", "v,k,ref,v_right\nc,2,20,x\nd,3,30,y\n").await;
    let job = app.run(join("l", "r", "full", "auto")).await;
    assert_eq!(
        columns(&job["result"]),
        ["k:int64", "v:text", "id:int64", "v_right_2:text", "ref:int64", "v_right:text"]
    );
    let keys: Vec<Value> = sorted(app.rows(&job).await).iter().map(|row| row[0].clone()).collect();
    assert_eq!(keys, [1, 2, 3]);
    let paired = app.run(json!({"from": "l", "join": {"with": "r", "on": [{"left": "id", "right": "ref"}]}})).await;
    assert_eq!(app.rows(&paired).await, [json!([2, "b", 20, "c", 2, 20, "x"])]);
}

#[tokio::test]
async fn dropped_keys_are_named_and_combine_with_every_strategy() {
    let app = App::start();
    app.upload_keys("l", "null×40,test×30,hot×200,warm×100,a,b").await;
    app.upload_keys("r", "test,hot,warm,a,null").await;
    let drops = json!({
        "join": {"drop_keys": {"nulls": true, "values": [["test"]], "hottest": 1}},
        "aggregate": {"group_by": ["k"], "measures": [{"fn": "count"}], "drop_keys": {"values": [["b"]]}},
        "partitions": 4,
        "compare": ["none", "repartition", "broadcast", "split_union", "salt_replicate", "grid", "two_phase"],
    });
    let job = app.run(with(join("l", "r", "full", "auto"), drops)).await;
    assert_eq!(sorted(app.rows(&job).await), [json!(["a", 1]), json!(["warm", 100])]);
    assert_mentions(&job["warnings"][0], &["270 rows of l", "3 rows of r", "nulls", "\"test\"", "\"hot\""]);
    assert_mentions(&job["warnings"][1], &["1 row", "\"b\""]);
}
