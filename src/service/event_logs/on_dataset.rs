//! Counts a stage's keys in a dataset that stands for the table which they come from.

use datafusion::logical_expr::Expr;
use itertools::Itertools;
use unskew_core::{
    error::Result,
    words::{self, quoted},
};
use unskew_eventlog::{Local, layout::StageKeyLookup};
use unskew_spark::types::Type;

use super::keys::{Counted, Wanted, not_traced};
use crate::{
    data::hash::spark_type_of,
    native::{
        engine::{Engine, operators::sketch::Partitioner},
        profile::{Profiler, Source},
        query,
    },
    service::{Service, store::DatasetRecord},
    spec::JobSpec,
};

/// Spark compares names without regard to case.
fn column<'a>(dataset: &'a DatasetRecord, name: &str) -> Option<&'a str> {
    let names = dataset.table.schema.fields().iter().map(|field| field.name().as_str());
    names
        .clone()
        .find(|own| *own == name)
        .or_else(|| names.into_iter().find(|own| own.to_lowercase() == name.to_lowercase()))
}

/// Whether it has the key's columns, and whether it has the table's name.
fn fit_of(local: &Local, dataset: &DatasetRecord) -> (bool, bool) {
    let has_keys = local.columns[..local.key_columns].iter().all(|name| column(dataset, name).is_some());
    let last = |name: &str| name.rsplit('.').next().unwrap_or(name).to_lowercase();
    (has_keys, last(&local.table) == last(&dataset.name))
}

fn best_table<'a>(source: &'a unskew_eventlog::Source, dataset: &DatasetRecord) -> Option<&'a Local> {
    source.branches.iter().rev().filter_map(|branch| branch.local.as_ref()).max_by_key(|local| fit_of(local, dataset))
}

/// Better fits are greater.
pub fn fit(source: &unskew_eventlog::Source, dataset: &DatasetRecord) -> (bool, bool) {
    best_table(source, dataset).map_or((false, false), |local| fit_of(local, dataset))
}

pub fn best_side(key_lookup: &StageKeyLookup, dataset: &DatasetRecord) -> usize {
    (0..key_lookup.inputs.len())
        .max_by_key(|&side| (fit(&key_lookup.inputs[side].source, dataset), side == key_lookup.heavy))
        .unwrap_or(0)
}

/// With the filters that it must leave out.
fn keys_query(local: &Local, dataset: &DatasetRecord) -> Result<(String, Vec<String>)> {
    if let Some(missing) = local.columns[..local.key_columns].iter().find(|name| column(dataset, name).is_none()) {
        let nearest = words::nearest(missing, dataset.table.schema.fields().iter().map(|field| field.name().as_str()));
        let (missing, table, dataset) = (quoted(missing), quoted(&local.table), quoted(&dataset.name));
        return Err(not_traced(format!(
            "The key is made of column {missing} of {table}, which {dataset} lacks. {nearest}"
        )));
    }
    let name = |name: &str| format!("\"{}\"", name.replace('"', "\"\""));
    let columns = local
        .columns
        .iter()
        .enumerate()
        .filter_map(|(index, own)| Some(format!("{} AS c{index}", name(column(dataset, own)?))));
    let filters =
        local.filters.iter().map(|(sql, needs)| match needs.iter().find(|own| column(dataset, own).is_none()) {
            Some(missing) => Err(format!("a filter on {}, which the dataset lacks", quoted(missing))),
            None => Ok(sql.as_str()),
        });
    let (filters, gaps): (Vec<&str>, Vec<String>) = filters.partition_result();
    let keys = local.keys.iter().enumerate().map(|(index, sql)| format!("{sql} AS k{index}"));
    let filters = filters.into_iter().chain(["true"]).join(" AND ");
    let sql = format!("SELECT {} FROM (SELECT {} FROM t) WHERE {filters}", keys.format(", "), columns.format(", "));
    Ok((sql, gaps.into_iter().unique().collect()))
}

impl Service {
    pub(super) async fn count_in_dataset(&self, wanted: &Wanted<'_>, dataset: &DatasetRecord) -> Result<Counted> {
        self.check_usable(dataset).await?;
        let origin = wanted.source();
        let elsewhere = "Use `engine=spark`, or run the stage's `probe_sql`.";
        let local = best_table(origin, dataset).ok_or_else(|| {
            not_traced(format!(
                "The keys come from several tables, or through a function that only Spark has. {elsewhere}"
            ))
        })?;
        let (sql, mut gaps) = keys_query(local, dataset)?;
        gaps.extend(
            local.gaps.iter().cloned().chain((origin.branches.len() > 1).then(|| "the union's other branches".into())),
        );
        let (scratch, input) = (self.files.scratch()?, query::Input { name: "t".into(), ..dataset.input() });
        let engine = Engine::new(self.side_resources(&scratch), 1, input.table.row_width())?;
        let spec: JobSpec = serde_json::from_value(serde_json::json!({"sql": sql}))?;
        let plan = query::compile(&spec, &[input])
            .await
            .and_then(query::Query::into_runnable)
            .map_err(|error| {
                not_traced(format!("The keys cannot be worked out from {}: {error} {elsewhere}", quoted(&dataset.name)))
            })?
            .plan;
        let kinds = origin.types.iter().zip(plan.schema().fields()).map(|(named, field)| {
            let kind = named.as_deref().and_then(Type::parse).or_else(|| spark_type_of(field.data_type()));
            kind.ok_or_else(|| not_traced(format!("A key is of a nested type. {elsewhere}")))
        });
        let partitioner = Partitioner::Spark(kinds.try_collect()?);
        let keys = plan.schema().columns().into_iter().map(Expr::Column).collect_vec();
        let source = Source::open(&engine, &plan, dataset.name.clone(), "c", &keys).await?;
        let profiler = Profiler {
            engine: &engine,
            cache: &self.cache,
            partitions: wanted.key_lookup.partitions,
            partitioner,
            may_stop_early: false,
        };
        let whole = profiler.profile(&[&source]).await?.numbers;
        let close = match wanted.closer_look(&whole) {
            Some((partition, rows)) => Some(profiler.profile_partition(&source, partition, rows).await?.numbers),
            None => None,
        };
        Ok(Counted { name: dataset.name.clone(), whole, close, gaps })
    }
}
