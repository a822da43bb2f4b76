//! Tests of the real binary, through HTTP. They share one test binary, since each would take as
//! long to link as the service itself.

mod access;
mod aggregates;
mod app;
mod balance;
mod binary_files;
mod cluster;
mod datasets;
mod diagnoses;
mod dialect;
mod docs;
mod durability;
mod event_logs;
mod files;
mod jobs;
mod joins;
mod limits;
mod log_plans;
mod log_stages;
mod reference;
mod registered;
mod small_bombs;
mod spark;
mod sql;
mod sql_cases;
#[path = "../../benches/tpch/data.rs"]
mod tpch;
mod types;
