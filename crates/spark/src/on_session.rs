//! Advice on a Spark session from start to end, with no service: the job's fields in, the advice and its proof out.

use std::time::Instant;

use serde::{Deserialize, Deserializer, de};
use serde_json::Value;
use unskew_core::{
    error::{Error, Result},
    fields::{self, DEFAULT_BROADCAST_LIMIT, texts},
    skew::{
        report::{
            Strategy,
            advice::{Advice, KeyListing, Proof, ProofRun},
            rounded,
        },
        trace::Trace,
    },
    words,
};

use crate::{
    AdviceRequest, Planned,
    conf::{self, Settings},
    dataframe::steps::{self, DataFrameFacts},
    declined::catch_declined,
    fingerprint::{self, Fingerprint},
    live::{LiveSpark, Sampling, apply_spark_conf, in_query},
    session::SqlSession,
    slow_stages::SlowStage,
    text::{Draft, Script},
};

/// A probe returns several rows for each partition, and must stay well within its own limit on rows.
const MAX_PARTITIONS: usize = 40_000;

/// The fields of a job that bear on advice.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Options {
    #[serde(deserialize_with = "texts")]
    pub variables: Settings,
    #[serde(deserialize_with = "texts")]
    pub spark_conf: Settings,
    pub strategy: Option<Strategy>,
    pub partitions: Option<usize>,
    #[serde(deserialize_with = "bytes")]
    pub broadcast_limit: Option<u64>,
    pub seed: Option<u64>,
    pub keys: KeyListing,
    pub sample: Option<f64>,
    /// The slow stages of the job's `event_log`, which the caller has read.
    #[serde(skip)]
    pub slow_stages: Option<Vec<SlowStage>>,
    #[serde(skip)]
    pub dataframe: Option<DataFrameFacts>,
    pub prove: bool,
}

/// Reads a number of bytes, or a size such as `64MiB`.
fn bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    let value = Value::deserialize(deserializer)?;
    let bytes = value.as_u64().or_else(|| words::parse_size(value.as_str()?));
    if bytes.is_none() && !value.is_null() {
        return Err(de::Error::custom("give a number of bytes, or a size such as 64MiB"));
    }
    Ok(bytes)
}

impl Options {
    pub fn parse(json: &str) -> Result<Self> {
        let invalid = |field: &str, cause: String| {
            Error::at(format!("/{field}"), format!("{} is not valid: {cause}.", words::quoted(field)))
        };
        let fields: Value = serde_json::from_str(json)
            .map_err(|_| Error::at("", "A job field holds NaN, an infinity or text that is not valid Unicode."))?;
        let options: Self = serde_path_to_error::deserialize(fields)
            .map_err(|error| invalid(&error.path().to_string(), words::shorten(&error.inner().to_string(), 400)))?;

        if options.partitions.is_some_and(|count| !(1..=MAX_PARTITIONS).contains(&count)) {
            return Err(invalid("partitions", format!("it must be from 1 to {}", words::count(MAX_PARTITIONS as u64))));
        }
        if options.sample.is_some_and(|share| !fields::is_a_share(share)) {
            return Err(invalid("sample", "it must be a share above 0 and at most 1, such as 0.05".into()));
        }
        Ok(options)
    }

    /// A forced strategy applies to the steps that know it.
    fn request(&self, partitions: usize) -> AdviceRequest {
        let max_partitions = partitions.max(fields::DEFAULT_MAX_PARTITIONS);
        let mut request =
            AdviceRequest::new(partitions, max_partitions, self.broadcast_limit.unwrap_or(DEFAULT_BROADCAST_LIMIT));
        let known_by =
            |known: &[Strategy]| self.strategy.filter(|strategy| known.contains(strategy)).unwrap_or_default();
        request.join.strategy = known_by(&[Strategy::FOR_JOINS, Strategy::FOR_JOINS_ON_SPARK].concat());
        request.aggregate.strategy = known_by(Strategy::FOR_AGGREGATES);
        request.targeted = known_by(Strategy::TARGETED_ON_SPARK);
        request.keys = self.keys;
        request.slow_stages = self.slow_stages.clone();
        request.dataframe = self.dataframe.clone();
        request
    }
}

/// This changes the session's settings and views. To have them put back, pass a [`crate::session::BorrowedSession`].
pub async fn advise(session: &dyn SqlSession, sql: &str, options: &Options, trace: &Trace) -> Result<Advice> {
    let script = Script::parse(sql, &options.variables)?;
    let (mut spark, planned) = plan(session, &script, options, trace).await?;
    let mut advice = planned.advice(trace.warnings());
    if options.prove && advice.has_fix() {
        prove(&mut spark, &planned, &mut advice, trace).await?;
    }
    Ok(advice)
}

/// The same for a script that stands for a DataFrame's shuffles. It gives [`steps::report`].
pub async fn advise_dataframe(session: &dyn SqlSession, sql: &str, options: &Options, trace: &Trace) -> Result<String> {
    let script = Script::parse(sql, &options.variables)?;
    let (_, planned) = plan(session, &script, options, trace).await?;
    steps::report(&planned, planned.advice(trace.warnings()), trace)
}

async fn plan<'a>(
    session: &'a dyn SqlSession,
    script: &'a Script,
    options: &Options,
    trace: &Trace,
) -> Result<(LiveSpark<'a>, Planned<'a>)> {
    trace.set_activity("Analyzing the query".into());
    for warning in apply_spark_conf(session, &options.spark_conf).await? {
        trace.warn(warning);
    }
    let overrides = conf::partitions_setting(options.partitions);
    let sampling = Sampling { seed: options.seed.unwrap_or_default(), share: options.sample };
    let mut spark = LiveSpark::open(session, script, &overrides, sampling).await?;
    spark.check_partitions(MAX_PARTITIONS, "Plan for fewer with `partitions`.")?;
    let request = options.request(spark.partitions);
    let mut planned = crate::advise(script, &mut spark, &request, trace).await?;
    planned.add_base_settings(overrides);
    Ok((spark, planned))
}

/// The advised query runs first, so that no cache that the other run warms can flatter it.
async fn prove(spark: &mut LiveSpark<'_>, planned: &Planned<'_>, advice: &mut Advice, trace: &Trace) -> Result<()> {
    let script = planned.draft.script;
    trace.set_activity("Running the query as advised".into());
    let advised = catch_declined(run(spark, &planned.drafts(), &planned.settings, planned.is_patched()).await)?;
    trace.set_activity("Running the query as written".into());
    let as_written = planned.queries.iter().map(|&query| Draft::new(script).at(query)).collect::<Vec<_>>();
    match (advised, catch_declined(run(spark, &as_written, &Settings::new(), false).await)?) {
        (Ok((advised_rows, advised)), Ok((original_rows, original))) => {
            advice.add_proof(Proof { same_rows: advised_rows.matches(&original_rows), original, advised }, &script.written);
        }
        (Err(reason), Ok(_)) => advice.withdraw(
            &script.written,
            format!("The query runs as it is, but failed with the fix, so the fix is withdrawn. Please report this. {reason}"),
        ),
        (_, Err(reason)) => {
            advice.warnings.push(format!("The proof did not finish, so the advice is unproven: the query as it is failed. {reason}"));
        }
    }
    Ok(())
}

/// Runs each draft's query for the fingerprint of its rows.
async fn run(
    spark: &mut LiveSpark<'_>,
    drafts: &[Draft<'_>],
    settings: &Settings,
    is_patched: bool,
) -> Result<(Fingerprint, ProofRun)> {
    let mut fingerprint = Fingerprint::default();
    let mut wall_ms = 0.0;
    spark.session.take_slowest_tasks_ms().await;
    for draft in drafts {
        let previous = spark.prepare(draft, settings).await?;
        let query = fingerprint::query(draft, &spark.columns_of(draft).await?);
        let start = Instant::now();
        let rows = spark.session.rows(&query).await;
        wall_ms += start.elapsed().as_secs_f64() * 1e3;
        spark.restore(previous).await?;
        fingerprint.add(rows.map_err(|error| in_query((!is_patched).then_some(draft), error))?);
    }
    let slowest_tasks_ms = spark.session.take_slowest_tasks_ms().await.map(rounded);
    let rows = fingerprint.row_count();
    Ok((fingerprint, ProofRun { rows, wall_ms: rounded(wall_ms), slowest_tasks_ms }))
}
