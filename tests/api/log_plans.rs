//! Logs of made-up plans, for what the sample logs lack.

use serde_json::{Value, json};

use crate::app::*;

fn node(text: &str, children: Vec<Value>) -> Value {
    json!({"nodeName": text.split(' ').next(), "simpleString": text, "children": children})
}

fn counting(node: Value, metric: &str, id: u64) -> Value {
    with(node, json!({"metrics": [{"name": metric, "accumulatorId": id}]}))
}

/// Of the columns `s#1` and `at#2`.
fn scan(location: &str) -> Value {
    let metadata = json!({"Format": "Parquet", "Location": format!("InMemoryFileIndex(1 paths)[{location}]"),
        "ReadSchema": "struct<s:string,at:timestamp>"});
    with(node("Scan parquet [s#1,at#2]", Vec::new()), json!({"metadata": metadata}))
}

/// Its metric has the id 7.
fn exchange(key: &str, below: Value) -> Value {
    counting(node(&format!("Exchange hashpartitioning({key}, 3), ENSURE_REQUIREMENTS"), vec![below]), "records read", 7)
}

/// A window by `key`, over the `steps` in the order in which they run.
fn window(key: &str, steps: &[&str]) -> Value {
    let below = steps.iter().fold(scan("file:/data/t"), |below, step| node(step, vec![below]));
    node("Window [x]", vec![exchange(key, below)])
}

/// Each task has the rows that it read, and those of the metric with the id 8.
fn log_of(plan: Value, description: &str, stages: u32, tasks: &[(u64, u64)], rdd: &str) -> String {
    let mut events = vec![
        json!({"Event": "SparkListenerSQLExecutionStart", "executionId": 0, "description": description, "sparkPlanInfo": plan}),
        json!({"Event": "SparkListenerJobStart", "Job ID": 0, "Stage IDs": Vec::from_iter(0..stages), "Properties": {"spark.sql.execution.id": "0"}}),
    ];
    for stage in 0..stages {
        for (index, (read, made)) in tasks.iter().enumerate() {
            let updates = json!([{"ID": 7, "Name": "records read", "Update": read.to_string()},
                {"ID": 8, "Name": "number of output rows", "Update": made.to_string()}]);
            let (ms, source) =
                ((read + made) / 100, if rdd == "ShuffledRowRDD" { "Shuffle Read Metrics" } else { "Input Metrics" });
            events.push(json!({"Event": "SparkListenerTaskEnd", "Stage ID": stage, "Task End Reason": {"Reason": "Success"},
                "Task Info": {"Task ID": index, "Index": index, "Launch Time": 1000, "Finish Time": 1000 + ms, "Accumulables": updates},
                "Task Metrics": {"Executor Run Time": ms, source: {"Total Records Read": read, "Records Read": read}}}));
        }
        let rdds = json!([{"RDD ID": stage, "Name": rdd, "Number of Partitions": tasks.len()}]);
        events.push(json!({"Event": "SparkListenerStageCompleted",
            "Stage Info": {"Stage ID": stage, "Number of Tasks": tasks.len(), "RDD Info": rdds}}));
    }
    events.iter().map(|event| format!("{event}\n")).collect()
}

const SKEWED: [(u64, u64); 3] = [(900_000, 0), (100, 0), (100, 0)];

async fn skewed(app: &App, plan: Value, description: &str) -> Value {
    app.add_log(log_of(plan, description, 1, &SKEWED, "ShuffledRowRDD")).await["stages"][0].take()
}

#[tokio::test]
async fn a_key_that_grows_as_its_definitions_are_written_out_is_not_followed() {
    let repeated = |column: &str, name: &str| format!("Project [concat({}) AS {name}]", [column; 25].join(", "));
    let long = format!("Project [concat(s#1, {}) AS a#3]", "x".repeat(50_000));
    let stage =
        skewed(&App::start(), window("c#5", &[&long, &repeated("a#3", "b#4"), &repeated("b#4", "c#5")]), "").await;
    assert_eq!((&stage["kind"], &stage["keys"], &stage["probe_sql"]), (&json!("keys"), &json!(["c"]), &Value::Null));
}

#[tokio::test]
async fn what_is_said_of_the_stages_counts_against_the_memory_limit() {
    let sql = format!("select s from t where s <> '{}'", "x".repeat(200_000));
    let log = log_of(window("s#1", &[]), &sql, 2000, &SKEWED, "ShuffledRowRDD");
    App::with(&["--memory-limit", "256MiB"]).try_log(log).await.problem(413, "limit_exceeded", &["--memory-limit"]);
}

#[tokio::test]
async fn secrets_in_keys_filters_paths_and_descriptions_are_not_kept() {
    let app = App::start();
    let in_path = node("Window [x]", vec![exchange("s#1", scan("s3a://key:hunter2?x@shop/t"))]);
    for (plan, description, key) in [
        (window("hex(aes_encrypt(s#1, hunter2, ECB))", &[]), "load token=hunter2", "hex(…)"),
        (window("s#1", &["Filter NOT (s#1 = password=hunter2)"]), "", "s"),
        (window("s#1", &["Filter (length(aes_decrypt(s#1, hunter2)) > 0)"]), "", "s"),
        (window("secret_id#3", &["Project [s#1 AS secret_id#3]"]), "", "secret_id"),
        (in_path, "load jdbc:postgresql://bob:hunter2@db/x", "s"),
    ] {
        let stage = skewed(&app, plan, description).await;
        assert_eq!((&stage["keys"], stage["probe_sql"].is_string()), (&json!([key]), key != "hex(…)"));
        assert!(!stage.to_string().contains("hunter2"), "{stage}");
    }
}

#[tokio::test]
async fn the_probe_says_what_it_leaves_out() {
    let stage = skewed(&App::start(), window("s#1", &["Filter NOT RLIKE(s#1, ^bot;\n${x})"]), "").await;
    assert_mentions(&stage["probe_sql"], &["-- This leaves out the filter `NOT RLIKE(s, ^bot????x?)`.\nSELECT"]);
}

#[tokio::test]
async fn a_count_of_dates_says_that_it_lacks_the_jobs_time_zone() {
    let app = App::start();
    let log = app.add_log(log_of(window("cast(at#2 as date)", &[]), "", 1, &SKEWED, "ShuffledRowRDD")).await;
    app.upload("t", "at\n2024-01-01 02:00:00\n").await;
    let keys = app.get(&format!("/v1/event-logs/{}/stages/0/keys?dataset=t", log["id"].as_str().unwrap())).await;
    assert_mentions(&keys.json(200)["warnings"], &["its time zone"]);
}

fn self_join() -> Value {
    let sides = vec![exchange("s#1", scan("file:/data/t")); 2];
    counting(node("SortMergeJoin [s#1], [s#1], Inner", sides), "number of output rows", 8)
}

#[tokio::test]
async fn a_join_that_explodes_in_a_stage_of_one_task_is_probed_by_its_output() {
    let stage =
        App::start().add_log(log_of(self_join(), "", 1, &[(8000, 6_000_000)], "ShuffledRowRDD")).await["stages"][0]
            .take();
    assert_mentions(&stage, &["single_task", "joined 8,000 rows into 6,000,000", "ORDER BY joined"]);
}

#[tokio::test]
async fn a_key_is_blamed_for_a_joins_output_only_if_no_other_can_have_made_it() {
    let app = App::start();
    // Of three partitions, gold and pink hash to the second.
    for (name, second, is_named) in [("one", 1, true), ("two", 1500, false)] {
        app.upload(name, format!("s\nrose\njade\n{}{}", "gold\n".repeat(5000), "pink\n".repeat(second))).await;
        let tasks = [(2, 1), (2 * (5000 + second as u64), 6_000_000), (2, 1)];
        let log = app.add_log(log_of(self_join(), "", 1, &tasks, "ShuffledRowRDD")).await;
        let stage = format!("/v1/event-logs/{}/stages/0", log["id"].as_str().unwrap());
        let keys = app.get(&format!("{stage}/keys?dataset={name}&top=1")).await.json(200);
        assert_eq!((&keys["match"]["verdict"], items(&keys["hot_keys"]).len()), (&json!("exact"), 1), "{keys}");
        assert_eq!(app.get(&stage).await.json(200)["hot_key"].is_object(), is_named, "{keys}");
    }
}

#[tokio::test]
async fn uneven_input_is_put_down_to_what_made_it() {
    let app = App::start();
    for (rdd, tasks, words) in [
        ("FileScanRDD", &SKEWED[..], "gzip"),
        ("UnionRDD", &SKEWED, "Under a union"),
        ("CoalescedRDD", &SKEWED[..1], "A coalesce()"),
        ("PythonRDD", &[(0, 900_000), (0, 100), (0, 100)], "does not tell how much data"),
    ] {
        let plan = counting(scan("file:/data/t"), "number of output rows", 8);
        assert_mentions(&app.add_log(log_of(plan, "", 1, tasks, rdd)).await["stages"][0], &[words]);
    }
}
