//! Joins and group-bys as Spark SQL. Their keys are made columns first, so that a patch knows their types.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{ArrayRef, RecordBatch},
        compute::concat_batches,
        datatypes::{Field, Schema, SchemaRef},
    },
    common::{DFSchema, NullEquality, ScalarValue},
    logical_expr::{
        self as logical, Expr, ExprSchemable, GroupingSet, LogicalPlan,
        utils::{enumerate_grouping_sets, grouping_set_to_exprlist},
    },
};
use itertools::Itertools;
use unskew_core::{
    error::{Error, Result},
    skew::{join::Kind, report::keys::Key},
    words::unused_name,
};
use unskew_spark::{
    patch::keywords,
    types::{Column, quoted},
};

use super::{
    PlainStep, unsayable,
    values::{compared_literal, type_of},
    walk::{Relation, Walk, items, names_for},
};
use crate::native::{
    mitigation::drop_keys::parse_key,
    pipeline::{join_kind, kind_of, partition_keys},
};

fn key_schema(keys: &[Expr], schema: &DFSchema) -> Result<SchemaRef> {
    let fields: Vec<Field> =
        keys.iter().map(|key| Ok::<_, Error>(Field::new("key", key.get_type(schema)?, true))).try_collect()?;
    Ok(Arc::new(Schema::new(fields)))
}

/// Keys from a report, in their own types.
pub fn typed_keys<'k>(keys: impl IntoIterator<Item = &'k Key>, schema: &SchemaRef) -> Result<RecordBatch> {
    let rows = keys.into_iter().map(|key| parse_key(&key.0, schema).map_err(|_| unsayable("a key of this type")));
    Ok(concat_batches(schema, &rows.collect::<Result<Vec<_>>>()?)?)
}

impl Walk<'_> {
    /// Records a window, if the job has it as a step.
    pub(super) fn note_step(&mut self, plan: &LogicalPlan, rows: &Relation) -> Result<()> {
        if let (LogicalPlan::Window(node), Some(_)) = (plan, kind_of(plan)) {
            self.record(rows, partition_keys(node).unwrap_or_default(), node.input.schema())?;
        }
        Ok(())
    }

    fn record(&mut self, rows: &Relation, keys: &[Expr], schema: &DFSchema) -> Result<()> {
        if !keys.is_empty() {
            self.out.steps.push(PlainStep { table: rows.table.clone(), key_schema: key_schema(keys, schema)? });
        }
        Ok(())
    }

    /// Gives the next step's keys as columns of its input, less the rows that `drop_keys` removes.
    fn keyed(&mut self, input: Relation, schema: &DFSchema, keys: &[Expr]) -> Result<(Relation, Vec<String>)> {
        let (mut names, mut added, mut stored) = (Vec::new(), String::new(), input.stored.clone());
        let writer = self.writer(schema, input.sql(""));
        let values: Vec<String> = keys.iter().map(|key| writer.operand(&key.clone().unalias())).try_collect()?;
        for (key, value) in keys.iter().zip(&values) {
            if let Some(own) = input.columns.iter().find(|own| quoted(own) == *value && !names.contains(*own)) {
                names.push(own.clone());
                continue;
            }
            let name = unused_name("_key", |name| stored.iter().any(|own| own.name.eq_ignore_ascii_case(name)));
            added += &format!(", {value} AS {name}");
            stored.push(Column { name: name.clone(), kind: type_of(&key.get_type(schema)?) });
            names.push(name);
        }
        let mut gone = Vec::new();
        if let Some(dropped) = self.dropped.get(self.out.steps.len()).filter(|_| !keys.is_empty()) {
            gone.extend(values.iter().filter(|_| dropped.nulls).map(|value| format!("{value} IS NULL")));
            let typed = typed_keys(&dropped.keys, &key_schema(keys, schema)?)?;
            for row in 0..typed.num_rows() {
                let part = |(value, column): (&String, &ArrayRef)| {
                    Ok(format!("{value} <=> {}", compared_literal(&ScalarValue::try_from_array(column, row)?)?))
                };
                gone.push(values.iter().zip(typed.columns()).map(part).collect::<Result<Vec<_>>>()?.join(" AND "));
            }
        }
        if added.is_empty() && gone.is_empty() {
            return Ok((input, names));
        }
        let mut clauses = vec![format!("SELECT *{added} FROM {}", input.table)];
        clauses.extend(
            (!gone.is_empty())
                .then(|| format!("-- drop_keys: this changes the answer.\n  WHERE NOT ({})", gone.join(" OR "))),
        );
        let mut keyed = self.add(if gone.is_empty() { "keyed" } else { "kept" }, &clauses, stored);
        keyed.columns = input.columns;
        Ok((keyed, names))
    }

    pub(super) fn join(&mut self, node: &logical::Join, [left, right]: [Relation; 2]) -> Result<Relation> {
        let (kind, swapped) = join_kind(node.join_type);
        if kind == Kind::Mark {
            return Err(unsayable("a subquery under OR, or a correlated NOT IN,"));
        }
        let (left_keys, right_keys): (Vec<Expr>, Vec<Expr>) = node.on.iter().cloned().unzip();
        let mut inputs = [(left, node.left.schema(), left_keys), (right, node.right.schema(), right_keys)];
        if swapped {
            inputs.reverse();
        }
        let (both, columns) = (inputs[0].1.join(inputs[1].1)?, [inputs[0].0.sql("l."), inputs[1].0.sql("r.")].concat());
        let filter =
            node.filter.as_ref().map(|filter| self.writer(&both, columns.clone()).operand(filter)).transpose()?;
        let [left, right] = inputs.each_ref().map(|(rows, schema, keys)| self.keyed(rows.clone(), schema, keys));
        let ((left, left_keys), (right, right_keys)) = (left?, right?);
        let equals = if node.null_equality == NullEquality::NullEqualsNull { "<=>" } else { "=" };
        let equal = left_keys
            .iter()
            .zip(&right_keys)
            .map(|(left, right)| format!("l.{} {equals} r.{}", quoted(left), quoted(right)));
        // NOT IN, as Spark itself runs it.
        let equal = equal.map(|equal| if node.null_aware { format!("({equal} OR isnull({equal}))") } else { equal });
        let on = Some(equal.chain(filter).join(" AND ")).filter(|on| !on.is_empty()).unwrap_or("true".into());
        let names = names_for(&node.schema);
        let clauses = [
            format!("SELECT {}", items(columns, &names)),
            format!("FROM {} l", left.table),
            format!("{} {} r ON {on}", keywords(kind), right.table),
        ];
        let joined = self.add_node("joined", &clauses, names, &node.schema);
        self.record(&joined, &inputs[0].2, inputs[0].1).map(|()| joined)
    }

    pub(super) fn aggregate(&mut self, node: &logical::Aggregate, input: Relation) -> Result<Relation> {
        let schema = node.input.schema();
        let key_exprs = grouping_set_to_exprlist(&node.group_expr)?.into_iter().cloned().collect_vec();
        let (mut input, key_names) = self.keyed(input, schema, &key_exprs)?;
        let keys = key_names.iter().map(|name| quoted(name)).collect_vec();
        if !self.spec.combines() && !keys.is_empty() {
            let spread = format!("SELECT * FROM {} DISTRIBUTE BY {}", input.table, keys.join(", "));
            input.table = self.add("uncombined", &[spread], input.stored.clone()).table;
        }
        // The keys keep their names, so the measures must not take those.
        let mut names = key_names;
        for wanted in &names_for(&node.schema)[keys.len()..] {
            names.push(unused_name(wanted, |name| {
                names.iter().any(|taken| taken.to_lowercase() == name.to_lowercase())
            }));
        }
        let writer = self.writer(schema, input.sql(""));
        let measures: Vec<String> = node.aggr_expr.iter().map(|expr| writer.write(expr)).try_collect()?;
        let sets = match &enumerate_grouping_sets(node.group_expr.clone())?[..] {
            [Expr::GroupingSet(GroupingSet::GroupingSets(sets))] => Some(sets.clone()),
            [Expr::GroupingSet(GroupingSet::Rollup(all))] => {
                Some((0..=all.len()).rev().map(|count| all[..count].to_vec()).collect())
            }
            [Expr::GroupingSet(GroupingSet::Cube(all))] => Some(all.iter().cloned().powerset().collect()),
            _ => None,
        };
        let values = keys.iter().cloned().chain(sets.is_some().then(|| "grouping_id()".into())).chain(measures.clone());
        let mut clauses = vec![format!("SELECT {}", items(values, &names)), format!("FROM {}", input.table)];
        clauses.extend((!keys.is_empty()).then(|| format!("GROUP BY {}", keys.join(", "))));
        let Some(sets) = sets else {
            let grouped = self.add_node("grouped", &clauses, names, &node.schema);
            return self.record(&grouped, &key_exprs, schema).map(|()| grouped);
        };
        let listed = |set: &Vec<Expr>| {
            keys.iter().zip(&key_exprs).filter(|(_, key)| set.contains(key)).map(|(name, _)| name).join(", ")
        };
        if keys.is_empty() || !sets.iter().map(listed).all_unique() {
            return Err(unsayable("grouping sets that repeat, or have no key"));
        }
        clauses.push(format!("GROUPING SETS ({})", sets.iter().map(|set| format!("({})", listed(set))).format(", ")));
        let grouped = self.add_node("grouped", &clauses, names.clone(), &node.schema);
        self.record(&grouped, &key_exprs, schema)?;
        if !sets.iter().any(Vec::is_empty) {
            return Ok(grouped);
        }
        let totals = keys
            .iter()
            .map(|_| "NULL".into())
            .chain([((1_u64 << keys.len()) - 1).to_string()])
            .chain(measures)
            .join(", ");
        let clauses = [
            format!("SELECT * FROM {}", grouped.table),
            "-- Spark gives no total for no rows.".into(),
            format!(
                "UNION ALL SELECT * FROM (SELECT {totals} FROM {0} WHERE false) WHERE NOT EXISTS (SELECT 1 FROM {0})",
                input.table
            ),
        ];
        Ok(self.add_node("with_total", &clauses, names, &node.schema))
    }
}
