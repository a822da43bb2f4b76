//! Ties the names in a script to the columns of its tables, and finds which columns are read.

use std::collections::{HashMap, HashSet};

use itertools::Itertools;

use super::{
    Constraint, Draft, Factors, Outline, Script, Span,
    groups::without_alias,
    outline::{Block, Select},
    relations::Source,
    tokens::{Kind, Text},
};
use crate::types::{Column, Type};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ColumnRef {
    pub select: usize,
    pub factor: usize,
    pub column: usize,
}

/// A table whose columns have to be looked up.
pub struct TableQuery {
    pub title: String,
    /// A query that selects all of its columns.
    pub query: String,
    /// Whether it is in the catalog or the session, and so may be a view whose text is not in the script.
    pub is_stored: bool,
}

/// What a stored view does behind its name. A plain table does none of it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct HiddenWork {
    pub has_shuffle: bool,
    /// Whether its rows or values may depend on the order in which rows arrive.
    pub depends_on_order: bool,
}

/// What has been found out about a [`TableQuery`].
#[derive(Clone, Default)]
pub struct TableInfo {
    /// `None` if it cannot be described on its own.
    pub columns: Option<Vec<Column>>,
    pub hidden: HiddenWork,
}

impl From<Option<Vec<Column>>> for TableInfo {
    fn from(columns: Option<Vec<Column>>) -> Self {
        Self { columns, ..Self::default() }
    }
}

/// One column of a select's result.
#[derive(Clone, Copy)]
pub(super) enum Output {
    Column(ColumnRef),
    /// The select item that computes it.
    Computed(Span),
}

pub struct Names<'a> {
    pub script: &'a Script,
    pub outline: &'a Outline,
    /// For each select, the columns of each factor. Empty if any is unknown.
    pub columns: Vec<Vec<Vec<Column>>>,
    /// The innermost select of each token.
    owners: Vec<Option<usize>>,
    /// By the first token of a column's name: the column, and the token after the name.
    named: HashMap<usize, (ColumnRef, usize)>,
    read: HashSet<ColumnRef>,
    /// By the first token of a stored table or view.
    hidden: HashMap<usize, HiddenWork>,
    is_case_sensitive: bool,
}

impl<'a> Names<'a> {
    /// The tables whose columns [`Self::new`] needs, in the order that it needs them.
    pub fn table_queries(script: &Script, outline: &Outline) -> Vec<TableQuery> {
        let draft = Draft::new(script);
        let mut wanted = Vec::new();
        for select in &outline.selects {
            for factor in
                select.from.iter().filter(|factor| !matches!(factor.source, Source::LateralView(_) | Source::Joins(_)))
            {
                let is_stored = matches!(factor.source, Source::Table(_)) && select.block_of(factor).is_none();
                let query = select.standalone(&draft, format!("SELECT * FROM {}", draft.render(factor.span)));
                wanted.push(TableQuery { title: factor.title.clone(), query: super::expanded(&query), is_stored });
            }
        }
        wanted
    }

    pub fn new(script: &'a Script, outline: &'a Outline, tables: Vec<TableInfo>, is_case_sensitive: bool) -> Self {
        let text = &script.text;
        let mut tables = tables.into_iter();
        let mut hidden = HashMap::new();
        let mut owners = vec![None; text.tokens.len()];
        let mut columns = Vec::new();
        for (index, select) in outline.selects.iter().enumerate() {
            owners[select.span.tokens()].iter_mut().for_each(|owner| *owner = owner.or(Some(index)));
            let of_factors = select.from.iter().map(|factor| match &factor.source {
                Source::Joins(_) => {
                    let inner = outline.selects.iter().position(|inner| inner.span == factor.span)?;
                    columns
                        .get(inner)
                        .filter(|columns: &&Vec<Vec<Column>>| !columns.is_empty())
                        .map(|columns| columns.concat())
                }
                Source::LateralView(names) => Some(
                    names.iter().map(|name| Column { name: name.clone(), kind: Type::Other(String::new()) }).collect(),
                ),
                _ => {
                    let table = tables.next().unwrap_or_default();
                    hidden.insert(factor.span.start, table.hidden);
                    table.columns
                }
            });
            let of_factors = of_factors.collect_vec();
            columns.push(of_factors.into_iter().collect::<Option<_>>().unwrap_or_default());
        }
        let mut names = Self {
            script,
            outline,
            columns,
            owners,
            named: HashMap::new(),
            read: HashSet::new(),
            hidden,
            is_case_sensitive,
        };
        names.named = (0..text.tokens.len()).filter_map(|token| Some((token, names.resolve(token)?))).collect();
        names.find_read();
        names
    }

    fn is_same_name(&self, first: &str, second: &str) -> bool {
        first == second || !self.is_case_sensitive && first.to_lowercase() == second.to_lowercase()
    }

    pub(super) fn owner(&self, token: usize) -> Option<usize> {
        self.owners[token]
    }

    /// What the stored view whose name starts at this token does.
    pub fn hidden_at(&self, token: usize) -> HiddenWork {
        self.hidden.get(&token).copied().unwrap_or_default()
    }

    /// Whether computing a part of a select takes a shuffle, as far as its text and that of its CTEs show.
    pub fn has_shuffle(&self, select: usize, part: Span) -> bool {
        let text = self.text();
        self.select(select).reached(text, part).any(|token| {
            text.is_any(token, &["join", "over", "distinct", "intersect", "except"])
                || text.reads(token, "group by")
                || self.hidden_at(token).has_shuffle
        })
    }

    /// The select items without an alias that Spark names after their text, each with its position in the result.
    pub fn unnamed_items(&self, select: usize) -> Vec<(usize, Span)> {
        let unnamed = |(position, output): (usize, Output)| match output {
            Output::Computed(item) if without_alias(self.text(), item).1.is_none() => Some((position, item)),
            _ => None,
        };
        self.outputs(select).into_iter().enumerate().filter_map(unnamed).collect()
    }

    /// The columns of a select's result, with its stars written out.
    pub(super) fn outputs(&self, select: usize) -> Vec<Output> {
        let text = self.text();
        let of_item = |&item: &Span| {
            let columns = match self.starred(select, item.last()) {
                Some(factor) => self.columns_of(select, factor).collect(),
                None if text.slice(item) == "*" => self.visible(select, self.columns[select].len()),
                None => match self.only_column(without_alias(text, item).0) {
                    Some(column) => vec![column],
                    None => return vec![Output::Computed(item)],
                },
            };
            columns.into_iter().map(Output::Column).collect_vec()
        };
        self.select(select).items.iter().flat_map(of_item).collect()
    }

    /// The one select that gives a column of a subquery or CTE, if its outputs are that table's columns one for one.
    pub(super) fn only_select_of(&self, column: ColumnRef) -> Option<usize> {
        let select = self.select(column.select);
        let block = select.block_of(&select.from[column.factor]).filter(|&block| self.outline.is_whole(block))?;
        let inner = self.outline.selects.iter().positions(|inner| inner.block == block).exactly_one().ok()?;
        let is_aligned = self.outputs(inner).len() == self.columns[column.select][column.factor].len();
        (is_aligned && inner < column.select && !self.has_star_except(inner)).then_some(inner)
    }

    /// A column, and those of the subqueries and CTEs below that it is a plain copy of.
    pub fn origins(&self, column: ColumnRef) -> Vec<ColumnRef> {
        let source = |&column: &ColumnRef| match self.outputs(self.only_select_of(column)?)[column.column] {
            Output::Column(source) if source.select < column.select => Some(source),
            _ => None,
        };
        std::iter::successors(Some(column), source).collect()
    }

    pub fn text(&self) -> &'a Text {
        &self.script.text
    }

    /// The token that qualifies a factor's columns, as written.
    pub fn alias(&self, select: usize, factor: usize) -> Option<&'a str> {
        self.select(select).from[factor].alias.map(|token| self.text().at(token))
    }

    /// The hints that the user gave a select, in lower case.
    pub fn hints(&self, select: usize) -> String {
        let gap = &self.text().source[self.text().gap(self.select(select).span.start + 1)];
        let mut hints = gap.split("/*+").skip(1).filter_map(|hint| hint.split("*/").next());
        hints.join(" ").to_lowercase()
    }

    /// A part of the text on one line, for reports.
    pub fn label(&self, span: Span) -> String {
        unskew_core::words::shorten(&self.text().slice(span).split_whitespace().join(" "), 80)
    }

    /// What the bracket that opens here holds, with the brackets.
    pub fn bracketed(&self, bracket: usize) -> Span {
        Span::new(bracket, self.text().past(bracket))
    }

    pub fn select(&self, select: usize) -> &'a Select {
        &self.outline.selects[select]
    }

    pub fn column(&self, column: ColumnRef) -> &Column {
        &self.columns[column.select][column.factor][column.column]
    }

    pub fn columns_of(&self, select: usize, factor: usize) -> impl Iterator<Item = ColumnRef> + use<> {
        (0..self.columns[select][factor].len()).map(move |column| ColumnRef { select, factor, column })
    }

    fn find(&self, select: usize, factor: usize, name: &str) -> Option<ColumnRef> {
        self.columns_of(select, factor).find(|&column| self.is_same_name(&self.column(column).name, name))
    }

    /// For a column of joins in parentheses: the token that qualifies it.
    pub fn inner_alias(&self, column: ColumnRef) -> Option<usize> {
        let factor = &self.select(column.select).from[column.factor];
        let Source::Joins(tables) = &factor.source else { return None };
        let inner = self.outline.selects.iter().position(|inner| inner.span == factor.span)?;
        let mut aliases =
            tables.iter().zip(&self.columns[inner]).flat_map(|(table, columns)| columns.iter().map(|_| table.alias));
        aliases.nth(column.column)?
    }

    fn find_qualified(&self, select: usize, factor: usize, [alias, name]: [&str; 2]) -> Option<ColumnRef> {
        if !matches!(self.select(select).from[factor].source, Source::Joins(_)) {
            return self.has_alias(select, factor, alias).then(|| self.find(select, factor, name))?;
        }
        self.columns_of(select, factor).find(|&column| {
            let own = || self.inner_alias(column).and_then(|token| self.text().name(token));
            self.is_same_name(&self.column(column).name, name)
                && own().is_some_and(|own| self.is_same_name(&own, alias))
        })
    }

    fn has_alias(&self, select: usize, factor: usize, name: &str) -> bool {
        self.select(select).from[factor]
            .alias
            .and_then(|alias| self.text().name(alias))
            .is_some_and(|written| self.is_same_name(&written, name))
    }

    fn resolve(&self, token: usize) -> Option<(ColumnRef, usize)> {
        let text = self.text();
        let owner = self.owners[token]?;
        let is_relation = |factor: &super::relations::Factor| {
            factor.span.tokens().contains(&token) && !matches!(factor.source, Source::LateralView(_))
        };
        let is_other_word = text.before(token) == "."
            || text.follows_value(token)
                && text.before(token) != "*"
                && !text.is_any(token - 1, &["rlike", "regexp", "all"])
            || text.is(token.wrapping_sub(1), "as")
            || text.at(token + 1) == "("
            || text.kind(token + 1) == Some(Kind::Literal)
            || self.select(owner).from.iter().any(is_relation);
        let dotted = (token..).step_by(2).take_while(|&part| part == token || text.before(part) == ".");
        let parts = dotted.map_while(|part| text.name(part)).collect_vec();
        let first = parts.first().filter(|_| !is_other_word)?;
        std::iter::successors(Some(owner), |&select| self.select(select).outer).find_map(|select| {
            // The right side of a semi or anti join is seen only by its own condition.
            let factors = (0..self.columns[select].len()).filter(|&factor| {
                let factor = &self.select(select).from[factor];
                !factor.kind.is_existence_join() || (factor.span.end..factor.end).contains(&token)
            });
            let qualified = factors.clone().cartesian_product(1..parts.len().min(4)).find_map(|(factor, part)| {
                Some((self.find_qualified(select, factor, [&parts[part - 1], &parts[part]])?, token + 2 * part + 1))
            });
            qualified
                .or_else(|| factors.clone().find_map(|factor| Some((self.find(select, factor, first)?, token + 1))))
        })
    }

    /// The column whose name starts at this token, and the token after the name.
    pub fn named_at(&self, token: usize) -> Option<(ColumnRef, usize)> {
        self.named.get(&token).copied()
    }

    pub fn named_in(&self, span: Span) -> impl Iterator<Item = ColumnRef> {
        span.tokens().filter_map(|token| Some(self.named.get(&token)?.0))
    }

    /// The column, if the span is nothing but its name.
    pub fn only_column(&self, span: Span) -> Option<ColumnRef> {
        let span = self.text().bare(span);
        self.named.get(&span.start).filter(|(_, end)| *end == span.end).map(|(column, _)| *column)
    }

    pub fn factors_in(&self, select: usize, span: Span) -> Factors {
        let columns = self.named_in(span).filter(|column| column.select == select);
        columns.fold(Factors::default(), |factors, column| factors.and(Factors::one(column.factor)))
    }

    /// Whether the span names a column of an enclosing select. Those all come later in the outline.
    pub fn is_correlated(&self, select: usize, span: Span) -> bool {
        self.named_in(span).any(|column| column.select > select)
    }

    pub(super) fn own_tokens(&self, select: usize) -> impl Iterator<Item = usize> {
        self.select(select).span.tokens().filter(move |&token| self.owners[token] == Some(select))
    }

    /// The stars that stand for all of a select's columns.
    pub fn stars(&self, select: usize) -> Vec<usize> {
        let text = self.text();
        let is_star = |&token: &usize| {
            let is_counted = text.before(token) == "(" && text.is(token.wrapping_sub(2), "count");
            text.at(token) == "*" && text.is_any(token - 1, &["select", "distinct", "all", ",", "("]) && !is_counted
        };
        self.own_tokens(select).filter(is_star).collect()
    }

    pub fn has_star_except(&self, select: usize) -> bool {
        self.stars(select).iter().any(|&star| self.text().is(star + 1, "except"))
    }

    /// The pairs of columns that the `USING` of this factor merges.
    pub fn merged_at(&self, select: usize, factor: usize) -> Vec<[ColumnRef; 2]> {
        self.merged(select, factor, &self.visible(select, factor))
    }

    fn merged(&self, select: usize, factor: usize, before: &[ColumnRef]) -> Vec<[ColumnRef; 2]> {
        let Constraint::Using(list) = &self.select(select).from[factor].constraint else { return Vec::new() };
        let names = match list {
            Some(list) => list.tokens().filter_map(|token| self.text().name(token)).collect_vec(),
            None => before.iter().map(|&column| self.column(column).name.clone()).collect(),
        };
        let pair = |name: &String| {
            let left = before.iter().find(|&&column| self.is_same_name(&self.column(column).name, name))?;
            Some([*left, self.find(select, factor, name)?])
        };
        names.iter().filter_map(pair).collect()
    }

    /// The columns that `*` stands for after the first `factors` factors. A merged column is given as its left source.
    pub fn visible(&self, select: usize, factors: usize) -> Vec<ColumnRef> {
        (0..factors).fold(Vec::new(), |before, factor| {
            let merged = self.merged(select, factor, &before);
            let is_shown = !self.select(select).from[factor].kind.is_existence_join();
            let others = before.into_iter().chain(self.columns_of(select, factor).filter(|_| is_shown));
            let others = others.filter(|column| !merged.iter().flatten().contains(column));
            merged.iter().map(|pair| pair[0]).chain(others).collect()
        })
    }

    /// Whether a `USING` among the first `factors` factors merges the column.
    pub fn is_merged(&self, column: ColumnRef, factors: usize) -> bool {
        let is_using =
            |&factor: &usize| matches!(self.select(column.select).from[factor].constraint, Constraint::Using(_));
        (0..factors)
            .filter(is_using)
            .any(|factor| self.merged_at(column.select, factor).iter().flatten().contains(&column))
    }

    /// Whether the select has `alias.*` for this factor.
    pub fn has_own_star(&self, select: usize, factor: usize) -> bool {
        !self.own_stars(select, factor).is_empty()
    }

    /// The `alias.*` of a factor, wherever the select has it.
    pub fn own_stars(&self, select: usize, factor: usize) -> Vec<Span> {
        let stars = self.select(select).span.tokens().filter(|&token| self.starred(select, token) == Some(factor));
        stars.map(|star| Span::new(star - 2, star + 1)).collect()
    }

    fn starred(&self, select: usize, star: usize) -> Option<usize> {
        let text = self.text();
        let alias = (text.at(star) == "*" && text.before(star) == ".").then(|| text.name(star.checked_sub(2)?))??;
        (0..self.columns[select].len()).find(|&factor| self.has_alias(select, factor, &alias))
    }

    /// Whether the select might name the column. When in doubt, the answer is yes.
    pub fn may_name(&self, column: ColumnRef) -> bool {
        let select = self.select(column.select);
        let name = self.column(column).name.to_lowercase();
        let is_of_another_table = |token: usize| {
            let qualified = self.named.get(&token.wrapping_sub(2)).filter(|(_, end)| *end == token + 1);
            qualified.is_some_and(|(named, _)| named.select == column.select && named.factor != column.factor)
        };
        select
            .span
            .tokens()
            .any(|token| self.text().folded(token).as_ref() == Some(&name) && !is_of_another_table(token))
            || select.from.iter().any(|factor| factor.constraint == Constraint::Using(None))
            || !self.stars(column.select).is_empty()
            || self.has_own_star(column.select, column.factor)
    }

    /// Whether it is named with its table outside `span`.
    pub fn is_qualified_outside(&self, column: ColumnRef, span: Span) -> bool {
        let is_use = |(start, (named, end)): (&usize, &(ColumnRef, usize))| {
            *named == column && end - start > 1 && !span.tokens().contains(start)
        };
        self.named.iter().any(is_use) || self.has_own_star(column.select, column.factor)
    }

    /// Whether the query's answer depends on the column. When in doubt, the answer is no.
    pub fn is_read(&self, column: ColumnRef) -> bool {
        self.read.contains(&column)
    }

    /// A name like `wanted` that the script does not use, for something that a patch adds.
    pub fn unused(&self, wanted: &str) -> String {
        let source = self.text().source.to_lowercase();
        let is_column =
            |name: &str| self.columns.iter().flatten().flatten().any(|column| column.name.eq_ignore_ascii_case(name));
        unskew_core::words::unused_name(wanted, |name| source.contains(name) || is_column(name))
    }

    /// Spark reads a column of a subquery only if the query around it does, so this goes from the outside in.
    fn find_read(&mut self) {
        let text = self.text();
        let mut wanted: HashMap<Block, HashSet<usize>> = HashMap::new();
        for (index, select) in self.outline.selects.iter().enumerate().rev() {
            let factors = self.columns[index].len();
            let outputs = self.outputs(index).into_iter().map(|output| match output {
                Output::Column(column) => vec![column],
                Output::Computed(item) => self.named_in(item).collect(),
            });
            let is_only_tested = text.is(select.block.wrapping_sub(2), "exists");
            let is_wanted = |position: &usize| {
                !is_only_tested
                    && (select.needs_all_items
                        || wanted.get(&select.block).is_none_or(|positions| positions.contains(position)))
            };
            let shown =
                outputs.enumerate().filter(|(position, _)| is_wanted(position)).flat_map(|(_, columns)| columns);
            let clauses = select.span.from(select.items.last().map_or(select.span.start, |item| item.end));
            let own_clauses = clauses.tokens().filter(|&token| self.owners[token] == Some(index));
            let tested = own_clauses.filter_map(|token| Some(self.named.get(&token)?.0));
            let merged = (0..factors).flat_map(|factor| self.merged_at(index, factor)).flatten();
            let read = shown.chain(tested).chain(merged).collect_vec();
            self.read.extend(read);
            for (position, factor) in select.from.iter().enumerate().take(factors) {
                let read = self.columns_of(index, position).filter(|column| self.read.contains(column));
                if let Some(block) = select.block_of(factor) {
                    wanted.entry(block).or_default().extend(read.map(|column| column.column));
                }
            }
        }
    }
}
