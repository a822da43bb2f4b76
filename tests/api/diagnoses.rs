//! What a job's summary says of each kind of skew, fixed or not.

use serde_json::{Value, json};

use crate::app::*;

/// Key 0 has 70% of the rows of `e`, and `few` is 90% one value.
async fn skewed(rows: usize) -> App {
    let app = App::start();
    let row = |row: usize| {
        format!("{},{row},{}\n", if row % 10 < 7 { 0 } else { row % 1000 }, if row % 10 < 9 { 5 } else { row % 7 })
    };
    app.upload("e", format!("k,v,few\n{}", (0..rows).map(row).collect::<String>())).await;
    app.upload("r", format!("k,v\n{}", (0..200).map(|key| format!("{key},{}\n", key * 100)).collect::<String>())).await;
    app
}

async fn summary(app: &App, sql: &str, strategy: &str) -> Value {
    app.run(json!({"sql": sql, "strategy": strategy, "broadcast_limit": 0})).await["summary"].take()
}

#[tokio::test]
async fn what_gathers_rows_without_a_key_is_a_step() {
    let app = skewed(40_000).await;
    for (sql, step, cause, fix) in [
        ("select row_number() over (order by k) from e", "window", "Without PARTITION BY", "ranges"),
        ("select median(v) over () from e", "window", "Without PARTITION BY", "grid"),
        ("select median(v) from e", "aggregate", "Without GROUP BY", "two_phase"),
        ("select e.v from e join r on e.v between r.v and r.v + 9", "join", "no equality", "ranges"),
        ("select e.v from e join r on e.v = r.v or e.v = r.k", "join", "no equality", "or_union"),
        ("select v from e where v not in (select v from r)", "join", "NOT IN", "grid"),
    ] {
        let (plain, fixed) = (summary(&app, sql, "none").await, summary(&app, sql, "auto").await);
        assert_eq!((&plain["verdict"], &plain["steps"][0]["step"]), (&json!("not_fixed"), &json!(step)), "{plain}");
        assert_mentions(&plain["diagnosis"], &[cause, &format!("`auto`, which would use {fix}")]);
        assert_eq!((&fixed["verdict"], &fixed["steps"][0]["strategy"]), (&json!("fixed"), &json!(fix)), "{fixed}");
    }
    assert_eq!(summary(&app, "select sum(v) from e", "auto").await["verdict"], "even");
}

#[tokio::test]
async fn a_sort_on_few_values_is_level_and_in_order() {
    let (app, sql) = (skewed(110_000).await, "select few from e order by few desc");
    assert_eq!(summary(&app, sql, "none").await["verdict"], "not_fixed");
    let job = app.run(json!({"sql": sql})).await;
    assert!(job["summary"]["verdict"] == "fixed" && number(&job["summary"]["steps"][0]["imbalance"]) < 1.01, "{job}");
    let csv = app.of_job(&job, "result?format=csv").await.text();
    assert!(csv.lines().count() == 110_001 && csv.lines().skip(1).is_sorted_by(|a, b| a >= b));
    assert_eq!(summary(&app, "select k from r order by k", "auto").await["verdict"], "even");
}

#[tokio::test]
async fn the_worst_step_that_is_left_leads() {
    let (app, from) = (skewed(40_000).await, "from e join r on e.k = r.k");
    let left = summary(&app, &format!("select rank() over (partition by e.k order by r.v) {from}"), "auto").await;
    assert_eq!(left["verdict"], "partly_fixed");
    assert_mentions(&left["diagnosis"], &["Key 0", "the window's busiest", "Add a column to ORDER BY"]);
    let fixed = summary(&app, &format!("select lag(e.v) over (partition by e.k order by e.v) {from}"), "auto").await;
    assert_eq!(fixed["verdict"], "fixed");
    let list = summary(&app, "select k, array_agg(v) from e group by k", "auto").await;
    assert_eq!(list["verdict"], "not_fixed");
    assert_mentions(&list["diagnosis"], &["Key 0", "Group by one more column"]);
}

#[tokio::test]
async fn a_percentile_names_its_key_and_gives_measured_times() {
    let app = skewed(40_000).await;
    let sql =
        "select k, percentile_cont(0.95) within group (order by v) from e group by k having k = 0 or count(*) > 9999";
    let job = app.run(json!({"sql": sql, "compare": ["none"]})).await;
    assert_mentions(&job["summary"]["diagnosis"], &["Key 0 holds 70%", "slowest partition took", " against "]);
    // DuckDB's.
    assert_eq!(app.rows(&job).await, [json!([0, 37996.2])]);
}

#[tokio::test]
async fn heavy_rows_are_named_and_spread_if_there_are_several() {
    let app = App::start();
    app.upload("r", format!("k\n{}", (0..1000).map(|key| format!("{key}\n")).collect::<String>())).await;
    for (name, heavy_rows, verdict) in [("one", 1, "not_fixed"), ("many", 100, "fixed")] {
        let heavy = format!("77,{}\n", "x".repeat(1_000_000 / heavy_rows)).repeat(heavy_rows);
        app.upload(name, format!("k,text\n{heavy}{}", (100..1100).map(|key| format!("{key},a\n")).collect::<String>()))
            .await;
        let summary = summary(&app, &format!("select text from {name} join r using (k)"), "auto").await;
        assert_eq!(summary["verdict"], verdict, "{summary}");
        assert_mentions(&summary["diagnosis"], &["Key 77", "of the bytes"]);
    }
}

#[tokio::test]
async fn a_condition_counts_in_the_predicted_output() {
    let app = App::start();
    app.upload("t", format!("k,t\n{}", (0..45_000).map(|row| format!("0,{row}\n")).collect::<String>())).await;
    let job =
        app.run(json!({"sql": "select x.t from t x join t y on x.k = y.k and y.t between x.t - 1 and x.t"})).await;
    assert_eq!(app.report(&job, "partitions").await["runs"][0]["rows"], 89_999);
    let predicted = number(&app.report(&job, "keys").await["steps"][0]["join"]["output_rows"]);
    assert!((80_000.0..100_000.0).contains(&predicted), "{predicted}");
}

#[tokio::test]
async fn a_dry_run_does_not_run_its_last_join_to_look_at_a_sort() {
    let sql = "select a.v from e a join e b on a.k = b.k order by 1";
    let job = skewed(100_000).await.run(json!({"sql": sql, "dry_run": true})).await;
    assert_mentions(&job["warnings"], &["Not checked: the sort after step 1"]);
}

#[tokio::test]
async fn the_advice_does_not_call_a_hot_window_even() {
    let app = skewed(40_000).await;
    let job = app.run(json!({"sql": "select lag(v) over (partition by k order by v) as before from e"})).await;
    assert_mentions(&app.report(&job, "advice").await["steps"][0], &["unfixable", "Key 0 holds 70%", "cannot be cut"]);
}

#[tokio::test]
async fn a_join_that_no_rows_reach_is_not_checked() {
    let app = skewed(1000).await;
    let job = app.run(json!({"sql": "select e.v from e join r on e.k = r.k where e.v < 0", "dialect": "spark"})).await;
    assert_eq!(job["summary"]["verdict"], "not_checked");
    assert_mentions(&job["summary"]["diagnosis"], &["no rows of e reached"]);
    assert_eq!(app.report(&job, "advice").await["verdict"], "not_checked");
    assert!(!app.of_job(&job, "report").await.text().contains(">No skew<"));
}

#[tokio::test]
async fn a_job_in_sparks_dialect_leads_with_the_verdict_on_spark() {
    let app = skewed(40_000).await;
    let sql = "select row_number() over (partition by k order by string(v)) from e";
    let job = app.run(json!({"sql": sql, "dialect": "spark", "partitions": 16})).await;
    assert_eq!(job["summary"]["verdict"], "fixed");
    assert_eq!(app.report(&job, "advice").await["verdict"], "not_fixed");
    assert!(job["summary"]["diagnosis"].as_str().unwrap().starts_with("On Spark: unskew has no fix"), "{job}");
    assert!(app.of_job(&job, "report").await.text().contains(r#"<h1><span class="verdict not_fixed">"#));
}
