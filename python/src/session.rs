//! The planner's view of a PySpark session. Each call goes to `unskew._session.Session`.

use async_trait::async_trait;
use pyo3::prelude::*;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use unskew_core::error::{Code, Result};
use unskew_spark::{
    session::{Row, SqlSession, columns_of_schema, query_failed},
    types::Column,
};

use crate::errors::from_python;

pub struct PySession(pub Py<PyAny>);

impl PySession {
    pub fn call<T: DeserializeOwned>(&self, method: &str, arguments: Value) -> Result<T> {
        let reply = Python::attach(|py| {
            let reply = self.0.bind(py).call_method1("call", (method, arguments.to_string()));
            reply.and_then(|reply| reply.extract::<String>()).map_err(|raised| from_python(py, &raised))
        });
        match reply {
            Ok(reply) => Ok(serde_json::from_str(&reply)?),
            Err(error) if error.code == Code::QueryFailed => Err(query_failed(&error.detail)),
            Err(error) => Err(error),
        }
    }
}

#[async_trait]
impl SqlSession for PySession {
    async fn rows(&self, sql: &str) -> Result<Vec<Row>> {
        self.call("rows", json!([sql]))
    }

    async fn columns(&self, query: &str) -> Result<Vec<Column>> {
        Ok(columns_of_schema(&self.call("schema", json!([query]))?))
    }

    async fn take_slowest_tasks_ms(&self) -> Option<f64> {
        self.call("take_slowest_tasks_ms", json!([])).ok()?
    }

    async fn explain(&self, query: &str) -> Result<String> {
        self.call("explain", json!([query]))
    }

    async fn setting(&self, name: &str) -> Result<Option<String>> {
        self.call("setting", json!([name]))
    }

    async fn set(&self, name: &str, value: Option<&str>) -> Result<()> {
        self.call("set", json!([name, value]))
    }
}
