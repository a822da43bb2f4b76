use datafusion::{arrow::ipc::reader::StreamReader, parquet::arrow::arrow_reader::ParquetRecordBatchReader};
use reqwest::Method;
use serde_json::{Value, json};

use crate::app::*;

/// A job that runs for far longer than any test: 1.6 billion rows from one key.
pub async fn endless(app: &App) -> Value {
    app.upload_keys("endless", "1×40000").await;
    join("endless", "endless", "inner", "grid")
}

pub async fn until_executing(app: &App, job: &Value) {
    let path = job["links"]["self"].as_str().unwrap();
    eventually("the job executes", async || app.get(path).await.json(200)["phase"] == "executing").await;
}

#[tokio::test]
async fn a_job_is_accepted_polled_listed_and_deleted() {
    let app = App::start();
    app.upload_keys("t", "1×3,2").await;
    let spec = with(join("t", "t", "semi", "auto"), json!({"name": "mine"}));
    let reply = app.submit(&spec).await;
    let queued = reply.json(202);
    assert_eq!(reply.headers["location"], queued["links"]["self"].as_str().unwrap());
    assert_eq!((&queued["status"], &queued["name"]), (&json!("queued"), &json!("mine")));
    assert!(reply.headers.contains_key("retry-after") && queued["spec"]["seed"].is_u64());

    let job = app.finished(&queued).await;
    assert_eq!(
        json!([job["status"], job["progress"], job["attempts"], job["result"]["rows"]]),
        json!(["succeeded", 1.0, 1, 4])
    );
    assert_eq!(job["summary"]["steps"][0]["imbalance_is"], "measured");
    let waited =
        Reply::to(app.request(Method::POST, "/v1/jobs").header("Prefer", "wait=60").json(&spec)).await.json(200);
    assert_eq!(app.get("/v1/jobs?status=succeeded").await.json(200)["items"], json!([waited, job]));
    assert_eq!(app.get("/v1/jobs?status=failed").await.json(200)["items"], json!([]));

    let path = job["links"]["self"].as_str().unwrap();
    assert_eq!(app.send(Method::DELETE, path).await.status, 204);
    app.get(path).await.problem(404, "job_not_found", &[]);
    assert_eq!(app.stored("results"), 1);
}

#[tokio::test]
async fn results_come_in_four_formats() {
    let app = App::start();
    app.upload("t", "k,text\n1,\"\"\n2,\n3,\"a,\"\"b\"\"\n\"\n4,=1+1\n-5,\"\\N\"\n").await;
    let job = app.run(json!({"sql": "select k, text, [k, k] as pair from t order by abs(k)"})).await;
    let csv = "k,text,pair\n1,\"\",\"[1,1]\"\n2,,\"[2,2]\"\n3,\"a,\"\"b\"\"\n\",\"[3,3]\"\n4,=1+1,\"[4,4]\"\n-5,\"\\N\",\"[-5,-5]\"\n";
    assert_eq!(app.of_job(&job, "result").await.text(), csv);
    assert_eq!(app.of_job(&job, "result?neutralize_formulas=true").await.text(), csv.replace("=1+1", "\"'=1+1\""));
    assert_eq!(
        app.of_job(&job, "result?format=jsonl&limit=2").await.text(),
        "{\"k\":1,\"text\":\"\",\"pair\":[1,1]}\n{\"k\":2,\"text\":null,\"pair\":[2,2]}\n"
    );
    let parquet = ParquetRecordBatchReader::try_new(
        bytes::Bytes::from(app.of_job(&job, "result?format=parquet").await.bytes),
        100,
    )
    .unwrap();
    let arrow =
        StreamReader::try_new(std::io::Cursor::new(app.of_job(&job, "result?format=arrow").await.bytes), None).unwrap();
    let (parquet, arrow): (Vec<_>, Vec<_>) =
        (parquet.map(Result::unwrap).collect(), arrow.map(Result::unwrap).collect());
    assert_eq!(parquet[0].num_rows(), 5);
    assert_eq!(parquet[0].columns(), arrow[0].columns());

    let compressed =
        Reply::to(app.request(Method::GET, job["links"]["result"].as_str().unwrap()).header("Accept-Encoding", "gzip"))
            .await;
    assert_eq!(std::io::read_to_string(flate2::read::GzDecoder::new(&compressed.bytes[..])).unwrap(), csv);

    let empty = app.run(json!({"sql": "select k from t where k > 9"})).await;
    assert_eq!(app.of_job(&empty, "result").await.text(), "k\n");
}

#[tokio::test]
async fn the_partitions_csv_neutralizes_formulas() {
    let app = App::start();
    app.upload_keys("=evil", "1,2").await;
    let job = app.run(with(join("=evil", "=evil", "inner", "none"), json!({"partitions": 2}))).await;
    let csv = app.of_job(&job, "partitions?format=csv").await.text();
    assert_eq!(csv.lines().count(), 3);
    assert!(csv.contains("main,join,1,\"'=evil inner join"), "{csv}");
}

#[tokio::test]
async fn a_dry_run_plans_and_gives_no_result() {
    let app = App::start();
    let job = app.run(with(endless(&app).await, json!({"dry_run": true}))).await;
    assert_eq!(job["summary"]["steps"][0]["imbalance_is"], "predicted");
    assert_eq!(app.report(&job, "plan").await["steps"][0]["strategy"], "grid");
    assert_eq!(app.report(&job, "partitions").await["runs"], json!([]));
    app.of_job(&job, "result").await.problem(409, "not_available", &["dry run"]);
}

#[tokio::test]
async fn cancel_stops_a_job_and_frees_what_it_held() {
    let app = App::with(&["--workers", "1"]);
    let spec = endless(&app).await;
    let (running, waiting) = (app.queue(&spec).await, app.queue(&spec).await);
    until_executing(&app, &running).await;
    let path = running["links"]["self"].as_str().unwrap();
    let polled = Reply::to(app.request(Method::GET, path).header("Prefer", "wait=1")).await;
    assert!(polled.headers.contains_key("retry-after"));
    assert!((0.1..1.0).contains(&number(&polled.json(200)["progress"])));
    app.of_job(&running, "result").await.problem(409, "job_unfinished", &["running"]);
    app.send(Method::DELETE, "/v1/datasets/endless").await.problem(409, "dataset_in_use", &["cancel"]);

    for job in [&waiting, &running] {
        assert_eq!(
            app.send(Method::POST, job["links"]["cancel"].as_str().unwrap()).await.json(200)["status"],
            "canceled"
        );
    }
    // The one worker is free again.
    assert_eq!(app.sql("select 1").await, [json!([1])]);
    eventually("the files are gone", async || (app.stored("results"), app.stored("scratch")) == (1, 0)).await;
    assert_eq!(app.send(Method::DELETE, "/v1/datasets/endless").await.status, 204);
}

#[tokio::test]
async fn a_bad_spec_names_each_fault() {
    let app = App::start();
    app.upload("t", "key,word\n1,a\n").await;
    let grouped = |more: Value| with(json!({"from": "t", "aggregate": {"group_by": ["key"]}}), more);
    for (spec, pointer, words) in [
        (json!({"from": "t"}), "", "`join`"),
        (json!([1]), "", "object"),
        (grouped(json!({"form": "t"})), "/form", "unknown field"),
        (grouped(json!({"from": "tt"})), "/from", "`t`"),
        (grouped(json!({"partitions": 0})), "/partitions", "from 1 to"),
        (grouped(json!({"partitions": -1})), "/partitions", "-1"),
        (grouped(json!({"compare": ["grid"]})), "/compare/0", "two_phase"),
        (grouped(json!({"sql": "select 1"})), "/sql", "one or the other"),
        (grouped(json!({"aggregate": {"group_by": ["kye"]}})), "/aggregate/group_by/0", "nearest names are `key`"),
        (grouped(json!({"aggregate": {"salts": 1_000_000}})), "/aggregate/salts", "10,000"),
        (grouped(json!({"aggregate": {"measures": [{"fn": "mean"}]}})), "/aggregate/measures/0/fn", "avg"),
        (grouped(json!({"aggregate": {"measures": [{"fn": "sum"}]}})), "/aggregate/measures/0/column", "needs"),
        (
            grouped(json!({"aggregate": {"measures": [{"fn": "sum", "column": "word"}]}})),
            "/aggregate/measures/0/column",
            "text",
        ),
        (grouped(json!({"aggregate": {"measures": [{"fn": "count", "as": "key"}]}})), "/aggregate/measures/0", "taken"),
        (grouped(json!({"aggregate": {"drop_keys": {"values": [["x"]]}}})), "/aggregate/drop_keys/values/0", "type"),
        (grouped(json!({"join": {"with": "t", "on": []}})), "/join/on", "at least one"),
        (grouped(json!({"join": {"with": "t", "on": [{"left": "key"}]}})), "/join/on/0", "`right`"),
        (
            grouped(json!({"join": {"with": "t", "on": [{"left": "key", "right": "x"}]}})),
            "/join/on/0/right",
            "no column `x`",
        ),
        (grouped(json!({"join": {"with": "t", "on": ["key"], "strategy": "two_phase"}})), "/join/strategy", "grid"),
    ] {
        assert_eq!(
            app.submit(&spec).await.problem(422, "invalid_spec", &[words])["errors"][0]["pointer"],
            pointer,
            "{spec}"
        );
    }
    Reply::to(app.request(Method::POST, "/v1/jobs").body("{\"from\":")).await.problem(
        400,
        "malformed_request",
        &["line 1"],
    );
    assert_eq!(app.get("/v1/jobs").await.json(200)["items"], json!([]));
}
