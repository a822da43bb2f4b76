//! `grid`: sizes each heavy key on its own, and places its cells where there is room.
//!
//! ```text
//! L join R on k   ⇒   route(L) shuffled by salt   join   route(R) shuffled by salt   on k
//! ```
//!
//! The salt names the partition. Cold keys get the one that their hash would have chosen. Nulls,
//! keys without a match, and the keys of semi and anti joins are scattered without copies.
//!
//! Heavy keys are placed largest first, into the lightest partitions, and each cell is cut to fill the room that is
//! there. A key's cells form `a` bands of `b` cells. A left row goes to one band and is copied `b` times, and a right row
//! goes to one cell of each band. `a` and `b` are chosen to copy the fewest rows.
//!
//! A key has at most one cell in a partition, so rows are shuffled by the salt alone and joined on the key alone. The
//! engine's hash is fixed, so a salt can be chosen to land in a given partition of a stock shuffle, on Ballista too.
//!
//! A salt follows from the seed and from the row's position among its key's rows in a fixed range of a file. So a
//! retried task routes each row as before, and identical rows still spread. A hot key's rows go to their cells in runs
//! of at most a thousandth of an even share, because rows that lie together are quicker to shuffle, join and compress.

use unskew_core::{
    error::Result,
    skew::{
        Forecast, Side, StepLimits,
        cost::native as cost,
        join::{Kind, KnownKey},
        placement::{Layout, place},
    },
    words::counted,
};

use super::{
    Join, Model, SALTS,
    operator::{FLAGS, Joining, Meeting},
};
use crate::native::{
    engine::{
        operators::route::{Others, Spread},
        plan::Plan,
    },
    mitigation::{
        Offer, Proposal, propose,
        wiring::{Salting, Wiring, draws, landing_salts},
    },
};

/// Keys down to this fraction of an even share are placed. The small ones are never cut, but they
/// fill the gaps that hashing leaves.
const SMALLEST_PLACED: f64 = 1.0 / 2000.0;

pub fn offer<'a>(join: &'a Join, model: &'a Model, terms: &StepLimits) -> Offer<'a> {
    let with_bytes = model.keys.iter().rposition(|key| model.heavy_side(key).is_some()).map_or(0, |last| last + 1);
    let keys = &model.keys[..model.heavier_than(SMALLEST_PLACED).len().max(with_bytes)];
    let mut loads = model.plain(terms.partitions, keys.len());
    let base: Vec<f64> = loads.iter().map(|load| load.total()).collect();
    let mut layouts = place(&base, &keys.iter().map(|key| (key.load, key.split_rule)).collect::<Vec<_>>(), terms.salts);
    let bytes = model.spread_bytes(keys, &mut layouts);
    for (key, layout) in keys.iter().zip(&layouts) {
        layout.loads(key.load).for_each(|(partition, load)| loads[partition] += load);
    }

    let forecast = Forecast { bytes, ..model.forecast(&loads) };
    let cut: Vec<usize> = layouts.iter().map(Layout::cells).filter(|&cells| cells > 1).collect();
    let method = format!(
        "cuts {} into {}, places those and {} on the lightest partitions, and copies {}",
        counted(cut.len() as u64, "key"),
        counted(cut.iter().sum::<usize>() as u64, "cell"),
        counted((keys.len() - cut.len()) as u64, "whole key"),
        counted(forecast.copied_rows as u64, "row"),
    );
    let build = move |wiring: &mut Wiring| {
        let stage = wiring.stage("grid join", wiring.partitions);
        let landing = landing_salts(wiring.partitions)?;
        let cells = Cells { join, model, keys, layouts: &layouts };
        let salted = |side| cells.salt(wiring, stage, side, join.read(side)?, &landing);
        cells.joining().shuffled(wiring, stage, [salted(Side::Left)?, salted(Side::Right)?], Meeting::Placed, &loads)
    };
    let row_cost = if join.has_keys() { cost::GRID } else { cost::KEYLESS_GRID };
    Ok(Proposal { salts: cut.iter().max().copied().or(Some(1)), ..propose(forecast, terms, row_cost, method, build) })
}

/// Known keys and how each is cut.
pub(super) struct Cells<'a> {
    pub join: &'a Join,
    pub model: &'a Model<'a>,
    pub keys: &'a [KnownKey],
    pub layouts: &'a [Layout],
}

impl Cells<'_> {
    /// Whether a cell might wrongly find a preserved row of this key unmatched.
    fn needs_flag(&self, key: &KnownKey, layout: &Layout) -> bool {
        let kind: Kind = self.join.kind;
        key.matched && Side::BOTH.into_iter().any(|side| kind.preserves(side) && layout.splits(side.other()))
    }

    fn any_flag(&self) -> bool {
        self.keys.iter().zip(self.layouts).any(|(key, layout)| self.needs_flag(key, layout))
    }

    pub fn joining(&self) -> Joining<'_> {
        Joining { flagged: self.any_flag(), ..self.join.joining() }
    }

    /// Salts one side. `salts` holds the salt of each cell target.
    pub fn salt(&self, wiring: &Wiring, stage: usize, side: Side, input: Plan, salts: &[u32]) -> Result<Plan> {
        let spread = |(key, layout): (&KnownKey, &Layout)| Spread {
            draws: draws(layout, side, |target| salts[target]),
            run_rows: self
                .model
                .heavy_side(key)
                .map_or_else(|| layout.run_rows(key.load, side, self.model.even_share()), |_| 1),
            flagged: self.needs_flag(key, layout),
        };
        let salting = Salting {
            listed: self.model.profile.key_set(self.keys.iter().map(|key| key.position))?,
            spreads: self.keys.iter().zip(self.layouts).map(spread).collect(),
            others: Others::Hashed(salts.to_vec()),
            flag: self.any_flag().then(|| FLAGS[side].into()),
        };
        wiring.salt(stage, input, &self.join.sides[side].keys, SALTS[side], salting)
    }
}
