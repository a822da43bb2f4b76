//! What the advice does about one step, and its verdict on that.

use unskew_core::skew::report::{
    Strategy,
    advice::Action,
    plan::{Candidate, Decision},
    verdict::Verdict,
};

pub struct Outcome {
    pub action: Action,
    pub verdict: Verdict,
    /// Why the verdict is `not_checked`, as the end of a sentence.
    pub gap: Option<String>,
}

/// The worst of its imbalances in rows, in the values that groups hold, and in bytes.
pub fn imbalance(candidate: Option<&Candidate>) -> f64 {
    let figures = candidate
        .into_iter()
        .flat_map(|own| [own.predicted_state_imbalance.or(own.predicted_imbalance), own.predicted_bytes_imbalance]);
    figures.flatten().fold(1.0, f64::max)
}

impl Outcome {
    /// `action` is that of the chosen fix, if it changes anything.
    pub fn of(decision: &Decision, action: Option<Action>, needs_no_fix: bool, is_forced: bool) -> Self {
        let [before, after] =
            [Strategy::None, decision.strategy].map(|strategy| imbalance(decision.candidate(strategy)));
        let verdict = match action {
            _ if needs_no_fix && (action.is_none() || is_forced) => Verdict::Even,
            None if Verdict::is_level_on_spark(before) => Verdict::Even,
            None => Verdict::NotFixed,
            Some(_) => Verdict::of_fix_on_spark(before, after),
        };
        let has_untried_fix = is_forced && decision.candidates.len() > 1;
        let is_unfixable = verdict == Verdict::NotFixed && !has_untried_fix;
        Self {
            action: action.unwrap_or(if is_unfixable { Action::Unfixable } else { Action::None }),
            verdict,
            gap: None,
        }
    }

    /// A step in which no skew was found is not even if something kept it from being seen.
    pub fn add_gap(&mut self, gap: Option<String>) {
        if self.verdict == Verdict::Even && gap.is_some() {
            self.verdict = Verdict::NotChecked;
            self.gap = gap;
        }
    }
}
