//! What the patches of a step with one input share.

use std::ops::Range;

use itertools::Itertools;
use unskew_core::skew::{Forecast, Load, Side, cost::spark as cost, report::StepKind};

use super::{
    Edit, Editor, Fix, Listing, Need, Proposal, StepContext,
    hot::{HotKeys, MAX_LISTED},
};
use crate::{
    declined::{Declinable, StepResult, catch_declined},
    stats::{InputSql, StatsSource, StepStats},
    text::{ColumnRef, Constraint, Factor, Factors, Span, Step, conjuncts},
    types::Type,
};

#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub editor: &'a Editor<'a>,
    pub step: &'a Step,
    pub number: usize,
    /// Keeps the helper names apart where a step gets several rewrites. The first has none.
    pub suffix: &'a str,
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
    /// What takes the place of the select's `FROM` and `WHERE`.
    pub enclosure: Option<String>,
    /// Whether `replaced` adds columns to `FROM`, as `joined` and `enclosure` always do.
    pub adds_columns: bool,
    /// The columns that `joined` or `enclosure` adds for the select's items.
    pub helper_columns: Vec<String>,
    /// An edit to make after this one.
    pub next: Option<Box<TextEdit>>,
}

/// Runs the further probes that a patch needs over a step's inputs.
pub struct Prober<'a, 's> {
    pub source: &'s mut dyn StatsSource,
    pub editor: &'a Editor<'a>,
    /// Whether the inputs are large enough to have been screened.
    pub may_estimate: bool,
}

impl Prober<'_, '_> {
    /// The type of each expression in `values`.
    pub async fn types(&mut self, rows: &InputSql, values: &[String]) -> StepResult<Vec<Type>> {
        if values.is_empty() {
            return Ok(Vec::new());
        }
        let query = self.editor.standalone(rows.select(&values.join(", "), None));
        let types =
            self.source.columns(&self.editor.draft, query).await?.into_iter().map(|column| column.kind).collect_vec();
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
        let query = |rows: InputSql| {
            let list = rows.select(&format!("{list} AS _list"), filter.clone());
            self.editor.standalone(format!("SELECT explode(_list) FROM ({list})"))
        };
        // These figures only tune a patch, so the shortcut will do, if it has the columns.
        let mut cheap = None;
        if let Some(rows) = rows.over_shortcut().filter(|_| self.may_estimate) {
            cheap = catch_declined(self.source.numbers(&self.editor.draft, query(rows)).await)?.ok();
        }
        let numbers = match cheap {
            Some(numbers) => numbers,
            None => self.source.numbers(&self.editor.draft, query(rows.probed())).await?,
        };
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
        self.editor.names.unused(&format!("_{what}{}{}", self.number, self.suffix))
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

    fn listed(&self, hot: &[usize]) -> HotKeys {
        HotKeys { listed: hot.iter().map(|&key| self.stats.profile.key(key)).collect(), nulls: false }
    }

    /// The SQL that tests for the `hot` keys in a patch. There is none if all rows count as hot.
    pub(super) fn test(&self, hot: &[usize]) -> Declinable<Option<String>> {
        self.context.can_list(self.types)?;
        Ok(self.context.test(&self.listed(hot), &self.rows.keys, self.types))
    }

    /// The SQL that tests for just these keys, for a probe.
    pub(super) fn test_today(&self, hot: &[usize]) -> Option<String> {
        (!self.types.is_empty()).then(|| self.listed(hot).test(&self.rows.keys, self.types, self.context.conf))
    }

    /// An expression that is `value` for the rows of hot keys, and else `otherwise`.
    pub(super) fn for_hot_keys(&self, hot: &[usize], value: String, otherwise: &str) -> Declinable<String> {
        Ok(self.test(hot)?.map_or(value.clone(), |test| format!("IF({test}, {value}, {otherwise})")))
    }

    pub(super) fn lists_keys(&self) -> bool {
        matches!(self.context.listing, Listing::Values(_))
    }

    /// Whether a table of figures about the step's rows can be joined back to them.
    pub(super) fn can_join_back(&self) -> Result<(), String> {
        self.context.hazards.check(&[
            Need::RepeatableKeys(Side::Left),
            Need::FreedomToMoveRows,
            Need::InputThatCannotFail,
        ])?;
        if self.editor.ends_with_lateral_view() {
            return Err("no join can follow its LATERAL VIEW. Move that to a select before this one".into());
        }
        self.keeps_join_order()?;
        self.editor.can_add_columns()
    }

    /// Below a lateral join, Spark joins tables in the order of the text, and may so make cross products of them.
    pub(super) fn keeps_join_order(&self) -> Declinable<()> {
        let from = &self.editor.names.select(self.step.select).from;
        let is_unlinked = |factor: &Factor| factor.constraint == Constraint::None && !factor.is_barrier();
        if from.len() > 2 && from[1..].iter().any(is_unlinked) {
            return Err("Spark would no longer join the tables in an order of its own. Give each join its ON".into());
        }
        Ok(())
    }

    /// For each key, its column if it is nothing but that column's name.
    pub(super) fn plain_keys(&self) -> Vec<Option<ColumnRef>> {
        self.step.inputs[0].keys.iter().map(|key| self.editor.names.only_column(key.written()?)).collect()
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
        let work = match self.step.kind() {
            StepKind::Window => cost::SORT + cost::WINDOW,
            StepKind::Sort => cost::SORT,
            _ => 0.0,
        };
        let row_cost = (cost::SHUFFLE_READ + work + cost::OUTPUT) / 2.0;
        Proposal::new(forecast, &self.context.limits, row_cost * fix.required_speedup(), method, fix)
    }
}

impl Editor<'_> {
    /// Applies a fix that edits only the text of its own select.
    pub fn edited(&self, fix: &Fix) -> Self {
        if let Some(Edit::Text(edit)) = &fix.edit { self.with_edit(edit) } else { self.clone() }
    }

    pub(super) fn with_edit(&self, edit: &TextEdit) -> Self {
        let mut editor = self.clone();
        let select = self.names.select(self.select);
        for (span, text) in &edit.replaced {
            if text.is_empty() { editor.draft.remove(*span) } else { editor.draft.replace(*span, text.clone()) }
        }
        if let Some(joined) = &edit.joined {
            let from = self.prefix(self.factors());
            editor.draft.after(from.last(), joined);
            if from.end < select.span.end && !editor.draft.gap(from.end).contains('\n') {
                editor.draft.start_line_with(from.end, Some(&editor.line_break(from.start, 0)), "");
            }
            editor.is_one_relation = false;
        }
        if let Some(enclosure) = &edit.enclosure {
            editor.replace_prefix(self.factors(), enclosure.clone());
            let conditions = select.clause("where").into_iter().flat_map(|span| conjuncts(self.names.text(), span));
            conditions
                .filter(|span| !self.moved_conditions.contains(span))
                .for_each(|span| editor.move_condition(span));
        }
        editor.has_helpers |= edit.adds_columns || edit.joined.is_some() || edit.enclosure.is_some();
        editor.helper_columns.extend(edit.helper_columns.clone());
        editor.hints.extend(edit.hint.clone().map(|hint| (Factors::first(self.factors()), hint)));
        if let Some((word, text)) = edit.renamed_hint.clone() {
            editor.draft.replace_in_gap(select.span.start + 1, word, text);
        }
        editor.begin_patch();
        edit.next.as_ref().map_or(editor.clone(), |next| editor.with_edit(next))
    }
}
