//! Writes a logical plan's nodes as CTEs, in the order that the pipeline runs them.

use datafusion::{
    arrow::datatypes::{DataType, Fields},
    common::{
        DFSchema,
        tree_node::{TreeNode, TreeNodeRecursion},
    },
    logical_expr::{Expr, FetchType, LogicalPlan, SkipType},
};
use itertools::Itertools;
use unskew_core::{
    error::{Error, Result},
    words::unused_name,
};
use unskew_spark::{
    conf,
    types::{Column, quoted},
};

use super::{Dropped, PlainSql, expr::Writer, unsayable, values::type_of};
use crate::{
    native::{
        arrangement::{Parts, Reused},
        pipeline::kind_of,
        query::Input,
    },
    spec::JobSpec,
};

/// A plan node's rows in the SQL.
#[derive(Clone)]
pub struct Relation {
    pub table: String,
    /// The table's name for each of the node's columns.
    pub columns: Vec<String>,
    /// All of the table's columns.
    pub stored: Vec<Column>,
    /// `ORDER BY`, which only counts in the last select. It calls the table `t`.
    order: Option<String>,
    /// Whether the rows have an order by columns that are gone. That matters only if they are the result, or are limited.
    has_lost_order: bool,
}

impl Relation {
    fn check_order(&self) -> Result<()> {
        match self.has_lost_order {
            true => Err(unsayable("a select that computes new columns from sorted rows, and keeps their order,")),
            false => Ok(()),
        }
    }

    /// Its columns as SQL, after `prefix`, which is empty or a table alias and a dot.
    pub fn sql(&self, prefix: &str) -> Vec<String> {
        self.columns.iter().map(|name| format!("{prefix}{}", quoted(name))).collect()
    }
}

fn columns_of(names: impl IntoIterator<Item = String>, fields: &Fields) -> Vec<Column> {
    names.into_iter().zip(fields).map(|(name, field)| Column { name, kind: type_of(field.data_type()) }).collect()
}

/// Names for a schema's columns that Spark can tell apart, whatever their case.
pub fn names_for(schema: &DFSchema) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    for field in schema.fields() {
        // DataFusion names a computed column after its whole expression.
        let own = field.name().split('(').next().filter(|name| !name.is_empty()).unwrap_or("value");
        names.push(unused_name(own, |name| names.iter().any(|taken| taken.to_lowercase() == name.to_lowercase())));
    }
    names
}

pub fn items(values: impl IntoIterator<Item = String>, names: &[String]) -> String {
    let aliased = |(sql, name): (String, &String)| {
        let name = quoted(name);
        if ["", "l.", "r."].iter().any(|table| sql.strip_prefix(table) == Some(&name)) {
            sql
        } else {
            format!("{sql} AS {name}")
        }
    };
    match values.into_iter().zip(names).map(aliased).collect_vec() {
        none if none.is_empty() => "1 AS one".into(),
        few if few.iter().map(String::len).sum::<usize>() < 80 => few.join(", "),
        many => many.join(",\n    "),
    }
}

pub struct Walk<'a> {
    pub out: PlainSql,
    pub spec: &'a JobSpec,
    pub dropped: &'a [Dropped],
    inputs: &'a [Input],
    table_name: &'a (dyn Fn(&str) -> String + Sync),
    ctes: Vec<(String, String)>,
    steps_seen: usize,
    /// The scalar subqueries written so far.
    subqueries: Vec<(Expr, String)>,
    reused: Vec<Relation>,
}

/// `dropped` goes by step, and `table_name` writes an input's name.
pub fn plain_sql(
    parts: &Parts,
    columns: &[String],
    spec: &JobSpec,
    inputs: &[Input],
    dropped: &[Dropped],
    table_name: &(dyn Fn(&str) -> String + Sync),
) -> Result<PlainSql> {
    let mut walk = Walk {
        out: PlainSql::default(),
        spec,
        dropped,
        inputs,
        table_name,
        ctes: Vec::new(),
        steps_seen: 0,
        subqueries: Vec::new(),
        reused: Vec::new(),
    };
    for part in &parts.reused {
        let rows = walk.visit(part)?;
        walk.reused.push(rows);
    }
    let rows = walk.visit(&parts.last)?;
    rows.check_order()?;
    let ctes = walk.ctes.iter().map(|(name, body)| format!("{name} AS (\n  {body}\n)")).join(",\n");
    let sql = format!(
        "{}SELECT {}\nFROM {}{}\n",
        if ctes.is_empty() { ctes } else { format!("WITH {ctes}\n") },
        items(rows.sql(""), columns),
        rows.table,
        rows.order.map(|order| format!(" t\n{order}")).unwrap_or_default()
    );
    // Spark replaces ${…} before it parses, even inside backticks, where nothing can escape it.
    if sql.contains("${") {
        return Err(unsayable("a name that contains ${"));
    }
    Ok(PlainSql { sql, ..walk.out })
}

impl Walk<'_> {
    /// Adds a CTE with these clauses and columns.
    pub fn add(&mut self, name: &str, clauses: &[String], stored: Vec<Column>) -> Relation {
        let taken =
            self.inputs.iter().map(|input| &input.name).chain(self.ctes.iter().map(|(name, _)| name)).collect_vec();
        let table = unused_name(name, |name| taken.iter().any(|taken| taken.eq_ignore_ascii_case(name)));
        self.ctes.push((table.clone(), clauses.join("\n  ")));
        self.out.tables.insert(table.clone(), stored.clone());
        Relation {
            table,
            columns: stored.iter().map(|column| column.name.clone()).collect(),
            stored,
            order: None,
            has_lost_order: false,
        }
    }

    /// Adds a CTE that gives a node's columns these names.
    pub fn add_node(&mut self, name: &str, clauses: &[String], names: Vec<String>, schema: &DFSchema) -> Relation {
        self.add(name, clauses, columns_of(names, schema.fields()))
    }

    pub fn writer<'w>(&'w self, schema: &'w DFSchema, columns: Vec<String>) -> Writer<'w> {
        Writer { schema, columns, subqueries: &self.subqueries }
    }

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
            self.subqueries.push((expr, format!("(SELECT {} FROM {})", value.sql("").join(", "), value.table)));
        }
        // The job took a timestamp's day and hour in UTC.
        if plan.schema().fields().iter().any(|field| matches!(field.data_type(), DataType::Timestamp(..))) {
            self.out.settings.insert(conf::TIME_ZONE.into(), "UTC".into());
        }
        self.steps_seen += usize::from(kind_of(plan).is_some());
        let place =
            kind_of(plan).map_or("A part of the query".into(), |kind| format!("Step {} ({kind})", self.steps_seen));
        self.node(plan, inputs)
            .map_err(|error| Error { detail: format!("{place} cannot be exported: {}", error.detail), ..error })
    }

    fn node(&mut self, plan: &LogicalPlan, mut inputs: Vec<Relation>) -> Result<Relation> {
        let names = names_for(plan.schema());
        match plan {
            _ if let Some(reused) = Reused::scanned_by(plan) => return Ok(self.reused[reused.part].clone()),
            LogicalPlan::TableScan(scan) => {
                let (table, all) = ((self.table_name)(scan.table_name.table()), scan.source.schema());
                let stored = columns_of(all.fields().iter().map(|field| field.name().clone()), all.fields());
                self.out.tables.insert(table.replace('`', ""), stored.clone());
                let columns = plan.schema().fields().iter().map(|field| field.name().clone()).collect();
                return Ok(Relation { table, columns, stored, order: None, has_lost_order: false });
            }
            LogicalPlan::Join(node) => return self.join(node, [inputs.remove(0), inputs.remove(0)]),
            LogicalPlan::Aggregate(node) => return self.aggregate(node, inputs.remove(0)),
            LogicalPlan::Union(_) => {
                let parts =
                    inputs.iter().map(|input| format!("SELECT {} FROM {}", items(input.sql(""), &names), input.table));
                let union = parts.format("\n  UNION ALL ").to_string();
                return Ok(self.add_node("all_parts", &[union], names, plan.schema()));
            }
            _ if inputs.len() != 1 => return Err(unsayable("a table that is no dataset")),
            _ => {}
        }

        let (mut input, schema) = (inputs.remove(0), plan.inputs()[0].schema());
        let (writer, from) = (self.writer(schema, input.sql("")), format!("FROM {}", input.table));
        let (name, tail, order) = match plan {
            LogicalPlan::SubqueryAlias(_) => return Ok(input),
            LogicalPlan::Projection(node) => {
                let position = |expr: &Expr| schema.maybe_index_of_column(expr.clone().unalias().try_as_col()?);
                if let Some(positions) = node.expr.iter().map(position).collect::<Option<Vec<_>>>() {
                    return Ok(Relation {
                        columns: positions.into_iter().map(|at| input.columns[at].clone()).collect(),
                        ..input
                    });
                }
                let values: Vec<String> = node.expr.iter().map(|expr| writer.write(expr)).try_collect()?;
                let select = format!("SELECT {}", items(values, &names));
                let computed = self.add_node("computed", &[select, from], names, plan.schema());
                return Ok(Relation { has_lost_order: input.has_lost_order || input.order.is_some(), ..computed });
            }
            LogicalPlan::Window(node) => {
                let functions: Vec<String> = node.window_expr.iter().map(|expr| writer.write(expr)).try_collect()?;
                let select = format!("SELECT {}", items([input.sql(""), functions].concat(), &names));
                let windowed = self.add_node("windowed", &[select, from], names, plan.schema());
                return self.note_step(plan, &windowed).map(|()| windowed);
            }
            LogicalPlan::Filter(node) => {
                ("filtered", vec![format!("WHERE {}", writer.write(&node.predicate)?)], input.order.clone())
            }
            LogicalPlan::Sort(node) => {
                let order = self.writer(schema, input.sql("t.")).order_by(&node.expr)?;
                let Some(fetch) = node.fetch else {
                    return Ok(Relation { order: Some(order), has_lost_order: false, ..input });
                };
                input.has_lost_order = false;
                ("first_rows", vec![order.clone(), format!("LIMIT {fetch}")], Some(order))
            }
            LogicalPlan::Limit(node) => {
                input.check_order()?;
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
                ("limited", tail.into_iter().flatten().collect(), input.order.clone())
            }
            other => return Err(unsayable(other.display().to_string().split(':').next().unwrap_or_default())),
        };
        let all = self.add(name, &[vec![format!("SELECT * {from} t")], tail].concat(), input.stored.clone());
        Ok(Relation { table: all.table, order, ..input })
    }
}
