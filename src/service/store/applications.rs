use chrono::{DateTime, Utc};
use sqlx::{SqliteConnection, SqliteExecutor, types::Json};
use unskew_core::error::Result;
use unskew_eventlog::fleet::{Application, RunSummary, Totals, alert, trend};

use super::{EventLogRecord, Store, alerts, lenient::Lenient};

/// An application's trend and history go back this many runs.
const MAX_RUNS: i64 = 1000;
/// So many applications are brought up to date in one transaction, for which other writes wait.
const REFRESHED_AT_ONCE: i64 = 25;

pub(super) async fn add_run(
    connection: &mut SqliteConnection,
    summary: &RunSummary,
    read_at: DateTime<Utc>,
    is_watched: bool,
) -> Result<()> {
    let run = &summary.run;
    sqlx::query(
        "INSERT INTO runs (log_id, application_id, identity, started_ms, seconds, seconds_lost, idle_core_hours, watched_ms, summary_json)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
    )
    .bind(&run.event_log)
    .bind(summary.application())
    .bind(summary.identity())
    .bind(run.started_at.unwrap_or(read_at).timestamp_millis())
    .bind(run.seconds)
    .bind(run.seconds_lost)
    .bind(run.idle_core_hours)
    .bind(is_watched.then(|| read_at.timestamp_millis()))
    .bind(Json(summary))
    .execute(connection)
    .await?;
    Ok(())
}

/// Oldest first, and less any that cannot be read.
async fn recent_runs(executor: impl SqliteExecutor<'_>, application: &str) -> Result<Vec<RunSummary>> {
    let found = sqlx::query(
        "SELECT summary_json FROM distinct_runs WHERE application_id = ? ORDER BY started_ms DESC, seq DESC LIMIT ?",
    );
    let rows = found.bind(application).bind(MAX_RUNS).fetch_all(executor).await?;
    Ok(rows.iter().rev().filter_map(|row| Lenient::new(row).json("summary_json")).collect())
}

/// Works an application out anew from its runs, and records its new alerts.
async fn refresh(connection: &mut SqliteConnection, id: &str, receivers: &[String]) -> Result<()> {
    let runs = recent_runs(&mut *connection, id).await?;
    let judgements = trend::judge(&runs);
    let sums = sqlx::query_as(
        "SELECT count(*), total(seconds_lost), total(idle_core_hours) FROM distinct_runs WHERE application_id = ?",
    );
    let (count, seconds_lost, idle_core_hours): (i64, f64, f64) = sums.bind(id).fetch_one(&mut *connection).await?;
    let totals = Totals { runs: count as usize, seconds_lost, idle_core_hours };
    let Some(application) = judgements.last().and_then(|last| Application::of(&runs, totals, last.trend)) else {
        sqlx::query("DELETE FROM applications WHERE id = ?").bind(id).execute(connection).await?;
        return Ok(());
    };
    sqlx::query(
        "INSERT INTO applications VALUES (?1, ?2, ?3, ?4)
         ON CONFLICT (id) DO UPDATE SET name = ?2, seconds_lost = ?3, summary_json = ?4",
    )
    .bind(id)
    .bind(&application.name)
    .bind(application.seconds_lost)
    .bind(Json(&application))
    .execute(&mut *connection)
    .await?;
    let last = alerts::last_change(connection, id).await?;
    for change in alert::untold(&application.name, &runs, &judgements, last.as_ref()) {
        let receivers = if change.is_news_for(&application) { receivers } else { &[] };
        alerts::add(connection, id, &change, receivers).await?;
    }
    Ok(())
}

impl Store {
    /// Brings those applications up to date whose runs have changed, and queues their alerts for `receivers`.
    pub async fn refresh_applications(&self, receivers: &[String]) -> Result<()> {
        loop {
            let mut transaction = self.writer.begin().await?;
            let stale = sqlx::query_scalar(
                "DELETE FROM stale_applications WHERE id IN (SELECT id FROM stale_applications LIMIT ?) RETURNING id",
            );
            let stale: Vec<String> = stale.bind(REFRESHED_AT_ONCE).fetch_all(&mut *transaction).await?;
            for id in &stale {
                refresh(&mut transaction, id, receivers).await?;
            }
            transaction.commit().await?;
            if (stale.len() as i64) < REFRESHED_AT_ONCE {
                return Ok(());
            }
        }
    }

    /// The logs that a release without applications has stored.
    pub async fn logs_without_a_run(&self) -> Result<Vec<EventLogRecord>> {
        let found = sqlx::query_as("SELECT * FROM event_logs WHERE id NOT IN (SELECT log_id FROM runs) ORDER BY seq");
        Ok(found.fetch_all(&self.reader).await?)
    }

    pub async fn add_run(&self, summary: &RunSummary, read_at: DateTime<Utc>) -> Result<()> {
        add_run(&mut *self.writer.acquire().await?, summary, read_at, false).await
    }

    /// Worst first.
    pub async fn applications(&self, offset: i64, limit: i64) -> Result<Vec<Application>> {
        let found =
            sqlx::query("SELECT summary_json FROM applications ORDER BY seconds_lost DESC, name, id LIMIT ? OFFSET ?");
        let rows = found.bind(limit).bind(offset).fetch_all(&self.reader).await?;
        Ok(rows.iter().filter_map(|row| Lenient::new(row).json("summary_json")).collect())
    }

    pub async fn application(&self, id_or_name: &str) -> Result<Option<Application>> {
        let found =
            sqlx::query("SELECT summary_json FROM applications WHERE id = ?1 OR name = ?1 ORDER BY id = ?1 DESC");
        let row = found.bind(id_or_name).fetch_optional(&self.reader).await?;
        Ok(row.and_then(|row| Lenient::new(&row).json("summary_json")))
    }

    pub async fn application_of_log(&self, log: &str) -> Result<Option<String>> {
        let found = sqlx::query_scalar("SELECT application_id FROM runs WHERE log_id = ?");
        Ok(found.bind(log).fetch_optional(&self.reader).await?)
    }

    pub async fn recent_runs(&self, application: &str) -> Result<Vec<RunSummary>> {
        recent_runs(&self.reader, application).await
    }

    /// Deletes the watched logs that were read before `cutoff`, or are not among their application's newest `keep`.
    pub async fn expire_runs(&self, cutoff: DateTime<Utc>, keep: usize) -> Result<()> {
        sqlx::query(
            "DELETE FROM event_logs WHERE id IN (
                 SELECT log_id FROM runs WHERE watched_ms < ?1
                 UNION ALL
                 SELECT log_id FROM (
                     SELECT log_id, watched_ms, row_number() OVER (PARTITION BY application_id ORDER BY started_ms DESC) AS age
                     FROM runs
                     WHERE application_id IN (SELECT application_id FROM runs GROUP BY application_id HAVING count(*) > ?2)
                 ) WHERE age > ?2 AND watched_ms IS NOT NULL
             )",
        )
        .bind(cutoff.timestamp_millis())
        .bind(keep as i64)
        .execute(&self.writer)
        .await?;
        Ok(())
    }
}
