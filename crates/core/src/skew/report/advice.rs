//! The fix for a query on Spark.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Strategy, verdict::Verdict};

/// Runs differ by chance, so a fix counts only if it leaves at most this share of the time.
const MAX_TIME_LEFT: f64 = 0.9;

/// What to run on Spark.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Advice {
    /// What becomes of the skew on Spark. A proof decides it. Advice that was stored before this field was added lacks it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
    /// What was found, in a few sentences. It is empty in advice that was stored before this field was added.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub diagnosis: String,
    /// For a job in Spark's dialect, the user's own text with the patches, and its variables unexpanded.
    pub sql: String,
    /// The settings to run it under.
    pub settings: BTreeMap<String, String>,
    /// The whole fix as a unified diff of the text, with a `SET` for each setting. It is empty if there is no fix.
    pub diff: String,
    pub steps: Vec<StepAdvice>,
    /// What was not checked, and what to mind when running it.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// Present if the query ran on Spark both as written and as advised.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub proof: Option<Proof>,
    /// What it took to count the keys. Only advice that was probed on Spark has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub probes: Option<ProbeCost>,
    /// Patches for the stored views that the query reads. They are not part of `sql` or `diff`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub views: Vec<ViewPatch>,
}

/// Whether a patch names its hot keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum KeyListing {
    /// The patch lists today's hot keys.
    #[default]
    Listed,
    /// The patch lists none, and so stays level when another key is hot.
    Any,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct ProbeCost {
    /// The queries that ran on Spark.
    pub queries: u64,
    /// The rows that were counted, each as often as a probe went through it. Tables that are only joined to them are
    /// left out.
    pub rows_scanned: u64,
    /// Whether `sample` applied to some table, so that the figures are estimates.
    pub sampled: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ViewPatch {
    pub name: String,
    /// The view's query with the patch, for `ALTER VIEW name AS …` in the view's own database.
    pub sql: String,
    /// A unified diff against the text that the catalog has.
    pub diff: String,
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

impl Proof {
    /// The slowest tasks decide where they were measured, since the whole run's time also depends on how many cores
    /// were free.
    fn is_better(&self) -> bool {
        let tasks = self.advised.slowest_tasks_ms.zip(self.original.slowest_tasks_ms);
        let (after, before) = tasks.unwrap_or((self.advised.wall_ms, self.original.wall_ms));
        after <= before * MAX_TIME_LEFT
    }

    /// The measured times, in sentences.
    fn times(&self) -> String {
        let against = |after: f64, before: f64| {
            format!("{:.2} s with the fix, against {:.2} s without", after / 1e3, before / 1e3)
        };
        let whole = format!("The whole query took {}.", against(self.advised.wall_ms, self.original.wall_ms));
        match self.advised.slowest_tasks_ms.zip(self.original.slowest_tasks_ms) {
            Some((after, before)) => format!(
                "A cluster waits for the slowest task of each stage. Together, those tasks took {}. {whole}",
                against(after, before)
            ),
            None => whole,
        }
    }
}

impl StepAdvice {
    /// Its line, with its view if it is in one.
    pub fn place(&self) -> String {
        let line = self.line.map(|line| line.to_string()).unwrap_or_default();
        self.view.as_ref().map_or(line.clone(), |view| format!("{line} of {view}"))
    }

    fn has_fix(&self) -> bool {
        self.action == Action::Setting || matches!(self.action, Action::Hint | Action::Rewrite) && self.view.is_none()
    }
}

impl Advice {
    /// The steps, with those that lose most time first.
    pub fn steps_by_time_lost(&self) -> Vec<&StepAdvice> {
        let mut steps = Vec::from_iter(&self.steps);
        steps.sort_by(|first, second| second.time_lost.unwrap_or(0.0).total_cmp(&first.time_lost.unwrap_or(0.0)));
        steps
    }

    /// Whether there is a setting, a hint or a rewrite to apply to the query itself.
    pub fn has_fix(&self) -> bool {
        self.steps.iter().any(StepAdvice::has_fix)
    }

    /// Records a proof, and lets it decide the verdict. A fix that gave other rows is withdrawn, which leaves
    /// `original_sql`.
    pub fn add_proof(&mut self, proof: Proof, original_sql: &str) {
        if !self.has_fix() {
            if !proof.same_rows {
                self.diagnosis += " Two runs of the query as it is gave different rows.";
            }
        } else if !proof.same_rows {
            self.withdraw(original_sql, "The fix gave different rows from the original query, so it is withdrawn. If the query leaves its answer open (LIMIT or ranks with ties, random values, approximations), settle that and try again. Otherwise this is a bug in unskew: please report it.".into());
        } else if proof.is_better() {
            self.diagnosis += &format!(" Proof: both runs gave the same rows. {}", proof.times());
        } else {
            self.mark_not_fixed();
            let doubt = match proof.advised.slowest_tasks_ms {
                Some(_) => "",
                None => " Spark's tasks were not measured, and a Spark with few cores gains little from even ones.",
            };
            let reasons = self.steps.iter().find(|step| step.has_fix()).map_or("", |step| &step.reason);
            self.diagnosis = format!(
                "The fix measured no better, though it gave the same rows. {}{doubt} The prediction was: {reasons}",
                proof.times()
            );
        }
        self.proof = Some(proof);
    }

    fn mark_not_fixed(&mut self) {
        let is_claimed = |verdict: &&mut Verdict| matches!(verdict, Verdict::Fixed | Verdict::PartlyFixed);
        let verdicts = self.steps.iter_mut().filter_map(|step| step.verdict.as_mut()).chain(&mut self.verdict);
        verdicts.filter(is_claimed).for_each(|verdict| *verdict = Verdict::NotFixed);
    }

    /// Takes the fix back, which leaves `original_sql`.
    pub fn withdraw(&mut self, original_sql: &str, diagnosis: String) {
        self.mark_not_fixed();
        for step in self.steps.iter_mut().filter(|step| step.has_fix()) {
            step.action = Action::Unfixable;
            step.fix = None;
            step.reason = format!("This fix was withdrawn: {}", step.reason);
        }
        self.sql = original_sql.into();
        self.settings.clear();
        self.diff.clear();
        self.diagnosis = diagnosis;
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct StepAdvice {
    pub number: usize,
    /// In the text without patches.
    pub line: Option<usize>,
    /// The stored view that the step is in. `line` is then a line of that view's text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub view: Option<String>,
    /// The share of its query's time that the step is predicted to lose to skew. A step that was not counted has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_lost: Option<f64>,
    /// The step in the words of the query: its tables and keys.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub label: String,
    pub action: Action,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
    pub reason: String,
    /// Present if the advice has a setting, a hint or a rewrite for this step.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fix: Option<PredictedFix>,
}

/// What a step's fix is predicted to do on Spark. An imbalance is the busiest task over an even share.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub struct PredictedFix {
    pub strategy: Strategy,
    pub imbalance_before: f64,
    pub imbalance_after: f64,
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

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Each run is given as its whole time, and that of its slowest tasks.
    fn proven(same_rows: bool, original: (f64, Option<f64>), advised: (f64, Option<f64>)) -> Advice {
        let step = json!({"number": 1, "line": 1, "action": "rewrite", "verdict": "fixed", "reason": ""});
        let advice = json!({"verdict": "fixed", "sql": "new", "settings": {"a": "b"}, "diff": "+", "steps": [step]});
        let mut advice: Advice = serde_json::from_value(advice).unwrap();
        let [original, advised] =
            [original, advised].map(|(wall_ms, slowest_tasks_ms)| ProofRun { rows: 1, wall_ms, slowest_tasks_ms });
        advice.add_proof(Proof { same_rows, original, advised }, "old");
        advice
    }

    #[test]
    fn the_measurement_decides_the_verdict() {
        for (original, advised, verdict) in [
            ((100.0, None), (50.0, None), Verdict::Fixed),
            ((100.0, None), (98.0, None), Verdict::NotFixed),
            ((100.0, Some(80.0)), (105.0, Some(20.0)), Verdict::Fixed),
            ((100.0, Some(80.0)), (50.0, Some(90.0)), Verdict::NotFixed),
        ] {
            let advice = proven(true, original, advised);
            assert_eq!((advice.verdict, advice.steps[0].verdict, &*advice.sql), (Some(verdict), Some(verdict), "new"));
        }
    }

    #[test]
    fn a_fix_that_gave_other_rows_is_withdrawn() {
        let advice = proven(false, (100.0, None), (1.0, None));
        assert_eq!((advice.verdict, &*advice.sql, &*advice.diff), (Some(Verdict::NotFixed), "old", ""));
        assert!(advice.settings.is_empty() && !advice.has_fix());
    }
}
