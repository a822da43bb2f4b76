//! Writes an input's [`Lineage`] as SQL.

use itertools::Itertools;

use super::Editor;
use crate::{
    stats::{InputSql, Shortcut, varying_bytes, where_all},
    text::{
        ColumnRef, Detail, Draft, Expression, Input, KeyText, Step, expanded,
        lineage::{self, Lineage, RowFlow},
    },
    types::{self, Type},
};

const MAX_COLUMNS_SAMPLED_BY: usize = 4;

impl Editor<'_> {
    /// Adds to each of a step's inputs the filters of later selects, and the shortcut to its table.
    pub fn trace_inputs(&self, step: &Step, sides: &mut [InputSql], flow: &RowFlow) {
        let names = self.names;
        let is_over_groups = matches!(step.detail, Detail::Window { .. } | Detail::Write(_))
            && names.select(self.select).clause("group by").is_some();
        let draft = &Draft::new(names.script);
        let later = lineage::later_filters(names, draft, self.select);
        for (input, rows) in step.inputs.iter().zip(sides) {
            if input.factors.is_empty() || is_over_groups {
                rows.has_shuffle = names.has_shuffle(self.select, names.select(self.select).span);
                continue;
            }
            let from = &names.select(self.select).from;
            rows.has_shuffle =
                input.factors.only().is_none_or(|factor| names.has_shuffle(self.select, from[factor].span));
            let applies =
                |filter: &&Expression| filter.columns().all(|column| input.factors.each().contains(&column.factor));
            let later = later.iter().filter(applies).cloned().collect_vec();
            let joined = if input.factors.only().is_some() { 0 } else { input.factors.leading() };
            rows.later_filters = later.iter().map(|filter| filter.sql(|column| self.column(column, joined))).collect();
            rows.shortcut = self.shortcut(draft, flow, (input, rows), later);
        }
    }

    fn shortcut(
        &self,
        draft: &Draft,
        flow: &RowFlow,
        (input, rows): (&Input, &InputSql),
        later: Vec<Expression>,
    ) -> Option<Shortcut> {
        let names = self.names;
        let read_key = |key: &KeyText| match *key {
            KeyText::Written(span) => Expression::read(names, draft, self.select, span),
            KeyText::Merged(column) => Some(Expression::column(column)),
        };
        let keys = input.keys.iter().map(read_key).collect_vec();
        let key_columns = keys.iter().flatten().flat_map(Expression::columns).collect_vec();
        let lineage = Lineage::of((names, draft), flow, (self.select, input), &key_columns, later)?;
        let (select, factor) = lineage.bottom;
        let (bottom, table) = (names.select(select), &names.select(select).from[factor]);
        if names.has_shuffle(select, table.span) || names.is_correlated(select, table.span) {
            return None;
        }
        let in_table = |expression: &Expression| expression.sql(|column| types::bare_name(&names.column(column).name));
        let lowered =
            |column: ColumnRef| lineage.columns[column.column].clone().filter(|_| column.factor == lineage.start);
        let keys: Option<Vec<Expression>> = keys.iter().map(|key| key.as_ref()?.substituted(lowered)).collect();

        let filters = where_all(&lineage.filters.iter().map(in_table).unique().collect_vec());
        let source = format!("{}{filters}", draft.render(table.span));
        let query =
            |items: &str| expanded(&bottom.standalone_over(draft, table.span, format!("SELECT {items} FROM {source}")));
        let columns =
            names.columns_of(self.select, lineage.start).filter_map(|column| Some((column, lowered(column)?)));
        let columns = columns.unique_by(|(column, _)| &names.column(*column).name).collect_vec();
        let item = |(column, value): &(ColumnRef, Expression)| {
            format!("{} AS {}", in_table(value), types::quoted(&names.column(*column).name))
        };
        let items = if columns.is_empty() { "1".into() } else { columns.iter().map(item).join(", ") };

        let identifies_rows = |column: &ColumnRef| {
            let is_below_dedup = lineage.dedup_columns.as_ref().is_none_or(|kept| kept.contains(&column.column));
            is_below_dedup && names.column(*column).kind.is_listable() && !names.is_merged(*column, self.factors())
        };
        let sampled_by = columns.iter().map(|(column, _)| *column).filter(identifies_rows);
        let sampled_by = sampled_by.sorted_by_key(|&column| names.column(column).kind.varies_in_size());

        let read = names.columns_of(select, factor).filter(|&column| names.is_read(column));
        let read: Vec<(String, Type)> =
            read.map(|column| (in_table(&Expression::column(column)), names.column(column).kind.clone())).collect();
        let bytes = varying_bytes(read.iter().map(|(sql, kind)| (sql, kind)));

        // The hot keys of a patch must be the same wherever it asks for them, and finding them must not fail.
        let is_safe = |keys: &&Vec<Expression>| {
            let mut evaluated = keys.iter().chain(&lineage.filters);
            let is_stable =
                |expression: &Expression| expression.columns().all(|column| self.stability.of_column(column).is_none());
            evaluated.all(|expression| is_stable(expression) && !(self.is_ansi && expression.can_fail))
                && self.stability.of_any_part(select, table.span).is_none()
                && names.select(self.select).resolves_like(bottom, names.text(), table.span)
        };
        Some(Shortcut {
            title: table.title.clone(),
            from: format!("({}) AS {}", query(&items), self.aliases[lineage.start]),
            columns: columns.iter().map(|(column, _)| self.column(*column, 0)).collect(),
            has_keys: keys.is_some() && rows.keys.len() == input.keys.len(),
            sampled_by: sampled_by.take(MAX_COLUMNS_SAMPLED_BY).map(|column| self.column(column, 0)).collect(),
            size_query: query("count(*)"),
            width_query: bytes.map(|bytes| query(&format!("max({bytes})"))),
            skips_anything: lineage.skips_anything,
            skips_a_shuffle: lineage.skips_a_shuffle,
            dropped_share: lineage.dropped_share,
            for_patches: keys
                .as_ref()
                .filter(is_safe)
                .map(|keys| (keys.iter().map(in_table).collect(), source.clone())),
        })
    }
}
