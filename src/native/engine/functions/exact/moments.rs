//! Sums, means, variances and regressions, from exact sums of powers. They are rounded once, at the end.

use super::{
    Statistic, Summary,
    number::{Exact, Sum},
};

/// With one sum it has Σx; with two, Σx² as well; with five, also Σy, Σy² and Σxy.
#[derive(Debug)]
pub struct Moments<const SUMS: usize> {
    rows: i64,
    /// Of x and of y: how many are +∞ or NaN, and how many are −∞ or NaN. Mostly there are none.
    not_finite: Option<Box<[[i64; 2]; 2]>>,
    sums: [Sum; SUMS],
}

impl<const SUMS: usize> Default for Moments<SUMS> {
    fn default() -> Self {
        Self { rows: 0, not_finite: None, sums: std::array::from_fn(|_| Sum::default()) }
    }
}

impl<const SUMS: usize> Moments<SUMS> {
    /// `weight` is 1, or -1 to take the row out again.
    #[inline(always)]
    fn count(&mut self, mut values: [f64; 2], weight: i64) {
        self.rows += weight;
        if !values.iter().all(|value| value.is_finite()) {
            values = self.count_not_finite(values, weight);
        }
        let ([x, y], sign) = (values, weight as f64);
        for (index, sum) in self.sums.iter_mut().enumerate() {
            match index {
                0 => sum.add(sign * x),
                1 => sum.add_product(sign * x, x),
                2 => sum.add(sign * y),
                3 => sum.add_product(sign * y, y),
                _ => sum.add_product(sign * x, y),
            }
        }
    }

    /// Gives the values with 0 in place of those.
    #[cold]
    fn count_not_finite(&mut self, mut values: [f64; 2], weight: i64) -> [f64; 2] {
        for (variable, value) in values.iter_mut().enumerate().filter(|(_, value)| !value.is_finite()) {
            let [above, below] = &mut self.not_finite.get_or_insert_default()[variable];
            *above += if *value == f64::NEG_INFINITY { 0 } else { weight };
            *below += if *value == f64::INFINITY { 0 } else { weight };
            *value = 0.0;
        }
        values
    }

    /// What a variable's values add up to, if any of them is not finite.
    fn beyond_finite(&self, variable: usize) -> Option<f64> {
        match self.not_finite.as_ref()?[variable] {
            [0, 0] => None,
            [_, 0] => Some(f64::INFINITY),
            [0, _] => Some(f64::NEG_INFINITY),
            _ => Some(f64::NAN),
        }
    }
}

impl<const SUMS: usize> Summary for Moments<SUMS> {
    #[inline]
    fn add(&mut self, x: f64, y: f64) {
        self.count([x, y], 1);
    }

    fn remove(&mut self, x: f64, y: f64) {
        self.count([x, y], -1);
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.rows.to_le_bytes());
        self.sums.iter().for_each(|sum| sum.write(out));
        self.not_finite
            .iter()
            .flat_map(|counts| counts.as_flattened())
            .for_each(|count| out.extend(count.to_le_bytes()));
    }

    fn merge(&mut self, bytes: &[u8]) -> Option<()> {
        let (rows, mut bytes) = bytes.split_first_chunk()?;
        self.rows += i64::from_le_bytes(*rows);
        self.sums.iter_mut().try_for_each(|sum| sum.merge(&mut bytes))?;
        for (index, &count) in bytes.as_chunks().0.iter().enumerate() {
            *self.not_finite.get_or_insert_default().as_flattened_mut().get_mut(index)? += i64::from_le_bytes(count);
        }
        Some(())
    }

    #[inline]
    fn heap_bytes(&self) -> usize {
        self.sums.iter().map(Sum::heap_bytes).sum()
    }

    #[inline]
    fn touch(&self) -> usize {
        self.rows as usize | self.sums.iter().fold(0, |all, sum| all | sum.touch())
    }

    fn finish(&mut self, statistic: Statistic) -> Option<f64> {
        use Statistic::*;
        let is_of_sample = matches!(statistic, Var | Stddev | CovarSamp);
        if self.rows <= i64::from(is_of_sample) {
            return None;
        }
        let (rows, sum) = (Exact::from(self.rows), |index: usize| self.sums[index].value());
        // The rows times the sum of the products of two variables' deviations.
        let spread = |first, second, products| &rows * &sum(products) - &sum(first) * &sum(second);
        let (xx, yy, xy) = (|| spread(0, 0, 1), || spread(2, 2, 3), || spread(0, 2, 4));
        let pairs = || &rows * &Exact::from(self.rows - i64::from(is_of_sample));
        match statistic {
            Total => self.beyond_finite(0).or_else(|| sum(0).over(&1.into())),
            Avg | RegrAvgx => self.beyond_finite(0).or_else(|| sum(0).over(&rows)),
            RegrAvgy => self.beyond_finite(1).or_else(|| sum(2).over(&rows)),
            _ if (0..2).any(|variable| self.beyond_finite(variable).is_some()) => Some(f64::NAN),
            Var | VarPop => xx().over(&pairs()),
            Stddev | StddevPop => xx().root_over(&pairs()),
            CovarSamp | CovarPop => xy().over(&pairs()),
            Corr => {
                (&xy() * &xy()).root_over(&(&xx() * &yy())).map(|size| if xy().is_negative() { -size } else { size })
            }
            RegrSxx => xx().over(&rows),
            RegrSyy => yy().over(&rows),
            RegrSxy => xy().over(&rows),
            RegrSlope => xy().over(&xx()),
            RegrIntercept => (&sum(2) * &xx() - &sum(0) * &xy()).over(&(&rows * &xx())),
            // A level line fits values that do not vary.
            RegrR2 => xx().over(&xx()).and((&xy() * &xy()).over(&(&xx() * &yy())).or(Some(1.0))),
            TotalState | Percentile(_) => None,
        }
    }
}
