//! The join with its text as it is: under the user's settings (`none`), over more partitions (`repartition`), or with
//! the hint `shuffle_hash`.
//!
//! ```sql
//! -- Before
//! SELECT … FROM orders o JOIN customers c ON o.customer = c.id
//! -- After
//! SELECT /*+ SHUFFLE_HASH(c) */ … FROM orders o JOIN customers c ON o.customer = c.id
//! ```
//!
//! None of these can change the answer. The hint spares the sort of both sides. It levels nothing, but adaptive
//! execution still splits the join. A hash join cannot spill, so it is offered only where each task's table is small.

use unskew_core::{
    skew::{Baseline, Load, Side, Situation, more_partitions},
    words::{self, times},
};

use super::{Counting, Edit, Fix, JoinSite, Offer, Proposal, adaptive, broadcast, join::Work};
use crate::{
    aqe,
    conf::{self, Conf},
};

/// The side that Spark broadcasts: by the user's hint, by its statistics, or once it has seen the size.
pub fn broadcast_side(site: &JoinSite) -> Option<Side> {
    let hints = site.editor.names.hints(site.step.select);
    let is_hinted = |side: Side| {
        let Some(factor) = site.factors_of(side).only() else { return false };
        let alias = site.editor.aliases[factor].trim_matches('`').to_lowercase();
        let calls = hints.split(')').filter_map(|call| call.split_once('('));
        let mut listed = calls.filter(|(name, _)| name.contains("broadcast") || name.contains("mapjoin"));
        listed.any(|(_, names)| names.split(',').any(|name| name.trim().trim_matches('`') == alias))
    };
    let bytes = |side: Side| site.model.total.input(side) * site.stats.sides[side].row_bytes;
    let conf = site.context.conf;
    let filled_share = || {
        let loads = site.model.plain(site.partitions(), 0);
        Side::BOTH.map(|side| loads.iter().filter(|load| load.input(side) >= 0.5).count() as f64 / loads.len() as f64)
    };
    // Without Spark's plan, a side that is small here is taken to be small in Spark's statistics too.
    let is_small = |side: Side| {
        !site.stats.has_plan && bytes(side) <= conf.amount(conf::BROADCAST)
            || aqe::broadcasts_at_runtime(conf, site.join.kind, side, bytes(side), filled_share())
    };
    let possible = || [Side::Right, Side::Left].into_iter().filter(|&side| !site.join.kind.preserves(side));
    let unhinted = site.stats.broadcast.or_else(|| possible().find(|&side| is_small(side)));
    possible().find(|&side| is_hinted(side)).or(unhinted.filter(|_| !site.editor.has_join_hints()))
}

/// A shuffle join's tasks under these settings, and how they can be known.
pub fn tasks(site: &JoinSite, conf: &Conf, partitions: usize) -> (Vec<Load>, Counting) {
    let by_key = site.model.plain(partitions, 0);
    match adaptive::tasks(site, conf, &by_key) {
        Some(tasks) => (tasks, Counting::Predicted),
        None => (by_key, Counting::Profiled),
    }
}

pub fn as_written(site: &JoinSite) -> (Proposal, Situation) {
    let conf = site.context.conf;
    let partitions = site.partitions();
    let mut situation = Situation { baseline: Baseline::SPARK, ..site.model.situation() };
    let method = "leaves the text and the settings as they are".to_owned();
    let small = if site.join.is_not_in { Some(Side::Right) } else { broadcast_side(site) };
    if let Some(small) = small {
        let proposal = site.propose(&broadcast::work(site, small), method, broadcast::counted(site, small));
        if site.join.is_not_in {
            situation.leave_alone = Some("One null among the values of NOT IN decides every row, so Spark gives them all to every task (NOT EXISTS can be shuffled)".into());
        } else if proposal.forecast.imbalance(partitions) <= Baseline::SPARK.even {
            situation.leave_alone =
                Some(format!("Spark broadcasts {}, so nothing is shuffled by key", site.sides[small].title));
        }
        return (Proposal { copied_input: Some(small), ..proposal }, situation);
    }

    let (tasks, counting) = tasks(site, conf, partitions);
    let is_split = matches!(counting, Counting::Predicted);
    let row_bytes = site.stats.sides.iter().map(|side| side.shuffled_bytes(1.0)).fold(0.0, f64::max);
    let largest_bytes = tasks.iter().map(|load| load.total() * row_bytes).fold(0.0, f64::max);
    let mut proposal = site.propose(&Work { tasks, ..Work::default() }, method, Fix { counting, ..Fix::default() });
    proposal.forecast.bytes = adaptive::task_bytes(site, conf);
    proposal.forecast.busiest_task_rows = Some(adaptive::busiest_task_rows(site, conf, partitions));
    let imbalance = proposal.forecast.imbalance(partitions);
    situation.leave_alone = match &situation.heaviest {
        Some((_, culprit)) if is_split && imbalance <= Baseline::SPARK.even => Some(format!(
            "{culprit}, but Spark's adaptive execution already spreads it, and the busiest task is predicted to get {} an even share",
            times(imbalance)
        )),
        _ => coalesced_anyway(conf, largest_bytes).filter(|_| imbalance > Baseline::SPARK.even),
    };
    (proposal, situation)
}

/// A join without an equality, in which each task of the larger side meets all of the smaller.
pub fn nested_loop(site: &JoinSite) -> (Proposal, Situation) {
    let total = site.model.total;
    let mut unshuffled = vec![Load::default(); site.partitions()];
    let small = Side::right_if(total.right <= total.left);
    let tasks = site.stats.sides[small.other()].scans.clamp(1, site.partitions());
    unshuffled[..tasks].fill(total.with_input(small, 0.0) * (1.0 / tasks as f64));
    let work = Work { unshuffled, broadcast_rows: total.input(small), ..Work::default() };
    let proposal = site.propose(&work, "leaves the text as it is".into(), Fix::default());
    (proposal, Situation { baseline: Baseline::SPARK, ..site.model.situation() })
}

/// The reason why no fix can help, if adaptive execution merges partitions into tasks larger than the busiest of them.
pub fn coalesced_anyway(conf: &Conf, largest_bytes: f64) -> Option<String> {
    let least = conf.amount(conf::MIN_PARTITION_BYTES);
    (conf.coalesces() && largest_bytes < least).then(|| {
        format!(
            "The input is too small for skew to matter: the busiest partition is about {}, and Spark merges partitions up to {}",
            words::size(largest_bytes as u64),
            words::size(least as u64)
        )
    })
}

pub fn repartitioned(site: &JoinSite) -> Offer {
    let (best, method) =
        more_partitions(&site.context.limits, |count| site.model.forecast(&site.model.plain(count, 0)))?;
    let (tasks, counting) = tasks(site, site.context.conf, best.rows.len());
    let settings = [(site.context.conf.partitions_name().into(), best.rows.len().to_string())].into();
    site.shuffling(site.propose(
        &Work { tasks, ..Work::default() },
        method,
        Fix { settings, counting, ..Fix::default() },
    ))
}

pub fn hashed(site: &JoinSite) -> Offer {
    let (tasks, counting) = tasks(site, site.context.conf, site.partitions());
    let side = site.hash_side(&tasks, |side| site.hint_name(side).is_ok())?;
    let edit = Some(Edit::Hint(format!("SHUFFLE_HASH({})", site.hint_name(side)?)));
    let method = format!("builds hash tables of {} in place of sorting both sides", site.sides[side].title);
    let work = Work { tasks, hashed: Some(side), ..Work::default() };
    site.shuffling(site.propose(&work, method, Fix { edit, counting, ..Fix::default() }))
}
