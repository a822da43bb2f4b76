//! Patches as snapshots, from made-up counts. Each case in `tests/patches.txt` is a strategy, a query and
//! its advice. `UNSKEW_BLESS=1` writes the advice anew, for `git diff` to show.

use std::{path::Path, sync::Arc};

use async_trait::async_trait;
use itertools::Itertools;
use serde_json::json;

use crate::{
    error::Result,
    fuzz::{self, mutate, pick},
    service::jobs::TasksDone,
    skew::{
        StepLimits, StrategyRequest,
        profile::Profile,
        report::{
            StepKind, StepName, Strategy,
            advice::Advice,
            keys::{JoinKey, Key, StepKeys},
        },
        trace::Trace,
    },
    spark::{
        conf::{self, Conf},
        planner::Planner,
        recorded::{RecordedStats, RecordedStep},
        stats::{SideStats, StatsRequest, StatsSource, StepStats},
        text::{Draft, Names, Outline, Script, Step, find_steps},
        types::{Column, Type},
    },
};

const CASES: &str = include_str!("../../../tests/patches.txt");

fn columns(table: &str) -> Vec<Column> {
    let names = if table.starts_with('c') { ["customer", "region", "unread"] } else { ["customer", "id", "unread"] };
    names.map(|name| Column { name: name.into(), kind: Type::Integer(8) }).into()
}

/// A million rows on the left, with key 42 in half of them.
fn keys_of(step: &Step) -> StepKeys {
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
    StepKeys { name, inputs: [1_000_000, 100_000].map(input)[..step.inputs.len()].into(), join: None, write: None }
}

/// As if on a Spark whose every key is one `bigint`.
struct Typed<'a>(RecordedStats<'a>);

#[async_trait]
impl StatsSource for Typed<'_> {
    async fn types(&mut self, _: &Draft<'_>, query: String) -> Result<Result<Vec<Type>, String>> {
        let script = Script::parse(&query, &Default::default())?;
        let items = Outline::of(&script)
            .selects
            .iter()
            .rfind(|select| !query.starts_with("SELECT * FROM (") || select.items.len() > 1)
            .map(|select| select.items.len());
        Ok(Ok(vec![Type::Integer(8); items.unwrap_or(1)]))
    }

    /// Values are spread evenly up to a million, and spans are 100 long.
    async fn numbers(&mut self, _: &Draft<'_>, query: String) -> Result<Result<Vec<f64>, String>> {
        Ok(Ok(match query.matches("approx_count_distinct").count() {
            0 if query.contains("array_append") => (0..20).map(|place| f64::from(place) * 5e4).chain([1.0]).collect(),
            0 if query.contains("percentile_approx") => vec![0.0, 25e4, 75e4, 1e6],
            0 => vec![100.0],
            count => vec![1e5; count],
        }))
    }

    async fn stats(&mut self, request: StatsRequest<'_>) -> Result<Result<Arc<StepStats>, String>> {
        if !request.types.is_empty() {
            let is_write = request.step.kind() == StepKind::Write;
            let mut stats = self.0.stats(request).await?;
            for own in stats.iter_mut().filter_map(Arc::get_mut).filter(|_| is_write) {
                own.sides[0].key_scans.fill(100);
            }
            return Ok(stats);
        }
        let profile = Profile::without_keys(&[1_000_000, 100_000][..request.sides.len()], self.0.partitions, 0);
        let sides = vec![
            SideStats { scans: 16, key_scans: vec![16], row_bytes: 24.0, ..SideStats::default() };
            request.sides.len()
        ];
        Ok(Ok(Arc::new(StepStats { profile, hashes: vec![0], sides, broadcast: None, has_unshuffled_side: false })))
    }

    async fn accepts(&mut self, draft: &Draft<'_>) -> Result<Result<(), String>> {
        self.0.accepts(draft).await
    }
}

fn advise(sql: &str, strategy: Strategy) -> Result<Advice> {
    let script = Script::parse(sql, &[("table".into(), "orders".into())].into())?;
    let outline = Outline::of(&script);
    let table_columns =
        Names::table_queries(&script, &outline).iter().map(|table| Some(columns(&table.title))).collect();
    let names = Names::new(&script, &outline, table_columns);
    let (steps, unchecked) = find_steps(&names);
    let hot = |step: &Step| {
        let key = Key(vec![json!(42); step.inputs[0].keys.len()]);
        (keys_of(step), [JoinKey { key, left_rows: 500_000, right_rows: 1, output_rows: 500_000, partition: 0 }])
    };
    let known = steps.iter().map(hot).collect_vec();
    let conf = Conf([(conf::BROADCAST.into(), "-1".into())].into());
    let recorded = known.iter().map(|(keys, heavy)| RecordedStep { keys, heavy, hashes: None });
    let mut source = Typed(RecordedStats { steps: recorded.enumerate().collect(), conf: &conf, partitions: 16 });
    let planner = Planner {
        names: &names,
        steps: &steps,
        conf: conf.clone(),
        limits: StepLimits {
            partitions: 16,
            max_partitions: 100,
            salts: None,
            broadcast_limit: 1 << 30,
            memory: u64::MAX,
        },
        join: StrategyRequest { strategy, salts: Some(8), drop_keys: None },
        aggregate: StrategyRequest { strategy, salts: Some(8), drop_keys: None },
        combine: true,
        trace: Arc::new(Trace::new(0, Arc::new(TasksDone::default()))),
    };
    let planned = futures::executor::block_on(planner.plan(&mut source))?;
    let unchecked = unchecked.iter().map(|(token, what)| format!("line {}: {what}", script.line(*token)));
    Ok(planned.advice(unchecked.chain(planner.trace.warnings()).collect()))
}

/// Each case's strategy and query.
fn cases() -> Vec<(&'static str, &'static str)> {
    let case = |case: &'static str| case.split("\n----\n").next().unwrap().split_once('\n').unwrap();
    CASES.split("==== ").skip(1).map(case).collect()
}

#[test]
fn patches_are_as_recorded() {
    let case = |(strategy, sql): (&str, &str)| {
        let outcome = match advise(sql, serde_json::from_value(strategy.into()).unwrap()) {
            Ok(advice) => {
                let steps = advice.steps.iter().map(|step| format!("line {}: {}", step.line.unwrap(), step.action));
                let notes = steps.chain(advice.warnings).map(|note| format!("# {note}\n")).join("");
                notes + if advice.sql == sql { "# unchanged" } else { &advice.sql }
            }
            Err(error) => format!("# {error}"),
        };
        format!("==== {strategy}\n{sql}\n----\n{outcome}\n")
    };
    let now = cases().into_iter().map(case).join("\n");
    if std::env::var_os("UNSKEW_BLESS").is_some() {
        return std::fs::write(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/patches.txt"), now).unwrap();
    }
    assert!(now == CASES, "{}", similar::TextDiff::from_lines(CASES, &now).unified_diff());
}

#[test]
fn fuzzed_text_is_patched_or_left_byte_for_byte() {
    let words = |sql: &str| sql.replace('(', " ( ").replace(')', " ) ").split(' ').map(String::from).collect_vec();
    let queries = cases().into_iter().map(|(_, sql)| words(sql)).collect_vec();
    let alphabet =
        [queries.concat(), words("' ` /* -- \n . * , ; ${table} 北 \\ natural not case end over values [ ]")].concat();
    fuzz::run(1000, |random| {
        let mut query = pick(random, &queries);
        mutate(random, &mut query, &alphabet);
        let sql = query.join(" ");
        let strategy = pick(random, &[Strategy::FOR_JOINS, &[Strategy::TwoPhase]].concat());
        match advise(&sql, strategy) {
            Ok(advice) if strategy == Strategy::None => assert_eq!(advice.sql, sql),
            Ok(advice) => assert!(!advice.sql.contains(['\u{fdd0}', '\u{fdd1}', '\u{fdd2}']), "{sql}"),
            Err(error) => assert_eq!(error.status, 422, "{sql}"),
        }
    });
}
