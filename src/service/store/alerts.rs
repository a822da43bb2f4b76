use chrono::{DateTime, Utc};
use sqlx::{FromRow, Row, SqliteConnection, sqlite::SqliteRow, types::Json};
use unskew_core::error::Result;
use unskew_eventlog::fleet::alert::Change;

use super::{Page, Store, lenient::Lenient, new_id, now};

#[derive(Clone)]
pub struct AlertRecord {
    pub seq: i64,
    pub id: String,
    pub application_id: String,
    pub application_name: String,
    pub change: Change,
    pub created_at: DateTime<Utc>,
}

impl FromRow<'_, SqliteRow> for AlertRecord {
    fn from_row(row: &SqliteRow) -> sqlx::Result<Self> {
        let mut columns = Lenient::new(row);
        let change = columns.json("change_json");
        let unreadable = || Change {
            text: format!("This alert is lost: {}.", columns.fault.unwrap_or_default()),
            ..Change::default()
        };
        Ok(Self {
            seq: row.try_get("seq")?,
            id: row.try_get("id")?,
            application_id: row.try_get("application_id")?,
            application_name: row.try_get("name")?,
            change: change.unwrap_or_else(unreadable),
            created_at: row.try_get("created_at")?,
        })
    }
}

pub(super) async fn last_change(connection: &mut SqliteConnection, application: &str) -> Result<Option<Change>> {
    let found = sqlx::query("SELECT change_json FROM alerts WHERE application_id = ? ORDER BY seq DESC LIMIT 1");
    let row = found.bind(application).fetch_optional(connection).await?;
    Ok(row.and_then(|row| Lenient::new(&row).json("change_json")))
}

pub(super) async fn add(
    connection: &mut SqliteConnection,
    application: &str,
    change: &Change,
    receivers: &[String],
) -> Result<()> {
    let insert = sqlx::query("INSERT INTO alerts (id, application_id, change_json, created_at) VALUES (?, ?, ?, ?)");
    let insert = insert.bind(new_id("alert")).bind(application).bind(Json(change)).bind(now());
    let seq = insert.execute(&mut *connection).await?.last_insert_rowid();
    for receiver in receivers {
        let insert = sqlx::query("INSERT OR IGNORE INTO deliveries VALUES (?, ?)");
        insert.bind(receiver).bind(seq).execute(&mut *connection).await?;
    }
    Ok(())
}

impl Store {
    pub async fn alerts(&self, page: Page, application: Option<&str>) -> Result<Vec<AlertRecord>> {
        let found = sqlx::query_as(
            "SELECT alerts.*, name FROM alerts JOIN applications ON applications.id = application_id
             WHERE seq < ? AND application_id = coalesce(?, application_id) ORDER BY seq DESC LIMIT ?",
        );
        Ok(found.bind(page.before).bind(application).bind(page.limit).fetch_all(&self.reader).await?)
    }

    /// The oldest alert that the receiver has yet to accept.
    pub async fn next_delivery(&self, receiver: &str) -> Result<Option<AlertRecord>> {
        let found = sqlx::query_as(
            "SELECT alerts.*, name FROM deliveries JOIN alerts ON seq = alert_seq JOIN applications ON applications.id = application_id
             WHERE receiver = ? ORDER BY alert_seq LIMIT 1",
        );
        Ok(found.bind(receiver).fetch_optional(&self.reader).await?)
    }

    pub async fn count_deliveries(&self, receiver: &str) -> Result<u64> {
        let found = sqlx::query_scalar("SELECT count(*) FROM deliveries WHERE receiver = ?");
        Ok(found.bind(receiver).fetch_one(&self.reader).await?)
    }

    pub async fn end_delivery(&self, receiver: &str, alert: &AlertRecord) -> Result<()> {
        let delete = sqlx::query("DELETE FROM deliveries WHERE receiver = ? AND alert_seq = ?");
        Ok(delete.bind(receiver).bind(alert.seq).execute(&self.writer).await.map(drop)?)
    }
}
