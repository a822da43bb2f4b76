//! unskew finds the hot keys in a join or aggregate, runs the fix, and shows the partitions before
//! and after. Its interface is its HTTP API and its command line.
//!
//! An upload goes from `http` to `ingest`, which makes it Parquet, and the `service` stores it. A job
//! waits there until a worker gives it to an engine: `native`, which is DataFusion here or on a
//! cluster, or the user's Spark. At each keyed shuffle the engine counts the keys, and `unskew_core`
//! chooses the fix and makes the reports.

mod allocator;
mod cli;
mod config;
mod data;
mod demo;
mod http;
mod ingest;
mod native;
mod output;
mod pages;
mod process;
mod service;
mod spark_client;
mod spec;

#[doc(hidden)]
pub use cli::main;
