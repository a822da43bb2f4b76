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

use itertools::Itertools;
use unskew_core::skew::{Load, Side, join::Kind};

use super::{Counting, Fix, JoinSite, Offer, join::Work};
use crate::{
    conf::{self, Conf, Settings},
    stats::COMPRESSION,
};

/// A partition's bytes are estimated, so it counts as split only when it is this many times the threshold.
const MARGIN: f64 = 1.5;

fn bytes(site: &JoinSite, loads: &[Load], side: Side) -> Vec<f64> {
    let Some(weights) = &site.stats.profile.sides[side].weights else {
        return loads.iter().map(|load| site.stats.sides[side].shuffled_bytes(load.input(side))).collect();
    };
    let mut bytes = vec![0.0; loads.len()];
    weights.buckets.iter().enumerate().for_each(|(bucket, weight)| bytes[bucket % loads.len()] += weight * COMPRESSION);
    bytes
}

fn splits(site: &JoinSite, conf: &Conf) -> bool {
    conf.is_on(conf::ADAPTIVE)
        && conf.is_on(conf::SKEW_JOIN)
        && (!site.step.is_reused || conf.is_on(conf::FORCE_SKEW_JOIN))
}

/// Each task's bytes under these settings, where rows differ widely in size.
pub fn task_bytes(site: &JoinSite, conf: &Conf) -> Option<Vec<f64>> {
    let loads = site.stats.profile.is_weighed().then(|| site.model.plain(site.partitions(), 0))?;
    let [left, right] = Side::BOTH.map(|side| {
        let pieces = if splits(site, conf) { pieces(site, conf, &loads, side) } else { vec![1; loads.len()] };
        bytes(site, &loads, side).into_iter().zip(pieces).map(|(bytes, pieces)| (bytes / pieces as f64, pieces))
    });
    let tasks = left.zip(right).map(|((left, across), (right, down))| (left + right, (across * down).min(loads.len())));
    Some(tasks.flat_map(|(bytes, tasks)| std::iter::repeat_n(bytes, tasks)).collect())
}

fn median(sizes: &[f64]) -> f64 {
    sizes.iter().copied().sorted_by(f64::total_cmp).nth(sizes.len() / 2).unwrap_or(0.0)
}

fn can_split(site: &JoinSite, side: Side) -> bool {
    !site.join.kind.preserves(side.other()) && !site.stats.has_unshuffled_side
}

/// The pieces that each partition of one side is cut into.
fn pieces(site: &JoinSite, conf: &Conf, loads: &[Load], side: Side) -> Vec<usize> {
    let sizes = bytes(site, loads, side);
    let facts = &site.stats.sides[side];
    let threshold = (conf.amount(conf::SKEW_BYTES) * MARGIN).max(median(&sizes) * conf.amount(conf::SKEW_FACTOR));
    let usual = sizes.iter().filter(|&&size| size <= threshold).collect_vec();
    let target = conf.amount(conf::ADVISORY_BYTES).max(usual.iter().copied().sum::<f64>() / usual.len().max(1) as f64);
    let of_partition = |(partition, &size): (usize, &f64)| {
        if size <= threshold || !can_split(site, side) {
            return 1;
        }
        let is_here = |position: usize| site.stats.profile.buckets[position] as usize % loads.len() == partition;
        let mut keys = site.model.keys.iter().filter(|key| is_here(key.position));
        let heaviest =
            keys.clone().find(|key| site.stats.profile.heavy_bytes(key.position, side).is_some()).or(keys.next());
        let scans = heaviest.map_or(facts.scans, |key| facts.key_scans[key.position]);
        // Spark adds up whole outputs of map tasks until a piece reaches the target size.
        let scans_in_a_piece = (target * scans as f64 / size).floor().max(1.0);
        ((scans as f64 / scans_in_a_piece).ceil() as usize).max(1)
    };
    sizes.iter().enumerate().map(of_partition).collect()
}

/// The join's tasks under these settings, or `None` if they are just its partitions.
pub fn tasks(site: &JoinSite, conf: &Conf, by_key: &[Load]) -> Option<Vec<Load>> {
    let mut loads = by_key.to_vec();
    let spreads_nulls =
        conf.is_on(conf::SPREAD_NULLS) && matches!(site.join.kind, Kind::Left | Kind::Right | Kind::Full);
    let nulls = site.model.keys.iter().filter(|key| spreads_nulls && site.is_null(key)).collect_vec();
    for key in &nulls {
        loads[site.stats.profile.buckets[key.position] as usize % by_key.len()] += key.load * -1.0;
        loads.iter_mut().for_each(|load| *load += key.load * (1.0 / by_key.len() as f64));
    }
    if splits(site, conf) {
        let [left, right] = Side::BOTH.map(|side| pieces(site, conf, &loads, side));
        let cut = |(load, (left, right)): (Load, (usize, usize))| {
            // Cap the modelled splits at the partition count.
            let left = left.min(by_key.len());
            let right = right.min(by_key.len());
            let piece = Load {
                left: load.left / left as f64,
                right: load.right / right as f64,
                output: load.output / (left * right) as f64,
            };
            std::iter::repeat_n(piece, left * right)
        };
        loads = loads.into_iter().zip(left.into_iter().zip(right)).flat_map(cut).collect();
    }
    (loads.len() > by_key.len() || !nulls.is_empty()).then_some(loads)
}

/// The settings under which Spark would split the join as finely as pays, without those that are set already.
fn wanted(site: &JoinSite, by_key: &[Load]) -> Settings {
    let conf = site.context.conf;
    let mut settings = Settings::new();
    let mut turn = |name: &str, is_on: bool| {
        if conf.is_on(name) != is_on {
            settings.insert(name.into(), is_on.to_string());
        }
    };
    let heaviest = site.model.heavier_than(1.0);
    let is_outer = matches!(site.join.kind, Kind::Left | Kind::Right | Kind::Full);
    if conf.knows(conf::SPREAD_NULLS) && is_outer && heaviest.iter().any(|key| site.is_null(key)) {
        turn(conf::SPREAD_NULLS, true);
        if heaviest.iter().all(|key| site.is_null(key)) {
            return settings;
        }
    }
    turn(conf::ADAPTIVE, true);
    turn(conf::SKEW_JOIN, true);
    if site.step.is_reused {
        turn(conf::FORCE_SKEW_JOIN, true);
        // Otherwise the hot key only moves to the group-by's stage.
        turn(conf::COMBINE_ADJACENT, false);
    }
    let sides = Side::BOTH.into_iter().filter(|&side| can_split(site, side)).map(|side| bytes(site, by_key, side));
    let largest = |sizes: &Vec<f64>| sizes.iter().copied().fold(0.0, f64::max);
    let Some(sizes) = sides.max_by(|a, b| largest(a).total_cmp(&largest(b))) else { return settings };
    let mean = sizes.iter().sum::<f64>() / sizes.len() as f64;
    for (name, bytes) in [(conf::SKEW_BYTES, mean), (conf::ADVISORY_BYTES, mean / 2.0)] {
        let size = conf::size_below(bytes);
        if conf::amount(&size).is_some_and(|bytes| conf.amount(name) > 2.0 * bytes) {
            settings.insert(name.into(), size);
        }
    }
    settings
}

pub fn offer(site: &JoinSite) -> Offer {
    let by_key = site.model.plain(site.partitions(), 0);
    let settings = wanted(site, &by_key);
    let tasks = tasks(site, &site.context.conf.with(&settings), &by_key).ok_or(match site.join.kind {
        Kind::Full => "Spark does not split a full join",
        _ if site.stats.has_unshuffled_side => "a side is partitioned by the key already, and Spark then splits neither",
        _ => "Spark would split no partition: it goes by input bytes, only between map tasks, and not against a preserved side",
    })?;
    if settings.is_empty() && !site.context.is_forced {
        return Err("Spark's skew join is at work already".into());
    }
    let method = format!(
        "sets {}, so that Spark spreads the rows by itself",
        settings.iter().map(|(name, value)| format!("{name}={value}")).format(", ")
    );
    let method = if settings.is_empty() { "leaves the rows for Spark to spread, as configured".into() } else { method };
    let bytes = task_bytes(site, &site.context.conf.with(&settings));
    let fix = Fix { settings, counting: Counting::Predicted, ..Fix::default() };
    let mut proposal = site.propose(&Work { tasks, ..Work::default() }, method, fix);
    proposal.forecast.bytes = bytes;
    site.shuffling(proposal)
}
