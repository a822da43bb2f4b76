use std::sync::Arc;

use chrono::{DateTime, Utc};
use sqlx::{FromRow, Row, SqliteConnection, sqlite::SqliteRow, types::Json};
use unskew_core::{
    error::{Code, Error, Result},
    words::quoted,
};

use super::{Page, Store, lenient::Lenient};
use crate::{
    ingest::Provenance,
    native::{engine::table::Table, query::Input},
};

#[derive(Clone)]
pub struct DatasetRecord {
    pub seq: i64,
    pub id: String,
    pub name: String,
    pub table: Table,
    pub source: Provenance,
    pub warnings: Vec<String>,
    pub created_at: DateTime<Utc>,
    /// Set if the record cannot be read. It can then only be listed and deleted.
    pub fault: Option<Error>,
}

impl FromRow<'_, SqliteRow> for DatasetRecord {
    fn from_row(row: &SqliteRow) -> sqlx::Result<Self> {
        let (name, mut columns): (String, _) = (row.try_get("name")?, Lenient::new(row));
        Ok(Self {
            seq: row.try_get("seq")?,
            id: row.try_get("id")?,
            table: columns.json("table_json").unwrap_or_else(Table::empty),
            source: columns.json("source_json").unwrap_or_default(),
            warnings: columns.json("warnings_json").unwrap_or_default(),
            created_at: row.try_get("created_at")?,
            fault: columns.fault.map(|fault| {
                Code::UnreadableRecord
                    .because(format!("Dataset {} cannot be used: {fault}. Delete it, and add it again.", quoted(&name)))
            }),
            name,
        })
    }
}

impl DatasetRecord {
    /// Its files are someone else's, and are never deleted.
    pub fn is_registered(&self) -> bool {
        self.source.location.is_some()
    }

    pub fn check_readable(&self) -> Result<()> {
        self.fault.clone().map_or(Ok(()), Err)
    }

    pub fn input(&self) -> Input {
        Input { id: self.id.clone(), name: self.name.clone(), table: Arc::new(self.table.clone()) }
    }

    pub fn name_taken(name: &str) -> Error {
        Code::NameTaken.because(format!(
            "There is already a dataset {}. Give `replace=true` to replace it, or delete it first, or choose another `name`.",
            quoted(name)
        ))
    }
}

async fn delete_unless_needed(connection: &mut SqliteConnection, record: &DatasetRecord) -> Result<()> {
    let needing = sqlx::query_scalar(
        "SELECT id FROM jobs JOIN job_inputs ON job_id = id WHERE status IN ('queued', 'running') AND dataset_id = ? LIMIT 1",
    );
    if let Some::<String>(job) = needing.bind(&record.id).fetch_optional(&mut *connection).await? {
        return Err(Code::DatasetInUse
            .because(format!("Job {job} needs {}. Wait for it to end, or cancel it.", quoted(&record.name))));
    }
    sqlx::query("DELETE FROM datasets WHERE id = ?").bind(&record.id).execute(&mut *connection).await?;
    Ok(())
}

impl Store {
    fn unpack_datasets(&self, mut records: Vec<DatasetRecord>) -> Vec<DatasetRecord> {
        records.iter_mut().for_each(|record| self.unpack(&mut record.table));
        records
    }

    /// If `may_replace`, it takes the place of a dataset of its name, which is returned.
    pub async fn add_dataset(&self, record: &DatasetRecord, may_replace: bool) -> Result<Option<DatasetRecord>> {
        let mut transaction = self.writer.begin().await?;
        let namesake =
            sqlx::query_as("SELECT * FROM datasets WHERE name = ? AND ?").bind(&record.name).bind(may_replace);
        let replaced = self.unpack_datasets(namesake.fetch_all(&mut *transaction).await?).pop();
        if let Some(replaced) = &replaced {
            delete_unless_needed(&mut transaction, replaced).await?;
        }
        let insert = sqlx::query("INSERT INTO datasets (id, name, lower_name, table_json, source_json, warnings_json, created_at) VALUES (?, ?, ?, ?, ?, ?, ?)")
            .bind(&record.id)
            .bind(&record.name)
            .bind(record.name.to_lowercase())
            .bind(Json(self.pack(&record.table)))
            .bind(Json(&record.source))
            .bind(Json(&record.warnings))
            .bind(record.created_at);
        match insert.execute(&mut *transaction).await {
            Err(sqlx::Error::Database(error)) if error.is_unique_violation() => {
                Err(DatasetRecord::name_taken(&record.name))
            }
            Err(error) => Err(error.into()),
            Ok(_) => Ok(transaction.commit().await.map(|()| replaced)?),
        }
    }

    pub async fn dataset(&self, id_or_name: &str) -> Result<Option<DatasetRecord>> {
        let found = sqlx::query_as("SELECT * FROM datasets WHERE id = ?1 OR name = ?1").bind(id_or_name);
        Ok(self.unpack_datasets(found.fetch_all(&self.reader).await?).pop())
    }

    pub async fn datasets_by_lower_name(&self, lower_name: &str) -> Result<Vec<DatasetRecord>> {
        let found = sqlx::query_as("SELECT * FROM datasets WHERE lower_name = ?").bind(lower_name);
        Ok(self.unpack_datasets(found.fetch_all(&self.reader).await?))
    }

    pub async fn datasets_of_job(&self, job: &str) -> Result<Vec<DatasetRecord>> {
        let found = sqlx::query_as(
            "SELECT datasets.* FROM job_inputs JOIN datasets ON datasets.id = dataset_id WHERE job_id = ? ORDER BY seq",
        )
        .bind(job);
        Ok(self.unpack_datasets(found.fetch_all(&self.reader).await?))
    }

    pub async fn datasets(&self, page: Page) -> Result<Vec<DatasetRecord>> {
        let found = sqlx::query_as("SELECT * FROM datasets WHERE seq < ? ORDER BY seq DESC LIMIT ?")
            .bind(page.before)
            .bind(page.limit);
        Ok(self.unpack_datasets(found.fetch_all(&self.reader).await?))
    }

    /// Enough names to suggest the one that was meant.
    pub async fn recent_dataset_names(&self) -> Result<Vec<String>> {
        Ok(sqlx::query_scalar("SELECT name FROM datasets ORDER BY seq DESC LIMIT 1000").fetch_all(&self.reader).await?)
    }

    pub async fn delete_dataset(&self, record: &DatasetRecord) -> Result<()> {
        let mut transaction = self.writer.begin().await?;
        delete_unless_needed(&mut transaction, record).await?;
        Ok(transaction.commit().await?)
    }
}
