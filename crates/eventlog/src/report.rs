//! What is said of an event log. It is stored, so it only ever gains fields.

use chrono::{DateTime, Utc};
use itertools::Itertools;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value;
use unskew_core::{skew::report::keys::Key, words};
use unskew_spark::{conf::Settings, slow_stages::SlowStage};
use utoipa::ToSchema;

use super::{
    code::Code,
    layout::StageKeyLookup,
    signature::Signature,
    task::{Status, Task},
};

/// So many of a log's worst stages are listed with it. The service finds the others by their number.
pub const MAX_STAGES_LISTED: u32 = 1000;

/// Why a stage's tasks are uneven.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = SkewKind)]
pub enum Kind {
    /// A shuffle gave one task far more rows.
    Keys,
    /// A shuffle gave one task far more bytes, in about as many rows.
    Bytes,
    /// A join gives far more rows in one task.
    Output,
    /// A shuffle for a write gave one task far more rows.
    Write,
    /// The files, or the partitions that it took over, are uneven.
    Input,
    SingleTask,
    /// Slow, with even data.
    Straggler,
    /// Many tasks failed, and not for having more data than the others.
    Failures,
    #[default]
    None,
}

impl Kind {
    pub fn has_a_key(self) -> bool {
        self <= Self::Write
    }

    pub fn is_in_the_data(self) -> bool {
        self <= Self::Input
    }

    pub fn in_words(self) -> &'static str {
        match self {
            Self::Keys => "hot key",
            Self::Bytes => "uneven bytes",
            Self::Output => "exploding join",
            Self::Write => "skewed write",
            Self::Input => "uneven input",
            Self::SingleTask => "single task",
            Self::Straggler => "straggler",
            Self::Failures => "failing tasks",
            Self::None => "even",
        }
    }

    /// Whether dividing the work otherwise would help. The time that an application has lost counts only these.
    pub fn is_skew(self) -> bool {
        self <= Self::SingleTask
    }
}

impl std::fmt::Display for Kind {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(serde_json::to_value(self).ok().as_ref().and_then(Value::as_str).unwrap_or_default())
    }
}

fn whole_if_it_is<S: Serializer>(number: &f64, serializer: S) -> Result<S::Ok, S::Error> {
    if number.fract() == 0.0 { serializer.serialize_u64(*number as u64) } else { serializer.serialize_f64(*number) }
}

/// Over a stage's successful tasks, each figure by itself.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Figures {
    #[serde(serialize_with = "whole_if_it_is")]
    pub records: f64,
    #[serde(serialize_with = "whole_if_it_is")]
    pub bytes: f64,
    #[serde(serialize_with = "whole_if_it_is")]
    pub ms: f64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Attempts {
    pub succeeded: usize,
    pub failed: usize,
    pub killed: usize,
    pub running: usize,
    /// Also counted under their status.
    pub speculative: usize,
}

/// The key that `/keys` last found in data that matches the log.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct NamedKey {
    pub key: Key,
    pub rows: u64,
    /// Of the task's rows from that side.
    pub share: f64,
    pub counted_in: String,
    /// Whether that data gave every task just the rows that it read. It is null if an older release named the key.
    #[serde(default)]
    pub exact: Option<bool>,
}

/// Shuffle partitions, from `first` up to and including `last`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct PartitionRange {
    pub first: u32,
    pub last: u32,
}

impl PartitionRange {
    pub fn overlaps(self, other: Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }
}

impl std::fmt::Display for PartitionRange {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.first == self.last {
            true => write!(formatter, "partition {}", self.first),
            false => write!(formatter, "one of the partitions {} to {}", self.first, self.last),
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[schema(as = LogStage)]
pub struct Stage {
    pub stage: u32,
    pub attempt: u32,
    pub tasks: u32,
    pub kind: Kind,
    /// How much sooner its query would have gone on with level tasks, on the same cores.
    pub seconds_lost: f64,
    pub diagnosis: String,
    /// Spark's name for it.
    pub name: String,
    pub status: Status,
    /// After the application's start.
    pub start_seconds: f64,
    pub seconds: f64,
    /// The SQL execution's id.
    pub query: Option<u64>,
    pub description: Option<String>,
    /// What takes the shuffled rows.
    pub operator: Option<String>,
    /// `inner`, `left`, `right`, `full`, `semi` or `anti`.
    pub join_type: Option<String>,
    /// The heavy side of a join: `left` or `right`.
    pub side: Option<String>,
    pub keys: Vec<String>,
    pub tables: Vec<String>,
    /// Of the shuffle, before adaptive execution.
    pub partitions: Option<u32>,
    /// Where the data is skewed, the slowest of the tasks that have too much of it.
    pub slowest: Option<Task>,
    pub median: Figures,
    pub max: Figures,
    pub attempts: Attempts,
    /// Whether adaptive execution split a partition.
    pub aqe_split: bool,
    /// What it did, or why it did not.
    pub aqe: Option<String>,
    /// What else the slow task's metrics show.
    pub evidence: Vec<String>,
    /// A usual placeholder that hashes to the slow partition. It is no proof.
    pub suspicion: Option<String>,
    pub hot_key: Option<NamedKey>,
    /// A query for Spark that names the key.
    pub probe_sql: Option<String>,
    pub advice: Option<String>,
    /// Those that `advice` names.
    pub settings: Settings,
    /// The body for `POST /v1/jobs` that finds the patch. Its `sql` is null if the log lacks that.
    #[schema(value_type = Option<Object>)]
    pub job: Option<Value>,
    /// The line that made its shuffle, such as `job.py:18`. A DataFrame job has it after `unskew.record_sites`.
    pub site: Option<String>,
    /// The fix for a job that is written with DataFrames or RDDs.
    pub code: Option<Code>,
    pub signature: Option<Signature>,
    /// The busiest task's rows or bytes as a multiple of the median's. For a lone task, it is the number of cores.
    pub imbalance: Option<f64>,
    /// Where the heavy tasks lie in a shuffle by key, heaviest first. It is a range where AQE merged partitions.
    pub hot_partitions: Vec<PartitionRange>,
    /// The cores that the application had when the stage ended.
    pub cores: Option<u32>,
    /// Its `records` are batches of rows, as PySpark shuffles an RDD. Go by its `bytes`.
    pub counts_batches: bool,
}

impl Stage {
    pub fn title(&self) -> String {
        if self.attempt == 0 { self.stage.to_string() } else { format!("{} (attempt {})", self.stage, self.attempt) }
    }

    pub fn lost(&self) -> String {
        words::duration(self.seconds_lost * 1000.0)
    }

    /// Its query or its name, with the line that made its shuffle.
    pub fn origin(&self) -> String {
        let query = self.description.as_ref().unwrap_or(&self.name);
        self.site.as_ref().map_or(query.clone(), |site| format!("{site}, in {query}"))
    }

    /// The stored signature, or what can be told of it from a diagnosis that an older release made.
    pub fn signature(&self) -> Signature {
        let keys = self.keys.join(", ");
        self.signature
            .clone()
            .unwrap_or_else(|| Signature::new([&*keys].into_iter().filter(|keys| !keys.is_empty()), &self.tables))
    }

    /// What its slowest and its median task read, in rows if the log counts those.
    pub fn amounts(&self) -> [String; 2] {
        let slowest = self.slowest.clone().unwrap_or_default();
        match self.counts_batches || self.kind == Kind::Bytes {
            true => [slowest.bytes, self.median.bytes as u64].map(words::size),
            false => [slowest.records, self.median.records as u64].map(|rows| words::counted(rows, "row")),
        }
    }

    /// Records the key that was found in the data.
    pub fn name_key(&mut self, hot_key: NamedKey) {
        self.code = self.code.take().map(|code| code.with_key(&hot_key.key));
        self.hot_key = Some(hot_key);
        self.suspicion = None;
    }

    /// The operator with its keys.
    pub fn place(&self) -> String {
        let keys = if self.keys.is_empty() { String::new() } else { format!(" on {}", self.keys.join(", ")) };
        format!("{}{keys}", self.operator.as_deref().unwrap_or_default())
    }

    pub fn job_json(&self) -> Option<String> {
        self.job.as_ref().filter(|_| self.settings.is_empty()).and_then(|job| serde_json::to_string_pretty(job).ok())
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Overview {
    pub application: String,
    pub application_id: Option<String>,
    pub spark_version: Option<String>,
    pub started_at: Option<DateTime<Utc>>,
    /// Up to the log's last event.
    pub seconds: f64,
    pub finished: bool,
    /// With each attempt as one.
    pub stage_count: usize,
    pub task_count: usize,
    /// The only properties that are kept.
    pub settings: Settings,
    pub warnings: Vec<String>,
    /// The time by which skew and lone tasks made the run longer. Stages that lost the same seconds count once.
    pub seconds_lost: Option<f64>,
    /// The log lacks some of the application's jobs, as after compaction.
    pub lacks_jobs: bool,
}

pub struct DiagnosedStage {
    pub stage: Stage,
    pub key_lookup: Option<StageKeyLookup>,
    /// As `task::pack` gives them.
    pub tasks: Vec<u8>,
}

pub struct Diagnosis {
    pub overview: Overview,
    /// Worst first.
    pub stages: Vec<DiagnosedStage>,
}

impl Diagnosis {
    pub fn headline(&self) -> String {
        super::headline(self.overview.seconds, &self.worst_stages())
    }

    pub fn worst_stages(&self) -> Vec<Stage> {
        self.stages.iter().take(MAX_STAGES_LISTED as usize).map(|diagnosed| diagnosed.stage.clone()).collect()
    }
}

/// The length of the time in which any of these stages would have been over with level tasks.
pub fn seconds_lost<'a>(stages: impl Iterator<Item = &'a Stage>) -> f64 {
    let span = |stage: &Stage| {
        let end = stage.start_seconds + stage.seconds;
        (end - stage.seconds_lost, end)
    };
    let spans = stages.filter(|stage| stage.kind.is_skew()).map(span).sorted_by(|a, b| a.0.total_cmp(&b.0));
    let joined = spans.coalesce(|a, b| if b.0 < a.1 { Ok((a.0, a.1.max(b.1))) } else { Err((a, b)) });
    (joined.fold(0.0, |sum, (start, end)| sum + end - start) * 1000.0).round() / 1000.0
}

/// The stages that lost time to their keys, for a job's `event_log`.
pub fn slow_stages(stages: &[Stage]) -> Vec<SlowStage> {
    let slow = stages
        .iter()
        .filter(|stage| stage.kind.has_a_key() || stage.kind == Kind::SingleTask && stage.operator.is_some());
    slow.map(|stage| SlowStage { keys: stage.keys.clone() }).collect()
}

/// The stages that are not even, in the order in which to explain them. A skewed stage that never finished
/// comes first, as it does in the headline, even if it has not cost much yet.
pub fn to_explain(stages: &[Stage]) -> impl Iterator<Item = &Stage> {
    let uneven = stages.iter().filter(|stage| stage.kind != Kind::None);
    uneven.sorted_by_key(|stage| !stage.kind.is_in_the_data() || stage.status == Status::Succeeded)
}
