//! `unskew log`: the service's own diagnosis, in a data directory that lasts for one command.

use std::{
    cell::Cell,
    io::{IsTerminal, Write},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use askama::Template;
use clap::Args;
use itertools::Itertools;
use tokio::runtime::Handle;
use unskew_core::{files, words};
use unskew_eventlog::{
    report::{MAX_STAGES_LISTED, Overview},
    terminal_report,
};

use crate::{
    config::{self, Config, Limits},
    ingest::{Part, options::Options},
    pages::event_log::LogPage,
    service::{Service, store::DatasetRecord},
};

#[derive(Args)]
#[command(mut_args = |flag: clap::Arg| { let is_idle = flag.get_help_heading() == Some("Limits"); flag.hide(is_idle) })]
pub struct Flags {
    /// The log: a file, a rolled folder, or the History Server's zip
    path: PathBuf,
    /// A file or folder with a table that the job read, in which to find the hot keys. Repeatable
    #[arg(long, value_name = "NAME=PATH", value_parser = named_path)]
    data: Vec<(String, PathBuf)>,
    /// Also write the report as one HTML page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Memory for the work, such as 4GiB [default: half of the machine's or cgroup's]
    #[arg(long, env = "UNSKEW_MEMORY_LIMIT", value_parser = config::memory)]
    pub memory_limit: Option<u64>,
    #[command(flatten, next_help_heading = "Limits")]
    limits: Limits,
}

fn named_path(text: &str) -> Result<(String, PathBuf), String> {
    let (name, path) =
        text.split_once('=').ok_or("give the table's name and its path, as in orders=data/orders.parquet")?;
    Ok((name.into(), path.into()))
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

/// Parquet is read in place, which also gives it the columns in its folders' names.
async fn dataset(service: &Arc<Service>, name: &str, path: &Path) -> anyhow::Result<DatasetRecord> {
    service.check_dataset_name(name).await?;
    let parts = files::list(path)?.into_iter().map(Part::from).collect_vec();
    let is_binary =
        |part: &Part| part.path.extension().is_some_and(|own| own == "parquet" || own == "orc" || own == "avro");
    if parts.iter().any(is_binary) {
        return Ok(service
            .clone()
            .register_dataset(name.into(), path.to_string_lossy().into(), Options::default())
            .await?);
    }
    Ok(service.clone().add_dataset(name.into(), parts, Options::default(), service.files.scratch()?).await?)
}

impl Flags {
    pub async fn run(self, work: &Handle) -> anyhow::Result<()> {
        let folder = tempfile::Builder::new().prefix("unskew-log-").tempdir()?;
        let whole = |(name, path): &(String, PathBuf)| {
            anyhow::Ok((name.clone(), path.canonicalize().with_context(|| format!("cannot read {}", path.display()))?))
        };
        let data: Vec<(String, PathBuf)> = self.data.iter().map(whole).try_collect()?;
        let roots = data.iter().map(|(_, path)| path.to_string_lossy().into()).collect();
        let service =
            Service::open(Config::local(folder.path().into(), roots, self.memory_limit, self.limits), work.clone())
                .await?;
        let files = files::list(&self.path)?;
        let total = files.iter().filter_map(|part| part.path.metadata().ok()).map(|file| file.len()).sum();
        let (log, mut datasets) = (service.clone().add_event_log(None, files, (), progress(total)).await?, Vec::new());
        if std::io::stderr().is_terminal() {
            eprint!("\x1b[K");
        }
        for (name, path) in &data {
            datasets.push(dataset(&service, name, path).await.with_context(|| format!("--data {name}"))?);
        }
        let page = LogPage::load(&service, &log.id, service.name_keys(&log, &datasets).await?).await?;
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
