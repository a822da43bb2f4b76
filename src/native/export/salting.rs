//! Sizes the cells of hot join keys for Spark.
//!
//! Placing cells takes a table of salts for each key, which is no code to review. Many small cells
//! level out nearly as well, and Spark's own hash shows which size does best.

use std::sync::Arc;

use datafusion::arrow::{
    array::{ArrayRef, Int32Array, RecordBatch, UInt32Array},
    compute::take_record_batch,
};
use itertools::Itertools;

use super::unsayable;
use crate::{
    error::Result,
    skew::{
        Load,
        placement::{Freedom, best_bands, most_cells},
    },
    spark::hash::{SparkType, spark_hashes},
};

const CELLS_PER_EVEN_SHARE: [f64; 9] = [1.0, 4.0, 16.0, 64.0, 128.0, 192.0, 256.0, 320.0, 384.0];
const MOST_CELLS: usize = 100_000;

/// The pieces that a key's left rows and its right rows are split into.
pub type Pieces = [usize; 2];

pub struct HotKeys {
    pub values: RecordBatch,
    pub loads: Vec<(Load, Freedom)>,
}

impl HotKeys {
    /// `salts` overrides the number of cells.
    pub fn pieces(&self, even_share: f64, partitions: usize, salts: Option<usize>) -> Result<Vec<Pieces>> {
        let cut = |cells_per_share: f64| {
            let of_key = |&(load, freedom): &(Load, Freedom)| {
                let wanted = salts.unwrap_or((load.total() / even_share * cells_per_share).ceil() as usize);
                let cells = wanted.clamp(1, most_cells(load, freedom).min(MOST_CELLS));
                match freedom {
                    Freedom::Scatter => [load.left, load.right]
                        .map(|rows| ((cells as f64 * rows / (load.left + load.right)) as usize).max(1)),
                    _ => [best_bands(load, freedom, cells), cells / best_bands(load, freedom, cells)],
                }
            };
            self.loads.iter().map(of_key).collect_vec()
        };
        let mut best = (f64::INFINITY, Vec::new());
        for pieces in CELLS_PER_EVEN_SHARE.map(cut).into_iter().dedup() {
            let busiest = self.busiest(&pieces, partitions)?;
            if busiest < best.0 {
                best = (busiest, pieces);
            }
        }
        Ok(best.1)
    }

    /// The hot keys' rows in the busiest partition, when Spark shuffles by key and both salts.
    fn busiest(&self, pieces: &[Pieces], partitions: usize) -> Result<f64> {
        let types = self
            .values
            .columns()
            .iter()
            .map(|column| SparkType::of(column.data_type()))
            .chain([Some(SparkType::Int); 2]);
        let types: Vec<SparkType> = types.collect::<Option<_>>().ok_or_else(|| unsayable("a key of this type"))?;
        let mut rows = vec![0.0; partitions];
        for (index, (&(load, freedom), &[bands, columns])) in self.loads.iter().zip(pieces).enumerate() {
            let (left, right) = (load.left / bands as f64, load.right / columns as f64);
            let cells: Vec<(usize, usize, f64)> = if freedom == Freedom::Scatter {
                let with_output = load.total() / (load.left + load.right);
                (0..bands)
                    .map(|band| (band, 0, left * with_output))
                    .chain((0..columns).map(|column| (0, column, right * with_output)))
                    .collect()
            } else {
                let cell = left + right + load.output / (bands * columns) as f64;
                (0..bands).cartesian_product(0..columns).map(|(band, column)| (band, column, cell)).collect()
            };
            let mut keys = take_record_batch(&self.values, &UInt32Array::from_value(index as u32, cells.len()))?
                .columns()
                .to_vec();
            let salts = |of: fn(&(usize, usize, f64)) -> usize| {
                Arc::new(Int32Array::from_iter_values(cells.iter().map(|cell| of(cell) as i32))) as ArrayRef
            };
            keys.extend([salts(|cell| cell.0), salts(|cell| cell.1)]);
            for (hash, cell) in spark_hashes(&keys, &types)?.into_iter().zip(&cells) {
                rows[hash.rem_euclid(partitions as i32) as usize] += cell.2;
            }
        }
        Ok(rows.into_iter().fold(0.0, f64::max))
    }
}
