use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What to run on Spark.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Advice {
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
}

impl Advice {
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
