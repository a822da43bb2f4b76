//! `unskew log` and `unskew compare`. One log gets the service's own diagnosis, in a data directory that lasts for one
//! command.

use std::{
    cell::Cell,
    io::{IsTerminal, Write},
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::Context;
use askama::Template;
use clap::Args;
use tokio::runtime::Handle;
use unskew_core::{files, words};
use unskew_eventlog::{
    compare::Comparison,
    report::{Diagnosis, MAX_STAGES_LISTED, Overview},
    survey::{self, Survey},
    terminal_report,
};

use super::{
    OverTheLimit,
    local::{LocalService, Resources, hide_limits, named_path},
};
use crate::{http::EventLog, pages::event_log::LogPage};

#[derive(Args)]
#[command(mut_args = hide_limits)]
pub struct Flags {
    /// A log (a file, a rolled folder, or the History Server's zip), or a folder of logs. Several are ranked
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Print the diagnosis or the ranking as JSON
    #[arg(long)]
    json: bool,
    /// Exit with status 3 if a run lost more than this to skew, such as 10m
    #[arg(long, value_name = "DURATION", value_parser = survey::parse_limit)]
    fail_over: Option<Duration>,
    /// A file or folder with a table that the job read, in which to find the hot keys. Repeatable
    #[arg(long, value_name = "NAME=PATH", value_parser = named_path)]
    data: Vec<(String, PathBuf)>,
    /// Also write the report as one HTML page. Of several logs, this and --data are for the run that lost the most
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    pub resources: Resources,
}

#[derive(Args)]
#[command(mut_args = hide_limits)]
pub struct CompareFlags {
    /// The log of a run before the fix
    before: PathBuf,
    /// The log of a run of the same job after it
    after: PathBuf,
    /// Print the comparison as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    pub resources: Resources,
}

/// A reader such as `head` may leave early, so a failure to write is ignored.
fn print(text: &str) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    print(&words::json_for_terminal(&serde_json::to_string_pretty(value)?));
    Ok(())
}

/// Reports on standard error once reading has taken a while: in place on a terminal, and else line by line.
fn progress(total: u64) -> impl Fn(u64) -> unskew_core::error::Result<()> {
    let is_terminal = std::io::stderr().is_terminal();
    let pause = Duration::from_millis(if is_terminal { 200 } else { 2000 });
    let (read, shown) = (Cell::new(0), Cell::new(Instant::now()));
    move |bytes| {
        read.set(read.get() + bytes);
        if shown.get().elapsed() > pause {
            let percent = (read.get() * 100 / total.max(1)).min(100);
            eprint!("Read {percent}% of {}{}", words::size(total), if is_terminal { "\r" } else { "\n" });
            shown.set(Instant::now());
        }
        Ok(())
    }
}

impl Flags {
    /// Names the keys in `--data`, writes `--html`, and prints the report if `is_printed`.
    async fn report(self, diagnosis: Diagnosis, is_printed: bool, work: &Handle) -> anyhow::Result<()> {
        let local = LocalService::open(self.resources, &self.data, None, work).await?;
        let service = &local.service;
        let log = service.store_event_log(None, diagnosis, None).await?;
        let datasets = local.add_tables().await?;
        let page = LogPage::load(service, &log.id, service.name_keys(&log, &datasets).await?).await?;
        if let Some(file) = &self.html {
            std::fs::write(file, page.render()?).with_context(|| format!("cannot write {}", files::shown(file)))?;
        }
        let mut log = page.log;
        log.overview = Overview { warnings: page.warnings, ..log.overview };
        if is_printed && self.json {
            print_json(&EventLog::of(log, service, MAX_STAGES_LISTED).await?)?;
        } else if is_printed {
            let stages = service.store.worst_stages(&log.id, MAX_STAGES_LISTED).await?;
            let name_the_key = "To name the key, add --data NAME=PATH, or run this on Spark:";
            print(&terminal_report(log.title(), &log.overview, &stages, name_the_key));
        }
        Ok(())
    }

    pub async fn run(self, work: &Handle) -> anyhow::Result<()> {
        let paths = self.paths.clone();
        let limits = self.resources.limits_of_reading();
        let survey = work.spawn_blocking(move || {
            let logs = survey::find_logs(&paths)?;
            Survey::of(&paths, &logs, limits, &progress(survey::total_bytes(&logs)?))
        });
        let survey = survey.await??;
        if std::io::stderr().is_terminal() {
            eprint!("\x1b[K");
        }
        let excess = self.fail_over.and_then(|limit| survey.excess_over(limit));
        let unread = survey.missing_log(self.fail_over.is_some());
        match &survey.ranking {
            Some(ranking) if self.json => print_json(ranking)?,
            Some(ranking) => print(&ranking.text()),
            None => {}
        }
        if survey.ranking.is_none() || self.html.is_some() || !self.data.is_empty() {
            let is_printed = survey.ranking.is_none() || !self.json;
            self.report(survey.diagnosis, is_printed, work).await?;
        }
        match (excess, unread) {
            (Some(excess), _) => Err(OverTheLimit(excess).into()),
            (None, Some(unread)) => Err(anyhow::Error::msg(unread)),
            (None, None) => Ok(()),
        }
    }
}

impl CompareFlags {
    pub async fn run(self, work: &Handle) -> anyhow::Result<()> {
        let limits = self.resources.limits_of_reading();
        let compare = move || Comparison::of_paths([&self.before, &self.after], limits, &|_| Ok(()));
        let comparison = work.spawn_blocking(compare).await??;
        if self.json {
            return print_json(&comparison);
        }
        print(&comparison.text());
        Ok(())
    }
}
