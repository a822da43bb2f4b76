//! Ties an expression's names to columns, and builds it.

use std::sync::Arc;

use datafusion::{
    arrow::datatypes::{
        DataType::{self, *},
        Field,
    },
    common::tree_node::TreeNode,
    logical_expr::{Aggregate, Expr, cast},
};
use itertools::Itertools;
use unskew_core::words::{self, quoted};

use super::{
    Binder,
    aggregates::{AGGREGATES, RANKS},
    fault::{Outcome, invalid, unsupported},
    labels::label,
    meaning::means_the_same,
    scope::{self, Entry},
    syntax::{Call, Form, Node, Window},
    value::Value,
};
use crate::native::engine::functions::spark::types;

/// What names mean where an expression stands.
#[derive(Clone, Copy, Default)]
pub struct Context<'a> {
    pub columns: &'a [Entry],
    /// The select's own items.
    pub aliases: &'a [Entry],
    pub precedence: Precedence,
    /// In `WHERE`, `ON` or `HAVING`, under nothing but `AND`, `OR` and `NOT`.
    pub is_filter: bool,
    pub is_negated: bool,
    /// The columns of the query around a subquery.
    pub outer: &'a [Entry],
    pub variables: &'a [Entry],
    pub windows: &'a [(String, Window)],
    pub keys: &'a [Value],
    /// With grouping sets: each key's place among the bits of DataFusion's id.
    pub set_places: Option<&'a [usize]>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Precedence {
    #[default]
    Columns,
    Aliases,
    /// A column if it is a key of the groups, as in `HAVING`.
    Keys,
}

pub fn is_gathered(expr: &Expr) -> bool {
    expr.exists(|own| Ok(matches!(own, Expr::AggregateFunction(_)))).unwrap_or(false)
}

pub fn is_windowed(expr: &Expr) -> bool {
    expr.exists(|own| Ok(matches!(own, Expr::WindowFunction(_)))).unwrap_or(false)
}

impl Binder<'_> {
    pub fn value(&mut self, node: &Node, context: Context) -> Outcome<Value> {
        let value = self.unplaced(node, context).map_err(|fault| fault.at(node.token))?;
        // Beside a decimal, an integer counts with fewer digits only if it is written as a literal. An alias that is
        // read as a key or an order has to stay equal to its item.
        let is_item = matches!(node.form, Form::Path(_))
            && (!context.keys.is_empty() || context.precedence != Precedence::Columns);
        let is_computed = !matches!(node.form, Form::Literal(_)) && !is_item;
        match is_computed && value.kind.is_integer() && value.expr.as_literal().is_some() {
            true => Ok(Value::new(cast(value.expr, value.kind.clone()), value.kind)),
            false => Ok(value),
        }
    }

    /// For a clause that sees one row at a time.
    pub fn row_value(&mut self, node: &Node, context: Context) -> Outcome<Value> {
        let value = self.value(node, context)?;
        match is_gathered(&value.expr) || is_windowed(&value.expr) {
            true => Err(invalid("An aggregate or a window function cannot stand in this clause").at(node.token)),
            false => Ok(value),
        }
    }

    fn unplaced(&mut self, node: &Node, context: Context) -> Outcome<Value> {
        let build = self.build;
        match &node.form {
            Form::Literal(value) => Ok(Value::literal(value.clone())),
            Form::Path(path) => self.column(path, context),
            Form::Call(call) => self.call(call, node.token, context),
            Form::Cast(value, kind, is_try) => {
                build.cast_by(if *is_try { "try_cast" } else { "cast" }, self.value(value, context)?, kind)
            }
            Form::Field(value, name) => build.member(self.value(value, context)?, name),
            Form::Subquery(query) => self.scalar_subquery(query, node.token, context),
            Form::Exists(query) => self.exists(query, node.token + 1, context),
            Form::In(tested, query) => self.membership(tested, query, node.token, context),
            Form::Star(..) | Form::Named(..) | Form::Lambda(..) => {
                Err(invalid("A `*`, an alias or a lambda cannot stand here"))
            }
        }
    }

    fn column(&mut self, path: &[String], context: Context) -> Outcome<Value> {
        let is_key = |found: Option<(&Entry, _)>| {
            found.is_some_and(|(own, _)| context.keys.iter().any(|key| key.expr == own.value.expr))
        };
        let prefers_alias = match context.precedence {
            Precedence::Columns => false,
            Precedence::Aliases => true,
            Precedence::Keys => !scope::find(context.columns, path).is_ok_and(is_key),
        };
        let in_order =
            if prefers_alias { [context.aliases, context.columns] } else { [context.columns, context.aliases] };
        let found = [context.variables]
            .into_iter()
            .chain(in_order)
            .map(|entries| scope::find(entries, path))
            .find_map(Result::transpose)
            .transpose()?;
        let (value, fields) = match (found, path) {
            (Some((entry, _)), _)
                if entry.value.expr.is_volatile()
                    && context.precedence == Precedence::Columns
                    && context.keys.is_empty() =>
            {
                return Err(unsupported(format!(
                    "The alias {} of a random value, used again in its select,",
                    quoted(&entry.name)
                )));
            }
            (Some((entry, fields)), _) => (entry.read()?, fields),
            (None, _) => match scope::find(context.outer, path)? {
                Some((entry, fields)) => (self.as_outer(entry.read()?)?, fields),
                None => return self.without_column(path, context),
            },
        };
        fields.iter().try_fold(value, |value, field| self.build.member(value, field))
    }

    fn without_column(&mut self, path: &[String], context: Context) -> Outcome<Value> {
        match &*path.join(".").to_lowercase() {
            name @ ("current_date" | "current_timestamp") => self.build.scalar(name, Vec::new()),
            "grouping__id" => self.grouping(context.keys, context, Int64),
            _ => {
                let known =
                    [context.columns, context.aliases, context.outer].into_iter().flatten().map(|entry| &*entry.name);
                let nearest = words::nearest(&path[path.len() - 1], known.unique());
                Err(invalid(format!("There is no column {}", quoted(&path.join(".")))).hinting(nearest))
            }
        }
    }

    /// The columns of `*`, `t.*` or `struct.*`.
    pub fn star(&mut self, path: &[String], exceptions: &[String], context: Context) -> Outcome<Vec<Entry>> {
        let own = context.columns.iter().filter(|entry| entry.is_of(path) && (!entry.is_hidden || !path.is_empty()));
        let mut entries = own.sorted_by_key(|entry| !entry.is_hidden).cloned().collect_vec();
        if entries.is_empty() && !path.is_empty() {
            let record = self.column(path, context)?;
            let Struct(fields) = &record.kind else {
                return Err(invalid(format!("{} is no table or struct", quoted(&path.join(".")))));
            };
            let field = |(index, field): (usize, &Arc<Field>)| {
                Entry::new(field.name(), self.build.field(record.clone(), index))
            };
            entries = fields.iter().enumerate().map(field).collect();
        }
        for name in exceptions {
            let found = entries.iter().position(|entry| scope::same(&entry.name, name));
            entries.remove(found.ok_or_else(|| invalid(format!("There is no column {}", quoted(name))))?);
        }
        entries.into_iter().map(|entry| entry.read().map(|_| Entry { is_hidden: false, ..entry })).collect()
    }

    /// Each with the name that a struct would give it, if it has one.
    fn arguments(&mut self, nodes: &[Node], context: Context) -> Outcome<Vec<(Option<String>, Value)>> {
        let mut all = Vec::new();
        for node in nodes {
            match &node.form {
                Form::Star(path, exceptions) => all.extend(
                    self.star(path, exceptions, context)?.into_iter().map(|entry| (Some(entry.name), entry.value)),
                ),
                Form::Named(value, names) => all.push((names.first().cloned(), self.value(value, context)?)),
                Form::Path(_) | Form::Field(..) => all.push((Some(label(node)), self.value(node, context)?)),
                _ => all.push((None, self.value(node, context)?)),
            }
        }
        Ok(all)
    }

    pub fn values(&mut self, nodes: &[Node], context: Context) -> Outcome<Vec<Value>> {
        Ok(self.arguments(nodes, context)?.into_iter().map(|(_, value)| value).collect())
    }

    fn call(&mut self, call: &Call, token: usize, context: Context) -> Outcome<Value> {
        let (name, build) = (&*call.name, self.build);
        let context = match name {
            "and" | "or" => context,
            "not" => Context { is_negated: !context.is_negated, ..context },
            _ => Context { is_filter: false, is_negated: false, ..context },
        };
        if AGGREGATES.contains(&name) || RANKS.contains(&name) {
            return self.gathered(call, token, context);
        }
        if call.is_distinct
            || call.ignores_nulls
            || call.filter.is_some()
            || call.over.is_some()
            || !call.within.is_empty()
        {
            return Err(unsupported(format!("The aggregate {}", quoted(name))));
        }
        if let [list, Node { form: Form::Lambda(names, body), .. }] = &call.args[..] {
            return self.higher_order(name, list, names, body, context);
        }
        if let ("aggregate" | "reduce", Ok(args)) = (name, call.args[..].try_into()) {
            return self.fold(args, context);
        }
        if call.args.iter().any(|own| matches!(own.form, Form::Lambda(..))) {
            return Err(unsupported(format!("{} with a lambda", quoted(name))));
        }
        let named = self.arguments(&call.args, context)?;
        let args = named.iter().map(|(_, value)| value.clone()).collect_vec();
        let fields = |numbered: fn(usize) -> String| {
            named
                .iter()
                .enumerate()
                .map(move |(index, (name, value))| (name.clone().unwrap_or_else(|| numbered(index)), value.clone()))
        };
        match name {
            "struct" if !args.is_empty() => Ok(build.record(fields(|index| format!("col{}", index + 1)).collect())),
            "arrays_zip" if !args.is_empty() && args.iter().all(|own| matches!(own.kind, List(_))) => {
                let items =
                    fields(|index| index.to_string()).map(|(name, list)| (name, types::parts(&list.kind)[0].clone()));
                Ok(build.kernel(name, args, types::list(types::record(items))))
            }
            "grouping" if args.len() == 1 => self.grouping(&args, context, Int8),
            "grouping_id" => self.grouping(if args.is_empty() { context.keys } else { &args }, context, Int64),
            _ => build.scalar(name, args),
        }
    }

    /// A bit for each key, which is set where the row's grouping set lacks it.
    fn grouping(&self, keys: &[Value], context: Context, kind: DataType) -> Outcome<Value> {
        let places = context.set_places.ok_or_else(|| invalid("`grouping` needs ROLLUP, CUBE or GROUPING SETS"))?;
        let id = Value::new(cast(Expr::Column(Aggregate::INTERNAL_GROUPING_ID.into()), Int64), Int64);
        let mut bits = Value::literal(0_i64).expr;
        for key in keys {
            let index = context.keys.iter().position(|own| means_the_same(&own.expr, &key.expr));
            let place = places[index.ok_or_else(|| invalid("`grouping` takes only keys of the GROUP BY"))?];
            let bit = (id.expr.clone() >> Value::literal((places.len() - 1 - place) as i64).expr)
                & Value::literal(1_i64).expr;
            bits = (bits << Value::literal(1_i64).expr) | bit;
        }
        Ok(Value::new(cast(bits, kind.clone()), kind))
    }
}
