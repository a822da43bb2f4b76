//! The same jobs on a scheduler and two executors, all real processes on loopback.

use itertools::Itertools;
use rand::{SeedableRng, rngs::SmallRng};
use reqwest::Method;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    app::*,
    balance::{imbalance, workload},
    jobs::{endless, until_executing},
    reference::{assert_close, nested_loop_join, random_table, upload_table},
    sql::{QUERIES, events_and_users},
};

pub struct Cluster {
    pub app: App,
    executors: Vec<Process>,
    scheduler: Process,
    folder: TempDir,
}

impl Cluster {
    async fn start(executors: usize) -> Self {
        Self::with(executors, &[]).await
    }

    pub async fn with(executors: usize, flags: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let mut command = unskew();
        command.args(["scheduler", "--listen", "127.0.0.1:0"]);
        let scheduler = Process::start(command, &folder.path().join("scheduler.log"));
        let app = App::with(&[&["--cluster", &scheduler.address], flags].concat());
        let mut cluster = Self { app, executors: Vec::new(), scheduler, folder };
        for number in 0..executors {
            let mut command = unskew();
            command
                .args(["executor", "--slots", "2", "--scheduler", &cluster.scheduler.address, "--work-dir"])
                .arg(cluster.work_dir(number));
            cluster.executors.push(Process::start(command, &cluster.folder.path().join("executors.log")));
        }
        eventually("the executors register", async || items(&cluster.ask("executors").await).len() == executors).await;
        cluster
    }

    fn work_dir(&self, executor: usize) -> std::path::PathBuf {
        let path = self.folder.path().join(executor.to_string());
        std::fs::create_dir_all(&path).unwrap();
        path
    }

    /// Ballista's own REST API.
    async fn ask(&self, path: &str) -> Value {
        Reply::to(self.app.client.get(format!("http://{}/api/{path}", self.scheduler.address))).await.json(200)
    }

    async fn running_plans(&self) -> Vec<Value> {
        items(&self.ask("jobs").await).iter().filter(|job| job["status"] == "Running").cloned().collect()
    }
}

#[tokio::test]
async fn every_strategy_and_join_type_gives_the_embedded_answer() {
    let (cluster, embedded, mut random) = (Cluster::start(2).await, App::start(), SmallRng::seed_from_u64(4));
    let [left, right] = [120, 90].map(|rows| random_table(&mut random, rows));
    for app in [&cluster.app, &embedded] {
        upload_table(app, "l", &left).await;
        upload_table(app, "r", &right).await;
    }
    // One partition, and more than the cluster's four slots.
    for (kind, partitions) in JOIN_TYPES.into_iter().cartesian_product([1, 5]) {
        let spec = json!({"from": "l", "join": {"with": "r", "on": ["a", "b"], "type": kind}, "partitions": partitions, "seed": 1});
        let expected = embedded.answer(spec.clone()).await;
        assert_eq!(expected, nested_loop_join(&left, &right, kind));
        let job = cluster.app.run(with(spec, json!({"compare": JOIN_STRATEGIES[1..]}))).await;
        assert_eq!(sorted(cluster.app.rows(&job).await), expected, "{kind} in {partitions}");
        for run in &items(&cluster.app.report(&job, "partitions").await["runs"])[1..] {
            assert_eq!(run["stages"][0]["strategy"], run["run"]);
            assert_eq!(run["stages"][0]["broadcast_rows"].is_u64(), run["run"] == "broadcast");
        }
    }
    let functions =
        ["count", "count_distinct", "sum", "min", "max", "avg", "stddev", "median", "collect_list", "collect_set"];
    for (strategy, partitions) in AGGREGATE_STRATEGIES.into_iter().cartesian_product([1, 5]) {
        let measures = functions.map(|function| json!({"fn": function, "column": "w"}));
        let aggregate =
            json!({"group_by": ["a", "b"], "measures": measures, "strategy": strategy, "combine": partitions == 1});
        let spec = json!({"from": "r", "join": {"with": "l", "on": ["a", "b"], "type": "left"}, "aggregate": aggregate, "partitions": partitions});
        assert_close(&cluster.app.answer(spec.clone()).await, &embedded.answer(spec.clone()).await, &spec);
    }
}

#[tokio::test]
async fn sql_keeps_its_answer() {
    let cluster = Cluster::start(2).await;
    let oracle = events_and_users(&cluster.app).await;
    for (sql, _) in QUERIES {
        oracle.check(&cluster.app, sql, json!({"partitions": 5})).await;
    }
    assert_eq!(
        cluster.app.sql("select id from events where id < 3 order by id desc").await,
        [json!([2]), json!([1]), json!([0])]
    );
    cluster.app.fail(json!({"sql": "select 1 / (id - 5) from events"}), "query_failed", &["Divide by zero"]).await;
}

#[tokio::test]
async fn partitions_come_from_the_executors_tasks() {
    let cluster = Cluster::start(2).await;
    let app = &cluster.app;
    let job = app
        .run(with(workload(app, "one_hot").await, json!({"partitions": 16, "compare": ["none", "split_union"]})))
        .await;
    let report = app.report(&job, "partitions").await;
    let [auto, none, split_union] = items(&report["runs"]) else { panic!("{report}") };
    assert!(imbalance(auto, 16) <= 1.1 && imbalance(none, 16) > 7.0 && imbalance(split_union, 16) < 2.0);
    let partitions = items(&auto["stages"][0]["partitions"]);
    assert_eq!(partitions.iter().map(|partition| number(&partition["output_rows"])).sum::<f64>(), 200_000.0);
    let named =
        partitions.iter().map(|partition| partition["executor"].as_str().unwrap()).sorted().dedup().collect_vec();
    assert_eq!(named, cluster.executors.iter().map(|executor| &executor.address).sorted().collect_vec());

    let keys = app.report(&job, "keys").await;
    assert_eq!(
        app.get("/v1/datasets/one_hot_left/keys?column=k&partitions=16").await.json(200)["partition_rows"],
        keys["steps"][0]["inputs"][0]["partition_rows"]
    );
    for (partition, measured) in items(&none["stages"][0]["partitions"]).iter().enumerate() {
        assert_eq!(
            number(&measured["input_rows"]),
            items(&keys["steps"][0]["inputs"])
                .iter()
                .map(|input| number(&input["partition_rows"][partition]))
                .sum::<f64>()
        );
    }
}

#[tokio::test]
async fn an_executor_killed_mid_shuffle_costs_no_rows() {
    let mut cluster = Cluster::start(2).await;
    let spec = with(workload(&cluster.app, "full_outer").await, json!({"partitions": 24}));
    let expected = cluster.app.answer(with(spec.clone(), json!({"join": {"strategy": "none"}}))).await;

    let job = cluster.app.queue(&spec).await;
    until_executing(&cluster.app, &job).await;
    // By now both executors hold shuffle files that the join has yet to read.
    eventually("a side is shuffled", async || {
        cluster.running_plans().await.iter().any(|plan| number(&plan["completed_stages"]) >= 2.0)
    })
    .await;
    cluster.executors[0].kill();
    let job = cluster.app.finished(&job).await;
    assert_eq!(job["status"], "succeeded", "{}", job["error"]);
    assert!(sorted(cluster.app.rows(&job).await) == expected);

    let run = &cluster.app.report(&job, "partitions").await["runs"][0];
    assert!(imbalance(run, 24) <= 1.1);
    let output: f64 =
        items(&run["stages"][0]["partitions"]).iter().map(|partition| number(&partition["output_rows"])).sum();
    assert_eq!(output as usize, expected.len());
}

#[tokio::test]
async fn cancel_reaches_the_cluster() {
    let cluster = Cluster::start(1).await;
    let job = cluster.app.queue(&endless(&cluster.app).await).await;
    until_executing(&cluster.app, &job).await;
    eventually("the join runs", async || {
        cluster.running_plans().await.iter().any(|plan| number(&plan["completed_stages"]) >= 2.0)
    })
    .await;
    let path = job["links"]["self"].as_str().unwrap();
    eventually("progress shows it", async || number(&cluster.app.get(path).await.json(200)["progress"]) > 0.4).await;
    cluster.app.send(Method::POST, job["links"]["cancel"].as_str().unwrap()).await.json(200);
    eventually("the cluster stops", async || cluster.running_plans().await.is_empty()).await;
    // Its slots are free again.
    assert_eq!(cluster.app.sql("select count(*) from endless where k = 1").await, [json!([40_000])]);
}

#[tokio::test]
async fn a_missing_scheduler_or_executor_is_said() {
    let check = async |words: &str, kill: bool| {
        let mut cluster = Cluster::start(0).await;
        if kill {
            cluster.scheduler.kill();
        }
        assert_eq!(cluster.app.get("/healthz").await.status, 200);
        cluster.app.get("/readyz").await.problem(503, "cluster_unavailable", &[words]);
        cluster.app.fail(json!({"sql": "select 1"}), "cluster_unavailable", &[words]).await;
    };
    tokio::join!(check("no executors", false), check("No scheduler", true));
}

#[tokio::test]
async fn no_web_page_may_read_the_scheduler() {
    let cluster = Cluster::start(0).await;
    let request = cluster.app.client.get(format!("http://{}/api/jobs", cluster.scheduler.address));
    for origin in ["https://nightlies.apache.org", "http://localhost:8080"] {
        let reply = Reply::to(request.try_clone().unwrap().header("Origin", origin)).await;
        assert_eq!(reply.status, 200);
        assert!(reply.headers.get("access-control-allow-origin").is_none_or(|allowed| allowed == "none"), "{origin}");
    }
}

#[tokio::test]
async fn a_job_that_the_scheduler_has_lost_fails_with_the_cause() {
    let mut cluster = Cluster::start(1).await;
    let job = cluster.app.queue(&endless(&cluster.app).await).await;
    until_executing(&cluster.app, &job).await;
    eventually("the join runs", async || !cluster.running_plans().await.is_empty()).await;
    cluster.scheduler.kill();
    let error = cluster.app.finished(&job).await["error"].take();
    assert_eq!(error["code"], "cluster_unavailable");
    assert_mentions(&error, &["No scheduler answers"]);
}
