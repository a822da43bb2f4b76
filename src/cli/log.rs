//! `unskew log`: the service's own diagnosis, in a data directory that lasts for one command.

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
    report::{MAX_STAGES_LISTED, Overview},
    terminal_report,
};

use super::local::{LocalService, Resources, hide_limits, named_path};
use crate::pages::event_log::LogPage;

#[derive(Args)]
#[command(mut_args = hide_limits)]
pub struct Flags {
    /// The log: a file, a rolled folder, or the History Server's zip
    path: PathBuf,
    /// A file or folder with a table that the job read, in which to find the hot keys. Repeatable
    #[arg(long, value_name = "NAME=PATH", value_parser = named_path)]
    data: Vec<(String, PathBuf)>,
    /// Also write the report as one HTML page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    pub resources: Resources,
}

/// Reports on standard error once reading has taken a while: in place on a terminal, and else line by line.
fn progress(total: u64) -> impl Fn(u64) {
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
    }
}

impl Flags {
    pub async fn run(self, work: &Handle) -> anyhow::Result<()> {
        let local = LocalService::open(self.resources, &self.data, None, work).await?;
        let service = &local.service;
        let files = files::list(&self.path)?;
        let progress = progress(files::total_bytes(&files)?);
        let log = service.clone().add_event_log(None, files, (), progress).await?;
        if std::io::stderr().is_terminal() {
            eprint!("\x1b[K");
        }
        let datasets = local.add_tables().await?;
        let page = LogPage::load(service, &log.id, service.name_keys(&log, &datasets).await?).await?;
        let overview = Overview { warnings: page.warnings.clone(), ..page.log.overview.clone() };
        let stages = service.store.worst_stages(&log.id, MAX_STAGES_LISTED).await?;
        let name_the_key = "To name the key, add --data NAME=PATH, or run this on Spark:";
        // A reader such as `head` may leave early.
        let _ = writeln!(std::io::stdout(), "{}", terminal_report(log.title(), &overview, &stages, name_the_key));
        if let Some(file) = &self.html {
            std::fs::write(file, page.render()?).with_context(|| format!("cannot write {}", file.display()))?;
        }
        Ok(())
    }
}
