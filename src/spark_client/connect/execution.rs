//! One query on Spark. Its stream is taken up again wherever it was dropped.

use std::time::Duration;

use datafusion::arrow::{array::RecordBatch, compute::concat_batches, ipc::reader::StreamReader};
use tonic::{Status, Streaming};
use tonic_prost::ProstCodec;
use unskew_core::error::{Code, Result};

use super::{Session, messages::*};

/// A server ends each stream after two minutes, so one that is silent for longer is dead.
const LONGEST_SILENCE: Duration = Duration::from_secs(180);

pub struct Execution {
    session: Session,
    request: Execute,
    stream: Option<Streaming<Executed>>,
    is_sent: bool,
    last_response: Option<String>,
    is_complete: bool,
}

impl Session {
    /// Spark's jobs for it carry `tag`.
    pub fn execute(&self, sql: &str, tag: &str) -> Execution {
        let request = Execute {
            session: self.id.clone(),
            user: self.user(),
            plan: Plan::of(sql),
            client: self.address.client.clone(),
            options: vec![RequestOption { reattachable: Some(Reattachable { is_on: true }) }],
            operation: uuid::Uuid::now_v7().to_string(),
            tags: vec![tag.into()],
        };
        Execution {
            session: self.clone(),
            request,
            stream: None,
            is_sent: false,
            last_response: None,
            is_complete: false,
        }
    }

    /// For a query whose result is small.
    pub async fn batch(&self, sql: &str) -> Result<RecordBatch> {
        self.execute(sql, "unskew-probe").all(&|_| {}).await
    }
}

impl Execution {
    async fn receive(&mut self) -> Result<Option<Executed>, Status> {
        if self.stream.is_none() {
            let answer = if std::mem::replace(&mut self.is_sent, true) {
                let Execute { session, user, operation, .. } = self.request.clone();
                let reattach = Reattach { session, user, operation, last_response: self.last_response.clone() };
                let (mut client, request, path) = self.session.prepare("ReattachExecute", reattach).await?;
                client.server_streaming(request, path, ProstCodec::default()).await
            } else {
                let (mut client, request, path) = self.session.prepare("ExecutePlan", self.request.clone()).await?;
                client.server_streaming(request, path, ProstCodec::default()).await
            };
            self.stream = Some(answer?.into_inner());
        }
        match &mut self.stream {
            Some(stream) => stream.message().await,
            None => Ok(None),
        }
    }

    /// Even a result without rows has one batch. `progress` is told the share of the tasks that are done.
    pub async fn next(&mut self, progress: &(dyn Fn(f64) + Sync)) -> Result<Option<RecordBatch>> {
        let mut failing_since = None;
        while !self.is_complete {
            let response = match tokio::time::timeout(LONGEST_SILENCE, self.receive()).await.unwrap_or(Ok(None)) {
                Ok(Some(response)) => response,
                other => {
                    self.stream = None;
                    match other {
                        // The request itself was lost.
                        Err(status)
                            if self.last_response.is_none() && status.message().contains("OPERATION_NOT_FOUND") =>
                        {
                            self.is_sent = false
                        }
                        Err(status) => self.session.pause(&status, &mut failing_since).await?,
                        Ok(_) => {}
                    }
                    continue;
                }
            };
            self.session.check_is_same(&response.server_session)?;
            self.last_response = Some(response.id);
            self.is_complete = response.complete.is_some();
            failing_since = None;
            if let Some(Progress { stages }) = response.progress {
                let (done, all) =
                    stages.iter().fold((0, 0), |(done, all), stage| (done + stage.done, all + stage.tasks));
                progress(done as f64 / all.max(1) as f64);
            }
            if let Some(ArrowBatch { stream }) = response.batch {
                return decode(&stream).map(Some);
            }
        }
        let Execute { session, user, operation, .. } = self.request.clone();
        // If this fails, the session's end releases it.
        let release = ReleaseExecute { session, user, operation, all: Some(Empty {}) };
        let _ = self.session.call_once::<_, Empty>("ReleaseExecute", release).await;
        Ok(None)
    }

    pub async fn all(mut self, progress: &(dyn Fn(f64) + Sync)) -> Result<RecordBatch> {
        let mut batches = Vec::new();
        while let Some(batch) = self.next(progress).await? {
            batches.push(batch);
        }
        let schema =
            batches.first().map_or_else(|| datafusion::arrow::datatypes::Schema::empty().into(), RecordBatch::schema);
        Ok(concat_batches(&schema, &batches)?)
    }
}

fn decode(stream: &[u8]) -> Result<RecordBatch> {
    let batch = StreamReader::try_new(stream, None)
        .and_then(|reader| concat_batches(&reader.schema(), &reader.collect::<Result<Vec<_>, _>>()?));
    batch.map_err(|cause| Code::QueryFailed.because(format!("its rows came in a form that cannot be read ({cause}).")))
}
