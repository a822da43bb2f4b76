//! `unskew scheduler` and `unskew executor`: Ballista's own, with unskew's codec and stores.

mod slots;

use std::{
    net::{SocketAddr, TcpListener},
    path::PathBuf,
    sync::Arc,
};

use anyhow::Context;
use ballista_core::config::BallistaConfig;
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_scheduler::{
    cluster::BallistaCluster,
    config::SchedulerConfig,
    scheduler_process::{create_scheduler, start_grpc_service_with_listener},
};
use clap::Args;
use datafusion::{
    execution::{SessionState, SessionStateBuilder, runtime_env::RuntimeEnvBuilder},
    prelude::SessionConfig,
};
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};

use self::slots::RecountedSlots;
use crate::{
    config,
    data::storage::Stores,
    native::engine::{
        cluster::{Codec, MAX_MESSAGE_BYTES},
        operators::meter::EXECUTOR_NAME,
        session_config,
    },
    process,
};

/// Ballista's defaults take three minutes to notice a dead executor.
const HEARTBEAT_SECONDS: u64 = 2;
const SILENT_SECONDS_UNTIL_DEAD: u64 = 12;

fn ballista_config() -> SessionConfig {
    session_config().with_option_extension(BallistaConfig::default())
}

fn runtime() -> RuntimeEnvBuilder {
    RuntimeEnvBuilder::new().with_object_store_registry(Arc::new(Stores::default()))
}

/// With every function that the service plans with. Ballista's own list lacks those on lists.
fn session(config: SessionConfig) -> datafusion::common::Result<SessionState> {
    Ok(SessionStateBuilder::new()
        .with_config(config)
        .with_runtime_env(runtime().build_arc()?)
        .with_default_features()
        .build())
}

fn warn_if_exposed(address: SocketAddr) {
    if !address.ip().is_loopback() {
        tracing::warn!(%address, "this port has no authentication, and whoever reaches it can read and write files as this process");
    }
}

#[derive(Args)]
pub struct SchedulerFlags {
    /// The address to listen on. It has no authentication
    #[arg(long, env = "UNSKEW_LISTEN", default_value = "127.0.0.1:50050", value_parser = config::address)]
    listen: SocketAddr,
    /// The host name by which executors reach this scheduler [default: the address listened on]
    #[arg(long, env = "UNSKEW_ADVERTISE")]
    advertise: Option<String>,
}

/// The name that other processes are to use for one that listens at `address`.
fn advertised(name: Option<String>, address: SocketAddr) -> anyhow::Result<String> {
    let own =
        || if address.ip().is_unspecified() { sysinfo::System::host_name() } else { Some(address.ip().to_string()) };
    name.or_else(own).context("give this machine's name with --advertise")
}

impl SchedulerFlags {
    pub async fn run(self) -> anyhow::Result<()> {
        let listener = tokio::net::TcpListener::bind(self.listen)
            .await
            .with_context(|| format!("cannot listen on {}", self.listen))?;
        let address = listener.local_addr()?;
        warn_if_exposed(address);
        let config = Arc::new(SchedulerConfig {
            bind_host: address.ip().to_string(),
            bind_port: address.port(),
            external_host: advertised(self.advertise, address)?,
            executor_timeout_seconds: SILENT_SECONDS_UNTIL_DEAD,
            expire_dead_executor_interval_seconds: HEARTBEAT_SECONDS,
            finished_job_data_clean_up_interval_seconds: 120,
            finished_job_state_clean_up_interval_seconds: 120,
            grpc_server_max_decoding_message_size: MAX_MESSAGE_BYTES as u32,
            grpc_server_max_encoding_message_size: MAX_MESSAGE_BYTES as u32,
            grpc_client_max_message_size: MAX_MESSAGE_BYTES as u32,
            // Left empty, it lets pages on Ballista's own site read the jobs. No browser sends this origin.
            cors_allowed_origins: "none".into(),
            override_config_producer: Some(Arc::new(ballista_config)),
            override_session_builder: Some(Arc::new(session)),
            override_physical_codec: Some(Arc::new(Codec::default())),
            ..SchedulerConfig::default()
        });
        let stock = BallistaCluster::new_from_config(&config).await?;
        let cluster = BallistaCluster::new(RecountedSlots::around(stock.cluster_state()), stock.job_state());
        let scheduler = create_scheduler::<LogicalPlanNode, PhysicalPlanNode>(cluster, config).await?;
        let stop_requested = process::stop_requested()?;
        println!("unskew scheduler is listening on {address}");
        tokio::select! {
            served = start_grpc_service_with_listener(listener, scheduler) => Ok(served?),
            () = stop_requested => Ok(()),
        }
    }
}

#[derive(Args)]
pub struct ExecutorFlags {
    /// The scheduler's HOST:PORT. The executor waits for it to come up
    #[arg(long, env = "UNSKEW_SCHEDULER")]
    scheduler: String,
    /// The address that serves shuffle data. It has no authentication. Port 0 is any free one
    #[arg(long, env = "UNSKEW_LISTEN", default_value = "127.0.0.1:0", value_parser = config::address)]
    listen: SocketAddr,
    /// The port that takes tasks, on the same host
    #[arg(long, env = "UNSKEW_TASK_PORT", default_value_t = 0)]
    task_port: u16,
    /// The host name by which others reach this executor [default: the address listened on]
    #[arg(long, env = "UNSKEW_ADVERTISE")]
    advertise: Option<String>,
    /// Tasks that run at once [default: the number of cores]
    #[arg(long, env = "UNSKEW_SLOTS", value_parser = config::positive)]
    slots: Option<usize>,
    /// Memory for all tasks, divided evenly among the slots [default: half of the machine's or cgroup's]
    #[arg(long, env = "UNSKEW_MEMORY_LIMIT", value_parser = config::memory)]
    pub memory_limit: Option<u64>,
    /// Where shuffle files and spills go [default: the system's temporary folder]
    #[arg(long, env = "UNSKEW_WORK_DIR")]
    work_dir: Option<PathBuf>,
}

impl ExecutorFlags {
    pub async fn run(self) -> anyhow::Result<()> {
        let (scheduler_host, scheduler_port) = self
            .scheduler
            .rsplit_once(':')
            .and_then(|(host, port)| Some((host.into(), port.parse().ok()?)))
            .context("--scheduler must be HOST:PORT")?;
        // Ballista binds ports by number, so free ones are found and then let go.
        let bind = |port| {
            TcpListener::bind((self.listen.ip(), port))
                .with_context(|| format!("cannot listen on {}:{port}", self.listen.ip()))
        };
        let (address, task_address) = {
            let (data, tasks) = (bind(self.listen.port())?, bind(self.task_port)?);
            (data.local_addr()?, tasks.local_addr()?)
        };
        warn_if_exposed(address);
        let host = advertised(self.advertise, address)?;
        let name = EXECUTOR_NAME.get_or_init(|| format!("{host}:{}", address.port()));
        // A folder of its own, since Ballista clears out the one it is given.
        let parent = self.work_dir.unwrap_or_else(std::env::temp_dir);
        let work_dir = tempfile::Builder::new()
            .prefix("unskew-executor-")
            .tempdir_in(&parent)
            .with_context(|| format!("cannot use {}", parent.display()))?;
        let spill_dir = work_dir.path().to_owned();
        let config = ExecutorProcessConfig {
            bind_host: if address.is_ipv6() { format!("[{}]", address.ip()) } else { address.ip().to_string() },
            external_host: Some(host),
            port: address.port(),
            grpc_port: task_address.port(),
            scheduler_host,
            scheduler_port,
            scheduler_connect_timeout_seconds: u16::MAX,
            vcores: self.slots.unwrap_or_else(process::cores),
            work_dir: Some(work_dir.path().to_string_lossy().into()),
            executor_heartbeat_interval_seconds: HEARTBEAT_SECONDS,
            memory_pool_size: Some(self.memory_limit.unwrap_or_else(process::default_memory_limit)),
            grpc_max_decoding_message_size: MAX_MESSAGE_BYTES as u32,
            grpc_max_encoding_message_size: MAX_MESSAGE_BYTES as u32,
            override_config_producer: Some(Arc::new(ballista_config)),
            override_function_registry: Some(Arc::new((&session(ballista_config())?).into())),
            override_runtime_producer: Some(Arc::new(move |_| {
                runtime().with_temp_file_path(&spill_dir).with_max_temp_directory_size(u64::MAX).build_arc()
            })),
            override_physical_codec: Some(Arc::new(Codec::default())),
            ..ExecutorProcessConfig::default()
        };
        println!("unskew executor is starting on {name}");
        Ok(start_executor_process(Arc::new(config)).await?)
    }
}
