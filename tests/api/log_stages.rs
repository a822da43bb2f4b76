//! What is said of a log's stages, and the keys that are found for them.

use serde_json::{Value, json};

use crate::{
    app::*,
    event_logs::{join_log, purchases, sample},
};

async fn keys(app: &App, log: &Value, stage: &Value, query: &str) -> Reply {
    app.get(&format!("{}/stages/{}/keys?{query}", log["links"]["self"].as_str().unwrap(), stage["stage"])).await
}

/// The sample join's log, less the events for which `keep` does not hold.
fn edited(mut keep: impl FnMut(&mut Value) -> bool) -> String {
    let events = join_log().lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<Value>>();
    events.into_iter().filter_map(|mut event| keep(&mut event).then(|| format!("{event}\n"))).collect()
}

fn ends_hot_task(event: &Value) -> bool {
    event["Event"] == "SparkListenerTaskEnd" && event["Stage ID"] == 4 && event["Task Info"]["Index"] == 15
}

#[tokio::test]
async fn each_kind_is_told_and_its_key_is_found_through_merged_partitions() {
    let app = App::start();
    let log = app.add_log(sample("adaptive.zstd")).await;
    app.upload("purchases", purchases(300_000, 4242)).await;
    let pages: String = (0..40_000).map(|row| format!("{}\n", if row < 700 { 9 } else { row })).collect();
    app.upload("visits", format!("page\n{pages}")).await;
    let cases = [
        ("hot key", "keys", json!(["customer"]), json!([4242])),
        ("null key", "keys", json!(["referrer"]), json!([null])),
        ("window", "keys", json!(["lower(land)"]), json!(["new zealand"])),
        ("cast key", "keys", json!(["cast(code as bigint)"]), json!([77])),
        ("exploding join", "output", json!(["page"]), json!([9])),
        ("skewed write", "write", json!(["land"]), json!(["New Zealand"])),
        ("failing task", "keys", json!(["customer"]), json!([4242])),
        ("huge file", "input", json!([]), Value::Null),
    ];
    let stages = items(&log["stages"]);
    assert_eq!(stages.iter().filter(|stage| stage["kind"] != "none").count(), cases.len());
    assert!(stages.is_sorted_by(|a, b| number(&a["seconds_lost"]) >= number(&b["seconds_lost"])));
    for (name, kind, labels, key) in cases {
        let stage = stages.iter().find(|stage| stage["description"] == name).unwrap();
        assert_eq!((&stage["kind"], &stage["keys"]), (&json!(kind), &labels), "{name}");
        let reply =
            keys(&app, &log, stage, if kind == "output" { "dataset=visits" } else { "dataset=purchases" }).await;
        if key.is_null() {
            reply.problem(422, "keys_not_traced", &["names no keys"]);
            continue;
        }
        let found = reply.json(200);
        assert_eq!(
            (&found["hot_keys"][0]["key"], &found["match"]["verdict"]),
            (&key, &json!("exact")),
            "{name}: {found}"
        );
        if name == "null key" {
            assert_mentions(&stage["suspicion"], &["may be null"]);
        }
    }
    let page = app.get(&format!("{}/report?dataset=visits", log["links"]["self"].as_str().unwrap())).await.text();
    assert!(page.contains("key 9") && !page.contains("lacks."), "{page}");
    let named = app.get(log["links"]["self"].as_str().unwrap()).await.json(200);
    assert_mentions(&named["diagnosis"], &["and failed", "Key 4242 holds 97%"]);
}

#[tokio::test]
async fn data_that_the_job_did_not_read_is_said_to_differ() {
    let app = App::start();
    let log = app.add_log(join_log()).await;
    let stage = &log["stages"][0];
    app.upload("other", purchases(30_000, 4243)).await;
    let other = keys(&app, &log, stage, "dataset=other").await.json(200);
    assert_eq!(other["match"]["verdict"], "different");
    assert_mentions(&other["warnings"], &["other data"]);
    assert_eq!(app.get(log["links"]["self"].as_str().unwrap()).await.json(200), log);

    app.upload("extract", purchases(30_000, 4242).replace(",state", ",renamed")).await;
    let extract = keys(&app, &log, stage, "dataset=extract").await.json(200);
    assert_eq!((&extract["match"]["verdict"], &extract["hot_keys"][0]["key"]), (&json!("similar"), &json!([4242])));
    assert_mentions(&extract["warnings"], &["a filter on `state`"]);

    app.upload("buyers", format!("id\n{}", (0..20_000).map(|id| format!("{id}\n")).collect::<String>())).await;
    let right = keys(&app, &log, stage, "dataset=buyers").await.json(200);
    assert_eq!((&right["side"], &right["match"]["verdict"]), (&json!("right"), &json!("exact")));
    keys(&app, &log, stage, "dataset=buyers&side=left").await.problem(422, "keys_not_traced", &["`customer`", "lacks"]);
    keys(&app, &log, stage, "").await.problem(422, "invalid_parameter", &["dataset=", "probe_sql"]);
    keys(&app, &log, stage, "engine=spark").await.problem(422, "invalid_parameter", &["--spark"]);
}

#[tokio::test]
async fn a_dataset_names_a_key_only_if_it_is_evidence() {
    let app = App::start();
    let log = app.add_log(sample("adaptive.zstd")).await;
    let stage = items(&log["stages"]).iter().find(|stage| stage["description"] == "hot key").unwrap();
    let path = format!("{}/stages/{}", log["links"]["self"].as_str().unwrap(), stage["stage"]);
    let table = |customer: fn(usize) -> usize| {
        "customer,state\n".to_owned() + &(0..60_000).map(|row| format!("{},paid\n", customer(row))).collect::<String>()
    };
    app.upload("uniform", table(|row| row)).await;
    app.upload("few_keys", table(|row| row % 300)).await;
    app.upload("extract", purchases(100_000, 4242)).await;
    app.upload("purchases", purchases(300_000, 4242)).await;
    for (dataset, verdict, named_in) in [
        ("uniform", "different", None),
        ("few_keys", "different", None),
        ("extract", "similar", Some("extract")),
        ("purchases", "exact", Some("purchases")),
        ("extract", "similar", Some("purchases")),
    ] {
        let found = keys(&app, &log, stage, &format!("dataset={dataset}")).await.json(200);
        assert_eq!(found["match"]["verdict"], verdict, "{dataset}: {}", found["match"]);
        assert_eq!(app.get(&path).await.json(200)["hot_key"]["counted_in"].as_str(), named_in, "{dataset}");
    }
}

#[tokio::test]
async fn the_task_that_never_finished_is_given_the_rows_that_no_other_read() {
    let app = App::start();
    let whole = app.add_log(join_log()).await["stages"][0].take();
    let is_after =
        |event: &Value| event["Stage Info"]["Completion Time"].is_number() && event["Stage Info"]["Stage ID"] == 4;
    let stuck =
        edited(|event| !ends_hot_task(event) && !is_after(event) && event["Event"] != "SparkListenerApplicationEnd");
    let lost = edited(|event| {
        if ends_hot_task(event) {
            (event["Task End Reason"], event["Task Metrics"]) = (json!({"Reason": "ExecutorLostFailure"}), Value::Null);
        }
        true
    });
    for (text, status, words) in [(stuck, "running", "still running"), (lost, "failed", "ExecutorLostFailure")] {
        let log = app.add_log(text).await;
        let stage = &log["stages"][0];
        let expected =
            json!({"index": 15, "status": status, "estimated": true, "records": whole["slowest"]["records"]});
        assert_eq!(with(stage["slowest"].clone(), expected), stage["slowest"]);
        assert_eq!((&stage["kind"], &stage["probe_sql"]), (&json!("keys"), &whole["probe_sql"]));
        assert_mentions(&log["diagnosis"], &[words, "had about"]);
    }
}

/// A stage on RDDs of 40 tasks that take a second for 50,000 rows, on four hosts of one core. `change` gets each task's end.
fn made_up(change: impl Fn(usize, &mut Value)) -> String {
    let info = json!({"Stage ID": 1, "Number of Tasks": 40, "Submission Time": 1000});
    let (mut free, mut lines) = ([1000; 4], vec![json!({"Event": "SparkListenerStageSubmitted", "Stage Info": info})]);
    for index in 0..40 {
        let host = (0..4).min_by_key(|&host| free[host]).unwrap();
        let mut end = json!({"Event": "SparkListenerTaskEnd", "Stage ID": 1, "Task End Reason": {"Reason": "Success"},
            "Task Info": {"Task ID": index, "Index": index, "Host": format!("h{host}"), "Executor ID": format!("{host}"), "Launch Time": free[host]},
            "Task Metrics": {"Executor Run Time": 1000, "Executor CPU Time": 900_000_000,
                "Shuffle Read Metrics": {"Total Records Read": 50_000, "Local Bytes Read": 2_000_000}}});
        change(index, &mut end);
        free[host] += end["Task Metrics"]["Executor Run Time"].as_u64().unwrap();
        end["Task Info"]["Finish Time"] = free[host].into();
        lines.push(end);
    }
    lines.push(json!({"Event": "SparkListenerStageCompleted", "Stage Info": info}));
    lines.iter().map(|line| format!("{line}\n")).collect()
}

#[tokio::test]
async fn slow_tasks_with_even_data_are_stragglers_with_their_evidence() {
    let app = App::start();
    type Chosen = fn(usize, &Value) -> bool;
    let last: Chosen = |index, _| index == 39;
    let cases: [(Chosen, Value, &str, &str); 7] = [
        (last, json!({"JVM GC Time": 3000}), "straggler", "75% of its time in garbage collection"),
        (
            last,
            json!({"Shuffle Read Metrics": {"Fetch Wait Time": 2000}}),
            "straggler",
            "50% of its time in fetch wait",
        ),
        (|_, end| end["Task Info"]["Host"] == "h2", json!({}), "straggler", "one host, `h2`"),
        (|index, _| index < 4, json!({}), "straggler", "first wave"),
        (last, json!({"Shuffle Read Metrics": {"Local Bytes Read": 90_000_000}}), "bytes", "45.0× the median"),
        (last, json!({"Shuffle Read Metrics": {"Total Records Read": 200_000}}), "keys", "4.00× the median"),
        (|_, _| false, json!({}), "none", "No task stands out"),
    ];
    for (is_slow, metrics, kind, words) in cases {
        let slow = json!({"Task Metrics": with(json!({"Executor Run Time": 4000}), metrics)});
        let text = made_up(|index, end| {
            if is_slow(index, end) {
                *end = with(end.take(), slow.clone());
            }
        });
        let stage = app.add_log(text).await["stages"][0].take();
        assert_eq!(stage["kind"], kind, "{stage}");
        assert_mentions(&stage, &[words]);
        assert_eq!(stage["evidence"].to_string().contains("first wave"), words == "first wave", "{stage}");
        // It ends at 13 s. The 43 s of work would take 10.75 s if level, and 10 s without a straggler's delay.
        if words.contains("median") || words.contains("time") {
            assert_eq!(stage["seconds_lost"], if kind == "straggler" { 3.0 } else { 2.25 });
        }
    }
}

#[tokio::test]
async fn a_speculative_copy_and_the_task_that_it_beat_both_count() {
    let mut text = made_up(|index, end| {
        if index == 39 {
            (end["Task End Reason"]["Reason"], end["Task Metrics"]["Executor Run Time"]) =
                (json!("TaskKilled"), json!(9000));
        }
    });
    let mut copy: Value = serde_json::from_str(text.lines().nth(1).unwrap()).unwrap();
    copy["Task Info"] = json!({"Task ID": 40, "Index": 39, "Attempt": 1, "Speculative": true, "Launch Time": 18_000, "Finish Time": 19_000});
    text += &copy.to_string();
    let stage = App::start().add_log(text).await["stages"][0].take();
    assert_eq!(stage["attempts"], json!({"succeeded": 40, "failed": 0, "killed": 1, "running": 0, "speculative": 1}));
    assert_eq!(
        (&stage["kind"], &stage["slowest"]["status"], &stage["seconds_lost"]),
        (&json!("straggler"), &json!("killed"), &json!(8.0))
    );
}

#[tokio::test]
async fn the_advice_is_a_hint_a_setting_or_a_job_with_the_logs_sql() {
    let (app, sql) = (App::start(), "select * from purchases p join buyers b on customer = b.id");
    let hinted = app.add_log(join_log()).await["stages"][0].take();
    assert_mentions(&hinted, &["Broadcast `buyers`", "AQE did not split it: it was off"]);
    let merged = app.add_log(sample("adaptive.zstd")).await;
    let set = items(&merged["stages"]).iter().find(|stage| stage["description"] == "hot key").unwrap();
    assert_mentions(&set["aqe"], &["threshold of 256.0 MiB"]);
    assert_eq!(set["settings"]["spark.sql.adaptive.skewJoin.skewedPartitionThresholdInBytes"], "64k");
    let full =
        app.add_log(join_log().replace(", Inner", ", FullOuter").replace("hot key", sql)).await["stages"][0].take();
    assert_mentions(&full["advice"], &["needs a patch", "this stage's job"]);
    assert_eq!(
        (&full["job"]["sql"], &full["job"]["spark_conf"]["spark.sql.shuffle.partitions"]),
        (&json!(sql), &json!("24"))
    );
}
