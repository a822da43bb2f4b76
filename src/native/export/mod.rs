//! Writes a job's mitigation as Spark code.
//!
//! The job's logical plan is walked again, and each step is written out with the strategy that the
//! job chose. Hot keys only ever decide where rows go and never what the answer is, so the code
//! stays right when the data changes.

mod aggregate;
mod expr;
mod join;
mod program;
mod salting;
mod walk;

use serde::Deserialize;
use utoipa::ToSchema;

use crate::{
    error::{Code, Error, Result},
    native::query,
    service::store::Reports,
    spec::JobSpec,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Format {
    #[default]
    SparkSql,
    Pyspark,
}

/// `what` completes "Spark SQL has no equivalent of".
fn unsayable(what: impl std::fmt::Display) -> Error {
    Code::NotExportable.because(format!("unskew knows no safe way to say {what} in Spark SQL."))
}

pub async fn export(spec: &JobSpec, reports: &Reports, format: Format) -> Result<String> {
    let query = query::compile(spec, &reports.inputs).await?;
    let program = walk::program(&query, spec, reports)?;
    let code = match (format, &spec.sql) {
        (Format::SparkSql, _) => program.sql(),
        (Format::Pyspark, None) => program.pyspark(),
        (Format::Pyspark, Some(_)) => program.sql_in_pyspark(),
    };
    // Spark replaces ${…} before it parses, even inside backticks, where nothing can escape it.
    if code.contains("${") {
        return Err(unsayable("a name that contains ${"));
    }
    Ok(code)
}
