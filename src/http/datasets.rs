use axum::{
    Json,
    body::Body,
    extract::Path,
    http::{StatusCode, header},
    response::IntoResponse,
};
use chrono::{DateTime, Utc};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use unskew_core::{
    error::{Code, Result},
    skew::report::keys::KeyDistribution,
};
use utoipa::{IntoParams, ToSchema};

use super::{
    App,
    extract::{self, List, MAX_LISTED, Query},
};
use crate::{
    ingest::Provenance,
    native::query::ColumnInfo,
    output::{Format, Shape},
    service::{datasets::keys::KeysRequest, store::DatasetRecord},
};

/// A dataset never changes.
#[derive(Serialize, ToSchema)]
pub struct Dataset {
    pub id: String,
    pub name: String,
    pub rows: u64,
    /// As stored, in Parquet.
    pub bytes: u64,
    /// In memory, which is what `broadcast_limit` counts.
    pub decoded_bytes: u64,
    pub columns: Vec<ColumnInfo>,
    pub source: Provenance,
    pub warnings: Vec<String>,
    pub created_at: DateTime<Utc>,
}

impl From<DatasetRecord> for Dataset {
    fn from(record: DatasetRecord) -> Self {
        let DatasetRecord { id, name, table, source, mut warnings, created_at, fault, .. } = record;
        warnings.extend(fault.map(|fault| fault.detail));
        Self {
            id,
            name,
            rows: table.rows,
            bytes: table.stored_bytes(),
            decoded_bytes: table.decoded_bytes(),
            columns: table.columns(),
            source,
            warnings,
            created_at,
        }
    }
}

#[derive(Deserialize, IntoParams)]
pub struct DatasetPath {
    /// An id or a name.
    #[param(example = "orders")]
    pub dataset: String,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ListRequest {
    #[param(minimum = 1, maximum = 1000, default = 50)]
    pub limit: Option<usize>,
    /// The `next_cursor` of the page before.
    pub cursor: Option<String>,
}

/// List datasets
#[utoipa::path(get, path = "/v1/datasets", tag = "datasets", params(ListRequest),
    responses((status = OK, description = "Newest first.", body = List<Dataset>)))]
pub async fn list_datasets(service: App, Query(request): Query<ListRequest>) -> Result<Json<List<Dataset>>> {
    let page = extract::page(request.limit, request.cursor.as_deref())?;
    Ok(Json(List::new(service.store.datasets(page).await?, page, |record| record.seq, Dataset::from)))
}

/// Show a dataset
#[utoipa::path(get, path = "/v1/datasets/{dataset}", tag = "datasets", params(DatasetPath),
    responses((status = OK, description = "The dataset.", body = Dataset)))]
pub async fn get_dataset(service: App, Path(path): Path<DatasetPath>) -> Result<Json<Dataset>> {
    Ok(Json(service.dataset(&path.dataset).await?.into()))
}

/// Delete a dataset
///
/// It is a 409 while a queued or running job needs it. Finished jobs keep their results and
/// reports. The files of a registered dataset are left alone.
#[utoipa::path(delete, path = "/v1/datasets/{dataset}", tag = "datasets", params(DatasetPath),
    responses((status = NO_CONTENT, description = "It is gone.")))]
pub async fn delete_dataset(service: App, Path(path): Path<DatasetPath>) -> Result<StatusCode> {
    service.0.delete_dataset(path.dataset).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct PreviewRequest {
    #[param(maximum = 1000, default = 20)]
    limit: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub struct Preview {
    columns: Vec<ColumnInfo>,
    /// Raw, so that long numbers keep their digits.
    #[schema(value_type = Vec<Object>)]
    rows: [(); 0],
}

/// Preview a dataset
#[utoipa::path(get, path = "/v1/datasets/{dataset}/rows", tag = "datasets", params(DatasetPath, PreviewRequest),
    responses((status = OK, description = "The first rows.", body = Preview)))]
pub async fn preview_dataset(
    service: App,
    Path(path): Path<DatasetPath>,
    Query(request): Query<PreviewRequest>,
) -> Result<impl IntoResponse> {
    let limit = request.limit.unwrap_or(20);
    if limit > MAX_LISTED {
        return Err(Code::InvalidParameter.because(format!(
            "`limit` must be at most {MAX_LISTED}. For all rows, run a job such as {{\"sql\": \"select * from …\"}}."
        )));
    }
    let dataset = service.dataset(&path.dataset).await?;
    service.check_usable(&dataset).await?;
    let shape = Shape { format: Format::Jsonl, limit: Some(limit), neutralize_formulas: false };
    let lines = service.stream_table(&dataset.table, shape).await?;
    // A thousand rows can be gigabytes, so they are streamed into the list that ends the object.
    let mut opening = serde_json::to_vec(&Preview { columns: dataset.table.columns(), rows: [] })?;
    let closing = opening.split_off(opening.len() - "]}".len());
    let mut is_first = true;
    let rows = lines.map_ok(move |lines| {
        let mut items = Vec::with_capacity(lines.len());
        for line in lines.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()) {
            items.extend((!std::mem::take(&mut is_first)).then_some(b','));
            items.extend(line);
        }
        items
    });
    let body = stream::iter([Ok(opening)]).chain(rows).chain(stream::iter([Ok(closing)])).fuse();
    Ok(([(header::CONTENT_TYPE, "application/json")], Body::from_stream(body)))
}

/// Show how a key is distributed
///
/// The hot keys with exact counts, where a plain shuffle puts the rows, and findings in words.
#[utoipa::path(get, path = "/v1/datasets/{dataset}/keys", tag = "datasets", params(DatasetPath, KeysRequest),
    responses((status = OK, description = "The key distribution.", body = KeyDistribution)))]
pub async fn dataset_keys(
    service: App,
    Path(path): Path<DatasetPath>,
    Query(request): Query<KeysRequest>,
) -> Result<Json<KeyDistribution>> {
    let dataset = service.dataset(&path.dataset).await?;
    Ok(Json(service.0.key_distribution(dataset, request).await?))
}
