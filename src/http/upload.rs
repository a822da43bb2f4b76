use std::path::Path;

use axum::{
    Json,
    extract::{FromRequest, Multipart, Request},
    http::{StatusCode, header},
    response::IntoResponse,
};
use bytes::Bytes;
use futures::{Stream, StreamExt};
use tokio::io::{AsyncWriteExt, BufWriter};
use utoipa::ToSchema;

use super::{App, datasets::Dataset, extract::Query, problem};
use crate::{
    error::{Code, Error, Result},
    ingest::{Part, is_marker_file, options::Options},
    service::{Service, store::DatasetRecord},
    words::quoted,
};

const MOST_PARTS: usize = 10_000;

const ORDERS: &str =
    "order,customer,amount\n1,acme,120.5\n2,acme,80\n3,acme,15\n4,acme,42\n5,bolt,7.25\n6,core,99\n7,,10\n";

/// Repeat `file` for the part files of one dataset.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes the form")]
struct UploadForm {
    #[schema(value_type = String, format = Binary)]
    file: Bytes,
}

/// Upload a dataset
///
/// The file is the multipart field `file`, or the raw body whatever its `Content-Type`. CSV, TSV,
/// JSON Lines, a JSON array, Parquet, Arrow IPC and xlsx are told apart by content, as are gzip,
/// zstd, the encoding and the dialect. `source` and `warnings` say what was decided, and each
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
    if let Some(name) = &options.name {
        service.check_dataset_name(name).await?;
    }
    let content_type = request.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let is_form = content_type.is_some_and(|value| value.to_ascii_lowercase().starts_with("multipart/form-data"));
    if let Some(location) = &options.location {
        let name = options.name.clone().ok_or_else(needs_name)?;
        return Ok(created(service.0.register_dataset(name, location.clone()).await?));
    }
    let scratch = service.files.scratch()?;
    let (name, parts) = if is_form {
        receive_form(&service, request, options.name.clone(), &scratch.local).await?
    } else {
        let name = options.name.clone().ok_or_else(needs_name)?;
        let part = Part { path: scratch.local.join("0"), name: None };
        receive(&service, request.into_body().into_data_stream(), &part.path).await?;
        (name, vec![part])
    };
    Ok(created(service.0.add_dataset(name, parts, options, scratch).await?))
}

fn created(record: DatasetRecord) -> impl IntoResponse {
    (StatusCode::CREATED, [(header::LOCATION, format!("/v1/datasets/{}", record.id))], Json(Dataset::from(record)))
}

fn needs_name() -> Error {
    Code::InvalidParameter.because("Name the dataset, as in /v1/datasets?name=orders.")
}

async fn receive<E: std::error::Error + 'static>(
    service: &Service,
    chunks: impl Stream<Item = Result<Bytes, E>>,
    path: &Path,
) -> Result<()> {
    let mut chunks = std::pin::pin!(chunks.map(|chunk| chunk.map_err(|error| problem::of_body(service, &error))));
    let mut file = BufWriter::with_capacity(1 << 20, tokio::fs::File::create(path).await?);
    while let Some(chunk) = chunks.next().await {
        file.write_all(&chunk?).await?;
    }
    Ok(file.flush().await?)
}

async fn receive_form(
    service: &Service,
    request: Request,
    mut name: Option<String>,
    folder: &Path,
) -> Result<(String, Vec<Part>)> {
    let mut form = Multipart::from_request(request, &())
        .await
        .map_err(|error| Code::MalformedRequest.because(error.body_text()))?;
    let mut parts: Vec<Part> = Vec::new();
    while let Some(field) = form.next_field().await.map_err(|error| problem::of_body(service, &error))? {
        let (field_name, file_name) =
            (field.name().unwrap_or_default(), field.file_name().unwrap_or_default().to_owned());
        if field_name != "file" {
            return Err(Code::InvalidParameter.because(format!(
                "The form has a field {}. Files go in `file`, and options in the query string.",
                quoted(field_name)
            )));
        }
        if is_marker_file(&file_name) {
            continue;
        }
        if parts.len() == MOST_PARTS {
            return Err(Code::LimitExceeded.because(format!("An upload may have {MOST_PARTS} files.")));
        }
        if name.is_none() {
            let stem = stem(&file_name).ok_or_else(needs_name)?;
            service.check_dataset_name(stem).await?;
            name = Some(stem.into());
        }
        let part = Part { path: folder.join(parts.len().to_string()), name: Some(file_name) };
        receive(service, field, &part.path).await?;
        parts.push(part);
    }
    match parts.as_mut_slice() {
        [] => return Err(Code::InvalidParameter.because("The form has no data file in a field `file`.")),
        [only] => only.name = None,
        _ => {}
    }
    Ok((name.ok_or_else(needs_name)?, parts))
}

/// `orders` from `exports/orders.csv.gz`.
fn stem(file_name: &str) -> Option<&str> {
    let name = file_name.rsplit(['/', '\\']).next()?;
    let name = [".gz", ".zst"].iter().find_map(|ending| name.strip_suffix(ending)).unwrap_or(name);
    let stem = name.rsplit_once('.').map_or(name, |(stem, _)| stem);
    Some(stem.strip_suffix(".snappy").unwrap_or(stem).trim()).filter(|stem| !stem.is_empty())
}
