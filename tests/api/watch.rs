//! Watched folders, and a stand-in for a History Server and a webhook. `checks/history.py` has the real server.

use std::{
    collections::HashMap,
    fs,
    sync::{Arc, Mutex},
};

use axum::{
    Json, Router,
    extract::{Path, Query, State},
    http::{HeaderMap, StatusCode},
    response::Redirect,
    routing::{get, post},
};
use serde_json::{Value, json};

use crate::{app::*, applications::night};

async fn source(app: &App) -> Value {
    app.get("/v1/sources").await.json(200)["items"][0].take()
}

async fn after_two_polls(app: &App) {
    for _ in 0..2 {
        let last = source(app).await["polled_at"].take();
        eventually("it polls again", async || source(app).await["polled_at"] != last).await;
    }
}

async fn until_it_has(app: &App, runs: &[u64]) {
    eventually("the runs are read", async || app.listed("/v1/applications", "runs").await == runs).await;
}

#[tokio::test]
async fn a_folder_is_read_once_and_its_oldest_runs_are_dropped() {
    let root = tempfile::tempdir().unwrap();
    let folder = root.path().join("logs");
    let mut app = App::with(&["--watch", folder.to_str().unwrap(), "--poll", "30ms", "--max-runs", "3"]);
    eventually("the missing folder shows", async || source(&app).await["status"] == "failing").await;
    let write = |name: &str, text: &str| {
        fs::write(root.path().join("new"), text).unwrap();
        fs::create_dir_all(folder.join(name).parent().unwrap()).unwrap();
        fs::rename(root.path().join("new"), folder.join(name)).unwrap();
    };
    write("app-1", &night("revenue", 1, false));
    write("broken", "no log\n");
    let second = night("revenue", 2, true);
    let (start, end) = second.split_at(second.rfind("{\"Event\":\"SparkListenerApplicationEnd").unwrap());
    write("eventlog_v2_app-2/appstatus_app-2.inprogress", "");
    write("eventlog_v2_app-2/events_1_app-2", start);
    until_it_has(&app, &[2]).await;
    let ids = app.listed("/v1/event-logs", "id").await;
    assert_eq!(app.listed("/v1/event-logs", "finished").await, [false, true]);
    assert_mentions(&source(&app).await["failures"], &["broken", "no Spark event log"]);

    // The application had only been idle.
    write("eventlog_v2_app-2/events_2_app-2", end);
    fs::remove_file(folder.join("eventlog_v2_app-2/appstatus_app-2.inprogress")).unwrap();
    eventually("its end is read", async || app.listed("/v1/event-logs", "finished").await == [true, true]).await;
    assert_eq!(app.listed("/v1/event-logs", "id").await, ids);

    (3..=5).for_each(|day| write(&format!("app-{day}"), &night("revenue", day, true)));
    eventually("all are read", async || source(&app).await["logs_read"] == 5).await;
    after_two_polls(&app).await;
    let kept = app.listed("/v1/event-logs", "created_at").await;
    app.restart();
    after_two_polls(&app).await;
    assert_eq!((kept.len(), app.listed("/v1/event-logs", "created_at").await), (3, kept));
    assert_eq!(app.listed("/v1/alerts", "kind").await, ["new"]);
}

/// Its end time, and its log unless that is refused.
type Attempt = (i64, Option<String>);

#[derive(Default)]
struct Server {
    /// Each application's id, and its attempts with the latest first.
    applications: Vec<(String, Vec<Attempt>)>,
    downloads: Vec<String>,
    notifications: Vec<Value>,
}

type Shared = State<Arc<Mutex<Server>>>;

async fn list(
    server: Shared,
    headers: HeaderMap,
    Query(query): Query<HashMap<String, String>>,
) -> Result<Json<Vec<Value>>, StatusCode> {
    // This is `me:hunter2`.
    if headers.get("authorization").is_none_or(|given| given != "Basic bWU6aHVudGVyMg==") {
        return Err(StatusCode::UNAUTHORIZED);
    }
    let bound = |text: &String| chrono::NaiveDateTime::parse_from_str(text, "%Y-%m-%dT%H:%M:%S%.3fGMT").unwrap();
    let ended_by = query.get("maxEndDate").map_or(i64::MAX, |text| bound(text).and_utc().timestamp_millis());
    let mut applications = server.lock().unwrap().applications.clone();
    applications
        .retain(|(_, attempts)| query["status"] == "completed" && attempts.iter().any(|(end, _)| *end <= ended_by));
    applications.sort_by_key(|(_, attempts)| -attempts[0].0);
    applications.truncate(query.get("limit").map_or(usize::MAX, |limit| limit.parse().unwrap()));
    let attempt = |(end, _): &(i64, _)| json!({"attemptId": end.to_string(), "completed": true, "endTimeEpoch": end});
    Ok(Json(
        applications
            .iter()
            .map(|(id, attempts)| json!({"id": id, "attempts": Vec::from_iter(attempts.iter().map(attempt))}))
            .collect(),
    ))
}

async fn download(server: Shared, Path((id, attempt)): Path<(String, i64)>) -> Result<String, StatusCode> {
    let mut server = server.lock().unwrap();
    let attempts = &server.applications.iter().find(|(own, _)| *own == id).unwrap().1;
    let log = attempts.iter().find(|(end, _)| *end == attempt).unwrap().1.clone().ok_or(StatusCode::FORBIDDEN)?;
    server.downloads.push(id);
    Ok(log)
}

async fn serve(server: Server) -> (String, Arc<Mutex<Server>>) {
    let server = Arc::new(Mutex::new(server));
    let notify = async |server: Shared, Json(body): Json<Value>| server.lock().unwrap().notifications.push(body);
    let routes = Router::new()
        .route("/spark/api/v1/applications", get(list))
        .route("/spark/api/v1/applications/{id}/{attempt}/logs", get(download))
        .route("/silent/api/v1/applications", get(std::future::pending::<()>))
        .route(
            "/moved/api/v1/applications",
            get(async |headers: HeaderMap| {
                // The same server under another name, which makes it another origin.
                let host = headers["host"].to_str().unwrap().replace("127.0.0.1", "localhost");
                Redirect::temporary(&format!("http://{host}/spark/api/v1/applications"))
            }),
        )
        .route("/hook/hunter2", post(notify));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, routes.with_state(server.clone())).into_future());
    (url, server)
}

fn signed_in(flags: &str) -> App {
    let mut command = unskew();
    command.env("UNSKEW_HISTORY_USER", "me").env("UNSKEW_HISTORY_PASSWORD", "hunter2");
    App::in_folder(tempfile::tempdir().unwrap(), &Vec::from_iter(flags.split(' ')), command)
}

#[tokio::test(flavor = "multi_thread")]
async fn what_goes_wrong_with_one_server_or_log_stops_no_other() {
    let name = "<!channel> revenue";
    let attempts = vec![(3, Some(night(name, 3, true))), (2, Some(night(name, 2, false)))];
    let applications = vec![("a/../b c".into(), attempts), ("refused".into(), vec![(1, None)])];
    let (url, server) = serve(Server { applications, ..Server::default() }).await;
    let app = signed_in(&format!(
        "--history {url}/spark/ --history {url}/silent --history {url}/moved --notify {url}/hook/hunter2 --poll 30ms \
         --watch-timeout 2s --public-url http://unskew.example"
    ));
    eventually("the alert is sent", async || !server.lock().unwrap().notifications.is_empty()).await;
    let text = server.lock().unwrap().notifications[0]["text"].clone();
    assert_mentions(&text, &["channel&gt; revenue has new skew", "http://unskew.example/v1/event-logs/log_"]);
    eventually("each is polled", async || app.listed("/v1/sources", "status").await == ["ok", "failing", "failing"])
        .await;
    let sources = app.get("/v1/sources").await.json(200);
    assert_mentions(&sources, &["403 Forbidden", "--watch-timeout", "no redirect"]);
    assert!(![sources.to_string(), app.log(), app.get("/").await.text()].concat().contains("hunter2"));

    server.lock().unwrap().applications[1].1[0].1 = Some(night(name, 1, false));
    until_it_has(&app, &[3]).await;
    after_two_polls(&app).await;
    let server = server.lock().unwrap();
    assert_eq!((server.downloads.len(), server.notifications.len()), (3, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn every_page_of_a_long_list_is_read() {
    let log = |number: i64| {
        json!({"Event": "SparkListenerApplicationStart", "App Name": "tiny", "Timestamp": number + 1}).to_string()
    };
    // More than a page of them ended in the same millisecond.
    let applications =
        (0..1030).map(|number| (number.to_string(), vec![(number.min(20), Some(log(number)))])).collect();
    let (url, server) = serve(Server { applications, ..Server::default() }).await;
    let app = signed_in(&format!("--history {url}/spark --poll 30ms --max-runs 5000"));
    until_it_has(&app, &[1030]).await;
    server.lock().unwrap().applications.push(("late".into(), vec![(0, Some(log(5000)))]));
    until_it_has(&app, &[1031]).await;
    assert_eq!(server.lock().unwrap().downloads.len(), 1031);
}

#[test]
fn an_address_that_cannot_work_is_refused_without_showing_it() {
    for (flags, words) in [
        (["--history", "http://me:hunter2@127.0.0.1:1"], "UNSKEW_HISTORY_PASSWORD"),
        (["--notify", "hooks/hunter2"], "--notify must be a URL"),
        (["--watch", "hdfs://logs"], "--history"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let output =
            unskew().args(["serve", "--listen", "127.0.0.1:0"]).args(flags).current_dir(&folder).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && error.contains(words) && !error.contains("hunter2"), "{error}");
    }
}
