//! Finds a script's selects, their clauses, and the CTEs that each can see.

use std::collections::{HashMap, HashSet};

use itertools::Itertools;
use unskew_core::skew::join::Kind;

use super::{
    Draft, Query, Script, Setup, SetupKind,
    draft::as_subquery,
    relations::{self, Factor, Source},
    scope::{Cte, Scope},
    statements::Merge,
    tokens::{Span, Text},
};
use crate::conf;

const MAX_NESTING: usize = 50;
const SET_OPERATORS: [&str; 4] = ["union", "intersect", "except", "minus"];
const CLAUSES: [&str; 12] = [
    "from",
    "where",
    "group by",
    "having",
    "window",
    "qualify",
    "order by",
    "sort by",
    "cluster by",
    "distribute by",
    "limit",
    "offset",
];

/// A query, which is known by the token that it starts at.
pub type Block = usize;

pub struct Select {
    pub span: Span,
    pub items: Vec<Span>,
    /// Empty if `FROM` is missing or is not followed.
    pub from: Vec<Factor>,
    clauses: Vec<(&'static str, Span)>,
    /// The select whose columns this one can name besides its own.
    pub outer: Option<usize>,
    pub block: Block,
    /// Whether `DISTINCT` or a set operation compares all its columns, so that none can be pruned.
    pub needs_all_items: bool,
    /// The first token of its query after any `WITH`, and whether there is a `WITH`.
    pub query_start: (usize, bool),
    /// Why its text cannot be patched, if it is no `SELECT` but only a join: that of a `MERGE`, or one in parentheses.
    pub bare_join: Option<&'static str>,
    scope: Scope,
    /// The text whose tables its steps read. That of a set operation's right side includes the left.
    reach: Span,
}

impl Select {
    /// What follows the clause's keywords.
    pub fn clause(&self, name: &str) -> Option<Span> {
        self.clauses.iter().find(|(clause, _)| *clause == name).map(|(_, span)| *span)
    }

    /// The query that a factor reads, if it is in the script.
    pub fn block_of(&self, factor: &Factor) -> Option<Block> {
        match &factor.source {
            Source::Query(bracket) => Some(bracket + 1),
            Source::Table(Some(name)) => self.scope.find(name).map(|cte| cte.body.start),
            _ => None,
        }
    }

    /// The CTEs and views that a part of this select reads, directly or through others.
    fn used<'s>(&'s self, text: &Text, part: Span) -> Vec<&'s Cte> {
        let names = |span: Span| span.tokens().filter_map(|token| text.folded(token)).collect_vec();
        let mut mentioned: std::collections::HashSet<String> = names(part).into_iter().collect();
        let mut used = Vec::new();
        for cte in self.scope.ctes() {
            if mentioned.contains(&cte.name) {
                mentioned.extend(names(cte.body));
                used.push(cte);
            }
        }
        used
    }

    /// The tokens of a part of this select, and of the CTEs and views that it reads.
    pub fn reached(&self, text: &Text, part: Span) -> impl Iterator<Item = usize> + use<> {
        let bodies = self.used(text, part).iter().map(|cte| cte.body).collect_vec();
        std::iter::once(part).chain(bodies).flat_map(Span::tokens)
    }

    /// A query over this select's tables, under the CTEs that it needs.
    pub fn standalone(&self, draft: &Draft, query: String) -> String {
        self.standalone_over(draft, self.reach, query)
    }

    /// The same for a query that reads only the tables in `part`.
    pub fn standalone_over(&self, draft: &Draft, part: Span, query: String) -> String {
        let used = self.used(&draft.script.text, part);
        used.chunk_by(|first, second| first.level == second.level).fold(query, |query, ctes| {
            match ctes.iter().rev().filter_map(|cte| Some(draft.render(cte.span?))).join(",\n") {
                none if none.is_empty() => query,
                ctes => as_subquery(&format!("WITH {ctes}\n{}", as_subquery(&query))),
            }
        })
    }

    /// Whether a CTE that is added to this select's query sees the same tables in `part` as `other` does.
    pub fn resolves_like(&self, other: &Self, text: &Text, part: Span) -> bool {
        let bodies = |select: &Self| select.used(text, part).iter().map(|cte| cte.body).collect_vec();
        bodies(self) == bodies(other)
    }

    /// The CTE or view that this select is the body of.
    pub fn cte_name<'o>(&self, outline: &'o Outline) -> Option<&'o str> {
        outline.cte_names.get(&self.block).map(String::as_str)
    }
}

/// `EXCEPT` or `INTERSECT`, which Spark runs as a join on all columns.
pub struct SetOperation {
    /// The operator's keyword.
    pub token: usize,
    pub sides: [Span; 2],
    /// The select that is its right side.
    pub select: usize,
}

pub struct Outline {
    /// The query of the script that it is of.
    pub query: Query,
    /// Each comes after those that it reads.
    pub selects: Vec<Select>,
    /// A token of each part that is not followed, and what that part is.
    pub unfollowed: Vec<(usize, &'static str)>,
    pub set_operations: Vec<SetOperation>,
    /// The keyword of each `UNION` without `ALL`.
    pub unions: Vec<usize>,
    /// The queries of which some part is no select in `selects`, or that have a `LIMIT` outside their selects.
    partial_blocks: HashSet<Block>,
    cte_names: HashMap<Block, String>,
    /// For each select, the first token of the select in whose expression it is a subquery.
    outers: Vec<Option<usize>>,
}

#[derive(Clone)]
struct Place {
    scope: Scope,
    with_level: usize,
    outer: Option<usize>,
    depth: usize,
    query_start: (usize, bool),
}

impl Outline {
    pub fn of(script: &Script, query: Query) -> Self {
        let text = &script.text;
        let mut outline = Self {
            query,
            selects: Vec::new(),
            unfollowed: Vec::new(),
            set_operations: Vec::new(),
            unions: Vec::new(),
            partial_blocks: HashSet::new(),
            cte_names: HashMap::new(),
            outers: Vec::new(),
        };
        let mut place =
            Place { scope: Scope::default(), with_level: 0, outer: None, depth: 0, query_start: (0, false) };
        let setups = script.setup_of(&query);
        let earlier_ends = script.queries.iter().map(|earlier| earlier.statement.end);
        let examined_until = earlier_ends.filter(|&end| end <= query.statement.start).max().unwrap_or(0);
        for (index, setup) in setups.iter().enumerate() {
            let Some((name, body)) = setup.view().and_then(|view| Some((&view.name, view.query?))) else {
                continue;
            };
            // A patched view is defined again after all other statements, which must not change its meaning.
            let keeps_meaning = |later: &Setup| match &later.kind {
                SetupKind::View(view) => view.name != *name,
                SetupKind::Setting(setting) => conf::keeps_rows(setting),
                SetupKind::Variables(_) | SetupKind::Namespace => false,
            };
            // A view is examined with the first query that comes after its first use.
            let first_use =
                (setup.span.end..query.statement.end).find(|&token| text.folded(token).as_ref() == Some(name));
            let is_read = first_use.is_some_and(|token| token >= examined_until);
            if is_read && setups[index + 1..].iter().all(keeps_meaning) {
                outline.query(text, body, body.start, false, place.clone());
            } else if is_read {
                let what = "a view that is replaced later, or comes before a USE or a SET that could change its meaning. Put those first";
                outline.unfollowed.push((body.start, what));
            }
            place.scope.add(name.clone(), None, body, 0);
        }
        if !query.prefix.is_empty() && outline.ctes(text, query.prefix, &mut place).is_none() {
            outline.unfollowed.push((query.prefix.start, "a WITH of this form"));
        } else if let Some(merge) = query.merge {
            outline.merge(text, merge, &place);
        } else {
            outline.query(text, query.body, query.body.start, false, place);
        }
        let positions: HashMap<usize, usize> =
            outline.selects.iter().map(|select| select.span.start).zip(0..).collect();
        for (select, outer) in outline.selects.iter_mut().zip(&outline.outers) {
            select.outer = outer.and_then(|start| positions.get(&start).copied());
        }
        outline
    }

    /// Whether a query's result is nothing but that of its selects together.
    pub fn is_whole(&self, block: Block) -> bool {
        !self.partial_blocks.contains(&block)
    }

    fn skip(&mut self, block: Block, token: usize, what: &'static str) {
        self.partial_blocks.insert(block);
        self.unfollowed.push((token, what));
    }

    /// Reads a `WITH`, and gives what follows it.
    fn ctes(&mut self, text: &Text, span: Span, place: &mut Place) -> Option<Span> {
        let mut at = span.start;
        place.with_level += 1;
        loop {
            let name = text.folded(at + 1).filter(|_| !text.is(at + 1, "recursive"))?;
            let bracket = text.top(span.from(at + 2)).take(3).find(|&token| text.opens_query(token))?;
            let body = text.inside(bracket)?;
            self.cte_names.insert(body.start, name.clone());
            self.query(text, body, body.start, false, place.clone());
            place.scope.add(name, Some(Span::new(at + 1, body.end + 1)), body, place.with_level);
            at = body.end + 1;
            if text.at(at) != "," {
                return Some(span.from(at));
            }
        }
    }

    fn query(&mut self, text: &Text, span: Span, block: Block, needs_all_items: bool, mut place: Place) {
        place.depth += 1;
        if place.depth > MAX_NESTING {
            return self.skip(block, span.start, "a query nested this deep");
        }
        let body = if text.is(span.start, "with") { self.ctes(text, span, &mut place) } else { Some(span) };
        let Some(body) = body else { return self.skip(block, span.start, "a WITH of this form") };
        place.query_start = (body.start, body.start > span.start);
        if text.top(body).any(|token| text.at(token) == "|>") {
            return self.skip(block, body.start, "pipe syntax");
        }
        let is_operator = |token: usize| text.is_any(token, &SET_OPERATORS) && text.before(token) != "*";
        let operators = text.top(body).filter(|&token| is_operator(token)).collect_vec();
        let compares = operators.iter().any(|&token| !text.reads(token, "union all"));
        // INTERSECT binds tighter than the others, so only without such a mix is all that comes before the left side.
        let is_left_to_right = operators.iter().map(|&token| text.is(token, "intersect")).all_equal();
        for whole_term in text.split(body, is_operator) {
            let term =
                whole_term.from(whole_term.start + usize::from(text.is_any(whole_term.start, &["all", "distinct"])));
            match text.inside(term.start) {
                Some(inside) => {
                    self.query(text, inside, block, needs_all_items || compares, place.clone());
                    if inside.end + 1 < term.end {
                        self.partial_blocks.insert(block);
                    }
                    if inside.end + 1 < term.end && !term.from(inside.end).tokens().any(|token| text.is(token, "limit"))
                    {
                        self.unfollowed.push((inside.end + 1, "a sort or distribution of a query in parentheses"));
                    }
                }
                None if text.is(term.start, "select") => {
                    self.select(text, term, block, needs_all_items || compares, &place)
                }
                None if text.is(term.start, "values") || is_all_of_a_cte(text, term, &place) => {
                    self.partial_blocks.insert(block);
                }
                None => self.skip(block, term.start, "a query of this form"),
            }
            let Some(operator) = operators.iter().copied().find(|operator| operator + 1 == whole_term.start) else {
                continue;
            };
            let is_join = !text.is(operator, "union") && !text.is(operator + 1, "all") && is_left_to_right;
            let is_plain = |select: &&mut Select| {
                [Some(term), text.inside(term.start)].contains(&Some(select.span))
                    && select
                        .clauses
                        .iter()
                        .all(|(name, _)| !name.ends_with(" by") && *name != "limit" || *name == "group by")
            };
            match self.selects.last_mut().filter(is_plain).filter(|_| is_join) {
                Some(right) => {
                    right.reach = body;
                    let sides = [body.until(operator), right.span];
                    self.set_operations.push(SetOperation { token: operator, sides, select: self.selects.len() - 1 });
                }
                None if text.reads(operator, "union all") => {}
                None if text.is(operator, "union") => self.unions.push(operator),
                None => self.unfollowed.push((operator, "the shuffle of a set operation")),
            }
        }
        // The last select's LIMIT is that of the whole set operation.
        let has_limit = text.top(body).any(|token| text.is_any(token, &["limit", "offset"]));
        if compares || has_limit && !operators.is_empty() {
            self.partial_blocks.insert(block);
        }
    }

    fn select(&mut self, text: &Text, span: Span, block: Block, needs_all_items: bool, place: &Place) {
        let clause_at = |token: usize| {
            let name = CLAUSES.into_iter().find(|name| text.reads(token, name))?;
            let is_name = name == "window" && !text.is(token + 2, "as");
            let is_last = token + 1 == span.end || text.is_any(token + 1, &[",", "from"]);
            (text.follows_value(token) && !is_name && !is_last).then_some((name, token))
        };
        let starts = text.top(span).filter_map(clause_at).collect_vec();
        let ends = starts.iter().skip(1).map(|&(_, start)| start).chain([span.end]);
        let clause = |(&(name, start), end): (&(&'static str, usize), usize)| {
            (name, Span::new(start + name.split(' ').count(), end))
        };
        let clauses = starts.iter().zip(ends).map(clause).filter(|(_, span)| !span.is_empty()).collect_vec();
        let first_item = span.start + 1 + usize::from(text.is_any(span.start + 1, &["distinct", "all"]));
        let mut select = Select {
            span,
            items: text.list(Span::new(first_item, starts.first().map_or(span.end, |&(_, start)| start))),
            from: Vec::new(),
            clauses,
            outer: None,
            block,
            needs_all_items: needs_all_items || text.is(span.start + 1, "distinct"),
            query_start: place.query_start,
            bare_join: None,
            scope: place.scope.clone(),
            reach: span,
        };
        if let Some(from) = select.clause("from") {
            select.from = relations::read(text, from).unwrap_or_else(|| {
                self.unfollowed.push((from.start, "a FROM with PIVOT, LATERAL or the like"));
                Vec::new()
            });
        }

        self.add(text, select, place);
    }

    /// The join that a `MERGE` makes. Which rows it keeps follows from the kinds of `WHEN` that it has.
    fn merge(&mut self, text: &Text, merge: Merge, place: &Place) {
        let Query { statement, body, .. } = self.query;
        let Some(mut from) = relations::read_merged(text, merge, body) else {
            return self.unfollowed.push((merge.target.start, "a MERGE of this form"));
        };
        let unmatched = text.top(statement).filter(|&token| text.reads(token, "when not matched"));
        let (of_target, of_source): (Vec<_>, Vec<_>) = unmatched.partition(|&token| text.reads(token + 3, "by source"));
        from[1].kind = match (of_target.is_empty(), of_source.is_empty()) {
            (true, true) => Kind::Inner,
            (true, false) => Kind::Right,
            (false, true) => Kind::Left,
            (false, false) => Kind::Full,
        };
        let why = "a MERGE makes this join itself. Remove the repeats of that key from its source, or write those rows with an INSERT of their own";
        self.add(text, bare_join(statement.from(merge.target.start - 1), from, why, place), place);
    }

    /// Adds a select, after the queries and the joins in parentheses that it holds.
    fn add(&mut self, text: &Text, select: Select, place: &Place) {
        let span = select.span;
        let mut at = span.start + 1;
        while at < span.end {
            let factor = select.from.iter().find(|factor| factor.span.start == at);
            if let Some(Factor { source: Source::Joins(inner), span, .. }) = factor {
                let why = "it is a join in parentheses. Make it a subquery or a CTE";
                self.add(text, bare_join(*span, inner.clone(), why, place), place);
                at = span.end;
                continue;
            }
            let Some(inside) = text.inside(at).filter(|_| text.opens_query(at)) else {
                at += 1;
                continue;
            };
            let outer = if factor.is_some() { place.outer } else { Some(span.start) };
            self.query(text, inside, inside.start, false, Place { outer, ..place.clone() });
            at = inside.end;
        }
        self.selects.push(select);
        self.outers.push(place.outer);
    }
}

fn bare_join(span: Span, from: Vec<Factor>, why: &'static str, place: &Place) -> Select {
    Select {
        span,
        items: Vec::new(),
        clauses: vec![("from", Span::new(from[0].span.start, from[from.len() - 1].end))],
        from,
        outer: None,
        // No query starts at its last token.
        block: span.last(),
        needs_all_items: false,
        query_start: place.query_start,
        bare_join: Some(why),
        scope: place.scope.clone(),
        reach: span,
    }
}

/// `TABLE name`, where the name is that of a CTE, whose steps are found where it is defined.
fn is_all_of_a_cte(text: &Text, query: Span, place: &Place) -> bool {
    let name = text.folded(query.start + 1).filter(|_| text.is(query.start, "table") && query.end == query.start + 2);
    name.is_some_and(|name| place.scope.find(&name).is_some())
}
