//! Rows in and out, of keys and of partitions.

use std::ops::{AddAssign, Mul};

use super::{Side, report};

/// Rows in and out, of a key or of a partition. A step with one input has only `left`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub left: f64,
    pub right: f64,
    pub output: f64,
}

impl Load {
    pub fn total(self) -> f64 {
        self.left + self.right + self.output
    }

    pub fn input(self, side: Side) -> f64 {
        [self.left, self.right][side]
    }

    pub fn sum(loads: &[Self]) -> Self {
        let mut sum = Self::default();
        loads.iter().for_each(|&load| sum += load);
        sum
    }

    /// The same load with `rows` on one side.
    pub fn with_input(self, side: Side, rows: f64) -> Self {
        if side == Side::Left { Self { left: rows, ..self } } else { Self { right: rows, ..self } }
    }
}

impl AddAssign for Load {
    fn add_assign(&mut self, other: Self) {
        *self =
            Self { left: self.left + other.left, right: self.right + other.right, output: self.output + other.output };
    }
}

impl Mul<f64> for Load {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self { left: self.left * factor, right: self.right * factor, output: self.output * factor }
    }
}

/// What a strategy is predicted to do to the partitions.
#[derive(Clone, Debug, Default)]
pub struct Forecast {
    /// Input plus output rows, copies included.
    pub rows: Vec<f64>,
    /// The values that each partition's groups hold, where those are the work and rows are not.
    pub state: Option<Vec<f64>>,
    /// The pairs that a join compares, with its input rows, where those are far more than it gives.
    pub pairs: Option<Vec<f64>>,
    /// Input bytes, where rows differ widely in size. If this is `None`, they are the same as without a fix.
    pub bytes: Option<Vec<f64>>,
    /// For a shuffle join on Spark: the input rows of its largest task, once small partitions have been merged.
    pub busiest_task_rows: Option<f64>,
    pub copied_rows: f64,
    pub copied_bytes: u64,
    pub memory_bytes: u64,
}

impl Forecast {
    pub fn imbalance(&self, workers: usize) -> f64 {
        report::imbalance(&self.rows, self.copied_rows, workers)
    }

    pub fn state_imbalance(&self, workers: usize) -> Option<f64> {
        self.state.as_ref().map(|state| report::imbalance(state, 0.0, workers))
    }

    pub fn bytes_imbalance(&self, workers: usize) -> Option<f64> {
        self.bytes.as_ref().map(|bytes| report::imbalance(bytes, 0.0, workers))
    }

    /// Whether one partition gets enough bytes beyond its share to matter.
    pub fn is_skewed_by_bytes(&self, workers: usize) -> bool {
        self.bytes.as_ref().is_some_and(|bytes| report::verdict::are_bytes_uneven(bytes, workers))
    }

    fn work(&self) -> &[f64] {
        self.state.as_ref().or(self.pairs.as_ref()).unwrap_or(&self.rows)
    }

    pub fn mean_work(&self, workers: usize) -> f64 {
        self.work().iter().sum::<f64>() / workers as f64
    }

    /// The work of the busiest of `workers`.
    pub fn longest(&self, workers: usize) -> f64 {
        self.work().iter().copied().fold(self.mean_work(workers), f64::max)
    }
}
