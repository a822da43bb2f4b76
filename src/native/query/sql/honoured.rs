//! Refuses every part of a syntax tree that is not known to be carried out.
//!
//! The parser takes the clauses of a dozen databases, and DataFusion passes over many of them
//! without a word. So structs are taken apart here field by field, with no `..`, and a variant that
//! is not listed is refused: what an upgrade adds fails to compile, or gets a 422.

use std::{
    fmt::Display,
    ops::ControlFlow::{self, Break, Continue},
};

use datafusion::sql::sqlparser::ast::*;
use itertools::Itertools;

/// The clause as SQL, and what to write in its place, if anything.
pub struct Refusal {
    pub clause: String,
    pub instead: &'static str,
}

pub type Verdict = ControlFlow<Refusal>;

pub fn refuse(clause: impl Display) -> Verdict {
    refuse_for(clause, "")
}

pub fn refuse_for(clause: impl Display, instead: &'static str) -> Verdict {
    Break(Refusal { clause: clause.to_string().trim().into(), instead })
}

/// Refuses a clause if it has any parts. `keyword` is for those that print without their own.
pub fn absent<Part: Display>(keyword: &str, parts: impl IntoIterator<Item = Part>) -> Verdict {
    let parts = parts.into_iter().map(|part| part.to_string()).collect_vec();
    if parts.is_empty() { Continue(()) } else { refuse(format_args!("{keyword} {}", parts.join(", ").trim())) }
}

pub fn unset(clause: &str, is_set: bool) -> Verdict {
    if is_set { refuse(clause) } else { Continue(()) }
}

pub struct Honoured;

impl Visitor for Honoured {
    type Break = Refusal;

    fn pre_visit_query(&mut self, query: &Query) -> Verdict {
        let Query {
            with,
            body,
            order_by,
            limit_clause,
            fetch,
            locks,
            for_clause,
            settings,
            format_clause,
            pipe_operators,
        } = query;
        if let Some(fetch) = fetch {
            refuse_for(fetch, "Use LIMIT.")?;
        }
        absent("", locks)?;
        absent("", for_clause)?;
        absent("SETTINGS", settings.iter().flatten())?;
        absent("", format_clause)?;
        if let Some(With { with_token: _, recursive, cte_tables }) = with {
            unset("WITH RECURSIVE", *recursive)?;
            cte_tables.iter().try_for_each(cte)?;
        }
        if let Some(OrderBy { kind, interpolate }) = order_by {
            unset("INTERPOLATE", interpolate.is_some())?;
            match kind {
                OrderByKind::Expressions(keys) => order(keys)?,
                OrderByKind::All(_) if matches!(**body, SetExpr::Select(_)) => {}
                OrderByKind::All(_) => refuse_for("ORDER BY ALL", "It needs a plain SELECT; list the columns.")?,
            }
        }
        match limit_clause {
            Some(LimitClause::LimitOffset { limit: _, offset: _, limit_by }) => absent("LIMIT … BY", limit_by)?,
            Some(LimitClause::OffsetCommaLimit { offset: _, limit: _ }) | None => {}
        }
        pipe_operators.iter().try_for_each(pipe)?;
        set_expr(body)
    }

    fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> Verdict {
        let (alias, sample) = match factor {
            TableFactor::Table {
                name: _,
                alias,
                args,
                with_hints,
                version,
                with_ordinality,
                partitions,
                json_path,
                sample,
                index_hints,
            } => {
                if args.is_some() {
                    refuse_for(factor, "Tables are datasets by name, never functions.")?;
                }
                absent("WITH", with_hints.iter().map(|hint| format!("({hint})")))?;
                absent("", version)?;
                unset("WITH ORDINALITY", *with_ordinality)?;
                absent("PARTITION", partitions.iter().map(|name| format!("({name})")))?;
                absent("", json_path)?;
                absent("", index_hints)?;
                (alias, sample)
            }
            TableFactor::Derived { lateral: _, subquery: _, alias, sample } => (alias, sample),
            TableFactor::NestedJoin { table_with_joins, alias } => {
                table_with_joins.joins.iter().try_for_each(join)?;
                (alias, &None)
            }
            TableFactor::UNNEST { alias, array_exprs: _, with_offset, with_offset_alias, with_ordinality } => {
                unset("WITH OFFSET", *with_offset || with_offset_alias.is_some())?;
                unset("WITH ORDINALITY", *with_ordinality)?;
                (alias, &None)
            }
            TableFactor::Pivot { .. } => return refuse("PIVOT"),
            TableFactor::Unpivot { .. } => return refuse("UNPIVOT"),
            TableFactor::MatchRecognize { .. } => return refuse("MATCH_RECOGNIZE"),
            other => return refuse(other),
        };
        if let Some(TableSampleKind::BeforeTableAlias(sample) | TableSampleKind::AfterTableAlias(sample)) = sample {
            refuse_for(sample, "Use LIMIT, or WHERE random() < 0.1.")?;
        }
        alias.iter().try_for_each(table_alias)
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> Verdict {
        super::honoured_expr::check(expr)
    }
}

/// A CTE is computed anew wherever it is read, which only shows if it draws random values.
fn cte(Cte { alias, query, from, materialized, closing_paren_token: _ }: &Cte) -> Verdict {
    absent("FROM", from)?;
    let is_random = |expr: &Expr| matches!(expr, Expr::Function(call) if ["rand", "random", "uuid"].contains(&call.name.to_string().to_lowercase().as_str()));
    let draws = || visit_expressions(query, |expr| if is_random(expr) { Break(()) } else { Continue(()) }).is_break();
    unset("AS MATERIALIZED", *materialized == Some(CteAsMaterialized::Materialized) && draws())?;
    table_alias(alias)
}

fn table_alias(TableAlias { explicit: _, name: _, columns, at }: &TableAlias) -> Verdict {
    absent("AT", at)?;
    columns.iter().try_for_each(|column @ TableAliasColumnDef { name: _, data_type }| match data_type {
        Some(_) => refuse_for(column, "An alias only names a column; use CAST."),
        None => Continue(()),
    })
}

pub fn order<'a>(keys: impl IntoIterator<Item = &'a OrderByExpr>) -> Verdict {
    keys.into_iter().try_for_each(
        |OrderByExpr { expr: _, options: OrderByOptions { asc: _, nulls_first: _ }, with_fill }| absent("", with_fill),
    )
}

fn set_expr(body: &SetExpr) -> Verdict {
    match body {
        SetExpr::Select(one) => select(one),
        SetExpr::Query(_) | SetExpr::Values(Values { explicit_row: _, value_keyword: _, rows: _ }) => Continue(()),
        SetExpr::SetOperation { left, op, set_quantifier, right } => {
            set_operator(*op, *set_quantifier)?;
            set_expr(left)?;
            set_expr(right)
        }
        other => refuse(other),
    }
}

fn set_operator(operator: SetOperator, quantifier: SetQuantifier) -> Verdict {
    use SetQuantifier::*;
    match (operator, quantifier) {
        (SetOperator::Union | SetOperator::Except | SetOperator::Intersect, All | Distinct | None)
        | (SetOperator::Union, ByName | AllByName | DistinctByName) => Continue(()),
        _ => refuse(format_args!("{operator} {quantifier}")),
    }
}

fn select(select: &Select) -> Verdict {
    let Select {
        select_token: _,
        // Hints are comments, and change no row. The job warns of them.
        optimizer_hints: _,
        distinct,
        select_modifiers,
        top,
        top_before_distinct: _,
        projection,
        exclude,
        into,
        from,
        lateral_views,
        prewhere,
        selection: _,
        connect_by,
        group_by,
        cluster_by,
        distribute_by,
        sort_by,
        having: _,
        named_window: _,
        qualify: _,
        window_before_qualify: _,
        value_table_mode,
        flavor,
    } = select;
    let (None | Some(Distinct::All | Distinct::Distinct | Distinct::On(_))) = distinct;
    absent("", select_modifiers)?;
    absent("", top)?;
    absent("", exclude)?;
    if let Some(into) = into {
        refuse_for(into, "A job is one query, and changes nothing.")?;
    }
    absent("", lateral_views)?;
    absent("PREWHERE", prewhere)?;
    absent("", connect_by)?;
    absent("CLUSTER BY", cluster_by)?;
    absent("DISTRIBUTE BY", distribute_by)?;
    absent("SORT BY", sort_by)?;
    absent("SELECT", value_table_mode)?;
    match flavor {
        SelectFlavor::Standard | SelectFlavor::FromFirst => {}
        // Where it is allowed, it was made into `SELECT *`.
        SelectFlavor::FromFirstNoSelect => unset("FROM without SELECT", projection.is_empty())?,
    }
    // Those that have a standard form were rewritten to it.
    let (GroupByExpr::All(modifiers) | GroupByExpr::Expressions(_, modifiers)) = group_by;
    if !modifiers.is_empty() {
        refuse(group_by)?;
    }
    projection.iter().try_for_each(item)?;
    from.iter().try_for_each(|TableWithJoins { relation: _, joins }| joins.iter().try_for_each(join))
}

fn item(item: &SelectItem) -> Verdict {
    match item {
        SelectItem::UnnamedExpr(_) | SelectItem::ExprWithAlias { expr: _, alias: _ } => Continue(()),
        SelectItem::Wildcard(options)
        | SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(_), options) => {
            let WildcardAdditionalOptions {
                wildcard_token: _,
                opt_ilike,
                opt_exclude: _,
                opt_except: _,
                opt_replace: _,
                opt_rename,
                opt_alias,
            } = options;
            absent("*", opt_ilike)?;
            absent("*", opt_rename)?;
            absent("* AS", opt_alias)
        }
        other => refuse(other),
    }
}

fn join(join @ Join { relation: _, global, join_operator }: &Join) -> Verdict {
    use JoinOperator::*;
    unset("GLOBAL JOIN", *global)?;
    match join_operator {
        CrossJoin(JoinConstraint::None) => Continue(()),
        Join(on) | Inner(on) | Left(on) | LeftOuter(on) | Right(on) | RightOuter(on) | FullOuter(on) | LeftSemi(on)
        | RightSemi(on) | LeftAnti(on) | RightAnti(on) => {
            let (JoinConstraint::On(_) | JoinConstraint::Using(_) | JoinConstraint::Natural | JoinConstraint::None) =
                on;
            Continue(())
        }
        _ => refuse(join),
    }
}

fn pipe(operator: &PipeOperator) -> Verdict {
    match operator {
        PipeOperator::Limit { expr: _, offset: _ }
        | PipeOperator::Where { expr: _ }
        | PipeOperator::As { alias: _ } => Continue(()),
        PipeOperator::OrderBy { exprs } => order(exprs),
        PipeOperator::Select { exprs } | PipeOperator::Extend { exprs } => exprs.iter().try_for_each(item),
        PipeOperator::Union { set_quantifier, queries: _ } => set_operator(SetOperator::Union, *set_quantifier),
        PipeOperator::Intersect { set_quantifier, queries: _ } => set_operator(SetOperator::Intersect, *set_quantifier),
        PipeOperator::Except { set_quantifier, queries: _ } => set_operator(SetOperator::Except, *set_quantifier),
        PipeOperator::Aggregate { full_table_exprs, group_by_expr } => {
            let is_ordered = |ExprWithAliasAndOrderBy { expr: _, order_by }: &&_| {
                order_by.asc.is_some() || order_by.nulls_first.is_some()
            };
            absent("|> AGGREGATE", full_table_exprs.iter().chain(group_by_expr).filter(is_ordered))
        }
        PipeOperator::Join(one) => join(one),
        other => refuse(format_args!("|> {other}")),
    }
}
