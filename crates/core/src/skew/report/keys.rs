//! How the rows of a step spread over its keys.

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::StepName;
use crate::words;

/// One value for each key column. Dates, times, decimals and NaN are given as text.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Key(pub Vec<Value>);

impl std::fmt::Display for Key {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let parts = self.0.iter().map(|part| words::shorten(&part.to_string(), 48)).join(", ");
        if self.0.len() == 1 { formatter.write_str(&parts) } else { write!(formatter, "({parts})") }
    }
}

/// How the rows of one input spread over its keys.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct KeyDistribution {
    pub dataset: String,
    pub columns: Vec<String>,
    pub rows: u64,
    /// Rows with a null in any key column.
    pub null_rows: u64,
    /// Keys without a null, as SQL's `count(distinct)` counts them.
    pub distinct: u64,
    /// 0 when `distinct` is exact. Otherwise it is an estimate, this close with 99.7% confidence.
    pub distinct_error: u64,
    /// The most frequent keys, the null key among them, with exact counts.
    pub hot_keys: Vec<HotKey>,
    /// 0 when every key was counted. Otherwise the keys to count came from a sample, and
    /// `hot_keys` may miss one that has no more rows than this.
    pub hot_keys_complete_above: u64,
    /// Where a plain hash shuffle puts the rows. Exact.
    pub partition_rows: Vec<u64>,
    /// The rows that `partition_rows` would be at best.
    pub even_share: f64,
    /// Keys by their size, in powers of ten.
    pub histogram: Vec<SizeClass>,
    /// Exact sizes of the most frequent keys, at ranks that thin out, for a log-log plot.
    pub rank_frequency: Vec<Rank>,
    pub findings: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct HotKey {
    pub key: Key,
    pub rows: u64,
    pub share: f64,
    pub partition: usize,
    /// In a join: the rows that this key puts in the output.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub output_rows: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct SizeClass {
    pub min_rows: u64,
    pub max_rows: u64,
    pub keys: u64,
    /// 0 when `keys` is exact; otherwise its bound, with 99.7% confidence.
    pub error: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Rank {
    pub rank: usize,
    pub rows: u64,
}

/// A key of a join, with both its sides.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct JoinKey {
    pub key: Key,
    pub left_rows: u64,
    pub right_rows: u64,
    pub output_rows: u64,
    pub partition: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct JoinKeys {
    /// The rows that the join is predicted to give. A condition beside its keys is tried on a sample. On Spark, only a range or `OR` counts.
    pub output_rows: u64,
    /// Whether `output_rows` is partly estimated from a sample of the keys.
    pub output_estimated: bool,
    /// The heaviest keys by input plus output.
    pub hot_keys: Vec<JoinKey>,
}

/// The keys as they reach a step, before `drop_keys`.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct StepKeys {
    #[serde(flatten)]
    pub name: StepName,
    pub inputs: Vec<KeyDistribution>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub join: Option<JoinKeys>,
    /// For a write whose keys are its table's partition columns.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub write: Option<Written>,
    /// On Spark: present if none of the step's figures are exact counts of its own rows. It says what was counted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub estimated: Option<String>,
}

/// The rows are counted. Bytes and files are predicted, since the write never runs.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Written {
    pub files: u64,
    /// Under `REBALANCE`.
    pub rebalanced_files: u64,
    /// The largest 200.
    pub partitions: Vec<OutputPartition>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct OutputPartition {
    pub key: Key,
    pub rows: u64,
    /// As shuffled.
    pub bytes: u64,
    pub files: u64,
    pub rebalanced_files: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct KeysReport {
    pub steps: Vec<StepKeys>,
}

/// How many hot keys a step's report lists.
pub const TOP_KEYS: usize = 20;

/// More keys than this would not make short code.
pub const MAX_EXPORTED_KEYS: usize = 200;

/// The keys of one step that an export needs by value.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct HeavyKeys {
    /// Heaviest first, after `drop_keys`. An aggregate has only `left_rows`.
    pub keys: Vec<JoinKey>,
    pub dropped: Vec<Key>,
}
