//! Tests of the real binary, through HTTP. They share one test binary, since each would take as
//! long to link as the service itself.

mod access;
mod aggregates;
mod app;
mod applications;
mod arranged_queries;
mod balance;
mod binary_files;
mod cluster;
mod datasets;
mod delta;
mod diagnoses;
mod dialect;
mod docs;
mod durability;
mod event_logs;
mod files;
mod folders;
mod jobs;
mod jobs_fail_alone;
mod joins;
mod limits;
mod local_operators;
mod log_plans;
mod log_stages;
mod long_queries;
mod orc_avro;
mod pages;
mod reference;
mod registered;
mod small_bombs;
mod spark;
mod spark_parquet;
mod spark_text;
mod sql;
mod sql_cases;
mod sql_command;
mod streamed_joins;
#[path = "../../benches/tpch/data.rs"]
mod tpch;
mod types;
mod watch;
