//! The statistics that need every value: percentiles, and any over distinct values.

use std::collections::VecDeque;

use datafusion::common::{Result, ScalarValue, plan_datafusion_err};
use hashbrown::HashMap;

use super::{Statistic, Summary, moments::Moments};
use crate::native::engine::functions::keys::with_one_nan;

/// The fraction that a user wrote, such as 95 / 100, which the float only comes near.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fraction {
    above: u128,
    below: u128,
}

impl Fraction {
    pub const HALF: Self = Self { above: 1, below: 2 };

    /// `None` unless it is from 0 to 1.
    fn of(number: f64) -> Option<Self> {
        let shortest = number.abs().to_string();
        let (whole, places) = shortest.split_once('.').unwrap_or((&shortest, ""));
        let places = &places[..places.len().min(20)];
        let fraction =
            Self { above: format!("{whole}{places}").parse().ok()?, below: 10_u128.pow(places.len() as u32) };
        (0.0..=1.0).contains(&number).then_some(fraction)
    }

    fn complement(self) -> Self {
        Self { above: self.below - self.above, ..self }
    }

    /// `arguments` are those after a percentile's value: none for a median, or its fraction and whether that is from the top.
    pub fn of_arguments(arguments: &[Option<&ScalarValue>]) -> Result<Self> {
        let fraction = match arguments.first() {
            None => Some(Self::HALF),
            Some(Some(ScalarValue::Float64(Some(number)))) => Self::of(*number),
            _ => None,
        };
        let fraction = fraction.ok_or_else(|| plan_datafusion_err!("A percentile must be a constant from 0 to 1"))?;
        Ok(if arguments.get(1) == Some(&Some(&true.into())) { fraction.complement() } else { fraction })
    }

    pub fn as_float(self) -> f64 {
        self.above as f64 / self.below as f64
    }

    /// The value this far through `count` values. `around` gives the one at a place in their order, and the next.
    pub(super) fn among(self, count: usize, around: impl FnOnce(usize) -> Option<(f64, Option<f64>)>) -> Option<f64> {
        let position = self.above * count.checked_sub(1)? as u128;
        let (low, high) = around((position / self.below) as usize)?;
        let weight = (position % self.below) as f64 / self.below as f64;
        Some(match high {
            Some(high) if weight == 0.5 => low.midpoint(high),
            Some(high) if weight > 0.0 && (high - low).is_finite() => low + (high - low) * weight,
            Some(high) if weight > 0.0 => low * (1.0 - weight) + high * weight,
            _ => low,
        })
    }

    /// The value this far through `values`, which it reorders.
    fn through(self, values: &mut [f64]) -> Option<f64> {
        self.among(values.len(), |place| {
            let (_, &mut low, higher) = values.select_nth_unstable_by(place, f64::total_cmp);
            Some((low, higher.iter().copied().min_by(f64::total_cmp)))
        })
    }
}

pub(super) fn floats(bytes: &[u8]) -> impl Iterator<Item = f64> {
    bytes.as_chunks().0.iter().map(|&bytes| f64::from_le_bytes(bytes))
}

#[derive(Debug, Default)]
pub struct All(VecDeque<f64>);

impl Summary for All {
    #[inline]
    fn add(&mut self, x: f64, _: f64) {
        self.0.push_back(with_one_nan(x));
    }

    /// Rows leave a frame in the order in which they entered it.
    fn remove(&mut self, _: f64, _: f64) {
        self.0.pop_front();
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.reserve(self.0.len() * size_of::<f64>());
        self.0.iter().for_each(|value| out.extend(value.to_le_bytes()));
    }

    fn merge(&mut self, bytes: &[u8]) -> Option<()> {
        self.0.extend(floats(bytes));
        Some(())
    }

    #[inline]
    fn heap_bytes(&self) -> usize {
        self.0.capacity() * size_of::<f64>()
    }

    fn finish(&mut self, statistic: Statistic) -> Option<f64> {
        Self(self.0.clone()).into_value(statistic)
    }

    fn into_value(mut self, statistic: Statistic) -> Option<f64> {
        let Statistic::Percentile(fraction) = statistic else { return None };
        fraction.through(self.0.make_contiguous())
    }
}

/// How often each value's bits occur.
#[derive(Debug, Default)]
pub struct Distinct(HashMap<u64, u64>);

impl Distinct {
    fn values(&self) -> impl Iterator<Item = f64> {
        self.0.keys().map(|&bits| f64::from_bits(bits))
    }
}

impl Summary for Distinct {
    fn add(&mut self, x: f64, _: f64) {
        *self.0.entry(with_one_nan(x + 0.0).to_bits()).or_default() += 1;
    }

    fn remove(&mut self, x: f64, _: f64) {
        self.0.entry(with_one_nan(x + 0.0).to_bits()).and_replace_entry_with(|_, count| (count > 1).then(|| count - 1));
    }

    fn write(&self, out: &mut Vec<u8>) {
        self.values().for_each(|value| out.extend(value.to_le_bytes()));
    }

    fn merge(&mut self, bytes: &[u8]) -> Option<()> {
        floats(bytes).for_each(|value| self.add(value, 0.0));
        Some(())
    }

    fn heap_bytes(&self) -> usize {
        self.0.allocation_size()
    }

    fn finish(&mut self, statistic: Statistic) -> Option<f64> {
        if let Statistic::Percentile(_) = statistic {
            return All(self.values().collect()).into_value(statistic);
        }
        let mut moments = Moments::<2>::default();
        self.values().for_each(|value| moments.add(value, 0.0));
        moments.finish(statistic)
    }
}
