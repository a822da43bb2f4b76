//! The join's model, with what only this engine knows: its keys by value, and its hash.

use std::{ops::Deref, sync::Arc};

use datafusion::arrow::array::UInt32Array;
use unskew_core::{
    error::Result,
    skew::join::{self, KnownKey, Shape},
};

use super::Join;
use crate::{
    data::hash::shuffle_hashes,
    native::profile::{Profiled, Source},
};

pub struct Model<'a> {
    loads: join::Model<'a>,
    pub profile: &'a Profiled,
}

impl<'a> Deref for Model<'a> {
    type Target = join::Model<'a>;

    fn deref(&self) -> &Self::Target {
        &self.loads
    }
}

impl<'a> Model<'a> {
    pub fn new(join: &Join, profile: &'a Profiled) -> Self {
        Self { loads: join::Model::new(join.shape(), profile), profile }
    }

    /// Where a shuffle by key and salt sends each of the first `salts` salts, key by key.
    pub fn salted_partitions(&self, keys: &[KnownKey], salts: usize) -> Result<Vec<usize>> {
        let positions = keys.iter().flat_map(|key| std::iter::repeat_n(key.position, salts));
        let mut columns = self.profile.select(positions)?.columns().to_vec();
        columns.push(Arc::new(UInt32Array::from(Vec::from_iter(0..salts as u32).repeat(keys.len()))));
        let places = self.profile.partitioner.assign(&columns, &shuffle_hashes(&columns)?, self.profile.partitions)?;
        Ok(places.into_iter().map(|place| place as usize).collect())
    }
}

impl Join {
    pub(super) fn shape(&self) -> Shape {
        Shape {
            kind: self.kind,
            has_condition: self.filter.is_some(),
            selectivity: self.selectivity,
            nulls_match: self.nulls_match,
            drops_nulls: false,
            names: self.sides.each_ref().map(|side| side.name.clone()),
            row_bytes: self.sides.each_ref().map(Source::row_bytes),
        }
    }
}
