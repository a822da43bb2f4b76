//! Reads Spark's event logs, and goes from a slow stage to its operator, its keys and the fix.
//!
//! `read` feeds the events to an `application`, which keeps a `run` for each stage. When a query ends, `verdict`
//! diagnoses its stages: `link` ties each to the `plan`, `unfinished` estimates the tasks that never ended, `judge`
//! tells the kind of skew, and `cost` the time lost. `explain`, `advice`, `code`, `site` and `probe` then write the
//! `report`.
//!
//! A log holds no key values, so `layout` keeps what is needed to find the slow task's rows in the data later.

mod advice;
mod application;
mod code;
mod cost;
mod explain;
#[cfg(test)]
mod fuzz;
mod judge;
pub mod layout;
mod link;
mod plan;
mod private;
pub mod probe;
mod read;
pub mod report;
mod run;
mod site;
mod statement;
pub mod task;
mod terminal;
mod unfinished;
mod verdict;

pub use self::{
    explain::headline,
    plan::source::{Local, Source},
    read::read,
    terminal::terminal_report,
};
