//! `PIVOT` and `UNPIVOT`.

use datafusion::{arrow::datatypes::DataType::Boolean, logical_expr::LogicalPlanBuilder};
use itertools::Itertools;

use super::{
    Binder,
    expressions::{Context, is_gathered},
    fault::{Outcome, unsupported},
    labels::named,
    scope::{Entry, Rows},
    syntax::{Form, Node},
    value::Value,
};

impl Binder<'_> {
    /// Groups by the columns that it does not name, with each measure once for each value.
    pub fn pivot(
        &mut self,
        mut rows: Rows,
        measures: &[Node],
        column: &Node,
        values: &[Node],
        token: usize,
    ) -> Outcome<Rows> {
        let all = rows.entries.clone();
        let context = Context { columns: &all, ..Context::default() };
        let (pivoted, mut items) = (self.row_value(column, context)?, Vec::new());
        for (value, title) in values.iter().map(named) {
            let value = self.value(&value, Context::default())?;
            let test = self.build.scalar("<=>", vec![pivoted.clone(), self.build.cast(value, &pivoted.kind)?])?.expr;
            for (node, name) in measures.iter().map(named) {
                let Form::Call(call) = &node.form else {
                    return Err(unsupported("This measure of a `PIVOT`").at(node.token));
                };
                let measure = self.value(&node, context)?;
                if !is_gathered(&measure.expr) || !["sum", "min", "max", "avg", "count", "first"].contains(&&*call.name)
                {
                    return Err(unsupported("This measure of a `PIVOT`").at(node.token));
                }
                let name = if measures.len() > 1 { format!("{title}_{name}") } else { title.clone() };
                items.push((name, super::select::only_where(measure, &test)?, test.clone()));
            }
        }
        // Spark gives null where no row has the value, even for a count, if all its measures are numbers.
        let are_numbers = items.iter().all(|(_, measure, _)| measure.kind.is_numeric() || measure.kind == Boolean);
        let mut entries = Vec::new();
        for (name, measure, test) in items {
            let is_there = datafusion::functions_aggregate::expr_fn::bool_or(test.clone());
            entries.push(Entry::new(
                name,
                if are_numbers { self.build.case(vec![Value::truth(is_there), measure])? } else { measure },
            ));
        }
        let read = entries.iter().flat_map(|entry| entry.value.expr.column_refs()).collect_vec();
        let is_key =
            |entry: &&Entry| !entry.is_hidden && !entry.value.expr.column_refs().iter().any(|own| read.contains(own));
        let keys = all.iter().filter(is_key).cloned().collect_vec();
        let (values, mut entries) =
            (keys.iter().map(Entry::read).collect::<Outcome<Vec<_>>>()?, [keys, entries].concat());
        self.group(&mut rows, &values, None, entries.iter_mut().map(|entry| &mut entry.value.expr).collect(), token)?;
        self.project(rows, entries)
    }

    pub fn unpivot(
        &mut self,
        mut rows: Rows,
        names: &[String; 2],
        columns: &[Node],
        keeps_nulls: bool,
    ) -> Outcome<Rows> {
        let context = Context { columns: &rows.entries, ..Context::default() };
        let pair = |(node, title): (Node, String)| Ok(vec![Value::literal(title), self.row_value(&node, context)?]);
        let pairs = columns.iter().map(named).map(pair).collect::<Outcome<Vec<_>>>()?;
        rows.entries.retain(|entry| !pairs.iter().any(|pair| pair[1].expr == entry.value.expr));
        let made = self.generate(&mut rows, self.stacked(pairs, names.into())?)?;
        if !keeps_nulls {
            rows.plan =
                LogicalPlanBuilder::from(rows.plan).filter(made[1].value.expr.clone().is_not_null())?.build()?;
        }
        rows.entries.extend(made);
        Ok(rows)
    }
}
