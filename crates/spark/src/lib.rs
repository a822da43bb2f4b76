//! The Spark side: advice as a patch on the user's own SQL, and jobs that run on the user's Spark.
//!
//! `text` finds a script's steps. The `planner` goes through them: it has a witness tell the keys,
//! `patch` make the offers, and `skew` choose. The witness is a `live` Spark, which is sent `probes`
//! over `connect`, or what a job that ran here has `recorded`. `log` reads Spark's event logs.

mod advise;
pub mod code;
pub mod conf;
pub mod declined;
mod diff;
pub mod fingerprint;
pub mod hash;
pub mod live;
pub mod on_session;
pub mod partitions;
pub mod patch;
mod physical;
mod planner;
pub mod probes;
pub mod query_file;
pub mod recorded;
pub mod session;
pub mod stats;
pub mod terminal;
pub mod text;
pub mod types;

pub use self::advise::{AdviceRequest, Planned, PlannedStep, advise};
