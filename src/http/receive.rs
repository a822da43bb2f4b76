//! Saves the files of an upload, which is a raw body or a multipart form.

use std::path::Path;

use axum::{
    extract::{FromRequest, Multipart, Request},
    http::header,
};
use bytes::Bytes;
use futures::{Stream, StreamExt};
use tokio::io::{AsyncWriteExt, BufWriter};
use unskew_core::{
    error::{Code, Result},
    files::is_marker_file,
    words::quoted,
};
use utoipa::ToSchema;

use super::problem;
use crate::{
    ingest::{MAX_PARTS, Part, folder::is_hidden},
    service::Service,
};

/// Repeat `file` for the files of one dataset or log.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes the form")]
pub struct UploadForm {
    #[schema(value_type = String, format = Binary)]
    file: Bytes,
}

async fn save<E: std::error::Error + 'static>(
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

/// `on_first` gets the name of the first file that is not hidden, which is empty for a raw body, before any of it is read.
pub async fn files<T, F: Future<Output = Result<T>>>(
    service: &Service,
    request: Request,
    folder: &Path,
    on_first: impl FnOnce(String) -> F,
) -> Result<(T, Vec<Part>)> {
    let content_type = request.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    if !content_type.is_some_and(|value| value.to_ascii_lowercase().starts_with("multipart/form-data")) {
        let (first, part) = (on_first(String::new()).await?, Part::new(folder.join("0"), None));
        save(service, request.into_body().into_data_stream(), &part.path).await?;
        return Ok((first, vec![part]));
    }
    let (mut on_first, mut first) = (Some(on_first), None);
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
        if parts.len() == MAX_PARTS {
            return Err(Code::LimitExceeded.because(format!("An upload may have {MAX_PARTS} files.")));
        }
        if let Some(on_first) = on_first.take_if(|_| !is_hidden(file_name.rsplit('/').next().unwrap_or_default())) {
            first = Some(on_first(file_name.clone()).await?);
        }
        let part = Part::new(folder.join(parts.len().to_string()), Some(file_name));
        save(service, field, &part.path).await?;
        parts.push(part);
    }
    if let Some((on_first, part)) = on_first.zip(parts.first()) {
        first = Some(on_first(part.name.clone().unwrap_or_default()).await?);
    }
    if let [only] = parts.as_mut_slice()
        && !only.name.as_ref().is_some_and(|name| name.contains(['/', '\\']))
    {
        only.name = None;
    }
    Ok((first.ok_or_else(|| Code::InvalidParameter.because("The form has no data file in a field `file`."))?, parts))
}
