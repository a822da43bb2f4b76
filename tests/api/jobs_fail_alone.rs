//! A query that repeats a long value in many rows succeeds in smaller batches, or fails without harming the service.

use reqwest::Method;
use serde_json::{Value, json};

use crate::{
    app::*,
    jobs::{endless, until_executing},
};

const LISTS: &str = "(select k, collect_list(id) a from w group by k)";

/// The table `w` has so many rows of one key.
async fn with_rows(rows: usize) -> App {
    let app = App::with(&["--memory-limit", "256MiB"]);
    app.upload("w", format!("id,k\n{}", (0..rows).map(|id| format!("{id},1\n")).collect::<String>())).await;
    app
}

fn spark(sql: &str) -> Value {
    json!({"sql": sql, "dialect": "spark", "partitions": 4})
}

#[tokio::test]
async fn a_value_that_is_repeated_in_every_row_gets_smaller_batches() {
    let app = with_rows(8000).await;
    let text = "(select k, repeat('x', 200000 + k) s from w where id = 0)";
    for (spec, expected) in [
        (spark(&format!("select sum(size(a) + id) from w join {LISTS} using (k)")), 8000 * 8000 + 7999 * 4000),
        (spark(&format!("select count(*) from w join {text} using (k) where (s > 'x') = (id >= 0)")), 8000),
    ] {
        let (answer, beside) = tokio::join!(app.answer(spec.clone()), app.sql("select k, count(*) from w group by k"));
        assert_eq!((answer, beside), (vec![json!([expected])], vec![json!([1, 8000])]), "{spec}");
    }
}

#[tokio::test]
async fn a_row_that_becomes_gigabytes_fails_only_its_job() {
    let mut app = with_rows(70_000).await;
    let words = "(select repeat('ab ', 30000 + k) s from w where id = 0)";
    let joined = "select string_agg(repeat('x', 20 + k), ',') over (partition by k) from w";
    for spec in [
        spark("select collect_list(id) over (partition by k) from w"),
        spark(&format!("select explode(a), a from {LISTS}")),
        spark(&format!("select explode(split(s, ' ')), s from {words}")),
        spark("select transform(a, x -> x + size(a)) from (select collect_list(id) a from w where id < 15000)"),
        json!({"sql": joined}),
    ] {
        let failure = app.fail(spec, "out_of_memory", &["--memory-limit"]);
        let (_, beside) = tokio::join!(failure, app.sql("select k, count(*) from w group by k"));
        assert_eq!(beside, [json!([1, 70_000])]);
    }
    app.restart();
    assert_eq!(app.get("/v1/jobs?status=queued").await.json(200)["items"], json!([]));
}

fn signal_children(app: &App, signal: &str) {
    for child in app.children() {
        assert!(
            std::process::Command::new("sh")
                .args(["-c", &format!("kill {signal} {child}")])
                .status()
                .unwrap()
                .success()
        );
    }
}

#[tokio::test]
async fn a_job_whose_process_dies_fails_alone() {
    let app = App::start();
    let job = app.queue(&endless(&app).await).await;
    until_executing(&app, &job).await;
    signal_children(&app, "-KILL");
    let ended = app.finished(&job).await;
    assert_eq!((&ended["status"], &ended["error"]["code"]), (&json!("failed"), &json!("crashed")));
    assert_eq!(app.sql("select 1").await, [json!([1])]);
}

#[tokio::test]
async fn a_job_does_not_outlive_a_killed_service() {
    let mut app = App::start();
    until_executing(&app, &app.queue(&endless(&app).await).await).await;
    let children = app.children();
    assert!(!children.is_empty());
    app.process.kill();
    // A process that has ended but has not been waited for has no command line.
    let is_gone = |child: &u32| std::fs::read(format!("/proc/{child}/cmdline")).unwrap_or_default().is_empty();
    eventually("its processes end", async || children.iter().all(is_gone)).await;
}

#[tokio::test]
async fn a_supervisors_signal_to_all_processes_does_not_fail_a_job() {
    let app = App::start();
    let job = app.queue(&endless(&app).await).await;
    until_executing(&app, &job).await;
    signal_children(&app, "-TERM");
    let still = Reply::to(app.request(Method::GET, job["links"]["self"].as_str().unwrap()).header("Prefer", "wait=1"));
    assert_eq!(still.await.json(200)["status"], "running");
}
