//! A stored view's text as a script of its own.
//!
//! Spark must get it with its tables in the view's namespace, and under the filters of the query that reads it. Both
//! are added as variables whose written form is empty, so the patched text has neither.

use itertools::Itertools;
use unskew_core::error::{Error, Result};

use super::{
    Outline, Script,
    relations::Source,
    variables::{Use, has_marks},
};

pub struct StoredView {
    pub text: String,
    /// The catalog and database in which its tables are looked up, as SQL.
    pub namespace: String,
}

impl Script {
    /// `reader` is what follows the view in `SELECT * FROM view …`: its alias with the column names, and the filters.
    pub fn of_view(view: &StoredView, reader: &str) -> Result<Self> {
        if view.text.contains("${") || has_marks(&view.text) {
            return Err(Error::at("/sql", "Its text holds `${`."));
        }
        let plain = Self::of_expanded(&view.text, view.text.clone(), Vec::new())?;
        let outline = Outline::of(&plain, *plain.last_query());
        let factors = outline.selects.iter().flat_map(|select| select.from.iter().map(move |factor| (select, factor)));
        let unqualified = factors.filter(|(select, factor)| {
            matches!(factor.source, Source::Table(Some(_))) && select.block_of(factor).is_none()
        });
        let starts = unqualified.map(|(_, factor)| plain.text.gap(factor.span.start).end).sorted();
        let namespace = format!("{}.", view.namespace.trim_start_matches("spark_catalog."));
        let closing = format!("\n) {reader}");
        let additions = [(0, "SELECT * FROM (")].into_iter().chain(starts.map(|start| (start, &*namespace)));
        let mut source = String::new();
        let mut uses = Vec::new();
        let mut copied = 0;
        for (at, addition) in additions.chain([(view.text.len(), &*closing)]) {
            source.push_str(&view.text[copied..at]);
            uses.push(Use { written: String::new(), bytes: source.len()..source.len() + addition.len() });
            source.push_str(addition);
            copied = at;
        }
        Self::of_expanded(&view.text, source, uses)
    }
}
