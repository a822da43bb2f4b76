//! `explode` and its kin, and `VALUES`: each makes rows of an array.

use datafusion::{
    arrow::datatypes::{DataType, DataType::*},
    common::{Column, NullHandling, UnnestOptions},
    logical_expr::LogicalPlanBuilder,
};
use itertools::Itertools;

use super::{
    Binder,
    expressions::Context,
    fault::{Outcome, invalid},
    scope::{Entry, Rows},
    signatures::unknown,
    syntax::{Form, Node},
    value::{Value, widest},
};
use crate::native::engine::functions::spark::types::{self, parts};

pub const GENERATORS: [&str; 8] =
    ["explode", "explode_outer", "posexplode", "posexplode_outer", "inline", "inline_outer", "stack", "json_tuple"];

/// An array that becomes rows, and the names of its items' fields. With none, the item is the column.
pub struct Generator {
    pub list: Value,
    pub fields: Vec<String>,
    pub is_outer: bool,
}

impl Binder<'_> {
    pub fn inline_table(&mut self, written: &[Vec<Node>]) -> Outcome<Rows> {
        let rows: Vec<Vec<Value>> = written.iter().map(|row| self.values(row, Context::default())).try_collect()?;
        let width = rows.iter().map(Vec::len).all_equal_value().ok().filter(|width| *width > 0);
        let width = width.ok_or_else(|| invalid("The rows of VALUES differ in length, or are empty"))?;
        let names = (1..=width).map(|number| format!("col{number}")).collect_vec();
        let mut one = self.one_row()?;
        one.entries = self.generate(&mut one, self.stacked(rows, names)?)?;
        Ok(one)
    }

    pub fn stacked(&self, rows: Vec<Vec<Value>>, fields: Vec<String>) -> Outcome<Generator> {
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
}
