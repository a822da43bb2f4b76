//! Answers the planner from the reports of a job that ran here, for a Spark that is not at hand.

use std::{collections::HashMap, sync::Arc};

use async_trait::async_trait;
use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::{
        Side,
        profile::{BUCKETS_PER_PARTITION, Counts, Profile, Survey},
        report::{
            StepKind,
            keys::{JoinKey, KeyDistribution, StepKeys},
        },
    },
};

use super::{
    conf::Conf,
    declined::StepResult,
    stats::{InputSql, SideStats, StatsRequest, StatsSource, StepStats},
    text::{Draft, Step, TableInfo, TableQuery},
    types::Column,
};

const NOT_COUNTED: &str = "the job has not counted its keys.";

pub struct RecordedStep<'a> {
    pub keys: &'a StepKeys,
    pub heavy: &'a [JoinKey],
    /// Spark's hash of each heavy key, if that is known.
    pub hashes: Option<Vec<i32>>,
}

pub struct RecordedStats<'a> {
    /// By the name of the CTE that holds the step.
    pub steps: HashMap<String, RecordedStep<'a>>,
    /// The columns of each table and CTE, by its name.
    pub tables: HashMap<String, Vec<Column>>,
    pub conf: Conf,
    pub partitions: usize,
    /// The job's number for each of the script's steps that the planner has asked about.
    pub step_numbers: HashMap<usize, usize>,
}

impl RecordedStep<'_> {
    pub fn stats(&self, sides: &[InputSql], conf: &Conf, partitions: usize) -> StepStats {
        let hashes = self.hashes.clone().filter(|hashes| hashes.len() == self.heavy.len());
        // Keys whose hash on Spark is not known are assumed not to collide.
        let hashes = hashes.unwrap_or_else(|| (0..self.heavy.len() as i32).collect());
        let side_stats = |(rows, input): (&InputSql, &KeyDistribution)| {
            SideStats::assumed(input.rows, rows.row_bytes(None), self.heavy.len(), conf)
        };
        StepStats {
            profile: self.profile(&hashes, partitions),
            hashes,
            sides: sides.iter().zip(&self.keys.inputs).map(side_stats).collect(),
            has_plan: false,
            broadcast: None,
            has_unshuffled_side: false,
        }
    }

    fn profile(&self, hashes: &[i32], partitions: usize) -> Profile {
        let count = partitions * BUCKETS_PER_PARTITION;
        let buckets = hashes.iter().map(|hash| hash.rem_euclid(count as i32) as u32).collect_vec();
        let rows = |key: &JoinKey, side: Side| [key.left_rows, key.right_rows][side];
        let side = |(side, input): (Side, &KeyDistribution)| {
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
    fn conf(&self) -> &Conf {
        &self.conf
    }

    /// A job records only the keys of its hash shuffles.
    fn covers(&self, step: &Step) -> bool {
        step.kind() != StepKind::Sort
    }

    async fn describe_tables(&mut self, _: &Draft<'_>, tables: &[TableQuery]) -> Result<Vec<TableInfo>> {
        Ok(tables.iter().map(|table| self.tables.get(&table.title).cloned().into()).collect())
    }

    async fn columns(&mut self, _: &Draft<'_>, _: String) -> StepResult<Vec<Column>> {
        Err(NOT_COUNTED.into())
    }

    async fn stats(&mut self, request: StatsRequest<'_>) -> StepResult<Arc<StepStats>> {
        let is_same = |step: &&RecordedStep| {
            step.keys.name.step == request.step.kind() && step.keys.inputs[0].columns.len() == request.types.len()
        };
        let step = request.cte_name.and_then(|name| self.steps.get(name)).filter(is_same).ok_or(NOT_COUNTED)?;
        self.step_numbers.insert(request.index, step.keys.name.number);
        Ok(Arc::new(step.stats(request.sides, &self.conf, self.partitions)))
    }

    async fn numbers(&mut self, _: &Draft<'_>, _: String) -> StepResult<Vec<f64>> {
        Err("only a job with `engine: \"spark\"` can tell how its values are spread".into())
    }

    async fn check_patch(&mut self, _: &Draft<'_>) -> StepResult<()> {
        Ok(())
    }
}
