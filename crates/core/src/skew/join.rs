//! Predicts a join's loads from its profile.

use hashbrown::HashMap;
use itertools::Itertools;

use super::{
    Forecast, Load, Side, Situation,
    placement::SplitRule,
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
/// Comparing so many pairs takes about as long as giving one row.
const PAIRS_PER_ROW: u64 = 10;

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
    pub fn is_existence_join(self) -> bool {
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
    /// Whether the join has a condition besides the equalities of its keys.
    pub has_condition: bool,
    /// The share of the pairs with equal keys that meet that condition.
    pub selectivity: f64,
    /// Whether null keys match, as under `<=>` or `IS NOT DISTINCT FROM`.
    pub nulls_match: bool,
    /// Whether the engine filters out, before the shuffle, the null keys that can give no row.
    pub drops_nulls: bool,
    pub names: [String; 2],
    pub row_bytes: [u64; 2],
}

/// A key that is known by value, with exact counts.
#[derive(Clone, Copy, Debug)]
pub struct KnownKey {
    /// Its position among the profile's keys.
    pub position: usize,
    pub load: Load,
    pub matched: bool,
    pub split_rule: SplitRule,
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
    /// A load counts every compared pair as output. This returns the load with only the rows that the join gives.
    pub fn given(&self, load: Load) -> Load {
        let kept: f64 =
            Side::BOTH.into_iter().filter(|&side| self.kind.preserves(side)).map(|side| load.input(side)).sum();
        let output = if self.kind.is_existence_join() {
            load.output.min(load.left)
        } else {
            (load.output * self.selectivity).max(kept.min(load.output))
        };
        Load { output, ..load }
    }

    pub fn drops_nulls_of(&self, side: Side) -> bool {
        self.drops_nulls && !self.nulls_match && (self.kind == Kind::Semi || !self.kind.preserves(side))
    }

    fn known_key(&self, position: usize, rows: [u64; 2], has_null: bool) -> KnownKey {
        let [left, right] =
            Side::BOTH.map(|side| if has_null && self.drops_nulls_of(side) { 0.0 } else { rows[side] as f64 });
        let matched = left > 0.0 && right > 0.0 && (self.nulls_match || !has_null);
        let kept = |side, rows| if self.kind.preserves(side) { rows } else { 0.0 };
        let output = match (self.kind, matched) {
            (_, true) if self.selectivity < 1.0 => left * right,
            (Kind::Semi, false) => 0.0,
            (Kind::Anti, true) => 0.0,
            (Kind::Semi | Kind::Mark, true) => left,
            (_, true) => left * right,
            (_, false) => kept(Side::Left, left) + kept(Side::Right, right),
        };
        // With a condition beside the keys, the profile cannot tell which rows will match, so a
        // preserved row has to meet the whole other side in one place.
        let split_rule = match (self.has_condition, self.kind) {
            _ if !matched => SplitRule::Scatter,
            (false, kind) if kind.is_existence_join() => SplitRule::Scatter,
            (false, _) | (_, Kind::Inner) => SplitRule::Both,
            (_, Kind::Full) => SplitRule::Whole,
            (_, Kind::Right) => SplitRule::Split(Side::Right),
            _ => SplitRule::Split(Side::Left),
        };
        KnownKey { position, load: Load { left, right, output }, matched, split_rule }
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

    /// The loads of a plain shuffle. The `lifted` heaviest keys are left out, since a fix handles them.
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
            rows: loads.iter().map(|&load| self.shape.given(load).total()).collect(),
            state: None,
            pairs: (self.shape.selectivity < 1.0).then(|| loads.iter().map(|load| load.total()).collect()),
            bytes: None,
            busiest_task_rows: None,
            copied_rows: copies[0] + copies[1],
            copied_bytes: Side::BOTH.map(|side| (copies[side] * self.shape.row_bytes[side] as f64) as u64).iter().sum(),
            memory_bytes: self.shape.hash_side(loads).1,
        }
    }

    /// The forecast of a plain shuffle.
    pub fn unmitigated(&self, partitions: usize) -> Forecast {
        Forecast {
            bytes: self.profile.partition_bytes(partitions, &self.shape.row_bytes),
            ..self.forecast(&self.plain(partitions, 0))
        }
    }

    /// The rows that it is predicted to give.
    pub fn output_rows(&self) -> f64 {
        self.shape.given(self.total).output
    }

    pub fn situation(&self) -> Situation {
        Situation {
            heaviest_in_bytes: self.profile.heaviest_in_bytes(&self.shape.names),
            heaviest: self.keys.first().map(|key| (key.load.total(), self.describe(key))),
            ..Situation::default()
        }
    }

    /// Why a key is heavy, as the start of a sentence.
    pub fn describe(&self, key: &KnownKey) -> String {
        let name = self.profile.key(key.position);
        let load = key.load;
        let [left, right, output] =
            [load.left, load.right, self.shape.given(load).output].map(|rows| words::count(rows.round() as u64));
        if !self.profile.has_keys() {
            return format!("The join has no equality to partition by, so {left} × {right} rows are compared");
        }
        if load.output > 2.0 * (load.left + load.right) {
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
        self.heavier_than(1.0)
            .iter()
            .filter(|key| self.shape.given(key.load).output > 10.0 * (key.load.left + key.load.right))
    }

    /// `key_labels` are each side's keys as the user wrote them.
    pub fn step_keys(&self, name: StepName, key_labels: [&[String]; 2]) -> StepKeys {
        let outputs: HashMap<usize, u64> =
            self.keys.iter().map(|key| (key.position, self.shape.given(key.load).output.round() as u64)).collect();
        let mut inputs = Side::BOTH.map(|side| {
            let titles = (&*self.shape.names[side], key_labels[side]);
            self.profile.distribution(side, titles, TOP_KEYS, &|key| outputs.get(&key).copied())
        });
        for key in self.exploding().take(3).filter(|_| self.profile.has_keys()) {
            inputs.iter_mut().for_each(|input| {
                input.findings.retain(|finding| !finding.starts_with("No key stands out"));
                input.findings.push(format!("{}: it explodes the join.", self.describe(key)));
            });
        }
        StepKeys { name, inputs: inputs.into(), join: Some(self.report(TOP_KEYS)), write: None, estimated: None }
    }

    /// Fails if the join would give more rows than `limit`. A join without keys is assumed to be intended.
    pub fn check_output(&self, limit: u64, compares_all_pairs: bool) -> Result<()> {
        let rows = self.output_rows() as u64;
        let pairs = self.total.output as u64;
        if !self.profile.has_keys() || rows <= limit && !(compares_all_pairs && pairs / PAIRS_PER_ROW > limit) {
            return Ok(());
        }
        let (excess, verb) = match rows > limit {
            true => (format!("give {} rows; the limit is", words::count(rows)), "gives"),
            false => (format!("compare {} pairs; the limit is {PAIRS_PER_ROW} times", words::count(pairs)), "has"),
        };
        let largest = self.keys.iter().sorted_by(|a, b| b.load.output.total_cmp(&a.load.output)).take(5);
        let keys = largest.map(|key| {
            let [left, right, output] = [
                key.load.left,
                key.load.right,
                if rows > limit { self.shape.given(key.load) } else { key.load }.output,
            ]
            .map(|rows| words::count(rows as u64));
            format!("{} {verb} {output} from {left} × {right}", self.profile.key(key.position))
        });
        Err(Code::OutputTooLarge.because(format!(
            "The join would {excess} {}. Its largest keys: {}. Filter them out (in a spec, with `drop_keys`), or raise --max-output-rows.",
            words::count(limit),
            keys.format("; ")
        )))
    }

    pub fn report(&self, top: usize) -> JoinKeys {
        let key = |key: &KnownKey| JoinKey {
            key: self.profile.key(key.position),
            left_rows: key.load.left as u64,
            right_rows: key.load.right as u64,
            output_rows: self.shape.given(key.load).output.round() as u64,
            partition: self.profile.partition(key.position),
        };
        let listed =
            self.keys.iter().take(top).filter(|key| key.load.left.max(key.load.right) > 1.0 && self.profile.has_keys());
        JoinKeys {
            output_rows: self.output_rows().round() as u64,
            output_estimated: self.estimated || self.shape.selectivity < 1.0,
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
