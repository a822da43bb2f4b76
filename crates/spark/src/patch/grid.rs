//! `grid`: salts only the hot keys, each on the side where it is large, or on both.
//!
//! ```sql
//! -- Before
//! SELECT … FROM orders o JOIN customers c ON o.customer = c.id
//! -- After
//! SELECT … FROM orders o JOIN (customers c
//!   CROSS JOIN LATERAL explode(IF(c.id = 42, sequence(0, 63), array(0))) AS _salts1(_salt1)) ON o.customer = c.id
//!   AND IF(o.customer = 42, pmod(hash(o.id), 64), 0) = _salt1
//! ```
//!
//! It is safe when equal keys get the same answer from the test for hot keys, and the salt depends only on the row.
//! Each pair of rows then still meets exactly once. `salting` tells how preserved rows are handled.
//!
//! Placing each piece on a chosen task would take a table of salts for each key. So the pieces are hashed as Spark
//! hashes them, which shows how many do best. A side gets at most one salt for each partition. With so few salts,
//! several can hash to one partition. So the salts start at a number other than 0 if that spreads them better.

use itertools::Itertools;
use unskew_core::{
    skew::{
        Load, Side,
        join::KnownKey,
        placement::{SplitRule, best_bands},
    },
    words::counted,
};

use super::{
    JoinSite, Listing, Offer, Proposal,
    hot::MAX_LISTED,
    salting::{self, Salts, can_salt, can_split},
};

const SMALLEST_LISTED: f64 = 0.2;
const CELLS_PER_EVEN_SHARE: [f64; 4] = [2.0, 8.0, 32.0, 128.0];
const MAX_CELLS: usize = 16_384;
/// With more cells than this for each partition, collisions even out, so no other first salt than 0 is tried.
const FEW_CELLS_PER_PARTITION: usize = 4;
const FIRST_SALT_STEP: usize = 100;
const FIRST_SALTS_TRIED: usize = 32;
/// A first salt other than 0 makes the patch harder to read, so it must promise this speed-up.
const MIN_SPEEDUP_FOR_FIRST_SALT: f64 = 1.15;

/// The number of salts on each side. They are powers of four, so that keys of about one size share a list.
fn salts_of(
    site: &JoinSite,
    key: &KnownKey,
    cells_per_share: f64,
    [saltable, splittable]: [[bool; 2]; 2],
) -> [usize; 2] {
    let load = key.load;
    let given = site.context.limits.salts;
    let cells = given
        .unwrap_or(((load.total() / site.model.even_share() * cells_per_share).ceil() as usize).clamp(2, MAX_CELLS));
    let wanted = match splittable {
        _ if site.is_null(key) => {
            Side::BOTH.map(|side| if saltable[side] && load.input(side) > 1.0 { cells } else { 1 })
        }
        [true, true] => [best_bands(load, SplitRule::Both, cells), cells / best_bands(load, SplitRule::Both, cells)],
        one => one.map(|is_split| if is_split { cells } else { 1 }),
    };
    if given.is_some() {
        return wanted;
    }
    let step = if wanted.contains(&1) { 2 } else { 1 };
    Side::BOTH.map(|side| {
        let useful = wanted[side].min(load.input(side) as usize).max(1);
        // More salts than tasks would only make more copies.
        (1 << useful.next_power_of_two().ilog2().next_multiple_of(step)).min(site.partitions())
    })
}

fn design(site: &JoinSite, hot: &[KnownKey], pieces: &[[usize; 2]], first_salt: usize) -> Option<Proposal> {
    let is_computed = matches!(site.context.listing, Listing::Computed(_));
    let shares_a_test = |key: &KnownKey| is_computed || site.is_null(key);
    let shared_salts =
        |side: Side| hot.iter().zip(pieces).filter(|(key, _)| shares_a_test(key)).map(|(_, salts)| salts[side]).max();
    // All keys with a null in them share one test, and so do all keys that the query finds by itself.
    let salts_at = |index: usize, side: Side| {
        shared_salts(side).filter(|_| shares_a_test(&hot[index])).unwrap_or(pieces[index][side])
    };
    let salts = Side::BOTH.map(|side| {
        let by_salts = (0..hot.len())
            .into_group_map_by(|&index| salts_at(index, side))
            .into_iter()
            .filter(|(salts, _)| *salts > 1);
        let list =
            |(salts, keys): (usize, Vec<usize>)| (site.hot_keys(keys.into_iter().map(|index| &hot[index])), salts);
        let lists = by_salts.sorted().rev().map(list).collect_vec();
        (!lists.is_empty()).then_some(Salts::Listed(lists))
    });
    let is_salted = salts.each_ref().map(Option::is_some);
    let unknown = Load::sum(&site.model.plain(1, site.model.keys.len()));
    let mut tasks = vec![unknown * (1.0 / site.partitions() as f64); site.partitions()];
    for (index, key) in site.model.keys.iter().enumerate() {
        let salts_on = |side: Side| is_salted[side].then(|| if index < hot.len() { salts_at(index, side) } else { 1 });
        salting::add_cells(site, &mut tasks, key, Side::BOTH.map(salts_on), first_salt);
    }
    let cut = pieces.iter().map(|[left, right]| left * right).filter(|&cells| cells > 1).collect_vec();
    let most = *cut.iter().max()?;
    let copied = site.model.forecast(&tasks).copied_rows as u64;
    let method = format!(
        "salts {} into up to {} and copies {}",
        counted(cut.len() as u64, "key"),
        counted(most as u64, "cell"),
        counted(copied, "row")
    );
    Some(Proposal { salts: Some(most), ..salting::propose(site, salts, first_salt, tasks, method) })
}

fn with_best_first_salt(site: &JoinSite, hot: &[KnownKey], pieces: &[[usize; 2]]) -> Option<Proposal> {
    let from_zero = design(site, hot, pieces, 0)?;
    let cells: usize = pieces.iter().map(|[left, right]| left * right).sum();
    // Tomorrow's collisions are known only if the patch lists the whole key. With the run's date in it, they change.
    let lists_whole_key =
        matches!(&site.context.listing, Listing::Values(columns) if columns.len() == site.types.len());
    if !lists_whole_key || cells > FEW_CELLS_PER_PARTITION * site.partitions() {
        return Some(from_zero);
    }
    let others = (1..FIRST_SALTS_TRIED).filter_map(|step| design(site, hot, pieces, step * FIRST_SALT_STEP));
    let best = others.min_by(|a, b| a.cost.total_cmp(&b.cost));
    Some(best.filter(|best| best.cost * MIN_SPEEDUP_FOR_FIRST_SALT < from_zero.cost).unwrap_or(from_zero))
}

pub fn offer(site: &JoinSite) -> Offer {
    site.can_rewrite()?;
    site.context.can_single_out(site.types)?;
    // If no key is hot, the heaviest is used, so that the strategy still runs when it is forced.
    let keys = &site.model.keys;
    let hot = &keys[..site.model.heavier_than(SMALLEST_LISTED).len().clamp(1, MAX_LISTED).min(keys.len())];
    let allowed = [can_salt, can_split].map(|can| Side::BOTH.map(|side| can(site, side).is_ok()));
    let options =
        CELLS_PER_EVEN_SHARE.map(|cells| hot.iter().map(|key| salts_of(site, key, cells, allowed)).collect_vec());
    let designs = options.iter().dedup().filter_map(|pieces| with_best_first_salt(site, hot, pieces));
    let larger = Side::right_if(hot.first().is_some_and(|key| key.load.right > key.load.left));
    let best = designs.min_by(|a, b| a.cost.total_cmp(&b.cost));
    site.shuffling(
        best.ok_or_else(|| can_split(site, larger).err().unwrap_or("no key has more than one row to spread".into()))?,
    )
}
