//! Groups with their accumulators.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{ArrayRef, AsArray, RecordBatch},
        datatypes::Schema,
    },
    common::Result,
    logical_expr::{EmitTo, GroupsAccumulator},
    physical_expr::{GroupsAccumulatorAdapter, PhysicalExprRef, aggregate::AggregateFunctionExpr},
    physical_plan::{
        ExecutionPlan,
        aggregates::{AggregateExec, AggregateMode, aggregate_expressions, evaluate_many},
    },
};
use itertools::Itertools;

use super::packed::{Groups, groups_for};

/// Does the work of `aggregate`, which is partial or final, and whose keys are columns.
pub struct Table {
    aggregate: Arc<AggregateExec>,
    arguments: Vec<Vec<PhysicalExprRef>>,
    /// Made to suit the first rows.
    groups: Option<Box<dyn Groups>>,
    accumulators: Vec<Box<dyn GroupsAccumulator>>,
    /// The group of each row of the last batch.
    pub numbers: Vec<usize>,
}

fn accumulator(function: &Arc<AggregateFunctionExpr>) -> Result<Box<dyn GroupsAccumulator>> {
    if function.groups_accumulator_supported() {
        return function.create_groups_accumulator();
    }
    let function = function.clone();
    Ok(Box::new(GroupsAccumulatorAdapter::new(move || function.create_accumulator())))
}

impl Table {
    pub fn new(aggregate: Arc<AggregateExec>) -> Result<Self> {
        let arguments =
            aggregate_expressions(aggregate.aggr_expr(), aggregate.mode(), aggregate.group_expr().expr().len())?;
        Ok(Self { aggregate, arguments, groups: None, accumulators: Vec::new(), numbers: Vec::new() })
    }

    fn is_partial(&self) -> bool {
        *self.aggregate.mode() == AggregateMode::Partial
    }

    pub fn groups(&self) -> usize {
        self.groups.as_ref().map_or(0, |groups| groups.count())
    }

    pub fn bytes(&self) -> usize {
        let states: usize = self.accumulators.iter().map(|own| own.size()).sum();
        states + self.groups.as_ref().map_or(0, |groups| groups.bytes())
    }

    pub fn add(&mut self, rows: &RecordBatch) -> Result<()> {
        let value = |expr: &PhysicalExprRef| expr.evaluate(rows)?.into_array(rows.num_rows());
        let keys: Vec<ArrayRef> = self.aggregate.group_expr().expr().iter().map(|(key, _)| value(key)).try_collect()?;
        let key_schema = || Arc::new(Schema::new(self.aggregate.schema().fields()[..keys.len()].to_vec()));
        let groups = self.groups.take().map_or_else(|| groups_for(key_schema(), &keys), Ok)?;
        self.groups.insert(groups).number(&keys, &mut self.numbers)?;
        if self.accumulators.is_empty() {
            self.accumulators = self.aggregate.aggr_expr().iter().map(accumulator).try_collect()?;
        }
        let (total, is_partial) = (self.groups(), self.is_partial());
        let inputs = evaluate_many(&self.arguments, rows)?.into_iter().zip(self.aggregate.filter_expr());
        for (accumulator, (arguments, filter)) in self.accumulators.iter_mut().zip(inputs) {
            let filter = filter.as_ref().map(value).transpose()?;
            match is_partial {
                true => accumulator.update_batch(
                    &arguments,
                    &self.numbers,
                    filter.as_ref().map(AsArray::as_boolean),
                    total,
                )?,
                false => accumulator.merge_batch(&arguments, &self.numbers, total)?,
            }
        }
        Ok(())
    }

    /// The keys, and the states or the answers. It is empty after that.
    pub fn take(&mut self) -> Result<Vec<ArrayRef>> {
        let mut columns = self.groups.as_mut().map_or(Ok(Vec::new()), |groups| groups.take())?;
        for mut accumulator in std::mem::take(&mut self.accumulators) {
            match self.is_partial() {
                true => columns.extend(accumulator.state(EmitTo::All)?),
                false => columns.push(accumulator.evaluate(EmitTo::All)?),
            }
        }
        Ok(columns)
    }

    /// Lets go of the room that it kept for the next groups.
    pub fn shrink(&mut self) {
        self.groups = None;
    }
}
