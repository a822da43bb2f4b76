//! The command line.

mod local;
mod log;
mod sql;

use std::{io::IsTerminal, process::ExitCode};

use clap::{Parser, Subcommand, ValueEnum};
use tracing_subscriber::EnvFilter;
use unskew_core::words;
use unskew_eventlog::survey;

use crate::{
    allocator,
    config::Config,
    demo, http,
    native::{
        engine::functions::limit_values_to,
        nodes::{ExecutorFlags, SchedulerFlags},
    },
    process,
    service::query_process,
};

/// Finds the hot keys in a join or aggregate, runs the fix, and shows the partitions before and after
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How logs are written to standard error. RUST_LOG sets their level
    #[arg(long, global = true, env = "UNSKEW_LOG_FORMAT", default_value = "text")]
    log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Subcommand)]
enum Command {
    /// Run the service
    Serve(Config),
    /// Serve, upload skewed tables, run a compared job, and print the partitions before and after
    Demo {
        /// Stop after printing
        #[arg(long)]
        exit: bool,
        #[command(flatten)]
        config: Config,
    },
    /// Find the skew in a Spark SQL file, and print the fix as a diff, with no service running
    Sql(sql::Flags),
    /// Diagnose a Spark event log, or rank the jobs of many, with no service running
    Log(log::Flags),
    /// Compare the event logs of two runs of a job, to see whether a fix worked
    Compare(log::CompareFlags),
    /// Run a Ballista scheduler
    Scheduler(SchedulerFlags),
    /// Run a Ballista executor
    Executor(ExecutorFlags),
    /// Print the OpenAPI document
    Openapi,
    /// Plan and run queries for the service that started this process
    #[command(name = query_process::SUBCOMMAND, hide = true)]
    RunQueries { memory_limit: u64, cached_profiles: usize },
}

impl Command {
    fn memory_limit(&self) -> Option<u64> {
        match self {
            Self::Serve(config) | Self::Demo { config, .. } => config.memory_limit,
            Self::Executor(flags) => flags.memory_limit,
            Self::Log(flags) => flags.resources.memory_limit,
            Self::Compare(flags) => flags.resources.memory_limit,
            Self::Sql(flags) => flags.resources.memory_limit,
            Self::RunQueries { memory_limit, .. } => Some(*memory_limit),
            Self::Scheduler(_) | Self::Openapi => None,
        }
    }
}

/// The user has stopped the command.
#[derive(Debug)]
struct Interrupted;

impl Interrupted {
    /// What shells give a command that Ctrl-C has ended.
    const EXIT_STATUS: u8 = 130;
}

impl std::fmt::Display for Interrupted {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("interrupted")
    }
}

impl std::error::Error for Interrupted {}

/// Skew cost more than `--fail-over`. The text says how much.
#[derive(Debug)]
struct OverTheLimit(String);

impl std::fmt::Display for OverTheLimit {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for OverTheLimit {}

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let level = match cli.command {
        Command::Serve(_) => "warn,unskew=info",
        // A job that fails is this command's own error, and is told once.
        Command::Sql(_) => "error",
        _ => "warn",
    };
    let logs = tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_from_default_env().unwrap_or_else(|_| level.into()))
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .log_internal_errors(false);
    match cli.log_format {
        LogFormat::Text => logs.init(),
        LogFormat::Json => logs.json().flatten_event(true).with_span_list(false).init(),
    }
    match run(cli.command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<Interrupted>() => ExitCode::from(Interrupted::EXIT_STATUS),
        Err(error) => {
            eprintln!("unskew: {}", words::for_terminal(&format!("{error:#}")));
            if error.is::<OverTheLimit>() { ExitCode::from(survey::OVER_THE_LIMIT) } else { ExitCode::FAILURE }
        }
    }
}

fn run(command: Command) -> anyhow::Result<()> {
    process::prepare();
    let memory_limit = command.memory_limit().unwrap_or_else(process::default_memory_limit);
    allocator::release_in_background(memory_limit)?;
    limit_values_to(memory_limit / 4);
    let (io, work) = (process::runtime("io").build()?, process::work_runtime()?);
    let outcome = io.block_on(async {
        match command {
            Command::Serve(config) => {
                http::Server::start(config, work.handle()).await?.run(std::future::pending()).await
            }
            Command::Demo { exit, config } => demo::run(config, exit, work.handle()).await,
            Command::Log(flags) => flags.run(work.handle()).await,
            Command::Compare(flags) => flags.run(work.handle()).await,
            Command::Sql(flags) => flags.run(work.handle()).await,
            Command::Scheduler(flags) => flags.run().await,
            Command::Executor(flags) => flags.run().await,
            Command::RunQueries { cached_profiles, .. } => {
                query_process::child::serve(cached_profiles, work.handle()).await
            }
            Command::Openapi => {
                println!("{}", http::document().to_pretty_json()?);
                Ok(())
            }
        }
    });
    // A conversion in progress has nothing acknowledged, and is swept at the next start.
    work.shutdown_background();
    io.shutdown_background();
    outcome
}
