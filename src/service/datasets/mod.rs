//! Adding, finding and deleting datasets.

pub mod keys;
mod listing;
mod registered;

use std::sync::Arc;

use unskew_core::{
    error::{Code, Result},
    words::{self, quoted},
};

use crate::{
    ingest::{self, Part, Provenance, options::Options},
    native::engine::table::Table,
    service::{
        Service,
        store::{self, DatasetRecord, Scratch},
        uninterrupted,
    },
};

const MAX_NAME_CHARS: usize = 128;
const ID_PREFIX: &str = "ds";

impl Service {
    pub async fn dataset(&self, id_or_name: &str) -> Result<DatasetRecord> {
        match self.store.dataset(id_or_name).await? {
            Some(record) => Ok(record),
            None => {
                let nearest =
                    words::nearest(id_or_name, self.store.recent_dataset_names().await?.iter().map(String::as_str));
                Err(Code::DatasetNotFound.because(format!("There is no dataset {}. {nearest}", quoted(id_or_name))))
            }
        }
    }

    /// Refuses a name that is unusable or taken, before a long upload is read.
    pub async fn check_dataset_name(&self, name: &str, may_replace: bool) -> Result<()> {
        // A name is a segment of a URL.
        let fits_url = !matches!(name, "" | "." | "..")
            && !name.contains(|letter: char| letter.is_control() || matches!(letter, '/' | '\\'));
        if !fits_url || name.chars().count() > MAX_NAME_CHARS || name.trim() != name || store::is_id(ID_PREFIX, name) {
            return Err(Code::InvalidParameter.because(format!(
                "{} cannot name a dataset. A `name` has 1 to {MAX_NAME_CHARS} characters, no slash, control character or outer space, and is not an id.",
                quoted(name)
            )));
        }
        match self.store.dataset(name).await?.filter(|_| !may_replace) {
            Some(_) => Err(DatasetRecord::name_taken(name)),
            None => Ok(()),
        }
    }

    /// Converts the `parts` that were received into `scratch`.
    pub async fn add_dataset(
        self: Arc<Self>,
        name: String,
        parts: Vec<Part>,
        options: Options,
        scratch: Scratch,
    ) -> Result<DatasetRecord> {
        uninterrupted(async move {
            let (limits, may_replace) = (self.ingest_limits(), options.may_replace());
            let converted = {
                let (_turn, folder) = (self.conversions.acquire().await, scratch.local.clone());
                self.work.spawn_blocking(move || ingest::convert(parts, &options, limits, &folder)).await??
            };
            let id = store::new_id(ID_PREFIX);
            let table = Table::from_written(converted.schema, &self.files.dataset(&id), converted.files);
            let folder = table.folder.clone();
            let stored = async {
                self.files.publish(&scratch.local, &table).await?;
                self.record_dataset(id, name, (table, converted.source, converted.warnings), may_replace).await
            };
            let stored = stored.await;
            if stored.is_err() {
                self.files.discard(&folder).await;
            }
            stored
        })
        .await
    }

    async fn record_dataset(
        &self,
        id: String,
        name: String,
        (table, source, mut warnings): (Table, Provenance, Vec<String>),
        may_replace: bool,
    ) -> Result<DatasetRecord> {
        let look_alikes = self.store.datasets_by_lower_name(&name.to_lowercase()).await?;
        warnings.extend(look_alikes.iter().find(|other| other.name != name).map(|other| {
            format!(
                "There is also a dataset {}. The names differ only in letter case, so a query must spell each exactly.",
                quoted(&other.name)
            )
        }));
        warnings.extend(["Event", "Spark Version"].iter().all(|column| table.schema.index_of(column).is_ok()).then(|| {
            "This looks like a Spark event log, and it was read as a table. To have it diagnosed, send it as an event log."
                .into()
        }));
        let record = DatasetRecord { seq: 0, id, name, table, source, warnings, created_at: store::now(), fault: None };
        if let Some(replaced) = self.store.add_dataset(&record, may_replace).await? {
            self.discard_files(&replaced).await;
        }
        tracing::info!(dataset = record.id, rows = record.table.rows, "dataset added");
        metrics::counter!("unskew_datasets_added_total").increment(1);
        Ok(record)
    }

    pub async fn delete_dataset(self: Arc<Self>, id_or_name: String) -> Result<()> {
        uninterrupted(async move {
            let record = self.dataset(&id_or_name).await?;
            self.store.delete_dataset(&record).await?;
            self.discard_files(&record).await;
            Ok(())
        })
        .await
    }

    async fn discard_files(&self, record: &DatasetRecord) {
        if record.fault.is_some() {
            // Its own word for where its files are cannot be trusted.
            self.files.discard(&self.files.dataset(&record.id)).await;
        } else if !record.is_registered() {
            self.files.discard(&record.table.folder).await;
        }
    }
}
