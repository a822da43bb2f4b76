//! Ties the slow stages of an event log to a query's steps, so that the other steps need no probes.
//!
//! A stage is known by the columns that its shuffle is keyed by. Its operator says less, since a window after a join on
//! the same key runs in the join's stage.

use itertools::Itertools;

use crate::text::{KeyText, Names, Step};

/// A stage that lost time to the keys of its shuffle.
#[derive(Clone, Debug)]
pub struct SlowStage {
    /// As Spark's plan prints them.
    pub keys: Vec<String>,
}

impl SlowStage {
    fn may_be(&self, names: &Names, step: &Step) -> bool {
        let words =
            self.keys.iter().flat_map(|key| key.split(|letter: char| !letter.is_alphanumeric() && letter != '_'));
        let words = words.filter(|word| !word.is_empty()).map(str::to_lowercase).collect_vec();
        let keys = step.inputs.iter().flat_map(|input| &input.keys).collect_vec();
        let columns = keys.iter().flat_map(|key| match **key {
            KeyText::Written(span) => names.named_in(span).collect(),
            KeyText::Merged(column) => vec![column],
        });
        let mut own_names =
            columns.flat_map(|column| names.origins(column)).map(|column| names.column(column).name.to_lowercase());
        // Spark gives a computed key a name of its own, such as `_w0`.
        let is_computed = keys.iter().filter_map(|key| key.written()).any(|span| names.only_column(span).is_none());
        words.is_empty()
            || keys.is_empty()
            || is_computed && words.iter().any(|word| word.starts_with('_'))
            || own_names.any(|name| words.contains(&name))
    }
}

/// Takes out the steps that lost no time. If a slow stage fits no step of a script's only query, it may be any of them.
pub fn take_cleared(
    names: &Names,
    steps: &mut Vec<Step>,
    slow: Option<&[SlowStage]>,
    is_only_query: bool,
) -> Vec<Step> {
    let is_placed = |stage: &SlowStage| !is_only_query || steps.iter().any(|step| stage.may_be(names, step));
    let Some(slow) = slow.filter(|slow| slow.iter().all(is_placed)) else { return Vec::new() };
    steps.extract_if(.., |step| !slow.iter().any(|stage| stage.may_be(names, step))).collect()
}

/// A step by its kind and its keys, as they are written.
pub fn label(names: &Names, step: &Step) -> String {
    let label = |key: &KeyText| match *key {
        KeyText::Written(span) => names.label(span),
        KeyText::Merged(column) => names.column(column).name.clone(),
    };
    format!("{} by {}", step.kind(), step.inputs[0].keys.iter().map(label).format(", "))
}
