//! The columns that a query's names can mean.

use datafusion::{
    common::Column,
    logical_expr::{Expr, LogicalPlan, Projection},
};
use itertools::Itertools;
use unskew_core::words::{self, quoted};

use super::{
    fault::{Outcome, invalid},
    syntax::Alias,
    value::Value,
};

#[derive(Clone, Debug)]
pub struct Entry {
    /// The alias, or the table's name with its database.
    pub table: Vec<String>,
    pub name: String,
    pub value: Value,
    /// Left out of `*`, as is each side's own column of a `USING`.
    pub is_hidden: bool,
    /// Why it cannot be read here, if it cannot.
    pub flaw: Option<String>,
}

impl Entry {
    pub fn new(name: impl Into<String>, value: Value) -> Self {
        Self { table: Vec::new(), name: name.into(), value, is_hidden: false, flaw: None }
    }

    pub fn is_of(&self, table: &[String]) -> bool {
        table.len() <= self.table.len()
            && self.table.iter().rev().zip(table.iter().rev()).all(|(own, other)| same(own, other))
    }

    pub fn read(&self) -> Outcome<Value> {
        self.flaw.as_ref().map_or(Ok(self.value.clone()), |flaw| Err(super::fault::unsupported(flaw)))
    }
}

pub fn same(first: &str, second: &str) -> bool {
    if first.is_ascii() && second.is_ascii() {
        return first.eq_ignore_ascii_case(second);
    }
    first.chars().flat_map(char::to_lowercase).eq(second.chars().flat_map(char::to_lowercase))
}

/// A plan with its columns as Spark names them. The plan's own names are all different, throughout the query.
#[derive(Clone)]
pub struct Rows {
    pub plan: LogicalPlan,
    pub entries: Vec<Entry>,
}

impl Rows {
    pub fn aliased(mut self, alias: &Alias) -> Outcome<Self> {
        rename(&mut self.entries, alias)?;
        Ok(self)
    }

    pub fn columns(&self) -> Vec<Expr> {
        self.plan.schema().columns().into_iter().map(Expr::Column).collect()
    }

    pub fn read_columns(&self) -> Vec<Column> {
        self.entries.iter().flat_map(|entry| entry.value.expr.column_refs()).cloned().collect()
    }
}

/// DataFusion's own builder would resolve each column again, by a walk over the whole plan.
pub fn projection(plan: LogicalPlan, exprs: impl IntoIterator<Item = Expr>) -> Outcome<LogicalPlan> {
    Ok(LogicalPlan::Projection(Projection::try_new(exprs.into_iter().collect(), plan.into())?))
}

pub fn rename(entries: &mut [Entry], alias: &Alias) -> Outcome<()> {
    if !alias.columns.is_empty() && alias.columns.len() != entries.len() {
        let (names, columns) =
            (words::counted(alias.columns.len() as u64, "name"), words::counted(entries.len() as u64, "column"));
        return Err(invalid(format!("An alias has {names} for {columns}")));
    }
    entries.iter_mut().zip(&alias.columns).for_each(|(entry, name)| entry.name = name.clone());
    if let Some(name) = &alias.name {
        entries.iter_mut().for_each(|entry| entry.table = vec![name.clone()]);
    }
    Ok(())
}

/// The column that a path starts with, and the fields that follow it.
pub fn find<'e, 'p>(entries: &'e [Entry], path: &'p [String]) -> Outcome<Option<(&'e Entry, &'p [String])>> {
    for (at, is_hidden) in
        [false, true].into_iter().flat_map(|hidden| (0..path.len()).rev().map(move |at| (at, hidden)))
    {
        let fits =
            |entry: &&Entry| entry.is_hidden == is_hidden && same(&entry.name, &path[at]) && entry.is_of(&path[..at]);
        match entries.iter().filter(fits).unique_by(|entry| &entry.value.expr).at_most_one() {
            Ok(None) => {}
            Ok(Some(entry)) => return Ok(Some((entry, &path[at + 1..]))),
            Err(all) => {
                let options = all.map(|entry| quoted(&entry.table.iter().chain([&entry.name]).join("."))).join(" or ");
                return Err(invalid(format!("{} could be {options}", quoted(&path[..=at].join(".")))));
            }
        }
    }
    Ok(None)
}
