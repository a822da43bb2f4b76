//! An exact median whose work is done before the merge.
//!
//! DataFusion's median hands all of a group's values to the last task, which then does all the
//! work. Here each task sorts its values and counts each one; the merge only runs binary searches
//! over those sorted runs.

use std::sync::{Arc, LazyLock};

use datafusion::{
    arrow::{
        array::{ArrayRef, AsArray, Int64Array},
        buffer::ScalarBuffer,
        datatypes::{DataType, Field, FieldRef, Float64Type, Int64Type},
    },
    common::{Result, ScalarValue, utils::SingleRowListArrayBuilder},
    logical_expr::{
        Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility,
        function::{AccumulatorArgs, StateFieldsArgs},
    },
};

pub static MERGED_MEDIAN: LazyLock<Arc<AggregateUDF>> =
    LazyLock::new(|| Arc::new(MergedMedian(Signature::exact(vec![DataType::Float64], Volatility::Immutable)).into()));

#[derive(Debug, PartialEq, Eq, Hash)]
struct MergedMedian(Signature);

impl AggregateUDFImpl for MergedMedian {
    fn name(&self) -> &str {
        "merged_median"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::<Runs>::default())
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let list = |part| Field::new(format!("{}[{part}]", args.name), DataType::new_list(DataType::Int64, true), true);
        Ok(vec![Arc::new(list("values")), Arc::new(list("ranks"))])
    }
}

/// Maps a float's bits to an integer that sorts as the float does, and back.
fn sortable(bits: i64) -> i64 {
    bits ^ (((bits >> 63) as u64) >> 1) as i64
}

/// Distinct values in order, each with how many values are at most it.
#[derive(Debug)]
struct Run {
    values: ScalarBuffer<i64>,
    ranks: ScalarBuffer<i64>,
}

impl Run {
    /// From values in order, each with its count.
    fn new(counted: impl Iterator<Item = (i64, i64)>) -> Self {
        let (mut values, mut ranks, mut rank) = (Vec::new(), Vec::new(), 0);
        for (value, count) in counted {
            rank += count;
            if values.last() == Some(&value) {
                ranks.pop();
            } else {
                values.push(value);
            }
            ranks.push(rank);
        }
        Self { values: values.into(), ranks: ranks.into() }
    }

    fn counted(&self) -> impl Iterator<Item = (i64, i64)> {
        let before = std::iter::once(&0).chain(self.ranks.iter());
        self.values.iter().zip(self.ranks.iter().zip(before)).map(|(&value, (rank, before))| (value, rank - before))
    }

    fn at_most(&self, value: i64) -> i64 {
        self.values.partition_point(|&own| own <= value).checked_sub(1).map_or(0, |last| self.ranks[last])
    }
}

#[derive(Debug, Default)]
struct Runs {
    unsorted: Vec<i64>,
    sorted: Vec<Run>,
}

impl Runs {
    fn sort(&mut self) {
        let mut values = std::mem::take(&mut self.unsorted);
        if !values.is_empty() {
            values.sort_unstable();
            self.sorted.push(Run::new(values.into_iter().map(|value| (value, 1))));
        }
    }

    fn at_most(&self, value: i64) -> i64 {
        self.sorted.iter().map(|run| run.at_most(value)).sum()
    }

    /// The value at `rank`, counted from 1.
    fn select(&self, rank: i64) -> f64 {
        let (mut low, mut high) = (i64::MIN, i64::MAX);
        while low < high {
            let middle = ((i128::from(low) + i128::from(high)) >> 1) as i64;
            if self.at_most(middle) >= rank { high = middle } else { low = middle + 1 }
        }
        f64::from_bits(sortable(low) as u64)
    }
}

impl Accumulator for Runs {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        let values = arguments[0].as_primitive::<Float64Type>().iter().flatten();
        self.unsorted.extend(values.map(|value| sortable(value.to_bits() as i64)));
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.sort();
        let run = match self.sorted.as_slice() {
            [only] => Run { values: only.values.clone(), ranks: only.ranks.clone() },
            runs => Run::new(itertools::kmerge(runs.iter().map(Run::counted))),
        };
        let list = |values| SingleRowListArrayBuilder::new(Arc::new(Int64Array::new(values, None))).build_list_scalar();
        Ok(vec![list(run.values), list(run.ranks)])
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        let buffer = |list: ArrayRef| list.as_primitive::<Int64Type>().values().clone();
        for (values, ranks) in
            states[0].as_list::<i32>().iter().flatten().zip(states[1].as_list::<i32>().iter().flatten())
        {
            self.sorted.push(Run { values: buffer(values), ranks: buffer(ranks) });
        }
        Ok(())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.sort();
        let count = self.at_most(i64::MAX);
        let median = (count > 0).then(|| match count % 2 {
            1 => self.select(count / 2 + 1),
            _ => self.select(count / 2).midpoint(self.select(count / 2 + 1)),
        });
        Ok(ScalarValue::Float64(median))
    }

    fn size(&self) -> usize {
        let sorted: usize = self.sorted.iter().map(|run| run.values.len() * 2).sum();
        size_of::<Self>() + (self.unsorted.capacity() + sorted) * size_of::<i64>()
    }
}
