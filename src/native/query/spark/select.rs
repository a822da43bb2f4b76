//! A select's clauses, in the order in which Spark applies them.

use std::collections::HashMap;

use datafusion::{
    arrow::datatypes::DataType,
    common::{
        Column,
        tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion},
    },
    functions_aggregate::count::count,
    logical_expr::{Aggregate, Expr, ExprSchemable, GroupingSet, LogicalPlanBuilder, SortExpr, lit},
};
use itertools::Itertools;
use unskew_core::{skew::report::StepKind, words::quoted};
use unskew_spark::text::Span;

use super::{
    Binder,
    expressions::{Context, Precedence, is_gathered, is_windowed},
    fault::{Outcome, invalid, unsupported},
    generators::{GENERATORS, Generator},
    labels::label,
    meaning::{means_the_same, spell_like_keys},
    scope::{self, Entry, Rows},
    syntax::{Alias, Form, Groups, Node, Order, Query, Select},
    value::Value,
};
use crate::native::engine::functions::{as_written, spark::types, unnumbered};

/// Of a select's items, the one that makes rows.
struct Generated {
    place: usize,
    generator: Generator,
    names: Vec<String>,
}

#[derive(Default)]
struct Grouping {
    keys: Vec<Value>,
    /// Of places in `keys`.
    sets: Option<Vec<Vec<usize>>>,
}

impl Grouping {
    /// DataFusion numbers the keys as they first come in the sets.
    fn set_places(&self) -> Option<Vec<usize>> {
        let order = self.sets.as_ref()?.iter().flatten().unique().collect_vec();
        (0..self.keys.len()).map(|key| order.iter().position(|own| **own == key)).collect()
    }
}

/// Gives each aggregate in a value one more filter.
pub fn only_where(value: Value, test: &Expr) -> Outcome<Value> {
    let filtered = value.expr.transform_up(|mut expr| {
        if let Expr::AggregateFunction(call) = &mut expr {
            let own = call.params.filter.take();
            call.params.filter = Some(own.map_or(test.clone(), |own| own.and(test.clone())).into());
        }
        Ok(Transformed::yes(expr))
    });
    Ok(Value::new(filtered.data()?, value.kind))
}

/// The outermost parts for which `is_wanted` holds.
fn found(exprs: &[&mut Expr], is_wanted: impl Fn(&Expr) -> bool) -> Outcome<Vec<Expr>> {
    let mut all = Vec::new();
    for expr in exprs {
        expr.apply(|own| {
            all.extend(is_wanted(own).then(|| own.clone()));
            Ok(if is_wanted(own) { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue })
        })?;
    }
    Ok(all.into_iter().unique().collect())
}

fn replace(exprs: &mut [&mut Expr], columns: &HashMap<Expr, Expr>) -> Outcome<()> {
    for expr in exprs {
        let replaced = std::mem::take(*expr).transform_down(|own| {
            Ok(columns
                .get(&own)
                .map_or(Transformed::no(own), |column| Transformed::new(column.clone(), true, TreeNodeRecursion::Jump)))
        });
        **expr = replaced.data()?;
    }
    Ok(())
}

pub fn column_of(named: &Expr) -> Expr {
    let (table, name) = named.qualified_name();
    Column::new(table, name).into()
}

/// The place that a number stands for in `GROUP BY` or `ORDER BY`.
fn ordinal(node: &Node, count: usize) -> Outcome<Option<usize>> {
    let Form::Literal(datafusion::common::ScalarValue::Int32(Some(number))) = node.form else { return Ok(None) };
    let place = usize::try_from(i64::from(number) - 1).ok().filter(|place| *place < count);
    place.map(Some).ok_or_else(|| invalid(format!("The select has no item {number}")).at(node.token))
}

impl Binder<'_> {
    pub fn filter(&mut self, node: &Node, context: Context) -> Outcome<Expr> {
        let context = Context { is_filter: true, ..context };
        if let Some([left, right]) = node.as_call("and") {
            return Ok(self.filter(left, context)?.and(self.filter(right, context)?));
        }
        self.row_value(node, context)
            .and_then(|value| self.build.condition(value))
            .map_err(|fault| fault.at(node.token))
    }

    fn items(&mut self, nodes: &[Node], context: Context) -> Outcome<(Vec<Entry>, Option<Generated>)> {
        let (mut items, mut aliases, mut generated) = (Vec::new(), Vec::new(), None);
        for item in nodes {
            let (node, names) =
                if let Form::Named(node, names) = &item.form { (&**node, &names[..]) } else { (item, &[][..]) };
            let context = Context { aliases: &aliases, ..context };
            match (&node.form, names) {
                (Form::Star(path, exceptions), []) => {
                    items.extend(self.star(path, exceptions, context).map_err(|own| own.at(node.token))?)
                }
                (Form::Call(call), _) if GENERATORS.contains(&&*call.name) => {
                    let own = Generated {
                        place: items.len(),
                        generator: self.generator(node, context)?,
                        names: names.into(),
                    };
                    if generated.replace(own).is_some() {
                        return Err(unsupported("A second generator in one select").at(node.token));
                    }
                }
                (_, []) => items.push(Entry::new(label(node), self.value(node, context)?)),
                (_, [name]) => {
                    let entry = Entry::new(name, self.value(node, context)?);
                    items.push(entry.clone());
                    aliases.push(entry);
                }
                _ => return Err(invalid("Only a generator has several names").at(item.token)),
            }
        }
        Ok((items, generated))
    }

    fn grouping_keys(&mut self, groups: &Groups, select: &Select, context: Context) -> Outcome<Grouping> {
        // An item that calls `grouping` cannot be built yet, and is no key.
        let mut items = Vec::new();
        for item in &select.items {
            match self.items(std::slice::from_ref(item), Context { aliases: &[], ..context }) {
                Ok((own, _)) => items.extend(own),
                Err(_) => items
                    .push(Entry { flaw: Some("This key of `GROUP BY`".into()), ..Entry::new("", Value::literal(0)) }),
            }
        }
        let mut keys: Vec<Value> = Vec::new();
        let mut place_of = |binder: &mut Self, node: &Node| {
            let key = match ordinal(node, items.len())? {
                Some(place) => items[place].read()?,
                None => binder.value(node, Context { aliases: &items, keys: &[Value::literal(0)], ..context })?,
            };
            if is_gathered(&key.expr)
                || is_windowed(&key.expr)
                || types::holds(&key.kind, |own| matches!(own, DataType::Map(..)))
            {
                return Err(unsupported("An aggregate, a window function or a map as a key").at(node.token));
            }
            Ok(keys.iter().position(|own| means_the_same(&own.expr, &key.expr)).unwrap_or_else(|| {
                keys.push(key);
                keys.len() - 1
            }))
        };
        let mut places = |nodes: &Vec<Node>| nodes.iter().map(|node| place_of(self, node)).collect::<Outcome<Vec<_>>>();
        let sets = match groups {
            Groups::Keys(nodes) => places(nodes).map(|_| None)?,
            Groups::Sets(nodes, sets) => {
                places(nodes)?;
                Some(sets.iter().map(|set| Ok(places(set)?.into_iter().unique().collect())).collect::<Outcome<_>>()?)
            }
            // A column of that name goes before the keyword.
            Groups::All if let Some((column, _)) = scope::find(context.columns, &["all".into()])? => {
                keys = vec![column.read()?];
                None
            }
            Groups::All => {
                let own = items.iter().filter(|item| !is_gathered(&item.value.expr)).unique_by(|item| &item.value.expr);
                keys = own.map(Entry::read).try_collect()?;
                None
            }
        };
        let grouping = Grouping { keys, sets };
        match grouping.sets.is_some() && (grouping.keys.is_empty() || grouping.set_places().is_none()) {
            true => Err(unsupported("`GROUPING SETS` that leave a key out of every set")),
            false => Ok(grouping),
        }
    }

    /// Aggregates the rows, and makes `exprs` read the outcome.
    pub fn group(
        &mut self,
        rows: &mut Rows,
        keys: &[Value],
        sets: Option<&[Vec<usize>]>,
        mut exprs: Vec<&mut Expr>,
        token: usize,
    ) -> Outcome<()> {
        // Grouping sets put nulls in their keys, which the measures must not see.
        let key = |own: &Value| {
            if own.expr.try_as_col().is_some() && sets.is_none() {
                own.expr.clone()
            } else {
                self.titled(own.expr.clone())
            }
        };
        let named = keys.iter().map(key).collect_vec();
        spell_like_keys(&mut exprs, keys)?;
        let calls = found(&exprs, |own| matches!(own, Expr::AggregateFunction(_)))?;
        let measures = calls.iter().map(|call| self.titled(call.clone())).collect_vec();
        let columns = named.iter().map(column_of).collect_vec();
        let groups = match sets {
            Some(sets) => {
                let sets = sets.iter().map(|set| set.iter().map(|&key| columns[key].clone()).collect());
                vec![Expr::GroupingSet(GroupingSet::GroupingSets(sets.collect()))]
            }
            None => columns.clone(),
        };
        let outputs = named.iter().chain(&measures).map(column_of);
        // A constant is the same in every group, unless a grouping set leaves it out.
        let replaced = keys.iter().map(|key| key.expr.clone()).chain(calls).zip(outputs);
        replace(&mut exprs, &replaced.filter(|(own, _)| sets.is_some() || own.as_literal().is_none()).collect())?;
        // Without keys there must be a measure, and Spark gives a grouping set of no rows no row.
        let counted =
            (sets.is_some() || groups.is_empty() && measures.is_empty()).then(|| self.titled(count(lit(1_i64))));
        let has_rows = counted.as_ref().filter(|_| sets.is_some()).map(|own| column_of(own).gt(lit(0_i64)));
        let keyed = scope::projection(rows.plan.clone(), rows.columns().into_iter().chain(named).unique())?;
        let grouped = LogicalPlanBuilder::from(keyed).aggregate(groups, measures.into_iter().chain(counted))?;
        rows.plan = has_rows.into_iter().try_fold(grouped, LogicalPlanBuilder::filter)?.build()?;
        let read = keys.iter().flat_map(|key| key.expr.column_refs()).cloned();
        self.landmark(
            StepKind::Aggregate,
            token,
            rows.plan.schema().columns().into_iter().chain(read).collect(),
            Vec::new(),
        );
        let is_correlated =
            |own: &Expr| matches!(own, Expr::ScalarSubquery(query) if !query.outer_ref_columns.is_empty());
        if !found(&exprs, is_correlated)?.is_empty() {
            return Err(unsupported(
                "In a select that groups, a selected value that has a correlated subquery or `IN (SELECT …)`",
            )
            .at(token));
        }
        let is_stray =
            |column: &&Column| !rows.plan.schema().has_column(column) && column.name != Aggregate::INTERNAL_GROUPING_ID;
        match exprs.iter().flat_map(|expr| expr.column_refs()).find(is_stray) {
            Some(column) => Err(invalid(format!(
                "The column {} is neither in GROUP BY nor in an aggregate",
                quoted(unnumbered(&column.name))
            ))
            .hinting("Add it to GROUP BY, or put it into an aggregate such as `max`.")
            .at(self.first_use(unnumbered(&column.name), token).unwrap_or(token))),
            None => Ok(()),
        }
    }

    /// Where the select that has the token `clause` first names a column, outside any call if it does so at all.
    fn first_use(&self, column: &str, clause: usize) -> Option<usize> {
        let text = &self.script.text;
        let rest = |select: usize| Span::new(select, text.tokens.len());
        let has_clause =
            |&select: &usize| text.top(rest(select)).take_while(|&token| text.at(token) != ")").contains(&clause);
        let select = (0..=clause).rev().filter(|&token| text.is(token, "select")).find(has_clause)?;
        let items =
            text.top(rest(select)).take_while(|&token| !text.is(token, "from") && text.at(token) != ")").collect_vec();
        let all_tokens = select..text.past(*items.last()?);
        items
            .into_iter()
            .chain(all_tokens)
            .find(|&token| text.name(token).is_some_and(|name| name.eq_ignore_ascii_case(column)))
    }

    /// Computes the window functions, innermost first, and makes `exprs` read them.
    fn windows(&mut self, rows: &mut Rows, mut exprs: Vec<&mut Expr>) -> Outcome<()> {
        let is_innermost = |expr: &Expr| {
            let holds_one = expr.apply_children(|own| {
                Ok(if is_windowed(own) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
            });
            matches!(expr, Expr::WindowFunction(_)) && holds_one.is_ok_and(|own| own == TreeNodeRecursion::Continue)
        };
        while let calls @ [_, ..] = &found(&exprs, is_innermost)?[..] {
            let clauses = |call: &Expr| match call {
                Expr::WindowFunction(call) => Some((call.params.partition_by.clone(), call.params.order_by.clone())),
                _ => None,
            };
            let alike = calls.iter().filter(|call| clauses(call) == clauses(&calls[0])).collect_vec();
            let named = alike.iter().map(|&call| self.titled(call.clone())).collect_vec();
            replace(&mut exprs, &alike.into_iter().cloned().zip(named.iter().map(column_of)).collect())?;
            rows.plan = LogicalPlanBuilder::from(rows.plan.clone()).window(named)?.build()?;
        }
        Ok(())
    }

    /// Under a name of its own, which reports show.
    fn titled(&mut self, expr: Expr) -> Expr {
        let title = unskew_core::words::shorten(&as_written(&expr).human_display().to_string(), 60);
        self.named(expr, &title)
    }

    /// Rows of just these entries, each of which is then a plain column.
    pub fn project(&mut self, rows: Rows, mut entries: Vec<Entry>) -> Outcome<Rows> {
        let mut exprs = Vec::new();
        for entry in &mut entries {
            let Value { expr, kind } = entry.read()?;
            // What Spark's type is must be what the plan computes, or the next function would misread it.
            let expr = if expr.get_type(rows.plan.schema())? == kind {
                expr
            } else {
                datafusion::logical_expr::cast(expr, kind.clone())
            };
            exprs.push(if expr.try_as_col().is_some() { expr } else { self.named(expr, &entry.name) });
            *entry = Entry::new(&entry.name, Value::new(column_of(&exprs[exprs.len() - 1]), kind));
            self.column_types
                .extend(entry.value.expr.try_as_col().map(|column| (column.clone(), entry.value.kind.clone())));
        }
        if exprs.is_empty() {
            return Err(invalid("The query selects no columns"));
        }
        Ok(Rows { plan: scope::projection(rows.plan, exprs.into_iter().unique())?, entries })
    }

    pub fn sort_keys(&mut self, order: &[Order], items: &[Entry], context: Context) -> Outcome<Vec<SortExpr>> {
        let mut keys = Vec::new();
        for key in order {
            let is_all = matches!(&key.value.form, Form::Path(path) if path.len() == 1 && scope::same(&path[0], "all"));
            let values = match ordinal(&key.value, items.len())? {
                Some(place) => vec![items[place].value.clone()],
                None if is_all && !items.iter().any(|item| scope::same(&item.name, "all")) => {
                    items.iter().map(|item| item.value.clone()).collect()
                }
                None => vec![
                    self.value(&key.value, Context { aliases: items, precedence: Precedence::Aliases, ..context })?,
                ],
            };
            for value in values {
                if is_windowed(&value.expr) && key.value.has_over() {
                    return Err(unsupported("A window function in `ORDER BY`").at(key.value.token));
                }
                keys.push(self.sort_key(value, key)?);
            }
        }
        Ok(keys)
    }

    /// With the order of `query`, whose keys may read what the select does not show.
    pub fn select(&mut self, select: &Select, query: Option<&Query>, outer: &[Entry]) -> Outcome<Rows> {
        let mut rows = match &select.from {
            Some(relation) => self.relation(relation, outer)?,
            None => self.one_row()?,
        };
        let columns = rows.entries.clone();
        let context = Context { columns: &columns, outer, windows: &select.windows, ..Context::default() };
        if let Some(node) = &select.filter {
            rows.plan = LogicalPlanBuilder::from(rows.plan).filter(self.filter(node, context)?)?.build()?;
        }
        let token = select.groups.as_ref().map_or(select.token, |(token, _)| *token);
        let grouping = select
            .groups
            .as_ref()
            .map(|(_, own)| self.grouping_keys(own, select, context).map_err(|own| own.at(token)));
        let grouping = grouping.transpose()?.unwrap_or_default();
        let set_places = grouping.set_places();
        let context = Context { keys: &grouping.keys, set_places: set_places.as_deref(), ..context };
        let (mut items, mut generated) = self.items(&select.items, context)?;
        let mut test = |node: &Option<Node>, precedence| {
            let bound = node
                .as_ref()
                .map(|node| self.value(node, Context { aliases: &items, precedence, is_filter: true, ..context }));
            bound.map(|value| self.build.condition(value?)).transpose()
        };
        let (mut having, mut qualify) =
            (test(&select.having, Precedence::Keys)?, test(&select.qualify, Precedence::Columns)?);
        let (order, layout) = query.map_or((&[][..], &[][..]), |own| (&own.order.1, &own.layout));
        self.values(layout, Context { aliases: &items, precedence: Precedence::Aliases, ..context })
            .map(drop)
            .or_else(|fault| if generated.is_some() { Ok(()) } else { Err(fault) })?;
        let is_shown = |own: &&Entry| select.is_distinct && items.iter().any(|item| item.value.expr == own.value.expr);
        let shown = columns.iter().filter(is_shown).cloned().collect_vec();
        let sorting = if select.is_distinct { Context { columns: &shown, ..context } } else { context };
        // Generated columns can be sorted by only once they are made.
        let mut keys = if generated.is_none() { self.sort_keys(order, &items, sorting)? } else { Vec::new() };

        macro_rules! pending {
            ($($more:expr),*) => {
                (items.iter_mut().map(|item| &mut item.value.expr))
                    .chain(keys.iter_mut().map(|key| &mut key.expr))
                    .chain(generated.iter_mut().map(|own| &mut own.generator.list.expr))
                    $(.chain(&mut $more))*
                    .collect_vec()
            };
        }
        if select.groups.is_some() || having.is_some() || pending!().iter().any(|expr| is_gathered(expr)) {
            self.group(&mut rows, &grouping.keys, grouping.sets.as_deref(), pending!(having, qualify), token)?;
        }
        if having.as_ref().is_some_and(is_windowed) {
            return Err(invalid("A window function cannot stand in HAVING").at(token));
        }
        rows.plan =
            having.into_iter().try_fold(LogicalPlanBuilder::from(rows.plan), LogicalPlanBuilder::filter)?.build()?;
        self.windows(&mut rows, pending!(qualify))?;
        rows.plan =
            qualify.into_iter().try_fold(LogicalPlanBuilder::from(rows.plan), LogicalPlanBuilder::filter)?.build()?;
        if let Some(Generated { place, generator, names }) = generated {
            let mut entries = self.generate(&mut rows, generator)?;
            scope::rename(&mut entries, &Alias { name: None, columns: names })
                .map_err(|fault| fault.at(select.token))?;
            items.splice(place..place, entries);
            keys = self.sort_keys(order, &items, sorting)?;
        }
        self.sorted(
            rows,
            items,
            keys,
            select.is_distinct.then_some(select.token),
            query.map_or(token, |own| own.order.0),
        )
    }

    /// Projects the items, and sorts. `distinct` is the token of a select that has `DISTINCT`.
    pub fn sorted(
        &mut self,
        rows: Rows,
        items: Vec<Entry>,
        mut keys: Vec<SortExpr>,
        distinct: Option<usize>,
        token: usize,
    ) -> Outcome<Rows> {
        let (before, shown) = (items.iter().map(|item| item.value.expr.clone()).collect_vec(), items.len());
        let hidden = keys.iter().filter(|key| distinct.is_none() && !before.contains(&key.expr));
        let entry = |key: &SortExpr| {
            Ok(Entry::new("order", Value::new(key.expr.clone(), key.expr.get_type(rows.plan.schema())?)))
        };
        let all = [items, hidden.map(entry).collect::<Outcome<_>>()?].concat();
        let before = all.iter().map(|item| item.value.expr.clone()).collect_vec();
        let mut rows = self.project(rows, all)?;
        let columns = before.into_iter().zip(rows.entries.iter().map(|entry| entry.value.expr.clone())).collect();
        replace(&mut keys.iter_mut().map(|key| &mut key.expr).collect_vec(), &columns)?;
        if let Some(token) = distinct {
            rows = self.distinct(rows, token)?;
        }
        if keys.is_empty() {
            return Ok(rows);
        } else if keys.iter().flat_map(|key| key.expr.column_refs()).any(|own| !rows.plan.schema().has_column(own)) {
            return Err(invalid("After DISTINCT, ORDER BY can only use the selected items").at(token));
        }
        self.landmark(StepKind::Sort, token, rows.read_columns(), Vec::new());
        rows.plan = LogicalPlanBuilder::from(rows.plan).sort(keys)?.build()?;
        let entries = rows.entries[..shown].to_vec();
        self.project(rows, entries)
    }

    pub fn distinct(&mut self, rows: Rows, token: usize) -> Outcome<Rows> {
        if rows.entries.iter().any(|entry| types::holds(&entry.value.kind, |own| matches!(own, DataType::Map(..)))) {
            return Err(invalid("Maps cannot be compared, as DISTINCT and set operations would").at(token));
        }
        self.landmark(StepKind::Aggregate, token, rows.read_columns(), Vec::new());
        Ok(Rows { plan: LogicalPlanBuilder::from(rows.plan).distinct()?.build()?, ..rows })
    }
}
