//! Runaway work is stopped, and work larger than memory spills.

use reqwest::Method;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{
    app::*,
    jobs::{endless, until_executing},
};

#[tokio::test]
async fn an_exploding_join_fails_before_it_runs() {
    let app = App::with(&["--max-output-rows", "1000"]);
    app.upload_keys("t", "a×100,b×5").await;
    let spec = join("t", "t", "inner", "auto");
    let job =
        app.fail(spec.clone(), "output_too_large", &["10,025", "\"a\" gives 10,000 from 100 × 100", "drop_keys"]).await;
    assert_eq!(app.report(&job, "keys").await["steps"][0]["join"]["output_rows"], 10_025);
    app.run(with(spec.clone(), json!({"dry_run": true}))).await;
    assert_eq!(app.run(with(spec, json!({"join": {"drop_keys": {"hottest": 1}}}))).await["result"]["rows"], 25);
}

#[tokio::test]
async fn a_job_times_out() {
    let app = App::with(&["--job-timeout", "1s"]);
    app.fail(endless(&app).await, "timed_out", &["1s", "--job-timeout"]).await;
}

#[tokio::test]
async fn a_full_queue_says_when_to_come_back() {
    let app = App::with(&["--workers", "1", "--max-queue", "1"]);
    let spec = endless(&app).await;
    until_executing(&app, &app.queue(&spec).await).await;
    app.queue(&spec).await;
    let reply = app.submit(&spec).await;
    reply.problem(429, "queue_full", &["--max-queue"]);
    assert!(reply.headers.contains_key("retry-after"));
}

#[tokio::test]
async fn a_stalled_upload_is_dropped() {
    let app = App::with(&["--upload-timeout", "200ms"]);
    let form = ("multipart/form-data; boundary=x", "--x\r\nContent-Disposition: form-data; name=\"file\"\r\n\r\nk\n1");
    for (content_type, start) in [("text/csv", "k\n1"), form] {
        let mut socket =
            tokio::net::TcpStream::connect(app.process.address.trim_start_matches("http://")).await.unwrap();
        let request = format!(
            "POST /v1/datasets?name=t HTTP/1.1\r\nHost: localhost\r\nContent-Type: {content_type}\r\nContent-Length: 999\r\n\r\n{start}"
        );
        socket.write_all(request.as_bytes()).await.unwrap();
        let mut reply = String::new();
        socket.read_to_string(&mut reply).await.unwrap();
        assert!(reply.starts_with("HTTP/1.1 408") && reply.contains("upload_stalled"), "{reply}");
        assert_eq!((app.stored("datasets"), app.stored("scratch")), (0, 0));
    }
}

#[tokio::test]
async fn old_results_expire_and_their_reports_stay() {
    let app = App::with(&["--result-ttl", "300ms"]);
    app.upload_keys("t", "1").await;
    let job = app.run(join("t", "t", "inner", "auto")).await;
    eventually("the result is gone", async || app.stored("results") == 0).await;
    app.of_job(&job, "result").await.problem(410, "result_expired", &["--result-ttl"]);
    assert_eq!(items(&app.report(&job, "partitions").await["runs"]).len(), 1);
}

#[tokio::test]
async fn an_idempotency_key_makes_one_job() {
    let mut app = App::start();
    let send = async |app: &App, body: &str| {
        Reply::to(
            app.request(Method::POST, "/v1/jobs")
                .header("Idempotency-Key", "nightly")
                .header("Prefer", "wait=60")
                .body(body.to_owned()),
        )
        .await
    };
    let body = r#"{"sql": "select 1", "partitions": 2}"#;
    let replies = futures::future::join_all((0..20).map(|_| send(&app, body))).await;
    let id = replies[0].json(200)["id"].clone();
    assert!(replies.iter().all(|reply| reply.json(200)["id"] == id));

    app.restart();
    assert_eq!(send(&app, r#"{"partitions":2,"sql":"select 1"}"#).await.json(200)["id"], id);
    send(&app, r#"{"sql": "select 2"}"#).await.problem(422, "idempotency_key_reused", &[id.as_str().unwrap()]);
    assert_eq!(items(&app.get("/v1/jobs").await.json(200)["items"]).len(), 1);
}

#[tokio::test]
async fn work_larger_than_memory_spills() {
    // Each job gets 13 MiB, and the table is 30 MiB decoded.
    let app = App::with(&["--memory-limit", "64MiB", "--workers", "4"]);
    let rows: String =
        (0..250_000).map(|row| format!("{row},{},{row:0>100}\n", if row % 2 == 0 { 0 } else { row })).collect();
    app.upload("t", format!("id,k,text\n{rows}")).await;
    let on = json!([{"left": "k", "right": "id"}]);
    let measures = json!([{"fn": "count"}, {"fn": "min", "column": "text"}, {"fn": "max", "column": "text_right"}]);
    let expected = [json!([250_000, format!("{:0>100}", 0), format!("{:0>100}", 249_999)])];
    // With one partition the hash table cannot fit, and the join sorts instead.
    for (strategy, partitions) in [("auto", 32), ("none", 1)] {
        let spec = json!({"from": "t", "join": {"with": "t", "on": on, "strategy": strategy}, "aggregate": {"measures": measures}, "partitions": partitions});
        assert_eq!(app.answer(spec).await, expected);
    }
    let grouped =
        "select count(*), sum(n) from (select a.text, count(*) as n from t a join t b on a.k = b.id group by a.text)";
    assert_eq!(app.rows(&app.run(json!({"sql": grouped, "partitions": 4})).await).await, [json!([250_000, 250_000])]);

    for strategy in ["broadcast", "salt_replicate"] {
        let spec = json!({"from": "t", "join": {"with": "t", "on": on, "strategy": strategy}});
        app.fail(spec, "strategy_refused", &["MiB", "memory", "Use grid"]).await;
    }
    eventually("the spills are gone", async || app.stored("scratch") == 0).await;
}

/// Constant folding takes hours over this, in little memory.
fn slow_to_plan() -> serde_json::Value {
    json!({"sql": "select levenshtein(repeat('a', 3000000), repeat('b', 3000000))"})
}

#[tokio::test]
async fn planning_has_a_deadline() {
    let app = App::with(&["--planning-timeout", "1s"]);
    app.submit(&slow_to_plan()).await.problem(422, "invalid_spec", &["1s", "--planning-timeout"]);
    eventually("the planner is gone", async || app.children().is_empty()).await;
}

#[tokio::test]
async fn planning_stops_when_the_client_leaves() {
    let (app, spec) = (App::with(&["--planning-timeout", "1h"]), slow_to_plan());
    tokio::select! {
        reply = app.submit(&spec) => panic!("{}", reply.text()),
        () = eventually("the planner runs", async || app.children().len() == 1) => {}
    }
    eventually("the planner is gone", async || app.children().is_empty()).await;
}

#[tokio::test]
async fn a_canceled_job_leaves_the_processor_alone() {
    let app = App::start();
    app.upload_keys("t", "1×300000").await;
    let ticks = || {
        let of_process = |process: u32| {
            let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap_or_default();
            stat.split_whitespace().skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum::<u64>()
        };
        app.children().into_iter().chain([app.process.child.id()]).map(of_process).sum::<u64>()
    };
    let is_idle = async || {
        let before = ticks();
        tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        ticks().abs_diff(before) <= 1
    };
    // Each would take hours, and gives no row meanwhile.
    for sql in [
        "select count(*) from t a join t b on a.t_row * b.t_row = -1",
        "select count(*) from t a, t b, t c",
        "select sum(m) from (select median(t_row) over (order by t_row) as m from t)",
    ] {
        let job = app.queue(&json!({"sql": sql})).await;
        until_executing(&app, &job).await;
        assert!(!is_idle().await, "{sql}");
        app.send(Method::POST, job["links"]["cancel"].as_str().unwrap()).await.json(200);
        eventually(sql, is_idle).await;
    }
}
