//! Streams a stored table to a client.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::physical_plan::limit::GlobalLimitExec;
use futures::{Stream, StreamExt, TryStreamExt};
use tokio::sync::mpsc;
use unskew_core::error::Result;

use super::Service;
use crate::{
    native::engine::{Engine, table::Table},
    output::{Encoder, Shape},
};

impl Service {
    /// An error after the first bytes ends the stream, so a client sees a broken download and not
    /// a short one.
    pub async fn stream_table(&self, table: &Table, shape: Shape) -> Result<impl Stream<Item = Result<Bytes>> + use<>> {
        let scratch = self.files.scratch()?;
        let engine = Engine::new(self.side_resources(&scratch), 1, table.row_width())?;
        let mut batches = engine.stream_here(Arc::new(GlobalLimitExec::new(table.scan_all(1)?, 0, shape.limit)))?;
        let mut encoder = Encoder::new(shape, &batches.schema())?;
        let (sender, mut receiver) = mpsc::channel(2);
        let encode = async move {
            loop {
                let batch = batches.try_next().await.map_err(Into::into);
                let is_last = !matches!(batch, Ok(Some(_)));
                let bytes = batch.and_then(|batch| encoder.push(batch.as_ref()));
                if sender.send((bytes, is_last)).await.is_err() || is_last {
                    return;
                }
            }
        };
        self.work.spawn(encode);
        let broken = || (Err(unskew_core::error::Code::Internal.because("The rows could not be encoded.")), true);
        let (first, is_last) = receiver.recv().await.unwrap_or_else(broken);
        let rest = futures::stream::unfold((receiver, is_last), move |(mut receiver, ended)| async move {
            let (bytes, is_last) = if ended { return None } else { receiver.recv().await.unwrap_or_else(broken) };
            Some((bytes, (receiver, is_last)))
        });
        // The compression layer polls a body once more after its end.
        Ok(futures::stream::iter([Ok(first?)])
            .chain(rest)
            .inspect_err(|error| tracing::error!(%error, "a download broke off"))
            .fuse())
    }
}
