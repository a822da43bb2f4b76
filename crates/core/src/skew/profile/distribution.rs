//! Turns a profile into the key distribution that users read.

use std::cmp::Reverse;

use itertools::Itertools;

use super::{Profile, findings};
use crate::skew::{
    Side,
    report::{
        StepName,
        keys::{HotKey, KeyDistribution, Rank, SizeClass, StepKeys, TOP_KEYS},
        rounded,
    },
};

impl Profile {
    /// The known keys that occur on one side, most frequent first.
    pub fn ranked(&self, side: Side) -> Vec<usize> {
        let counts = &self.sides[side].counts;
        (0..counts.len()).filter(|&key| counts[key] > 0).sorted_by_key(|&key| Reverse(counts[key])).collect()
    }

    /// `output_rows` gives a known key's rows in the output of a join.
    pub fn hot_keys(
        &self,
        side: Side,
        top: usize,
        least_rows: u64,
        output_rows: &dyn Fn(usize) -> Option<u64>,
    ) -> Vec<HotKey> {
        let ranked = self.ranked(side);
        let side = &self.sides[side];
        let rows = side.survey.rows();
        let listed = ranked.into_iter().take(top).filter(|&key| side.counts[key] >= least_rows);
        let hot_key = |key| HotKey {
            key: self.key(key),
            rows: side.counts[key],
            share: (side.counts[key] as f64 / rows as f64 * 1e9).round() / 1e9,
            partition: self.partition(key),
            output_rows: output_rows(key),
        };
        listed.map(hot_key).collect()
    }

    /// The report of a step that has one input.
    pub fn step_keys(&self, name: StepName, titles: (&str, &[String])) -> StepKeys {
        StepKeys {
            name,
            inputs: vec![self.distribution(Side::Left, titles, TOP_KEYS, &|_| None)],
            join: None,
            write: None,
            estimated: None,
        }
    }

    pub fn complete_above(&self, side: Side) -> u64 {
        self.sides[side].survey.complete_above
    }

    pub fn distribution(
        &self,
        side: Side,
        (name, key_labels): (&str, &[String]),
        top: usize,
        output_rows: &dyn Fn(usize) -> Option<u64>,
    ) -> KeyDistribution {
        let survey = &self.sides[side].survey;
        let counts = &self.sides[side].counts;
        let ranked = self.ranked(side);
        let mut partition_rows = vec![0; self.partitions];
        for (bucket, rows) in survey.bucket_rows.iter().enumerate() {
            partition_rows[bucket % self.partitions] += rows;
        }

        // Known keys are partly nominated from the sample, so the two must not be added together.
        let known: Vec<u64> = ranked.iter().filter(|&&key| !self.has_null(key)).map(|&key| counts[key]).collect();
        let sampled: Vec<u64> =
            survey.counted.all().into_iter().filter(|&(id, _)| id & 1 == 0).map(|(_, rows)| rows).collect();
        let estimate = |drawn: usize| {
            let weight = 1_u64 << survey.level;
            let error = 3.0 * (drawn.max(1) as f64 * (weight * (weight - 1)) as f64).sqrt();
            (drawn as u64 * weight, error.ceil() as u64)
        };
        let (distinct, distinct_error) = estimate(sampled.len());
        let largest = known.iter().chain(&sampled).max();
        let size_class = |power: u32| {
            let min_rows = 10_u64.pow(power);
            let of_class = |sizes: &[u64]| sizes.iter().filter(|rows| (min_rows..min_rows * 10).contains(rows)).count();
            let all_known = survey.level > 0 && min_rows > self.complete_above(side);
            let (keys, error) = if all_known { (of_class(&known) as u64, 0) } else { estimate(of_class(&sampled)) };
            SizeClass { min_rows, max_rows: min_rows * 10 - 1, keys: keys.max(of_class(&known) as u64), error }
        };

        // Past the sample's reach, the known keys are no longer the most frequent ones.
        let ranks = std::iter::successors(Some(1_usize), |rank| Some((rank + 1).max(rank * 5 / 4)));
        let rank_frequency = ranks.map_while(|rank| Some(Rank { rank, rows: counts[*ranked.get(rank - 1)?] }));

        let mut distribution = KeyDistribution {
            dataset: name.into(),
            columns: key_labels.to_vec(),
            rows: survey.rows(),
            null_rows: survey.null_rows,
            distinct: distinct.min(survey.rows() - survey.null_rows),
            distinct_error,
            // Keys that occur once are listed only when all keys fit; a few of them would be arbitrary.
            hot_keys: self.hot_keys(side, top, if distinct > top as u64 { 2 } else { 1 }, output_rows),
            hot_keys_complete_above: self.complete_above(side),
            even_share: rounded(survey.rows() as f64 / self.partitions as f64),
            partition_rows,
            histogram: largest.map_or(Vec::new(), |largest| (0..=largest.ilog10()).map(size_class).collect()),
            rank_frequency: rank_frequency.take_while(|rank| rank.rows > self.complete_above(side)).collect(),
            findings: Vec::new(),
        };
        if !self.has_keys() {
            let findings = vec!["There is no key to partition the rows by.".into()];
            return KeyDistribution {
                hot_keys: Vec::new(),
                histogram: Vec::new(),
                rank_frequency: Vec::new(),
                findings,
                ..distribution
            };
        }
        distribution.findings = findings::about(self, side, &distribution);
        distribution
    }
}
