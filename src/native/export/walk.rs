//! Writes a logical plan's nodes as steps of a program, in the order that the pipeline ran them.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::RecordBatch,
        compute::concat_batches,
        datatypes::{DataType, Field, Schema},
    },
    common::{
        DFSchema, ScalarValue,
        tree_node::{TreeNode, TreeNodeRecursion},
    },
    logical_expr::{Expr, ExprSchemable, FetchType, LogicalPlan, SkipType},
};
use itertools::Itertools;

use super::{
    expr::{Writer, literal},
    program::{Program, Select, Table, identifier},
    unsayable,
};
use crate::{
    error::{Code, Error, Result},
    native::{mitigation::drop_keys::parse_key, pipeline::kind_of, query::Query},
    service::store::Reports,
    skew::{
        drop_keys::DropKeys,
        report::{
            Strategy,
            keys::{HeavyKeys, Key, StepKeys},
            plan::Decision,
        },
    },
    spec::JobSpec,
    words::unused_name,
};

/// A plan node's rows in the program.
#[derive(Clone)]
pub struct Relation {
    pub table: Table,
    /// The table's name for each of the node's columns.
    pub columns: Vec<String>,
    /// All of the table's columns, and whether Spark can hash each.
    pub stored: Vec<(String, bool)>,
    /// `ORDER BY`, which only counts in the last select.
    order: Option<String>,
}

impl Relation {
    pub fn new(table: Table, columns: Vec<String>, schema: &DFSchema) -> Self {
        let stored =
            columns.iter().cloned().zip(schema.fields().iter().map(|field| can_hash(field.data_type()))).collect();
        Self { table, columns, stored, order: None }
    }

    /// Its columns as SQL, after `prefix`, which is empty or a table alias and a dot.
    pub fn sql(&self, prefix: &str) -> Vec<String> {
        self.columns.iter().map(|name| format!("{prefix}{}", identifier(name))).collect()
    }

    /// A name for a helper column that none of the table's own has.
    pub fn free_name(&self, wanted: &str) -> String {
        unused_name(wanted, |name| self.stored.iter().any(|(own, _)| own.eq_ignore_ascii_case(name)))
    }

    /// A number that depends on a row's values alone, so a retried task computes the same.
    pub fn row_hash(&self, prefix: &str) -> String {
        let hashed = self
            .stored
            .iter()
            .filter(|(_, hashable)| *hashable)
            .map(|(name, _)| format!("{prefix}{}", identifier(name)));
        format!("xxhash64({})", hashed.format(", "))
    }
}

fn can_hash(data_type: &DataType) -> bool {
    match data_type {
        DataType::Map(..) => false,
        DataType::List(item) | DataType::LargeList(item) => can_hash(item.data_type()),
        DataType::Struct(fields) => fields.iter().all(|field| can_hash(field.data_type())),
        _ => true,
    }
}

/// Names for a schema's columns that Spark can tell apart, whatever their case.
pub fn names_for(schema: &DFSchema) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    for field in schema.fields() {
        // DataFusion names a computed column after its whole expression.
        let own = if field.name().contains('(') {
            field.name().split('(').next().filter(|name| !name.is_empty()).unwrap_or("value")
        } else {
            field.name()
        };
        names.push(unused_name(own, |name| names.iter().any(|taken| taken.to_lowercase() == name.to_lowercase())));
    }
    names
}

pub fn aliased(sql: String, name: &str) -> String {
    let name = identifier(name);
    if sql == name || ["l.", "r."].iter().any(|table| sql.strip_prefix(table) == Some(&name)) {
        sql
    } else {
        format!("{sql} AS {name}")
    }
}

/// What the job found and decided at one step.
pub struct Step<'a> {
    pub decision: &'a Decision,
    pub keys: &'a StepKeys,
    pub heavy: &'a HeavyKeys,
}

pub struct Walk<'a> {
    pub program: Program,
    pub spec: &'a JobSpec,
    reports: &'a Reports,
    steps_done: usize,
    /// The scalar subqueries written so far.
    pub subqueries: Vec<(Expr, String)>,
}

pub fn program(query: &Query, spec: &JobSpec, reports: &Reports) -> Result<Program> {
    let mut program = Program::over(reports.inputs.iter().map(|input| input.name.clone()).collect());
    program.notes.push("Written by unskew. It reads each dataset as a view of the same name.".into());
    for step in &reports.plan.steps {
        program.notes.push(format!(
            "Step {} ({}): {}, planned for {} partitions.",
            step.name.number, step.name.step, step.decision.strategy, step.decision.partitions
        ));
    }
    program
        .notes
        .push("Listed keys only decide where rows go, so the answer stays right when the data changes.".into());
    let mut walk = Walk { program, spec, reports, steps_done: 0, subqueries: Vec::new() };
    let rows = walk.visit(&query.plan)?;
    let columns = rows.sql("").into_iter().zip(&query.columns).map(|(sql, name)| aliased(sql, name)).collect();
    walk.program.select(
        "answer",
        "",
        &rows.table,
        Select { columns, tail: rows.order.into_iter().collect(), ..Select::default() },
    );
    Ok(walk.program)
}

impl<'a> Walk<'a> {
    fn visit(&mut self, plan: &LogicalPlan) -> Result<Relation> {
        let inputs: Vec<Relation> = plan.inputs().into_iter().map(|input| self.visit(input)).try_collect()?;
        let mut subqueries = Vec::new();
        plan.apply_expressions(|expr| {
            expr.apply(|expr| {
                subqueries.extend(matches!(expr, Expr::ScalarSubquery(_)).then(|| expr.clone()));
                Ok(TreeNodeRecursion::Continue)
            })
        })?;
        for expr in subqueries {
            let Expr::ScalarSubquery(subquery) = &expr else { continue };
            let value = self.visit(&subquery.subquery)?;
            self.subqueries.push((expr, format!("(SELECT {} FROM {})", value.sql("").join(", "), value.table.sql())));
        }

        let (reports, index) = (self.reports, self.steps_done);
        let name_step = |place: String| {
            move |error: Error| Error { detail: format!("{place} cannot be exported: {}", error.detail), ..error }
        };
        let Some(kind) = kind_of(plan) else {
            let place = reports.plan.steps.get(index).map_or("The end of the query".into(), |next| {
                format!("The input of step {} ({})", next.name.number, next.name.label)
            });
            return self.node(plan, inputs, None).map_err(name_step(place));
        };
        let planned = reports.plan.steps.get(index).filter(|step| step.name.step == kind);
        let planned = planned.ok_or_else(|| {
            Code::NotAvailable
                .because("The job ended before all its steps were planned. Run it again, with `dry_run` if you like.")
        })?;
        self.steps_done += 1;
        let step = Step { decision: &planned.decision, keys: &reports.keys.steps[index], heavy: &reports.heavy[index] };
        self.node(plan, inputs, Some(step))
            .map_err(name_step(format!("Step {} ({})", planned.name.number, planned.name.label)))
    }

    pub fn writer<'w>(&'w self, schema: &'w DFSchema, columns: Vec<String>) -> Writer<'w> {
        Writer { schema, columns, subqueries: &self.subqueries }
    }

    fn node(&mut self, plan: &LogicalPlan, mut inputs: Vec<Relation>, step: Option<Step>) -> Result<Relation> {
        match plan {
            LogicalPlan::TableScan(scan) => {
                let stored = scan
                    .source
                    .schema()
                    .fields()
                    .iter()
                    .map(|field| (field.name().clone(), can_hash(field.data_type())))
                    .collect();
                let columns = plan.schema().fields().iter().map(|field| field.name().clone()).collect();
                return Ok(Relation {
                    table: Table::View(scan.table_name.table().into()),
                    columns,
                    stored,
                    order: None,
                });
            }
            LogicalPlan::Join(node) => return self.join(node, [inputs.remove(0), inputs.remove(0)], step),
            LogicalPlan::Aggregate(node) => return self.aggregate(node, inputs.remove(0), step),
            LogicalPlan::Union(_) => {
                let names = names_for(plan.schema());
                let part = |input: &Relation| Select {
                    columns: input.sql("").into_iter().zip(&names).map(|(sql, name)| aliased(sql, name)).collect(),
                    ..Select::default()
                };
                let parts =
                    inputs.iter().map(|input| self.program.select("part", "", &input.table, part(input))).collect();
                return Ok(Relation::new(self.program.union("all_parts", parts), names, plan.schema()));
            }
            _ if inputs.len() != 1 => return Err(unsayable("a table that is no dataset")),
            _ => {}
        }

        let (input, schema) = (inputs.remove(0), plan.inputs()[0].schema());
        let writer = self.writer(schema, input.sql(""));
        let all = || Select { columns: vec!["*".into()], ..Select::default() };
        let computed = |exprs: Vec<String>| {
            let names = names_for(plan.schema());
            let columns = exprs.into_iter().zip(&names).map(|(sql, name)| aliased(sql, name)).collect_vec();
            (
                Select {
                    columns: if columns.is_empty() { vec!["1 AS one".into()] } else { columns },
                    ..Select::default()
                },
                Some(names),
            )
        };
        let (name, comment, (select, names), order) = match plan {
            LogicalPlan::SubqueryAlias(_) => return Ok(input),
            LogicalPlan::Projection(node) => {
                let position = |expr: &Expr| schema.maybe_index_of_column(expr.clone().unalias().try_as_col()?);
                if let Some(positions) = node.expr.iter().map(position).collect::<Option<Vec<_>>>() {
                    return Ok(Relation {
                        columns: positions.into_iter().map(|position| input.columns[position].clone()).collect(),
                        ..input
                    });
                }
                if input.order.is_some() {
                    return Err(unsayable("an order that outlasts the columns it is by"));
                }
                ("computed", "", computed(node.expr.iter().map(|expr| writer.write(expr)).try_collect()?), None)
            }
            LogicalPlan::Filter(node) => (
                "filtered",
                "",
                (Select { filter: Some(writer.write(&node.predicate)?), ..all() }, None),
                input.order.clone(),
            ),
            LogicalPlan::Sort(node) => {
                let order = writer.order_by(&node.expr)?;
                let Some(fetch) = node.fetch else { return Ok(Relation { order: Some(order), ..input }) };
                (
                    "first_rows",
                    "",
                    (Select { tail: vec![order.clone(), format!("LIMIT {fetch}")], ..all() }, None),
                    Some(order),
                )
            }
            LogicalPlan::Limit(node) => {
                let (SkipType::Literal(skip), FetchType::Literal(fetch)) =
                    (node.get_skip_type()?, node.get_fetch_type()?)
                else {
                    return Err(unsayable("a computed LIMIT"));
                };
                let tail = [
                    input.order.clone(),
                    fetch.map(|fetch| format!("LIMIT {fetch}")),
                    (skip > 0).then(|| format!("OFFSET {skip}")),
                ];
                (
                    "limited",
                    "",
                    (Select { tail: tail.into_iter().flatten().collect(), ..all() }, None),
                    input.order.clone(),
                )
            }
            LogicalPlan::Window(node) => {
                let comment = match step.map(|step| step.decision.strategy) {
                    Some(Strategy::Grid) => return Err(unsayable("the join that replaces this window")),
                    Some(Strategy::TwoPhase) => {
                        "From 3.5 on, Spark keeps the top of each piece before this shuffle by itself."
                    }
                    _ => "",
                };
                let functions: Vec<String> = node.window_expr.iter().map(|expr| writer.write(expr)).try_collect()?;
                ("windowed", comment, computed([input.sql(""), functions].concat()), None)
            }
            other => return Err(unsayable(other.display().to_string().split(':').next().unwrap_or_default())),
        };
        let table = self.program.select(name, comment, &input.table, select);
        Ok(match names {
            Some(names) => Relation::new(table, names, plan.schema()),
            None => Relation { table, order, ..input },
        })
    }

    /// Gives a step's keys as columns of its input, less the rows that `drop_keys` removes.
    pub fn keyed(
        &mut self,
        mut input: Relation,
        schema: &DFSchema,
        keys: &[Expr],
        drop_keys: Option<&DropKeys>,
        dropped: &[Key],
    ) -> Result<(Relation, Vec<String>)> {
        let (mut names, mut added, mut stored) = (Vec::new(), Vec::new(), Vec::new());
        let writer = self.writer(schema, input.sql(""));
        let values: Vec<String> = keys.iter().map(|key| writer.operand(&key.clone().unalias())).try_collect()?;
        for (index, value) in values.iter().enumerate() {
            if input.sql("").contains(value) && !names.contains(value) {
                names.push(value.clone());
            } else {
                let name = input.free_name(&format!("_key{}", index + 1));
                added.push(format!("{value} AS {name}"));
                names.push(name.clone());
                stored.push((name, true));
            }
        }
        let mut gone = Vec::new();
        if let Some(drop_keys) = drop_keys {
            gone.extend(values.iter().filter(|_| drop_keys.nulls).map(|value| format!("{value} IS NULL")));
            for key in literals(&typed_keys(dropped, schema, keys)?)? {
                gone.push(format!(
                    "({})",
                    values.iter().zip(key).map(|(value, part)| format!("{value} <=> {part}")).format(" AND ")
                ));
            }
        }
        if !added.is_empty() || !gone.is_empty() {
            let (name, comment) = if gone.is_empty() {
                ("keyed", "")
            } else {
                ("kept", "drop_keys: this changes the answer. The keys are the ones that the job dropped.")
            };
            let filter = (!gone.is_empty()).then(|| format!("NOT ({})", gone.join(" OR ")));
            input.table = self.program.select(
                name,
                comment,
                &input.table,
                Select { filter, columns: [vec!["*".into()], added].concat(), ..Select::default() },
            );
            input.stored.extend(stored);
        }
        Ok((input, names))
    }
}

/// Keys from a report, in the types of `exprs`.
pub fn typed_keys<'k>(
    keys: impl IntoIterator<Item = &'k Key>,
    schema: &DFSchema,
    exprs: &[Expr],
) -> Result<RecordBatch> {
    let fields: Vec<Field> =
        exprs.iter().map(|expr| Ok::<_, Error>(Field::new("key", expr.get_type(schema)?, true))).try_collect()?;
    let schema = Arc::new(Schema::new(fields));
    let rows: Vec<RecordBatch> = keys
        .into_iter()
        .map(|key| parse_key(&key.0, &schema).map_err(|_| unsayable("a key of this type")))
        .try_collect()?;
    Ok(concat_batches(&schema, &rows)?)
}

pub fn literals(keys: &RecordBatch) -> Result<Vec<Vec<String>>> {
    (0..keys.num_rows())
        .map(|row| keys.columns().iter().map(|column| literal(&ScalarValue::try_from_array(column, row)?)).collect())
        .collect()
}
