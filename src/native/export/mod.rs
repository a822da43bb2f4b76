//! Writes a logical plan as plain Spark SQL, with a CTE for each node. What would differ on Spark is
//! translated exactly, or refused.

mod expr;
mod functions;
mod steps;
mod values;
mod walk;

use std::collections::HashMap;

use datafusion::arrow::datatypes::SchemaRef;
use unskew_core::{
    error::{Code, Error},
    skew::report::keys::Key,
};
use unskew_spark::{conf::Settings, types::Column};

pub use self::{steps::typed_keys, values::type_of, walk::plain_sql};

#[derive(Default)]
pub struct PlainSql {
    pub sql: String,
    /// Those that it needs to give the job's rows.
    pub settings: Settings,
    /// The columns of each table and CTE, by its name without backticks.
    pub tables: HashMap<String, Vec<Column>>,
    /// In the order of the job's steps that have keys.
    pub steps: Vec<PlainStep>,
}

pub struct PlainStep {
    /// The CTE that holds it.
    pub table: String,
    pub key_schema: SchemaRef,
}

/// What `drop_keys` has come to at one step.
#[derive(Default)]
pub struct Dropped {
    pub nulls: bool,
    pub keys: Vec<Key>,
}

fn unsayable(what: impl std::fmt::Display) -> Error {
    Code::NotExportable.because(format!("unskew knows no safe way to say {what} in Spark SQL."))
}
