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
    assert_mentions(&sql.as_str().into(), &[r"'it\'s \\ \u0024{x}\u003b --'", "`a``b`", "xxhash64", "REPARTITION(64"]);
    assert!(!sql.contains(';'));
    assert_mentions(
        &app.of_job(&job, "export?format=pyspark").await.text().into(),
        &["spark.table(\"`t`\")", "result = "],
    );
}

#[tokio::test]
async fn a_query_that_spark_cannot_say_names_its_step() {
    let app = App::start();
    app.upload_keys("t", "1,2").await;
    let job = app.run(json!({"sql": "select k, corr(k, t_row) from t group by k"})).await;
    app.of_job(&job, "export").await.problem(422, "not_exportable", &["Step 1 (t group by k)", "corr"]);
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
        &["&#60;script&#62;", "Before: plain shuffle", "After: grid", "predicted", "measured", "Ruled out"],
        &["Divide by zero"],
        &["is executing", "http-equiv=\"refresh\"", "40,000 rows"],
        &["&#60;b id&#62;", "<progress", "docs/", "/report"],
    ];
    for (page, words) in pages.iter().zip(expected) {
        assert_eq!(page.status, 200);
        assert_mentions(&page.text().into(), words);
        assert!(
            ["<script", "<i>", "<u>", "<b id>", "http:", "https:", "NaN"].iter().all(|raw| !page.text().contains(raw)),
            "{}",
            page.text()
        );
    }
}
