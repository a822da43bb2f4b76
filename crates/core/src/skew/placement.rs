//! Pours heavy keys into partitions until all are level.
//!
//! Cells of equal size, hashed to partitions, collide and leave gaps. Here the largest key goes
//! first, into the lightest partitions, and each of its cells is cut to fill the room there. A key
//! gets at most one cell in a partition, so the operator after the shuffle needs no salt.

use std::{cmp::Reverse, collections::BinaryHeap};

use super::{Load, Side};

/// The first level that is tried is this much above a perfectly even one. The slack saves copies.
const FIRST_SLACK: f64 = 0.005;

/// Rows are routed in runs. This is a run's load as a share of a partition's, and a cell may be off by a run or two.
const RUN_SHARE: f64 = 0.001;
const LONGEST_RUN: f64 = 1024.0;

/// How a key may be cut without changing the answer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SplitRule {
    /// Its rows need not meet: both sides scatter, and nothing is copied.
    Scatter,
    /// Either side may be split, with the other copied to match.
    Both,
    /// Only this side may be split.
    Split(Side),
    Whole,
}

/// A part of a key: where it goes, and its share of the key's output.
#[derive(Clone, Copy, Debug)]
pub struct Cell {
    pub target: usize,
    pub share: f64,
}

/// A left row goes to one band and is copied to each of its cells. A right row is copied to each
/// band, and goes to one cell of it. So every pair meets exactly once.
#[derive(Clone, Debug)]
pub struct Layout {
    pub bands: Vec<Vec<Cell>>,
    /// Each row of either side goes to one cell instead.
    pub scattered: bool,
}

pub fn share_of(band: &[Cell]) -> f64 {
    band.iter().map(|cell| cell.share).sum()
}

impl Layout {
    /// Deals `cells` into the number of bands that copies least.
    pub fn new(load: Load, split_rule: SplitRule, cells: Vec<Cell>) -> Self {
        let count = best_bands(load, split_rule, cells.len());
        let bands = (0..count).map(|band| cells.iter().skip(band).step_by(count).copied().collect()).collect();
        Self { bands, scattered: split_rule == SplitRule::Scatter }
    }

    pub fn equal_cells(load: Load, split_rule: SplitRule, targets: impl ExactSizeIterator<Item = usize>) -> Self {
        let share = 1.0 / targets.len() as f64;
        Self::new(load, split_rule, targets.map(|target| Cell { target, share }).collect())
    }

    pub fn cells(&self) -> usize {
        self.bands.iter().map(Vec::len).sum()
    }

    /// Whether a cell can hold only some of this side's rows.
    pub fn splits(&self, side: Side) -> bool {
        let is_split = if side == Side::Left { self.bands.len() > 1 } else { self.cells() > self.bands.len() };
        is_split || (self.scattered && self.cells() > 1)
    }

    /// How many rows of one side of `key` may go to a cell together.
    pub fn run_rows(&self, key: Load, side: Side, even_share: f64) -> u32 {
        let is_copied = !self.scattered && self.splits(side.other());
        let load_per_row = 1.0 + key.output / key.input(side).max(1.0);
        if is_copied { 1 } else { (even_share * RUN_SHARE / load_per_row).clamp(1.0, LONGEST_RUN) as u32 }
    }

    /// What each cell gets of a key's load.
    pub fn loads(&self, key: Load) -> impl Iterator<Item = (usize, Load)> {
        self.bands.iter().flat_map(move |band| {
            let width = share_of(band);
            band.iter().map(move |cell| {
                let (left, right) = if self.scattered { (cell.share, cell.share) } else { (width, cell.share / width) };
                (cell.target, Load { left: key.left * left, right: key.right * right, output: key.output * cell.share })
            })
        })
    }
}

/// The input rows of a key that is cut into `cells` in `bands`.
fn input_with_copies(load: Load, cells: usize, bands: usize) -> f64 {
    load.left * cells as f64 / bands as f64 + load.right * bands as f64
}

pub fn best_bands(load: Load, split_rule: SplitRule, cells: usize) -> usize {
    match split_rule {
        SplitRule::Split(Side::Left) => cells,
        SplitRule::Both => {
            let ideal = (load.left * cells as f64 / load.right).sqrt();
            let [fewer, more] = [ideal.floor(), ideal.ceil()].map(|bands| (bands as usize).clamp(1, cells));
            if input_with_copies(load, cells, fewer) <= input_with_copies(load, cells, more) { fewer } else { more }
        }
        _ => 1,
    }
}

/// The most cells that a key can be cut into, since no cell can hold less than a row.
pub fn most_cells(load: Load, split_rule: SplitRule) -> usize {
    let most = match split_rule {
        SplitRule::Scatter => load.left.max(load.right),
        SplitRule::Both => load.left * load.right,
        SplitRule::Split(side) => load.input(side),
        SplitRule::Whole => 1.0,
    };
    (most as usize).max(1)
}

/// Lays out `keys`, heaviest first, over partitions that already carry `base`. With `cells`, a
/// key that needs cutting is cut into that many equal ones.
pub fn place(base: &[f64], keys: &[(Load, SplitRule)], cells: Option<usize>) -> Vec<Layout> {
    let total = base.iter().sum::<f64>() + keys.iter().map(|(load, _)| load.total()).sum::<f64>();
    let even = base.iter().copied().fold(total / base.len() as f64, f64::max);
    let mut slack = FIRST_SLACK;
    loop {
        // Copies take room too, and how many there are depends on the level.
        if let Some(layouts) = fill_to(even * (1.0 + slack), base, keys, cells) {
            return layouts;
        }
        slack *= 1.3;
    }
}

fn fill_to(level: f64, base: &[f64], keys: &[(Load, SplitRule)], cells: Option<usize>) -> Option<Vec<Layout>> {
    // The bits of a float that is not negative sort as it does.
    let entry = |load: f64, partition: usize| Reverse((load.to_bits(), partition));
    let mut loads = base.to_vec();
    let mut lightest: BinaryHeap<_> =
        loads.iter().enumerate().map(|(partition, &load)| entry(load, partition)).collect();
    let mut layouts = Vec::with_capacity(keys.len());
    for &(key, split_rule) in keys {
        let most = most_cells(key, split_rule).min(base.len());
        let mut taken = vec![lightest.pop()?.0.1];
        let layout = if most == 1 || key.total() <= level - loads[taken[0]] {
            Layout::equal_cells(key, split_rule, taken.iter().copied())
        } else if let Some(cells) = cells {
            taken.extend(std::iter::from_fn(|| Some(lightest.pop()?.0.1)).take(cells.min(most) - 1));
            Layout::equal_cells(key, split_rule, taken.iter().copied())
        } else {
            let mut room = level - loads[taken[0]];
            while room < key.total() + copies(key, split_rule, taken.len()) && taken.len() < most {
                taken.push(lightest.pop()?.0.1);
                room += level - loads[taken[taken.len() - 1]];
            }
            cut_to_fit(key, split_rule, taken.iter().map(|&partition| (partition, level - loads[partition])).collect())?
        };
        layout.loads(key).for_each(|(partition, load)| loads[partition] += load.total());
        lightest.extend(taken.into_iter().map(|partition| entry(loads[partition], partition)));
        layouts.push(layout);
    }
    Some(layouts)
}

pub fn copies(key: Load, split_rule: SplitRule, cells: usize) -> f64 {
    match split_rule {
        SplitRule::Scatter => 0.0,
        _ => input_with_copies(key, cells, best_bands(key, split_rule, cells)) - key.left - key.right,
    }
}

/// Cells that fill each partition's room in turn, or `None` if the rooms are too small.
fn cut_to_fit(key: Load, split_rule: SplitRule, rooms: Vec<(usize, f64)>) -> Option<Layout> {
    let count = rooms.len();
    let bands = best_bands(key, split_rule, count);
    // The rows that a cell holds whatever its size.
    let fixed = match split_rule {
        SplitRule::Scatter => 0.0,
        _ if bands == count => key.right,
        _ if bands == 1 => key.left,
        _ => input_with_copies(key, count, bands) / count as f64,
    };
    let divisible = key.total() + copies(key, split_rule, count) - fixed * count as f64;
    let mut cells = Vec::new();
    let mut unplaced = 1.0_f64;
    for (target, room) in rooms {
        let share = ((room - fixed) / divisible).min(unplaced);
        if share > 0.0 {
            cells.push(Cell { target, share });
            unplaced -= share;
        }
    }
    (unplaced < 1e-9).then(|| Layout::new(key, split_rule, cells))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Were only the rows of a band with one cell to go in runs, that band would get most of them.
    #[test]
    fn a_side_that_is_copied_to_any_band_goes_row_by_row() {
        let key = Load { left: 3e4, right: 2e4, output: 6e8 };
        let uneven_bands = Layout::equal_cells(key, SplitRule::Both, 0..3);
        assert_eq!(uneven_bands.bands.iter().map(Vec::len).collect::<Vec<_>>(), [2, 1]);
        assert_eq!(Side::BOTH.map(|side| uneven_bands.run_rows(key, side, 2e8)), [1, 1]);
        let left_only = Layout::equal_cells(key, SplitRule::Split(Side::Left), 0..3);
        assert_eq!(Side::BOTH.map(|side| left_only.run_rows(key, side, 2e8)), [9, 1]);
    }
}
