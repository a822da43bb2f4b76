//! Strangers stay out, and operators can see in.

use reqwest::Method;
use serde_json::{Value, json};

use crate::{app::*, durability::refusal};

#[test]
fn any_address_but_loopback_needs_a_token() {
    let folder = tempfile::tempdir().unwrap();
    assert!(refusal(&["--listen", "0.0.0.0:0"], folder.path()).contains("--allow-unauthenticated"));
    assert!(refusal(&["--listen", "127.0.0.1:0", "--token", ""], folder.path()).contains("not empty"));
}

#[tokio::test]
async fn the_token_guards_all_data_and_is_never_logged() {
    let mut command = unskew();
    command.env("UNSKEW_TOKEN", "s3cret-token").env("RUST_LOG", "debug");
    let app = App::in_folder(tempfile::tempdir().unwrap(), &[], command);
    for path in ["/v1/jobs", "/v1/datasets", "/metrics", "/", "/nothing"] {
        let reply = app.get(path).await;
        reply.problem(401, "unauthorized", &["Bearer"]);
        assert_eq!(reply.headers.get_all("www-authenticate").iter().count(), 2);
    }
    for path in ["/healthz", "/readyz", "/openapi.json", "/docs/"] {
        assert_eq!(app.get(path).await.status, 200, "{path}");
    }
    let jobs = || app.request(Method::GET, "/v1/jobs");
    for (request, status) in [
        (jobs().bearer_auth("s3cret-token"), 200),
        (jobs().basic_auth("anyone", Some("s3cret-token")), 200),
        (jobs().bearer_auth("s3cret-toke"), 401),
        (jobs().basic_auth("s3cret-token", Some("")), 401),
        (jobs().basic_auth("anyone", Some("s3cret-token")).header("Sec-Fetch-Site", "cross-site"), 403),
    ] {
        assert_eq!(Reply::to(request).await.status, status);
    }
    assert!(app.log().contains("/v1/jobs") && !app.log().contains("s3cret"));
}

#[tokio::test]
async fn a_page_of_another_origin_cannot_drive_the_service() {
    let app = App::with(&["--allow-host", "unskew.example"]);
    let own = app.process.address.as_str();
    for (headers, status) in [
        (vec![("Origin", "https://other.example")], 403),
        (vec![("Origin", "null")], 403),
        (vec![("Origin", "http://127.0.0.1:1")], 403),
        (vec![("Sec-Fetch-Site", "same-site"), ("Sec-Fetch-Mode", "navigate"), ("Sec-Fetch-Dest", "document")], 403),
        (
            vec![("Host", "rebound.example"), ("Origin", "http://rebound.example"), ("Sec-Fetch-Site", "same-origin")],
            403,
        ),
        (vec![("Origin", own)], 202),
        (vec![("Host", "unskew.example:80")], 202),
    ] {
        let request = headers
            .iter()
            .fold(app.request(Method::POST, "/v1/jobs"), |request, (name, value)| request.header(*name, *value));
        assert_eq!(Reply::to(request.body(r#"{"sql": "select 1"}"#)).await.status, status, "{headers:?}");
    }
    let link = app
        .request(Method::GET, "/v1/jobs")
        .header("Sec-Fetch-Site", "cross-site")
        .header("Sec-Fetch-Mode", "navigate")
        .header("Sec-Fetch-Dest", "document");
    assert_eq!(items(&Reply::to(link).await.json(200)["items"]).len(), 2);
}

#[tokio::test]
async fn logs_and_metrics_follow_a_job() {
    let app = App::with(&["--log-format", "json"]);
    let request = app
        .request(Method::POST, "/v1/jobs")
        .header("X-Request-Id", "mine")
        .header("Prefer", "wait=60")
        .json(&json!({"sql": "select 1"}));
    let job = Reply::to(request).await.json(200);
    eventually("the end is logged", async || app.log().contains("job ended")).await;
    let lines: Vec<Value> = app.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let line = |message: &str| lines.iter().find(|line| line["message"] == message).unwrap();
    assert_eq!(
        (&line("job queued")["job_id"], &line("job queued")["span"]["request_id"]),
        (&job["id"], &json!("mine"))
    );
    assert_eq!(line("job started")["span"]["job_id"], job["id"]);
    let metrics = Value::from(app.get("/metrics").await.text());
    assert_mentions(
        &metrics,
        &[
            "unskew_jobs_ended_total{status=\"succeeded\"} 1",
            "unskew_jobs_queued 0",
            "route=\"/v1/jobs\",status=\"200\"} 1",
        ],
    );
}
