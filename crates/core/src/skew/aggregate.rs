//! Predicts an aggregate's loads from its profile, in rows and in the values that groups hold.

use super::{Forecast, Side, Situation, profile::Profile, report::keys::JoinKey};
use crate::words;

/// A value in a group's set or list.
const BYTES_PER_VALUE: f64 = 16.0;

/// What the model needs to know of a group-by.
pub struct Shape {
    pub name: String,
    /// The number of tasks that read the input.
    pub scans: usize,
    /// Whether each task aggregates its own rows before the shuffle.
    pub combine: bool,
    /// Whether the engine itself shuffles by key and distinct value, as it does for `count(DISTINCT …)`.
    pub spreads_by_value: bool,
    /// Whether a measure keeps values that all have to reach one task.
    pub has_list: bool,
    /// The most values that one group can hold, if the measures keep values that count as its work.
    pub most_values: Option<f64>,
}

pub struct Model<'a> {
    pub profile: &'a Profile,
    shape: Shape,
    /// The known groups, largest first.
    pub groups: Vec<usize>,
    /// The rows of all other groups, by bucket.
    other_rows: Vec<u64>,
    other_groups_per_row: f64,
}

impl<'a> Model<'a> {
    pub fn new(shape: Shape, profile: &'a Profile) -> Self {
        let other_rows = profile.other_rows(Side::Left);
        let sampled = profile.sampled_keys();
        let other_groups_per_row =
            sampled.keys.len() as f64 / sampled.keys.iter().map(|(rows, _)| rows[0]).sum::<u64>().max(1) as f64;
        Self { profile, shape, groups: profile.ranked(Side::Left), other_rows, other_groups_per_row }
    }

    pub fn rows_of(&self, group: usize) -> f64 {
        self.profile.sides[Side::Left].counts[group] as f64
    }

    fn even_rows(&self) -> f64 {
        self.profile.sides[Side::Left].survey.rows() as f64 / self.profile.partitions as f64
    }

    /// The work that a group of this many rows causes: the values that it holds, or else its rows.
    pub fn work_of(&self, rows: f64) -> f64 {
        rows.min(self.shape.most_values.unwrap_or(f64::INFINITY))
    }

    /// The largest groups, down to this fraction of an even share of the input.
    pub fn larger_than(&self, fraction: f64) -> &[usize] {
        &self.groups
            [..self.groups.partition_point(|&group| self.work_of(self.rows_of(group)) >= self.even_rows() * fraction)]
    }

    /// Whether a group would swamp its partition if its rows were not combined.
    pub fn relies_on_combining(&self) -> bool {
        !self.shape.spreads_by_value
            && self.groups.first().is_some_and(|&group| self.rows_of(group) > self.even_rows() / 4.0)
    }

    pub fn may_hold_large_state(&self) -> bool {
        self.shape.most_values.is_some() && !self.larger_than(0.05).is_empty()
    }

    pub fn heaviest(&self, top: usize) -> Vec<JoinKey> {
        let key = |&group: &usize| JoinKey {
            key: self.profile.key(group),
            left_rows: self.rows_of(group) as u64,
            right_rows: 0,
            output_rows: 1,
            partition: self.profile.partition(group),
        };
        self.groups.iter().take(top).map(key).collect()
    }

    /// The forecast of the ordinary plan. The `lifted` largest groups are left out, since a fix handles them.
    pub fn plain(&self, partitions: usize, lifted: usize) -> Forecast {
        let scans = if self.shape.combine { self.shape.scans as f64 } else { f64::INFINITY };
        let mut rows = vec![0.0; partitions];
        let mut values = vec![0.0; partitions];
        for (bucket, &count) in self.other_rows.iter().enumerate().filter(|(_, count)| **count > 0) {
            let groups = count as f64 * self.other_groups_per_row;
            rows[bucket % partitions] += (count as f64).min(groups * scans) + groups;
            values[bucket % partitions] += count as f64;
        }
        for &group in &self.groups[lifted..] {
            let partition = self.profile.buckets[group] as usize % partitions;
            rows[partition] += self.rows_of(group).min(scans) + 1.0;
            values[partition] += self.work_of(self.rows_of(group));
        }
        if self.shape.spreads_by_value {
            // Most of the rows are pairs of key and value, which hash evenly.
            rows.iter_mut()
                .for_each(|rows| *rows += self.even_rows() * self.profile.partitions as f64 / partitions as f64);
        }
        self.forecast(rows, values)
    }

    pub fn forecast(&self, rows: Vec<f64>, values: Vec<f64>) -> Forecast {
        let state = (self.shape.most_values.is_some() || self.shape.has_list && self.shape.combine).then_some(values);
        let held = state.as_ref().unwrap_or(&rows).iter().copied().fold(0.0, f64::max);
        Forecast { rows, state, memory_bytes: (held * BYTES_PER_VALUE) as u64, ..Forecast::default() }
    }

    pub fn situation(&self) -> Situation {
        let heaviest = self.groups.first().map(|&group| {
            let share = self.rows_of(group) / (self.even_rows() * self.profile.partitions as f64);
            let clause = match self.profile.has_keys() {
                true => {
                    format!("Group {} holds {} of {}", self.profile.key(group), words::percent(share), self.shape.name)
                }
                false => format!("Without GROUP BY, all of {} is one group", self.shape.name),
            };
            (self.work_of(self.rows_of(group)), clause)
        });
        let leave_alone = match () {
            () if !self.shape.combine || self.shape.most_values.is_some() => None,
            () if self.shape.spreads_by_value => Some(
                "The engine already spreads each group by its distinct values, so salting gains nothing (Spark does so too; Hive only under hive.groupby.skewindata)",
            ),
            () if self.shape.has_list => {
                Some("A group's list has to be put together in one task however it is split, so salting gains nothing")
            }
            () => Some(
                "The engine combines these measures before the shuffle, so each group travels as one row from each task and salting gains nothing",
            ),
        };
        let heaviest_in_bytes = self.profile.heaviest_in_bytes(std::slice::from_ref(&self.shape.name));
        Situation { heaviest, heaviest_in_bytes, leave_alone: leave_alone.map(Into::into), ..Situation::default() }
    }
}
