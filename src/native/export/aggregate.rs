//! Each aggregate strategy as Spark code.

use datafusion::logical_expr::{self as logical, Expr, ExprSchemable};
use itertools::Itertools;

use super::{
    expr::spark_type,
    program::{self, Select, Table, identifier},
    unsayable,
    walk::{Relation, Step, Walk, aliased, literals, names_for, typed_keys},
};
use crate::{error::Result, skew::report::Strategy};

const SMALLEST_LISTED: f64 = 0.1;
/// Pieces this much smaller than a partition level out wherever they hash.
const PIECES_PER_EVEN_SHARE: f64 = 64.0;

/// Measures that are computed from the same pieces of each group.
#[derive(Default)]
struct Lane {
    /// The value that the pieces are by; without one, they are by a salt.
    value: Option<String>,
    partial: Vec<String>,
    /// Columns computed across a group's pieces, before the merge.
    across: Vec<String>,
    merged: Vec<(String, String)>,
}

impl Walk<'_> {
    pub(super) fn aggregate(
        &mut self,
        node: &logical::Aggregate,
        input: Relation,
        step: Option<Step>,
    ) -> Result<Relation> {
        if matches!(node.group_expr.first(), Some(Expr::GroupingSet(_))) {
            return Err(unsayable("grouping sets"));
        }
        let (schema, own) = (node.input.schema(), self.spec.aggregate.as_ref());
        let dropped = step.as_ref().map_or(&[][..], |step| &step.heavy.dropped);
        let (mut input, keys) =
            self.keyed(input, schema, &node.group_expr, own.and_then(|own| own.drop_keys.as_ref()), dropped)?;

        // The keys keep their names, so the measures must not take those.
        let mut names = keys
            .iter()
            .map(|key| key.strip_prefix('`').and_then(|key| key.strip_suffix('`')).unwrap_or(key).replace("``", "`"))
            .collect_vec();
        for wanted in &names_for(&node.schema)[keys.len()..] {
            names.push(crate::words::unused_name(wanted, |name| {
                names.iter().any(|taken| taken.to_lowercase() == name.to_lowercase())
            }));
        }
        let measure_names = &names[keys.len()..];
        let strategy = step.as_ref().map_or(Strategy::None, |step| step.decision.strategy);
        if let Some(step) = step.as_ref().filter(|step| strategy == Strategy::TwoPhase && !step.heavy.keys.is_empty()) {
            let table = self.two_phase(node, &input, &keys, measure_names, step)?;
            return Ok(Relation::new(table, names, &node.schema));
        }
        if let Some(step) = step.filter(|_| strategy == Strategy::Repartition || own.is_some_and(|own| !own.combine)) {
            let select = Select {
                columns: vec!["*".into()],
                repartition: Some((step.decision.partitions, keys.clone())),
                ..Select::default()
            };
            input.table = self.program.select("spread", "", &input.table, select);
        }
        let writer = self.writer(schema, input.sql(""));
        let columns = node
            .aggr_expr
            .iter()
            .zip(measure_names)
            .map(|(expr, name)| Ok(aliased(writer.write(expr)?, name)))
            .collect::<Result<_>>()?;
        let table = self.program.select(
            "grouped",
            "",
            &input.table,
            Select { columns, group_by: Some(keys), ..Select::default() },
        );
        Ok(Relation::new(table, names, &node.schema))
    }

    fn lanes(
        &self,
        node: &logical::Aggregate,
        input: &Relation,
        keys: &[String],
        names: &[String],
    ) -> Result<Vec<Lane>> {
        let writer = self.writer(node.input.schema(), input.sql(""));
        let (value_name, count_name) = (input.free_name("_value"), input.free_name("_rows"));
        let mut lanes = vec![Lane::default()];
        for (number, (expr, name)) in (1..).zip(node.aggr_expr.iter().zip(names)) {
            let expr = expr.clone().unalias();
            let whole = writer.write(&expr)?;
            let (Expr::AggregateFunction(call), state) =
                (&expr, |part: &str| input.free_name(&format!("_{part}{number}")))
            else {
                return Err(unsayable("this measure"));
            };
            let ([argument], None) = (call.params.args.as_slice(), &call.params.filter) else {
                return Err(unsayable("a filtered measure in two phases"));
            };
            let value = writer.write(argument)?;
            let by_value = match (call.func.name(), call.params.distinct) {
                ("array_agg", true) => Some(format!("collect_list({value_name})")),
                (function @ ("count" | "sum" | "avg"), true) => Some(format!("{function}({value_name})")),
                ("median", false) => Some(format!("percentile({value_name}, 0.5, {count_name})")),
                _ => None,
            };
            if let Some(merged) = by_value {
                if lanes.iter().all(|lane| lane.value.as_ref() != Some(&value)) {
                    lanes.push(Lane {
                        value: Some(value.clone()),
                        partial: vec![format!("count(*) AS {count_name}")],
                        ..Lane::default()
                    });
                }
                lanes
                    .iter_mut()
                    .filter(|lane| lane.value.as_ref() == Some(&value))
                    .for_each(|lane| lane.merged.push((merged.clone(), name.clone())));
                continue;
            }
            let (lane, part, count) = (&mut lanes[0], state("part"), state("count"));
            let merged = match (call.func.name(), call.params.distinct) {
                ("count", false) => format!("sum({part})"),
                ("sum", false) => format!("CAST(sum({part}) AS {})", spark_type(&expr.get_type(node.input.schema())?)?),
                (function @ ("min" | "max" | "bool_and" | "bool_or"), _) => format!("{function}({part})"),
                ("array_agg", false) => format!("flatten(collect_list({part}))"),
                ("avg", false) => {
                    lane.partial.extend([format!("sum({value}) AS {part}"), format!("count({value}) AS {count}")]);
                    lane.merged.push((format!("try_divide(sum({part}), sum({count}))"), name.clone()));
                    continue;
                }
                ("stddev", false) => {
                    let (mean, overall, group) =
                        (state("mean"), state("overall"), format!("OVER (PARTITION BY {})", keys.join(", ")));
                    lane.partial.extend([
                        format!("var_pop({value}) AS {part}"),
                        format!("count({value}) AS {count}"),
                        format!("avg({value}) AS {mean}"),
                    ]);
                    lane.across
                        .push(format!("try_divide(sum({count} * {mean}) {group}, sum({count}) {group}) AS {overall}"));
                    lane.merged.push((
                        format!(
                            "sqrt(try_divide(sum({count} * ({part} + pow({mean} - {overall}, 2))), sum({count}) - 1))"
                        ),
                        name.clone(),
                    ));
                    continue;
                }
                (function, _) => return Err(unsayable(format_args!("{function} in two phases"))),
            };
            lane.partial.push(format!("{whole} AS {part}"));
            lane.merged.push((merged, name.clone()));
        }
        if lanes.len() > 1 && lanes[0].merged.is_empty() {
            lanes.remove(0);
        }
        Ok(lanes)
    }

    fn two_phase(
        &mut self,
        node: &logical::Aggregate,
        input: &Relation,
        keys: &[String],
        names: &[String],
        step: &Step,
    ) -> Result<Table> {
        let mut all: Option<Table> = None;
        for lane in self.lanes(node, input, keys, names)? {
            let (from, by, comment) = match &lane.value {
                Some(value) => {
                    let name = input.free_name("_value");
                    let select =
                        Select { columns: vec!["*".into(), format!("{value} AS {name}")], ..Select::default() };
                    (
                        self.program.select("valued", "", &input.table, select),
                        name,
                        "The value is the salt, so no value is counted in two pieces.",
                    )
                }
                None => (
                    self.salted(node, input, keys, step)?,
                    input.free_name("_salt"),
                    "Each piece gives states, such as a sum and a count, and never an answer.",
                ),
            };
            let select = Select { columns: lane.partial, group_by: Some([keys, &[by]].concat()), ..Select::default() };
            let mut pieces = self.program.select("pieces", comment, &from, select);
            if !lane.across.is_empty() {
                pieces = self.program.select(
                    "pieces_with_means",
                    "",
                    &pieces,
                    Select { columns: [vec!["*".into()], lane.across].concat(), ..Select::default() },
                );
            }
            let columns = lane.merged.iter().map(|(sql, name)| aliased(sql.clone(), name)).collect();
            let merged = self.program.select(
                "merged",
                "",
                &pieces,
                Select { columns, group_by: Some(keys.to_vec()), ..Select::default() },
            );
            all = Some(match all {
                None => merged,
                Some(earlier) => {
                    let join = program::Join {
                        kind: "inner",
                        right: merged,
                        on: keys.iter().map(|key| format!("l.{key} <=> r.{key}")).collect(),
                        broadcast: None,
                    };
                    let columns = ["l.*".into()]
                        .into_iter()
                        .chain(lane.merged.iter().map(|(_, name)| format!("r.{}", identifier(name))))
                        .collect();
                    self.program.select(
                        "side_by_side",
                        "",
                        &earlier,
                        Select { join: Some(join), columns, ..Select::default() },
                    )
                }
            });
        }
        all.ok_or_else(|| unsayable("this aggregate"))
    }

    fn salted(&mut self, node: &logical::Aggregate, input: &Relation, keys: &[String], step: &Step) -> Result<Table> {
        let share = step.keys.inputs[0].even_share;
        let hot = step
            .heavy
            .keys
            .iter()
            .enumerate()
            .filter(|(rank, key)| *rank == 0 || key.left_rows as f64 >= share * SMALLEST_LISTED)
            .map(|(_, key)| key)
            .collect_vec();
        let salts = self.spec.aggregate.as_ref().and_then(|own| own.salts);
        let values = literals(&typed_keys(hot.iter().map(|key| &key.key), node.input.schema(), &node.group_expr)?)?;
        let pieces = hot.iter().map(|key| {
            salts.unwrap_or(
                ((key.left_rows as f64 / share * PIECES_PER_EVEN_SHARE).ceil() as usize).min(key.left_rows as usize),
            )
        });
        let rows =
            values.into_iter().zip(pieces).map(|(key, pieces)| [key, vec![pieces.to_string()]].concat()).collect();
        let columns = (1..=keys.len()).map(|number| format!("key{number}")).collect_vec();
        let on = keys.iter().zip(&columns).map(|(key, column)| format!("l.{key} <=> r.{column}")).collect();
        let listed = self.program.values(
            "hot_groups",
            "Each hot group, and how many pieces it is split into.",
            [columns, vec!["pieces".into()]].concat(),
            rows,
        );

        let salt = format!("pmod({}, coalesce(r.pieces, 1)) AS {}", input.row_hash("l."), input.free_name("_salt"));
        let select = Select {
            join: Some(program::Join { kind: "left", right: listed, on, broadcast: Some(1) }),
            columns: vec!["l.*".into(), salt],
            ..Select::default()
        };
        Ok(self.program.select(
            "salted",
            "A salt is a hash of the row and never rand(), so a retried task routes each row as before.",
            &input.table,
            select,
        ))
    }
}
