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
    task::{Status, Task},
};

/// So many of a log's worst stages are listed with it. The service finds the others by their number.
pub const MAX_STAGES_LISTED: u32 = 1000;

/// Why a stage's tasks are uneven.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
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
    pub fn worst_stages(&self) -> Vec<Stage> {
        self.stages.iter().take(MAX_STAGES_LISTED as usize).map(|diagnosed| diagnosed.stage.clone()).collect()
    }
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
