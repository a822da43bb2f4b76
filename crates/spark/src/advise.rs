//! The one entry point for advice, and what it returns.

use unskew_core::{
    error::Result,
    skew::{
        StepLimits, StrategyRequest,
        report::{
            StepName, Strategy,
            advice::{Action, Advice, StepAdvice},
            plan::Decision,
        },
        trace::Trace,
    },
};

use super::{
    conf::{self, Conf, Settings},
    diff,
    patch::Fix,
    planner::Planner,
    stats::StatsSource,
    text::{Draft, Names, Outline, Script, find_steps},
};

/// What the user has asked for.
#[derive(Clone, Debug)]
pub struct AdviceRequest {
    pub limits: StepLimits,
    pub join: StrategyRequest,
    pub aggregate: StrategyRequest,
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
}

pub struct PlannedStep {
    /// Its position among the script's steps, including those that could not be checked.
    pub index: usize,
    pub name: StepName,
    pub decision: Decision,
    pub fix: Fix,
    pub action: Action,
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
    let names = Names::new(script, &outline, source.table_columns(&Draft::new(script), &tables).await?);
    let (mut steps, unchecked) = find_steps(&names);
    steps.retain(|step| source.covers(step));
    steps.truncate(request.max_steps);
    trace.expect_steps(steps.len());
    for (token, what) in unchecked {
        trace.warn(format!("Not checked, at line {}: {what}.", script.line(token)));
    }
    let planner = Planner { names: &names, steps: &steps, conf: source.conf().clone(), request, trace };
    let Planned { draft, settings, steps } = planner.plan(source).await?;
    Ok(Planned { draft: draft.with_script(script), settings, steps })
}

impl PlannedStep {
    /// For a step that stays skewed, this also tells why its one possible fix does not apply.
    fn reason(&self) -> String {
        let only_fixes = [Strategy::Ranges, Strategy::OrUnion, Strategy::Rebalance];
        let candidate = only_fixes.into_iter().find_map(|strategy| self.decision.candidate(strategy));
        let rejected = candidate.and_then(|candidate| Some((candidate.strategy, candidate.rejected.as_ref()?)));
        match rejected.filter(|_| self.action == Action::Unfixable) {
            Some((strategy, reason)) => format!("{} {strategy} does not apply: {reason}.", self.decision.reason),
            None => self.decision.reason.clone(),
        }
    }
}

impl Planned<'_> {
    /// Salts and settings are sized for `partitions`, so the advice sets that count if `conf` has another.
    pub fn pin_partitions(&mut self, conf: &Conf, partitions: usize) {
        if self.steps.iter().any(|step| step.fix.action().is_some())
            && conf.amount(conf::PARTITIONS) as usize != partitions
        {
            self.settings.entry(conf::PARTITIONS.into()).or_insert(partitions.to_string());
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

    /// Leads with a step that stays skewed, or else with the costliest step that has a fix.
    fn diagnosis(&self) -> String {
        let weight = |step: &&PlannedStep| {
            let cost = step.decision.candidate(Strategy::None).and_then(|plain| plain.cost);
            (step.action == Action::Unfixable, step.action != Action::None, cost)
        };
        let Some(step) = self.steps.iter().max_by_key(weight) else {
            return "No keyed join, group-by or window was checked. The warnings name any that could not be.".into();
        };
        let finding = match step.action {
            Action::None => "No step that was checked needs a fix. The largest is",
            Action::Setting => "A setting is enough for",
            Action::Hint => "A hint helps",
            Action::Rewrite => "A patch levels",
            Action::Unfixable => "unskew has no fix for",
        };
        let line = step.name.line.map(|line| format!(" at line {line}")).unwrap_or_default();
        format!("{finding} the {}{line}. {}", step.name.step, step.reason())
    }

    pub fn advice(&self, mut warnings: Vec<String>) -> Advice {
        let written = &self.draft.script.written;
        let (sql, cuts_a_variable) = self.draft.advised();
        let diff = diff::unified(written, &sql, ["original.sql", "advised.sql"]);
        let step = |step: &PlannedStep| StepAdvice {
            number: step.name.number,
            line: step.name.line,
            label: step.name.label.clone(),
            action: step.action,
            reason: step.reason(),
        };
        if cuts_a_variable {
            warnings.push(
                "A patch cuts into the value of a variable, so the advice has that value in place of its name.".into(),
            );
        }
        for name in self.settings.keys().filter(|name| written.contains(*name)) {
            warnings.push(format!(
                "The script sets {name} itself, which would undo the advice's setting. Change it there."
            ));
        }
        Advice {
            diagnosis: self.diagnosis(),
            sql,
            settings: self.settings.clone(),
            diff,
            steps: self.steps.iter().map(step).collect(),
            warnings,
            proof: None,
        }
    }
}
