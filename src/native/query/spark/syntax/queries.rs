//! Queries, their clauses and their tables.

use std::collections::HashSet;

use datafusion::logical_expr::JoinType;
use itertools::Itertools;
use unskew_core::words::quoted;

use super::{
    Alias, Body, Constraint, Form, Groups, Node, Outcome, Parser, Query, Relation, Select, SetOperator, Source,
    invalid, unsupported,
};

const MAX_SETS: usize = 4096;

impl Select {
    fn all_of(from: Relation) -> Body {
        let (token, form) = (from.token, Form::Star(Vec::new(), Vec::new()));
        Body::Select(Self { token, items: vec![Node { token, form }], from: Some(from), ..Self::default() }.into())
    }
}

impl Parser<'_> {
    pub fn ctes(&mut self) -> Outcome<Vec<(Alias, Query)>> {
        let mut names = HashSet::new();
        let cte = |own: &mut Self| {
            if own.sees("recursive") && !own.sees("recursive as") {
                return Err(own.expected("a name"));
            }
            let (token, name) = (own.at, own.defined_name()?);
            if let Some(repeated) = name.name.as_ref().filter(|name| !names.insert(name.to_lowercase())) {
                return Err(invalid(format!("A second CTE is named {}", quoted(repeated))).at(token));
            }
            own.takes("as");
            Ok((name, own.bracketed(Self::query)?))
        };
        Ok(self.after("with", |own| own.list(cte))?.unwrap_or_default())
    }

    /// Of a CTE or a view.
    pub fn defined_name(&mut self) -> Outcome<Alias> {
        let name = Some(self.name()?);
        self.defined.extend(name.clone());
        Ok(Alias { name, columns: if self.sees("(") && !self.sees_query() { self.names()? } else { Vec::new() } })
    }

    pub fn query(&mut self) -> Outcome<Query> {
        let (token, ctes, body) = (self.at, self.ctes()?, self.nested(Self::unions)?);
        let order = (self.at, self.after("order by", |own| own.list(Self::order))?.unwrap_or_default());
        let (mut layout, laid_out) = (Vec::new(), self.at);
        while self.takes_any(&["cluster by", "distribute by", "sort by"]).is_some() {
            layout.extend(self.list(Self::order)?.into_iter().map(|key| key.value));
        }
        let limit = if self.takes("limit all") { None } else { self.after("limit", Self::expr)? };
        if limit.is_some() && !layout.is_empty() {
            return Err(unsupported("`LIMIT` after `SORT BY`, `CLUSTER BY` or `DISTRIBUTE BY`").at(laid_out));
        }
        Ok(Query { token, ctes, body, order, layout, limit, offset: self.after("offset", Self::expr)? })
    }

    fn unions(&mut self) -> Outcome<Body> {
        self.sets(&["union", "except", "minus"], |own| own.sets(&["intersect"], Self::term))
    }

    fn sets(&mut self, words: &[&'static str], operand: fn(&mut Self) -> Outcome<Body>) -> Outcome<Body> {
        let mut left = operand(self)?;
        while let (token, Some(word)) = (self.at, self.takes_any(words)) {
            self.deeper()?;
            let operator = match word {
                "union" => SetOperator::Union,
                "intersect" => SetOperator::Intersect,
                _ => SetOperator::Except,
            };
            let is_all = self.takes_any(&["all", "distinct"]) == Some("all");
            left = Body::Set(token, operator, is_all, [left, operand(self)?].into());
        }
        Ok(left)
    }

    fn term(&mut self) -> Outcome<Body> {
        if self.sees("(") {
            return Ok(Body::Nested(self.bracketed(Self::query)?.into()));
        } else if self.sees("values") || self.takes("table") {
            return self.factor().map(Select::all_of);
        }
        let mut select = Select { token: self.at, from: self.after("from", Self::tables)?, ..Select::default() };
        self.expect("select")?;
        let is_column = self.sees("all") && self.is_followed_like_a_value();
        select.is_distinct = !is_column && self.takes_any(&["distinct", "all"]) == Some("distinct");
        select.items = self.list(Self::item)?;
        if select.from.is_none() {
            select.from = self.after("from", Self::tables)?;
        }
        select.filter = self.after("where", Self::expr)?;
        select.groups = Some(self.at).zip(self.after("group by", Self::groups)?);
        select.having = self.after("having", Self::expr)?;
        let window = |own: &mut Self| Ok((own.name()?.to_lowercase(), own.expect("as").and_then(|()| own.window())?));
        select.windows = self.after("window", |own| own.list(window))?.unwrap_or_default();
        select.qualify = self.after("qualify", Self::expr)?;
        Ok(Body::Select(select.into()))
    }

    fn item(&mut self) -> Outcome<Node> {
        let (token, value) = (self.at, self.expr()?);
        let names =
            if self.sees("as (") && self.takes("as") { self.names()? } else { self.alias()?.into_iter().collect() };
        Ok(if names.is_empty() { value } else { Node { token, form: Form::Named(value.into(), names) } })
    }

    /// `a`, `(a, b)` or `()`.
    fn grouping_set(&mut self) -> Outcome<Vec<Node>> {
        if self.takes("( )") {
            return Ok(Vec::new());
        }
        let (is_bracketed, key) = (self.sees("("), self.expr()?);
        Ok(key.as_call("struct").filter(|_| is_bracketed).map_or_else(|| vec![key.clone()], <[Node]>::to_vec))
    }

    fn expanded(&self, kind: &str, parts: &[Vec<Node>]) -> Outcome<Vec<Vec<Node>>> {
        Ok(match kind {
            _ if kind.ends_with("rollup") => (0..=parts.len()).rev().map(|count| parts[..count].concat()).collect(),
            _ if parts.len() > MAX_SETS.ilog2() as usize => return Err(self.too_many_sets()),
            _ => parts.iter().cloned().powerset().map(|set| set.concat()).collect_vec().into_iter().rev().collect(),
        })
    }

    fn too_many_sets(&self) -> super::Fault {
        invalid(format!("There are more than the limit of {MAX_SETS} grouping sets")).at(self.at)
    }

    /// `None` for a plain key.
    fn grouping_sets(&mut self) -> Outcome<Option<Vec<Vec<Node>>>> {
        if self.takes("grouping sets") {
            let sets = |own: &mut Self| own.grouping_sets()?.map_or_else(|| Ok(vec![own.grouping_set()?]), Ok);
            return Ok(Some(self.bracketed(|own| own.list(sets))?.concat()));
        }
        let Some(kind) = (self.ahead(1) == "(").then(|| self.takes_any(&["rollup", "cube"])).flatten() else {
            return Ok(None);
        };
        let parts = self.bracketed(|own| own.list(Self::grouping_set))?;
        self.expanded(kind, &parts).map(Some)
    }

    fn groups(&mut self) -> Outcome<Groups> {
        if ![",", "."].contains(&self.ahead(1)) && self.takes("all") {
            return Ok(Groups::All);
        }
        let (mut keys, mut sets, mut is_plain) = (Vec::new(), vec![Vec::new()], true);
        self.list(|own| {
            let written = own.grouping_sets()?;
            is_plain &= written.is_none();
            let options = written.map_or_else(|| own.expr().map(|key| vec![vec![key]]), Ok)?;
            if sets.len() * options.len() > MAX_SETS {
                return Err(own.too_many_sets());
            }
            keys.extend(options.concat());
            sets = sets.iter().cartesian_product(&options).map(|(set, more)| [&set[..], more].concat()).collect();
            Ok(())
        })?;
        let modified = match self.takes_any(&["with rollup", "with cube"]) {
            Some(kind) => Some(self.expanded(kind, &keys.iter().map(|key| vec![key.clone()]).collect_vec())?),
            None => self.grouping_sets()?,
        };
        Ok(match modified {
            None if is_plain => Groups::Keys(keys),
            modified => Groups::Sets(keys, modified.unwrap_or(sets)),
        })
    }

    fn tables(&mut self) -> Outcome<Relation> {
        let mut left = self.joins()?;
        loop {
            let token = self.at;
            left = if self.takes(",") {
                let right = self.joins()?;
                joined(right.token, left, right, JoinType::Inner, Constraint::None)
            } else if self.takes("lateral view") {
                let (is_outer, call, name) = (self.takes("outer"), self.expr()?, self.name()?);
                let mut columns = Vec::from_iter(self.alias()?);
                while !columns.is_empty() && self.takes(",") {
                    columns.push(self.name()?);
                }
                let source = Source::Generated(Some(left.into()), call, is_outer);
                Relation { token, source, alias: Alias { name: Some(name), columns } }
            } else {
                return Ok(left);
            };
            self.deeper()?;
        }
    }

    fn joins(&mut self) -> Outcome<Relation> {
        const KINDS: [(&str, JoinType); 13] = [
            ("join", JoinType::Inner),
            ("inner join", JoinType::Inner),
            ("cross join", JoinType::Inner),
            ("left join", JoinType::Left),
            ("left outer join", JoinType::Left),
            ("right join", JoinType::Right),
            ("right outer join", JoinType::Right),
            ("full join", JoinType::Full),
            ("full outer join", JoinType::Full),
            ("semi join", JoinType::LeftSemi),
            ("left semi join", JoinType::LeftSemi),
            ("anti join", JoinType::LeftAnti),
            ("left anti join", JoinType::LeftAnti),
        ];
        let mut left = self.factor()?;
        loop {
            let (token, is_natural) = (self.at, self.takes("natural"));
            left = if let Some((_, kind)) = KINDS.into_iter().find(|(phrase, _)| self.takes(phrase)) {
                let right = self.factor()?;
                let constraint = match (self.after("on", Self::expr)?, self.after("using", Self::names)?, is_natural) {
                    (None, None, true) => Constraint::Natural,
                    (None, None, false) => Constraint::None,
                    (Some(condition), None, false) => Constraint::On(condition),
                    (None, Some(names), false) => Constraint::Using(names),
                    _ => return Err(invalid("A join has one of NATURAL, ON and USING").at(token)),
                };
                joined(right.token, left, right, kind, constraint)
            } else if is_natural {
                return Err(self.expected("`JOIN`"));
            } else if self.takes("unpivot") {
                let keeps_nulls = self.takes_any(&["include nulls", "exclude nulls"]) == Some("include nulls");
                let source = self.bracketed(|own| {
                    let value = own.name().map_err(|_| unsupported("`UNPIVOT` into several columns").at(token))?;
                    let name = own.expect("for").and_then(|()| own.name())?;
                    let columns = own.expect("in").and_then(|()| own.bracketed(|own| own.list(Self::item)))?;
                    Ok(Source::Unpivot(left.into(), [name, value], columns, keeps_nulls))
                })?;
                Relation { token, source, alias: self.table_alias()? }
            } else if self.takes("pivot") {
                let source = self.bracketed(|own| {
                    let measures = own.list(Self::item)?;
                    let column = own
                        .expect("for")
                        .and_then(|()| own.path())
                        .map(|path| Node { token, form: Form::Path(path) })?;
                    let values = own.expect("in").and_then(|()| own.bracketed(|own| own.list(Self::item)))?;
                    Ok(Source::Pivot(left.into(), measures, column, values))
                })?;
                Relation { token, source, alias: self.table_alias()? }
            } else {
                return Ok(left);
            };
            self.deeper()?;
        }
    }

    fn table_alias(&mut self) -> Outcome<Alias> {
        let name = self.alias()?;
        Ok(Alias { columns: if name.is_some() && self.sees("(") { self.names()? } else { Vec::new() }, name })
    }

    fn factor(&mut self) -> Outcome<Relation> {
        let token = self.at;
        let source = if self.sees_query() || self.sees("( from") || self.sees("( table") {
            Source::Query(self.bracketed(Self::query)?.into())
        } else if self.sees("(") {
            let (inner, alias) = (self.bracketed(Self::joins)?, self.table_alias()?);
            if alias.name.is_none() {
                return Ok(inner);
            }
            let (body, order) = (Select::all_of(inner), (token, Vec::new()));
            let query = Query { token, ctes: Vec::new(), body, order, layout: Vec::new(), limit: None, offset: None };
            return Ok(Relation { token, source: Source::Query(query.into()), alias });
        } else if self.takes("values") {
            Source::Values(self.list(Self::grouping_set)?)
        } else if self.takes("lateral") {
            let source = Source::Lateral(self.nested(Self::factor)?.into());
            return Ok(Relation { token, source, alias: Alias::default() });
        } else if self.ahead(1) == "(" {
            Source::Generated(None, self.expr()?, false)
        } else {
            let path = self.path()?;
            self.tables.push(path.clone());
            Source::Table(path)
        };
        Ok(Relation { token, source, alias: self.table_alias()? })
    }
}

fn joined(token: usize, left: Relation, right: Relation, kind: JoinType, constraint: Constraint) -> Relation {
    Relation { token, source: Source::Join([left, right].into(), kind, constraint), alias: Alias::default() }
}
