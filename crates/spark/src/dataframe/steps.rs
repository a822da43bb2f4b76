//! Advice for a DataFrame's shuffles. The Python package writes each as a line of SQL over views of its inputs.

use itertools::Itertools;
use serde::Serialize;
use unskew_core::{
    error::Result,
    skew::{
        report::{
            advice::{Advice, StepAdvice},
            keys::KeyDistribution,
            plan::Decision,
        },
        trace::Trace,
    },
};

use crate::{Planned, conf::Settings};

/// Each setting is a line in the diff of a job, and a fix should add no more than these.
pub const MAX_SETTINGS: usize = 3;

/// What the lines of SQL cannot say about the DataFrame.
#[derive(Clone, Debug, Default)]
pub struct DataFrameFacts {
    /// The lines of the joins whose partitioning the DataFrame's next shuffle relies on.
    pub reused_lines: Vec<usize>,
}

/// A step's advice, with what the package needs to write its fix in Python.
#[derive(Serialize)]
pub struct DataFrameStep {
    #[serde(flatten)]
    advice: StepAdvice,
    decision: Option<Decision>,
    settings: Settings,
    inputs: Vec<KeyDistribution>,
}

/// The steps and the warnings, as JSON.
pub fn report(planned: &Planned, advice: Advice, trace: &Trace) -> Result<String> {
    let keys = trace.keys().steps;
    let step = |advice: StepAdvice| {
        let step = planned.steps.iter().find(|step| step.name.number == advice.number);
        let keys = keys.iter().find(|keys| keys.name.number == advice.number);
        DataFrameStep {
            decision: step.map(|step| step.decision.clone()),
            settings: step.map(|step| step.fix.settings.clone()).unwrap_or_default(),
            inputs: keys.map(|keys| keys.inputs.clone()).unwrap_or_default(),
            advice,
        }
    };
    let steps = advice.steps.into_iter().map(step).collect_vec();
    Ok(serde_json::to_string(&serde_json::json!({"steps": steps, "warnings": advice.warnings}))?)
}
