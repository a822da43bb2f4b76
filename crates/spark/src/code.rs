//! Advice as a file to run.

use std::{collections::BTreeMap, ops::Range};

use itertools::Itertools;
use serde::Deserialize;
use unskew_core::skew::report::advice::Advice;
use utoipa::ToSchema;

use super::{
    conf::{self, Settings},
    text::{Assignment, assignments, end_of_setup, first_statement_start, statements},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Format {
    #[default]
    SparkSql,
    SparkSqlScript,
    Pyspark,
}

/// The settings to which a script gives other values itself, each with the place of that value.
fn contradictions<'a>(sql: &str, settings: &'a Settings) -> Vec<(Range<usize>, &'a String)> {
    let contradicted = |own: Assignment| {
        let (name, value) =
            conf::changed_by_set(&own.name).into_iter().find_map(|name| settings.get_key_value(name))?;
        (sql[own.value.clone()] != **value).then_some((own.value, name))
    };
    assignments(sql).into_iter().filter_map(contradicted).collect()
}

/// The names of the settings to which a script gives other values itself.
pub fn contradicted<'a>(sql: &str, settings: &'a Settings) -> Vec<&'a String> {
    contradictions(sql, settings).into_iter().map(|(_, name)| name).unique().collect()
}

fn without_contradictions(advice: &Advice) -> String {
    let mut sql = advice.sql.clone();
    for (value, name) in contradictions(&advice.sql, &advice.settings).into_iter().rev() {
        sql.replace_range(value, &advice.settings[name]);
    }
    sql
}

/// The advice's SQL with a `SET` for each of its settings. Where the script has such a `SET`, its value is changed.
pub fn script(advice: &Advice) -> String {
    let Advice { sql, settings, .. } = advice;
    let mut script = without_contradictions(advice);
    let own = assignments(&sql[..end_of_setup(sql)]);
    let is_missing = |name: &str| !own.iter().any(|own| conf::changed_by_set(&own.name).contains(&name));
    let line_end = if sql.contains("\r\n") { "\r\n" } else { "\n" };
    let missing = settings.iter().filter(|(name, _)| is_missing(name));
    let start = first_statement_start(sql);
    // The first statement keeps its indentation.
    let start = Some(sql[..start].trim_end_matches([' ', '\t']))
        .filter(|head| head.is_empty() || head.ends_with(['\n', '\u{feff}']))
        .map_or(start, str::len);
    script.insert_str(start, &missing.map(|(name, value)| format!("SET {name}={value};{line_end}")).join(""));
    script
}

/// What the user's text becomes. Without a fix it stays as it is, whatever settings the job had.
pub fn fixed_text(advice: &Advice) -> String {
    if advice.has_fix() { script(advice) } else { advice.sql.clone() }
}

/// JSON's string syntax is also Python's.
fn python(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// The advice as a file. Its comments hold none of the user's text, and the settings are unskew's own.
pub fn write(advice: &Advice, variables: &BTreeMap<String, String>, format: Format) -> String {
    let steps = advice.steps.iter().map(|step| format!("Step {}: {}.", step.number, step.action));
    let mut notes = std::iter::once("Written by unskew. The job's /advice has the reasons.".to_owned()).chain(steps);
    if format == Format::SparkSqlScript || format == Format::SparkSql && statements(&advice.sql).len() > 1 {
        return format!(
            "{}{}\n",
            notes.map(|note| format!("-- {note}\n")).join(""),
            script(advice).trim_start_matches('\u{feff}').trim_end()
        );
    }
    if format == Format::SparkSql {
        let settings = advice.settings.iter().map(|(name, value)| format!("SET {name}={value}"));
        return format!(
            "{}{}\n",
            notes.chain(settings).map(|note| format!("-- {note}\n")).join(""),
            advice.sql.trim_start_matches('\u{feff}').trim_end()
        );
    }
    // Spark looks a variable up among the settings.
    let named = variables.iter().map(|(name, value)| (name.rsplit(':').next().unwrap_or(name), value));
    let settings = named.chain(advice.settings.iter().map(|(name, value)| (&**name, value)));
    let settings = settings.map(|(name, value)| format!("spark.conf.set({}, {})\n", python(name), python(value)));
    let sql = without_contradictions(advice);
    let calls = statements(&sql).into_iter().map(|statement| {
        let lines = statement
            .trim_start_matches('\u{feff}')
            .trim()
            .split_inclusive('\n')
            .map(|line| format!("    {}\n", python(line)));
        format!("spark.sql(\n{})\n", lines.format(""))
    });
    let mut calls = calls.collect_vec();
    let result = calls.pop().unwrap_or_default();
    format!(
        "# {}\nfrom pyspark.sql import SparkSession\n\nspark = SparkSession.builder.getOrCreate()\n{}\n{}result = {result}",
        notes.join("\n# "),
        settings.format(""),
        calls.concat()
    )
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn advice(sql: &str) -> Advice {
        let settings = json!({"a.b": "1", "spark.sql.shuffle.partitions": "8"});
        serde_json::from_value(json!({"sql": sql, "settings": settings, "diff": "", "steps": []})).unwrap()
    }

    #[test]
    fn a_script_holds_each_setting_once() {
        for (sql, expected) in [
            ("-- Title\r\n  select 1", "-- Title\r\nSET a.b=1;\r\nSET spark.sql.shuffle.partitions=8;\r\n  select 1"),
            ("set mapred.reduce.tasks = ${n} ;\nselect 1", "SET a.b=1;\nset mapred.reduce.tasks = 8 ;\nselect 1"),
            ("/* = */ SET a.b=2; select 'a.b'", "/* = */ SET spark.sql.shuffle.partitions=8;\nSET a.b=1; select 'a.b'"),
        ] {
            assert_eq!(script(&advice(sql)), expected);
        }
    }

    #[test]
    fn one_statement_stays_one_unless_a_script_is_asked_for() {
        let count = |sql: &str, format: Format| statements(&write(&advice(sql), &BTreeMap::new(), format)).len();
        assert_eq!(count("select 1", Format::SparkSql), 1);
        assert_eq!(count("select 1", Format::SparkSqlScript), 3);
        assert_eq!(count("use shop; select 1", Format::SparkSql), 4);
    }
}
