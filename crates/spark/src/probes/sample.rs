//! Nominates the keys that may be hot, from a sample of each task's rows.

use unskew_core::{error::Result, skew::report::keys::Key};

use super::{
    Probes,
    keys::{self, id_of},
};
use crate::{session::Row, stats::InputSql};

/// A task's first so many rows are all drawn, of the next so many every second, and so on.
const FULLY_DRAWN: u64 = 4096;
const MAX_NOMINEES: usize = 2000;
/// In `monotonically_increasing_id()`, below the task's number.
const ROW_BITS: u32 = 33;

#[derive(Clone)]
pub struct SampledKey {
    pub id: u64,
    pub key: Key,
    pub hash: i32,
    pub estimate: u64,
    pub draws: u64,
    pub scans: usize,
}

#[derive(Default)]
pub struct Sample {
    /// Most frequent first.
    pub keys: Vec<SampledKey>,
    pub rows: u64,
    pub longest_stride: u64,
    pub scans: usize,
    pub is_truncated: bool,
}

impl Sample {
    /// The keys that were drawn often enough to tell that they repeat.
    pub fn nominees(&self) -> impl Iterator<Item = &SampledKey> {
        self.keys.iter().filter(|key| key.draws > 1 || self.longest_stride == 1)
    }

    /// Whether it has drawn every row, and lists every key.
    pub fn is_complete(&self) -> bool {
        self.longest_stride <= 1 && !self.is_truncated
    }

    /// A guess at the number of distinct keys. Few are likely if even the rarest of the sample came often.
    pub fn likely_keys(&self) -> u64 {
        if self.is_truncated {
            return self.keys.last().filter(|key| key.draws >= 4).map_or(self.rows, |key| self.rows / key.estimate * 2);
        }
        self.keys.len() as u64 + self.keys.iter().filter(|key| key.draws == 1).map(|key| key.estimate).sum::<u64>()
    }
}

impl Probes<'_> {
    pub(super) async fn sample(&self, rows: &InputSql) -> Result<Sample> {
        let names = self.key_names();
        let seed = self.seed % (1 << 31);
        let keys = names.join(", ");
        let id = id_of(&names);
        let hash = self.hash(&names);
        let groups = self
            .run(format!(
                "SELECT {id}, {hash}, sum(_stride) AS _rows, count(*), max(_task) - min(_task) + 1, max(_stride), grouping_id(), {}
                 FROM (SELECT *, shiftright(_row, {ROW_BITS}) AS _task, (_row & {}) DIV {FULLY_DRAWN} + 1 AS _stride FROM ({}))
                 WHERE rand({seed}) * _stride < 1 GROUP BY GROUPING SETS (({keys}), ()) ORDER BY _rows DESC LIMIT {}",
                keys::encode(&names, self.types),
                (1_u64 << ROW_BITS) - 1,
                self.keyed(rows, ", monotonically_increasing_id() AS _row"),
                MAX_NOMINEES + 2
            ), |groups: &[Row]| groups.iter().map(|group| group.integer(2) as u64).max().unwrap_or(0))
            .await?;
        let mut sample = Sample { is_truncated: groups.len() > MAX_NOMINEES + 1, ..Sample::default() };
        for group in groups {
            let [id, hash, estimate, draws, scans, stride, is_total] =
                std::array::from_fn(|column| group.integer(column));
            if draws == 0 {
                continue;
            }
            if is_total > 0 {
                sample.rows = estimate as u64;
                sample.longest_stride = stride as u64;
                sample.scans = scans as usize;
            } else {
                sample.keys.push(SampledKey {
                    id: id as u64,
                    key: keys::decode(group.0.get(7..).unwrap_or_default(), self.types),
                    hash: hash as i32,
                    estimate: estimate as u64,
                    draws: draws as u64,
                    scans: scans as usize,
                });
            }
        }
        Ok(sample)
    }
}
