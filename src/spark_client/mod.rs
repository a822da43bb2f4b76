//! The service's clients of a Spark: Spark Connect for queries, and the UI's REST API for measured tasks.

pub mod connect;
pub mod ui;
