//! `ROLLUP`, `CUBE` and `GROUPING SETS`. Plainly they run as the engine plans them, with meters added.
//!
//! ```text
//! count(distinct u) group by rollup (a, b)
//!     ⇒   (a, b, 0, u)   union all   (a, null, 1, u)   union all   (null, null, 3, u)      (two_phase)
//!         grouped by the first three like any other rows
//! ```

use datafusion::{
    arrow::datatypes::DataType,
    common::{
        ScalarValue,
        tree_node::{Transformed, TreeNode},
    },
    error::DataFusionError,
    logical_expr::lit,
    physical_expr::expressions::Column,
    physical_plan::{
        ExecutionPlan, Partitioning,
        aggregates::{AggregateExec, AggregateMode},
        repartition::RepartitionExec,
    },
};
use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::{self, StepLimits, cost::native as cost, report::Strategy},
};

use super::{Aggregate, Model, State, two_phase};
use crate::native::{
    engine::{
        operators::sketch::Partitioner,
        plan::{self, Plan, column},
        sealed::unseal,
    },
    mitigation::{Chosen, propose, wiring::Wiring},
};

const SET: &str = "grouping_set";
const MAX_SETS: usize = 64;

impl Aggregate {
    /// The same over a copy of each row for each set, if its groups hold values. A set tells which keys it has.
    pub fn expanded(&self, sets: &[Vec<bool>], id_type: &DataType) -> Result<Option<Self>> {
        let holds_values =
            self.measures.iter().any(|measure| matches!(measure.state(), State::Distinct(_) | State::Percentile));
        // No rows still give the empty set a group, and a set that is repeated has another id each time.
        if !holds_values || self.source.rows == 0 || sets.len() > MAX_SETS || !sets.iter().all_unique() {
            return Ok(None);
        }
        let keys = self.source.keys.iter().map(|key| format!("set_{key}")).chain([SET.into()]).collect_vec();
        let (rows, schema) = (self.read(&self.measures)?, self.source.key_schema()?);
        let copy = |set: &Vec<bool>| {
            let mut values = Vec::new();
            for (field, &is_in) in schema.fields().iter().zip(set) {
                values.push(if is_in {
                    column(field.name())
                } else {
                    lit(ScalarValue::try_new_null(field.data_type())?)
                });
            }
            values
                .push(lit(ScalarValue::from(set.iter().fold(0_u64, |id, &is_in| id << 1 | u64::from(!is_in)))
                    .cast_to(id_type)?));
            let own = plan::names(&rows).into_iter().map(|name| (column(&name), name));
            plan::project(self.read(&self.measures)?, values.into_iter().zip(keys.clone()).chain(own))
        };
        let mut source = self.source.replaced(plan::union(sets.iter().map(copy).try_collect()?)?, keys);
        (source.rows, source.bytes) = (source.rows * sets.len() as u64, source.bytes * sets.len() as u64);
        Ok(Some(Self {
            source,
            measures: self.measures.clone(),
            combine: self.combine,
            is_of_sets: true,
            states: None,
        }))
    }
}

/// `planned` is the engine's plan, over a sealed input. `model` is of the `expanded` aggregate if there is one,
/// and else of the finest set. The columns are called `output`.
pub fn choose<'a>(
    planned: Plan,
    output: Vec<String>,
    expanded: Option<&'a Aggregate>,
    model: &'a Model,
    wanted: Strategy,
    terms: &StepLimits,
) -> Result<Chosen<'a>> {
    let build = move |wiring: &mut Wiring| {
        let stage = wiring.stage("grouping sets", wiring.partitions);
        let metered = planned.transform_up(|node| {
            let is_last_phase = node
                .downcast_ref::<AggregateExec>()
                .is_some_and(|aggregate| *aggregate.mode() != AggregateMode::Partial);
            if !is_last_phase {
                return Ok(Transformed::no(node));
            }
            let input = node.children()[0].clone();
            let together: Vec<String> =
                match input.downcast_ref::<RepartitionExec>().map(|shuffle| &shuffle.properties().partitioning) {
                    Some(Partitioning::Hash(keys, _)) => {
                        keys.iter().filter_map(|key| Some(key.downcast_ref::<Column>()?.name().to_owned())).collect()
                    }
                    _ => Vec::new(),
                };
            let is_as_planned = wiring.engine.partitioner == Partitioner::Engine && !wiring.engine.resources.is_local();
            let entered = match together.is_empty() || is_as_planned {
                true => wiring.enter(stage, input, &together, None),
                false => wiring.shuffle(stage, input.children()[0].clone(), &together),
            };
            let entered = entered.map_err(|error| DataFusionError::External(error.into()))?;
            Ok(Transformed::yes(datafusion::physical_plan::replace_children_if_necessary(node, vec![entered])?))
        })?;
        plan::rename(wiring.leave(stage, unseal(metered.data)?)?, &output)
    };
    let method = if expanded.is_some() {
        "runs the engine's own plan"
    } else {
        "runs the engine's own plan (the prediction is for the finest set)"
    };
    let plain = propose(model.plain(terms.partitions, 0), terms, cost::PLAIN, method.into(), build);
    let split = expanded
        .ok_or_else(|| "it is for distinct measures and percentiles, in up to 64 different sets".into())
        .and_then(|own| two_phase::offer(own, model, terms));
    skew::choose(wanted, vec![(Strategy::None, Ok(plain)), (Strategy::TwoPhase, split)], &model.situation(), terms)
}
