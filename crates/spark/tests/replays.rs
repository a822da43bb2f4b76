//! The probes and the planner, against what a real Spark has replied. No JVM is needed.
//!
//! `checks/record_replays.py` has the tables, and records `replays/NAME.jsonl` for each `replays/NAME.sql`.

use std::{fs, path::Path};

use async_trait::async_trait;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use unskew_core::{
    error::{Code, Result},
    skew::{
        report::{
            advice::{Action, Advice},
            keys::StepKeys,
        },
        trace::Trace,
    },
};
use unskew_spark::{
    on_session::{self, Options},
    session::{Row, SqlSession, columns_of_schema, query_failed},
    types::Column,
};

struct Replay {
    calls: Vec<Value>,
    /// Whether the session is lost as soon as a query runs.
    is_lost: bool,
}

impl Replay {
    fn reply<T: DeserializeOwned>(&self, method: &str, arguments: Value) -> Result<T> {
        let call = self.calls.iter().find(|call| call["method"] == method && call["arguments"] == arguments);
        let call = call.unwrap_or_else(|| panic!("not recorded; run `python -m checks.record_replays`: {arguments}"));
        match call["error"].as_str() {
            Some(message) => Err(query_failed(message)),
            None => Ok(serde_json::from_value(call["reply"].clone())?),
        }
    }
}

#[async_trait]
impl SqlSession for Replay {
    async fn rows(&self, sql: &str) -> Result<Vec<Row>> {
        if self.is_lost { Err(Code::SparkUnavailable.because("lost")) } else { self.reply("rows", json!([sql])) }
    }

    async fn columns(&self, query: &str) -> Result<Vec<Column>> {
        Ok(columns_of_schema(&self.reply("schema", json!([query]))?))
    }

    async fn explain(&self, query: &str) -> Result<String> {
        self.reply("explain", json!([query]))
    }

    async fn setting(&self, name: &str) -> Result<Option<String>> {
        self.reply("setting", json!([name]))
    }

    async fn set(&self, name: &str, value: Option<&str>) -> Result<()> {
        self.reply("set", json!([name, value]))
    }
}

fn try_replay(name: &str, is_lost: bool) -> Result<(Advice, Vec<StepKeys>)> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/replays");
    let read = |extension: &str| fs::read_to_string(folder.join(name).with_extension(extension)).unwrap();
    let calls = read("jsonl").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let options = Options { broadcast_limit: Some(0), ..Options::default() };
    let trace = Trace::default();
    let advice =
        futures::executor::block_on(on_session::advise(&Replay { calls, is_lost }, &read("sql"), &options, &trace))?;
    Ok((advice, trace.keys().steps))
}

fn replay(name: &str) -> (Advice, Vec<StepKeys>) {
    try_replay(name, false).unwrap()
}

#[test]
fn a_sampled_hot_key_is_counted_exactly() {
    let (advice, steps) = replay("join");
    let [orders, customers] = &steps[0].inputs[..] else { panic!("a join has two inputs") };
    assert_eq!((orders.rows, orders.distinct, customers.rows), (8400, 71, 100));
    assert_eq!((&orders.hot_keys[0].key.0[0], orders.hot_keys[0].rows), (&json!(42), 2520));
    assert_eq!(advice.steps[0].action, Action::Rewrite);
    assert!(advice.sql.contains("o.customer = 42"), "{}", advice.sql);
}

#[test]
fn a_timestamp_is_listed_as_an_instant() {
    let (advice, steps) = replay("window");
    assert_eq!(steps[0].inputs[0].hot_keys[0].rows, 4200);
    assert!(advice.sql.contains("hour = timestamp '2024-03-10T07:00:00Z'"), "{}", advice.sql);
}

#[test]
fn a_key_with_few_rows_and_most_of_the_bytes_is_found() {
    let reason = &replay("bytes").0.steps[0].reason;
    assert!(reason.starts_with("Key 3 holds 99% of the bytes of notes, in 5 rows"), "{reason}");
}

#[test]
fn a_probe_that_fails_leaves_its_step_unchecked() {
    let (advice, steps) = replay("failing_probe");
    assert!(steps.is_empty() && advice.diff.is_empty());
    assert!(advice.warnings[0].starts_with("The aggregate at line 3 was not checked: Spark says: [DIVIDE_BY_ZERO]"));
}

#[test]
fn a_lost_session_fails_the_job() {
    assert_eq!(try_replay("join", true).unwrap_err().code, Code::SparkUnavailable);
}
