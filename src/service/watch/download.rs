//! Saves a remote log's files in the scratch folder, where they stay until the log has been read.

use std::pin::pin;

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use tokio::io::AsyncWriteExt;
use unskew_core::{files::InputFile, words};

use super::{Fault, Fetched};
use crate::service::{Service, store::Scratch};

pub struct Download {
    scratch: Scratch,
    files: Vec<InputFile>,
    bytes: u64,
    max_bytes: u64,
}

impl Download {
    pub fn new(service: &Service) -> Result<Self, Fault> {
        let scratch = service.files.scratch().map_err(|error| Fault::OfSource(error.detail))?;
        Ok(Self { scratch, files: Vec::new(), bytes: 0, max_bytes: service.config.limits.max_upload_size })
    }

    pub async fn add(
        &mut self,
        name: Option<String>,
        chunks: impl Stream<Item = Result<Bytes, Fault>>,
    ) -> Result<(), Fault> {
        let unwritable = |cause: std::io::Error| Fault::OfSource(format!("The download cannot be saved: {cause}."));
        let path = self.scratch.local.join(self.files.len().to_string());
        let mut file = tokio::fs::File::create(&path).await.map_err(unwritable)?;
        let mut chunks = pin!(chunks);
        while let Some(chunk) = chunks.try_next().await? {
            self.bytes += chunk.len() as u64;
            if self.bytes > self.max_bytes {
                let limit = words::size(self.max_bytes);
                return Err(Fault::Lasting(format!(
                    "The log is over {limit}, which is the limit (--max-upload-size)."
                )));
            }
            file.write_all(&chunk).await.map_err(unwritable)?;
        }
        self.files.push(InputFile { path, name });
        file.flush().await.map_err(unwritable)
    }

    pub fn finish(self) -> Fetched {
        (self.files, Some(self.scratch))
    }
}
