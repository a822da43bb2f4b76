use chrono::{DateTime, Utc};
use sqlx::{FromRow, QueryBuilder, Row, sqlite::SqliteRow, types::Json};
use unskew_core::error::{Code, Result};
use unskew_eventlog::{
    fleet::RunSummary,
    layout::StageKeyLookup,
    report::{DiagnosedStage, Overview, Stage},
};

use super::{Page, SourceLog, Store, applications, lenient::Lenient};

const STAGES_AT_ONCE: usize = 100;

pub struct EventLogRecord {
    pub seq: i64,
    pub id: String,
    pub name: Option<String>,
    pub diagnosis: String,
    pub overview: Overview,
    pub created_at: DateTime<Utc>,
}

impl FromRow<'_, SqliteRow> for EventLogRecord {
    fn from_row(row: &SqliteRow) -> sqlx::Result<Self> {
        let mut columns = Lenient::new(row);
        let mut overview: Overview = columns.json("overview_json").unwrap_or_default();
        overview
            .warnings
            .extend(columns.fault.map(|fault| format!("The log is of little use: {fault}. Send it again.")));
        Ok(Self {
            seq: row.try_get("seq")?,
            id: row.try_get("id")?,
            name: row.try_get("name")?,
            diagnosis: row.try_get("diagnosis")?,
            overview,
            created_at: row.try_get("created_at")?,
        })
    }
}

impl EventLogRecord {
    pub fn title(&self) -> &str {
        [self.name.as_deref().unwrap_or_default(), &self.overview.application]
            .into_iter()
            .find(|own| !own.trim().is_empty())
            .unwrap_or(&self.id)
    }
}

pub struct StageRecord {
    pub stage: Stage,
    pub key_lookup: Option<StageKeyLookup>,
    pub tasks: Vec<u8>,
}

impl Store {
    /// All of it or none, in one synced transaction. A watched log takes the place of what was read of it before.
    pub async fn add_event_log(
        &self,
        record: &EventLogRecord,
        stages: &[DiagnosedStage],
        watched: Option<&SourceLog>,
    ) -> Result<()> {
        let summary = RunSummary::of(&record.id, &record.overview, stages.iter().map(|diagnosed| &diagnosed.stage));
        let mut transaction = self.writer.begin().await?;
        if let Some(watched) = watched {
            sqlx::query("DELETE FROM event_logs WHERE id = ?").bind(&record.id).execute(&mut *transaction).await?;
            watched.save(&mut transaction).await?;
        }
        sqlx::query("INSERT INTO event_logs (id, name, diagnosis, overview_json, created_at) VALUES (?, ?, ?, ?, ?)")
            .bind(&record.id)
            .bind(&record.name)
            .bind(&record.diagnosis)
            .bind(Json(&record.overview))
            .bind(record.created_at)
            .execute(&mut *transaction)
            .await?;
        for (some, first) in stages.chunks(STAGES_AT_ONCE).zip((0_i64..).step_by(STAGES_AT_ONCE)) {
            let mut insert = QueryBuilder::new(
                "INSERT INTO event_log_stages (log_id, rank, stage, attempt, stage_json, trail_json, tasks) ",
            );
            insert.push_values(
                some.iter().zip(first..),
                |mut row, (DiagnosedStage { stage, key_lookup, tasks }, rank)| {
                    row.push_bind(&record.id).push_bind(rank).push_bind(stage.stage).push_bind(stage.attempt);
                    row.push_bind(Json(stage)).push_bind(key_lookup.as_ref().map(Json)).push_bind(tasks);
                },
            );
            insert.build().execute(&mut *transaction).await?;
        }
        applications::add_run(&mut transaction, &summary, record.created_at, watched.is_some()).await?;
        Ok(transaction.commit().await?)
    }

    /// The newest, if several have the name.
    pub async fn event_log(&self, id_or_name: &str) -> Result<Option<EventLogRecord>> {
        let found = sqlx::query_as(
            "SELECT * FROM event_logs WHERE id = ?1 OR name = ?1 ORDER BY id = ?1 DESC, seq DESC LIMIT 1",
        );
        Ok(found.bind(id_or_name).fetch_optional(&self.reader).await?)
    }

    pub async fn event_logs(&self, page: Page) -> Result<Vec<EventLogRecord>> {
        let found = sqlx::query_as("SELECT * FROM event_logs WHERE seq < ? ORDER BY seq DESC LIMIT ?");
        Ok(found.bind(page.before).bind(page.limit).fetch_all(&self.reader).await?)
    }

    /// Less any that cannot be read.
    pub async fn worst_stages(&self, log: &str, most: u32) -> Result<Vec<Stage>> {
        let found = sqlx::query("SELECT stage_json FROM event_log_stages WHERE log_id = ? AND rank < ? ORDER BY rank");
        let rows = found.bind(log).bind(most).fetch_all(&self.reader).await?;
        Ok(rows.iter().filter_map(|row| Lenient::new(row).json("stage_json")).collect())
    }

    /// Its worst attempt, unless one is named.
    pub async fn stage(&self, log: &str, stage: u32, attempt: Option<u32>) -> Result<Option<StageRecord>> {
        let found = sqlx::query(
            "SELECT * FROM event_log_stages WHERE log_id = ? AND stage = ? AND attempt = coalesce(?, attempt) ORDER BY +rank LIMIT 1",
        );
        let Some(row) = found.bind(log).bind(stage).bind(attempt).fetch_optional(&self.reader).await? else {
            return Ok(None);
        };
        let mut columns = Lenient::new(&row);
        let record = StageRecord {
            stage: columns.json("stage_json").unwrap_or_default(),
            key_lookup: columns.json("trail_json"),
            tasks: row.try_get("tasks")?,
        };
        match columns.fault {
            Some(fault) => {
                Err(Code::UnreadableRecord
                    .because(format!("Stage {stage} cannot be used: {fault}. Send the log again.")))
            }
            None => Ok(Some(record)),
        }
    }

    pub async fn update_stage(&self, log: &str, stage: &Stage) -> Result<()> {
        let update =
            sqlx::query("UPDATE event_log_stages SET stage_json = ? WHERE log_id = ? AND stage = ? AND attempt = ?");
        Ok(update
            .bind(Json(stage))
            .bind(log)
            .bind(stage.stage)
            .bind(stage.attempt)
            .execute(&self.writer)
            .await
            .map(drop)?)
    }

    pub async fn update_diagnosis(&self, log: &str, diagnosis: &str) -> Result<()> {
        let update = sqlx::query("UPDATE event_logs SET diagnosis = ? WHERE id = ?");
        Ok(update.bind(diagnosis).bind(log).execute(&self.writer).await.map(drop)?)
    }

    pub async fn delete_event_log(&self, id: &str) -> Result<()> {
        Ok(sqlx::query("DELETE FROM event_logs WHERE id = ?").bind(id).execute(&self.writer).await.map(drop)?)
    }
}
