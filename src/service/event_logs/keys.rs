//! The keys of a stage's slowest task, counted in data and held against the log.

use std::{cmp::Reverse, sync::Arc};

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use unskew_core::{
    error::{Code, Error, Result},
    skew::{Side, profile::Profile, report::keys::KeyDistribution},
    words::{self, percent},
};
use unskew_eventlog::{
    layout::{Likeness, Match, StageKeyLookup},
    report::{Kind, MAX_STAGES_LISTED, NamedKey, Stage},
};
use utoipa::{IntoParams, ToSchema};

use super::on_dataset;
use crate::{
    service::{
        Service,
        datasets::keys::MAX_TOP,
        store::{DatasetRecord, EventLogRecord, StageRecord},
    },
    spec::EngineName,
};

/// A key with less of its task's rows than this is not the cause.
const MIN_HOT_SHARE: f64 = 0.1;
/// For a page, keys are named in so many of the worst stages.
const MAX_STAGES_NAMED: usize = 8;

#[derive(Clone, Copy, Debug, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum SideName {
    Left,
    Right,
}

#[derive(Debug, Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct StageKeysRequest {
    /// The id or name of a dataset that holds the table which the keys come from.
    dataset: Option<String>,
    /// `spark` counts the keys on the `--spark` server, in the tables that the log names.
    #[param(inline)]
    engine: Option<EngineName>,
    /// Of a join. By default the heavy side, or the one that the dataset fits.
    #[param(inline)]
    side: Option<SideName>,
    /// Of the stage. By default the worst.
    attempt: Option<u32>,
    /// How many keys to list.
    #[param(maximum = 1000, default = 20)]
    top: Option<usize>,
}

/// The distribution of one side's rows. Its `hot_keys` are those of the slowest task.
#[derive(Serialize, ToSchema)]
pub struct StageKeys {
    #[serde(flatten)]
    distribution: KeyDistribution,
    /// Of a join: `left` or `right`.
    side: Option<String>,
    r#match: Match,
    warnings: Vec<String>,
}

/// What to count.
pub struct Wanted<'a> {
    pub key_lookup: &'a StageKeyLookup,
    pub input: usize,
}

/// What an engine has counted.
pub struct Counted {
    pub name: String,
    pub whole: Profile,
    /// With the heaviest keys of [`Wanted::closer_look`]'s partition.
    pub close: Option<Profile>,
    /// What the job did to the rows that the count did not.
    pub gaps: Vec<String>,
}

impl Wanted<'_> {
    pub fn source(&self) -> &unskew_eventlog::Source {
        &self.key_lookup.inputs[self.input].source
    }

    fn distribution(&self, name: &str, whole: &Profile, top: usize) -> KeyDistribution {
        whole.distribution(Side::Left, (name, &self.source().labels), top, &|_| None)
    }

    /// The slowest task's busiest partition and its rows, if its keys may be too light for `whole` to know.
    pub fn closer_look(&self, whole: &Profile) -> Option<(usize, u64)> {
        let rows = self.distribution("", whole, 0).partition_rows;
        let found = self.key_lookup.compare(self.input, &rows);
        let busiest = (found.first_partition..=found.last_partition).max_by_key(|&own| rows[own])?;
        let keys = whole.ranked(Side::Left).into_iter().filter(|&key| whole.partition(key) == busiest);
        let known: u64 = keys.map(|key| whole.sides[Side::Left].counts[key]).sum();
        (known * 2 < rows[busiest]).then(|| (busiest, rows[busiest]))
    }

    fn report(&self, Counted { name, whole, close, gaps }: Counted, top: usize) -> StageKeys {
        let mut distribution = self.distribution(&name, &whole, top);
        let found = self.key_lookup.compare(self.input, &distribution.partition_rows);
        let all = [&whole]
            .into_iter()
            .chain(&close)
            .flat_map(|profile| profile.hot_keys(Side::Left, usize::MAX, 1, &|_| None));
        let own = all.filter(|hot| (found.first_partition..=found.last_partition).contains(&hot.partition));
        let own = own
            .unique_by(|hot| serde_json::Value::from(hot.key.0.clone()).to_string())
            .sorted_by_key(|hot| Reverse(hot.rows));
        let rows = distribution.rows as f64;
        distribution.hot_keys =
            own.take(top).update(|hot| hot.share = (hot.rows as f64 / rows * 1e9).round() / 1e9).collect();
        let gaps = (found.verdict != Likeness::Exact && !gaps.is_empty())
            .then(|| format!("The count leaves out some of what the job did: {}.", gaps.join(", ")));
        let side = (self.key_lookup.inputs.len() == 2).then(|| ["left", "right"][self.input].into());
        StageKeys { distribution, side, warnings: found.warning().into_iter().chain(gaps).collect(), r#match: found }
    }
}

impl StageKeys {
    /// Whether the other keys could not have made half of the join's output, even with all the task's rows as partners.
    fn first_explodes(&self, stage: &Stage) -> bool {
        let second = self.distribution.hot_keys.get(1).map_or(1, |hot| hot.rows) as f64;
        let scale = self.r#match.log_task_rows.unwrap_or(0) as f64 / self.r#match.data_task_rows.max(1) as f64;
        stage
            .slowest
            .as_ref()
            .is_some_and(|task| second * scale * (task.records as f64) < task.joined_records as f64 / 2.0)
    }
}

pub fn not_traced(why: impl std::fmt::Display) -> Error {
    Code::KeysNotTraced.because(why.to_string())
}

fn key_lookup_of(record: &StageRecord) -> Result<&StageKeyLookup> {
    record.key_lookup.as_ref().ok_or_else(|| {
        not_traced(format!(
            "The log names no keys for stage {}. It does so for a stage of a SQL or DataFrame query that reads a shuffle by key, and whose operator it shows.",
            record.stage.stage
        ))
    })
}

impl Service {
    pub async fn stage_keys(
        self: &Arc<Self>,
        log: &EventLogRecord,
        stage: u32,
        request: StageKeysRequest,
    ) -> Result<StageKeys> {
        let invalid = |detail: &str| Err(Code::InvalidParameter.because(detail));
        let (top, record) = (request.top.unwrap_or(20), self.stage(log, stage, request.attempt).await?);
        let dataset = match (&request.dataset, request.engine) {
            _ if top > MAX_TOP => return invalid(&format!("`top` must be at most {MAX_TOP}.")),
            (Some(dataset), None) => Some(self.dataset(dataset).await?),
            (None, Some(_)) => None,
            _ => {
                return invalid(
                    "Say where to count the keys: either ?dataset=NAME or ?engine=spark. With neither, run the stage's `probe_sql` yourself.",
                );
            }
        };
        let key_lookup = key_lookup_of(&record)?;
        let input = match (request.side, &dataset) {
            (Some(_), _) if key_lookup.inputs.len() < 2 => return invalid("`side` is for a stage that joins."),
            (Some(side), _) => side as usize,
            (None, Some(dataset)) => on_dataset::best_side(key_lookup, dataset),
            (None, None) => key_lookup.heavy,
        };
        self.count_keys(log, &record, input, dataset, top).await
    }

    async fn count_keys(
        self: &Arc<Self>,
        log: &EventLogRecord,
        record: &StageRecord,
        input: usize,
        dataset: Option<DatasetRecord>,
        top: usize,
    ) -> Result<StageKeys> {
        let (service, key_lookup) = (self.clone(), key_lookup_of(record)?.clone());
        let is_heavy = input == key_lookup.heavy;
        if key_lookup.inputs[input].source.branches.is_empty() {
            return Err(not_traced(format!(
                "The log does not show how {} is made from a table's columns, or uses a function that unskew does not follow. Send the query itself to POST /v1/jobs.",
                words::quoted(&key_lookup.inputs[input].source.labels.join(", "))
            )));
        }
        let counting = self.compute(async move {
            let (_turn, wanted) = (service.profiles.acquire().await, Wanted { key_lookup: &key_lookup, input });
            let counted = match &dataset {
                Some(dataset) => service.count_in_dataset(&wanted, dataset).await?,
                None => service.count_on_spark(&wanted).await?,
            };
            // The second key shows whether the first is the cause.
            Ok(wanted.report(counted, top.max(2)))
        });
        let mut keys = counting.await?;
        keys.warnings.extend((!is_heavy).then(|| "These are the keys of the join's lighter side.".into()));
        keys.warnings.extend(
            (record.stage.kind == Kind::Bytes)
                .then(|| "Keys are ranked by rows here. The stage's `probe_sql` ranks them by bytes.".into()),
        );
        if is_heavy {
            self.remember(log, record.stage.clone(), &mut keys).await?;
        }
        keys.distribution.hot_keys.truncate(top);
        Ok(keys)
    }

    /// Keeps the heaviest key with the stage, for its page, if the data bears it out. Similar data never replaces
    /// the key that the job's own data gave.
    async fn remember(&self, log: &EventLogRecord, mut stage: Stage, keys: &mut StageKeys) -> Result<()> {
        let is_trusted = keys.r#match.verdict.is_alike() && stage.kind.has_a_key();
        let Some(hot) = keys.distribution.hot_keys.first().filter(|_| is_trusted && stage.kind != Kind::Bytes) else {
            return Ok(());
        };
        let share = hot.rows as f64 / keys.r#match.data_task_rows.max(1) as f64;
        if stage.kind == Kind::Output && !keys.first_explodes(&stage) {
            keys.warnings.push("One side's rows do not show which key explodes. The stage's `probe_sql` ranks keys by the join's output.".into());
            return Ok(());
        }
        // A key that explodes need not have many rows.
        if share < MIN_HOT_SHARE && stage.kind != Kind::Output {
            keys.warnings
                .push(format!("No one key is the cause: the heaviest has {} of the task's rows.", percent(share)));
            return Ok(());
        }
        let is_exact = keys.r#match.verdict == Likeness::Exact;
        if !is_exact && stage.hot_key.as_ref().is_some_and(|named| named.exact != Some(false)) {
            return Ok(());
        }
        let (share, counted_in) = ((share * 1e4).round() / 1e4, keys.distribution.dataset.clone());
        stage.name_key(NamedKey { key: hot.key.clone(), rows: hot.rows, share, counted_in, exact: Some(is_exact) });
        self.store.update_stage(&log.id, &stage).await?;
        self.store
            .update_diagnosis(
                &log.id,
                &unskew_eventlog::headline(
                    log.overview.seconds,
                    &self.store.worst_stages(&log.id, MAX_STAGES_LISTED).await?,
                ),
            )
            .await
    }

    /// Names the keys of the worst stages in whichever of the datasets fit them, and gives warnings.
    pub async fn name_keys(self: &Arc<Self>, log: &EventLogRecord, datasets: &[DatasetRecord]) -> Result<Vec<String>> {
        let (stages, mut found) = (self.store.worst_stages(&log.id, MAX_STAGES_LISTED).await?, Vec::new());
        for stage in stages.iter().filter(|stage| stage.kind.has_a_key() && !datasets.is_empty()).take(MAX_STAGES_NAMED)
        {
            let record = self.stage(log, stage.stage, Some(stage.attempt)).await?;
            let Some(key_lookup) = &record.key_lookup else { continue };
            let fit = |dataset: &DatasetRecord| on_dataset::fit(&key_lookup.inputs[key_lookup.heavy].source, dataset);
            let Some(dataset) = datasets.iter().rev().max_by_key(|dataset| fit(dataset)) else { break };
            let (matches, own) = match self.count_keys(log, &record, key_lookup.heavy, Some(dataset.clone()), 1).await {
                Ok(keys) => (keys.r#match.verdict.is_alike(), keys.warnings),
                Err(error) if error.status < 500 => (false, vec![error.detail]),
                Err(error) => return Err(error),
            };
            let (_, has_its_name) = fit(dataset);
            found.push((matches || has_its_name, stage.stage, own));
        }
        // A dataset that stands for one stage's table says nothing of the stages that read others.
        let any_belongs = found.iter().any(|(belongs, ..)| *belongs);
        let told = found.into_iter().filter(|(belongs, ..)| *belongs || !any_belongs);
        Ok(told
            .flat_map(|(_, stage, own)| own.into_iter().map(move |warning| format!("Stage {stage}: {warning}")))
            .collect())
    }
}
