//! `unskew log`: the service's own diagnosis, in a data directory that lasts for one command.

use std::{
    cell::Cell,
    io::{IsTerminal, Write},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use askama::Template;
use clap::Args;
use comfy_table::{CellAlignment, Table, presets};
use itertools::Itertools;
use tokio::runtime::Handle;

use crate::{
    config::{self, Config, Limits},
    ingest::{Part, folder::is_marker_file, options::Options},
    pages::event_log::LogPage,
    service::{Service, store::DatasetRecord},
    spark::log::{MAX_FILES, report::Stage},
    words,
};

const MAX_IN_THE_TABLE: usize = 20;
const MAX_EXPLAINED: usize = 3;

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

/// The file, or those in the folder and below.
fn parts(root: &Path) -> anyhow::Result<Vec<Part>> {
    let (mut open, mut parts, mut seen) = (vec![root.to_owned()], Vec::new(), 0);
    while let Some(path) = open.pop() {
        let unreadable = || format!("cannot read {}", path.display());
        let (kind, name) =
            (path.metadata().with_context(unreadable)?, path.strip_prefix(root)?.to_string_lossy().into_owned());
        seen += 1;
        ensure!(seen <= 10 * MAX_FILES, "{} holds too many files", root.display());
        if kind.is_dir() {
            open.extend(
                path.read_dir()
                    .with_context(unreadable)?
                    .map_ok(|entry| entry.path())
                    .collect::<Result<Vec<_>, _>>()?,
            );
        } else if name.is_empty() || !is_marker_file(&name) {
            ensure!(kind.is_file(), "{} is not a file; save the log to one first", path.display());
            parts.push(Part::new(path, Some(name).filter(|name| !name.is_empty())));
        }
    }
    parts.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(parts)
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
    let parts = parts(path)?;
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

fn table(stages: &[Stage]) -> Table {
    let mut table = Table::new();
    table
        .load_preset(presets::NOTHING)
        .set_header(["stage", "kind", "lost", "slowest", "median", "its rows", "median", "where", "hot key"]);
    for stage in stages.iter().take(MAX_IN_THE_TABLE) {
        let slowest = stage.slowest.clone().unwrap_or_default();
        table.add_row([
            stage.title(),
            stage.kind.to_string(),
            stage.lost(),
            words::duration(slowest.ms.into()),
            words::duration(stage.median.ms),
            words::count(slowest.records),
            words::count(stage.median.records as u64),
            words::shorten(&stage.place(), 50),
            stage.hot_key.as_ref().map(|hot| hot.key.to_string()).unwrap_or_default(),
        ]);
    }
    table.column_iter_mut().skip(2).take(5).for_each(|column| column.set_cell_alignment(CellAlignment::Right));
    table
}

fn text(page: &LogPage) -> String {
    let LogPage { log, warnings, troubled, details, .. } = page;
    let version = log.overview.spark_version.as_ref().map(|version| format!(", Spark {version}")).unwrap_or_default();
    let (time, stages) =
        (words::duration(log.overview.seconds * 1000.0), words::counted(log.overview.stage_count as u64, "stage"));
    let mut blocks = vec![format!("{}{version}: {time}, {stages}", log.title()), log.diagnosis.clone()];
    blocks.extend(warnings.iter().map(|warning| format!("Warning: {warning}")));
    blocks.extend((!troubled.is_empty()).then(|| table(troubled).trim_fmt()));
    for stage in details.iter().take(MAX_EXPLAINED).map(|detail| &detail.stage) {
        let query = stage.description.as_ref().unwrap_or(&stage.name);
        let facts = [&stage.diagnosis]
            .into_iter()
            .chain(&stage.evidence)
            .chain(&stage.aqe)
            .chain(&stage.suspicion)
            .chain(&stage.advice);
        blocks.push(format!("Stage {} ({query})\n  {}", stage.title(), facts.format("\n  ")));
        let probe = stage.probe_sql.as_ref().filter(|_| stage.hot_key.is_none());
        blocks
            .extend(probe.map(|sql| format!("To name the key, add --data NAME=PATH, or run this on Spark:\n\n{sql};")));
    }
    // A log's text must not steer the terminal.
    blocks.join("\n\n").replace(|letter: char| letter.is_control() && letter != '\n', "\u{fffd}")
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
        let files = parts(&self.path)?;
        let total = files.iter().filter_map(|part| part.path.metadata().ok()).map(|file| file.len()).sum();
        let (log, mut datasets) = (service.clone().add_event_log(None, files, (), progress(total)).await?, Vec::new());
        if std::io::stderr().is_terminal() {
            eprint!("\x1b[K");
        }
        for (name, path) in &data {
            datasets.push(dataset(&service, name, path).await.with_context(|| format!("--data {name}"))?);
        }
        let page = LogPage::load(&service, &log.id, service.name_keys(&log, &datasets).await?).await?;
        // A reader such as `head` may leave early.
        let _ = writeln!(std::io::stdout(), "{}", text(&page));
        if let Some(file) = &self.html {
            std::fs::write(file, page.render()?).with_context(|| format!("cannot write {}", file.display()))?;
        }
        Ok(())
    }
}
