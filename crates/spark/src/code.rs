//! Advice as a file to run.

use std::collections::BTreeMap;

use itertools::Itertools;
use serde::Deserialize;
use unskew_core::skew::report::advice::Advice;
use utoipa::ToSchema;

use super::text::statements;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Format {
    #[default]
    SparkSql,
    Pyspark,
}

/// JSON's string syntax is also Python's.
fn python(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// The advice as a file. Its comments hold none of the user's text, and the settings are unskew's own.
pub fn write(advice: &Advice, variables: &BTreeMap<String, String>, format: Format) -> String {
    let steps = advice.steps.iter().map(|step| format!("Step {}: {}.", step.number, step.action));
    let mut notes = std::iter::once("Written by unskew. The job's /advice has the reasons.".to_owned()).chain(steps);
    if format == Format::SparkSql {
        let settings = advice.settings.iter().map(|(name, value)| format!("SET {name}={value}"));
        return format!(
            "{}{}\n",
            notes.chain(settings).map(|note| format!("-- {note}\n")).join(""),
            advice.sql.trim_end()
        );
    }
    // Spark looks a variable up among the settings.
    let named = variables.iter().map(|(name, value)| (name.rsplit(':').next().unwrap_or(name), value));
    let settings = named.chain(advice.settings.iter().map(|(name, value)| (&**name, value)));
    let settings = settings.map(|(name, value)| format!("spark.conf.set({}, {})\n", python(name), python(value)));
    let calls = statements(&advice.sql).into_iter().map(|statement| {
        let lines = statement.trim().split_inclusive('\n').map(|line| format!("    {}\n", python(line)));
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
