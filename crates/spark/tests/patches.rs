//! Patches as snapshots, from made-up counts. `patches/` has a file for each strategy.
//!
//! A case is the strategy to ask for, a query, and its advice. `UNSKEW_BLESS=1` writes the advice anew, for `git diff` to show.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use async_trait::async_trait;
use itertools::Itertools;
use serde_json::json;
use unskew_core::{
    error::Result,
    skew::{
        StrategyRequest,
        profile::Profile,
        report::{
            StepKind, StepName, Strategy,
            advice::{Action, Advice, KeyListing},
            keys::{JoinKey, Key, StepKeys},
        },
        trace::Trace,
    },
};
use unskew_fuzz::{mutate, pick};
use unskew_spark::{
    AdviceRequest,
    conf::{self, Conf},
    declined::StepResult,
    recorded::RecordedStep,
    stats::{SideStats, StatsRequest, StatsSource, StepStats},
    text::{Draft, Outline, Script, Step, TableInfo, TableQuery},
    types::{Column, Type},
};

const PARTITIONS: usize = 16;

fn columns(table: &str) -> Vec<Column> {
    let names = if table.starts_with('c') { ["customer", "region", "unread"] } else { ["customer", "id", "unread"] };
    names.map(|name| Column { name: name.into(), kind: Type::Integer(8) }).into()
}

/// A million rows on the left, with key 42 in half of them.
fn keys_of(step: &Step, right_rows: u64) -> StepKeys {
    let input = |rows: u64| {
        let labels = vec![""; step.inputs[0].keys.len()];
        let distribution = json!({
            "dataset": "", "columns": labels, "rows": rows, "null_rows": 0, "distinct": 100_000, "distinct_error": 0,
            "hot_keys": [], "hot_keys_complete_above": 0, "partition_rows": [], "even_share": 0.0, "histogram": [],
            "rank_frequency": [], "findings": [],
        });
        serde_json::from_value(distribution).unwrap()
    };
    let name = StepName { step: step.kind(), number: 0, label: String::new(), line: None };
    StepKeys {
        name,
        inputs: [1_000_000, right_rows].map(input)[..step.inputs.len()].into(),
        join: None,
        write: None,
        estimated: None,
    }
}

/// A Spark whose every column is a `bigint`, and whose every step has the keys of [`keys_of`].
struct MadeUpStats(Conf);

#[async_trait]
impl StatsSource for MadeUpStats {
    fn conf(&self) -> &Conf {
        &self.0
    }

    async fn describe_tables(&mut self, _: &Draft<'_>, tables: &[TableQuery]) -> Result<Vec<TableInfo>> {
        Ok(tables.iter().map(|table| Some(columns(&table.title)).into()).collect())
    }

    async fn columns(&mut self, _: &Draft<'_>, query: String) -> StepResult<Vec<Column>> {
        let script = Script::parse(&query, &Default::default())?;
        let items = Outline::of(&script, *script.last_query())
            .selects
            .iter()
            .rfind(|select| script.text.slice(select.items[0]) != "*")
            .map(|select| select.items.len());
        Ok((0..items.unwrap_or(1))
            .map(|item| Column { name: format!("item {item}"), kind: Type::Integer(8) })
            .collect())
    }

    /// Values are spread evenly up to a million, and spans are 100 long.
    async fn numbers(&mut self, _: &Draft<'_>, query: String) -> StepResult<Vec<f64>> {
        Ok(match query.matches("approx_count_distinct").count() {
            0 if query.contains("array_append") => (0..20).map(|place| f64::from(place) * 5e4).chain([1.0]).collect(),
            0 if query.contains("percentile_approx") => vec![0.0, 25e4, 75e4, 1e6],
            0 => vec![100.0],
            count => vec![1e5; count],
        })
    }

    async fn stats(&mut self, request: StatsRequest<'_>) -> StepResult<Arc<StepStats>> {
        if request.types.is_empty() {
            let profile = Profile::without_keys(&[1_000_000, 100_000][..request.sides.len()], PARTITIONS, 0);
            let side = SideStats { scans: 16, key_scans: vec![16], row_bytes: 24.0, ..SideStats::default() };
            let sides = vec![side; request.sides.len()];
            return Ok(Arc::new(StepStats {
                profile,
                hashes: vec![0],
                sides,
                has_plan: false,
                broadcast: None,
                has_unshuffled_side: false,
            }));
        }
        let key = Key(vec![json!(42); request.types.len()]);
        let heavy = &[JoinKey { key, left_rows: 500_000, right_rows: 1, output_rows: 500_000, partition: 0 }];
        let right_rows =
            if request.sides.iter().any(|rows| rows.title == "customers_many") { 5_000_000 } else { 100_000 };
        let recorded = RecordedStep { keys: &keys_of(request.step, right_rows), heavy, hashes: None };
        let mut stats = recorded.stats(request.sides, &self.0, PARTITIONS);
        if request.step.kind() == StepKind::Write {
            stats.sides[0].key_scans.fill(100);
        }
        Ok(Arc::new(stats))
    }

    async fn check_patch(&mut self, _: &Draft<'_>) -> StepResult<()> {
        Ok(())
    }
}

fn advise(sql: &str, strategy: Strategy, keys: KeyListing) -> Result<Advice> {
    let script = Script::parse(sql, &[("table".into(), "orders".into()), ("day".into(), "42".into())].into())?;
    // Spark's skew join can split only what several tasks have read.
    let small_scans = (strategy == Strategy::Adaptive).then_some((conf::SCAN_BYTES, "256k"));
    let settings = [(conf::BROADCAST, "-1")].into_iter().chain(small_scans);
    let mut source = MadeUpStats(Conf(settings.map(|(name, value)| (name.into(), value.into())).collect()));
    let broadcast_limit = if strategy == Strategy::Broadcast { 1 << 30 } else { 0 };
    let asked = StrategyRequest { strategy, salts: Some(8), drop_keys: None };
    let request = AdviceRequest {
        join: asked.clone(),
        aggregate: asked,
        targeted: strategy,
        keys,
        ..AdviceRequest::new(PARTITIONS, 100, broadcast_limit)
    };
    let trace = Trace::default();
    let planned = futures::executor::block_on(unskew_spark::advise(&script, &mut source, &request, &trace))?;
    Ok(planned.advice(trace.warnings()))
}

/// Each file's path and text.
fn snapshots() -> Vec<(PathBuf, String)> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/patches");
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).sorted();
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

/// Each case's strategy and query.
fn cases(snapshot: &str) -> impl Iterator<Item = (&str, &str)> {
    snapshot.split("==== ").skip(1).map(|case| case.split("\n----\n").next().unwrap().split_once('\n').unwrap())
}

fn rendered((strategy, sql): (&str, &str)) -> String {
    let (name, keys) =
        strategy.strip_suffix(" keys=any").map_or((strategy, KeyListing::Listed), |name| (name, KeyListing::Any));
    let outcome = match advise(sql, serde_json::from_value(name.into()).unwrap(), keys) {
        Ok(advice) => {
            let steps = advice.steps.iter().map(|step| match step.action {
                Action::Unfixable => format!("line {}: unfixable. {}", step.line.unwrap(), step.reason),
                action => format!("line {}: {action}", step.line.unwrap()),
            });
            let settings = advice.settings.iter().map(|(name, value)| format!("SET {name}={value}"));
            let notes = steps.chain(settings).chain(advice.warnings).map(|note| format!("# {note}\n")).join("");
            notes + if advice.sql == sql { "# unchanged" } else { &advice.sql }
        }
        Err(error) => format!("# {error}"),
    };
    format!("==== {strategy}\n{sql}\n----\n{outcome}\n")
}

#[test]
fn patches_are_as_recorded() {
    let mut differences = String::new();
    for (path, recorded) in snapshots() {
        let now = cases(&recorded).map(rendered).join("\n");
        if std::env::var_os("UNSKEW_BLESS").is_some() {
            fs::write(path, now).unwrap();
        } else {
            let name = path.to_string_lossy();
            differences +=
                &similar::TextDiff::from_lines(&recorded, &now).unified_diff().header(&name, "now").to_string();
        }
    }
    assert!(differences.is_empty(), "{differences}");
}

#[test]
fn fuzzed_text_is_patched_or_left_byte_for_byte() {
    let words = |sql: &str| sql.replace('(', " ( ").replace(')', " ) ").split(' ').map(String::from).collect_vec();
    let snapshots = snapshots();
    let queries = snapshots.iter().flat_map(|(_, snapshot)| cases(snapshot)).map(|(_, sql)| words(sql)).collect_vec();
    let alphabet =
        [queries.concat(), words("' ` /* -- \n . * , ; ${table} 北 \\ natural not case end over values [ ]")].concat();
    unskew_fuzz::run(1000, |random| {
        let mut query = pick(random, &queries);
        mutate(random, &mut query, &alphabet);
        let sql = query.join(" ");
        let strategy = pick(random, &[Strategy::FOR_JOINS, &[Strategy::TwoPhase]].concat());
        match advise(&sql, strategy, pick(random, &[KeyListing::Listed, KeyListing::Any])) {
            Ok(advice) if strategy == Strategy::None => assert_eq!(advice.sql, sql),
            Ok(advice) => assert!(!advice.sql.contains(['\u{fdd0}', '\u{fdd1}', '\u{fdd2}']), "{sql}"),
            Err(error) => assert_eq!(error.status, 422, "{sql}"),
        }
    });
}
