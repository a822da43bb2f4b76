//! The model of Spark's adaptive execution (AQE), for the patcher and for the advice on event logs.
//!
//! It follows the rules `OptimizeSkewedJoin`, `CoalesceShufflePartitions` and `DynamicJoinSelection` of Spark 3.5 and 4.
//! Sizes are compressed shuffle bytes, unless they are said to be in memory.

use itertools::Itertools;
use unskew_core::{
    skew::{Side, join::Kind},
    words::size,
};

use crate::conf::{self, Conf, Settings};

/// A partition's size is known only roughly, so advice counts on a split only where it is this many times the threshold.
const MARGIN: f64 = 1.5;
/// Spark joins two neighbouring pieces or tasks if together they are under this many times its target.
const MERGED_PIECE_FACTOR: f64 = 1.2;
/// A piece under this share of the target is joined to its neighbour.
const SMALL_PIECE_FACTOR: f64 = 0.2;

/// One side's shuffle, as far as splitting depends on it.
#[derive(Clone, Copy, Debug)]
pub struct Shuffle {
    pub partitions: usize,
    pub median_bytes: f64,
    pub mean_bytes: f64,
    /// The mean over the partitions that are not skewed.
    pub usual_bytes: f64,
}

/// One partition of a [`Shuffle`].
#[derive(Clone, Copy, Debug)]
pub struct Partition {
    pub bytes: f64,
    /// The map tasks that wrote its rows.
    pub map_tasks: usize,
}

/// A setting that keeps Spark from splitting a partition.
pub struct Lack {
    pub name: &'static str,
    /// The value that it needs.
    pub value: String,
    /// A clause on what is wrong with its present value.
    pub reason: String,
}

/// Whether Spark may split this side's partitions, which means giving the other side's rows to each piece.
pub fn can_split(kind: Kind, side: Side) -> bool {
    !kind.preserves(side.other())
}

/// Why no setting would make Spark split this side of a join, as a clause.
pub fn obstacle(kind: Kind, side: Side, has_unshuffled_side: bool) -> Option<&'static str> {
    match kind {
        Kind::Full => Some("it does not split a full join"),
        Kind::Mark => Some("it does not split the join of a subquery under OR"),
        _ if !can_split(kind, side) => Some(
            "in this kind of join it splits only the side whose unmatched rows are kept, such as the left side of a left join",
        ),
        _ if has_unshuffled_side => Some("the other side has no shuffle of its own"),
        _ => None,
    }
}

/// `is_reused` tells whether the next operator relies on the join's partitioning.
pub fn splits_joins(conf: &Conf, is_reused: bool) -> bool {
    conf.is_on(conf::ADAPTIVE) && conf.is_on(conf::SKEW_JOIN) && (!is_reused || conf.is_on(conf::FORCE_SKEW_JOIN))
}

impl Shuffle {
    pub fn of(conf: &Conf, sizes: &[f64]) -> Self {
        let mean = |sizes: &[f64]| sizes.iter().sum::<f64>() / sizes.len().max(1) as f64;
        let median_bytes = sizes.iter().copied().sorted_by(f64::total_cmp).nth(sizes.len() / 2).unwrap_or(0.0);
        let mut shuffle = Self { partitions: sizes.len(), median_bytes, mean_bytes: mean(sizes), usual_bytes: 0.0 };
        let threshold = shuffle.threshold(conf);
        shuffle.usual_bytes = mean(&sizes.iter().copied().filter(|&size| size <= threshold).collect_vec());
        shuffle
    }

    fn threshold(&self, conf: &Conf) -> f64 {
        conf.amount(conf::SKEW_BYTES).max(self.median_bytes * conf.amount(conf::SKEW_FACTOR))
    }

    /// Why Spark cannot see that a partition is large, if it cannot. Above a number of partitions, a map task reports
    /// only the mean size of its blocks, except for those that are huge.
    pub fn hidden_size(&self, conf: &Conf, partition: Partition) -> Option<String> {
        let limit = conf.amount(conf::MAX_ACCURATE_PARTITIONS);
        let is_huge = partition.bytes / partition.map_tasks.max(1) as f64 >= conf.amount(conf::ACCURATE_BLOCK_BYTES);
        let factor = conf.amount(conf::ACCURATE_BLOCK_FACTOR);
        let stands_out = factor > 0.0 && partition.bytes >= self.median_bytes * factor;
        (self.partitions as f64 > limit && !is_huge && !stands_out).then(|| {
            format!(
                "above {limit} partitions it knows only their average size. Use at most {limit}, or start Spark with {}=5",
                conf::ACCURATE_BLOCK_FACTOR
            )
        })
    }

    /// The share of a partition that each of its pieces gets. There is one piece if Spark does not split it.
    pub fn pieces(&self, conf: &Conf, partition: Partition) -> Vec<f64> {
        if partition.bytes <= self.threshold(conf) || self.hidden_size(conf, partition).is_some() {
            return vec![1.0];
        }
        // Spark adds up whole outputs of map tasks until the next would pass the target.
        let target = conf.amount(conf::ADVISORY_BYTES).max(self.usual_bytes);
        let map_tasks = partition.map_tasks.max(1);
        let block = partition.bytes / map_tasks as f64;
        let per_piece = ((target / block) as usize).clamp(1, map_tasks);
        let mut pieces = vec![per_piece; map_tasks / per_piece];
        let rest = map_tasks % per_piece;
        let is_joined = (per_piece + rest) as f64 * block < target * MERGED_PIECE_FACTOR
            || (rest as f64 * block) < target * SMALL_PIECE_FACTOR;
        if is_joined {
            pieces[0] += rest;
        } else {
            pieces.push(rest);
        }
        pieces.into_iter().map(|blocks| blocks as f64 / map_tasks as f64).collect()
    }

    /// Whether the partition is so far above the threshold that an error in its size would not matter.
    pub fn is_surely_skewed(&self, conf: &Conf, partition: Partition) -> bool {
        partition.bytes > conf.amount(conf::SKEW_BYTES) * MARGIN
    }

    /// What must change for Spark to split a partition as finely as pays. `reused_by` names the next operator, if that
    /// relies on the join's partitioning.
    pub fn lacks(&self, conf: &Conf, partition: Partition, reused_by: Option<&str>) -> Vec<Lack> {
        let mut lacks = Vec::new();
        let mut lack = |name, value: &str, reason: String| lacks.push(Lack { name, value: value.into(), reason });
        for (name, reason) in [(conf::ADAPTIVE, "it was off"), (conf::SKEW_JOIN, "its skew join was off")] {
            if !conf.is_on(name) {
                lack(name, "true", reason.into());
            }
        }
        let threshold = self.mean_bytes.min(partition.bytes / 4.0);
        if !self.is_surely_skewed(conf, partition) {
            let [bytes, present] = [partition.bytes, conf.amount(conf::SKEW_BYTES)].map(|bytes| size(bytes as u64));
            lack(
                conf::SKEW_BYTES,
                &conf::size_below(threshold),
                format!("the task's {bytes} is not well over its threshold of {present}"),
            );
        }
        let factor = conf.amount(conf::SKEW_FACTOR);
        if partition.bytes < self.median_bytes * factor * MARGIN && factor > 2.0 {
            lack(conf::SKEW_FACTOR, "2", format!("the partition is not well over {factor} times the median"));
        }
        let piece = conf::size_below(threshold.min(self.mean_bytes / 2.0));
        if conf::amount(&piece).is_some_and(|piece| conf.amount(conf::ADVISORY_BYTES) > 2.0 * piece) {
            lack(
                conf::ADVISORY_BYTES,
                &piece,
                "the pieces that it aims for would be about as large as the partition".into(),
            );
        }
        if let Some(next) = reused_by.filter(|_| !conf.is_on(conf::FORCE_SKEW_JOIN)) {
            lack(conf::FORCE_SKEW_JOIN, "true", format!("the {next} after the join relies on its partitioning"));
        }
        lacks
    }
}

pub fn settings_for(lacks: Vec<Lack>) -> Settings {
    lacks.into_iter().map(|lack| (lack.name.into(), lack.value)).collect()
}

/// How many neighbouring partitions each task gets, given each partition's bytes over all sides. A partition that is
/// split is `None`, and is never merged.
pub fn merged_runs(conf: &Conf, sizes: &[Option<f64>], total_bytes: f64) -> Vec<usize> {
    if !conf.coalesces() {
        return vec![1; sizes.len()];
    }
    let least = conf.amount(conf::MIN_PARTITION_BYTES);
    // Where the number of cores is not known, there is taken to be one for each partition.
    let cores = Some(conf.amount(conf::PARALLELISM)).filter(|&cores| cores >= 1.0).unwrap_or(sizes.len() as f64);
    let tasks = if conf.is_on(conf::PARALLELISM_FIRST) { cores } else { 1.0 };
    let target = (total_bytes / tasks).min(conf.amount(conf::ADVISORY_BYTES)).max(least);
    let mut runs = Vec::new();
    for stretch in sizes.chunk_by(|first, second| first.is_some() && second.is_some()) {
        runs.extend(merge(&stretch.iter().map(|size| size.unwrap_or(0.0)).collect_vec(), target, least));
    }
    runs
}

/// How many tasks read a shuffle of so many bytes, if its partitions are even.
pub fn tasks_after_even_shuffle(conf: &Conf, bytes: f64) -> usize {
    merged_runs(conf, &vec![Some(bytes / conf.partitions() as f64); conf.partitions()], bytes).len()
}

/// Fills each task up to `target`. A task under `least` goes to the smaller of its neighbours.
fn merge(sizes: &[f64], target: f64, least: f64) -> Vec<usize> {
    let mut closed: Vec<(usize, f64)> = Vec::new();
    let mut open = (0, 0.0);
    for &size in sizes {
        if open.0 > 0 && open.1 + size > target {
            match closed.last_mut() {
                _ if open.1 >= least => closed.push(std::mem::take(&mut open)),
                Some(previous) if previous.1 < size => {
                    *previous = (previous.0 + open.0, previous.1 + open.1);
                    open = (0, 0.0);
                }
                _ => {}
            }
        }
        open = (open.0 + 1, open.1 + size);
    }
    match closed.last_mut() {
        Some(previous) if open.1 < least => previous.0 += open.0,
        _ => closed.push(open),
    }
    closed.into_iter().map(|(partitions, _)| partitions).collect()
}

/// Whether Spark turns a shuffle join into a broadcast of `side`, once it has seen that side's bytes in memory.
/// `filled_share` is the share of each side's partitions that have rows.
pub fn broadcasts_at_runtime(conf: &Conf, kind: Kind, side: Side, memory_bytes: f64, filled_share: [f64; 2]) -> bool {
    let threshold = if conf.knows(conf::ADAPTIVE_BROADCAST) { conf::ADAPTIVE_BROADCAST } else { conf::BROADCAST };
    // Spark keeps the shuffle if most of its tasks would end at once, for lack of rows on a side that they need.
    let needed = if matches!(kind, Kind::Left | Kind::Right | Kind::Anti) { side.other() } else { side };
    let is_mostly_empty = filled_share[needed] > 0.0 && filled_share[needed] < conf.amount(conf::NON_EMPTY_RATIO);
    conf.is_on(conf::ADAPTIVE) && !kind.preserves(side) && memory_bytes <= conf.amount(threshold) && !is_mostly_empty
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: f64 = (1 << 20) as f64;

    fn pieces(partitions: usize, settings: &[(&str, &str)]) -> usize {
        let conf = Conf(settings.iter().map(|(name, value)| ((*name).into(), (*value).into())).collect());
        let mut sizes = vec![MB; partitions];
        sizes[0] = 1000.0 * MB;
        Shuffle::of(&conf, &sizes).pieces(&conf, Partition { bytes: sizes[0], map_tasks: 50 }).len()
    }

    #[test]
    fn above_2000_partitions_only_blocks_that_spark_records_are_split() {
        assert_eq!(pieces(2000, &[]), 17);
        assert_eq!(pieces(2001, &[]), 1);
        assert_eq!(pieces(2001, &[(conf::ACCURATE_BLOCK_FACTOR, "5")]), 17);
        assert_eq!(pieces(2001, &[(conf::ACCURATE_BLOCK_BYTES, "10m")]), 17);
    }

    #[test]
    fn a_side_in_few_partitions_is_broadcast_only_under_an_outer_join() {
        let broadcasts =
            |kind, filled| broadcasts_at_runtime(&Conf::default(), kind, Side::Right, 900.0, [1.0, filled]);
        assert!(broadcasts(Kind::Inner, 0.25) && broadcasts(Kind::Left, 0.15));
        assert!(!broadcasts(Kind::Inner, 0.15) && !broadcasts(Kind::Right, 0.25));
    }
}
