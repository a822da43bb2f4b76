//! A spec's join and aggregate as a logical plan.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::new_empty_array,
        datatypes::{DataType, Field, Schema},
    },
    common::{self, Column, TableReference, utils::SingleRowListArrayBuilder},
    functions_aggregate::expr_fn as aggregate,
    functions_nested::expr_fn::array_sort,
    logical_expr::{
        Expr, ExprFunctionExt, ExprSchemable, LogicalPlan, LogicalPlanBuilder, expr::NullTreatment, lit, when,
    },
};
use unskew_core::{
    error::{Error, Result},
    skew::drop_keys::DropKeys,
    words::{self, quoted},
};

use super::{
    Input, Query,
    compare::{Common, WIDE_INTEGER, convert, text_warning},
    nested, optimize, planning_state,
};
use crate::{
    data::types::type_name,
    native::{
        engine::{functions::as_key, plan::column},
        mitigation::drop_keys::parse_key,
    },
    spec::{AggregateSpec, Faults, Function, JobSpec, JoinColumn, JoinSpec, JoinType, MeasureSpec},
};

/// A column that the spec can name.
#[derive(Clone)]
struct Named {
    name: String,
    value: Expr,
    data_type: DataType,
    /// A column without a value has no type of its own, and takes whichever is needed.
    is_empty: bool,
}

struct Relation {
    title: String,
    plan: LogicalPlan,
    columns: Vec<Named>,
}

#[derive(Default)]
struct Compiler {
    faults: Faults,
    warnings: Vec<String>,
}

pub fn compile(spec: &JobSpec, inputs: &[Input]) -> Result<Query> {
    let mut compiler = Compiler::default();
    let input = |pointer: &str, name: &str| {
        let found = inputs.iter().find(|input| input.id == name || input.name == name);
        found.ok_or_else(|| Error::at(pointer, format!("There is no dataset {}.", quoted(name))))
    };
    let left = input("/from", spec.from.as_deref().unwrap_or_default())?;
    let mut relation = Relation::scan(left, &left.name)?;
    if let Some(join) = &spec.join {
        let right = input("/join/with", &join.with)?;
        let right = Relation::scan(right, &words::unused_name(&right.name, |name| name == left.name))?;
        relation = compiler.join(relation, right, join)?;
    }
    if let Some(AggregateSpec { group_by, measures, .. }) = &spec.aggregate {
        for name in group_by.iter().chain(measures.iter().flat_map(|measure| &measure.column)) {
            let is_new = relation.columns.iter().all(|column| column.name != *name);
            relation.columns.extend(relation.named(name).filter(|_| is_new));
        }
    }
    let named = relation.columns.iter().map(|column| column.value.clone().alias(&column.name));
    let mut plan = LogicalPlanBuilder::from(relation.plan.clone()).project(named)?.build()?;
    if let Some(aggregate) = &spec.aggregate {
        plan = compiler.aggregate(plan, &relation, aggregate)?;
    }
    let columns = plan.schema().fields().iter().map(|field| field.name().clone()).collect();
    // Only unused columns are pruned, so the steps stay the ones that the spec names.
    let plan = optimize(planning_state().build(), &plan, |rule| rule == "optimize_projections")?;
    Ok(Query { plan, columns, warnings: compiler.warnings, landmarks: Vec::new() })
}

impl Relation {
    fn scan(input: &Input, alias: &str) -> Result<Relation> {
        let table = &input.table;
        let columns = table.schema.fields().iter().zip(&table.column_nulls).map(|(field, &nulls)| Named {
            name: field.name().clone(),
            value: Expr::Column(Column::new(Some(TableReference::bare(alias)), field.name())),
            data_type: field.data_type().clone(),
            is_empty: nulls == table.rows && *field.data_type() == DataType::Utf8,
        });
        let plan =
            LogicalPlanBuilder::from(table.logical_scan(&input.name)?).alias(TableReference::bare(alias))?.build()?;
        Ok(Relation { title: input.name.clone(), plan, columns: columns.collect() })
    }

    /// A column, or else a field inside one.
    fn named(&self, name: &str) -> Option<Named> {
        let inside = |column: &Named| nested::field_at(name, &column.name, &column.value, &column.data_type);
        self.columns.iter().find(|column| column.name == name).cloned().or_else(|| {
            let (value, data_type) = self.columns.iter().find_map(inside)?;
            Some(Named { name: name.into(), value, data_type, is_empty: false })
        })
    }
}

impl Compiler {
    fn find(&mut self, relation: &Relation, name: &str, pointer: &str) -> Option<Named> {
        let found = relation.named(name);
        if found.is_none() {
            let paths: Vec<String> =
                relation.columns.iter().flat_map(|column| nested::paths(&column.name, &column.data_type)).collect();
            let nearest = words::nearest(name, paths.iter().map(String::as_str));
            self.faults.add(pointer, format!("There is no column {} in {}. {nearest}", quoted(name), relation.title));
        }
        found
    }

    fn find_key(&mut self, relation: &Relation, name: &str, pointer: &str) -> Option<Named> {
        let column = self.find(relation, name, pointer)?;
        if column.data_type.is_nested() {
            self.faults.add(pointer, nested::not_a_key(name, &column.data_type));
        }
        Some(column)
    }

    fn check_dropped(&mut self, step: &str, drop_keys: &Option<DropKeys>, types: Vec<DataType>) -> Result<()> {
        let schema = Arc::new(Schema::new(
            types.into_iter().map(|data_type| Field::new("key", data_type, true)).collect::<Vec<_>>(),
        ));
        for (index, key) in drop_keys.iter().flat_map(|drop_keys| &drop_keys.values).enumerate() {
            if let Err(cause) = parse_key(key, &schema) {
                self.faults.add(format!("{step}/drop_keys/values/{index}"), cause);
            }
        }
        self.faults.check()
    }

    /// How one pair of key columns is compared.
    fn common(&mut self, [left, right]: [&Named; 2], titles: [&str; 2], pointer: &str) -> Option<Common> {
        let common = match (left.is_empty, right.is_empty) {
            (true, _) => Some(Common::Type(right.data_type.clone())),
            (_, true) => Some(Common::Type(left.data_type.clone())),
            _ => Common::of(&left.data_type, &right.data_type),
        };
        let zones = [left, right]
            .map(|own| if let DataType::Timestamp(_, zone) = &own.data_type { Some(zone.is_some()) } else { None });
        let [left, right] = [(left, titles[0]), (right, titles[1])]
            .map(|(column, title)| format!("{} of {title} ({})", quoted(&column.name), type_name(&column.data_type)));
        match common {
            None => self.faults.add(
                pointer,
                format!(
                    "{left} cannot be compared with {right} without loss. Upload one again with the other's `type`."
                ),
            ),
            Some(Common::Text) => self.warnings.push(text_warning(&left, &right)),
            Some(_) if zones.contains(&Some(true)) && zones != [Some(true); 2] => {
                self.warnings.push(format!(
                    "Only one of {left} and {right} has a time zone, so the other is taken to be in UTC."
                ));
            }
            Some(_) => {}
        }
        common
    }

    fn join(&mut self, left: Relation, right: Relation, spec: &JoinSpec) -> Result<Relation> {
        let (mut left_keys, mut right_keys, mut key_types) = (Vec::new(), Vec::new(), Vec::new());
        let mut columns = left.columns.clone();
        let mut merged: Vec<&str> = Vec::new();
        for (index, on) in spec.on.iter().enumerate() {
            let pointer = format!("/join/on/{index}");
            let side_pointer =
                |side| if matches!(on, JoinColumn::Shared(_)) { pointer.clone() } else { format!("{pointer}/{side}") };
            let [left_name, right_name] = on.names();
            if spec.on[..index].iter().any(|earlier| earlier.names() == on.names()) {
                self.faults.add(&pointer, format!("{} is listed twice.", quoted(left_name)));
            }
            let found = (
                self.find_key(&left, left_name, &side_pointer("left")),
                self.find_key(&right, right_name, &side_pointer("right")),
            );
            let (Some(left_key), Some(right_key)) = &found else { continue };
            let Some(common) = self.common([left_key, right_key], [&left.title, &right.title], &pointer) else {
                continue;
            };
            let [left_value, right_value] =
                [left_key, right_key].map(|key| common.convert(key.value.clone(), &key.data_type));
            let key_type = left_value.get_type(left.plan.schema())?;

            // As with USING, the key appears once, from whichever side every row has.
            if let Some(column) = columns.iter_mut().find(|column| left_name == right_name && column.name == left_name)
            {
                merged.push(right_name);
                match spec.r#type {
                    JoinType::Right => *column = right_key.clone(),
                    JoinType::Full => {
                        column.value = when(left_key.value.clone().is_not_null(), left_value.clone())
                            .otherwise(right_value.clone())?;
                        column.data_type = key_type.clone();
                        column.is_empty &= right_key.is_empty;
                    }
                    _ => {}
                }
            }
            left_keys.push(left_value);
            right_keys.push(right_value);
            key_types.push(key_type);
        }
        self.faults.check()?;
        self.check_dropped("/join", &spec.drop_keys, key_types)?;

        let join_type = match spec.r#type {
            JoinType::Inner => common::JoinType::Inner,
            JoinType::Left => common::JoinType::Left,
            JoinType::Right => common::JoinType::Right,
            JoinType::Full => common::JoinType::Full,
            JoinType::Semi => common::JoinType::LeftSemi,
            JoinType::Anti => common::JoinType::LeftAnti,
        };
        let has_right = !matches!(spec.r#type, JoinType::Semi | JoinType::Anti);
        for column in right.columns.iter().filter(|column| has_right && !merged.contains(&column.name.as_str())) {
            let taken = |name: &str| columns.iter().chain(&right.columns).any(|other| other.name == name);
            let clashes = left.columns.iter().any(|other| other.name == column.name);
            let name = if clashes {
                words::unused_name(&format!("{}_right", column.name), taken)
            } else {
                column.name.clone()
            };
            columns.push(Named { name, ..column.clone() });
        }
        let plan = LogicalPlanBuilder::from(left.plan)
            .join_with_expr_keys(right.plan, join_type, (left_keys, right_keys), None)?
            .build()?;
        Ok(Relation { title: "the join's output".into(), plan, columns })
    }

    /// `input` yields the relation's columns under their names.
    fn aggregate(&mut self, input: LogicalPlan, relation: &Relation, spec: &AggregateSpec) -> Result<LogicalPlan> {
        let mut names: Vec<String> = Vec::new();
        let mut claim = |faults: &mut Faults, name: &String, pointer: &str| {
            if names.contains(name) || name.is_empty() {
                faults.add(
                    pointer,
                    format!(
                        "The result needs a name of its own for each column, and {} is empty or taken. Use `as`.",
                        quoted(name)
                    ),
                );
            }
            names.push(name.clone());
        };
        let mut key_types = Vec::new();
        for (index, name) in spec.group_by.iter().enumerate() {
            let pointer = format!("/aggregate/group_by/{index}");
            claim(&mut self.faults, name, &pointer);
            key_types.extend(self.find_key(relation, name, &pointer).map(|key| key.data_type.clone()));
        }
        let (mut measures, mut output) =
            (Vec::new(), spec.group_by.iter().map(|name| column(name)).collect::<Vec<_>>());
        for (index, measure) in spec.measures.iter().enumerate() {
            let (pointer, name) = (format!("/aggregate/measures/{index}"), measure.output_name());
            claim(&mut self.faults, &name, &pointer);
            if let Some((aggregated, finished)) = self.measure(relation, measure, &format!("{pointer}/column"))? {
                measures.push(aggregated.alias(&name));
                output.push(finished);
            }
        }
        self.faults.check()?;
        self.check_dropped("/aggregate", &spec.drop_keys, key_types)?;
        let keys = spec.group_by.iter().map(|name| column(name));
        Ok(LogicalPlanBuilder::from(input).aggregate(keys, measures)?.project(output)?.build()?)
    }

    /// The aggregate function, and the output column that is made from its value.
    fn measure(&mut self, relation: &Relation, spec: &MeasureSpec, pointer: &str) -> Result<Option<(Expr, Expr)>> {
        let (function, name) = (spec.r#fn, spec.output_name());
        let Some(source) = &spec.column else {
            if function != Function::Count {
                self.faults.add(pointer, format!("{function} needs a `column`."));
            }
            return Ok(Some((aggregate::count(lit(1_i64)), column(&name))));
        };
        let Some(source) = self.find(relation, source, pointer) else { return Ok(None) };
        let (value, from) = (column(&source.name), &source.data_type);
        let applies = match function {
            Function::Count | Function::CollectList => true,
            Function::Sum | Function::Avg | Function::Stddev | Function::Median => from.is_numeric() || source.is_empty,
            Function::CountDistinct | Function::CollectSet | Function::Min | Function::Max => !from.is_nested(),
        };
        if !applies {
            self.faults.add(
                pointer,
                format!("{function} does not apply to {}, which is {}.", quoted(&source.name), type_name(from)),
            );
            return Ok(None);
        }
        let float = convert(value.clone(), from, &DataType::Float64);
        let list = |value| aggregate::array_agg(value).null_treatment(NullTreatment::IgnoreNulls);
        let aggregated = match function {
            Function::Count => aggregate::count(value),
            Function::CountDistinct => aggregate::count_distinct(as_key(value, from)),
            Function::Sum if from.is_integer() || source.is_empty => {
                aggregate::sum(convert(value, from, &WIDE_INTEGER))
            }
            Function::Sum => aggregate::sum(value),
            Function::Min => aggregate::min(value),
            Function::Max => aggregate::max(value),
            Function::Avg => aggregate::avg(float),
            Function::Stddev => aggregate::stddev(float),
            Function::Median => aggregate::median(float),
            Function::CollectList => list(value).build()?,
            Function::CollectSet => list(as_key(value, from)).distinct().build()?,
        };
        if !matches!(function, Function::CollectList | Function::CollectSet) {
            return Ok(Some((aggregated, column(&name))));
        }
        // Sorted, a list is the same under every strategy. With no values it is empty, as in Spark.
        let sorted =
            if from.is_nested() { column(&name) } else { array_sort(column(&name), lit("ASC"), lit("NULLS LAST")) };
        let empty = SingleRowListArrayBuilder::new(new_empty_array(from)).build_list_scalar();
        Ok(Some((aggregated, when(column(&name).is_null(), lit(empty)).otherwise(sorted)?.alias(&name))))
    }
}
