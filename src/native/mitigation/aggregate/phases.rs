//! The ways to run an aggregate, from which the strategies are put together.

use datafusion::{
    common::DFSchema,
    functions_aggregate::sum::sum_udaf,
    logical_expr::{Expr, ExprSchemable, cast, expr::AggregateFunction},
    physical_plan::aggregates::AggregateMode,
};
use unskew_core::error::Result;

use super::{Aggregate, State};
use crate::native::{
    engine::{
        functions::exact,
        plan::{self, Measure, Plan, column},
    },
    mitigation::wiring::Wiring,
};

const VALUE: &str = "distinct_value";

impl Aggregate {
    /// The engine's ordinary plan.
    pub fn ordinary(&self, wiring: &mut Wiring, rows: Plan, name: &str, partitions: usize) -> Result<Plan> {
        if let Some(value) = self.lone_distinct() {
            return self.by_value(wiring, rows, value, &self.measures, name, partitions);
        }
        let stage = wiring.stage(name, partitions);
        wiring.leave(stage, self.grouped(wiring, stage, rows, &self.source.keys, &self.measures)?)
    }

    /// Shuffles by `keys` into `stage` and aggregates there, combining first if the job allows.
    pub(super) fn grouped(
        &self,
        wiring: &Wiring,
        stage: usize,
        rows: Plan,
        keys: &[String],
        measures: &[Measure],
    ) -> Result<Plan> {
        if !self.combine {
            return Ok(plan::aggregate(
                AggregateMode::SinglePartitioned,
                wiring.shuffle(stage, rows, keys)?,
                keys,
                measures,
            )?);
        }
        let partial = plan::aggregate(AggregateMode::Partial, rows, keys, measures)?;
        Ok(plan::merge_states(&partial, wiring.shuffle(stage, partial.clone(), keys)?)?)
    }

    /// Ends `stage` by reducing each of its partitions to states, then merges those by key.
    pub(super) fn merged(
        &self,
        wiring: &mut Wiring,
        stage: usize,
        rows: Plan,
        measures: &[Measure],
        name: &str,
        partitions: usize,
    ) -> Result<Plan> {
        let keys = &self.source.keys;
        let partial = plan::aggregate(AggregateMode::Partial, rows, keys, measures)?;
        let states = wiring.leave(stage, partial.clone())?;
        let merge = wiring.stage(&format!("{name}, merged"), partitions);
        wiring.leave(merge, plan::merge_states(&partial, wiring.shuffle(merge, states, keys)?)?)
    }

    /// Salts by the value itself. Equal values meet in one partition and become one row, so a
    /// distinct measure turns into a plain one whose states merge.
    pub(super) fn by_value(
        &self,
        wiring: &mut Wiring,
        rows: Plan,
        value: &Expr,
        measures: &[Measure],
        name: &str,
        partitions: usize,
    ) -> Result<Plan> {
        let schema = DFSchema::try_from(rows.schema())?;
        let existing = plan::names(&rows).into_iter().map(|name| (column(&name), name));
        let rows = plan::project(rows, existing.chain([(value.clone(), VALUE.into())]))?;
        let (mut riders, mut outer, mut output) = (Vec::new(), Vec::new(), Vec::new());
        output.extend(self.source.keys.iter().map(|key| (column(key), key.clone())));
        for (measure, call) in measures.iter().filter_map(|measure| Some((measure, measure.call()?))) {
            let (func, argument) = match measure.state() {
                State::Distinct(_) => (call.func.clone(), VALUE),
                _ => {
                    let mut rider = call.clone();
                    // Sums that were each rounded would add up to another answer than the rows do.
                    if Some(&call.func) == exact::replacing("sum").as_ref() {
                        rider.func = exact::replacing("sum_state").unwrap_or(rider.func);
                    }
                    riders.push(Measure { expr: Expr::AggregateFunction(rider), name: measure.name.clone() });
                    (if call.func.name() == "count" { sum_udaf() } else { call.func.clone() }, measure.name.as_str())
                }
            };
            let call = AggregateFunction::new_udf(
                func,
                vec![column(argument)],
                false,
                None,
                Vec::new(),
                call.params.null_treatment,
            );
            outer.push(Measure { expr: Expr::AggregateFunction(call), name: measure.name.clone() });
            // A sum of decimal sums has a wider type than the sum itself.
            output.push((cast(column(&measure.name), measure.expr.get_type(&schema)?), measure.name.clone()));
        }
        let stage = wiring.stage(&format!("{name}, by value"), partitions);
        let pair: Vec<String> = self.source.keys.iter().cloned().chain([VALUE.into()]).collect();
        let pairs = self.grouped(wiring, stage, rows, &pair, &riders)?;
        plan::project(self.merged(wiring, stage, pairs, &outer, name, partitions)?, output)
    }
}
