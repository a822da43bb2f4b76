//! The fixes as patches on the user's text. Each file offers one, with what it would cost on Spark.
//!
//! A rewrite is offered only for the functions, types and contexts that it is known to keep: see `safety`.
//! A list of hot keys only ever decides where rows go, and both sides test for it alike. So a patch
//! gives the same rows whatever tomorrow's keys are.

mod adaptive;
mod broadcast;
mod comment;
mod editor;
mod enclose;
mod grid;
mod hot;
mod inputs;
mod join;
mod listing;
mod not_in;
mod options;
mod pairs;
mod percentiles;
mod plain;
mod safety;
mod salt_replicate;
mod salting;
mod shortcut;
mod site;
mod sort;
mod split_union;
mod two_phase;
mod window;
mod write;

use unskew_core::skew::{self, Load, cost::spark as cost, report::advice::Action};

pub use self::{
    editor::Editor,
    join::{JoinSite, StepContext, keywords},
    listing::Listing,
    pairs::{PairCount, Pairs},
    safety::{Hazards, Need},
    site::{Prober, Site},
    two_phase::GroupSite,
};
use super::conf::Settings;

#[derive(Clone)]
enum Edit {
    Hint(String),
    Salt(salting::Design),
    Split(split_union::Design),
    /// What to spread a group-by's rows by. If that is `None`, they are dealt round robin over this many partitions.
    Distribute(Option<String>, usize),
    /// What is joined to each side of a join, a condition that it gains, and an `OR` to put in parentheses.
    Pairs([String; 2], String, Option<super::text::Span>),
    Text(site::TextEdit),
}

/// How a step's partitions are known when Spark's UI does not tell.
#[derive(Clone, Default)]
pub enum Counting {
    /// The profile has counted them.
    Profiled,
    /// For each side that has rows in them, a query that gives a partition number for each row.
    Probes(Vec<String>),
    /// The step has no shuffle. This query gives each row the number of the task that reads it.
    ScanTasks(String),
    #[default]
    Predicted,
}

/// What a strategy changes on Spark: settings, the text, or both.
#[derive(Clone, Default)]
pub struct Fix {
    pub settings: Settings,
    edit: Option<Edit>,
    /// Whether the edit has the values of hot keys in it.
    lists_keys: bool,
    /// The predicted load of each task.
    pub loads: Vec<Load>,
    pub counting: Counting,
    /// The rows that its stage reads from shuffles, by which it is found among Spark's.
    pub shuffled_rows: Option<std::ops::RangeInclusive<f64>>,
}

impl Fix {
    /// The kind of change, or `None` if it changes nothing.
    pub fn action(&self) -> Option<Action> {
        match self.edit {
            Some(Edit::Hint(_) | Edit::Text(site::TextEdit { is_hint: true, .. })) => Some(Action::Hint),
            Some(_) => Some(Action::Rewrite),
            None => (!self.settings.is_empty()).then_some(Action::Setting),
        }
    }

    /// What is left of a fix whose edit is not in the text that runs: its settings, and the loads without it.
    pub fn without_edit(&self, loads: Vec<Load>) -> Self {
        Self { settings: self.settings.clone(), loads, ..Self::default() }
    }

    pub fn required_speedup(&self) -> f64 {
        match self.action() {
            Some(Action::Setting) => cost::MIN_SPEEDUP_FOR_SETTING,
            Some(Action::Hint) => cost::MIN_SPEEDUP_FOR_HINT,
            Some(_) => cost::MIN_SPEEDUP_FOR_REWRITE,
            None => 1.0,
        }
    }

    pub fn edits(&self) -> bool {
        self.edit.is_some()
    }
}

pub type Proposal = skew::Proposal<Fix>;
pub type Offer = skew::Offer<Fix>;
pub type Offers = Vec<(skew::report::Strategy, Offer)>;
