//! Predicts a join's loads from its profile.

use hashbrown::HashMap;
use itertools::Itertools;

use super::{
    Baseline, Forecast, Load, Side, Situation,
    placement::Freedom,
    profile::Profile,
    report::{
        StepName,
        keys::{JoinKey, JoinKeys, StepKeys, TOP_KEYS},
    },
};
use crate::{
    error::{Code, Result},
    words,
};

/// A hash table's bytes for each row, beside the row itself.
const TABLE_BYTES_PER_ROW: u64 = 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Inner,
    Left,
    Right,
    Full,
    Semi,
    Anti,
    /// Every left row, with whether it matched. SQL's `EXISTS` under an `OR` needs it.
    Mark,
}

impl Kind {
    /// Whether the output is left rows alone, each at most once.
    pub fn tests_left(self) -> bool {
        matches!(self, Self::Semi | Self::Anti | Self::Mark)
    }

    /// Whether a row of this side gives one output row that depends on all of the other side.
    /// Such a row cannot be copied as it is: each copy would decide for itself.
    pub fn preserves(self, side: Side) -> bool {
        match self {
            Self::Inner => false,
            Self::Full => true,
            Self::Right => side == Side::Right,
            Self::Left | Self::Semi | Self::Anti | Self::Mark => side == Side::Left,
        }
    }

    /// This outer join without the unmatched rows of one side.
    pub fn without_unmatched(self, side: Side) -> Self {
        match (self, side) {
            (Self::Left, Side::Left) | (Self::Right, Side::Right) => Self::Inner,
            (Self::Full, Side::Left) => Self::Right,
            (Self::Full, _) => Self::Left,
            _ => self,
        }
    }
}

/// What the model needs to know of a join.
#[derive(Clone, Debug)]
pub struct Shape {
    pub kind: Kind,
    /// A condition beside the keys.
    pub has_condition: bool,
    /// `IS NOT DISTINCT FROM`.
    pub nulls_match: bool,
    /// Whether the engine filters out, before the shuffle, the null keys that can give no row.
    pub drops_nulls: bool,
    pub names: [String; 2],
    pub row_bytes: [u64; 2],
}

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
    pub shape: Shape,
    /// Heaviest first.
    pub keys: Vec<KnownKey>,
    /// The load of all other keys, by bucket.
    others: Vec<Load>,
    pub total: Load,
    estimated: bool,
}

impl Shape {
    pub fn drops_nulls_of(&self, side: Side) -> bool {
        self.drops_nulls && !self.nulls_match && (self.kind == Kind::Semi || !self.kind.preserves(side))
    }

    fn known_key(&self, position: usize, rows: [u64; 2], has_null: bool) -> KnownKey {
        let [left, right] =
            Side::BOTH.map(|side| if has_null && self.drops_nulls_of(side) { 0.0 } else { rows[side] as f64 });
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
        let freedom = match (self.has_condition, self.kind) {
            _ if !matched => Freedom::Scatter,
            (false, kind) if kind.tests_left() => Freedom::Scatter,
            (false, _) | (_, Kind::Inner) => Freedom::Both,
            (_, Kind::Full) => Freedom::Whole,
            (_, Kind::Right) => Freedom::Split(Side::Right),
            _ => Freedom::Split(Side::Left),
        };
        KnownKey { position, load: Load { left, right, output }, matched, freedom }
    }
}

impl<'a> Model<'a> {
    pub fn new(shape: Shape, profile: &'a Profile) -> Self {
        let counts = |key: usize| Side::BOTH.map(|side| profile.sides[side].counts[key]);
        let mut keys: Vec<KnownKey> =
            (0..profile.keys.len()).map(|key| shape.known_key(key, counts(key), profile.has_null(key))).collect();
        keys.sort_by(|a, b| b.load.total().total_cmp(&a.load.total()));

        let [left, right] = Side::BOTH.map(|side| profile.other_rows(side));
        let sampled = profile.sampled_keys();
        let mut sample = Load::default();
        sampled.keys.iter().for_each(|&(rows, has_null)| sample += shape.known_key(0, rows, has_null).load);
        let output_per_row = sample.output / (sample.left + sample.right).max(1.0);
        let load = |(left, right): (u64, u64)| Load {
            left: left as f64,
            right: right as f64,
            output: (left + right) as f64 * output_per_row,
        };
        let others: Vec<Load> = left.into_iter().zip(right).map(load).collect();

        let mut total = Load::sum(&others);
        keys.iter().for_each(|key| total += key.load);
        Self { profile, shape, keys, others, total, estimated: sampled.weight > 1 }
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

    /// The forecast of a shuffle join that gives the partitions these loads.
    pub fn forecast(&self, loads: &[Load]) -> Forecast {
        let shuffled = Load::sum(loads);
        let copies = Side::BOTH.map(|side| (shuffled.input(side) - self.total.input(side)).round().max(0.0));
        Forecast {
            rows: loads.iter().map(|load| load.total()).collect(),
            state: None,
            copied_rows: copies[0] + copies[1],
            copied_bytes: Side::BOTH.map(|side| (copies[side] * self.shape.row_bytes[side] as f64) as u64).iter().sum(),
            memory_bytes: self.shape.hash_side(loads).1,
        }
    }

    pub fn situation(&self) -> Situation {
        Situation {
            heaviest: self.keys.first().map(|key| (key.load.total(), self.describe(key))),
            leave_alone: None,
            baseline: Baseline::NATIVE,
        }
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
            self.shape.names[side]
        )
    }

    /// Keys that give far more rows than they take, and more than a partition should.
    pub fn exploding(&self) -> impl Iterator<Item = &KnownKey> {
        self.heavier_than(1.0).iter().filter(|key| key.load.output > 10.0 * (key.load.left + key.load.right))
    }

    /// `key_labels` are each side's keys as the user wrote them.
    pub fn step_keys(&self, name: StepName, key_labels: [&[String]; 2]) -> StepKeys {
        let outputs: HashMap<usize, u64> = self.keys.iter().map(|key| (key.position, key.load.output as u64)).collect();
        let mut inputs = Side::BOTH.map(|side| {
            let titles = (&*self.shape.names[side], key_labels[side]);
            self.profile.distribution(side, titles, TOP_KEYS, &|key| outputs.get(&key).copied())
        });
        for key in self.exploding().take(3) {
            inputs.iter_mut().for_each(|input| {
                input.findings.retain(|finding| !finding.starts_with("No key stands out"));
                input.findings.push(format!("{}: it explodes the join.", self.describe(key)));
            });
        }
        StepKeys { name, inputs: inputs.into(), join: Some(self.report(TOP_KEYS)) }
    }

    pub fn check_output(&self, limit: u64) -> Result<()> {
        let rows = self.total.output as u64;
        if rows <= limit {
            return Ok(());
        }
        let largest = self.keys.iter().sorted_by(|a, b| b.load.output.total_cmp(&a.load.output)).take(5);
        let keys = largest.map(|key| {
            let [left, right, output] =
                [key.load.left, key.load.right, key.load.output].map(|rows| words::count(rows as u64));
            format!("{} gives {output} from {left} × {right}", self.profile.key(key.position))
        });
        Err(Code::OutputTooLarge.because(format!(
            "The join would give {} rows; the limit is {}. Its largest keys: {}. Remove them with `drop_keys`, or raise --max-output-rows.",
            words::count(rows),
            words::count(limit),
            keys.format("; ")
        )))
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

impl Shape {
    /// The memory of a hash table over `rows` of one side. Building it holds the rows twice.
    pub fn table_bytes(&self, side: Side, rows: f64) -> u64 {
        (rows * (2 * self.row_bytes[side] + TABLE_BYTES_PER_ROW) as f64) as u64
    }

    /// The side whose largest hash table is the smaller, and that table's size.
    pub fn hash_side(&self, loads: &[Load]) -> (Side, u64) {
        let [left, right] = Side::BOTH
            .map(|side| self.table_bytes(side, loads.iter().map(|load| load.input(side)).fold(0.0, f64::max)));
        if left < right { (Side::Left, left) } else { (Side::Right, right) }
    }
}
