//! `salt_replicate`: salts every row of the skewed side, and copies the other side for each salt.
//!
//! ```text
//! L join R on k   ⇒   (L, one of n salts) join (R × n salts) on k, salt
//! ```
//!
//! Each copy of a preserved row would come out unmatched, so the copied side's unmatched rows are
//! found by an anti join of their own. Semi and anti joins copy the right side's thinned keys.

use unskew_core::{
    error::Result,
    skew::{Forecast, Load, Side, StepLimits, cost::native as cost, join::Kind},
    words::counted,
};

use super::{
    Join, Model, SALTS,
    operator::{Joining, Meeting, thinned},
};
use crate::native::{
    engine::{
        operators::route::{Draw, Others},
        plan::{self, Plan},
    },
    mitigation::{
        Offer, Proposal, propose,
        wiring::{Salting, Wiring},
    },
};

/// Lighter keys are taken to spread evenly, without hashing each of their salts.
const SMALLEST_HASHED: f64 = 1.0 / 20.0;
const HASHED_BYTES_AT_ONCE: u64 = 1 << 20;

struct Design {
    salted: Side,
    salts: usize,
    loads: Vec<Load>,
    /// The loads of the anti join, with the copied side on the left.
    unmatched: Option<Vec<Load>>,
    forecast: Forecast,
}

impl Join {
    fn thins_right(&self) -> bool {
        self.kind.is_existence_join() && self.filter.is_none()
    }
}

pub fn offer<'a>(join: &'a Join, model: &'a Model, terms: &StepLimits) -> Offer<'a> {
    let can_salt =
        |&side: &Side| !join.kind.preserves(side.other()) || (join.filter.is_none() && !join.kind.is_existence_join());
    let mut best: Option<Design> = None;
    for salted in Side::BOTH.into_iter().filter(can_salt) {
        let doubling =
            std::iter::successors(Some(2), |salts| Some(salts * 2)).take_while(|&salts| salts <= 4 * terms.partitions);
        for salts in terms.salts.map_or_else(|| doubling.collect(), |salts| vec![salts]) {
            let design = design(join, model, salted, salts).map_err(|error| error.detail)?;
            let rank = |design: &Design| {
                (design.forecast.copied_bytes > terms.memory, design.forecast.longest(terms.partitions))
            };
            let mean = design.forecast.mean_work(terms.partitions);
            match &best {
                // More salts only add copies from here on.
                Some(best) if mean >= rank(best).1 => break,
                Some(best) if rank(best) <= rank(&design) => {}
                _ => best = Some(design),
            }
        }
    }
    let design = best.ok_or("a full join with a condition beside its keys can copy neither side")?;
    let (salts, copied) = (design.salts, design.salted.other());
    let method = format!(
        "gives each row of {} one of {} and copies {} for each, {} in all",
        join.sides[design.salted].name,
        counted(salts as u64, "salt"),
        join.sides[copied].name,
        counted(design.forecast.copied_rows as u64, "row"),
    );
    let proposal = propose(design.forecast.clone(), terms, cost::SALT_REPLICATE, method, move |wiring| {
        build(join, model, &design, wiring)
    });
    // Thinning is work too, though no partition shows it.
    let thinning = if join.thins_right() { model.total.right / terms.partitions as f64 } else { 0.0 };
    Ok(Proposal { cost: proposal.cost + thinning, salts: Some(salts), copied_input: Some(copied), ..proposal })
}

fn design(join: &Join, model: &Model, salted: Side, salts: usize) -> Result<Design> {
    let (copied, partitions) = (salted.other(), model.profile.partitions);
    let thinned_rows = |side: Side| {
        let distinct = (model.profile.sides[side].survey.distinct() * join.sides[side].scans() as u64) as f64;
        distinct.min(model.total.input(side))
    };
    let thins = join.thins_right();
    let heavy = model.heavier_than(SMALLEST_HASHED);
    let hashed = &heavy[..heavy.len().min(2 * partitions)];
    let mut rest = Load::sum(&model.plain(1, hashed.len()));
    let once = if thins { thinned_rows(copied) } else { rest.input(copied) };
    rest = rest.with_input(copied, once * salts as f64);
    let mut loads = vec![rest * (1.0 / partitions as f64); partitions];
    let widest = join.sides.iter().map(|side| side.widest).fold(8, u64::max);
    // Each key's value is copied for each of its salts.
    for keys in hashed.chunks((HASHED_BYTES_AT_ONCE / widest / salts as u64).max(1) as usize) {
        for (key, partitions) in keys.iter().zip(model.salted_partitions(keys, salts)?.chunks(salts)) {
            let cell =
                (key.load * (1.0 / salts as f64)).with_input(copied, if thins { 0.0 } else { key.load.input(copied) });
            partitions.iter().for_each(|&partition| loads[partition] += cell);
        }
    }

    let mut forecast = model.forecast(&loads);
    if thins {
        forecast.copied_rows = once * (salts - 1) as f64;
    }
    let unmatched = join.kind.preserves(copied).then(|| {
        let load = |load: Load| Load {
            left: load.input(copied),
            right: thinned_rows(salted) / partitions as f64,
            output: 0.0,
        };
        model.plain(partitions, 0).into_iter().map(load).collect::<Vec<_>>()
    });
    for (rows, load) in forecast.rows.iter_mut().zip(unmatched.iter().flatten()) {
        *rows += load.total();
        forecast.copied_rows += load.total();
    }
    Ok(Design { salted, salts, loads, unmatched, forecast })
}

fn build(join: &Join, model: &Model, design: &Design, wiring: &mut Wiring) -> Result<Plan> {
    let (copied, salts) = (design.salted.other(), design.salts as u32);
    let stage = wiring.stage("salted join", wiring.partitions);
    let salt = |side: Side| {
        let thins = side == copied && join.thins_right();
        let rows = if thins { thinned(join.sides[side].read_keys()?)? } else { join.read(side)? };
        // Heavy keys step through the salts on their own, or one that recurs at a fixed interval
        // could favour some salts.
        let listed = if side == copied { &[] } else { model.heavier_than(SMALLEST_HASHED) };
        let draw = if side == copied { Draw::all_of(salts) } else { Draw::one_of(salts) };
        let salting = Salting {
            listed: model.profile.key_set(listed.iter().map(|key| key.position))?,
            spreads: vec![draw.clone().into(); listed.len()],
            others: Others::Spread(draw.into()),
            flag: None,
        };
        wiring.salt(stage, rows, &join.sides[side].keys, SALTS[side], salting)
    };
    let joining = Joining { kind: join.kind.without_unmatched(copied), ..join.joining() };
    let matched = joining.shuffled(
        wiring,
        stage,
        [salt(Side::Left)?, salt(Side::Right)?],
        Meeting::ByKeyAndSalt,
        &design.loads,
    )?;
    let Some(loads) = &design.unmatched else { return Ok(matched) };

    let stage = wiring.stage("unmatched rows", wiring.partitions);
    wiring.mark_reread(stage);
    let anti = join.testing(copied, Kind::Anti, join.output_of(copied));
    let inputs = [anti.read(Side::Left)?, thinned(anti.sides[Side::Right].read_keys()?)?];
    let unmatched = anti.joining().shuffled(wiring, stage, inputs, Meeting::ByKey, loads)?;
    plan::union(vec![matched, join.pad(unmatched, copied)?])
}
