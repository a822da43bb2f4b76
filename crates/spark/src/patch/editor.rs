//! The patches of one select, while its steps are gone through.

use itertools::Itertools;

use crate::{
    text::{ColumnRef, Constraint, Draft, Factors, Names, Span, Stability, expanded, without_failures},
    types,
};

const JOIN_HINTS: [&str; 5] = ["broadcast", "mapjoin", "merge", "shuffle_hash", "shuffle_replicate_nl"];

#[derive(Clone)]
pub struct Editor<'a> {
    pub(super) names: &'a Names<'a>,
    pub(super) stability: &'a Stability<'a>,
    /// Whether Spark is in ANSI mode, where a cast or a division can fail.
    pub(super) is_ansi: bool,
    pub(super) select: usize,
    pub draft: Draft<'a>,
    unpatched: Option<Draft<'a>>,
    pub(super) aliases: Vec<String>,
    /// The text of each factor before this select's patches.
    pub(super) factor_texts: Vec<String>,
    /// Hints and `WHERE` conditions to add at the end. Each names its factors, so that it can move into a subquery with
    /// them.
    pub(super) hints: Vec<(Factors, String)>,
    pub(super) conditions: Vec<(Factors, String)>,
    /// Whether a patch has added columns, which `*` must not show.
    pub(super) has_helpers: bool,
    /// How many of the first factors have moved into a subquery.
    pub(super) enclosed: usize,
}

impl<'a> Editor<'a> {
    pub fn new(
        names: &'a Names<'a>,
        stability: &'a Stability<'a>,
        is_ansi: bool,
        select: usize,
        unpatched: Draft<'a>,
    ) -> Self {
        let mut draft = unpatched.clone();
        let from = &names.select(select).from;
        let mut aliases = Vec::new();
        for (index, factor) in from.iter().enumerate() {
            aliases.push(
                names.alias(select, index).map_or_else(|| names.unused(&format!("_table{}", index + 1)), Into::into),
            );
            if factor.alias.is_none() {
                draft.after(factor.span.last(), &format!(" AS {}", aliases[index]));
            }
        }
        Self {
            factor_texts: from.iter().map(|factor| draft.render(factor.span)).collect(),
            names,
            stability,
            is_ansi,
            select,
            draft,
            unpatched: Some(unpatched),
            aliases,
            hints: Vec::new(),
            conditions: Vec::new(),
            has_helpers: false,
            enclosed: 0,
        }
    }

    /// A query over this select's tables that Spark can run by itself.
    pub fn standalone(&self, query: String) -> String {
        expanded(&self.names.select(self.select).standalone(&self.draft, query))
    }

    /// An expression in a form that cannot fail on any row, if there is one.
    pub(super) fn without_failures(&self, span: Span) -> Option<String> {
        if self.is_ansi { without_failures(&self.draft, span) } else { Some(self.draft.render(span)) }
    }

    pub(super) fn begin_patch(&mut self) {
        self.unpatched = None;
    }

    pub(super) fn factors(&self) -> usize {
        self.aliases.len()
    }

    /// The first `factors` factors with their joins.
    pub(super) fn prefix(&self, factors: usize) -> Span {
        let from = &self.names.select(self.select).from;
        Span::new(from[0].span.start, from[factors - 1].end)
    }

    /// The only factor among `factors`, unless a patch has joined something to it.
    pub(super) fn single_table(&self, factors: Factors) -> Option<usize> {
        factors.only().filter(|_| self.factors() > 1 || self.unpatched.is_some())
    }

    pub(super) fn has_join_hints(&self) -> bool {
        let hints = self.names.hints(self.select);
        JOIN_HINTS.iter().any(|hint| hints.contains(hint))
    }

    pub(super) fn can_add_columns(&self) -> Result<(), String> {
        if self.names.has_star_except(self.select) {
            Err("`* EXCEPT` would show the patch's own columns".into())
        } else {
            Ok(())
        }
    }

    /// A column as SQL, at the point where the first `factors` factors have been joined.
    pub(super) fn column(&self, column: ColumnRef, factors: usize) -> String {
        let name = &self.names.column(column).name;
        if self.names.is_merged(column, factors) {
            types::quoted(name)
        } else {
            format!("{}.{}", self.aliases[column.factor], types::name(name))
        }
    }

    /// A line break, indented by `steps` more than the line of `token`.
    pub(super) fn line_break(&self, token: usize, steps: usize) -> String {
        self.draft.line_break(token) + &"  ".repeat(steps)
    }

    fn all_columns(&self) -> String {
        let from = &self.names.select(self.select).from;
        if from.iter().any(|factor| matches!(factor.constraint, Constraint::Using(_))) {
            let visible = self.names.visible(self.select, from.len());
            return visible.into_iter().map(|column| self.column(column, from.len())).join(", ");
        }
        let shown = from.iter().positions(|factor| !factor.kind.is_existence_join());
        shown
            .map(|factor| self.listed_columns(factor).unwrap_or_else(|| format!("{}.*", self.aliases[factor])))
            .join(", ")
    }

    /// A factor's columns one by one, if it has given its alias to a subquery that has other columns too.
    fn listed_columns(&self, factor: usize) -> Option<String> {
        let is_shared = self.enclosed > 0 && self.owners_of_char(self.enclosed).contains(&Some(factor));
        is_shared.then(|| self.names.columns_of(self.select, factor).map(|column| self.column(column, 0)).join(", "))
    }

    /// The draft without the aliases that this editor has added, as long as nothing has been patched.
    pub(super) fn unpatched(&self) -> &Draft<'a> {
        self.unpatched.as_ref().unwrap_or(&self.draft)
    }

    pub fn finish(mut self) -> Draft<'a> {
        if let Some(unpatched) = self.unpatched {
            return unpatched;
        }
        let select = self.names.select(self.select);
        if self.has_helpers {
            let columns = self.all_columns();
            for star in self.names.stars(self.select) {
                self.draft.replace(Span::new(star, star + 1), columns.clone());
            }
            for factor in 0..self.enclosed {
                for (star, listed) in
                    self.names.own_stars(self.select, factor).into_iter().cartesian_product(self.listed_columns(factor))
                {
                    self.draft.replace(star, listed);
                }
            }
        }
        if !self.hints.is_empty() {
            self.draft
                .after(select.span.start, &format!(" /*+ {} */", self.hints.iter().map(|(_, hint)| hint).join(", ")));
        }
        for (filter, (_, condition)) in select.clause("where").into_iter().cartesian_product(self.conditions.clone()) {
            let added = format!("{}AND {condition}", self.line_break(filter.start - 1, 1));
            self.draft.after(filter.last(), &added);
        }
        self.draft
    }
}
