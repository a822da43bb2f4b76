//! What a submitted query needs before it can be planned.

use serde::{Deserialize, Serialize};
use unskew_core::error::{Error, Result};
use unskew_spark::{conf::Conf, text::Script};

use super::{Input, spark, sql};
use crate::spec::JobSpec;

#[derive(Serialize, Deserialize)]
pub struct Needs {
    /// Each with whether a CTE has its name too.
    pub tables: Vec<(String, bool)>,
    pub partitions: Option<usize>,
}

pub fn of(spec: &JobSpec) -> Result<Needs> {
    let sql = spec.sql.as_deref().unwrap_or_default();
    if !spec.speaks_spark() {
        let names = sql::table_names(sql).map_err(|error| suggesting_sparks_dialect(error, spec, None))?;
        return Ok(Needs { tables: names.into_iter().map(|name| (name, false)).collect(), partitions: None });
    }
    let script = Script::parse(sql, &spec.variables)?;
    let text = spark::Text::new(&script, &spec.spark_conf)?;
    Ok(Needs { tables: text.tables().to_vec(), partitions: Some(Conf(text.settings().clone()).partitions()) })
}

/// Names Spark's dialect where that would take the query, as far as can be told without `inputs`.
pub fn suggesting_sparks_dialect(error: Error, spec: &JobSpec, inputs: Option<&[Input]>) -> Error {
    let sql = spec.sql.as_deref().unwrap_or_default();
    let as_spark = |script: Script| {
        let text = spark::Text::new(&script, &spec.spark_conf)?;
        inputs.map_or(Ok(()), |inputs| text.columns(inputs).map(drop))
    };
    let is_about_size = error.detail.contains("the limit");
    if spec.speaks_spark() || is_about_size || error.detail.contains(sql::CURE) {
        return error;
    }
    match sql.contains("${") || Script::parse(sql, &spec.variables).and_then(as_spark).is_ok() {
        true => Error::at("/sql", format!("{} {}", error.detail, sql::CURE)),
        false => error,
    }
}
