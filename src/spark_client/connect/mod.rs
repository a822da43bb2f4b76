//! A Spark Connect client.

mod address;
mod execution;
mod faults;
mod messages;
mod reuse;

use std::{
    path::PathBuf,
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

use self::{address::Address, messages::*, reuse::Reuse};
use crate::data::keys::keys_of;

/// One row may be larger than a usual batch.
const MAX_MESSAGE_BYTES: usize = 256 << 20;
/// How long a server that has answered before may be out of reach.
const PATIENCE: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Server {
    address: Arc<Address>,
    reuse: Arc<Reuse>,
}

impl Server {
    /// `record` is a file in which to note the reused sessions that are in use.
    pub fn new(connection_string: &str, record: PathBuf) -> anyhow::Result<Self> {
        Ok(Self { address: Arc::new(Address::parse(connection_string)?), reuse: Arc::new(Reuse::new(record)) })
    }

    /// A session for one piece of work. If it is a new one, `owner` is its id.
    pub fn open_session(&self, owner: Uuid) -> Session {
        self.reuse.lend(owner);
        self.session(owner)
    }

    /// The session that `owner` has opened. The connection belongs to the runtime that this is called on.
    pub fn session(&self, owner: Uuid) -> Session {
        Session {
            address: self.address.clone(),
            reuse: self.reuse.clone(),
            channel: self.address.endpoint.connect_lazy(),
            owner,
            id: self.reuse.session_of(owner).to_string(),
            on_server: Arc::default(),
        }
    }

    pub async fn end_sessions_left_by_crash(&self) {
        let sessions: Vec<Session> = self.reuse.take_record().into_iter().map(|id| self.session(id)).collect();
        futures::future::join_all(sessions.iter().map(Session::end)).await;
    }
}

#[derive(Clone)]
pub struct Session {
    address: Arc<Address>,
    reuse: Arc<Reuse>,
    channel: Channel,
    owner: Uuid,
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

    /// Whether the server cannot release sessions, so that this one should be left as it was found.
    pub fn will_be_reused(&self) -> bool {
        self.reuse.is_needed()
    }

    /// Lets later work have this session once it has ended.
    pub fn mark_unchanged(&self) {
        self.reuse.mark_unchanged(self.owner);
    }

    /// Stops whatever the session runs, and closes it. Merely hanging up would stop nothing.
    pub async fn end(&self) {
        let session = self.id.clone();
        let user = self.user();
        let farewell = async {
            let interrupt = Interrupt { session: session.clone(), user: user.clone(), scope: INTERRUPT_ALL };
            let interrupted = self.call_once::<_, Empty>("Interrupt", interrupt).await;
            let released = self.call_once::<_, Empty>("ReleaseSession", ReleaseSession { session, user }).await;
            let is_kept =
                interrupted.is_ok() && released.is_err_and(|status| status.code() == tonic::Code::Unimplemented);
            interrupted.map(|_| is_kept)
        };
        let outcome = tokio::time::timeout(FAREWELL_TIMEOUT, farewell).await;
        if let Ok(Err(status)) = &outcome {
            tracing::debug!(error = %self.error(status), "cannot end a Spark session");
        }
        self.reuse.take_back(self.owner, matches!(outcome, Ok(Ok(true))));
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
