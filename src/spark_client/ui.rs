//! Reads a run's tasks from Spark's UI. Connect itself gives only totals.

use std::time::{Duration, Instant};

use anyhow::Context;
use serde_json::Value;
use unskew_core::skew::report::partitions::Partition;
use unskew_spark::partitions::SparkStage;

const TIMEOUT: Duration = Duration::from_secs(30);
/// The UI hears of a job's end a little after its client.
const CATCH_UP: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(100);
const MAX_TASKS: usize = 200_000;

pub struct Ui {
    base: String,
    client: reqwest::Client,
}

fn count(value: &Value) -> u64 {
    value.as_u64().unwrap_or(0)
}

fn task(number: usize, task: &Value) -> Partition {
    let metrics = &task["taskMetrics"];
    let shuffle = &task["taskMetrics"]["shuffleReadMetrics"];
    Partition {
        partition: number,
        input_rows: count(&shuffle["recordsRead"]) + count(&metrics["inputMetrics"]["recordsRead"]),
        input_bytes: ["localBytesRead", "remoteBytesRead"].iter().map(|name| count(&shuffle[name])).sum::<u64>()
            + count(&metrics["inputMetrics"]["bytesRead"]),
        output_rows: 0,
        time_ms: (count(&metrics["executorCpuTime"]) / 1000) as f64 / 1e3,
        executor: task["executorId"].as_str().map(Into::into),
    }
}

impl Ui {
    pub fn new(url: &str) -> anyhow::Result<Self> {
        let parsed = url::Url::parse(url).ok().filter(|url| url.scheme().starts_with("http"));
        let parsed = parsed.context("--spark-ui must be a URL such as http://driver:4040")?;
        // The client serves two runtimes, and a pooled connection belongs to the one that made it.
        let client = reqwest::Client::builder().no_proxy().pool_max_idle_per_host(0).timeout(TIMEOUT).build()?;
        Ok(Self { base: format!("{}/api/v1/applications", parsed.as_str().trim_end_matches('/')), client })
    }

    async fn list(&self, path: &str) -> Result<Vec<Value>, String> {
        let answer =
            async { self.client.get(format!("{}{path}", self.base)).send().await?.error_for_status()?.json().await };
        answer.await.map_err(|error| error.without_url().to_string())
    }

    /// The stages that ran for the jobs with this tag, in order.
    pub async fn stages(&self, tag: &str) -> Result<Vec<SparkStage>, String> {
        let applications = self.list("").await?;
        let application =
            applications.first().and_then(|first| first["id"].as_str()).ok_or("it lists no application")?;
        let has_tag = |job: &Value| {
            job["jobTags"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(Value::as_str)
                .any(|job_tag| job_tag.ends_with(tag))
        };
        let start = Instant::now();
        let jobs = loop {
            tokio::time::sleep(PAUSE).await;
            let jobs: Vec<Value> =
                self.list(&format!("/{application}/jobs")).await?.into_iter().filter(has_tag).collect();
            if !jobs.is_empty() && jobs.iter().all(|job| job["status"] != "RUNNING") {
                break jobs;
            }
            if start.elapsed() > if jobs.is_empty() { CATCH_UP / 5 } else { CATCH_UP } {
                return Err("it shows no finished Spark job for this run".into());
            }
        };
        let ids: Vec<u64> =
            jobs.iter().flat_map(|job| job["stageIds"].as_array().into_iter().flatten().map(count)).collect();
        let mut stages = Vec::new();
        for stage in self.list(&format!("/{application}/stages?status=complete")).await?.iter().rev() {
            let id = count(&stage["stageId"]);
            let attempt = count(&stage["attemptId"]);
            if ids.contains(&id) {
                let mut tasks = self
                    .list(&format!("/{application}/stages/{id}/{attempt}/taskList?status=success&length={MAX_TASKS}"))
                    .await?;
                tasks.sort_by_key(|task| count(&task["index"]));
                let tasks = tasks.iter().enumerate().map(|(number, fields)| task(number, fields)).collect();
                stages.push(SparkStage { id, shuffled_rows: count(&stage["shuffleReadRecords"]), tasks });
            }
        }
        stages.sort_by_key(|stage| stage.id);
        Ok(stages)
    }
}
