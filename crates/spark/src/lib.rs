//! Finds the skewed shuffles in the user's Spark SQL, and patches that text.
//!
//! [`advise`] is the one entry point. `text` finds a script's steps, and the `planner` goes through them in order. For
//! each, it asks a [`stats::StatsSource`] about the keys, has `patch` make the offers, and lets the chooser pick.
//!
//! [`live::LiveSpark`] is the source for a real Spark: it sends `probes` through a [`session::SqlSession`]. `recorded`
//! answers from the reports of a job that ran in the service. `dataframe` has what the Python package needs
//! for jobs that have no SQL.

mod advise;
pub mod aqe;
pub mod code;
pub mod conf;
pub mod dataframe;
pub mod declined;
pub mod diff;
pub mod fingerprint;
pub mod hash;
mod jinja;
mod keys;
pub mod live;
pub mod on_session;
mod outcome;
pub mod partitions;
pub mod patch;
mod physical;
pub mod plan_text;
mod planned;
mod planner;
pub mod probes;
pub mod query_file;
pub mod recorded;
pub mod session;
pub mod slow_stages;
pub mod stats;
pub mod terminal;
pub mod text;
pub mod types;

pub use self::{
    advise::{AdviceRequest, advise},
    planned::{Planned, PlannedStep},
};
