//! An exact percentile that keeps only the values near its answer.
//!
//! `bracketed_percentile(value, low, high, …)` counts the values up to `low` and from `high`, which are the
//! same throughout a group. It fails if the answer is not between them, and is never wrong.

use std::{
    cmp::Ordering,
    sync::{Arc, LazyLock},
};

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array, LargeBinaryArray},
        datatypes::{DataType, Field, FieldRef, Float64Type},
    },
    common::{Result, exec_datafusion_err, not_impl_err},
    logical_expr::{
        Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature, Volatility,
        function::{AccumulatorArgs, StateFieldsArgs},
    },
};

use super::{Fraction, fraction_in, values::floats};
use crate::native::engine::functions::keys::with_one_nan;

pub static BRACKETED: LazyLock<Arc<AggregateUDF>> =
    LazyLock::new(|| Arc::new(Bracketed(Signature::variadic_any(Volatility::Immutable)).into()));

#[derive(Debug, PartialEq, Eq, Hash)]
struct Bracketed(Signature);

impl AggregateUDFImpl for Bracketed {
    fn name(&self) -> &str {
        "bracketed_percentile"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        not_impl_err!("bracketed_percentile is for grouped rows only")
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(Groups { fraction: fraction_in(&call.exprs[3..])?, groups: Vec::new() }))
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![Arc::new(Field::new(format!("{}[state]", call.name), DataType::LargeBinary, true))])
    }
}

#[derive(Default)]
struct Bracket {
    edges: [f64; 2],
    /// The values below the low edge, on it, on the high edge, and above it.
    counts: [usize; 4],
    inside: Vec<f64>,
}

impl Bracket {
    fn add(&mut self, value: f64, edges: [f64; 2]) {
        self.edges = edges;
        match edges.map(|edge| value.total_cmp(&edge)) {
            [Ordering::Greater, Ordering::Less] => self.inside.push(value),
            [Ordering::Less, _] => self.counts[0] += 1,
            [Ordering::Equal, _] => self.counts[1] += 1,
            [_, high] => self.counts[2 + usize::from(high.is_gt())] += 1,
        }
    }

    fn len(&self) -> usize {
        self.counts.iter().sum::<usize>() + self.inside.len()
    }

    /// Nothing, if it has seen no value and so no edges.
    fn write(self) -> Option<Vec<u8>> {
        let numbers = self.edges.into_iter().chain(self.counts.map(|count| count as f64));
        (self.len() > 0).then(|| numbers.chain(self.inside).flat_map(f64::to_le_bytes).collect())
    }

    fn merge(&mut self, state: &[u8]) {
        let mut numbers = floats(state);
        self.edges.iter_mut().zip(&mut numbers).for_each(|(edge, number)| *edge = number);
        self.counts.iter_mut().zip(&mut numbers).for_each(|(count, number)| *count += number as usize);
        self.inside.extend(numbers);
    }

    fn at(&mut self, place: usize) -> Option<f64> {
        let Some(inside) = place.checked_sub(self.counts[0])?.checked_sub(self.counts[1]) else {
            return Some(self.edges[0]);
        };
        match inside.checked_sub(self.inside.len()) {
            None => Some(*self.inside.select_nth_unstable_by(inside, f64::total_cmp).1),
            Some(beyond) => (beyond < self.counts[2]).then_some(self.edges[1]),
        }
    }

    fn percentile(mut self, fraction: Fraction) -> Result<Option<f64>> {
        let count = self.len();
        let value = fraction.among(count, |place| {
            Some((self.at(place)?, if place + 1 < count { Some(self.at(place + 1)?) } else { None }))
        });
        let missed = || {
            exec_datafusion_err!(
                "A percentile lies far from where a sample put it. Run the job with the strategy none."
            )
        };
        (count > 0).then(|| value.ok_or_else(missed)).transpose()
    }
}

struct Groups {
    fraction: Fraction,
    groups: Vec<Bracket>,
}

impl GroupsAccumulator for Groups {
    fn update_batch(
        &mut self,
        arguments: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        self.groups.resize_with(total, Bracket::default);
        let [values, lows, highs] = [0, 1, 2].map(|index| arguments[index].as_primitive::<Float64Type>());
        for (row, (value, &group)) in values.iter().zip(groups).enumerate() {
            if let Some(value) = value.filter(|_| filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row)))
            {
                self.groups[group].add(with_one_nan(value), [lows.value(row), highs.value(row)]);
            }
        }
        Ok(())
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![Arc::new(
            emit.take_needed(&mut self.groups).into_iter().map(Bracket::write).collect::<LargeBinaryArray>(),
        )])
    }

    fn convert_to_state(&self, arguments: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let (mut own, rows) = (Self { groups: Vec::new(), ..*self }, arguments[0].len());
        own.update_batch(arguments, &(0..rows).collect::<Vec<_>>(), filter, rows)?;
        own.state(EmitTo::All)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        self.groups.resize_with(total, Bracket::default);
        for (state, &group) in states[0].as_binary::<i64>().iter().zip(groups) {
            self.groups[group].merge(state.unwrap_or_default());
        }
        Ok(())
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        let values = emit.take_needed(&mut self.groups).into_iter().map(|group| group.percentile(self.fraction));
        Ok(Arc::new(values.collect::<Result<Float64Array>>()?))
    }

    fn size(&self) -> usize {
        self.groups.iter().map(|group| size_of::<Bracket>() + group.inside.capacity() * size_of::<f64>()).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_answer_is_exact_or_refused_wherever_the_bracket_lies() {
        let values = [1.0, 2.0, 2.0, 3.0, 4.0, 4.0, 9.0, f64::NAN];
        for (edges, median) in [
            ([2.0, 9.0], Some(3.5)),
            ([3.0, 4.0], Some(3.5)),
            ([f64::NEG_INFINITY, f64::NAN], Some(3.5)),
            ([4.0, 9.0], None),
            ([1.0, 3.0], None),
        ] {
            let mut whole = Bracket::default();
            for part in values.chunks(3) {
                let mut own = Bracket::default();
                part.iter().for_each(|&value| own.add(value, edges));
                whole.merge(&own.write().unwrap());
            }
            assert_eq!(whole.percentile(Fraction::HALF).ok().flatten(), median, "{edges:?}");
        }
    }
}
