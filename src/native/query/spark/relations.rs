//! What stands in `FROM`: tables, joins, values, generators and pivots.

use datafusion::{
    arrow::datatypes::{DataType, DataType::*},
    common::{Column, NullHandling, TableReference, UnnestOptions},
    logical_expr::{Expr, JoinType, LogicalPlanBuilder, cast, lit},
};
use itertools::Itertools;

use super::{
    Binder, Zone,
    expressions::{Context, is_gathered},
    fault::{Outcome, invalid, unsupported},
    labels::label,
    scope::{self, Entry, Rows, same},
    signatures::unknown,
    syntax::{Alias, Constraint, Form, Node, Relation, Source},
    value::{Value, widest},
};
use crate::{
    native::engine::functions::spark::types::{self, TIMESTAMP_NTZ, parts},
    skew::report::StepKind,
    words::{self, quoted},
};

/// With each CTE and view written out wherever it is read.
const MOST_TABLES: usize = 512;
pub const GENERATORS: [&str; 8] =
    ["explode", "explode_outer", "posexplode", "posexplode_outer", "inline", "inline_outer", "stack", "json_tuple"];

/// An array that becomes rows, and the names of its items' fields. With none, the item is the column.
pub struct Generator {
    pub list: Value,
    fields: Vec<String>,
    is_outer: bool,
}

impl Binder<'_> {
    pub fn one_row(&mut self) -> Outcome<Rows> {
        let column = self.named(lit(true), "row");
        Ok(Rows { plan: LogicalPlanBuilder::empty(true).project([column])?.build()?, entries: Vec::new() })
    }

    pub fn relation(&mut self, relation: &Relation, outer: &[Entry]) -> Outcome<Rows> {
        self.source(relation, outer).map_err(|fault| fault.at(relation.token))
    }

    fn source(&mut self, Relation { token, source, alias }: &Relation, outer: &[Entry]) -> Outcome<Rows> {
        match source {
            Source::Table(path) => self.table(path, alias, outer)?.aliased(alias),
            Source::Query(query) => self.query(query, outer)?.aliased(alias),
            Source::Values(rows) => self.inline_table(rows)?.aliased(alias),
            Source::Join(sides, kind, constraint) => {
                let sides = [self.relation(&sides[0], outer)?, self.relation(&sides[1], outer)?];
                self.landmark(StepKind::Join, *token, sides[0].read_columns(), sides[1].read_columns());
                self.join(sides, *kind, constraint, outer)
            }
            Source::Generated(input, call, is_outer) => {
                let mut rows = match input {
                    Some(input) => self.relation(input, outer)?,
                    None => self.one_row()?,
                };
                let generator =
                    self.generator(call, Context { columns: &rows.entries, outer, ..Context::default() })?;
                let mut entries =
                    self.generate(&mut rows, Generator { is_outer: generator.is_outer || *is_outer, ..generator })?;
                scope::rename(&mut entries, alias)?;
                rows.entries.extend(entries);
                Ok(rows)
            }
            Source::Pivot(input, measures, column, values) => {
                let rows = self.relation(input, outer)?;
                self.pivot(rows, measures, column, values, *token)?.aliased(alias)
            }
        }
    }

    fn table(&mut self, path: &[String], alias: &Alias, outer: &[Entry]) -> Outcome<Rows> {
        self.tables_read += 1;
        if self.tables_read > MOST_TABLES {
            return Err(invalid(format!(
                "With its CTEs written out, the query reads more than the limit of {MOST_TABLES} tables"
            )));
        }
        let is_named =
            |(own, _): &(Alias, _)| own.name.as_ref().is_some_and(|name| path.len() == 1 && same(name, &path[0]));
        if let Some(index) = self.ctes.iter().rposition(is_named) {
            // It sees only those that were defined before it.
            let later = self.ctes.split_off(index);
            let rows = self.query(&later[0].1, outer).and_then(|rows| rows.aliased(&later[0].0));
            self.ctes.extend(later);
            return rows;
        }
        let input = self.dataset(path)?;
        let own = TableReference::bare(self.fresh(alias.name.as_ref().unwrap_or(&path[path.len() - 1])));
        let plan =
            LogicalPlanBuilder::from(input.table.logical_scan(&input.name).map_err(|error| invalid(error.detail))?)
                .alias(own.clone())?
                .build()?;
        let mut entries = Vec::new();
        for field in input.table.schema.fields() {
            let (column, stored) = (Column::new(Some(own.clone()), field.name()), field.data_type());
            self.column_types.insert(column.clone(), stored.clone());
            let (kind, name) = (types::of_stored(stored), quoted(field.name()));
            let flaw = match &kind {
                None => Some(format!("The column {name}, of the type {},", crate::native::query::type_name(stored))),
                // Spark takes those of INT96 for instants, and others for what the clock shows.
                Some(kind) if self.build.zone != Zone::UTC && types::holds(kind, |own| *own == TIMESTAMP_NTZ) => {
                    Some(format!("The column {name}, whose times have no zone, in a session that is not in UTC,"))
                }
                _ => None,
            };
            let kind = kind.unwrap_or_else(|| stored.clone());
            let expr = if kind == *stored { column.into() } else { cast(column.into(), kind.clone()) };
            entries.push(Entry { table: path.into(), flaw, ..Entry::new(field.name(), Value::new(expr, kind)) });
        }
        Ok(Rows { plan, entries })
    }

    fn inline_table(&mut self, written: &[Vec<Node>]) -> Outcome<Rows> {
        let rows: Vec<Vec<Value>> = written.iter().map(|row| self.values(row, Context::default())).try_collect()?;
        let width = rows.iter().map(Vec::len).all_equal_value().ok().filter(|width| *width > 0);
        let width = width.ok_or_else(|| invalid("The rows of VALUES differ in length, or are empty"))?;
        let names = (1..=width).map(|number| format!("col{number}")).collect_vec();
        let mut one = self.one_row()?;
        one.entries = self.generate(&mut one, self.stacked(rows, names)?)?;
        Ok(one)
    }

    fn stacked(&self, rows: Vec<Vec<Value>>, fields: Vec<String>) -> Outcome<Generator> {
        let kinds = (0..fields.len()).map(|index| {
            let kinds = rows.iter().map(|row| &row[index].kind);
            match kinds.clone().filter(|kind| !kind.is_null()).map(DataType::is_string).all_equal() {
                true => widest(kinds),
                false => Err(invalid("A column has both text and other values")),
            }
        });
        let kinds: Vec<DataType> = kinds.try_collect()?;
        let record = |row: Vec<Value>| {
            let values = row.into_iter().zip(&kinds).map(|(value, kind)| self.build.cast(value, kind));
            values.process_results(|values| self.build.record(fields.iter().cloned().zip(values).collect()))
        };
        Ok(Generator { list: self.build.array(rows.into_iter().map(record).try_collect()?)?, fields, is_outer: false })
    }

    pub fn generator(&mut self, node: &Node, context: Context) -> Outcome<Generator> {
        let Form::Call(call) = &node.form else {
            return Err(invalid("A generator such as `explode` is needed").at(node.token));
        };
        let (name, args, build) = (call.name.trim_end_matches("_outer"), self.values(&call.args, context)?, self.build);
        let numbered = |prefix: &str, count: usize| (0..count).map(|number| format!("{prefix}{number}")).collect_vec();
        let (list, fields) = match (name, &args[..]) {
            ("explode" | "posexplode", [map @ Value { kind: Map(..), .. }]) => {
                (build.scalar("map_entries", vec![map.clone()])?, vec!["key".into(), "value".into()])
            }
            ("explode" | "posexplode", [list @ Value { kind: List(_), .. }]) => (list.clone(), Vec::new()),
            ("inline", [list @ Value { kind: List(item), .. }]) if let Struct(fields) = item.data_type() => {
                (list.clone(), fields.iter().map(|field| field.name().clone()).collect())
            }
            ("json_tuple", [_, names @ ..]) if !names.is_empty() && args.iter().all(|own| own.kind == Utf8) => {
                let fields = numbered("c", names.len());
                let kind = types::record(fields.iter().map(|name| (name, Utf8)));
                (build.array(vec![build.kernel(name, args.clone(), kind)])?, fields)
            }
            ("stack", [count, values @ ..]) if (1..=values.len() as i64).contains(&count.constant_int("A count")?) => {
                let count = count.constant_int("A count")? as usize;
                let (width, null) = (values.len().div_ceil(count), Value::null(&Null)?);
                let padded = values.iter().cloned().pad_using(count * width, |_| null.clone()).collect_vec();
                return self.stacked(padded.chunks(width).map(<[Value]>::to_vec).collect(), numbered("col", width));
            }
            ("range", [_] | [_, _] | [_, _, _]) => {
                let numbers: Vec<i64> = args.iter().map(|own| own.constant_int("A bound")).try_collect()?;
                let (first, end) = if let [end] = numbers[..] { (0, end) } else { (numbers[0], numbers[1]) };
                let step = numbers.get(2).copied().unwrap_or(1);
                let list = match end.cmp(&first) == step.cmp(&0) || step == 0 {
                    true => build.scalar("sequence", [first, end - step.signum(), step].map(Value::literal).into())?,
                    false => super::value::empty(&types::list(Int64))?,
                };
                return Ok(Generator { list, fields: vec!["id".into()], is_outer: false });
            }
            _ => return Err(unknown(&call.name, &args).at(node.token)),
        };
        let is_outer = name != call.name;
        if name != "posexplode" {
            return Ok(Generator { list, fields, is_outer });
        } else if !fields.is_empty() {
            return Err(unknown(&call.name, &args).at(node.token));
        }
        Ok(Generator { list: build.numbered(list), fields: vec!["pos".into(), "col".into()], is_outer })
    }

    /// Gives the new columns.
    pub fn generate(
        &mut self,
        rows: &mut Rows,
        Generator { list, fields, is_outer }: Generator,
    ) -> Outcome<Vec<Entry>> {
        let (column, kind) = (Column::from_name(self.fresh("item")), parts(&list.kind)[0].clone());
        self.column_types.insert(column.clone(), kind.clone());
        let null_handling = if is_outer { NullHandling::PreserveAndExpandEmpty } else { NullHandling::Drop };
        rows.plan = LogicalPlanBuilder::from(rows.plan.clone())
            .project(rows.columns().into_iter().chain([list.expr.alias(&column.name)]))?
            .unnest_column_with_options(column.clone(), UnnestOptions { null_handling, recursions: Vec::new() })?
            .build()?;
        let item = Value::new(column.into(), kind);
        Ok(match &item.kind {
            Struct(_) if !fields.is_empty() => fields
                .iter()
                .enumerate()
                .map(|(index, name)| Entry::new(name, self.build.field(item.clone(), index)))
                .collect(),
            _ => vec![Entry::new(fields.first().map_or("col", |name| name), item)],
        })
    }

    fn join(
        &mut self,
        [mut left, mut right]: [Rows; 2],
        kind: JoinType,
        constraint: &Constraint,
        outer: &[Entry],
    ) -> Outcome<Rows> {
        let visible = |rows: &Rows| {
            rows.entries.iter().filter(|entry| !entry.is_hidden).map(|entry| entry.name.clone()).collect_vec()
        };
        let shared = match constraint {
            Constraint::Using(names) => names.clone(),
            Constraint::Natural => {
                visible(&left).into_iter().filter(|own| visible(&right).iter().any(|other| same(own, other))).collect()
            }
            _ => Vec::new(),
        };
        let (mut conditions, mut entries) = (Vec::new(), Vec::new());
        for name in shared {
            let hide = |rows: &mut Rows| {
                let found =
                    rows.entries.iter_mut().filter(|entry| !entry.is_hidden && same(&entry.name, &name)).exactly_one();
                let entry =
                    found.map_err(|_| invalid(format!("Each side of the join needs one column {}", quoted(&name))))?;
                entry.is_hidden = true;
                entry.read().map(|value| (entry.name.clone(), value))
            };
            let ((name, own), (_, other)) = (hide(&mut left)?, hide(&mut right)?);
            conditions.push(self.build.scalar("=", vec![own.clone(), other.clone()])?.expr);
            let merged = match kind {
                JoinType::Right => other,
                JoinType::Full => self.build.scalar("coalesce", vec![own, other])?,
                _ => own,
            };
            entries.push(Entry::new(name, merged));
        }
        entries.append(&mut left.entries);
        let of_left = entries.len();
        entries.append(&mut right.entries);
        if let Constraint::On(node) = constraint {
            conditions.push(self.filter(node, Context { columns: &entries, outer, ..Context::default() })?);
        }
        if matches!(kind, JoinType::LeftSemi | JoinType::LeftAnti) {
            entries.truncate(of_left);
        }
        let plan = match (LogicalPlanBuilder::from(left.plan), kind, conditions.into_iter().reduce(Expr::and)) {
            (plan, JoinType::Inner, None) => plan.cross_join(right.plan)?,
            (plan, _, condition) => plan.join_on(right.plan, kind, [condition.unwrap_or(lit(true))])?,
        };
        Ok(Rows { plan: plan.build()?, entries })
    }

    /// Groups by the columns that it does not name, with each measure once for each value.
    fn pivot(
        &mut self,
        mut rows: Rows,
        measures: &[Node],
        column: &Node,
        values: &[Node],
        token: usize,
    ) -> Outcome<Rows> {
        let named = |node: &Node| match &node.form {
            Form::Named(value, names) => ((**value).clone(), names[0].clone()),
            _ => (node.clone(), label(node)),
        };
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

    pub fn dataset(&mut self, path: &[String]) -> Outcome<super::Input> {
        let full = self.session.qualified(path);
        let named = |name: &String| {
            let exact = self.inputs.iter().find(|input| input.name == *name);
            exact.or_else(|| self.inputs.iter().filter(|input| same(&input.name, name)).exactly_one().ok())
        };
        let input = super::dataset_names(&full).iter().find_map(named).ok_or_else(|| {
            let nearest = words::nearest(&full, self.inputs.iter().map(|input| &*input.name));
            invalid(format!("There is no dataset {}", quoted(&full))).hinting(nearest)
        })?;
        let known = self.datasets_read.entry(input.name.clone()).or_insert(full.clone());
        let is_within =
            |long: &str, short: &str| format!(".{long}").to_lowercase().ends_with(&format!(".{short}").to_lowercase());
        if !is_within(known, &full) && !is_within(&full, known) {
            let cause =
                format!("{} and {} would both be the dataset {}", quoted(known), quoted(&full), quoted(&input.name));
            return Err(invalid(cause).hinting("Name each dataset with its database."));
        }
        *known = if full.len() > known.len() { full } else { known.clone() };
        Ok(input.clone())
    }
}
