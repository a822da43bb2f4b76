//! `unskew sql`: advice for a query file, from a service that lasts for one command.

use std::{
    io::{IsTerminal, Write},
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, bail};
use clap::Args;
use serde_json::json;
use tokio::runtime::Handle;
use unskew_core::{
    error::{Error, Result},
    files,
    skew::report::advice::Advice,
};
use unskew_spark::{conf::Settings, query_file::QueryFile, terminal::with_flag_names};

use super::{
    Interrupted,
    local::{LocalService, Resources, hide_limits, named_path},
};
use crate::{
    config, process,
    service::{Service, store::JobRecord},
};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Args)]
#[command(mut_args = hide_limits)]
pub struct Flags {
    /// A query or a script in Spark SQL. Only its queries run, so nothing is written, to the file or to a table
    file: PathBuf,
    /// The dbt model that FILE was compiled from. The diff is then of that model
    #[arg(long, value_name = "MODEL.sql")]
    source: Option<PathBuf>,
    /// The Spark Connect server that has the query's tables: sc://HOST:PORT[/;token=…;use_ssl=true]. Other users can see a flag, but not the variable
    #[arg(long, env = "UNSKEW_SPARK", hide_env_values = true, value_name = "sc://HOST:PORT")]
    spark: Option<String>,
    /// That application's UI, such as http://driver:4040, so that --prove can measure its tasks
    #[arg(long, env = "UNSKEW_SPARK_UI", value_name = "URL")]
    spark_ui: Option<String>,
    /// In place of a Spark: a file or folder with one of the query's tables. Repeatable
    #[arg(long, value_name = "NAME=PATH", value_parser = named_path)]
    data: Vec<(String, PathBuf)>,
    /// The value of ${NAME} in the file. Repeatable
    #[arg(long, value_name = "NAME=VALUE", value_parser = named_value)]
    var: Vec<(String, String)>,
    /// A Spark setting that the job runs under. Repeatable
    #[arg(long, value_name = "NAME=VALUE", value_parser = named_value)]
    conf: Vec<(String, String)>,
    /// Run the query on Spark with and without the fix, and compare the rows and the times
    #[arg(long, conflicts_with = "data")]
    prove: bool,
    /// Print the advice as JSON, in place of the diff
    #[arg(long)]
    json: bool,
    /// With `any`, the patch lists no keys, and finds the hot ones in each run [default: listed]
    #[arg(long, value_parser = ["listed", "any"])]
    keys: Option<String>,
    /// With --spark: probe only this share of each large table, such as 0.05. The figures are then estimates
    #[arg(long, value_name = "SHARE", conflicts_with = "data")]
    sample: Option<f64>,
    /// With --spark: an event log of this query. Only the steps that lost time there are probed
    #[arg(long, value_name = "PATH", conflicts_with = "data")]
    event_log: Option<PathBuf>,
    /// With --spark: force a strategy, such as grid, in the steps that know it
    #[arg(long)]
    strategy: Option<String>,
    /// Plan for this many shuffle partitions [default: spark.sql.shuffle.partitions]
    #[arg(long, value_parser = config::positive)]
    partitions: Option<usize>,
    /// The largest table to advise broadcasting, such as 64MiB. 0 rules broadcasts out [default: 128MiB]
    #[arg(long, value_name = "SIZE", value_parser = config::size)]
    broadcast_limit: Option<u64>,
    /// Makes the probes' samples repeatable
    #[arg(long)]
    seed: Option<u64>,
    #[command(flatten)]
    pub resources: Resources,
}

fn named_value(text: &str) -> Result<(String, String), String> {
    let pair = text.split_once('=').filter(|(name, _)| !name.is_empty());
    pair.map(|(name, value)| (name.into(), value.into()))
        .ok_or_else(|| "give a name and a value, as in NAME=VALUE".into())
}

/// Waits for a job to end. Meanwhile it says what the job is doing: in place on a terminal, and else line by line.
async fn wait_with_progress(service: &Service, mut job: JobRecord) -> Result<JobRecord> {
    let is_terminal = std::io::stderr().is_terminal();
    let start = Instant::now();
    let mut shown = String::new();
    while !job.status.has_ended() {
        job = service.wait_for_job(&job.id, PROGRESS_INTERVAL).await?;
        let activity = service.board.running(&job.id).map(|live| live.progress().activity).unwrap_or_default();
        if activity.is_empty() || job.status.has_ended() {
            continue;
        }
        let line = format!("unskew: {activity} ({} s)", start.elapsed().as_secs());
        if is_terminal {
            eprint!("\r\x1b[K{line}");
        } else if activity != shown {
            eprintln!("{line}");
        }
        shown = activity;
    }
    if is_terminal && !shown.is_empty() {
        eprint!("\r\x1b[K");
    }
    Ok(job)
}

async fn advice_for(service: &Arc<Service>, spec: &serde_json::Value) -> Result<Advice> {
    let job = service.clone().submit(&serde_json::to_vec(spec)?, None).await?;
    let job = wait_with_progress(service, job).await?;
    job.error.clone().map_or(Ok(()), Err)?;
    let job_warnings = job.warnings.clone();
    let advice = service.clone().advice(job).await;
    // The job says in a warning why it has no advice, or why its proof did not run.
    let mut advice =
        advice.map_err(|error| Error { detail: job_warnings.last().cloned().unwrap_or(error.detail), ..error })?;
    advice.warnings.extend(job_warnings.into_iter().filter(|warning| warning.starts_with("The comparison with")));
    Ok(advice)
}

impl Flags {
    fn job_spec(&self, file: &QueryFile) -> serde_json::Value {
        let mut spec = json!({
            "sql": file.sql(),
            "dialect": "spark",
            "engine": self.data.is_empty().then_some("spark"),
            "variables": Settings::from_iter(self.var.iter().cloned().chain(file.variables())),
            "spark_conf": Settings::from_iter(self.conf.clone()),
            "keys": self.keys,
            "sample": self.sample,
            "strategy": self.strategy,
            "partitions": self.partitions,
            "seed": self.seed,
            "dry_run": !self.prove,
            "compare": Vec::from_iter(self.prove.then_some("none")),
            "keep_result": false,
        });
        if let Some(limit) = self.broadcast_limit {
            spec["broadcast_limit"] = limit.into();
        }
        spec
    }

    pub async fn run(self, work: &Handle) -> anyhow::Result<()> {
        let file = QueryFile::read_with_source(&self.file, self.source.as_deref())?;
        if self.data.is_empty() && self.spark.is_none() {
            bail!("Say where the query's tables are, with --spark sc://HOST:PORT or with --data NAME=PATH for each.");
        }
        let mut spec = self.job_spec(&file);
        // --data wins over a Spark that the environment names.
        let spark = self.spark.filter(|_| self.data.is_empty()).map(|address| (address, self.spark_ui));
        let local = LocalService::open(self.resources, &self.data, spark, work).await?;
        let service = &local.service;
        let stop_signal = process::stop_requested()?;
        let worker = tokio::spawn(service.clone().work_on_jobs());
        let advise = async {
            local.add_tables().await?;
            if let Some(path) = &self.event_log {
                spec["event_log"] = service.clone().add_event_log(None, files::list(path)?, ()).await?.id.into();
            }
            let advice = advice_for(service, &spec).await;
            advice
                .map_err(|error| anyhow!(with_flag_names(&error.detail)))
                .with_context(|| self.source.as_ref().unwrap_or(&self.file).display().to_string())
        };
        let advice = tokio::select! {
            advice = advise => advice,
            () = stop_signal => Err(Interrupted.into()),
        };
        // The worker interrupts the query on Spark, and closes the job's session there.
        service.stopping.cancel();
        worker.await?;
        let output = file.output(&advice?, self.json, std::io::stdout().is_terminal())?;
        eprintln!("{}", output.stderr);
        // A reader such as `head` may leave early.
        match std::io::stdout().write_all(output.stdout.as_bytes()) {
            Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error).context("cannot write the diff"),
            _ => Ok(()),
        }
    }
}
