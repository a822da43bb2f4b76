//! Event logs: the forms that they come in, what is stored of them, and the command.

use std::io::{Cursor, Write};

use reqwest::{
    Method,
    multipart::{Form, Part},
};
use serde_json::{Value, json};

use crate::app::*;

pub fn sample(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/tests/data/event-logs/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// A join in which task 15 of stage 4 has the hot key.
pub fn join_log() -> String {
    String::from_utf8(zstd::decode_all(&sample("join.zstd")[..]).unwrap()).unwrap()
}

/// The table that the sample logs' jobs read, with `hot` as its hot customer.
pub fn purchases(rows: usize, hot: usize) -> String {
    let row = |row: usize| {
        let (spread, state) = (row * 7919 % 20_000, if row.is_multiple_of(7) { "on hold" } else { "paid" });
        match row % 5 {
            ..3 => format!("{hot},,00077,New Zealand,{state}\n"),
            _ => format!("{spread},{spread},{spread:05},l{},{state}\n", row % 97),
        }
    };
    "Customer,referrer,code,land,state\n".to_owned() + &(0..rows).map(row).collect::<String>()
}

impl App {
    pub async fn try_log(&self, body: impl Into<Vec<u8>>) -> Reply {
        Reply::to(self.request(Method::POST, "/v1/event-logs").body(body.into())).await
    }

    pub async fn add_log(&self, body: impl Into<Vec<u8>>) -> Value {
        self.try_log(body).await.json(201)
    }

    async fn add_log_files(&self, files: &[(&str, Vec<u8>)]) -> Value {
        let part = |form: Form, (name, bytes): &(&str, Vec<u8>)| {
            form.part("file", Part::bytes(bytes.clone()).file_name(name.to_string()))
        };
        Reply::to(self.request(Method::POST, "/v1/event-logs").multipart(files.iter().fold(Form::new(), part)))
            .await
            .json(201)
    }
}

fn gzip(text: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}

fn zip(files: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in files {
        archive.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn thirds(log: &str) -> [Vec<u8>; 3] {
    let lines: Vec<&str> = log.split_inclusive('\n').collect();
    [0, 1, 2].map(|part| lines[part * lines.len() / 3..(part + 1) * lines.len() / 3].concat().into())
}

#[tokio::test]
async fn every_form_of_a_log_gives_the_same_diagnosis() {
    let (app, text) = (App::start(), join_log());
    let plain = app.add_log(text.clone()).await;
    let expected = json!({"stage": 4, "attempt": 0, "tasks": 24, "kind": "keys", "operator": "SortMergeJoin",
        "keys": ["customer"], "partitions": 24, "side": "left", "tables": ["default.purchases"]});
    assert_eq!(with(plain["stages"][0].clone(), expected), plain["stages"][0]);
    assert_eq!((&plain["stages"][0]["slowest"]["index"], &plain["spark_version"]), (&json!(15), &json!("4.3.0")));

    let [first, second, third] = thirds(&text);
    let rolled = [
        ("eventlog_v2_app/events_11_app", third.clone()),
        ("eventlog_v2_app/appstatus_app", Vec::new()),
        ("eventlog_v2_app/events_9_app.zstd", zstd::encode_all(&first[..], 1).unwrap()),
        ("eventlog_v2_app/.events_9_app.zstd.crc", b"crc\0".into()),
        ("eventlog_v2_app/events_10_app.zstd", zstd::encode_all(&second[..], 1).unwrap()),
    ];
    let metadata =
        "{\"Event\":\"DBCEventLoggingListenerMetadata\",\"Spark Version\":\"4.3.0\",\"Rollover Number\":1}\n";
    let databricks = [
        ("eventlog", [metadata.as_bytes(), &third].concat()),
        ("eventlog-2024-03-01--10-00.gz", gzip(&second)),
        ("eventlog-2024-03-01--09-00.gz", gzip(&first)),
    ];
    let mut logs = vec![app.add_log_files(&rolled).await, app.add_log_files(&databricks).await];
    let unknown = "{\"Event\":\"com.example.Custom\",\"Stage ID\":[]}\n{\"x\": 1, \"Event\": \"Other\"}\n\n";
    let on_windows = format!("\u{feff}{text}{unknown}").replace('\n', "\r\n");
    let of_spark = ["join.zstd", "join.lz4", "join.snappy", "join.lzf"].map(sample);
    for body in
        of_spark.into_iter().chain([gzip(text.as_bytes()), gzip(&sample("join.lz4")), zip(&rolled), on_windows.into()])
    {
        logs.push(app.add_log(body).await);
    }
    for (form, log) in logs.iter().enumerate() {
        assert_eq!((&log["stages"], &log["warnings"]), (&plain["stages"], &json!([])), "form {form}");
    }
    let attempts =
        app.add_log(zip(&[("app_2.lz4", sample("join.lz4")), ("app_1.zstd", sample("adaptive.zstd"))])).await;
    assert_eq!(attempts["stages"], plain["stages"]);
    assert_mentions(&attempts["warnings"], &["2 applications or attempts"]);
}

#[tokio::test]
async fn a_log_may_be_cut_or_damaged_anywhere() {
    let app = App::start();
    for whole in
        [join_log().into(), sample("join.lz4"), sample("join.snappy"), sample("join.lzf"), gzip(join_log().as_bytes())]
    {
        let log = app.add_log(&whole[..whole.len() * 3 / 4 + 1]).await;
        assert_mentions(&log["warnings"], &["cut off", "still running"]);
        assert!(log["finished"] == false && number(&log["task_count"]) > 0.0, "{log}");
    }
    let mut damaged = sample("join.lz4");
    *damaged.iter_mut().nth_back(300).unwrap() ^= 1;
    assert_mentions(&app.add_log(damaged).await["warnings"], &["damaged after"]);
    let garbled = join_log().replacen("\"Task Info\":{", "\"Task Info\":[", 2);
    assert_mentions(&app.add_log(garbled).await["warnings"], &["unreadable: 2 lines"]);
}

#[tokio::test]
async fn what_is_no_log_or_over_a_limit_is_refused_with_the_cause() {
    let app = App::with(&["--max-decompressed-size", "4MiB", "--max-field-size", "64KiB"]);
    let driver = "24/03/01 10:00:00 INFO SparkContext: Running Spark version 3.5.3\n".repeat(500);
    for body in [
        Vec::new(),
        driver.into(),
        b"{\"Event\":\"click\"}\n".into(),
        gzip(b"a,b\n1,2\n"),
        zip(&[("a.csv", b"a\n".into())]),
    ] {
        app.try_log(body).await.problem(422, "unreadable_file", &["spark.eventLog.enabled=true", "History Server"]);
    }
    app.try_log(&zip(&[("log", join_log().into())])[..500]).await.problem(422, "unreadable_file", &["zip"]);
    app.try_log(gzip((join_log() + &"\n".repeat(200_000)).as_bytes())).await.problem(
        413,
        "limit_exceeded",
        &["--max-decompressed-size"],
    );

    let nested = |depth: usize| format!("{}{}", "[".repeat(depth), "]".repeat(depth));
    let more = format!("{{\"Event\":\"SparkListenerJobStart\",\"x\":{}}}\n{}\n", nested(100_000), nested(200_000));
    let log = app.add_log(more + &join_log()).await;
    assert_mentions(&log["warnings"], &["--max-field-size: 1 line"]);
    assert_eq!(log["stages"][0]["kind"], "keys");
    assert_eq!((app.stored("scratch"), items(&app.get("/v1/event-logs").await.json(200)["items"]).len()), (0, 1));
}

#[tokio::test]
async fn a_plan_is_followed_deeper_than_json_parsers_go() {
    let app = App::start();
    for (depth, keys) in [(400, json!(["customer"])), (5000, json!([]))] {
        let wrap = |line: &str| {
            let mut event: Value = serde_json::from_str(line).unwrap();
            let Some(plan) = event.get_mut("sparkPlanInfo").map(|plan| std::mem::replace(plan, json!("PLAN"))) else {
                return line.into();
            };
            let above = r#"{"nodeName":"Project","simpleString":"Project","children":["#;
            event.to_string().replace("\"PLAN\"", &format!("{}{plan}{}", above.repeat(depth), "]}".repeat(depth)))
        };
        let log = app.add_log(join_log().lines().map(wrap).collect::<Vec<String>>().join("\n")).await;
        assert_eq!((&log["stages"][0]["kind"], &log["stages"][0]["keys"]), (&json!("keys"), &keys));
    }
}

#[tokio::test]
async fn a_log_outlasts_a_kill_without_its_secrets_until_it_is_deleted() {
    let mut app = App::start();
    let text = join_log().replace("s3a://shop", "s3a://key:hunter2@shop").replace("\"join\"", "\"<script>x</script>\"");
    assert!(text.contains("secret.key\":\"hunter2"));
    let (log, other) = (app.add_log(text).await, app.add_log(sample("adaptive.zstd")).await);
    let path = log["links"]["self"].as_str().unwrap();
    app.restart();
    assert_eq!(app.get(path).await.json(200), log);
    for file in std::fs::read_dir(app.data()).unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_file())
    {
        assert!(!String::from_utf8_lossy(&std::fs::read(&file).unwrap()).contains("hunter2"), "{file:?}");
    }
    for page in ["/", &format!("{path}/report")] {
        let page = app.get(page).await.text();
        assert!(
            page.contains("Stage 4 is skewed") && page.contains("script&#62;x") && !page.contains("<script>"),
            "{page}"
        );
    }
    let stage = app.get(&format!("{path}/stages/4")).await.json(200);
    assert_eq!((items(&stage["task_list"]).len(), &stage["task_list"][15]), (24, &stage["slowest"]));
    app.get(&format!("{path}/stages/99")).await.problem(404, "stage_not_found", &["99"]);

    let first = app.get("/v1/event-logs?limit=1").await.json(200);
    let second = app.get(&format!("/v1/event-logs?cursor={}", first["next_cursor"].as_str().unwrap())).await.json(200);
    assert_eq!((&first["items"][0]["id"], &second["items"][0]["id"]), (&other["id"], &log["id"]));
    assert_eq!(app.send(Method::DELETE, path).await.status, 204);
    app.get(&format!("{path}/stages/4")).await.problem(404, "event_log_not_found", &[]);
}

#[test]
fn the_command_names_the_key_with_no_service_and_leaves_nothing() {
    let (folder, temporary) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let write = |name: &str, bytes: &[u8]| std::fs::write(folder.path().join(name), bytes).unwrap();
    std::fs::create_dir(folder.path().join("log")).unwrap();
    for (number, part) in thirds(&join_log().replace("\"join\"", "\"\\u001b[2J\"")).iter().enumerate() {
        write(&format!("log/events_{}_app", number + 1), part);
    }
    write("p.csv", purchases(300_000, 4242).as_bytes());
    let run = |arguments: &[&str]| {
        unskew().arg("log").args(arguments).current_dir(&folder).env("TMPDIR", temporary.path()).output().unwrap()
    };
    let printed = |arguments: &[&str]| Value::from(String::from_utf8(run(arguments).stdout).unwrap());
    assert_mentions(&printed(&["log"]), &["\u{fffd}[2J", "Stage 4 is skewed by its key", "pmod(hash(key), 24) = 15"]);
    assert_mentions(&printed(&["log", "--data", "purchases=p.csv", "--html", "page.html"]), &["Key 4242 holds 97%"]);
    assert!(std::fs::read_to_string(folder.path().join("page.html")).unwrap().contains(">key 4242</text>"));
    let refused = run(&["p.csv"]);
    assert!(!refused.status.success() && String::from_utf8_lossy(&refused.stderr).contains("no Spark event log"));
    assert_eq!(std::fs::read_dir(&temporary).unwrap().count(), 0);
}
