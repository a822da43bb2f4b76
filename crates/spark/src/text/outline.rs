//! Finds a script's selects, their clauses, and the CTEs that each can see.

use std::collections::{HashMap, HashSet};

use itertools::Itertools;

use super::{
    Draft, Script,
    draft::as_subquery,
    relations::{self, Factor, Source},
    tokens::{Span, Text},
};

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

#[derive(Clone)]
pub struct Cte {
    name: String,
    /// From its name to its closing bracket. A temporary view has none, as the session knows it.
    span: Option<Span>,
    body: Span,
}

/// The CTEs of each enclosing `WITH`, outermost first.
type Scope = Vec<Vec<Cte>>;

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
    scope: Scope,
    /// The text whose tables its steps read. That of a set operation's right side includes the left.
    reach: Span,
}

impl Select {
    /// What follows the clause's keywords.
    pub fn clause(&self, name: &str) -> Option<Span> {
        self.clauses.iter().find(|(clause, _)| *clause == name).map(|(_, span)| *span)
    }

    fn cte(&self, name: &str) -> Option<&Cte> {
        self.scope.iter().flatten().rfind(|cte| cte.name == name)
    }

    /// The query that a factor reads, if it is in the script.
    pub fn block_of(&self, factor: &Factor) -> Option<Block> {
        match &factor.source {
            Source::Query(bracket) => Some(bracket + 1),
            Source::Table(Some(name)) => self.cte(name).map(|cte| cte.body.start),
            _ => None,
        }
    }

    /// The CTEs and views that a part of this select reads, directly or through others.
    fn used<'s>(&'s self, text: &Text, part: Span) -> Vec<&'s Cte> {
        let names = |span: Span| span.tokens().filter_map(|token| text.folded(token)).collect_vec();
        let mut mentioned: std::collections::HashSet<String> = names(part).into_iter().collect();
        let mut used = Vec::new();
        for cte in self.scope.iter().flatten().rev() {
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
        let used = self.used(&draft.script.text, self.reach);
        let is_used = |cte: &&Cte| used.iter().any(|used| used.body == cte.body);
        self.scope.iter().rev().fold(query, |query, ctes| {
            match ctes.iter().filter(is_used).filter_map(|cte| Some(draft.render(cte.span?))).join(",\n") {
                none if none.is_empty() => query,
                ctes => as_subquery(&format!("WITH {ctes}\n{}", as_subquery(&query))),
            }
        })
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

#[derive(Default)]
pub struct Outline {
    /// Each comes after those that it reads.
    pub selects: Vec<Select>,
    /// A token of each part that is not followed, and what that part is.
    pub unfollowed: Vec<(usize, &'static str)>,
    pub set_operations: Vec<SetOperation>,
    /// The queries of which some part is no select in `selects`, or that have a `LIMIT` outside their selects.
    partial_blocks: HashSet<Block>,
    cte_names: HashMap<Block, String>,
    /// For each select, the first token of the select in whose expression it is a subquery.
    outers: Vec<Option<usize>>,
}

#[derive(Clone)]
struct Place {
    scope: Scope,
    outer: Option<usize>,
    depth: usize,
}

impl Outline {
    pub fn of(script: &Script) -> Self {
        let text = &script.text;
        let mut outline = Self::default();
        let mut place = Place { scope: vec![Vec::new()], outer: None, depth: 0 };
        for (index, setup) in script.setup.iter().enumerate() {
            let Some((name, body)) = setup.view().and_then(|view| Some((&view.name, view.query?))) else {
                continue;
            };
            // A patched view is defined again after all other statements, which must not change its meaning.
            let is_final = |later: &super::Setup| later.view().is_some_and(|view| view.name != *name);
            let is_read = (setup.span.end..script.query.end).any(|token| text.folded(token).as_ref() == Some(name));
            if is_read && script.setup[index + 1..].iter().all(is_final) {
                outline.query(text, body, body.start, false, place.clone());
            } else if is_read {
                outline.unfollowed.push((body.start, "a view that is replaced later, or comes before a SET or USE"));
            }
            place.scope[0].push(Cte { name: name.clone(), span: None, body });
        }
        if script.prefix.is_empty() || outline.ctes(text, script.prefix, &mut place).is_some() {
            outline.query(text, script.query, script.query.start, false, place);
        } else {
            outline.unfollowed.push((script.prefix.start, "a WITH of this form"));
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
        place.scope.push(Vec::new());
        loop {
            let name = text.folded(at + 1).filter(|_| !text.is(at + 1, "recursive"))?;
            let bracket = text.top(span.from(at + 2)).take(3).find(|&token| text.opens_query(token))?;
            let body = text.inside(bracket)?;
            self.cte_names.insert(body.start, name.clone());
            self.query(text, body, body.start, false, place.clone());
            place.scope.last_mut()?.push(Cte { name, span: Some(Span::new(at + 1, body.end + 1)), body });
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
                None if text.is(term.start, "values") => drop(self.partial_blocks.insert(block)),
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
            scope: place.scope.clone(),
            reach: span,
        };
        if let Some(from) = select.clause("from") {
            select.from = relations::read(text, from).unwrap_or_else(|| {
                self.unfollowed.push((from.start, "a FROM with PIVOT, LATERAL, joins in parentheses or the like"));
                Vec::new()
            });
        }

        let mut at = span.start + 1;
        while at < span.end {
            let Some(inside) = text.inside(at).filter(|_| text.opens_query(at)) else {
                at += 1;
                continue;
            };
            let is_factor = select.from.iter().any(|factor| factor.span.start == at);
            let outer = if is_factor { place.outer } else { Some(span.start) };
            self.query(text, inside, inside.start, false, Place { outer, ..place.clone() });
            at = inside.end;
        }
        self.selects.push(select);
        self.outers.push(place.outer);
    }
}
