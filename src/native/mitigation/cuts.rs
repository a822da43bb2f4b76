//! Chooses where to cut an order into ranges of equal work, from a sample of its rows.

use datafusion::arrow::array::RecordBatch;
use itertools::Itertools;
use unskew_core::error::Result;

use crate::native::engine::{operators::cut::Ranges, order::Order};

pub struct Cuts {
    pub ranges: Ranges,
    /// The sample's rows in each range.
    pub members: Vec<Vec<usize>>,
}

impl Cuts {
    /// The ranges are of `keys` and then `within`. Rows that tie in those stay together.
    pub fn choose(
        sample: &RecordBatch,
        keys: &Order,
        within: &Order,
        work: impl Fn(usize) -> f64,
        most: usize,
    ) -> Result<Self> {
        let order = keys.then(within);
        let (rows, key_rows) = (order.rows(sample)?, keys.rows(sample)?);
        let sorted = (0..rows.num_rows()).sorted_unstable_by_key(|&row| rows.row(row)).collect_vec();
        let mut cuts = Self { ranges: Ranges { order, ..Ranges::default() }, members: vec![Vec::new()] };
        let (mut unplaced, mut in_range) = (sorted.iter().map(|&row| work(row)).sum::<f64>(), 0.0);
        for tied in sorted.chunk_by(|&a, &b| rows.row(a) == rows.row(b)) {
            let (own, left) = (tied.iter().map(|&row| work(row)).sum::<f64>(), most + 1 - cuts.members.len());
            if in_range > 0.0 && left > 1 && in_range + own / 2.0 > unplaced / left as f64 {
                cuts.ranges.starts.push(rows.row(tied[0]).data().into());
                cuts.ranges.keys.push(key_rows.row(tied[0]).data().into());
                cuts.members.push(Vec::new());
                unplaced -= std::mem::take(&mut in_range);
            }
            in_range += own;
            cuts.members[cuts.ranges.count() - 1].extend(tied);
        }
        Ok(cuts)
    }

    /// A figure for each partition, given a range's number and its rows in the sample.
    pub fn by_partition(&self, partitions: usize, figure: impl Fn(usize, &[usize]) -> f64) -> Vec<f64> {
        let figures = self.members.iter().enumerate().map(|(range, rows)| figure(range, rows));
        figures.pad_using(partitions, |_| 0.0).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::{ArrayRef, Int64Array};

    use super::*;

    #[test]
    fn ties_stay_together_and_the_other_rows_share_what_is_left() {
        let values: ArrayRef = Arc::new(Int64Array::from_iter_values((0..60).map(|_| 0).chain(1..=30)));
        let sample = RecordBatch::try_from_iter([("v", values)]).unwrap();
        let by_value = Order::ascending(&["v".to_owned()]);
        let cuts = Cuts::choose(&sample, &by_value, &Order::default(), |_| 1.0, 4).unwrap();
        assert_eq!(cuts.by_partition(4, |_, rows| rows.len() as f64), [60.0, 10.0, 10.0, 10.0]);
    }
}
