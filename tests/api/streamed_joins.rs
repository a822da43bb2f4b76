//! A join whose large side streams past a small one, and is profiled from the keys that passed.
//! The same query without broadcasts gives the profile to expect.

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde_json::{Value, json};

use crate::{app::*, local_operators::keyed};

/// Half of `big`'s keys have a match in `once`. Its hot keys, one with a match and one without, come last.
async fn with_tables(flags: &[&str], rows: u64) -> App {
    let (app, mut random) = (App::with(flags), SmallRng::seed_from_u64(1));
    let key = |row| if row < rows - 5000 { random.random_range(0..6000) } else { [7, 7, 9000][row as usize % 3] };
    app.upload("big", keyed(rows, key)).await;
    app.upload("once", keyed(3000, |row| row)).await;
    app
}

async fn assert_streams(app: &App, sql: &str) -> Value {
    let job = app.run(json!({"sql": sql, "compare": ["none"]})).await;
    let (plan, runs) = (app.report(&job, "plan").await, &app.report(&job, "partitions").await["runs"]);
    assert_eq!(runs[1]["same_result"], true, "{sql}");
    for (step, measured) in items(&plan["steps"]).iter().zip(items(&runs[0]["steps"])) {
        if step["step"] == "join" {
            assert_mentions(&step["reason"], &["counts the keys of", "as they pass"]);
            assert!(number(&measured["imbalance"]) <= 1.05, "{sql}: {measured}");
        }
    }
    let shuffled = app.run(json!({"sql": sql, "broadcast_limit": 0})).await;
    assert_eq!(app.report(&job, "keys").await, app.report(&shuffled, "keys").await, "{sql}");
    plan
}

#[tokio::test]
async fn it_gives_the_rows_and_the_profile_of_a_shuffle() {
    let app = with_tables(&[], 45_000).await;
    let keys = [
        "b.close = s.close",
        "b.close::int = s.close::int",
        "b.far = s.far",
        "b.real = s.real and b.text = s.text",
        "b.text = s.text",
    ];
    let mut turns = keys.iter().cycle();
    for big in ["big", "(select * from big where n > 0)"] {
        for kind in ["inner", "left", "left semi", "left anti"] {
            let key = turns.next().unwrap();
            assert_streams(&app, &format!("select b.far, b.n from {big} b {kind} join once s on {key}")).await;
        }
    }
    assert_streams(&app, "select s.text, b.n from once s right join big b using (far)").await;
    let nulls_match = "select b.n from big b left semi join once s on (b.far is not distinct from s.far)";
    assert_streams(&app, nulls_match).await;
}

#[tokio::test]
async fn joins_stream_into_each_other_and_are_reported_in_their_order() {
    let app = with_tables(&[], 45_000).await;
    let sql = "select s.n, count(*), max(t.text) from big b left join once s on b.close = s.close
        left join (select * from once where n > 2) t on b.text = t.text group by 1";
    let plan = assert_streams(&app, sql).await;
    let steps: Vec<_> = items(&plan["steps"]).iter().map(|step| json!([step["number"], step["step"]])).collect();
    assert_eq!(json!(steps), json!([[1, "join"], [2, "join"], [3, "aggregate"]]));
}

#[tokio::test]
async fn a_limit_and_a_dry_run_report_all_the_keys() {
    let app = with_tables(&[], 100_000).await;
    let sql = "select b.n, s.n from (select * from big where n >= 0) b join once s using (far)";
    let whole = app.run(json!({"sql": sql})).await;
    for spec in [json!({"sql": format!("{sql} limit 1")}), json!({"sql": sql, "dry_run": true})] {
        let job = app.run(spec).await;
        assert_eq!(app.report(&job, "keys").await, app.report(&whole, "keys").await);
        assert_eq!(app.report(&job, "plan").await["steps"][0]["strategy"], "broadcast");
    }
}

#[tokio::test]
async fn keys_that_do_not_fit_in_memory_are_counted_all_the_same() {
    let app = with_tables(&["--memory-limit", "64MiB"], 250_000).await;
    for big in ["big", "(select * from big where n > 0)"] {
        let sql = format!("select count(*), sum(b.n) from {big} b left semi join once s on b.text = s.text");
        assert_streams(&app, &sql).await;
    }
}

#[tokio::test]
async fn a_small_side_whose_keys_repeat_is_profiled_before_it_can_explode() {
    let app = with_tables(&["--max-output-rows", "100000"], 45_000).await;
    app.upload("again", keyed(3000, |_| 7)).await;
    app.fail(json!({"sql": "select * from big join again using (close)"}), "output_too_large", &["-43 gives"]).await;
}

#[tokio::test]
async fn what_a_streamed_join_could_not_profile_is_warned_of() {
    let app = App::start();
    app.upload("once", "k\n0\n1\n").await;
    let text = |row| if row == 199_999 { "x".repeat(5000) } else { "1".into() };
    app.upload(
        "big",
        (0..200_000).fold("k,text\n".to_owned(), |csv, row| csv + &format!("{},{}\n", row % 2, text(row))),
    )
    .await;
    let joined = "from (select * from big where k >= 0) b join once using (k)";
    let job = app.run(json!({"sql": format!("select text {joined}")})).await;
    assert_mentions(&job["warnings"][0], &["In step 1", "differ widely in size"]);
    let job = app.fail(json!({"sql": format!("select 1 / k {joined}")}), "query_failed", &["zero"]).await;
    assert_mentions(items(&job["warnings"]).last().unwrap(), &["Step 1", "missing from the reports"]);
}
