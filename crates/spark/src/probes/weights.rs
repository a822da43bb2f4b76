//! Sums a join side's bytes by bucket, and finds the keys that have most of them.

use unskew_core::{
    error::Result,
    skew::profile::{BUCKETS_PER_PARTITION, Weights},
};

use super::{Probes, Reading, keys, sample::SampledKey};

/// Bytes are spread about as rows are, unless the largest row is this many times the mean, and this large.
const WIDE_RATIO: f64 = 4.0;
pub(super) const WIDE_BYTES: f64 = 1024.0;
const MAX_HEAVY_KEYS: usize = 20;

impl Probes<'_> {
    /// The SQL for the bytes of a row's values of varying size, if a few rows might be far wider than the rest.
    pub(super) fn bytes_to_weigh(&self, reading: &Reading) -> Option<String> {
        let rows = &reading.counted;
        let carries_any = rows.other_columns.iter().any(|(_, kind)| kind.varies_in_size());
        let is_weighed = self.join.is_some() && carries_any && reading.may_have_wide_rows && reading.share.is_none();
        rows.varying_bytes(self.types).filter(|_| is_weighed)
    }

    /// Returns no weights and no keys where the rows are about equal in size. `row_count` is that of the reading.
    pub(super) async fn weigh(&self, reading: &Reading, row_count: u64) -> Result<(Option<Weights>, Vec<SampledKey>)> {
        let rows = &reading.counted;
        let Some(varying) = self.bytes_to_weigh(reading) else {
            return Ok((None, Vec::new()));
        };
        let names = self.key_names();
        let count = self.partitions * BUCKETS_PER_PARTITION;
        let hash = self.hash(&names);
        let sized = self.keyed(rows, &format!(", {varying} + {} AS _bytes", rows.row_bytes(Some(0.0))));
        let bucket = format!("pmod({hash}, {count})");
        let groups = self
            .run(
                format!("SELECT {bucket}, sum(_bytes), max(_bytes), count(*) FROM ({sized}) GROUP BY {bucket}"),
                |_| row_count,
            )
            .await?;
        let mut buckets = vec![0.0; count];
        for group in &groups {
            buckets[group.integer(0) as usize % count] += group.integer(1) as f64;
        }
        let total = buckets.iter().sum::<f64>();
        let widest = groups.iter().map(|group| group.integer(2)).max().unwrap_or(0);
        let mean = total / groups.iter().map(|group| group.integer(3)).sum::<i64>().max(1) as f64;
        if (widest as f64) < (WIDE_RATIO * mean).max(WIDE_BYTES) {
            return Ok((None, Vec::new()));
        }

        let mut heaviest = self
            .run(format!(
                "SELECT {}, {hash}, sum(_bytes) AS _sum, {} FROM ({sized}) WHERE _bytes > {mean:.0} GROUP BY {} ORDER BY _sum DESC LIMIT {MAX_HEAVY_KEYS}",
                keys::id_of(&names),
                keys::encode(&names, self.types),
                names.join(", ")
            ), |_| row_count)
            .await?;
        heaviest.retain(|group| group.integer(2) as f64 >= total / count as f64);
        let heavy = heaviest.iter().map(|group| (group.integer(0) as u64, group.integer(2) as f64)).collect();
        let heavy_keys = heaviest.iter().map(|group| SampledKey {
            id: group.integer(0) as u64,
            key: keys::decode(group.0.get(3..).unwrap_or_default(), self.types),
            hash: group.integer(1) as i32,
            estimate: 0,
            draws: 0,
            scans: 1,
        });
        Ok((Some(Weights { buckets, heavy }), heavy_keys.collect()))
    }
}
