//! A script with its fixes, and the advice that it makes.

use itertools::Itertools;
use unskew_core::skew::report::{
    StepKind, StepName, Strategy,
    advice::{Action, Advice, PredictedFix, ProbeCost, StepAdvice, ViewPatch},
    plan::Decision,
    verdict::Verdict,
};

use super::{
    code,
    conf::{Conf, Settings},
    diff,
    outcome::{self, Outcome},
    patch::Fix,
    text::{Draft, Query, Script},
};

pub const CUT_VARIABLE: &str =
    "A patch cuts into the value of a variable, so the advice has that value in place of its name.";

pub struct Planned<'a> {
    pub draft: Draft<'a>,
    /// The script's queries that could be analyzed.
    pub queries: Vec<Query>,
    pub settings: Settings,
    pub steps: Vec<PlannedStep>,
    /// The steps that are known to need no fix without a count. They have no number yet.
    pub uncounted: Vec<StepAdvice>,
    /// A sentence for each shuffle that was not examined.
    pub unchecked: Vec<String>,
    pub views: Vec<ViewPatch>,
    pub probes: Option<ProbeCost>,
}

pub struct PlannedStep {
    /// Its position among the script's steps, including those that could not be checked.
    pub index: usize,
    pub name: StepName,
    /// The stored view that it is in.
    pub view: Option<String>,
    pub decision: Decision,
    pub fix: Fix,
    pub outcome: Outcome,
    /// Whether it is the join's output that is skewed, and not its input.
    pub explodes: bool,
    /// What it costs as written, and how much of that it loses to skew, in the weights of the chooser.
    pub cost: f64,
    pub loss: f64,
    /// The loss, if the step is skewed and was not left alone.
    pub stake: Option<f64>,
    /// The loss as a share of its query's cost.
    pub time_lost: f64,
}

/// A step that needs no count to tell that it needs no fix.
pub fn uncounted(line: usize, label: String, reason: &str) -> StepAdvice {
    let (action, verdict) = (Action::None, Some(Verdict::Even));
    StepAdvice {
        number: 0,
        line: Some(line),
        view: None,
        time_lost: None,
        label,
        action,
        verdict,
        reason: reason.into(),
        fix: None,
    }
}

/// A shuffle that was not examined, with its line.
pub enum Gap {
    /// A part of the text that is not followed.
    Text(usize, String),
    /// A step whose keys could not be counted, and why.
    Step(StepKind, usize, String),
}

/// One sentence for each gap, except that parts of the text of one kind share theirs.
pub fn describe_gaps(gaps: &[Gap], view: Option<&str>) -> Vec<String> {
    let within = view.map(|name| format!(" of the view {name}")).unwrap_or_default();
    let lines_of = |wanted: &str| {
        let lines = gaps.iter().filter_map(|gap| match gap {
            Gap::Text(line, what) if what == wanted => Some(line),
            _ => None,
        });
        let lines = lines.unique().collect_vec();
        format!("line{} {}", if lines.len() > 1 { "s" } else { "" }, lines.iter().format(", "))
    };
    let sentence = |gap: &Gap| match gap {
        Gap::Text(_, what) => format!("Not checked, at {}{within}: {what}.", lines_of(what)),
        Gap::Step(kind, line, reason) => format!("The {kind} at line {line}{within} was not checked: {reason}"),
    };
    gaps.iter().map(sentence).unique().collect()
}

impl PlannedStep {
    /// Whether Spark broadcasts one side of this join as it is written.
    pub fn is_broadcast(&self) -> bool {
        self.decision.strategy == Strategy::None && self.decision.copied_input.is_some()
    }

    fn predicted_fix(&self) -> Option<PredictedFix> {
        let strategy = self.decision.strategy;
        let [imbalance_before, imbalance_after] = [Strategy::None, strategy]
            .map(|strategy| (outcome::imbalance(self.decision.candidate(strategy)) * 100.0).round() / 100.0);
        self.fix.action().map(|_| PredictedFix { strategy, imbalance_before, imbalance_after })
    }

    /// For a step that stays skewed, this also tells why its likeliest fix does not apply.
    fn reason(&self) -> String {
        let likeliest_fixes = [
            (Strategy::Ranges, "cut into ranges"),
            (Strategy::OrUnion, "split into one join for each option of its OR"),
            (Strategy::Rebalance, "rebalanced"),
            (Strategy::Grid, "salted"),
        ];
        let likeliest =
            likeliest_fixes.into_iter().find_map(|(strategy, fixed)| Some((self.decision.candidate(strategy)?, fixed)));
        let rejected = likeliest.and_then(|(candidate, fixed)| Some((fixed, candidate.rejected.as_ref()?)));
        match rejected.filter(|_| self.outcome.action == Action::Unfixable) {
            Some((fixed, reason)) => {
                format!("{} This {} cannot be {fixed}, because {reason}.", self.decision.reason, self.name.step)
            }
            None => self.decision.reason.clone(),
        }
    }
}

impl<'a> Planned<'a> {
    pub fn unchanged(script: &'a Script) -> Self {
        Self {
            draft: Draft::new(script),
            queries: Vec::new(),
            settings: Settings::new(),
            steps: Vec::new(),
            uncounted: Vec::new(),
            unchecked: Vec::new(),
            views: Vec::new(),
            probes: None,
        }
    }

    /// The patched draft of each query that can run.
    pub fn drafts(&self) -> Vec<Draft<'a>> {
        self.queries.iter().map(|&query| self.draft.at(query)).collect()
    }

    /// Salts and settings are sized for `partitions`, so the advice sets that count if `conf` has another.
    pub fn pin_partitions(&mut self, conf: &Conf, partitions: usize) {
        if self.steps.iter().any(|step| step.fix.action().is_some()) && conf.partitions() != partitions {
            self.settings.entry(conf.partitions_name().into()).or_insert(partitions.to_string());
        }
    }

    /// Adds settings that the fixes rely on. Where a fix changes one of them, the fix wins.
    pub fn add_base_settings(&mut self, base: Settings) {
        for (name, value) in base {
            self.settings.entry(name).or_insert(value);
        }
    }

    /// A patch moves the lines below it, so Spark's line numbers no longer match the user's.
    pub fn is_patched(&self) -> bool {
        self.steps.iter().any(|step| step.fix.edits())
    }

    fn verdict(&self) -> Verdict {
        let gaps = self.unchecked.iter().map(|_| Verdict::NotChecked);
        Verdict::of_all(self.steps.iter().map(|step| step.outcome.verdict).chain(gaps))
    }

    /// Leads with a step that stays skewed, or else with the costliest step that has a fix, or else with a gap.
    fn diagnosis(&self) -> String {
        if let Some(gap) = self.unchecked.first().filter(|_| self.verdict() == Verdict::NotChecked) {
            return format!("No skew was found, but not every shuffle was examined. {gap}");
        }
        let weight = |step: &&PlannedStep| {
            let cost = step.decision.candidate(Strategy::None).and_then(|plain| plain.cost);
            let verdict = step.outcome.verdict;
            (verdict == Verdict::NotFixed, verdict == Verdict::PartlyFixed, step.outcome.action != Action::None, cost)
        };
        let Some(step) = self.steps.iter().max_by_key(weight) else {
            return match self.uncounted.first() {
                Some(step) => format!("No step needs a fix. {}", step.reason),
                None => "The query shuffles no rows by key, so no key can skew it.".into(),
            };
        };
        let finding = match (step.outcome.action, step.outcome.verdict) {
            (Action::Unfixable, _) => "unskew has no fix for",
            (Action::Hint | Action::Rewrite, _) if step.view.is_some() => {
                "A patch of the view, which is not in this diff, would level"
            }
            (_, Verdict::NotFixed) => "The skew remains in",
            (Action::None, _) => "No step needs a fix. The largest is",
            (_, Verdict::Even | Verdict::NotChecked) => "No fix is needed, but one was asked for, in",
            (_, Verdict::PartlyFixed) => "The fix only partly levels",
            (Action::Setting, _) => "A setting is enough for",
            (Action::Hint, _) => "A hint helps",
            (Action::Rewrite, _) => "A patch levels",
        };
        let line = step.name.line.map(|line| format!(" at line {line}")).unwrap_or_default();
        let line = step.view.as_ref().map_or(line.clone(), |view| format!("{line} of the view {view}"));
        let gaps = if self.unchecked.is_empty() { "" } else { " Not every shuffle was examined: see the warnings." };
        format!("{finding} the {}{line}. {}{gaps}", step.name.step, step.reason())
    }

    pub fn advice(&self, mut warnings: Vec<String>) -> Advice {
        let written = &self.draft.script.written;
        let (sql, cuts_a_variable) = self.draft.advised();
        let step = |step: &PlannedStep| StepAdvice {
            number: step.name.number,
            line: step.name.line,
            view: step.view.clone(),
            time_lost: Some(step.time_lost),
            label: step.name.label.clone(),
            action: step.outcome.action,
            verdict: Some(step.outcome.verdict),
            reason: step.reason(),
            fix: step.predicted_fix(),
        };
        let first_free = 1 + self.steps.iter().map(|step| step.name.number).max().unwrap_or(0);
        let uncounted =
            self.uncounted.iter().zip(first_free..).map(|(step, number)| StepAdvice { number, ..step.clone() });
        if cuts_a_variable {
            warnings.push(CUT_VARIABLE.into());
        }
        for name in code::contradicted(written, &self.settings) {
            warnings.push(format!(
                "The script sets {name} itself, which would undo the advice's setting. The diff changes it there."
            ));
        }
        let mut advice = Advice {
            verdict: Some(self.verdict()),
            diagnosis: self.diagnosis(),
            sql,
            settings: self.settings.clone(),
            diff: String::new(),
            steps: self.steps.iter().map(step).chain(uncounted).collect(),
            warnings,
            proof: None,
            probes: self.probes,
            views: self.views.clone(),
        };
        advice.diff = diff::unified(written, &code::fixed_text(&advice), ["original.sql", "advised.sql"]);
        advice
    }
}
