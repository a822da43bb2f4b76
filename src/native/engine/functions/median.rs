//! An exact median whose work is done before the merge.
//!
//! DataFusion's median hands all of a group's values to the last task, which then does all the
//! work. Here each task sorts its values and counts each one; the merge only runs binary searches
//! over those sorted runs.

use std::sync::{Arc, LazyLock};

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, ListArray},
        buffer::{OffsetBuffer, ScalarBuffer},
        datatypes::{DataType, Field, FieldRef, Float64Type, Int64Type},
    },
    common::{Result, not_impl_err},
    logical_expr::{
        Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature, Volatility,
        function::{AccumulatorArgs, StateFieldsArgs},
    },
};

use super::keys::{sortable, with_one_nan};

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
        not_impl_err!("merged_median is for grouped rows only")
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::<Groups>::default())
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let list = |part| Field::new(format!("{}[{part}]", args.name), DataType::new_list(DataType::Int64, true), true);
        Ok(vec![Arc::new(list("values")), Arc::new(list("ranks"))])
    }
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

    /// All its values as one run.
    fn merged(mut self) -> Run {
        self.sort();
        match self.sorted.len() {
            1 => self.sorted.remove(0),
            _ => Run::new(itertools::kmerge(self.sorted.iter().map(Run::counted))),
        }
    }

    fn median(mut self) -> Option<f64> {
        self.sort();
        let count = self.at_most(i64::MAX);
        (count > 0).then(|| match count % 2 {
            1 => self.select(count / 2 + 1),
            _ => self.select(count / 2).midpoint(self.select(count / 2 + 1)),
        })
    }
}

/// DataFusion's adapter for one accumulator to a group would copy every run on its way in.
#[derive(Default)]
struct Groups(Vec<Runs>);

impl GroupsAccumulator for Groups {
    fn update_batch(
        &mut self,
        arguments: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        self.0.resize_with(total, Runs::default);
        for (row, (value, &group)) in arguments[0].as_primitive::<Float64Type>().iter().zip(groups).enumerate() {
            let passes = filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row));
            self.0[group]
                .unsorted
                .extend(value.filter(|_| passes).map(|value| sortable(with_one_nan(value).to_bits() as i64)));
        }
        Ok(())
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        let runs: Vec<Run> = emit.take_needed(&mut self.0).into_iter().map(Runs::merged).collect();
        let list = |part: fn(&Run) -> &ScalarBuffer<i64>| {
            let values = Int64Array::from(runs.iter().map(|run| &part(run)[..]).collect::<Vec<_>>().concat());
            let offsets = OffsetBuffer::from_lengths(runs.iter().map(|run| run.values.len()));
            Arc::new(ListArray::new(
                Arc::new(Field::new_list_field(DataType::Int64, true)),
                offsets,
                Arc::new(values),
                None,
            )) as ArrayRef
        };
        Ok(vec![list(|run| &run.values), list(|run| &run.ranks)])
    }

    fn convert_to_state(&self, arguments: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let (mut own, rows) = (Self::default(), arguments[0].len());
        own.update_batch(arguments, &(0..rows).collect::<Vec<_>>(), filter, rows)?;
        own.state(EmitTo::All)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        self.0.resize_with(total, Runs::default);
        for (row, &group) in groups.iter().enumerate() {
            let [values, ranks] = [0, 1]
                .map(|part| states[part].as_list::<i32>().value(row).as_primitive::<Int64Type>().values().clone());
            self.0[group].sorted.push(Run { values, ranks });
        }
        Ok(())
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        Ok(Arc::new(emit.take_needed(&mut self.0).into_iter().map(Runs::median).collect::<Float64Array>()))
    }

    fn size(&self) -> usize {
        let values = |group: &Runs| {
            group.unsorted.capacity() + group.sorted.iter().map(|run| run.values.len() * 2).sum::<usize>()
        };
        self.0.iter().map(|group| size_of::<Runs>() + values(group) * size_of::<i64>()).sum()
    }
}
