//! `broadcast`: gives the small side to every task, so that nothing is shuffled by key.
//!
//! ```sql
//! -- Before
//! SELECT … FROM orders o JOIN customers c ON o.customer = c.id
//! -- After
//! SELECT /*+ BROADCAST(c) */ … FROM orders o JOIN customers c ON o.customer = c.id
//! ```
//!
//! The hint never changes the answer. It is offered while the side is within `broadcast_limit`. Spark broadcasts no
//! preserved side, and a hint cannot name every side. Such a join is rewritten as `split_union` rewrites its hot keys,
//! and is safe when that is.

use unskew_core::{
    skew::{Load, Side},
    words,
};

use super::{Counting, Edit, Fix, JoinSite, Offer, Proposal, join::Work, split_union};

/// The large side's tasks are assumed to be even, except for the output of keys that explode.
pub(super) fn work(site: &JoinSite, small: Side) -> Work {
    let model = site.model;
    let partitions = site.partitions();
    let mut rest = model.total.with_input(small, 0.0);
    let mut unshuffled = vec![Load::default(); partitions];
    for key in model.exploding() {
        let scans = site.stats.sides[small.other()].key_scans[key.position].clamp(1, partitions);
        unshuffled[..scans].iter_mut().for_each(|load| load.output += key.load.output / scans as f64);
        rest.output -= key.load.output;
    }
    unshuffled.iter_mut().for_each(|load| *load += rest * (1.0 / partitions as f64));
    Work { unshuffled, broadcast_rows: model.total.input(small), ..Work::default() }
}

/// A fix that changes nothing, and counts the large side's rows by the task that reads them.
pub fn counted(site: &JoinSite, small: Side) -> Fix {
    Fix {
        counting: Counting::ScanTasks(site.sides[small.other()].select("spark_partition_id()", None)),
        ..Fix::default()
    }
}

pub fn offer(site: &JoinSite) -> Offer {
    let bytes = |side: Side| (site.model.total.input(side) * site.stats.sides[side].row_bytes) as u64;
    let small = Side::right_if(site.join.kind.is_existence_join() || bytes(Side::Right) <= bytes(Side::Left));
    let limit = site.context.limits.broadcast_limit;
    let name = &site.sides[small].title;
    let size = words::size(bytes(small));
    if limit == 0 {
        return Err("broadcast_limit is 0".into());
    }
    if bytes(small) > limit {
        return Err(format!("{name} is about {size}; the limit is {}", words::size(limit)));
    }
    let mut work = work(site, small);
    let edit = match site.hint_name(small) {
        Ok(alias) if !site.join.kind.preserves(small) => Edit::Hint(format!("BROADCAST({alias})")),
        _ => {
            if site.join.kind.preserves(small) {
                let large = small.other();
                let survey = &site.stats.profile.sides[small.other()].survey;
                work.rescanned_rows = site.rescan(small) + 2.0 * site.rescan(large);
                work.repartitioned_rows =
                    survey.rows().min(survey.distinct() * site.stats.sides[large].scans as u64) as f64;
            }
            Edit::Split(split_union::all_keys(site, small)?)
        }
    };
    let rows = words::counted(site.model.total.input(small) as u64, "row");
    let shuffled = if work.repartitioned_rows > 0.0 { "only the other side's distinct keys" } else { "nothing by key" };
    let method = format!(
        "gives {name} ({rows}, about {size}) to every task that reads {} and shuffles {shuffled}",
        site.sides[small.other()].title
    );
    Ok(Proposal {
        copied_input: Some(small),
        ..site.propose(&work, method, Fix { edit: Some(edit), ..counted(site, small) })
    })
}
