//! Starts the binary on a free port with a data directory of its own.

use std::{
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use reqwest::{Client, Method, RequestBuilder, header::HeaderMap};
use serde_json::{Value, json};
use tempfile::TempDir;

pub const JOIN_STRATEGIES: [&str; 7] =
    ["auto", "none", "repartition", "broadcast", "split_union", "salt_replicate", "grid"];
pub const JOIN_TYPES: [&str; 6] = ["inner", "left", "right", "full", "semi", "anti"];
pub const AGGREGATE_STRATEGIES: [&str; 4] = ["auto", "none", "repartition", "two_phase"];

/// The binary, with none of the caller's settings.
pub fn unskew() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_unskew"));
    for (name, _) in std::env::vars()
        .filter(|(name, _)| name.starts_with("UNSKEW_") || name.starts_with("AWS_") || name == "RUST_LOG")
    {
        command.env_remove(name);
    }
    command
}

/// A process that is killed when this is dropped.
pub struct Process {
    pub child: Child,
    /// The last word of its first line of output.
    pub address: String,
}

impl Process {
    pub fn start(mut command: Command, log: &Path) -> Self {
        let stderr = std::fs::File::options().create(true).append(true).open(log).unwrap();
        let mut child = command.stdout(Stdio::piped()).stderr(stderr).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        let address = line.split_whitespace().last().unwrap_or_default().to_owned();
        let process = Self { child, address };
        assert!(!process.address.is_empty(), "it did not start: {}", std::fs::read_to_string(log).unwrap());
        process
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

pub struct App {
    pub process: Process,
    pub client: Client,
    pub folder: TempDir,
    flags: Vec<String>,
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub bytes: Vec<u8>,
}

impl Reply {
    pub async fn to(request: RequestBuilder) -> Self {
        Self::try_to(request).await.unwrap()
    }

    pub async fn try_to(request: RequestBuilder) -> reqwest::Result<Self> {
        let response = request.send().await?;
        Ok(Self {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            bytes: response.bytes().await?.into(),
        })
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes).into()
    }

    #[track_caller]
    pub fn json(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text());
        serde_json::from_slice(&self.bytes).unwrap()
    }

    /// Asserts a problem whose detail has all of `words`.
    #[track_caller]
    pub fn problem(&self, status: u16, code: &str, words: &[&str]) -> Value {
        let problem = self.json(status);
        assert_eq!(self.headers["content-type"], "application/problem+json");
        assert_eq!(problem["code"], code, "{problem}");
        assert_mentions(&problem["detail"], words);
        problem
    }
}

#[track_caller]
pub fn assert_mentions(value: &Value, words: &[&str]) {
    let text = value.as_str().map_or_else(|| value.to_string(), Into::into);
    for word in words {
        assert!(text.contains(word), "{word:?} is not in {text}");
    }
}

pub fn items(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is no list"))
}

pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

/// Rows in an order of their own, for comparing as multisets.
pub fn sorted(mut rows: Vec<Value>) -> Vec<Value> {
    rows.sort_by_cached_key(Value::to_string);
    rows
}

/// Waits for something that a process does in its own time.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !holds().await {
        assert!(start.elapsed() < Duration::from_secs(300), "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

impl App {
    pub fn start() -> Self {
        Self::with(&[])
    }

    pub fn with(flags: &[&str]) -> Self {
        Self::in_folder(TempDir::new().unwrap(), flags, unskew())
    }

    pub fn in_folder(folder: TempDir, flags: &[&str], command: Command) -> Self {
        let flags: Vec<String> = flags.iter().map(|&flag| flag.into()).collect();
        Self {
            process: Self::serve(folder.path(), &flags, command),
            client: Client::builder().no_proxy().build().unwrap(),
            folder,
            flags,
        }
    }

    fn serve(folder: &Path, flags: &[String], mut command: Command) -> Process {
        command.args(["serve", "--listen", "127.0.0.1:0", "--data-dir"]).arg(folder.join("data")).args(flags);
        Process::start(command, &folder.join("log"))
    }

    /// The processes that the service has started, and not yet reaped.
    pub fn children(&self) -> Vec<u32> {
        let parent = format!("\nPPid:\t{}\n", self.process.child.id());
        let ids =
            std::fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        ids.filter(|id| std::fs::read_to_string(format!("/proc/{id}/status")).is_ok_and(|own| own.contains(&parent)))
            .collect()
    }

    /// As after `kill -9`.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = Self::serve(self.folder.path(), &self.flags, unskew());
    }

    pub fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// How many entries one of the data directory's folders has.
    pub fn stored(&self, folder: &str) -> usize {
        std::fs::read_dir(self.data().join(folder)).unwrap().count()
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.client.request(method, format!("{}{path}", self.process.address))
    }

    pub async fn send(&self, method: Method, path: &str) -> Reply {
        Reply::to(self.request(method, path)).await
    }

    pub async fn get(&self, path: &str) -> Reply {
        self.send(Method::GET, path).await
    }

    /// `name` may go on with `&option=value`.
    pub async fn try_upload(&self, name: &str, body: impl Into<Vec<u8>>) -> Reply {
        Reply::to(self.request(Method::POST, &format!("/v1/datasets?name={name}")).body(body.into())).await
    }

    pub async fn upload(&self, name: &str, body: impl Into<Vec<u8>>) -> Value {
        self.try_upload(name, body).await.json(201)
    }

    /// A table with the key column `k` and a column `{name}_row`. `1×900` is 900 rows of key 1.
    pub async fn upload_keys(&self, name: &str, keys: &str) -> Value {
        let runs = keys.split(',').filter(|run| !run.is_empty()).flat_map(|run| -> Vec<String> {
            match (run.split_once('×'), run.split_once("..")) {
                (Some((key, count)), _) => vec![key.into(); count.parse().unwrap()],
                (_, Some((first, last))) => {
                    (first.parse::<i64>().unwrap()..=last.parse().unwrap()).map(|key| key.to_string()).collect()
                }
                _ => vec![run.into()],
            }
        });
        let rows: String = runs.enumerate().map(|(row, key)| format!("{},{row}\n", key.replace("null", ""))).collect();
        self.upload(name, format!("k,{name}_row\n{rows}")).await
    }

    pub async fn submit(&self, spec: &Value) -> Reply {
        Reply::to(self.request(Method::POST, "/v1/jobs").json(spec)).await
    }

    /// Submits a job without waiting for it.
    pub async fn queue(&self, spec: &Value) -> Value {
        self.submit(spec).await.json(202)
    }

    pub async fn finished(&self, job: &Value) -> Value {
        loop {
            let job = Reply::to(
                self.request(Method::GET, job["links"]["self"].as_str().unwrap()).header("Prefer", "wait=60"),
            )
            .await
            .json(200);
            if !job["finished_at"].is_null() {
                return job;
            }
        }
    }

    /// Runs a job that must succeed, with every comparison agreeing.
    pub async fn run(&self, spec: Value) -> Value {
        let job = self.finished(&self.queue(&spec).await).await;
        assert_eq!(job["status"], "succeeded", "{spec}\n{}", job["error"]);
        if spec.get("compare").is_some() {
            for run in items(&self.report(&job, "partitions").await["runs"]) {
                assert_eq!(run["same_result"], true, "{spec}\n{} {}", run["run"], run["error"]);
            }
        }
        job
    }

    /// Runs a job that must fail, and gives it.
    pub async fn fail(&self, spec: Value, code: &str, words: &[&str]) -> Value {
        let job = self.finished(&self.queue(&spec).await).await;
        assert_eq!(job["error"]["code"], code, "{job}");
        assert_eq!(job["status"], "failed");
        assert_mentions(&job["error"]["detail"], words);
        job
    }

    /// `route` may go on with a query.
    pub async fn of_job(&self, job: &Value, route: &str) -> Reply {
        self.get(&format!("{}/{route}", job["links"]["self"].as_str().unwrap())).await
    }

    pub async fn report(&self, job: &Value, route: &str) -> Value {
        self.of_job(job, route).await.json(200)
    }

    /// The result, each row a list of values.
    pub async fn rows(&self, job: &Value) -> Vec<Value> {
        let reply = self.of_job(job, "result?format=jsonl").await;
        assert_eq!(reply.status, 200, "{}", reply.text());
        reply.text().lines().map(|line| values(&serde_json::from_str(line).unwrap())).collect()
    }

    pub async fn answer(&self, spec: Value) -> Vec<Value> {
        sorted(self.rows(&self.run(spec).await).await)
    }

    pub async fn sql(&self, sql: &str) -> Vec<Value> {
        self.rows(&self.run(json!({"sql": sql})).await).await
    }

    pub async fn preview(&self, name: &str) -> Vec<Value> {
        items(&self.get(&format!("/v1/datasets/{name}/rows?limit=1000")).await.json(200)["rows"])
            .iter()
            .map(values)
            .collect()
    }
}

fn values(row: &Value) -> Value {
    row.as_object().unwrap().values().cloned().collect()
}

/// `name:type` for each column of a dataset or result.
pub fn columns(table: &Value) -> Vec<String> {
    items(&table["columns"])
        .iter()
        .map(|column| format!("{}:{}", column["name"].as_str().unwrap(), column["type"].as_str().unwrap()))
        .collect()
}

/// A join of two tables made by `upload_keys`.
pub fn join(left: &str, right: &str, kind: &str, strategy: &str) -> Value {
    json!({"from": left, "join": {"with": right, "on": ["k"], "type": kind, "strategy": strategy}})
}

/// `spec` with the fields of `more`, merged at every depth.
pub fn with(mut spec: Value, more: Value) -> Value {
    for (name, value) in more.as_object().unwrap() {
        spec[name] = if spec[name].is_object() { with(spec[name].take(), value.clone()) } else { value.clone() };
    }
    spec
}
