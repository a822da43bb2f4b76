use axum::{
    Json,
    extract::Request,
    http::{StatusCode, header},
    response::IntoResponse,
};
use unskew_core::error::{Code, Error, Result};

use super::{
    App,
    datasets::Dataset,
    extract::Query,
    receive::{self, UploadForm},
};
use crate::{ingest::options::Options, service::store::DatasetRecord};

const ORDERS: &str =
    "order,customer,amount\n1,acme,120.5\n2,acme,80\n3,acme,15\n4,acme,42\n5,bolt,7.25\n6,core,99\n7,,10\n";

/// Upload a dataset
///
/// The file is the multipart field `file`, or the raw body whatever its `Content-Type`. CSV, TSV,
/// JSON Lines, a JSON array, Parquet, ORC, Avro, Arrow IPC and xlsx are told apart by content, as are
/// the compression, the encoding and the dialect. Several files, or a zip or tar of a folder, make
/// one table. `source` and `warnings` say what was decided, and each
/// option overrides one guess.
///
/// To try it without a file, choose `text/csv` as the body. The job examples use that table.
#[utoipa::path(post, path = "/v1/datasets", tag = "datasets", params(Options),
    request_body(content(
        (inline(UploadForm) = "multipart/form-data"),
        (String = "text/csv", example = json!(ORDERS)),
    )),
    responses((status = CREATED, description = "The dataset is stored.", body = Dataset, headers(("Location" = String)))))]
pub async fn upload_dataset(
    service: App,
    Query(options): Query<Options>,
    request: Request,
) -> Result<impl IntoResponse> {
    options.check()?;
    let may_replace = options.may_replace();
    if let Some(name) = &options.name {
        service.check_dataset_name(name, may_replace).await?;
    }
    if let Some(location) = &options.location {
        let name = options.name.clone().ok_or_else(needs_name)?;
        return Ok(created(service.0.register_dataset(name, location.clone(), options.clone()).await?));
    }
    let scratch = service.files.scratch()?;
    let (given, checker) = (options.name.clone(), service.0.clone());
    // The name is checked before a long upload is read.
    let name_from = move |file_name: String| async move {
        let Some(name) = given else {
            let stem = stem(&file_name).ok_or_else(needs_name)?;
            return checker.check_dataset_name(stem, may_replace).await.map(|()| stem.to_owned());
        };
        Ok(name)
    };
    let (name, parts) = receive::files(&service, request, &scratch.local, name_from).await?;
    Ok(created(service.0.add_dataset(name, parts, options, scratch).await?))
}

fn created(record: DatasetRecord) -> impl IntoResponse {
    (StatusCode::CREATED, [(header::LOCATION, format!("/v1/datasets/{}", record.id))], Json(Dataset::from(record)))
}

fn needs_name() -> Error {
    Code::InvalidParameter.because("Name the dataset, as in /v1/datasets?name=orders.")
}

/// `orders` from `exports/orders.csv.gz`.
fn stem(file_name: &str) -> Option<&str> {
    let name = file_name.rsplit(['/', '\\']).next()?;
    let name = [".gz", ".zst", ".bz2", ".xz", ".lz4", ".snappy", ".deflate"]
        .iter()
        .find_map(|ending| name.strip_suffix(ending))
        .unwrap_or(name);
    let stem = name.rsplit_once('.').map_or(name, |(stem, _)| stem);
    Some(stem.strip_suffix(".snappy").unwrap_or(stem).trim()).filter(|stem| !stem.is_empty())
}
