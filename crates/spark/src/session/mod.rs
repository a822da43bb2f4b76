//! How unskew talks to Spark. The service does so over Spark Connect, and the Python package through PySpark.

mod borrowed;
mod errors;
mod schema;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use unskew_core::error::Result;

pub use self::{
    borrowed::BorrowedSession,
    errors::{at_users_line, query_failed},
    schema::columns_of_schema,
};
use super::types::Column;

/// A Spark session. An error with the code `query_failed` means that Spark refused or failed that one statement.
#[async_trait]
pub trait SqlSession: Send + Sync {
    /// Runs a statement whose result is small.
    async fn rows(&self, sql: &str) -> Result<Vec<Row>>;
    /// Analyzes a query without running it.
    async fn columns(&self, query: &str) -> Result<Vec<Column>>;
    /// The physical plan of a query, as `EXPLAIN` prints it.
    async fn explain(&self, query: &str) -> Result<String>;
    /// A setting's value or its default. It is `None` if it has neither, or this Spark does not know it.
    async fn setting(&self, name: &str) -> Result<Option<String>>;
    /// Changes a setting, or unsets it if `value` is `None`.
    async fn set(&self, name: &str, value: Option<&str>) -> Result<()>;
    /// The CPU time of each stage's slowest task, added up over the queries since this was last called. Only a session
    /// in the driver's process can tell.
    async fn take_slowest_tasks_ms(&self) -> Option<f64> {
        None
    }
}

/// A row of nulls, booleans, numbers and strings. NaN and the infinities are given as strings.
///
/// Probes select nothing else, because clients differ in how they return times, decimals and binary values.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Row(pub Vec<Value>);

impl Row {
    pub fn optional_integer(&self, column: usize) -> Option<i64> {
        self.0.get(column)?.as_i64()
    }

    /// A null counts as 0, as the sum of no rows should.
    pub fn integer(&self, column: usize) -> i64 {
        self.optional_integer(column).unwrap_or(0)
    }

    /// A null counts as NaN.
    pub fn number(&self, column: usize) -> f64 {
        let number = self.0.get(column).and_then(|value| value.as_f64().or_else(|| value.as_str()?.parse().ok()));
        number.unwrap_or(f64::NAN)
    }

    pub fn text(&self, column: usize) -> &str {
        self.0.get(column).and_then(Value::as_str).unwrap_or_default()
    }
}
