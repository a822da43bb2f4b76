//! The service's settings. Each flag is also an `UNSKEW_*` variable.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    path::PathBuf,
    time::Duration,
};

use clap::{Args, builder::BoolishValueParser};
use unskew_core::{fields::DEFAULT_MAX_PARTITIONS, limits};

const CACHED_PROFILES: usize = 24;
const MIN_MEMORY: u64 = 64 << 20;

#[derive(Args, Clone)]
pub struct Config {
    /// The address to serve on. Any but loopback needs --token or --allow-unauthenticated
    #[arg(long, env = "UNSKEW_LISTEN", default_value = "127.0.0.1:8080", value_parser = address)]
    pub listen: SocketAddr,
    /// Holds the database, datasets and results [default: ./unskew-data; for demo, a temporary one]
    #[arg(long, env = "UNSKEW_DATA_DIR")]
    pub data_dir: Option<PathBuf>,
    /// Memory for all running work, such as 4GiB [default: half of the machine's or cgroup's]
    #[arg(long, env = "UNSKEW_MEMORY_LIMIT", value_parser = memory)]
    pub memory_limit: Option<u64>,
    /// Jobs that run at once. They divide the memory evenly
    #[arg(long, env = "UNSKEW_WORKERS", default_value_t = 2, value_parser = positive)]
    pub workers: usize,
    /// Profiles of datasets' keys that are kept in memory, at about a megabyte each
    #[arg(long, env = "UNSKEW_CACHED_PROFILES", default_value_t = CACHED_PROFILES)]
    pub cached_profiles: usize,

    /// The bearer token that clients must send. Other users can see a flag, but not the variable
    #[arg(long, env = "UNSKEW_TOKEN", hide_env_values = true, help_heading = "Access")]
    pub token: Option<String>,
    /// Serve beyond loopback with no token
    #[arg(long, env = "UNSKEW_ALLOW_UNAUTHENTICATED", value_parser = BoolishValueParser::new(), help_heading = "Access")]
    pub allow_unauthenticated: bool,
    /// A DNS name by which a service with no token may be reached. Repeatable
    #[arg(long, env = "UNSKEW_ALLOW_HOST", value_delimiter = ',', help_heading = "Access")]
    pub allow_host: Vec<String>,

    /// Run jobs on the Ballista scheduler at HOST:PORT
    #[arg(long, env = "UNSKEW_CLUSTER", help_heading = "Cluster and storage")]
    pub cluster: Option<String>,
    /// Keep datasets and results at s3://bucket/prefix, and not in the data directory
    #[arg(long, env = "UNSKEW_STORE", help_heading = "Cluster and storage")]
    pub store: Option<String>,
    /// A folder or s3:// prefix under which Parquet may be registered in place. Repeatable
    #[arg(long, env = "UNSKEW_ALLOW_ROOT", value_delimiter = ',', help_heading = "Cluster and storage")]
    pub allow_root: Vec<String>,

    /// A Spark Connect server for jobs that ask for it: sc://HOST:PORT[/;token=…;use_ssl=true]. Other users can see a flag, but not the variable
    #[arg(long, env = "UNSKEW_SPARK", hide_env_values = true, help_heading = "Spark")]
    pub spark: Option<String>,
    /// That application's UI, such as http://driver:4040, for its measured tasks
    #[arg(long, env = "UNSKEW_SPARK_UI", requires = "spark", help_heading = "Spark")]
    pub spark_ui: Option<String>,

    #[command(flatten, next_help_heading = "Watching")]
    pub watching: Watching,
    #[command(flatten, next_help_heading = "Limits")]
    pub limits: Limits,
}

#[derive(Args, Clone, Default)]
pub struct Watching {
    /// A Spark History Server whose runs to read, such as http://history:18080. Repeatable. Its credentials come from
    /// UNSKEW_HISTORY_TOKEN, or UNSKEW_HISTORY_USER and UNSKEW_HISTORY_PASSWORD
    #[arg(long, env = "UNSKEW_HISTORY", value_name = "URL", value_delimiter = ',', hide_env_values = true)]
    pub history: Vec<String>,
    /// A PEM file with the private certificate authority of a History Server or a --notify address
    #[arg(long, env = "UNSKEW_CA_FILE", value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
    /// A folder or s3:// prefix of event logs to read. Repeatable
    #[arg(long, env = "UNSKEW_WATCH", value_name = "PATH", value_delimiter = ',')]
    pub watch: Vec<String>,
    /// How often to look for new runs. A log that has not ended is read once it has stood still for ten times this
    #[arg(long, env = "UNSKEW_POLL", value_name = "DURATION", default_value = "60s", value_parser = duration)]
    pub poll: Duration,
    /// How long a source or a --notify address may send nothing
    #[arg(long, env = "UNSKEW_WATCH_TIMEOUT", value_name = "DURATION", default_value = "60s", value_parser = duration)]
    pub watch_timeout: Duration,
    /// Delete a watched run's diagnosis this long after it was read
    #[arg(long, env = "UNSKEW_RUN_TTL", value_name = "DURATION", default_value = "90d", value_parser = duration)]
    pub run_ttl: Duration,
    /// The most watched runs to keep of each application
    #[arg(long, env = "UNSKEW_MAX_RUNS", default_value_t = 200, value_parser = positive)]
    pub max_runs: usize,
    /// A webhook, such as Slack's, that gets each alert as JSON. Repeatable. Other users can see a flag, but not the variable
    #[arg(long, env = "UNSKEW_NOTIFY", value_name = "URL", value_delimiter = ',', hide_env_values = true)]
    pub notify: Vec<String>,
    /// Notify only of skew that costs a run more than this, such as 5m. All alerts are still listed
    #[arg(long, env = "UNSKEW_NOTIFY_OVER", value_name = "DURATION", value_parser = duration)]
    pub notify_over: Option<Duration>,
    /// The address at which people reach this service, for the links in notifications
    #[arg(long, env = "UNSKEW_PUBLIC_URL", value_name = "URL")]
    pub public_url: Option<url::Url>,
}

#[derive(Args, Clone)]
pub struct Limits {
    /// The largest request body
    #[arg(long, env = "UNSKEW_MAX_UPLOAD_SIZE", default_value = "64GiB", value_parser = size)]
    pub max_upload_size: u64,
    /// The most that an upload may decompress to
    #[arg(long, env = "UNSKEW_MAX_DECOMPRESSED_SIZE", default_value = "256GiB", value_parser = size)]
    pub max_decompressed_size: u64,
    /// How many times its own size an upload may decode to, once that is over 256MiB
    #[arg(long, env = "UNSKEW_MAX_EXPANSION", default_value_t = 10_000, value_parser = positive)]
    pub max_expansion: usize,
    /// The most columns in a dataset
    #[arg(long, env = "UNSKEW_MAX_COLUMNS", default_value_t = 10_000, value_parser = positive)]
    pub max_columns: usize,
    /// The largest field in a file, at most 256MiB. A row may be four times as large
    #[arg(long, env = "UNSKEW_MAX_FIELD_SIZE", default_value = "16MiB", value_parser = field_size)]
    pub max_field_size: u64,
    /// How deep the JSON of a row may nest
    #[arg(long, env = "UNSKEW_MAX_JSON_DEPTH", default_value_t = 100, value_parser = positive)]
    pub max_json_depth: usize,
    /// How long a request body may send nothing
    #[arg(long, env = "UNSKEW_UPLOAD_TIMEOUT", default_value = "60s", value_parser = duration)]
    pub upload_timeout: Duration,
    /// The most jobs that may wait
    #[arg(long, env = "UNSKEW_MAX_QUEUE", default_value_t = 10_000, value_parser = positive)]
    pub max_queue: usize,
    /// How long SQL may take to parse and plan, at submission
    #[arg(long, env = "UNSKEW_PLANNING_TIMEOUT", default_value = "30s", value_parser = duration)]
    pub planning_timeout: Duration,
    /// How long a job may run, compared strategies included
    #[arg(long, env = "UNSKEW_JOB_TIMEOUT", default_value = "6h", value_parser = duration)]
    pub job_timeout: Duration,
    /// A join predicted to give more rows fails before it runs
    #[arg(long, env = "UNSKEW_MAX_OUTPUT_ROWS", default_value_t = 2_000_000_000)]
    pub max_output_rows: u64,
    /// The most partitions in a job
    #[arg(long, env = "UNSKEW_MAX_PARTITIONS", default_value_t = DEFAULT_MAX_PARTITIONS, value_parser = positive)]
    pub max_partitions: usize,
    /// The most salts that a spec may ask for
    #[arg(long, env = "UNSKEW_MAX_SALTS", default_value_t = 10_000, value_parser = positive)]
    pub max_salts: usize,
    /// Delete a job's result this long after it ends, such as 7d. Its reports stay [default: never]
    #[arg(long, env = "UNSKEW_RESULT_TTL", value_parser = duration)]
    pub result_ttl: Option<Duration>,
}

impl Config {
    /// For work in this process alone, whatever the environment says of a service.
    pub fn local(data_dir: PathBuf, allow_root: Vec<String>, memory_limit: Option<u64>, limits: Limits) -> Self {
        Self {
            listen: (std::net::Ipv4Addr::LOCALHOST, 0).into(),
            data_dir: Some(data_dir),
            memory_limit,
            workers: 1,
            cached_profiles: CACHED_PROFILES,
            token: None,
            allow_unauthenticated: false,
            allow_host: Vec::new(),
            cluster: None,
            store: None,
            allow_root,
            spark: None,
            spark_ui: None,
            watching: Watching::default(),
            limits,
        }
    }
}

impl Limits {
    pub fn of_ingest(&self, memory_limit: u64) -> limits::Limits {
        limits::Limits {
            decompressed_bytes: self.max_decompressed_size,
            expansion: self.max_expansion as u64,
            columns: self.max_columns,
            field_bytes: self.max_field_size as usize,
            json_depth: self.max_json_depth,
            held_bytes: limits::Limits::held_under(memory_limit),
        }
    }
}

pub fn address(text: &str) -> Result<SocketAddr, String> {
    let mut found = text.to_socket_addrs().map_err(|error| format!("{error}; give HOST:PORT"))?.collect::<Vec<_>>();
    found.sort_by_key(SocketAddr::is_ipv6);
    found.first().copied().ok_or_else(|| "the host has no address".into())
}

pub fn size(text: &str) -> Result<u64, String> {
    text.parse::<bytesize::ByteSize>()
        .map(|size| size.as_u64())
        .map_err(|_| "give a size such as 512MiB or 4GiB".into())
}

pub fn memory(text: &str) -> Result<u64, String> {
    Some(size(text)?).filter(|&bytes| bytes >= MIN_MEMORY).ok_or_else(|| "the least is 64MiB".into())
}

/// Rows are addressed with 32 bits while they are parsed.
fn field_size(text: &str) -> Result<u64, String> {
    Some(size(text)?).filter(|&bytes| bytes <= 256 << 20).ok_or_else(|| "the most is 256MiB".into())
}

pub fn positive(text: &str) -> Result<usize, String> {
    text.parse().ok().filter(|&number| number > 0).ok_or_else(|| "give a whole number, 1 or more".into())
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let parsed = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    parsed.ok().filter(|time| !time.is_zero()).ok_or_else(|| "give a time such as 30s, 10m or 7d".into())
}
