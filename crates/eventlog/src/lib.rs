//! Spark's event logs: from a slow stage to its operator, its keys and the fix.
//!
//! `read` folds the events into an `application`, which keeps a `run` of each stage. When a query ends,
//! its stages are `link`ed to its `plan`, `unfinished` tasks get estimates, `judge` tells the kind of
//! skew and `cost` its price. `explain`, `advice` and `probe` then write the `report`. A log holds no
//! key values, so `layout` keeps what is needed to find the slow task's rows in the data later.

mod advice;
mod application;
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
