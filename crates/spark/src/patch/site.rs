//! What the patches of a step with one input share.

use std::ops::Range;

use itertools::Itertools;
use unskew_core::skew::{Forecast, Load, Side};

use super::{
    Edit, Editor, Fix, Need, Proposal, StepContext,
    hot::{HotKeys, MAX_LISTED, check_listable},
};
use crate::{
    declined::StepResult,
    stats::{InputSql, StatsSource, StepStats},
    text::{Constraint, Factors, Span, Step},
    types::Type,
};

pub struct Site<'a> {
    pub editor: &'a Editor<'a>,
    pub step: &'a Step,
    pub number: usize,
    pub rows: &'a InputSql,
    pub types: &'a [Type],
    pub stats: &'a StepStats,
    pub context: &'a StepContext<'a>,
}

#[derive(Clone, Default)]
pub struct TextEdit {
    pub replaced: Vec<(Span, String)>,
    /// What follows the select's last table.
    pub joined: Option<String>,
    pub hint: Option<String>,
    /// The word of a hint of the user's, and what it becomes.
    pub renamed_hint: Option<(Range<usize>, &'static str)>,
    pub is_hint: bool,
}

/// Runs the further probes that a patch needs over a step's inputs.
pub struct Prober<'a, 's> {
    pub source: &'s mut dyn StatsSource,
    pub editor: &'a Editor<'a>,
}

impl Prober<'_, '_> {
    /// The type of each expression in `values`.
    pub async fn types(&mut self, rows: &InputSql, values: &[String]) -> StepResult<Vec<Type>> {
        if values.is_empty() {
            return Ok(Vec::new());
        }
        let query = self.editor.standalone(rows.select(&values.join(", "), None));
        let types = self.source.types(&self.editor.draft, query).await?;
        if types.len() == values.len() { Ok(types) } else { Err("its values are of unknown types".into()) }
    }

    /// Evaluates `list`, an aggregate that gives an array of `count` numbers.
    pub async fn numbers(
        &mut self,
        rows: &InputSql,
        filter: Option<String>,
        list: &str,
        count: usize,
    ) -> StepResult<Vec<f64>> {
        let query = format!("SELECT explode(_list) FROM ({})", rows.select(&format!("{list} AS _list"), filter));
        let numbers = self.source.numbers(&self.editor.draft, self.editor.standalone(query)).await?;
        if numbers.len() == count { Ok(numbers) } else { Err("it has no values".into()) }
    }
}

/// A number that never falls as the value rises, whatever the session's time zone.
pub fn as_number(value: &str, kind: &Type) -> Result<String, String> {
    Ok(match kind {
        Type::Integer(_) | Type::Decimal(..) | Type::Float | Type::Double | Type::Timestamp => {
            format!("CAST({value} AS DOUBLE)")
        }
        Type::Date => format!("CAST(unix_date({value}) AS DOUBLE)"),
        // `timestampdiff` and casts would read it in the session's zone, where a skipped hour makes time run backwards.
        Type::TimestampNtz => format!(
            "(unix_date(CAST({value} AS DATE)) * 86400D + hour({value}) * 3600 + minute({value}) * 60 + second({value}))"
        ),
        _ => return Err("its values are neither numbers nor times".into()),
    })
}

/// A `DOUBLE` literal, rounded to two digits.
pub fn double(number: f64) -> String {
    format!("{}D", format!("{number:.1e}").parse::<f64>().unwrap_or(number))
}

impl Site<'_> {
    pub(super) fn partitions(&self) -> usize {
        self.context.limits.partitions
    }

    pub(super) fn rows_of(&self, key: usize) -> f64 {
        self.stats.profile.sides[Side::Left].counts[key] as f64
    }

    pub(super) fn all_rows(&self) -> f64 {
        self.stats.profile.sides[Side::Left].survey.rows() as f64
    }

    pub(super) fn helper_name(&self, what: &str) -> String {
        self.editor.names.unused(&format!("_{what}{}", self.number))
    }

    /// The keys with at least this fraction of an even share, largest first.
    pub(super) fn hot(&self, fraction: f64) -> Vec<usize> {
        let least = self.all_rows() / self.partitions() as f64 * fraction;
        self.stats
            .profile
            .ranked(Side::Left)
            .into_iter()
            .take_while(|&key| self.rows_of(key) >= least)
            .take(MAX_LISTED)
            .collect()
    }

    /// The SQL that tests for the `hot` keys. A step without keys has none, since all of its rows are hot.
    pub(super) fn test(&self, hot: &[usize]) -> Result<Option<String>, String> {
        check_listable(self.types)?;
        let listed = HotKeys { listed: hot.iter().map(|&key| self.stats.profile.key(key)).collect(), nulls: false };
        Ok((!self.types.is_empty()).then(|| listed.test(&self.rows.keys, self.types, self.context.conf)))
    }

    /// Whether a table of figures about the step's rows can be joined back to them.
    pub(super) fn can_join_back(&self) -> Result<(), String> {
        let from = &self.editor.names.select(self.step.select).from;
        self.context.hazards.check(&[
            Need::RepeatableKeys(Side::Left),
            Need::FreedomToMoveRows,
            Need::KeysThatCannotFail,
        ])?;
        if from.len() > 2 && from[1..].iter().any(|factor| factor.constraint == Constraint::None) {
            return Err("Spark would no longer join the tables in an order of its own".into());
        }
        self.editor.can_add_columns()
    }

    /// The keys under new names: as select items, as the conditions that join them back, and the names alone.
    pub(super) fn renamed_keys(&self) -> (Vec<String>, Vec<String>, Vec<String>) {
        let names = (1..=self.rows.keys.len()).map(|key| self.helper_name(&format!("key{key}_"))).collect_vec();
        let each =
            |link: &str| self.rows.keys.iter().zip(&names).map(|(key, name)| format!("{key} {link} {name}")).collect();
        (each("AS"), each("<=>"), names)
    }

    /// A proposal in which each task's load is half input and half output.
    pub(super) fn propose(&self, forecast: Forecast, method: String, mut fix: Fix) -> Proposal {
        fix.loads =
            forecast.rows.iter().map(|rows| Load { left: rows / 2.0, right: 0.0, output: rows / 2.0 }).collect();
        let shuffled = forecast.rows.iter().sum::<f64>() / 2.0;
        fix.shuffled_rows = Some(shuffled * 0.98..=shuffled * 1.02);
        Proposal::new(forecast, &self.context.limits, fix.required_speedup(), method, fix)
    }
}

impl Editor<'_> {
    /// Applies a fix that edits only the text of its own select.
    pub fn edited(&self, fix: &Fix) -> Self {
        let mut editor = self.clone();
        let Some(Edit::Text(edit)) = &fix.edit else { return editor };
        edit.replaced.iter().for_each(|(span, text)| editor.draft.replace(*span, text.clone()));
        if let Some(joined) = &edit.joined {
            editor.draft.after(self.prefix(self.factors()).last(), joined);
            editor.has_helpers = true;
        }
        editor.hints.extend(edit.hint.clone().map(|hint| (Factors::first(self.factors()), hint)));
        if let Some((word, text)) = edit.renamed_hint.clone() {
            editor.draft.replace_in_gap(self.names.select(self.select).span.start + 1, word, text);
        }
        editor.begin_patch();
        editor
    }
}
