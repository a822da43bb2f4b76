//! `adaptive`: settings under which Spark's own skew join splits the hot partition.
//!
//! ```sql
//! -- Before
//! SELECT … FROM orders o JOIN customers c ON o.customer = c.id
//! -- After
//! SET spark.sql.adaptive.skewJoin.skewedPartitionThresholdInBytes=16m;
//! SET spark.sql.adaptive.advisoryPartitionSizeInBytes=8m;
//! SELECT … FROM orders o JOIN customers c ON o.customer = c.id
//! ```
//!
//! It is always safe, since the query does not change. It helps only where Spark can split: by input bytes, between the
//! map tasks that wrote the partition, and never a side whose other side is preserved.

use itertools::{Itertools, izip};
use unskew_core::skew::{
    Load, Side,
    join::{Kind, KnownKey},
};

use super::{Counting, Fix, JoinSite, Offer, join::Work};
use crate::{
    aqe::{self, Partition, Shuffle},
    conf::{self, Conf, Settings},
    stats::COMPRESSION,
};

/// What a key adds to a compressed row, unless it is the same as in the rows before.
const KEY_BYTES: f64 = 5.0;

/// Each partition's compressed bytes.
fn bytes(site: &JoinSite, loads: &[Load], side: Side) -> Vec<f64> {
    let stats = &site.stats.sides[side];
    let mut in_memory = loads.iter().map(|load| load.input(side) * stats.row_bytes).collect_vec();
    if let Some(weights) = &site.stats.profile.sides[side].weights {
        in_memory.fill(0.0);
        weights.buckets.iter().enumerate().for_each(|(bucket, weight)| in_memory[bucket % loads.len()] += weight);
    }
    let Some(hot_row_bytes) = stats.hot_row_shuffled_bytes else {
        return in_memory.into_iter().map(|bytes| bytes * COMPRESSION).collect();
    };
    let mut of_top_key = vec![0.0_f64; loads.len()];
    for key in &site.model.keys {
        let rows = &mut of_top_key[site.stats.profile.buckets[key.position] as usize % loads.len()];
        *rows = rows.max(key.load.input(side));
    }
    let compressed = |(bytes, load, of_top_key): (f64, &Load, f64)| {
        bytes * hot_row_bytes / stats.row_bytes + (load.input(side) - of_top_key).max(0.0) * KEY_BYTES
    };
    izip!(in_memory, loads, of_top_key).map(compressed).collect()
}

/// One side's shuffle and its partitions.
fn shuffle(site: &JoinSite, conf: &Conf, loads: &[Load], side: Side) -> (Shuffle, Vec<Partition>) {
    let sizes = bytes(site, loads, side);
    let stats = &site.stats.sides[side];
    let profile = &site.stats.profile;
    let mut partitions = sizes.iter().map(|&bytes| Partition { bytes, map_tasks: stats.scans }).collect_vec();
    // A partition is written by the tasks that have its heaviest key, so that key comes last.
    let weight = |key: &&KnownKey| (profile.heavy_bytes(key.position, side).is_some(), key.load.input(side) as u64);
    for key in site.model.keys.iter().sorted_by_key(weight) {
        let partition = profile.buckets[key.position] as usize % loads.len();
        let is_most_of_it = weight(&key).0 || 2.0 * key.load.input(side) > loads[partition].input(side);
        if is_most_of_it {
            partitions[partition].map_tasks = stats.key_scans[key.position];
        }
    }
    (Shuffle::of(conf, &sizes), partitions)
}

fn obstacle(site: &JoinSite, side: Side) -> Option<&'static str> {
    aqe::obstacle(site.join.kind, side, site.stats.has_unshuffled_side)
}

/// Whether a partition that is only just over Spark's threshold counts as split.
#[derive(Clone, Copy, PartialEq)]
enum Splits {
    Likely,
    /// Advice to do nothing must hold although the bytes are estimated.
    Sure,
}

/// For each partition of one side: its bytes, and the share of them in each piece.
fn pieces(site: &JoinSite, conf: &Conf, loads: &[Load], side: Side, splits: Splits) -> Vec<(f64, Vec<f64>)> {
    let (shuffle, partitions) = shuffle(site, conf, loads, side);
    let may_split = aqe::splits_joins(conf, site.step.is_reused) && obstacle(site, side).is_none();
    let of_partition = |partition: Partition| {
        let is_split = may_split && (splits == Splits::Likely || shuffle.is_surely_skewed(conf, partition));
        let shares = if is_split { shuffle.pieces(conf, partition) } else { vec![1.0] };
        // The modelled pieces are capped at the partition count, which is the number of workers.
        let is_capped = splits == Splits::Sure && shares.len() > loads.len();
        (partition.bytes, if is_capped { vec![1.0 / loads.len() as f64; loads.len()] } else { shares })
    };
    partitions.into_iter().map(of_partition).collect()
}

/// Each task's bytes under these settings, where rows differ widely in size.
pub fn task_bytes(site: &JoinSite, conf: &Conf) -> Option<Vec<f64>> {
    let loads = site.stats.profile.is_weighed().then(|| site.model.plain(site.partitions(), 0))?;
    let [left, right] = Side::BOTH.map(|side| pieces(site, conf, &loads, side, Splits::Sure));
    let tasks = left.iter().zip(&right).flat_map(|((left_bytes, left), (right_bytes, right))| {
        let pairs = left.iter().cartesian_product(right).take(loads.len());
        pairs.map(move |(left, right)| left * left_bytes + right * right_bytes)
    });
    Some(tasks.collect())
}

/// The partitions with null keys spread over all of them, if the settings say so and there are any.
fn with_nulls_spread(site: &JoinSite, conf: &Conf, by_key: &[Load]) -> Option<Vec<Load>> {
    let is_outer = matches!(site.join.kind, Kind::Left | Kind::Right | Kind::Full);
    let nulls = site
        .model
        .keys
        .iter()
        .filter(|key| is_outer && conf.is_on(conf::SPREAD_NULLS) && site.is_null(key))
        .collect_vec();
    let mut loads = by_key.to_vec();
    for key in &nulls {
        loads[site.stats.profile.buckets[key.position] as usize % by_key.len()] += key.load * -1.0;
        loads.iter_mut().for_each(|load| *load += key.load * (1.0 / by_key.len() as f64));
    }
    (!nulls.is_empty()).then_some(loads)
}

/// The join's tasks under these settings, before small ones are merged. It is `None` if they are just its partitions.
pub fn tasks(site: &JoinSite, conf: &Conf, by_key: &[Load]) -> Option<Vec<Load>> {
    let spread = with_nulls_spread(site, conf, by_key);
    let loads = spread.as_deref().unwrap_or(by_key);
    let [left, right] = Side::BOTH.map(|side| pieces(site, conf, loads, side, Splits::Sure));
    let tasks = izip!(loads, &left, &right).flat_map(|(load, (_, left), (_, right))| {
        left.iter().cartesian_product(right).map(|(left, right)| Load {
            left: load.left * left,
            right: load.right * right,
            output: load.output * left * right,
        })
    });
    Some(tasks.collect_vec()).filter(|tasks| tasks.len() > by_key.len() || spread.is_some())
}

/// The input rows of the join's largest task, once Spark has split large partitions and merged small ones.
pub fn busiest_task_rows(site: &JoinSite, conf: &Conf, partitions: usize) -> f64 {
    let by_key = site.model.plain(partitions, 0);
    let loads = with_nulls_spread(site, conf, &by_key).unwrap_or(by_key);
    let [left, right] = Side::BOTH.map(|side| pieces(site, conf, &loads, side, Splits::Likely));
    let largest = |shares: &[f64]| shares.iter().copied().fold(0.0, f64::max);
    let mut rows = izip!(&loads, &left, &right)
        .map(|(load, left, right)| load.left * largest(&left.1) + load.right * largest(&right.1));
    let whole_sizes =
        left.iter().zip(&right).map(|(left, right)| (left.1.len() * right.1.len() == 1).then_some(left.0 + right.0));
    let total_bytes = left.iter().chain(&right).map(|(bytes, _)| bytes).sum();
    let runs = aqe::merged_runs(conf, &whole_sizes.collect_vec(), total_bytes);
    runs.into_iter().map(|run| rows.by_ref().take(run).sum()).fold(0.0, f64::max)
}

/// The side with the largest partition, of those that Spark could split if there are any.
fn heaviest_side(site: &JoinSite, by_key: &[Load]) -> (Side, Shuffle, Partition) {
    let [left, right] = Side::BOTH.map(|side| {
        let (shuffle, partitions) = shuffle(site, site.context.conf, by_key, side);
        let largest = partitions.into_iter().max_by(|a, b| a.bytes.total_cmp(&b.bytes));
        (side, shuffle, largest.unwrap_or(Partition { bytes: 0.0, map_tasks: 1 }))
    });
    let rank = |(side, _, partition): (Side, Shuffle, Partition)| (obstacle(site, side).is_none(), partition.bytes);
    if rank(right) > rank(left) { right } else { left }
}

/// The settings under which Spark would split the join as finely as pays, without those that are set already.
fn wanted(site: &JoinSite, by_key: &[Load]) -> Settings {
    let conf = site.context.conf;
    let mut settings = Settings::new();
    let heaviest = site.model.heavier_than(1.0);
    let is_outer = matches!(site.join.kind, Kind::Left | Kind::Right | Kind::Full);
    if conf.knows(conf::SPREAD_NULLS) && is_outer && heaviest.iter().any(|key| site.is_null(key)) {
        settings.extend((!conf.is_on(conf::SPREAD_NULLS)).then(|| (conf::SPREAD_NULLS.into(), "true".into())));
        if heaviest.iter().all(|key| site.is_null(key)) {
            return settings;
        }
    }
    let (_, shuffle, partition) = heaviest_side(site, by_key);
    settings.extend(aqe::settings_for(shuffle.lacks(conf, partition, site.step.is_reused.then_some("step"))));
    if site.step.is_reused && !site.step.is_reused_ungrouped && conf.is_on(conf::COMBINE_ADJACENT) {
        // Otherwise the hot key only moves to the group-by's stage.
        settings.insert(conf::COMBINE_ADJACENT.into(), "false".into());
    }
    settings
}

fn why_not_split(site: &JoinSite, by_key: &[Load]) -> String {
    let (side, shuffle, partition) = heaviest_side(site, by_key);
    let reason = obstacle(site, side).map(String::from).or_else(|| shuffle.hidden_size(site.context.conf, partition));
    let otherwise = "it splits a partition only if its input is large in bytes, comes from several map tasks, and the other side of the join is not one whose unmatched rows are kept";
    format!("Spark would split no partition: {}", reason.as_deref().unwrap_or(otherwise))
}

pub fn offer(site: &JoinSite) -> Offer {
    let by_key = site.model.plain(site.partitions(), 0);
    let settings = wanted(site, &by_key);
    let tasks = tasks(site, &site.context.conf.with(&settings), &by_key).ok_or_else(|| why_not_split(site, &by_key))?;
    if settings.is_empty() && !site.context.is_forced {
        return Err("Spark's skew join already splits it".into());
    }
    let method = format!(
        "sets {}, so that Spark spreads the rows by itself",
        settings.iter().map(|(name, value)| format!("{name}={value}")).format(", ")
    );
    let method = if settings.is_empty() { "leaves the rows for Spark to spread, as configured".into() } else { method };
    let bytes = task_bytes(site, &site.context.conf.with(&settings));
    let busiest = busiest_task_rows(site, &site.context.conf.with(&settings), site.partitions());
    let fix = Fix { settings, counting: Counting::Predicted, ..Fix::default() };
    let mut proposal = site.propose(&Work { tasks, ..Work::default() }, method, fix);
    proposal.forecast.bytes = bytes;
    proposal.forecast.busiest_task_rows = Some(busiest);
    site.shuffling(proposal)
}
