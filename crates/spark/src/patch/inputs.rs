//! A step's inputs as SQL, with the patches of the steps before it.

use itertools::Itertools;

use super::Editor;
use crate::{
    stats::{InputSql, hinted, where_all},
    text::{Detail, Draft, Factors, Input, Join, KeyText, Span, Step, Subquery},
    types::Type,
};

/// Hashing more columns would cost more than it helps to spread the rows.
const MAX_SALT_COLUMNS: usize = 6;

fn within(pending: &[(Factors, String)], factors: Factors) -> Vec<String> {
    pending.iter().filter(|(covered, _)| covered.within(factors)).map(|(_, text)| text.clone()).collect()
}

impl Editor<'_> {
    /// The SQL of each input of a step. `number` keeps the names that this adds apart from those of other steps.
    pub fn sides(&self, step: &Step, number: usize) -> Vec<InputSql> {
        let mut sides = step.inputs.iter().map(|input| self.rows(input)).collect_vec();
        match &step.detail {
            Detail::Join(Join { subquery: Some(subquery), .. }) => {
                sides[1] = self.tested(subquery, &step.inputs[1], number)
            }
            Detail::Join(Join { set_sides: Some(queries), nulls_match, .. }) => {
                sides = queries.iter().map(|&query| self.set_side(query, nulls_match.len())).collect()
            }
            Detail::Window { .. } | Detail::Write(_) => self.after_grouping(&mut sides[0]),
            _ => {}
        }
        sides
    }

    /// Some factors with only their joins: the hints, the `FROM` clause, and the conditions on salts.
    pub(super) fn joined(&self, factors: Factors) -> InputSql {
        if let Some(factor) = self.single_table(factors) {
            return InputSql { from: self.factor_texts[factor].clone(), ..InputSql::default() };
        }
        let from = &self.names.select(self.select).from;
        let leading = factors.leading();
        let prefix = (leading > 0).then(|| self.draft.render(self.prefix(leading)));
        let others = factors.each().skip(leading).map(|factor| self.draft.render(from[factor].span));
        InputSql {
            hints: within(&self.hints, factors),
            from: prefix.into_iter().chain(others).join(" CROSS JOIN "),
            filters: within(&self.conditions, factors),
            ..InputSql::default()
        }
    }

    fn rows(&self, input: &Input) -> InputSql {
        let names = self.names;
        let from = &self.names.select(self.select).from;
        let joined = if input.factors.only().is_some() { 0 } else { input.factors.leading() };
        let mut rows = self.joined(input.factors);
        rows.title = unskew_core::words::shorten(
            &input.factors.each().map(|factor| &from[factor].title).unique().join(" + "),
            80,
        );
        let in_place = input.filters.iter().filter(|filter| !self.moved_conditions.contains(filter));
        rows.filters.extend(in_place.map(|&filter| self.draft.render(filter)));
        let mut key_columns = Vec::new();
        for &key in &input.keys {
            let (sql, label, column) = match key {
                KeyText::Written(span) => {
                    let total = self.without_failures(span);
                    rows.has_failing_key |= total.is_none();
                    let sql = total.unwrap_or_else(|| self.draft.render(span));
                    let column = names.only_column(span);
                    (if column.is_some() { sql } else { format!("({sql})") }, names.label(span), column)
                }
                KeyText::Merged(column) => {
                    (self.column(column, joined), names.column(column).name.clone(), Some(column))
                }
            };
            // A column of `USING` may be wider than its left source, and the type of a `LATERAL VIEW` column is not
            // known.
            let known = column
                .filter(|&column| !names.is_merged(column, joined))
                .map(|column| names.column(column).kind.clone());
            rows.key_types.push(known.filter(|kind| *kind != Type::Other(String::new())));
            rows.keys.push(sql);
            rows.labels.push(label);
            key_columns.extend(column);
        }
        let shown = input.factors.each().filter(|&factor| joined == 0 || !from[factor].kind.is_existence_join());
        let read = shown.flat_map(|factor| names.columns_of(self.select, factor)).filter(|&column| {
            names.is_read(column) && !key_columns.contains(&column) && !names.is_merged(column, from.len())
        });
        let mut deterministic_columns = Vec::new();
        for column in read {
            let sql = self.column(column, 0);
            let kind = &names.column(column).kind;
            // Equal values of other types, such as maps or collated strings, may not hash alike.
            if (kind.is_listable() || *kind == Type::Binary)
                && self.stability.of_input_column(column, input.factors).is_none()
            {
                deterministic_columns.push((kind.varies_in_size(), sql.clone()));
            }
            rows.other_columns.push((sql, kind.clone()));
        }
        deterministic_columns.sort_by_key(|(varies_in_size, _)| *varies_in_size);
        rows.deterministic_columns =
            deterministic_columns.into_iter().map(|(_, sql)| sql).take(MAX_SALT_COLUMNS).collect();
        rows
    }

    /// One side of `EXCEPT` or `INTERSECT` as a table of keys.
    fn set_side(&self, query: Span, columns: usize) -> InputSql {
        let keys = (1..=columns).map(|key| self.names.unused(&format!("_key{key}"))).collect_vec();
        InputSql {
            title: self.first_table_in(query),
            labels: (1..=columns).map(|column| format!("its column {column}")).collect(),
            from: format!("({}) AS _side({})", self.unpatched().render(query), keys.join(", ")),
            key_types: vec![None; columns],
            keys,
            ..InputSql::default()
        }
    }

    fn first_table_in(&self, query: Span) -> String {
        let select = self.names.outline.selects.iter().rfind(|select| query.tokens().contains(&select.span.start));
        select.and_then(|select| select.from.first()).map_or("a subquery".into(), |factor| factor.title.clone())
    }

    pub(super) fn tested_alias(&self, number: usize) -> String {
        self.names.unused(&format!("_tested{number}"))
    }

    /// The query of `IN` or `EXISTS` as a table of keys.
    fn tested(&self, subquery: &Subquery, input: &Input, number: usize) -> InputSql {
        let whole = self.names.bracketed(subquery.bracket);
        let alias = self.tested_alias(number);
        let columns = (1..=input.keys.len()).map(|key| self.names.unused(&format!("_key{key}"))).collect_vec();
        let written = input.keys.iter().filter_map(KeyText::written);
        let (query, labels) = match subquery.select.map(|select| self.names.select(select)) {
            Some(select) => {
                let mut draft = Draft::new(self.draft.script);
                let keys = written
                    .clone()
                    .map(|key| self.without_failures(key).unwrap_or_else(|| draft.render(key)))
                    .join(", ");
                let items = select.items.first().zip(select.items.last());
                items
                    .into_iter()
                    .for_each(|(first, last)| draft.replace(Span::new(first.start, last.end), keys.clone()));
                select.clause("where").into_iter().for_each(|filter| draft.remove_conditions(filter, &subquery.ties));
                (draft.render(whole), written.map(|key| self.names.label(key)).collect())
            }
            None => {
                (self.draft.render(whole), (1..=columns.len()).map(|column| format!("its column {column}")).collect())
            }
        };
        InputSql {
            title: self.first_table_in(whole),
            labels,
            from: format!("{query} AS {alias}({})", columns.join(", ")),
            key_types: vec![None; columns.len()],
            keys: columns.iter().map(|column| format!("{alias}.{column}")).collect(),
            ..InputSql::default()
        }
    }

    /// A window runs after its select's `GROUP BY`, so its input is the groups.
    fn after_grouping(&self, rows: &mut InputSql) {
        let select = self.names.select(self.select);
        let Some(groups) = select.clause("group by") else { return };
        let clause = |name: &str| select.clause(name).map(|span| format!(" {name} {}", self.draft.render(span)));
        let keys = (1..=rows.keys.len()).map(|key| self.names.unused(&format!("_key{key}"))).collect_vec();
        // The items stay, since GROUP BY may name them by alias or position.
        let items = select.items.iter().map(|&item| self.draft.render(item));
        let items = items.chain(rows.keys.iter().zip(&keys).map(|(sql, name)| format!("{sql} AS {name}"))).join(", ");
        let from = format!(
            "({} {items} FROM {}{} GROUP BY {}{}{})",
            hinted(&rows.hints),
            rows.from,
            where_all(&rows.filters),
            self.draft.render(groups),
            clause("having").unwrap_or_default(),
            clause("window").unwrap_or_default()
        );
        let title = format!("the groups of {}", rows.title);
        let labels = std::mem::take(&mut rows.labels);
        *rows = InputSql { title, labels, from, key_types: vec![None; keys.len()], keys, ..InputSql::default() };
    }
}
