//! A dataset's page: its columns, its first rows, and how the keys of a chosen column are distributed.

use std::sync::Arc;

use askama::Template;
use futures::TryStreamExt;
use serde_json::value::RawValue;
use unskew_core::{error::Result, words};

use super::{outline, prose::prose, report::Input};
use crate::{
    native::query::ColumnInfo,
    output::{Format, Shape},
    service::{Service, datasets::keys::KeysRequest, store::DatasetRecord},
};

const ROWS_SHOWN: usize = 10;
const COLUMNS_SHOWN: usize = 50;
const MAX_CELL_CHARS: usize = 80;

#[derive(Template)]
#[template(path = "dataset.html")]
pub struct DatasetPage {
    pub dataset: DatasetRecord,
    pub columns: Vec<ColumnInfo>,
    /// A null is `None`.
    pub rows: Result<Vec<Vec<Option<String>>>>,
    pub key_columns: Vec<String>,
    /// If some columns were chosen.
    pub keys: Option<Result<Input>>,
    pub nonce: String,
}

/// A row of JSON Lines as cells. The values stay raw, so that long numbers keep their digits.
fn cells(line: &[u8], columns: &[ColumnInfo]) -> Result<Vec<Option<String>>> {
    let values: std::collections::HashMap<String, &RawValue> = serde_json::from_slice(line)?;
    let cell = |column: &ColumnInfo| {
        let json = values.get(&column.name).map(|value| value.get()).filter(|json| *json != "null")?;
        Some(words::shorten(&serde_json::from_str::<String>(json).unwrap_or_else(|_| json.into()), MAX_CELL_CHARS))
    };
    Ok(columns.iter().take(COLUMNS_SHOWN).map(cell).collect())
}

async fn first_rows(service: &Arc<Service>, dataset: &DatasetRecord) -> Result<Vec<Vec<Option<String>>>> {
    service.check_usable(dataset).await?;
    let shape = Shape { format: Format::Jsonl, limit: Some(ROWS_SHOWN), neutralize_formulas: false };
    let mut chunks = std::pin::pin!(service.stream_table(&dataset.table, shape).await?);
    let (columns, mut rows) = (dataset.table.columns(), Vec::new());
    while let Some(lines) = chunks.try_next().await? {
        for line in lines.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()) {
            rows.push(cells(line, &columns)?);
        }
    }
    Ok(rows)
}

impl DatasetPage {
    /// A dataset whose files cannot be read still has a page, from which it can be deleted.
    pub async fn load(service: &Arc<Service>, id_or_name: &str, key_columns: Vec<String>) -> Result<Self> {
        let dataset = service.dataset(id_or_name).await?;
        let keys = if key_columns.is_empty() {
            None
        } else {
            let request = KeysRequest::of_columns(key_columns.clone());
            Some(service.clone().key_distribution(dataset.clone(), request).await.map(|keys| Input::of(&keys)))
        };
        let rows = first_rows(service, &dataset).await;
        Ok(Self { columns: dataset.table.columns(), rows, key_columns, keys, dataset, nonce: String::new() })
    }

    /// How the files were read, as pairs of a label and a value.
    fn reading(&self) -> Vec<(String, String)> {
        let source = serde_json::to_value(&self.dataset.source).unwrap_or_default();
        let is_told = |value: &serde_json::Value| *value != 0 && value.as_array().is_none_or(|items| !items.is_empty());
        let told = source.as_object().into_iter().flatten().filter(|(_, value)| is_told(value));
        let shown = |value: &serde_json::Value| match value.as_str() {
            Some(text) if !text.contains(char::is_control) => text.to_owned(),
            _ => value.to_string(),
        };
        told.map(|(name, value)| (name.replace('_', " "), shown(value))).collect()
    }
}
