//! Fits a [`Summary`] to DataFusion's two kinds of accumulator. Its state is one binary column.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array, LargeBinaryArray},
        buffer::{NullBuffer, OffsetBuffer},
        datatypes::Float64Type,
    },
    common::{Result, ScalarValue, internal_datafusion_err},
    logical_expr::{Accumulator, EmitTo, GroupsAccumulator},
};

use super::{Statistic, Summary};
use crate::native::engine::{
    gather::{ROWS_AT_ONCE, outgrows_cache},
    interrupt,
};

#[derive(Debug)]
pub struct Summaries<S> {
    statistic: Statistic,
    groups: Vec<S>,
    heap_bytes: usize,
}

impl<S: Summary> Summaries<S> {
    pub fn new(statistic: Statistic, groups: usize) -> Self {
        Self { statistic, groups: std::iter::repeat_with(S::default).take(groups).collect(), heap_bytes: 0 }
    }

    #[inline]
    fn change<T>(&mut self, group: usize, change: impl FnOnce(&mut S) -> T) -> T {
        let summary = &mut self.groups[group];
        let before = summary.heap_bytes();
        let outcome = change(summary);
        self.heap_bytes = self.heap_bytes + summary.heap_bytes() - before;
        outcome
    }

    /// Applies `apply` to each row that has its values and passes `filter`.
    fn each_row(
        &mut self,
        arguments: &[ArrayRef],
        filter: Option<&BooleanArray>,
        group_of: impl Fn(usize) -> usize,
        apply: impl Fn(&mut S, f64, f64),
    ) -> Result<()> {
        // A sum also takes the states of sums, which is how it is computed in pieces.
        if let Some(states) = arguments[0].as_binary_opt::<i64>() {
            let mut states = states.iter().enumerate().filter_map(|(row, state)| Some((row, state?)));
            let merged = states.try_for_each(|(row, state)| self.change(group_of(row), |summary| summary.merge(state)));
            return merged.ok_or_else(|| internal_datafusion_err!("an aggregate's state is cut off"));
        }
        // SQL names the dependent variable first.
        let first = arguments[0].as_primitive::<Float64Type>();
        let (x, y) =
            if self.statistic.is_of_pairs() { (arguments[1].as_primitive(), Some(first)) } else { (first, None) };
        let passing = filter.map(|filter| NullBuffer::new(filter.values().clone()));
        let masks = [y.and_then(Array::nulls), passing.as_ref(), filter.and_then(Array::nulls)];
        let wanted = masks.into_iter().fold(x.nulls().cloned(), |all, mask| NullBuffer::union(all.as_ref(), mask));
        for start in (0..x.len()).step_by(ROWS_AT_ONCE) {
            let rows = start..x.len().min(start + ROWS_AT_ONCE);
            if outgrows_cache(&self.groups) {
                std::hint::black_box(rows.clone().fold(0, |all, row| all | self.groups[group_of(row)].touch()));
            }
            for row in rows.filter(|&row| wanted.as_ref().is_none_or(|wanted| wanted.is_valid(row))) {
                self.change(group_of(row), |summary| apply(summary, x.value(row), y.map_or(0.0, |y| y.value(row))));
            }
        }
        Ok(())
    }

    fn take(&mut self, emit: EmitTo) -> Vec<S> {
        let taken = emit.take_needed(&mut self.groups);
        self.heap_bytes -= taken.iter().map(S::heap_bytes).sum::<usize>();
        taken
    }
}

fn states<S: Summary>(summaries: impl IntoIterator<Item = impl std::borrow::Borrow<S>>) -> ArrayRef {
    let (mut bytes, mut offsets) = (Vec::new(), vec![0]);
    for summary in summaries {
        summary.borrow().write(&mut bytes);
        offsets.push(bytes.len() as i64);
    }
    bytes.shrink_to_fit();
    Arc::new(LargeBinaryArray::new(OffsetBuffer::new(offsets.into()), bytes.into(), None))
}

impl<S: Summary> GroupsAccumulator for Summaries<S> {
    fn update_batch(
        &mut self,
        arguments: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        self.groups.resize_with(total, S::default);
        self.each_row(arguments, filter, |row| groups[row], S::add)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        GroupsAccumulator::update_batch(self, states, groups, None, total)
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![states::<S>(self.take(emit))])
    }

    fn convert_to_state(&self, arguments: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let mut own = Self::new(self.statistic, arguments[0].len());
        own.each_row(arguments, filter, |row| row, S::add)?;
        Ok(vec![states::<S>(own.groups)])
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        Ok(match (self.take(emit), self.statistic) {
            (groups, Statistic::TotalState) => states::<S>(groups),
            (groups, statistic) => {
                Arc::new(groups.into_iter().map(|group| group.into_value(statistic)).collect::<Float64Array>())
            }
        })
    }

    fn size(&self) -> usize {
        self.groups.capacity() * size_of::<S>() + self.heap_bytes
    }
}

/// With one group.
impl<S: Summary> Accumulator for Summaries<S> {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        self.each_row(arguments, None, |_| 0, S::add)
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn retract_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        self.each_row(arguments, None, |_| 0, S::remove)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        Accumulator::update_batch(self, states)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![ScalarValue::try_from_array(&states::<S>(&self.groups), 0)?])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        // A window asks once for each row, and a percentile then goes through the whole frame.
        interrupt::check()?;
        Ok(ScalarValue::Float64(self.groups[0].finish(self.statistic)))
    }

    fn size(&self) -> usize {
        size_of::<Self>() + GroupsAccumulator::size(self)
    }
}
