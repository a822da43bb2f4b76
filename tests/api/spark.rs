//! What can be checked of Spark's partitioner, the exports and the pages without Spark or a
//! browser. `checks/` has the rest.

use serde_json::json;

use crate::{
    app::*,
    jobs::{endless, until_executing},
};

#[tokio::test]
async fn keys_go_where_spark_puts_them() {
    let app = App::start();
    app.upload("t", "n,ord,hello,city,none,day\n7,ORD,hello,北京,,2024-02-29\n").await;
    for (key, partition) in [
        ("column=n&spark_type=int", 107),
        ("column=n", 11),
        ("column=ord", 158),
        ("column=hello", 48),
        ("column=city", 185),
        ("column=none", 42),
        ("column=day", 59),
        ("column=ord&column=n", 84),
    ] {
        let keys = app.get(&format!("/v1/datasets/t/keys?partitioner=spark&partitions=200&{key}")).await.json(200);
        assert_eq!(
            json!([keys["hot_keys"][0]["partition"], keys["partition_rows"][partition]]),
            json!([partition, 1]),
            "{key}"
        );
    }
    app.get("/v1/datasets/t/keys?partitioner=spark&column=ord&spark_type=int").await.problem(
        422,
        "query_failed",
        &["ORD"],
    );
    app.get("/v1/datasets/t/keys?partitioner=spark&column=n&partition=137").await.problem(
        422,
        "invalid_parameter",
        &["200"],
    );
}

#[tokio::test]
async fn a_slow_partition_names_its_keys() {
    let app = App::start();
    app.upload_keys("t", "1×900,7×40,100..60000").await;
    let keys = app.get("/v1/datasets/t/keys?column=k&partitioner=spark&partitions=200&partition=11").await.json(200);
    assert_eq!(json!([keys["hot_keys"][0]["key"], keys["hot_keys"][0]["rows"]]), json!([[7], 40]));
    assert!(items(&keys["hot_keys"]).iter().all(|hot| hot["partition"] == 11));
}

#[tokio::test]
async fn an_export_keeps_text_as_text_and_outlives_its_datasets() {
    let app = App::start();
    app.upload("t", format!("a`b,v\n{}", "it's \\ ${x}; --,1\n".repeat(300))).await;
    let job =
        app.run(json!({"from": "t", "join": {"with": "t", "on": ["a`b"], "strategy": "grid"}, "dry_run": true})).await;
    app.send(reqwest::Method::DELETE, "/v1/datasets/t").await;
    let sql = app.of_job(&job, "export").await.text();
    assert_mentions(
        &sql.as_str().into(),
        &[r"'it\'s \\ \u0024{x}\u003b --'", "`a``b`", "pmod(hash(", "-- SET spark.sql.shuffle.partitions=64"],
    );
    assert!(!sql.contains(';'));
    assert_mentions(
        &app.of_job(&job, "export?format=pyspark").await.text().into(),
        &["spark.conf.set(", "result = spark.sql("],
    );
}

#[tokio::test]
async fn a_query_that_spark_cannot_say_names_its_step() {
    let app = App::start();
    app.upload_keys("t", "1,2").await;
    app.upload("e", "n,f,at,s\n1,1.005,2024-03-10 02:00:00,a\n").await;
    for (sql, words) in [
        (
            "select k, corr(k, t_row) from t group by k",
            "Step 1 (aggregate) cannot be exported: unskew knows no safe way to say the function corr",
        ),
        (
            "select count(*) over (order by at range between interval '1' day preceding and current row) from e",
            "offsets",
        ),
        ("select count(*) over (order by n groups between 1 preceding and current row) from e", "groups"),
        ("select cast(at as bigint) from e", "a cast of timestamp to int64"),
        (r"select s like 'a\b%c' from e", "backslash"),
        ("select round(f, n), round(f, 2) from e", "round"),
        ("select median(cast(n as decimal(5, 2))) from e", "median of decimals"),
    ] {
        app.of_job(&app.run(json!({"sql": sql})).await, "export").await.problem(422, "not_exportable", &[words]);
    }
}

#[tokio::test]
async fn advice_follows_the_settings_of_the_users_spark() {
    let app = App::start();
    app.upload_keys("l", "1×20000,2..20000").await;
    app.upload_keys("r", "1..20000").await;
    let no_broadcast = json!({"spark.sql.autoBroadcastJoinThreshold": -1});
    let many_scans = with(no_broadcast.clone(), json!({"spark.sql.files.maxPartitionBytes": "4k"}));
    for (conf, action) in [(json!({}), "none"), (no_broadcast, "rewrite"), (many_scans, "setting")] {
        let spec =
            with(join("l", "r", "inner", "auto"), json!({"spark_conf": conf, "partitions": 16, "keep_result": false}));
        let job = app.run(spec).await;
        let advice = app.report(&job, "advice").await;
        assert_eq!(advice["steps"][0]["action"], action, "{advice}");
        assert_eq!(advice["diff"] == "", action == "none");
        assert_mentions(&app.of_job(&job, "export").await.text().into(), &[advice["sql"].as_str().unwrap()]);
        app.of_job(&job, "result").await.problem(409, "not_available", &["keep_result"]);
        assert_eq!(app.report(&job, "partitions").await["runs"][0]["rows"], 39_999);
    }
    assert_eq!(app.stored("results"), 0);
}

#[tokio::test]
async fn a_job_for_spark_is_checked_before_spark_is_asked() {
    let on_spark = |sql: &str| json!({"engine": "spark", "sql": sql});
    App::start().submit(&on_spark("select 1")).await.problem(422, "invalid_spec", &["--spark"]);
    let unused = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let app = App::with(&["--spark", &format!("sc://{unused}/;token=hush")]);
    app.submit(&on_spark("drop table t")).await.problem(422, "invalid_spec", &["line 1", "changes nothing"]);
    app.submit(&on_spark("select ${day}")).await.problem(422, "invalid_spec", &["${day}", "`variables`"]);
    for (field, value, words) in [
        ("sample", json!(5), "at most 1"),
        ("keys", json!("all"), "listed"),
        ("event_log", json!("log_1"), "no event log"),
    ] {
        let mut spec = on_spark("select 1");
        spec[field] = value;
        app.submit(&spec).await.problem(422, "invalid_spec", &[words]);
    }
    let job = app.fail(on_spark("select 1"), "spark_unavailable", &[&unused.to_string()]).await;
    assert!(!job.to_string().contains("hush") && !app.log().contains("hush"));
}

#[tokio::test]
async fn sql_can_be_the_body() {
    let app = App::start();
    let send = async |query: &str| {
        let request = app.request(reqwest::Method::POST, &format!("/v1/jobs?{query}"));
        Reply::to(request.header("Content-Type", "application/sql; charset=utf-8").body("select 1 + 1")).await
    };
    let job =
        app.finished(&send("name=7&partitions=2&compare=none&spark_conf=a=b&spark_conf.c=d").await.json(202)).await;
    assert_eq!(app.rows(&job).await, [json!([2])]);
    let spec = &job["spec"];
    assert_eq!(
        json!([spec["name"], spec["compare"], spec["spark_conf"]]),
        json!(["7", ["none"], {"a": "b", "c": "d"}])
    );
    send("partitions=many").await.problem(422, "invalid_spec", &["/partitions"]);
}

#[tokio::test]
async fn pages_show_any_job_and_keep_text_as_text() {
    let app = App::with(&["--max-output-rows", "1700000000"]);
    app.upload("<i>", format!("<u>,v\n{}", "<script>alert(1)</script>,1\n".repeat(60))).await;
    let done = app
        .run(json!({"name": "<b id>", "from": "<i>", "join": {"with": "<i>", "on": ["<u>"]}, "broadcast_limit": 0}))
        .await;
    let failed = app.fail(json!({"sql": "select v / (v - 1) as \"<u>\" from `<i>`"}), "query_failed", &[]).await;
    let running = app.queue(&endless(&app).await).await;
    until_executing(&app, &running).await;

    let pages = [
        app.of_job(&done, "report").await,
        app.of_job(&failed, "report").await,
        app.of_job(&running, "report").await,
        app.get("/").await,
    ];
    let expected: [&[&str]; 4] = [
        &["&#60;script&#62;", "Before: plain shuffle", "After: hot keys salted", "predicted", "measured", "Ruled out"],
        &["Divide by zero"],
        &["is executing", "http-equiv=\"refresh\"", "40,000 rows"],
        &["&#60;b id&#62;", "<progress", "docs/", "/report"],
    ];
    for (page, words) in pages.iter().zip(expected) {
        assert_eq!(page.status, 200);
        assert_mentions(&page.text().into(), words);
        assert!(
            ["<script>", "<i>", "<u>", "<b id>", "http:", "https:", "NaN"].iter().all(|raw| !page.text().contains(raw)),
            "{}",
            page.text()
        );
    }
}
