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
    /// The columns that patches have added for the select's own expressions.
    pub(super) helper_columns: Vec<String>,
    /// Whether `FROM` is still one relation, which may have gained `helper_columns`.
    pub(super) is_one_relation: bool,
    /// The conjuncts of `WHERE` that a patch has taken over. They stand as `true` until the end.
    pub(super) moved_conditions: Vec<Span>,
    /// The name and the query of each CTE that a patch may read.
    pub(super) ctes: Vec<(String, String)>,
    comments: Vec<(usize, String)>,
    /// The name that Spark gives each item without an alias, which a patch must keep.
    pub item_names: Vec<(Span, String)>,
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
            if factor.alias.is_none() && !factor.is_joins() {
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
            helper_columns: Vec::new(),
            is_one_relation: from.len() == 1,
            moved_conditions: Vec::new(),
            ctes: Vec::new(),
            comments: Vec::new(),
            item_names: Vec::new(),
        }
    }

    /// A query over this select's tables that Spark can run by itself.
    pub fn standalone(&self, query: String) -> String {
        let ctes = self.ctes_for(&query).join(", ");
        let query = if ctes.is_empty() { query } else { format!("SELECT * FROM (WITH {ctes} {query})") };
        expanded(&self.names.select(self.select).standalone(&self.draft, query))
    }

    /// The definitions of the added CTEs that some SQL reads.
    fn ctes_for(&self, sql: &str) -> Vec<String> {
        let read = self.ctes.iter().filter(|(name, _)| sql.contains(&format!("{name})")));
        read.map(|(name, query)| format!("{name} AS {query}")).collect()
    }

    /// Takes a conjunct out of `WHERE`, because a patch applies it elsewhere.
    pub(super) fn move_condition(&mut self, condition: Span) {
        self.draft.replace(condition, "true".into());
        self.moved_conditions.push(condition);
    }

    /// Adds comment lines in front of a token when the select is finished.
    pub(super) fn add_comment(&mut self, token: usize, lines: &[String]) {
        self.comments.extend(lines.iter().map(|line| (token, line.clone())));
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

    /// No join can follow a `LATERAL VIEW`, unless a patch has moved that into a subquery.
    pub(super) fn ends_with_lateral_view(&self) -> bool {
        let last = self.names.select(self.select).from.last();
        self.enclosed < self.factors() && last.is_some_and(|factor| self.names.text().is(factor.span.start, "lateral"))
    }

    pub(super) fn has_join_hints(&self) -> bool {
        let hints = self.names.hints(self.select);
        JOIN_HINTS.iter().any(|hint| hints.contains(hint))
    }

    /// Whether the select's joins can be given hints or be rewritten at all.
    pub(super) fn can_edit(&self) -> Result<(), String> {
        let select = self.names.select(self.select);
        let has_joins = select.from.iter().any(|factor| factor.is_joins());
        let why = select
            .bare_join
            .or(has_joins.then_some("its FROM has joins in parentheses. Make them a subquery or a CTE"));
        why.map_or(Ok(()), |why| Err(why.into()))
    }

    pub(super) fn can_add_columns(&self) -> Result<(), String> {
        self.can_edit()?;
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
            let inner_alias = self.names.inner_alias(column).map(|token| self.names.text().at(token));
            format!("{}.{}", inner_alias.unwrap_or(&self.aliases[column.factor]), types::name(name))
        }
    }

    /// A column without its table where there is only one, and its name cannot be taken for a keyword.
    fn short_column(&self, column: ColumnRef) -> String {
        let name = &self.names.column(column).name;
        if self.is_one_relation { types::bare_name(name) } else { self.column(column, 0) }
    }

    /// A line break, indented by `steps` more than the line of `token`.
    pub(super) fn line_break(&self, token: usize, steps: usize) -> String {
        self.draft.line_break(token) + &self.draft.script.style.indent.repeat(steps)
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
        let is_shared = self.enclosed > 0
            && (self.is_one_relation && !self.helper_columns.is_empty()
                || self.owners_of_char(self.enclosed).contains(&Some(factor)));
        let name = |column: ColumnRef| self.short_column(column);
        is_shared.then(|| self.names.columns_of(self.select, factor).map(name).join(", "))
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
        self.finish_where();
        for (item, name) in std::mem::take(&mut self.item_names) {
            if self.draft.is_edited(item) {
                self.draft.after(item.last(), &format!(" AS {}", types::quoted(&name)));
            }
        }
        self.place_comments();
        self.place_ctes();
        self.draft
    }

    fn finish_where(&mut self) {
        let Some(filter) = self.names.select(self.select).clause("where") else { return };
        let gap = self.line_break(filter.start - 1, 1);
        let mut added = self.conditions.iter().map(|(_, condition)| condition.clone()).collect_vec();
        if !added.is_empty()
            && let Some(free) = self.moved_conditions.pop()
        {
            self.draft.replace(free, std::mem::take(&mut added).join(&format!("{gap}AND ")));
        }
        if !self.moved_conditions.is_empty() {
            self.draft.remove_conditions(filter, &self.moved_conditions);
        }
        added.iter().for_each(|condition| self.draft.after(filter.last(), &format!("{gap}AND {condition}")));
    }

    fn place_comments(&mut self) {
        for (token, lines) in std::mem::take(&mut self.comments).into_iter().into_group_map() {
            let line_break = self.line_break(token, 0);
            let gap = self.draft.gap(token);
            let starts_its_line = token == 0 || gap.trim_end_matches([' ', '\t']).ends_with('\n');
            let lines = lines.iter().map(|line| format!("-- {line}{line_break}")).join("");
            self.draft.start_line_with(token, (!starts_its_line).then_some(&line_break), &lines);
        }
    }

    /// Adds the CTEs that the patches read to the `WITH` of the select's query, or gives that query one.
    fn place_ctes(&mut self) {
        let select = self.names.select(self.select);
        let (start, has_with) = select.query_start;
        let line_break = self.line_break(start, 0);
        let ctes = self.ctes_for(&self.draft.render(select.span)).join(&format!(",{line_break}"));
        if !ctes.is_empty() {
            self.draft.add_ctes(start, has_with, &format!("{ctes}{line_break}"));
        }
    }
}
