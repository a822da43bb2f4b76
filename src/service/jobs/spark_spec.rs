//! A spec as SQL over Spark's tables. It is checked, and means, as it would over datasets.

use std::sync::Arc;

use itertools::Itertools;
use unskew_core::{
    error::{Code, Result},
    skew::{
        report::{Strategy, keys::StepKeys},
        trace::Trace,
    },
};
use unskew_spark::{
    AdviceRequest, advise,
    conf::Settings,
    live::{LiveSpark, Sampling},
    session::{SqlSession, at_users_line},
    text::Script,
    types::quoted,
};

use crate::{
    data::keys::keys_of,
    native::{
        arrangement::Parts,
        engine::table::Table,
        export::{self, Dropped},
        mitigation::drop_keys::parse_key,
        query::{self, Input},
    },
    service::Service,
    spark_client::connect::Session,
    spec::JobSpec,
};

#[derive(Default)]
pub struct Written {
    pub sql: String,
    pub warnings: Vec<String>,
    /// The keys of the steps that have `drop_keys`, as they were.
    pub before_dropping: Vec<StepKeys>,
}

/// `db.table` has two parts.
fn table_name(name: &str) -> String {
    name.split('.').map(quoted).join(".")
}

/// `changing` is the same session, for the statements that change its settings.
pub async fn write(
    service: &Service,
    spec: &JobSpec,
    session: &Session,
    changing: &dyn SqlSession,
    overrides: &Settings,
) -> Result<Written> {
    let mut inputs = Vec::new();
    for name in spec.from.iter().chain(spec.join.as_ref().map(|join| &join.with)).unique().collect_vec() {
        if name.contains("${") {
            return Err(Code::InvalidSpec.because("A table's name may not hold `${`."));
        }
        let none = session.batch(&format!("SELECT * FROM {} LIMIT 0", table_name(name))).await;
        let mut table = Table::from_written(
            none.map_err(|error| at_users_line(error, |_| None))?.schema(),
            &Default::default(),
            Vec::new(),
        );
        // A column without a value would take any type.
        table.rows = 1;
        inputs.push(Input { id: name.clone(), name: name.clone(), table: Arc::new(table) });
    }
    let query = query::compile(spec, &inputs).await?;
    let wishes = spec.strategy_requests(Some(Strategy::None));
    let steps = wishes
        .iter()
        .zip([spec.join.is_some(), spec.aggregate.is_some()])
        .filter(|(_, is_there)| *is_there)
        .collect_vec();
    let (mut written, mut dropped) = (Written { warnings: query.warnings.clone(), ..Written::default() }, Vec::new());
    let parts = Parts::as_written(query.plan);
    let plain = |dropped: &[Dropped]| export::plain_sql(&parts, &query.columns, spec, &inputs, dropped, &table_name);

    for (index, (own, _)) in steps.into_iter().enumerate() {
        let Some(drop_keys) = &own.drop_keys else {
            dropped.push(Dropped::default());
            continue;
        };
        let before = plain(&dropped)?;
        let script = Script::parse(&before.sql, &Default::default())?;
        let sampling = Sampling { seed: spec.seed.unwrap_or_default(), share: None };
        let mut spark = LiveSpark::open(changing, &script, overrides, sampling).await?;
        let unmitigated = service.advice_request(spec, spark.partitions, Some(Strategy::None));
        let trace = Trace::default();
        advise(&script, &mut spark, &AdviceRequest { combine: true, max_steps: index + 1, ..unmitigated }, &trace)
            .await?;
        let unknown =
            || Code::QueryFailed.because(format!("`drop_keys` needs the step's keys. {}", trace.warnings().join(" ")));
        let (profile, keys) =
            spark.stats_of(index).map(|found| &found.profile).zip(trace.keys().steps.pop()).ok_or_else(unknown)?;

        let schema = before.steps.get(index).map(|step| step.key_schema.clone()).ok_or_else(unknown)?;
        let typed = |key: &[serde_json::Value]| Some(keys_of(parse_key(key, &schema).ok()?.columns()));
        let mut listed = drop_keys.values.iter().filter_map(|key| typed(key)).concat();
        let is_named = |key: usize| typed(&profile.key(key).0).is_some_and(|own| listed.contains(&own[0]));
        let is_named = (0..profile.keys.len()).map(is_named).collect_vec();
        listed.extend(drop_keys.hottest(profile, |key| is_named[key]).into_iter().map(|key| profile.key(key)));
        let keys_dropped =
            listed.iter().map(ToString::to_string).chain(drop_keys.nulls.then(|| "nulls".into())).take(20).join(", ");
        written.warnings.push(format!(
            "drop_keys changed the answer: step {} dropped the rows of these keys: {keys_dropped}.",
            index + 1
        ));
        written.before_dropping.push(keys);
        dropped.push(Dropped { nulls: drop_keys.nulls, keys: listed });
    }
    Ok(Written { sql: plain(&dropped)?.sql, ..written })
}
