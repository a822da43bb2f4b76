//! Reads Spark's event logs, and goes from a slow stage to its operator, its keys and the fix.
//!
//! `read` feeds the events to an `application`, which keeps a `run` for each stage. When a query ends, `verdict`
//! diagnoses its stages: `link` ties each to the `plan`, `unfinished` estimates the tasks that never ended, `judge`
//! tells the kind of skew, and `cost` the time lost. `explain`, `advice`, `remedies`, `code`, `site` and `probe` then
//! write the `report`, and `headline` opens it.
//!
//! A log holds no key values, so `layout` keeps what is needed to find the slow task's rows in the data later.
//!
//! Across logs, a stage is told by its `signature` and a job by its name, which `names` strips of dates. `fleet` ranks
//! jobs and follows their `load` from run to run, and `survey` and `compare` are the commands that need no service.

mod advice;
mod application;
mod code;
pub mod compare;
mod cost;
mod explain;
pub mod fleet;
#[cfg(test)]
mod fuzz;
mod headline;
mod judge;
pub mod layout;
mod link;
mod load;
pub mod names;
mod plan;
mod private;
pub mod probe;
mod read;
mod remedies;
pub mod report;
mod run;
pub mod signature;
mod site;
mod statement;
pub mod survey;
pub mod task;
mod terminal;
mod unfinished;
mod verdict;

pub use self::{
    headline::headline,
    plan::source::{Local, Source},
    read::{files::log_of, read},
    terminal::terminal_report,
};
