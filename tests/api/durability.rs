//! Nothing that was acknowledged is lost, however the process ends.

use std::{path::Path, process::Command, time::Duration};

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use reqwest::Method;
use serde_json::{Value, json};

use crate::{
    app::*,
    jobs::{endless, until_executing},
};

/// Its rows follow from its number, and so do the answers about it.
fn numbered_table(number: u64) -> (String, u64) {
    let rows = 500 + number % 7 * 1500;
    (format!("k,v\n{}", (0..rows).map(|row| format!("{},{number}\n", (row % 4).min(1))).collect::<String>()), rows)
}

/// Uploads tables and submits a job on each until the service dies, noting what it acknowledged.
async fn keep_busy(
    app: &App,
    next: &mut u64,
    datasets: &mut Vec<u64>,
    jobs: &mut Vec<(u64, Value)>,
) -> reqwest::Result<()> {
    loop {
        *next += 1;
        let (number, name) = (*next, format!("t{next}"));
        Reply::try_to(app.request(Method::POST, &format!("/v1/datasets?name={name}")).body(numbered_table(number).0))
            .await?
            .json(201);
        datasets.push(number);
        let sum =
            json!({"aggregate": {"group_by": ["k"], "measures": [{"fn": "sum", "column": "v"}]}, "partitions": 4});
        let job =
            Reply::try_to(app.request(Method::POST, "/v1/jobs").json(&with(join(&name, &name, "semi", "grid"), sum)))
                .await?
                .json(202);
        jobs.push((number, job.clone()));
        if number.is_multiple_of(2) {
            Reply::try_to(app.request(Method::GET, job["links"]["self"].as_str().unwrap()).header("Prefer", "wait=60"))
                .await?;
        }
    }
}

fn signal(app: &App, name: &str) {
    assert!(
        Command::new("sh")
            .args(["-c", &format!("kill -{name} {}", app.process.child.id())])
            .status()
            .unwrap()
            .success()
    );
}

/// `UNSKEW_TEST_KILLS=200` makes it a long run.
#[tokio::test]
async fn kills_at_random_moments_lose_nothing() {
    let kills = std::env::var("UNSKEW_TEST_KILLS").map_or(8, |kills| kills.parse().unwrap());
    let (mut app, mut random) = (App::start(), SmallRng::seed_from_u64(9));
    let (mut next, mut datasets, mut jobs) = (0, Vec::new(), Vec::new());
    for kill in 1..=kills {
        let moment = async {
            tokio::time::sleep(Duration::from_millis(random.random_range(0..600))).await;
            signal(&app, "KILL");
        };
        let _ = tokio::join!(keep_busy(&app, &mut next, &mut datasets, &mut jobs), moment);
        app.restart();
        // A job is given up after three crashes, so the queue drains after every second one.
        if kill % 2 == 0 || kill == kills {
            for job in items(&app.get("/v1/jobs").await.json(200)["items"]) {
                app.finished(job).await;
            }
        }
    }
    for &number in &datasets {
        let rows = numbered_table(number).1;
        assert_eq!(
            app.sql(&format!("select count(*), min(v), max(v) from t{number}")).await,
            [json!([rows, number, number])]
        );
    }
    let mut rerun = 0;
    for (number, job) in &jobs {
        let (job, rows) = (app.finished(job).await, numbered_table(*number).1);
        assert_eq!(sorted(app.rows(&job).await), [json!([0, rows / 4 * number]), json!([1, rows / 4 * 3 * number])]);
        rerun += usize::from(job["attempts"] != 1);
    }
    println!(
        "{kills} kills: {} datasets and {} jobs intact, {rerun} of the jobs run again",
        datasets.len(),
        jobs.len()
    );
    assert!(!jobs.is_empty());

    app.restart();
    let mut listed = 0;
    let mut page = app.get("/v1/datasets").await.json(200);
    while let Some(cursor) = page["next_cursor"].as_str() {
        listed += items(&page["items"]).len();
        page = app.get(&format!("/v1/datasets?cursor={cursor}")).await.json(200);
    }
    assert_eq!((app.stored("datasets"), app.stored("scratch")), (listed + items(&page["items"]).len(), 0));
}

#[tokio::test]
async fn a_job_that_is_running_in_three_crashes_fails() {
    let mut app = App::start();
    let job = app.queue(&endless(&app).await).await;
    for _ in 0..3 {
        until_executing(&app, &job).await;
        app.restart();
    }
    let job = app.finished(&job).await;
    assert_eq!(json!([job["status"], job["attempts"], job["error"]["code"]]), json!(["failed", 3, "crashed"]));
    app.of_job(&job, "result").await.problem(409, "not_available", &["3 times"]);
    assert_eq!((app.stored("results"), app.stored("scratch")), (0, 0));
}

#[tokio::test]
async fn a_clean_stop_is_not_held_against_a_job() {
    let mut app = App::start();
    let job = app.queue(&endless(&app).await).await;
    for _ in 0..3 {
        until_executing(&app, &job).await;
        signal(&app, "TERM");
        assert!(app.process.child.wait().unwrap().success());
        app.restart();
    }
    until_executing(&app, &job).await;
}

pub fn refusal(arguments: &[&str], data: &Path) -> String {
    let output = unskew().arg("serve").args(arguments).arg("--data-dir").arg(data).output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

#[tokio::test]
async fn a_directory_in_use_or_from_a_newer_version_is_refused() {
    let mut app = App::start();
    app.upload_keys("t", "1").await;
    assert!(refusal(&["--listen", "127.0.0.1:0"], &app.data()).contains("another unskew process"));

    app.process.kill();
    let database = sqlx::SqlitePool::connect_with(
        sqlx::sqlite::SqliteConnectOptions::new().filename(app.data().join("unskew.db")),
    )
    .await
    .unwrap();
    let later = "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time) VALUES (9999, 'later', 1, x'00', 0)";
    sqlx::query(later).execute(&database).await.unwrap();
    database.close().await;
    assert!(refusal(&["--listen", "127.0.0.1:0"], &app.data()).contains("newer version"));
    assert_eq!(app.stored("datasets"), 1);
}

#[tokio::test]
async fn a_service_with_a_full_disk_is_not_ready() {
    let mut limited = Command::new("sh");
    limited.args(["-c", "ulimit -f 800 && exec \"$0\" \"$@\"", env!("CARGO_BIN_EXE_unskew")]);
    let app = App::in_folder(tempfile::tempdir().unwrap(), &[], limited);
    app.get("/readyz").await.problem(503, "unavailable", &["disk is full"]);
    app.get("/healthz").await.json(200);
}

#[tokio::test]
async fn a_write_that_fails_for_space_fails_only_its_own_work() {
    // A limit on file size stands in for a full disk, and needs no privileges.
    let mut limited = Command::new("sh");
    limited.args(["-c", "ulimit -f 4000 && exec \"$0\" \"$@\"", env!("CARGO_BIN_EXE_unskew")]);
    let app = App::in_folder(tempfile::tempdir().unwrap(), &[], limited);
    let mut random = SmallRng::seed_from_u64(1);
    let noise: String = (0..400_000).map(|_| format!("{}\n", random.random::<i64>())).collect();
    let small = crate::files::gzip(format!("n\n{}", "1\n".repeat(10)).as_bytes());
    app.try_upload("big", noise).await.problem(507, "disk_full", &["disk is full"]);
    app.upload_keys("t", "1×700").await;
    app.fail(
        json!({"sql": "select random() a, random() b, random() c from t a join t b using (k)"}),
        "disk_full",
        &["Free space"],
    )
    .await;
    app.upload("after", small).await;
    eventually("nothing is left", async || {
        (app.stored("datasets"), app.stored("results"), app.stored("scratch")) == (2, 0, 0)
    })
    .await;
}

fn copy_folder(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &target);
        } else {
            std::fs::copy(entry.path(), target).unwrap();
        }
    }
}

/// Whether `now` still says all that `then` said.
fn includes(now: &Value, then: &Value) -> bool {
    match then {
        Value::Object(fields) => fields.iter().all(|(name, then)| now.get(name).is_some_and(|now| includes(now, then))),
        Value::Array(list) => now
            .as_array()
            .is_some_and(|now| now.len() == list.len() && now.iter().zip(list).all(|(now, then)| includes(now, then))),
        _ => now == then,
    }
}

/// Each fixture is a data directory that a release wrote, and the answers that it gave. They are
/// never regenerated; a new format adds a new one.
#[tokio::test]
async fn every_released_data_directory_opens_whole() {
    let fixtures: Vec<_> = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(!fixtures.is_empty());
    for fixture in fixtures {
        let folder = tempfile::tempdir().unwrap();
        copy_folder(&fixture.join("data"), &folder.path().join("data"));
        let app = App::in_folder(folder, &[], unskew());
        let recorded: Value = serde_json::from_slice(&std::fs::read(fixture.join("answers.json")).unwrap()).unwrap();
        for (path, then) in recorded["answers"].as_object().unwrap() {
            let reply = app.get(path).await;
            let now = if then.is_string() { reply.text().into() } else { reply.json(200) };
            assert!(includes(&now, then), "{path}\n now {now}\nthen {then}");
        }
        for path in items(&recorded["pages"]) {
            assert_eq!(app.get(path.as_str().unwrap()).await.status, 200, "{path}");
        }
        let logs = app.listed("/v1/event-logs", "id").await;
        assert_eq!(app.listed("/v1/applications", "runs").await.iter().map(number).sum::<f64>(), logs.len() as f64);
        let repeat = app
            .request(Method::POST, "/v1/jobs")
            .header("Idempotency-Key", "fixture")
            .json(&recorded["unfinished"]["spec"]);
        let job = app.finished(&serde_json::from_slice(&Reply::to(repeat).await.bytes).unwrap()).await;
        assert_eq!(job["id"], recorded["unfinished"]["id"]);
        assert_eq!(Value::from(app.rows(&job).await), recorded["unfinished"]["rows"]);
    }
}
