//! Predicts a join's loads from its profile.

use std::sync::Arc;

use datafusion::arrow::array::UInt32Array;

use super::{Join, Kind};
use crate::{
    error::Result,
    native::{
        engine::key_set::{bucket, shuffle_hashes},
        mitigation::{Forecast, Load, Situation, placement::Freedom},
        profile::Profile,
    },
    skew::{
        Side,
        report::keys::{JoinKey, JoinKeys},
    },
    words,
};

/// A hash table's bytes for each row, beside the row itself.
const TABLE_BYTES_PER_ROW: u64 = 32;

/// A key that is known by value, with exact counts.
#[derive(Clone, Copy, Debug)]
pub struct KnownKey {
    /// Its row in the profile.
    pub position: usize,
    pub load: Load,
    pub matched: bool,
    pub freedom: Freedom,
}

pub struct Model<'a> {
    pub profile: &'a Profile,
    join: &'a Join,
    /// Heaviest first.
    pub keys: Vec<KnownKey>,
    /// The load of all other keys, by bucket.
    others: Vec<Load>,
    pub total: Load,
    estimated: bool,
}

impl Join {
    fn known_key(&self, position: usize, [left, right]: [u64; 2], has_null: bool) -> KnownKey {
        let (left, right) = (left as f64, right as f64);
        let matched = left > 0.0 && right > 0.0 && (self.nulls_match || !has_null);
        let kept = |side, rows| if self.kind.preserves(side) { rows } else { 0.0 };
        let output = match (self.kind, matched) {
            (Kind::Semi, false) => 0.0,
            (Kind::Anti, true) => 0.0,
            (Kind::Semi | Kind::Mark, true) => left,
            (_, true) => left * right,
            (_, false) => kept(Side::Left, left) + kept(Side::Right, right),
        };
        // With a condition beside the keys, the profile cannot tell which rows will match, so a
        // preserved row has to meet the whole other side in one place.
        let freedom = match (&self.filter, self.kind) {
            _ if !matched => Freedom::Scatter,
            (None, kind) if kind.tests_left() => Freedom::Scatter,
            (None, _) | (_, Kind::Inner) => Freedom::Both,
            (_, Kind::Full) => Freedom::Whole,
            (_, Kind::Right) => Freedom::Split(Side::Right),
            _ => Freedom::Split(Side::Left),
        };
        KnownKey { position, load: Load { left, right, output }, matched, freedom }
    }
}

impl<'a> Model<'a> {
    pub fn new(join: &'a Join, profile: &'a Profile) -> Self {
        let counts = |key: usize| Side::BOTH.map(|side| profile.sides[side].counts[key]);
        let mut keys: Vec<KnownKey> =
            (0..profile.keys.num_rows()).map(|key| join.known_key(key, counts(key), profile.has_null(key))).collect();
        keys.sort_by(|a, b| b.load.total().total_cmp(&a.load.total()));

        let [left, right] = Side::BOTH.map(|side| profile.other_rows(side));
        let sampled = profile.sampled_keys();
        let mut sample = Load::default();
        sampled.keys.iter().for_each(|&(rows, has_null)| sample += join.known_key(0, rows, has_null).load);
        let output_per_row = sample.output / (sample.left + sample.right).max(1.0);
        let load = |(left, right): (u64, u64)| Load {
            left: left as f64,
            right: right as f64,
            output: (left + right) as f64 * output_per_row,
        };
        let others: Vec<Load> = left.into_iter().zip(right).map(load).collect();

        let mut total = Load::sum(&others);
        keys.iter().for_each(|key| total += key.load);
        Self { profile, join, keys, others, total, estimated: sampled.weight > 1 }
    }

    pub fn even_share(&self) -> f64 {
        self.total.total() / self.profile.partitions as f64
    }

    /// The heaviest keys, down to this fraction of an even share.
    pub fn heavier_than(&self, fraction: f64) -> &[KnownKey] {
        &self.keys[..self.keys.partition_point(|key| key.load.total() >= self.even_share() * fraction)]
    }

    /// The loads of a plain shuffle, without the `lifted` heaviest keys.
    pub fn plain(&self, partitions: usize, lifted: usize) -> Vec<Load> {
        let mut loads = vec![Load::default(); partitions];
        let known = self.keys[lifted..].iter().map(|key| (self.profile.buckets[key.position] as usize, key.load));
        for (bucket, load) in self.others.iter().copied().enumerate().chain(known) {
            loads[bucket % partitions] += load;
        }
        loads
    }

    /// Where a shuffle by key and salt sends each of a key's first `salts` salts.
    pub fn salted_partitions(&self, key: &KnownKey, salts: usize) -> Result<Vec<usize>> {
        let mut columns = self.profile.select(std::iter::repeat_n(key.position, salts))?.columns().to_vec();
        columns.push(Arc::new(UInt32Array::from_iter_values(0..salts as u32)));
        Ok(shuffle_hashes(&columns)?.into_iter().map(|hash| bucket(hash, self.profile.partitions)).collect())
    }

    /// The forecast of a shuffle join that gives the partitions these loads.
    pub fn forecast(&self, loads: &[Load]) -> Forecast {
        let shuffled = Load::sum(loads);
        let copies = Side::BOTH.map(|side| (shuffled.input(side) - self.total.input(side)).round().max(0.0));
        Forecast {
            rows: loads.iter().map(|load| load.total()).collect(),
            state: None,
            copied_rows: copies[0] + copies[1],
            copied_bytes: Side::BOTH
                .map(|side| (copies[side] * self.join.sides[side].row_bytes() as f64) as u64)
                .iter()
                .sum(),
            memory_bytes: self.join.hash_side(loads).1,
        }
    }

    pub fn situation(&self) -> Situation {
        Situation { heaviest: self.keys.first().map(|key| (key.load.total(), self.describe(key))), leave_alone: None }
    }

    /// Why a key is heavy, as the start of a sentence.
    pub fn describe(&self, key: &KnownKey) -> String {
        let (name, load) = (self.profile.key(key.position), key.load);
        if load.output > 2.0 * (load.left + load.right) {
            let [left, right, output] = [load.left, load.right, load.output].map(|rows| words::count(rows as u64));
            return format!("Key {name} joins {left} × {right} rows into {output}");
        }
        let side = Side::right_if(load.right > load.left);
        format!(
            "Key {name} holds {} of {}",
            words::percent(load.input(side) / self.total.input(side)),
            self.join.sides[side].name
        )
    }

    /// Keys that give far more rows than they take, and more than a partition should.
    pub fn exploding(&self) -> impl Iterator<Item = &KnownKey> {
        self.heavier_than(1.0).iter().filter(|key| key.load.output > 10.0 * (key.load.left + key.load.right))
    }

    pub fn report(&self, top: usize) -> JoinKeys {
        let key = |key: &KnownKey| JoinKey {
            key: self.profile.key(key.position),
            left_rows: key.load.left as u64,
            right_rows: key.load.right as u64,
            output_rows: key.load.output as u64,
            partition: self.profile.partition(key.position),
        };
        let listed = self.keys.iter().take(top).filter(|key| key.load.left.max(key.load.right) > 1.0);
        JoinKeys {
            output_rows: self.total.output.round() as u64,
            output_estimated: self.estimated,
            hot_keys: listed.map(key).collect(),
        }
    }
}

impl Join {
    /// The memory of a hash table over `rows` of one side. Building it holds the rows twice.
    pub(super) fn table_bytes(&self, side: Side, rows: f64) -> u64 {
        (rows * (2 * self.sides[side].row_bytes() + TABLE_BYTES_PER_ROW) as f64) as u64
    }

    /// The side whose largest hash table is the smaller, and that table's size.
    pub(super) fn hash_side(&self, loads: &[Load]) -> (Side, u64) {
        let [left, right] = Side::BOTH
            .map(|side| self.table_bytes(side, loads.iter().map(|load| load.input(side)).fold(0.0, f64::max)));
        if left < right { (Side::Left, left) } else { (Side::Right, right) }
    }
}
