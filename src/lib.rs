//! unskew finds the hot keys in a join or aggregate, runs the fix, and shows the partitions before
//! and after. Its interface is its HTTP API and its command line.
//!
//! The folders are the pipeline. An upload goes from `http` through `datasets` to `ingest`, which
//! makes it Parquet, and gets a row in the `store`. A job is checked by `spec` and `query`, which
//! makes it a logical plan, and waits in the store until a worker in `jobs` takes it. The
//! `pipeline` then walks the plan: at each keyed shuffle it has `profile` count the keys and
//! `mitigation` choose and build a rewrite, which the `engine` runs here or on a cluster. What was
//! found and measured becomes a `report`.

mod allocator;
mod cli;
mod config;
mod demo;
mod error;
#[cfg(test)]
mod fuzz;
mod http;
mod ingest;
mod native;
mod output;
mod pages;
mod process;
mod service;
mod skew;
mod spark;
mod spec;
mod words;

#[doc(hidden)]
pub use cli::main;
