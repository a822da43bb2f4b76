//! Sums a join side's bytes by bucket, and finds the keys that have most of them.

use unskew_core::{
    error::Result,
    skew::profile::{BUCKETS_PER_PARTITION, Weights},
};

use super::{Probes, SampledKey, keys};
use crate::stats::InputSql;

/// Bytes are spread about as rows are, unless the largest row is this many times the mean, and this large.
const WIDE_RATIO: f64 = 4.0;
const WIDE_BYTES: f64 = 1024.0;
const MAX_HEAVY_KEYS: usize = 20;

impl Probes<'_> {
    /// Returns no weights and no keys where the rows are about equal in size.
    pub(super) async fn weigh(&self, rows: &InputSql) -> Result<(Option<Weights>, Vec<SampledKey>)> {
        let is_weighed = self.join.is_some() && rows.other_columns.iter().any(|(_, kind)| kind.varies_in_size());
        let Some(varying) = rows.varying_bytes(self.types).filter(|_| is_weighed) else {
            return Ok((None, Vec::new()));
        };
        let names = self.key_names();
        let count = self.partitions * BUCKETS_PER_PARTITION;
        let hash = self.hash(&names);
        let sized = self.keyed(rows, &format!(", {varying} + {} AS _bytes", rows.row_bytes(Some(0.0))));
        let bucket = format!("pmod({hash}, {count})");
        let groups = self
            .run(format!("SELECT {bucket}, sum(_bytes), max(_bytes), count(*) FROM ({sized}) GROUP BY {bucket}"))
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
            ))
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
