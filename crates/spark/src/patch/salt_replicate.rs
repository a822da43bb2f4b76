//! `salt_replicate`: salts every row of one side, and copies all of the other for each salt. It lists no keys.
//!
//! ```sql
//! -- Before
//! SELECT … FROM orders o JOIN customers c ON o.customer = c.id
//! -- After
//! SELECT … FROM orders o JOIN (customers c
//!   CROSS JOIN LATERAL explode(sequence(0, 15)) AS _salts1(_salt1)) ON o.customer = c.id
//!   AND pmod(hash(o.id), 16) = _salt1
//! ```
//!
//! It is safe when the salt depends only on the row, since exactly one copy then has that salt. `salting` tells how
//! preserved rows are handled.

use unskew_core::{
    skew::{Load, Side},
    words::counted,
};

use super::{
    JoinSite, Offer, Proposal,
    salting::{self, Salts, can_split},
};

/// Keys lighter than this share of a partition are assumed to spread evenly, without hashing each of their salts.
const SMALLEST_HASHED: f64 = 1.0 / 20.0;

fn design(site: &JoinSite, salted: Side, salts: usize) -> Proposal {
    let hashed = site.model.heavier_than(SMALLEST_HASHED);
    let copied = salted.other();
    let rest = Load::sum(&site.model.plain(1, hashed.len()));
    let rest = rest.with_input(copied, rest.input(copied) * salts as f64);
    let mut tasks = vec![rest * (1.0 / site.partitions() as f64); site.partitions()];
    let only_salted = |side: Side| (side == salted).then_some(salts);
    hashed.iter().for_each(|key| salting::add_cells(site, &mut tasks, key, Side::BOTH.map(only_salted), 0));
    let method = format!(
        "gives each row of {} one of {} and copies {} for each",
        site.sides[salted].title,
        counted(salts as u64, "salt"),
        site.sides[copied].title
    );
    let proposal = salting::propose(site, Side::BOTH.map(|side| only_salted(side).map(Salts::All)), 0, tasks, method);
    Proposal { salts: Some(salts), copied_input: Some(copied), ..proposal }
}

pub fn offer(site: &JoinSite) -> Offer {
    site.can_rewrite()?;
    can_split(site, Side::Left).or_else(|why| can_split(site, Side::Right).map_err(|_| why))?;
    let doubling =
        std::iter::successors(Some(2), |salts| Some(salts * 2)).take_while(|&salts| salts <= site.partitions().max(2));
    let counts: Vec<usize> = site.context.limits.salts.map_or_else(|| doubling.collect(), |salts| vec![salts]);
    let sides = Side::BOTH.into_iter().filter(|&side| can_split(site, side).is_ok());
    let designs = sides.flat_map(|side| counts.iter().map(move |&salts| design(site, side, salts)));
    site.shuffling(designs.min_by(|a, b| a.cost.total_cmp(&b.cost)).ok_or("no salt count was tried")?)
}
