//! The data directory: metadata in SQLite, and the files beside it. All SQL is in this module.
//!
//! Files are synced before their row is written, and rows are deleted before their files. So a
//! crash can leave files without a row, which the next start sweeps, but never the reverse.

mod alerts;
mod applications;
mod datasets;
mod event_logs;
pub mod files;
mod jobs;
mod lenient;
mod sources;

use std::{collections::HashSet, time::Duration};

use anyhow::{Context, bail};
use chrono::{DateTime, SubsecRound, Utc};
use sqlx::{
    SqlitePool,
    migrate::MigrateError,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous},
};
use unskew_core::error::Result;

pub use self::{
    alerts::AlertRecord,
    datasets::DatasetRecord,
    event_logs::{EventLogRecord, StageRecord},
    files::{Files, Scratch},
    jobs::{Ending, JobRecord, NewJob, Reports, Status},
    sources::SourceLog,
};
use crate::{data::storage::Location, native::engine::table::Table};

const READERS: u32 = 4;

pub struct Store {
    /// One connection, so writes queue here and never meet SQLite's lock.
    writer: SqlitePool,
    reader: SqlitePool,
    directory: Location,
}

/// Which rows of a list to give, newest first.
#[derive(Clone, Copy)]
pub struct Page {
    pub before: i64,
    pub limit: i64,
}

pub fn new_id(prefix: &str) -> String {
    format!("{prefix}_{}", uuid::Uuid::now_v7().simple())
}

pub fn is_id(prefix: &str, text: &str) -> bool {
    let digits = text.strip_prefix(prefix).and_then(|rest| rest.strip_prefix('_'));
    digits.is_some_and(|digits| digits.len() == 32 && digits.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

pub fn now() -> DateTime<Utc> {
    Utc::now().trunc_subsecs(3)
}

impl Store {
    pub async fn open(files: &Files) -> anyhow::Result<Self> {
        let path = files.database();
        let options = SqliteConnectOptions::new()
            .filename(&path)
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .busy_timeout(Duration::from_secs(30));
        let connect = |connections| {
            SqlitePoolOptions::new()
                .max_connections(connections)
                .test_before_acquire(false)
                .connect_with(options.clone())
        };
        let writer = connect(1).await.with_context(|| format!("cannot open {}", path.display()))?;
        match sqlx::migrate!().run(&writer).await {
            Err(MigrateError::VersionMissing(version)) => {
                bail!(
                    "{} was written by a newer version of unskew (format {version}); upgrade, or use another --data-dir",
                    path.display()
                )
            }
            outcome => outcome.with_context(|| format!("cannot upgrade {}", path.display()))?,
        }
        Ok(Self { writer, reader: connect(READERS).await?, directory: files.directory.clone() })
    }

    pub async fn instance(&self) -> Result<String> {
        Ok(sqlx::query_scalar("SELECT id FROM instance").fetch_one(&self.reader).await?)
    }

    /// The datasets, and the jobs whose results are kept.
    pub async fn ids_with_files(&self) -> Result<HashSet<String>> {
        let ids = sqlx::query_scalar(
            "SELECT id FROM datasets UNION ALL SELECT id FROM jobs WHERE result_json IS NOT NULL AND NOT result_expired",
        );
        Ok(ids.fetch_all(&self.reader).await?.into_iter().collect())
    }

    pub async fn close(&self) {
        self.reader.close().await;
        self.writer.close().await;
    }

    /// A table inside the data directory is stored by its relative path, so the directory can move.
    fn pack(&self, table: &Table) -> Table {
        let inside =
            table.folder.below(&self.directory).map(|path| Location { store: String::new(), path: path.into() });
        Table { folder: inside.unwrap_or_else(|| table.folder.clone()), ..table.clone() }
    }

    fn unpack(&self, table: &mut Table) {
        if table.folder.store.is_empty() {
            table.folder = self.directory.join(&table.folder.path);
        }
    }
}
