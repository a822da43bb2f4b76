//! Sums a join side's bytes by bucket, and finds the keys that have most of them.

use super::{Drawn, Probes, id_of, in_utc, numbers};
use crate::{
    data::keys::keys_of,
    error::Result,
    skew::profile::{BUCKETS_PER_PARTITION, Weights},
    spark::stats::InputSql,
};

/// Below this many times the mean, or this many bytes, the largest row cannot make bytes differ much from rows.
const WIDE_RATIO: f64 = 4.0;
const WIDE_BYTES: f64 = 1024.0;
const MAX_HEAVY: usize = 20;

impl Probes<'_> {
    /// Nothing where rows are about equal in size.
    pub(super) async fn weigh(&self, rows: &InputSql) -> Result<(Option<Weights>, Vec<Drawn>)> {
        let is_weighed = self.join.is_some() && rows.other_columns.iter().any(|(_, kind)| kind.varies_in_size());
        let Some(varying) = rows.varying_bytes(self.types).filter(|_| is_weighed) else {
            return Ok((None, Vec::new()));
        };
        let names = self.key_names();
        let count = self.partitions * BUCKETS_PER_PARTITION;
        let hash = self.hash(&names);
        let sized = self.keyed(rows, &format!(", {varying} + {} AS _bytes", rows.row_bytes(Some(0.0))));
        let bucket = format!("pmod({hash}, {count})");
        let batch = self
            .run(format!("SELECT {bucket}, sum(_bytes), max(_bytes), count(*) FROM ({sized}) GROUP BY {bucket}"))
            .await?;
        let [places, bytes, widest, counts] = [0, 1, 2, 3].map(|column| numbers(&batch, column));
        let bytes = bytes?;
        let mut buckets = vec![0.0; count];
        places?
            .values()
            .iter()
            .zip(bytes.values())
            .for_each(|(&place, &bytes)| buckets[place as usize % count] += bytes as f64);
        let total = buckets.iter().sum::<f64>();
        let widest = widest?.values().iter().copied().max().unwrap_or(0);
        let mean = total / counts?.values().iter().sum::<i64>().max(1) as f64;
        if (widest as f64) < (WIDE_RATIO * mean).max(WIDE_BYTES) {
            return Ok((None, Vec::new()));
        }

        let batch = self
            .run(format!(
                "SELECT {}, {hash}, sum(_bytes) AS _sum, {} FROM ({sized}) WHERE _bytes > {mean:.0} GROUP BY {} ORDER BY _sum DESC LIMIT {MAX_HEAVY}",
                id_of(&names),
                self.shown(),
                names.join(", ")
            ))
            .await?;
        let ids = numbers(&batch, 0)?;
        let hashes = numbers(&batch, 1)?;
        let sums = numbers(&batch, 2)?;
        let keys =
            keys_of(&batch.columns()[3..].iter().map(in_utc).collect::<Result<Vec<_>>>()?).into_iter().enumerate();
        let keys = keys.filter(|(row, _)| sums.value(*row) as f64 >= total / count as f64);
        let drawn = |(row, key)| Drawn {
            id: ids.value(row) as u64,
            key,
            hash: hashes.value(row) as i32,
            estimate: 0,
            draws: 0,
            scans: 1,
        };
        let heavy: Vec<Drawn> = keys.map(drawn).collect();
        let by_id = heavy.iter().zip(sums.values()).map(|(key, &bytes)| (key.id, bytes as f64)).collect();
        Ok((Some(Weights { buckets, heavy: by_id }), heavy))
    }
}
