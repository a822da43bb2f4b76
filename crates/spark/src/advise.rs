//! The one entry point for advice, and what it returns.

use unskew_core::{
    error::Result,
    skew::{
        StepLimits, StrategyRequest,
        report::{
            StepName, Strategy,
            advice::{Action, Advice, StepAdvice},
            plan::Decision,
            verdict::Verdict,
        },
        trace::Trace,
    },
};

use super::{
    code,
    conf::{self, Conf, Settings},
    diff,
    outcome::Outcome,
    patch::Fix,
    planner::Planner,
    stats::StatsSource,
    text::{Draft, Names, Outline, Script, Stability, find_steps},
};

/// What the user has asked for.
#[derive(Clone, Debug)]
pub struct AdviceRequest {
    pub limits: StepLimits,
    pub join: StrategyRequest,
    pub aggregate: StrategyRequest,
    /// A forced strategy that fits only some steps: one of [`Strategy::TARGETED_ON_SPARK`].
    pub targeted: Strategy,
    /// Whether a group-by's rows are partly aggregated before their shuffle, as they always are in SQL.
    pub combine: bool,
    /// Only so many of the first steps are examined.
    pub max_steps: usize,
}

impl AdviceRequest {
    /// Leaves every choice to the chooser.
    pub fn new(partitions: usize, max_partitions: usize, broadcast_limit: u64) -> Self {
        Self {
            limits: StepLimits { partitions, max_partitions, salts: None, broadcast_limit, memory: u64::MAX },
            join: StrategyRequest::default(),
            aggregate: StrategyRequest::default(),
            targeted: Strategy::Auto,
            combine: true,
            max_steps: usize::MAX,
        }
    }
}

/// A script with its fixes.
pub struct Planned<'a> {
    pub draft: Draft<'a>,
    pub settings: Settings,
    pub steps: Vec<PlannedStep>,
    /// A sentence for each shuffle that was not examined.
    pub unchecked: Vec<String>,
}

pub struct PlannedStep {
    /// Its position among the script's steps, including those that could not be checked.
    pub index: usize,
    pub name: StepName,
    pub decision: Decision,
    pub fix: Fix,
    pub outcome: Outcome,
    /// Whether it is the join's output that is skewed, and not its input.
    pub explodes: bool,
}

/// Finds a script's shuffles, asks `source` about their keys, and chooses a fix for each.
///
/// `trace` receives each step's keys and decision as they become known, and the warnings.
pub async fn advise<'a>(
    script: &'a Script,
    source: &mut dyn StatsSource,
    request: &AdviceRequest,
    trace: &Trace,
) -> Result<Planned<'a>> {
    let outline = Outline::of(script);
    let tables = Names::table_queries(script, &outline);
    let names = Names::new(
        script,
        &outline,
        source.describe_tables(&Draft::new(script), &tables).await?,
        source.conf().is_on(conf::CASE_SENSITIVE),
    );
    let (mut steps, unchecked) = find_steps(&names);
    steps.retain(|step| source.covers(step));
    steps.truncate(request.max_steps);
    trace.expect_steps(steps.len());
    let sentence = |(token, what): (usize, String)| format!("Not checked, at line {}: {what}.", script.line(token));
    let unfollowed: Vec<String> = unchecked.into_iter().map(sentence).collect();
    unfollowed.iter().for_each(|warning| trace.warn(warning.clone()));
    let stability = &Stability::of(&names);
    let planner = Planner { names: &names, stability, steps: &steps, conf: source.conf().clone(), request, trace };
    let Planned { draft, settings, steps, unchecked } = planner.plan(source).await?;
    Ok(Planned { draft: draft.with_script(script), settings, steps, unchecked: [unfollowed, unchecked].concat() })
}

impl PlannedStep {
    /// For a step that stays skewed, this also tells why its one possible fix does not apply.
    fn reason(&self) -> String {
        let only_fixes = [Strategy::Ranges, Strategy::OrUnion, Strategy::Rebalance];
        let candidate = only_fixes.into_iter().find_map(|strategy| self.decision.candidate(strategy));
        let rejected = candidate.and_then(|candidate| Some((candidate.strategy, candidate.rejected.as_ref()?)));
        match rejected.filter(|_| self.outcome.action == Action::Unfixable) {
            Some((strategy, reason)) => format!("{} {strategy} does not apply: {reason}.", self.decision.reason),
            None => self.decision.reason.clone(),
        }
    }
}

impl<'a> Planned<'a> {
    pub fn unchanged(script: &'a Script) -> Self {
        Self { draft: Draft::new(script), settings: Settings::new(), steps: Vec::new(), unchecked: Vec::new() }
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
            (step.outcome.verdict == Verdict::NotFixed, step.outcome.action != Action::None, cost)
        };
        let Some(step) = self.steps.iter().max_by_key(weight) else {
            return "The query shuffles no rows by key, so no key can skew it.".into();
        };
        let finding = match (step.outcome.action, step.outcome.verdict) {
            (Action::Unfixable, _) => "unskew has no fix for",
            (_, Verdict::NotFixed) => "The skew remains in",
            (Action::None, _) => "No step needs a fix. The largest is",
            (_, Verdict::Even | Verdict::NotChecked) => "No fix is needed, but one was asked for, in",
            (_, Verdict::PartlyFixed) => "The fix only partly levels",
            (Action::Setting, _) => "A setting is enough for",
            (Action::Hint, _) => "A hint helps",
            (Action::Rewrite, _) => "A patch levels",
        };
        let line = step.name.line.map(|line| format!(" at line {line}")).unwrap_or_default();
        let gaps = if self.unchecked.is_empty() { "" } else { " Not every shuffle was examined: see the warnings." };
        format!("{finding} the {}{line}. {}{gaps}", step.name.step, step.reason())
    }

    pub fn advice(&self, mut warnings: Vec<String>) -> Advice {
        let written = &self.draft.script.written;
        let (sql, cuts_a_variable) = self.draft.advised();
        let step = |step: &PlannedStep| StepAdvice {
            number: step.name.number,
            line: step.name.line,
            label: step.name.label.clone(),
            action: step.outcome.action,
            verdict: Some(step.outcome.verdict),
            reason: step.reason(),
        };
        if cuts_a_variable {
            warnings.push(
                "A patch cuts into the value of a variable, so the advice has that value in place of its name.".into(),
            );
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
            steps: self.steps.iter().map(step).collect(),
            warnings,
            proof: None,
        };
        advice.diff = diff::unified(written, &code::fixed_text(&advice), ["original.sql", "advised.sql"]);
        advice
    }
}
