//! Answers the planner from the reports of a job that ran here, for a Spark that is not at hand.

use std::{collections::HashMap, sync::Arc};

use async_trait::async_trait;
use itertools::Itertools;

use super::{
    conf::Conf,
    stats::{SideStats, StatsRequest, StatsSource, StepStats},
    text::Draft,
    types::Type,
};
use crate::{
    error::Result,
    skew::{
        Side,
        profile::{BUCKETS_PER_PARTITION, Counts, Profile, Survey},
        report::keys::{JoinKey, StepKeys},
    },
};

pub struct RecordedStep<'a> {
    pub keys: &'a StepKeys,
    pub heavy: &'a [JoinKey],
    /// Spark's hash of each heavy key, if that is known.
    pub hashes: Option<Vec<i32>>,
}

pub struct RecordedStats<'a> {
    /// By the script's steps.
    pub steps: HashMap<usize, RecordedStep<'a>>,
    pub conf: &'a Conf,
    pub partitions: usize,
}

impl RecordedStep<'_> {
    fn profile(&self, hashes: &[i32], partitions: usize) -> Profile {
        let count = partitions * BUCKETS_PER_PARTITION;
        let buckets = hashes.iter().map(|hash| hash.rem_euclid(count as i32) as u32).collect_vec();
        let rows = |key: &JoinKey, side: Side| [key.left_rows, key.right_rows][side];
        let side = |(side, input): (Side, &crate::skew::report::keys::KeyDistribution)| {
            let counts = self.heavy.iter().map(|key| rows(key, side)).collect_vec();
            // The other keys are taken to hash evenly, and to be of one size.
            let others = input.rows.saturating_sub(counts.iter().sum());
            let even = |bucket: u64| others * (bucket + 1) / count as u64 - others * bucket / count as u64;
            let mut bucket_rows = (0..count as u64).map(even).collect_vec();
            buckets.iter().zip(&counts).for_each(|(&bucket, rows)| bucket_rows[bucket as usize] += rows);
            let keys = input.distinct.saturating_sub(counts.len() as u64).max(1);
            let counted = [(0, others.div_ceil(keys).max(1))].into_iter().collect();
            let survey =
                Survey { bucket_rows, null_rows: input.null_rows, counted, level: keys.ilog2(), ..Survey::default() };
            Counts { survey: Arc::new(survey), counts, weights: None }
        };
        let has_null = |key: &JoinKey| key.key.0.iter().any(serde_json::Value::is_null);
        Profile {
            partitions,
            sides: Side::BOTH.into_iter().zip(&self.keys.inputs).map(side).collect(),
            keys: self.heavy.iter().map(|key| key.key.clone()).collect(),
            ids: self
                .heavy
                .iter()
                .zip(1..)
                .map(|(key, number): (_, u64)| number << 1 | u64::from(has_null(key)))
                .collect(),
            buckets,
        }
    }
}

#[async_trait]
impl StatsSource for RecordedStats<'_> {
    async fn types(&mut self, _: &Draft<'_>, _: String) -> Result<Result<Vec<Type>, String>> {
        Ok(Err("the job has not counted its keys.".into()))
    }

    async fn stats(&mut self, request: StatsRequest<'_>) -> Result<Result<Arc<StepStats>, String>> {
        let is_same = |step: &&RecordedStep| {
            step.keys.name.step == request.step.kind() && step.keys.inputs[0].columns.len() == request.types.len()
        };
        let Some(step) = self.steps.get(&request.index).filter(is_same) else {
            return Ok(Err("the job has not counted its keys.".into()));
        };
        let hashes = step.hashes.clone().filter(|hashes| hashes.len() == step.heavy.len());
        // Keys that Spark's hash is not known for are taken not to collide.
        let hashes = hashes.unwrap_or_else(|| (0..step.heavy.len() as i32).collect());
        let facts = request
            .sides
            .iter()
            .zip(&step.keys.inputs)
            .map(|(rows, input)| SideStats::assumed(input.rows, rows.row_bytes(None), step.heavy.len(), self.conf));
        let profile = step.profile(&hashes, self.partitions);
        Ok(Ok(Arc::new(StepStats {
            profile,
            hashes,
            sides: facts.collect(),
            broadcast: None,
            has_unshuffled_side: false,
        })))
    }

    async fn numbers(&mut self, _: &Draft<'_>, _: String) -> Result<Result<Vec<f64>, String>> {
        Ok(Err("only a job with `engine: \"spark\"` can tell how its values are spread".into()))
    }

    async fn accepts(&mut self, _: &Draft<'_>) -> Result<Result<(), String>> {
        Ok(Ok(()))
    }
}
