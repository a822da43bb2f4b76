//! The strategy that each step got, and those that were weighed against it.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{StepName, Strategy};

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct PlanReport {
    pub steps: Vec<StepPlan>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct StepPlan {
    #[serde(flatten)]
    pub name: StepName,
    #[serde(flatten)]
    pub decision: Decision,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Decision {
    pub strategy: Strategy,
    pub reason: String,
    pub predicted_imbalance: f64,
    /// The number of partitions that the step runs in.
    pub partitions: usize,
    /// The most pieces that one key is cut into.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub salts: Option<usize>,
    /// The input that is broadcast or replicated whole: 0 for the left, 1 for the right.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copied_input: Option<usize>,
    /// Every strategy weighed, the chosen one included.
    pub candidates: Vec<Candidate>,
    /// Whether `none` is predicted to be uneven enough to matter, in rows, bytes or state.
    #[serde(default)]
    pub is_skewed: bool,
    /// The key with the most work, as a clause.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    /// The key with the most bytes, where rows differ widely in size.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bytes_cause: Option<String>,
    /// What `auto` would pick, if another strategy was asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub better: Option<Strategy>,
    /// Why the step is left as it is, whatever its loads.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub obstacle: Option<String>,
    /// The load of each partition under `none`.
    pub predicted_unmitigated_rows: Vec<u64>,
    /// The load of each partition under the chosen strategy.
    pub predicted_rows: Vec<u64>,
    /// Where groups hold their values: those in each partition under `none`, and under the chosen strategy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub predicted_values: Option<Vec<Vec<u64>>>,
}

/// Has either `rejected` or the predictions.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Candidate {
    pub strategy: Strategy,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rejected: Option<String>,
    /// What the strategy would do to this input.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub method: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub predicted_imbalance: Option<f64>,
    /// For aggregates whose groups hold their values: the imbalance counted in values. Rows hide
    /// it, because a large state travels as one row.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub predicted_state_imbalance: Option<f64>,
    /// Where rows differ widely in size: the imbalance counted in input bytes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub predicted_bytes_imbalance: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub busiest_partition_rows: Option<u64>,
    /// For a shuffle join on Spark: the input rows of its largest task, after adaptive execution has split and merged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub busiest_task_rows: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copied_rows: Option<u64>,
    /// The most that one task holds: its hash table, or its groups' values.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub memory_bytes: Option<u64>,
    /// What `auto` minimizes: the busiest worker's work, in rows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cost: Option<u64>,
}

impl Decision {
    pub fn candidate(&self, strategy: Strategy) -> Option<&Candidate> {
        self.candidates.iter().find(|candidate| candidate.strategy == strategy)
    }
}
