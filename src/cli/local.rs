//! A service that lasts for one command, with the tables that `--data` names.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::Context;
use clap::Args;
use itertools::Itertools;
use tempfile::TempDir;
use tokio::runtime::Handle;
use unskew_core::{files, limits};

use crate::{
    config::{self, Config, Limits},
    ingest::{Part, options::Options},
    process,
    service::{Service, store::DatasetRecord},
};

#[derive(Args)]
pub struct Resources {
    /// Memory for the work, such as 4GiB [default: half of the machine's or cgroup's]
    #[arg(long, env = "UNSKEW_MEMORY_LIMIT", value_parser = config::memory)]
    pub memory_limit: Option<u64>,
    #[command(flatten, next_help_heading = "Limits")]
    limits: Limits,
}

impl Resources {
    pub fn limits_of_reading(&self) -> limits::Limits {
        self.limits.of_ingest(self.memory_limit.unwrap_or_else(process::default_memory_limit))
    }
}

/// The service's limits all work here too, but would crowd the help.
pub fn hide_limits(flag: clap::Arg) -> clap::Arg {
    let is_limit = flag.get_help_heading() == Some("Limits");
    flag.hide(is_limit)
}

pub fn named_path(text: &str) -> Result<(String, PathBuf), String> {
    let (name, path) =
        text.split_once('=').ok_or("give the table's name and its path, as in orders=data/orders.parquet")?;
    Ok((name.into(), path.into()))
}

pub struct LocalService {
    pub service: Arc<Service>,
    tables: Vec<(String, PathBuf)>,
    _data_directory: TempDir,
}

impl LocalService {
    /// `spark` is the address of a Spark Connect server, and perhaps that of its UI.
    pub async fn open(
        resources: Resources,
        data: &[(String, PathBuf)],
        spark: Option<(String, Option<String>)>,
        work: &Handle,
    ) -> anyhow::Result<Self> {
        let folder = tempfile::Builder::new().prefix("unskew-").tempdir()?;
        let absolute = |(name, path): &(String, PathBuf)| {
            path.canonicalize().map(|path| (name.clone(), path)).map_err(|cause| files::cannot_read(path, &cause))
        };
        let tables: Vec<(String, PathBuf)> = data.iter().map(absolute).try_collect()?;
        let roots = tables.iter().map(|(_, path)| path.to_string_lossy().into()).collect();
        let config = Config::local(folder.path().into(), roots, resources.memory_limit, resources.limits);
        let (spark, spark_ui) = spark.unzip();
        let service = Service::open(Config { spark, spark_ui: spark_ui.flatten(), ..config }, work.clone()).await?;
        Ok(Self { service, tables, _data_directory: folder })
    }

    pub async fn add_tables(&self) -> anyhow::Result<Vec<DatasetRecord>> {
        let mut datasets = Vec::new();
        for (name, path) in &self.tables {
            datasets.push(dataset(&self.service, name, path).await.with_context(|| format!("--data {name}"))?);
        }
        Ok(datasets)
    }
}

/// Parquet is read in place, which also gives it the columns in its folders' names.
async fn dataset(service: &Arc<Service>, name: &str, path: &Path) -> anyhow::Result<DatasetRecord> {
    service.check_dataset_name(name, false).await?;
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
