//! A Spark Connect client.

mod address;
mod execution;
mod faults;
mod messages;

use std::{
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use prost::Message;
use tonic::{Request, Status, client::Grpc, codegen::http::uri::PathAndQuery, transport::Channel};
use tonic_prost::ProstCodec;
use unskew_core::error::{Code, Error, Result};
use unskew_spark::{
    declined::catch_declined,
    session::{Row, SqlSession},
    types::Column,
};
use uuid::Uuid;

use self::{address::Address, messages::*};
use crate::data::keys::keys_of;

/// One row may be larger than a usual batch.
const MAX_MESSAGE_BYTES: usize = 256 << 20;
/// How long a server that has answered before may be out of reach.
const PATIENCE: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Server(Arc<Address>);

impl Server {
    pub fn new(connection_string: &str) -> anyhow::Result<Self> {
        Ok(Self(Arc::new(Address::parse(connection_string)?)))
    }

    /// The connection belongs to the runtime that this is called on.
    pub fn session(&self, id: Uuid) -> Session {
        let channel = self.0.endpoint.connect_lazy();
        Session { address: self.0.clone(), channel, id: id.to_string(), on_server: Arc::default() }
    }
}

#[derive(Clone)]
pub struct Session {
    address: Arc<Address>,
    channel: Channel,
    id: String,
    /// The server's own name for it, which a restart changes.
    on_server: Arc<OnceLock<String>>,
}

impl Session {
    fn user(&self) -> Option<User> {
        Some(User { id: self.address.user.clone() })
    }

    async fn prepare<Q>(&self, method: &str, message: Q) -> Result<(Grpc<Channel>, Request<Q>, PathAndQuery), Status> {
        let mut client = Grpc::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES);
        client.ready().await.map_err(|error| Status::from_error(error.into()))?;
        let path = format!("/spark.connect.SparkConnectService/{method}").try_into();
        let request = Request::from_parts(self.address.headers.clone(), Default::default(), message);
        Ok((client, request, path.map_err(|_| Status::internal("a method has a bad name"))?))
    }

    async fn call_once<Q: Message + 'static, A: Message + Default + 'static>(
        &self,
        method: &str,
        message: Q,
    ) -> Result<A, Status> {
        let (mut client, request, path) = self.prepare(method, message).await?;
        Ok(client.unary(request, path, ProstCodec::default()).await?.into_inner())
    }

    async fn call<Q: Message + Clone + 'static, A: Message + Default + 'static>(
        &self,
        method: &str,
        message: Q,
    ) -> Result<A> {
        let mut failing_since = None;
        loop {
            match self.call_once(method, message.clone()).await {
                Ok(answer) => return Ok(answer),
                Err(status) => self.pause(&status, &mut failing_since).await?,
            }
        }
    }

    /// Waits for another try, if one may succeed.
    async fn pause(&self, status: &Status, failing_since: &mut Option<Instant>) -> Result<()> {
        let patience = if self.on_server.get().is_some() { PATIENCE } else { 4 * RETRY_PAUSE };
        if !faults::is_transient(status) || failing_since.get_or_insert_with(Instant::now).elapsed() > patience {
            return Err(self.error(status));
        }
        tokio::time::sleep(RETRY_PAUSE).await;
        Ok(())
    }

    fn error(&self, status: &Status) -> Error {
        faults::error_of(status, &self.address.name)
    }

    /// A restarted server would make a new session of the same id, without its views and settings.
    fn check_is_same(&self, on_server: &str) -> Result<()> {
        if self.on_server.get_or_init(|| on_server.into()) == on_server {
            return Ok(());
        }
        Err(Code::SparkUnavailable
            .because(format!("The Spark at {} has restarted, and lost the job's session.", self.address.name)))
    }

    async fn analyze(&self, schema: Option<Analysis>, explain: Option<Analysis>) -> Result<Analyzed> {
        self.call("AnalyzePlan", Analyze { session: self.id.clone(), user: self.user(), schema, explain }).await
    }

    async fn configure(&self, operation: ConfigOperation) -> Result<Configured> {
        let request = Config { session: self.id.clone(), user: self.user(), operation: Some(operation) };
        let answer: Configured = self.call("Config", request).await?;
        self.check_is_same(&answer.server_session).map(|()| answer)
    }

    /// Stops whatever the session runs, and closes it. Merely hanging up would stop nothing.
    pub async fn end(&self) {
        let session = self.id.clone();
        let user = self.user();
        let farewell = async {
            let interrupt = Interrupt { session: session.clone(), user: user.clone(), scope: INTERRUPT_ALL };
            let interrupted = self.call_once::<_, Empty>("Interrupt", interrupt).await;
            // Spark 3.5 has no such call, and lets the session expire.
            let _ = self.call_once::<_, Empty>("ReleaseSession", ReleaseSession { session, user }).await;
            interrupted
        };
        if let Ok(Err(status)) = tokio::time::timeout(FAREWELL_TIMEOUT, farewell).await {
            tracing::debug!(error = %self.error(&status), "cannot end a Spark session");
        }
    }
}

#[async_trait]
impl SqlSession for Session {
    async fn rows(&self, sql: &str) -> Result<Vec<Row>> {
        Ok(plain_rows(&self.batch(sql).await?))
    }

    async fn columns(&self, query: &str) -> Result<Vec<Column>> {
        let answer = self.analyze(Some(Analysis { plan: Plan::of(query), explain_mode: 0 }), None).await?;
        Ok(answer.schema.and_then(|schema| schema.row).unwrap_or_default().columns())
    }

    async fn explain(&self, query: &str) -> Result<String> {
        let answer = self.analyze(None, Some(Analysis { plan: Plan::of(query), explain_mode: EXPLAIN_SIMPLE })).await?;
        Ok(answer.explain.unwrap_or_default().text)
    }

    async fn setting(&self, name: &str) -> Result<Option<String>> {
        let answer =
            self.configure(ConfigOperation { get: Some(Text { text: name.into() }), ..Default::default() }).await;
        Ok(catch_declined(answer)?.ok().and_then(|answer| answer.pairs.into_iter().next()?.value))
    }

    async fn set(&self, name: &str, value: Option<&str>) -> Result<()> {
        let operation = match value {
            Some(_) => ConfigOperation {
                set: Some(Pairs { pairs: vec![Pair { name: name.into(), value: value.map(Into::into) }] }),
                ..Default::default()
            },
            None => ConfigOperation { unset: Some(Text { text: name.into() }), ..Default::default() },
        };
        self.configure(operation).await.map(drop)
    }
}

/// Values other than numbers and booleans become their text.
pub fn plain_rows(batch: &RecordBatch) -> Vec<Row> {
    keys_of(batch.columns()).into_iter().map(|key| Row(key.0)).collect()
}
