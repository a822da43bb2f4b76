//! The fix for a query on Spark.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What to run on Spark.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Advice {
    /// What was found, in a few sentences. It is empty in advice that was stored before this field was added.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub diagnosis: String,
    /// For a job in Spark's dialect, the user's own text with the patches, and its variables unexpanded.
    pub sql: String,
    /// The settings to run it under.
    pub settings: BTreeMap<String, String>,
    /// The unified diff from the text without patches. Empty if there are none.
    pub diff: String,
    pub steps: Vec<StepAdvice>,
    /// What was not checked, and what to mind when running it.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// Present if the query ran on Spark both as written and as advised.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub proof: Option<Proof>,
}

/// The query as it was written, against the query as it is advised.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Proof {
    /// Whether both gave the same rows, in any order.
    pub same_rows: bool,
    pub original: ProofRun,
    pub advised: ProofRun,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ProofRun {
    pub rows: u64,
    pub wall_ms: f64,
    /// The CPU time of each stage's slowest task, added up, where Spark's tasks could be measured.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub slowest_tasks_ms: Option<f64>,
}

impl Advice {
    /// Whether there is a setting, a hint or a rewrite to apply.
    pub fn has_fix(&self) -> bool {
        self.steps.iter().any(|step| matches!(step.action, Action::Setting | Action::Hint | Action::Rewrite))
    }

    /// Records a proof, and says in the diagnosis what it has shown.
    pub fn add_proof(&mut self, proof: Proof) {
        let seconds = |ms: f64| format!("{:.2} s", ms / 1e3);
        let Proof { original, advised, .. } = &proof;
        if !proof.same_rows {
            self.diagnosis += " The text as it was gave other rows.";
        } else if self.has_fix() {
            let tasks = advised.slowest_tasks_ms.zip(original.slowest_tasks_ms).map(|(after, before)| {
                format!(", and its stages' slowest tasks took {} against {}", seconds(after), seconds(before))
            });
            self.diagnosis += &format!(
                " It gave the same rows in {} against {}{}.",
                seconds(advised.wall_ms),
                seconds(original.wall_ms),
                tasks.unwrap_or_default()
            );
        }
        self.proof = Some(proof);
    }

    /// With its settings, to be pasted as it is.
    pub fn script(&self) -> String {
        self.settings.iter().map(|(name, value)| format!("SET {name}={value};\n")).chain([self.sql.clone()]).collect()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct StepAdvice {
    pub number: usize,
    /// In the text without patches.
    pub line: Option<usize>,
    /// The step in the words of the query: its tables and keys.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub label: String,
    pub action: Action,
    pub reason: String,
}

/// `none` means that the step is even, or that Spark copes with it as configured.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    None,
    Setting,
    Hint,
    Rewrite,
    Unfixable,
}

super::display_as_json!(Action);
