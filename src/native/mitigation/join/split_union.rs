//! `split_union`: joins the hot keys apart from the rest, with a salt.
//!
//! ```text
//! L join R on k   ⇒   cold(L) join cold(R) on k
//!                     union all
//!                     salted(hot(L)) join copied(hot(R)) on k, salt
//! ```
//!
//! Each hot key is salted on the side where it is larger. Its cells go where their hash sends them.

use unskew_core::{
    error::Result,
    skew::{
        Load, Side, StepLimits,
        cost::native as cost,
        join::KnownKey,
        placement::{Layout, SplitRule, most_cells},
    },
    words::counted,
};

use super::{Join, Model, grid::Cells, operator::Meeting};
use crate::native::{
    engine::plan,
    mitigation::{
        Offer, Proposal, propose,
        wiring::{Wiring, pick},
    },
};

const SMALLEST_HOT: f64 = 0.25;
const MAX_HOT_KEYS: usize = 256;
/// Smaller cells collide more evenly, and copy more.
const CELLS_PER_EVEN_SHARE: [f64; 4] = [1.0, 4.0, 16.0, 64.0];

/// The hot branch: how each key is cut, and what that gives each partition.
struct Branch {
    layouts: Vec<Layout>,
    loads: Vec<Load>,
}

fn branch(model: &Model, hot: &[KnownKey], salts: impl Fn(&KnownKey) -> usize) -> Result<Branch> {
    let mut branch = Branch { layouts: Vec::new(), loads: vec![Load::default(); model.profile.partitions] };
    for key in hot {
        let split_rule = match key.split_rule {
            SplitRule::Both => SplitRule::Split(Side::right_if(key.load.right > key.load.left)),
            other => other,
        };
        let partitions = model
            .salted_partitions(std::slice::from_ref(key), salts(key).clamp(1, most_cells(key.load, split_rule)))?;
        let layout = Layout::equal_cells(key.load, split_rule, 0..partitions.len());
        layout.loads(key.load).for_each(|(salt, load)| branch.loads[partitions[salt]] += load);
        branch.layouts.push(layout);
    }
    Ok(branch)
}

pub fn offer<'a>(join: &'a Join, model: &'a Model, terms: &StepLimits) -> Offer<'a> {
    // With no hot key, the heaviest stands in, so that asking for the strategy still runs it.
    let hot = &model.keys[..model.heavier_than(SMALLEST_HOT).len().clamp(1, MAX_HOT_KEYS).min(model.keys.len())];
    let cold_loads = model.plain(terms.partitions, hot.len());
    let mut options = Vec::new();
    for cells in CELLS_PER_EVEN_SHARE.into_iter().take(if terms.salts.is_some() { 1 } else { usize::MAX }) {
        let salts =
            |key: &KnownKey| terms.salts.unwrap_or((key.load.total() / model.even_share() * cells).ceil() as usize);
        let branch = branch(model, hot, salts).map_err(|error| error.detail)?;
        let mut loads = cold_loads.clone();
        loads.iter_mut().zip(&branch.loads).for_each(|(load, hot)| *load += *hot);
        options.push((model.forecast(&loads), branch));
    }
    let longest = |option: &(unskew_core::skew::Forecast, Branch)| option.0.longest(terms.partitions);
    let (forecast, hot_branch) =
        options.into_iter().min_by(|a, b| longest(a).total_cmp(&longest(b))).ok_or("no salt count was tried")?;

    let salts = hot_branch.layouts.iter().map(Layout::cells).max().unwrap_or(1);
    let method = format!(
        "joins {} apart from the rest, over up to {}, and copies {}",
        counted(hot.len() as u64, "hot key"),
        counted(salts as u64, "salt"),
        counted(forecast.copied_rows as u64, "row"),
    );
    let build = move |wiring: &mut Wiring| {
        let set = model.profile.key_set(hot.iter().map(|key| key.position))?;
        let part = |side: Side, is_hot| pick(join.read(side)?, &join.sides[side].keys, &set, is_hot);
        let stage = wiring.stage("cold keys", wiring.partitions);
        let cold = join.joining().shuffled(
            wiring,
            stage,
            [part(Side::Left, false)?, part(Side::Right, false)?],
            Meeting::ByKey,
            &cold_loads,
        )?;

        let stage = wiring.stage("hot keys", wiring.partitions);
        let cells = Cells { join, model, keys: hot, layouts: &hot_branch.layouts };
        let numbers: Vec<u32> = (0..salts as u32).collect();
        let salted = |side| cells.salt(wiring, stage, side, part(side, true)?, &numbers);
        let hot = cells.joining().shuffled(
            wiring,
            stage,
            [salted(Side::Left)?, salted(Side::Right)?],
            Meeting::ByKeyAndSalt,
            &hot_branch.loads,
        )?;
        plan::union(vec![cold, hot])
    };
    Ok(Proposal { salts: Some(salts), ..propose(forecast, terms, cost::SPLIT_UNION, method, build) })
}
