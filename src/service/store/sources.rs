use sqlx::{FromRow, SqliteConnection, types::Json};
use unskew_core::error::Result;

use super::Store;

/// What is known of one log of a watched source. The migration says what its fields are.
#[derive(Clone, FromRow)]
pub struct SourceLog {
    pub source: String,
    pub name: String,
    pub version: String,
    pub log_id: String,
    pub tries: u32,
    pub tried_ms: i64,
    pub error: Option<String>,
    pub next_try_ms: Option<i64>,
}

impl SourceLog {
    pub(super) async fn save(&self, connection: &mut SqliteConnection) -> Result<()> {
        sqlx::query("INSERT OR REPLACE INTO source_logs VALUES (?, ?, ?, ?, ?, ?, ?, ?)")
            .bind(&self.source)
            .bind(&self.name)
            .bind(&self.version)
            .bind(&self.log_id)
            .bind(self.tries)
            .bind(self.tried_ms)
            .bind(&self.error)
            .bind(self.next_try_ms)
            .execute(connection)
            .await?;
        Ok(())
    }
}

impl Store {
    pub async fn source_logs(&self, source: &str) -> Result<Vec<SourceLog>> {
        Ok(sqlx::query_as("SELECT * FROM source_logs WHERE source = ?").bind(source).fetch_all(&self.reader).await?)
    }

    pub async fn save_source_log(&self, log: &SourceLog) -> Result<()> {
        log.save(&mut *self.writer.acquire().await?).await
    }

    pub async fn forget_source_logs(&self, source: &str, names: &[&str]) -> Result<()> {
        let delete =
            sqlx::query("DELETE FROM source_logs WHERE source = ? AND name IN (SELECT value FROM json_each(?))");
        Ok(delete.bind(source).bind(Json(names)).execute(&self.writer).await.map(drop)?)
    }

    /// How many of a source's logs have been read, and how many could not be.
    pub async fn count_source_logs(&self, source: &str) -> Result<(u64, u64)> {
        let found = sqlx::query_as("SELECT count(*) - count(error), count(error) FROM source_logs WHERE source = ?");
        Ok(found.bind(source).fetch_one(&self.reader).await?)
    }

    /// Those tried last come first.
    pub async fn failed_source_logs(&self, source: &str, limit: i64) -> Result<Vec<SourceLog>> {
        let found = sqlx::query_as(
            "SELECT * FROM source_logs WHERE source = ? AND error IS NOT NULL ORDER BY tried_ms DESC LIMIT ?",
        );
        Ok(found.bind(source).bind(limit).fetch_all(&self.reader).await?)
    }
}
