//! Moves the first tables of a `FROM` into a subquery, and keeps their names for the rest of the select.
//!
//! ```sql
//! FROM orders o JOIN customers c ON …
//! -- becomes
//! FROM (SELECT o.id AS _o_id, c.region AS _c_region FROM orders o JOIN customers c ON …) AS _rows1
//!   CROSS JOIN LATERAL (SELECT _o_id AS id) AS o
//!   CROSS JOIN LATERAL (SELECT _c_region AS region) AS c
//! ```
//!
//! Spark's optimizer turns each of those lateral joins into a projection. But a `CHAR` column that passes through one
//! is no longer padded when it is compared. So the table that has such columns gives its own alias to the subquery,
//! where its columns keep their names. Only one table can do that.

use itertools::Itertools;

use super::Editor;
use crate::{
    stats::{InputSql, hinted, where_all},
    text::{ColumnRef, Factors},
    types::{self, Type},
};

/// A column that the rest of the select may name.
pub struct Exposed {
    pub column: ColumnRef,
    /// How it is named inside the subquery.
    pub sql: String,
    pub inner_name: String,
    /// The factor that gives it its name back. A column of `USING` belongs to its left table, or after a right or
    /// full join to none.
    owner: Option<usize>,
    /// Whether the subquery itself stands in for its owner.
    keeps_name: bool,
}

/// A select list that gives the columns their inner names.
pub fn named(exposed: &[Exposed], sql: impl Fn(&Exposed) -> String) -> String {
    exposed.iter().map(|one| format!("{} AS {}", sql(one), one.inner_name)).join(", ")
}

impl Editor<'_> {
    pub(super) fn can_enclose(&self, factors: usize) -> Result<(), String> {
        self.can_add_columns()?;
        let columns = (0..factors).flat_map(|factor| self.names.columns_of(self.select, factor));
        let mut merged = columns.filter(|&column| self.owner(column, factors).is_none());
        if !self.names.hints(self.select).is_empty() {
            Err("the select has hints of its own".into())
        } else if merged.any(|column| self.names.is_qualified_outside(column, self.prefix(factors))) {
            Err("the select names a column of USING by its table".into())
        } else if self.owners_of_char(factors).len() > 1 {
            Err("more than one table has CHAR columns, and the patch could keep only one table's padded".into())
        } else {
            Ok(())
        }
    }

    fn needed_columns(&self, factors: usize) -> Vec<ColumnRef> {
        let visible = self.names.visible(self.select, factors);
        let is_needed = |&column: &ColumnRef| self.names.may_name(column);
        if visible.iter().any(is_needed) { visible.into_iter().filter(is_needed).collect() } else { visible }
    }

    fn owner(&self, column: ColumnRef, factors: usize) -> Option<usize> {
        let from = &self.names.select(self.select).from;
        let loses_its_table = |factor: usize| {
            let is_lost =
                |[left, right]: [ColumnRef; 2]| right == column || left == column && from[factor].pads_those_before();
            self.names.merged_at(self.select, factor).into_iter().any(is_lost)
        };
        (!self.names.is_merged(column, factors) || !(1..factors).any(loses_its_table)).then_some(column.factor)
    }

    /// The owners of the `CHAR` columns among the first `factors` factors.
    pub(super) fn owners_of_char(&self, factors: usize) -> Vec<Option<usize>> {
        let padded = self
            .needed_columns(factors)
            .into_iter()
            .filter(|&column| matches!(self.names.column(column).kind, Type::Char(_)));
        padded.map(|column| self.owner(column, factors)).unique().collect()
    }

    pub(super) fn exposed(&self, factors: usize) -> Vec<Exposed> {
        let owners_of_char = self.owners_of_char(factors);
        let mut exposed: Vec<Exposed> = Vec::new();
        for column in self.needed_columns(factors) {
            let wanted = format!("_{}_{}", self.aliases[column.factor], self.names.column(column).name).to_lowercase();
            let wanted = self.names.unused(&wanted.replace(|letter: char| !letter.is_ascii_alphanumeric(), "_"));
            let inner_name =
                unskew_core::words::unused_name(&wanted, |name| exposed.iter().any(|one| one.inner_name == name));
            let owner = self.owner(column, factors);
            let keeps_name = owners_of_char.contains(&owner);
            let inner_name = if keeps_name { types::quoted(&self.names.column(column).name) } else { inner_name };
            exposed.push(Exposed { column, sql: self.column(column, factors), inner_name, owner, keeps_name });
        }
        exposed
    }

    /// What follows a subquery to give its `exposed` columns their old names back, and the subquery's alias. `gap`
    /// goes in front of each lateral join.
    pub(super) fn restore_names(&self, exposed: &[Exposed], alias: &str, gap: &str) -> (String, String) {
        let renamed = exposed.iter().filter(|one| !one.keeps_name);
        let by_owner = renamed.into_group_map_by(|one| one.owner).into_iter().sorted_by_key(|(owner, _)| *owner);
        let laterals = by_owner.map(|(owner, mut columns)| {
            columns.sort_by_key(|one| one.column.column);
            let item =
                |one: &&Exposed| format!("{} AS {}", one.inner_name, types::name(&self.names.column(one.column).name));
            let own_alias = owner.map_or_else(|| format!("{alias}_using"), |factor| self.aliases[factor].clone());
            format!("{gap}CROSS JOIN LATERAL (SELECT {}) AS {own_alias}", columns.iter().map(item).join(", "))
        });
        let kept = exposed.iter().find(|one| one.keeps_name).and_then(|one| one.owner);
        let alias = kept.map_or(alias, |factor| &self.aliases[factor]);
        (format!(" AS {alias}{}", laterals.format("")), alias.into())
    }

    /// Some first factors as one subquery, and the name by which a hint finds it.
    pub(super) fn as_subquery(&self, factors: Factors, more: &InputSql, tail: &str, alias: &str) -> (String, String) {
        let rows = self.joined(factors);
        let hints = [rows.hints, more.hints.clone()].concat();
        let filters = [rows.filters, more.filters.clone()].concat();
        let query =
            |items: &str| format!("({} {items} FROM {}{}{tail})", hinted(&hints), rows.from, where_all(&filters));
        if let Some(factor) = self.single_table(factors) {
            return (format!("{} AS {}", query("*"), self.aliases[factor]), self.aliases[factor].clone());
        }
        let exposed = self.exposed(factors.leading());
        let (restored, alias) = self.restore_names(&exposed, alias, " ");
        (query(&named(&exposed, |one| one.sql.clone())) + &restored, alias)
    }

    /// Replaces the first `factors` factors by `text`, which already holds their hints and conditions.
    pub(super) fn replace_prefix(&mut self, factors: usize, text: String) {
        self.draft.replace(self.prefix(factors), text);
        self.hints.retain(|(covered, _)| !covered.within(Factors::first(factors)));
        self.conditions.retain(|(covered, _)| !covered.within(Factors::first(factors)));
        self.enclosed = factors;
    }
}
