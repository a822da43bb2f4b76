//! For `grid`: deals out the rows of keys that are heavy in bytes, however few those rows are.

use unskew_core::skew::{
    Side,
    join::KnownKey,
    placement::{Layout, SplitRule, most_cells},
};

use super::Model;

/// Small cells leave little over when they are dealt out in turn.
const CELLS_PER_EVEN_SHARE: f64 = 16.0;

impl Model<'_> {
    /// The side on which a key has many bytes, and how many.
    pub(super) fn heavy_side(&self, key: &KnownKey) -> Option<(Side, f64)> {
        let sides =
            Side::BOTH.into_iter().filter_map(|side| Some((side, self.profile.heavy_bytes(key.position, side)?)));
        sides.max_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// Cuts such `keys` further than their `layouts` do, and gives each partition's bytes. `None` if rows are about equal in size.
    pub(super) fn spread_bytes(&self, keys: &[KnownKey], layouts: &mut [Layout]) -> Option<Vec<f64>> {
        let mut bytes = self.profile.partition_bytes(self.profile.partitions, &self.shape.row_bytes)?;
        let (partitions, mut next) = (bytes.len(), 0);
        let even = bytes.iter().sum::<f64>() / partitions as f64;
        for (key, layout) in keys.iter().zip(layouts) {
            if let Some((side, own)) = self.heavy_side(key) {
                let split_rule =
                    if key.split_rule == SplitRule::Both { SplitRule::Split(side) } else { key.split_rule };
                let cells = ((own / even * CELLS_PER_EVEN_SHARE).ceil() as usize)
                    .min(most_cells(key.load, split_rule))
                    .min(partitions);
                if cells > layout.cells() && split_rule != SplitRule::Split(side.other()) {
                    *layout =
                        Layout::equal_cells(key.load, split_rule, (next..next + cells).map(|cell| cell % partitions));
                    next += cells;
                }
            }
            for side in Side::BOTH.into_iter().filter(|&side| key.load.input(side) > 0.0) {
                let unweighed = self.profile.sides[side]
                    .weights
                    .is_none()
                    .then(|| key.load.input(side) * self.shape.row_bytes[side] as f64);
                let (own, hashed) = (
                    self.profile.heavy_bytes(key.position, side).or(unweighed).unwrap_or(0.0),
                    self.profile.partition(key.position),
                );
                bytes[hashed] -= own;
                layout
                    .loads(key.load)
                    .for_each(|(partition, load)| bytes[partition] += own * load.input(side) / key.load.input(side));
            }
        }
        Some(bytes)
    }
}
