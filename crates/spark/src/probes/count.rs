//! Counts an input's rows by partition, and by key for the nominees and for some keys that are drawn by their hash.

use std::collections::HashMap;

use unskew_core::{
    error::Result,
    skew::profile::{BUCKETS_PER_PARTITION, Survey, surely_drawn_above},
};

use super::{
    Probes, Reading,
    keys::{id_of, ids_in},
    sample::{Sample, SampledKey},
};
use crate::session::Row;

const KEYS_DRAWN_BY_HASH: u64 = 16_384;
const MAX_COUNTS: usize = 400_000;

pub struct Counted {
    pub survey: Survey,
    /// The rows of at least the keys that were asked for.
    pub rows_by_id: HashMap<u64, u64>,
    /// The most rows in one bucket that belong to no key that was asked for.
    pub most_unnamed_rows: u64,
    /// The most bytes in one row's values of varying size, if that was measured.
    pub widest: Option<u64>,
}

/// The rows of one bucket, and of one key in it if that has an id.
struct Group {
    bucket: usize,
    id: Option<u64>,
    has_null: bool,
    rows: u64,
}

impl Probes<'_> {
    /// The groups, the number of leading zero bits that a drawn key's id has, and the widest row's bytes.
    async fn count_groups(
        &self,
        reading: &Reading,
        likely_keys: [u64; 2],
        ids: &[u64],
    ) -> Result<(Vec<Group>, u32, u64)> {
        let buckets = self.partitions * BUCKETS_PER_PARTITION;
        let names = self.key_names();
        let bytes = self.bytes_to_weigh(reading).unwrap_or("0L".into());
        let (mut groups, mut level) = (Vec::new(), 0);
        for keys in likely_keys {
            level = keys.div_ceil(KEYS_DRAWN_BY_HASH).next_power_of_two().ilog2();
            let is_drawn =
                if level == 0 { "true".into() } else { format!("shiftrightunsigned(_id, {}) = 0", 64 - level) };
            let query = format!(
                "SELECT _bucket, _counted, _null, count(*), max(_bytes) FROM (
                   SELECT _bucket, IF({is_drawn} OR {}, _id, NULL) AS _counted, _id & 1 AS _null, _bytes
                   FROM (SELECT pmod({}, {buckets}) AS _bucket, {} AS _id, _bytes FROM ({})))
                 GROUP BY _bucket, _counted, _null LIMIT {MAX_COUNTS}",
                ids_in("_id", ids),
                self.hash(&names),
                id_of(&names),
                self.keyed(&reading.counted, &format!(", {bytes} AS _bytes"))
            );
            groups = self.run(query, |groups| groups.iter().map(|group| group.integer(3) as u64).sum()).await?;
            if groups.len() < MAX_COUNTS {
                break;
            }
        }
        let group = |group: &Row| Group {
            bucket: group.integer(0) as usize % buckets,
            id: group.optional_integer(1).map(|id| id as u64),
            has_null: group.integer(2) == 1,
            rows: group.integer(3) as u64,
        };
        let widest = groups.iter().map(|group| group.integer(4) as u64).max().unwrap_or(0);
        Ok((groups.iter().map(group).collect(), level, widest))
    }

    /// `ids` are sorted. A sample's counts are scaled up to the whole input.
    pub(super) async fn count(&self, reading: &Reading, sample: Option<&Sample>, ids: &[u64]) -> Result<Counted> {
        let buckets = self.partitions * BUCKETS_PER_PARTITION;
        let scaled = |rows: u64| (rows as f64 / reading.share.unwrap_or(1.0)).round() as u64;
        let own_sample = sample.filter(|_| reading.nominates_from_counted);
        let (groups, level, widest) = match own_sample.filter(|sample| sample.is_complete()) {
            Some(sample) => {
                let group = |key: &SampledKey| Group {
                    bucket: self.bucket(key.hash),
                    id: Some(key.id),
                    has_null: key.id & 1 == 1,
                    rows: key.estimate,
                };
                (sample.keys.iter().map(group).collect(), 0, None)
            }
            None => {
                // A guess that is too low gives too many groups, and the next one is tried.
                let likely_keys = match sample {
                    Some(sample) if reading.nominates_from_counted => [sample.likely_keys(), sample.rows],
                    Some(sample) => [sample.likely_keys(), sample.rows.max(reading.expected_rows) * 16],
                    None => [reading.expected_rows, reading.expected_rows * 256],
                };
                let (groups, level, widest) = self.count_groups(reading, likely_keys, ids).await?;
                (groups, level, Some(widest))
            }
        };
        let mut survey = Survey { bucket_rows: vec![0; buckets], level, ..Survey::default() };
        let mut unnamed_rows = vec![0; buckets];
        let mut rows_by_id: HashMap<u64, u64> = HashMap::new();
        for Group { bucket, id, has_null, rows } in groups {
            let rows = scaled(rows);
            survey.bucket_rows[bucket] += rows;
            survey.null_rows += if has_null { rows } else { 0 };
            unnamed_rows[bucket] += if id.is_some_and(|id| ids.binary_search(&id).is_ok()) { 0 } else { rows };
            id.into_iter().for_each(|id| *rows_by_id.entry(id).or_default() += rows);
        }
        survey.counted =
            rows_by_id.iter().map(|(&id, &rows)| (id, rows)).filter(|(id, _)| *id <= u64::MAX >> level).collect();
        let most_unnamed_rows = unnamed_rows.into_iter().max().unwrap_or(0);
        survey.complete_above = own_sample.map_or(most_unnamed_rows, |sample| {
            let first_left_out = sample.keys.last().filter(|_| sample.is_truncated).map_or(0, |key| key.estimate);
            scaled(if sample.longest_stride <= 1 {
                first_left_out
            } else {
                surely_drawn_above(first_left_out, sample.longest_stride)
            })
        });
        Ok(Counted { survey, rows_by_id, most_unnamed_rows, widest })
    }
}
