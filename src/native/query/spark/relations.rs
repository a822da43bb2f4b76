//! What stands in `FROM`: tables and their joins.

use datafusion::{
    common::{Column, TableReference},
    logical_expr::{Expr, JoinType, LogicalPlanBuilder, cast, lit},
};
use itertools::Itertools;
use unskew_core::{
    skew::report::StepKind,
    words::{self, quoted},
};

use super::{
    Binder, Zone,
    expressions::Context,
    fault::{Outcome, invalid, unsupported},
    generators::Generator,
    join_conditions::On,
    labels::named,
    scope::{self, Entry, Rows, same},
    syntax::{Alias, Constraint, Node, Relation, Source},
    value::Value,
};
use crate::native::engine::functions::spark::types::{self, TIMESTAMP_NTZ};

/// With each CTE and view written out wherever it is read.
const MAX_TABLES: usize = 512;
/// The optimizer merges a chain of CTEs into one expression, in a time that grows with the cube of their number.
const MAX_MERGED_CTES: usize = 16;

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
            Source::Join(sides, JoinType::Inner, Constraint::None) if let Source::Lateral(right) = &sides[1].source => {
                let left = self.relation(&sides[0], outer)?;
                self.lateral(left, right, outer)
            }
            Source::Lateral(_) => Err(unsupported("`LATERAL`, other than in a cross join,")),
            Source::Join(sides, kind, constraint) => {
                let sides = [self.relation(&sides[0], outer)?, self.relation(&sides[1], outer)?];
                self.landmark(StepKind::Join, *token, sides[0].read_columns(), sides[1].read_columns());
                self.join(sides, *kind, constraint, outer)
            }
            Source::Generated(input, call, is_outer) => {
                let rows = match input {
                    Some(input) => self.relation(input, outer)?,
                    None => self.one_row()?,
                };
                self.with_generated(rows, call, *is_outer, alias, outer)
            }
            Source::Unpivot(input, names, columns, keeps_nulls) => {
                let rows = self.relation(input, outer)?;
                self.unpivot(rows, names, columns, *keeps_nulls)?.aliased(alias)
            }
            Source::Pivot(input, measures, column, values) => {
                let rows = self.relation(input, outer)?;
                self.pivot(rows, measures, column, values, *token)?.aliased(alias)
            }
        }
    }

    fn with_generated(
        &mut self,
        mut rows: Rows,
        call: &Node,
        is_outer: bool,
        alias: &Alias,
        outer: &[Entry],
    ) -> Outcome<Rows> {
        let generator = self.generator(call, Context { columns: &rows.entries, outer, ..Context::default() })?;
        let mut entries =
            self.generate(&mut rows, Generator { is_outer: generator.is_outer || is_outer, ..generator })?;
        scope::rename(&mut entries, alias)?;
        rows.entries.extend(entries);
        Ok(rows)
    }

    /// A generator, or a select of values alone, which adds columns to each row.
    fn lateral(&mut self, mut rows: Rows, right: &Relation, outer: &[Entry]) -> Outcome<Rows> {
        let items = match &right.source {
            Source::Generated(None, call, _) => return self.with_generated(rows, call, false, &right.alias, outer),
            Source::Query(query) => query.values_alone(),
            _ => None,
        };
        let (mut exprs, mut entries) = (rows.columns(), Vec::new());
        for (node, name) in items.ok_or_else(|| unsupported("A `LATERAL` subquery with clauses"))?.iter().map(named) {
            let Value { expr, kind } =
                self.row_value(&node, Context { columns: &rows.entries, outer, ..Context::default() })?;
            let column = Column::from_name(self.fresh(&name));
            exprs.push(expr.alias(&column.name));
            self.column_types.insert(column.clone(), kind.clone());
            entries.push(Entry::new(name, Value::new(column.into(), kind)));
        }
        scope::rename(&mut entries, &right.alias)?;
        rows.entries.extend(entries);
        Ok(Rows { plan: LogicalPlanBuilder::from(rows.plan).project(exprs)?.build()?, ..rows })
    }

    /// The same rows under an alias, through which the optimizer merges no projections.
    fn set_apart(&mut self, Rows { plan, mut entries }: Rows) -> Outcome<Rows> {
        let (table, mut exprs) = (TableReference::bare(self.fresh("cte")), Vec::new());
        for entry in &mut entries {
            let column = Column::new(Some(table.clone()), self.fresh(&entry.name));
            self.column_types.insert(column.clone(), entry.value.kind.clone());
            exprs.push(std::mem::replace(&mut entry.value.expr, column.clone().into()).alias(column.name));
        }
        Ok(Rows { plan: LogicalPlanBuilder::from(scope::projection(plan, exprs)?).alias(table)?.build()?, entries })
    }

    fn table(&mut self, path: &[String], alias: &Alias, outer: &[Entry]) -> Outcome<Rows> {
        self.tables_read += 1;
        if self.tables_read > MAX_TABLES {
            return Err(invalid(format!(
                "With its CTEs written out, the query reads more than the limit of {MAX_TABLES} tables"
            )));
        }
        let is_named =
            |(own, _): &(Alias, _)| own.name.as_ref().is_some_and(|name| path.len() == 1 && same(name, &path[0]));
        if let Some(index) = self.ctes.iter().rposition(is_named) {
            // It sees only those that were defined before it.
            let later = self.ctes.split_off(index);
            self.cte_depth += 1;
            let rows = match self.query(&later[0].1, outer) {
                Ok(rows) if self.cte_depth.is_multiple_of(MAX_MERGED_CTES) && outer.is_empty() => self.set_apart(rows),
                other => other,
            };
            self.cte_depth -= 1;
            let rows = rows.and_then(|rows| rows.aliased(&later[0].0));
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
                None => Some(format!("The column {name}, of the type {},", crate::data::types::type_name(stored))),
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
        let (mut plans, mut after_join) = ([left.plan, right.plan], None);
        if let Constraint::On(node) = constraint {
            let context = Context { columns: &entries, outer, ..Context::default() };
            let On { in_join, after } = self.on(node, kind, &mut plans, context)?;
            conditions.extend(in_join);
            after_join = after.into_iter().reduce(Expr::and);
        }
        let [left, right] = plans;
        if matches!(kind, JoinType::LeftSemi | JoinType::LeftAnti) {
            entries.truncate(of_left);
        }
        let plan = match (LogicalPlanBuilder::from(left), kind, conditions.into_iter().reduce(Expr::and)) {
            (plan, JoinType::Inner, None) => plan.cross_join(right)?,
            (plan, _, condition) => plan.join_on(right, kind, [condition.unwrap_or(lit(true))])?,
        };
        Ok(Rows { plan: after_join.into_iter().try_fold(plan, LogicalPlanBuilder::filter)?.build()?, entries })
    }

    pub fn dataset(&mut self, path: &[String]) -> Outcome<super::Input> {
        let full = self.session.qualified(path);
        let named = |name: &String| {
            let exact = self.inputs.iter().find(|input| input.name == *name);
            exact.or_else(|| self.inputs.iter().filter(|input| same(&input.name, name)).exactly_one().ok())
        };
        let input = super::dataset_names(&full).iter().find_map(named).ok_or_else(|| {
            let own_name = full.rsplit('.').next().unwrap_or(&full);
            let look_alikes = self.inputs.iter().map(|input| &input.name).filter(|name| same(name, own_name));
            if let Some((first, second)) = look_alikes.map(|name| quoted(name)).next_tuple() {
                return invalid(format!("{} could be the dataset {first} or the dataset {second}", quoted(&full)))
                    .hinting("Spell the name exactly, or delete one of the two.");
            }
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
