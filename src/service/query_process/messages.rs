//! What the service and a query process say to each other, as one line of JSON each. Both are the same program.

use serde::{Deserialize, Serialize};
use unskew_core::error::Result;

use crate::{
    native::{
        engine::table::Table,
        query::{Input, needs::Needs},
    },
    service::jobs::{Findings, Order, Progress},
    spec::JobSpec,
};

#[derive(Serialize, Deserialize)]
pub enum Request {
    Needs(Box<JobSpec>),
    Plan(Box<JobSpec>, Vec<Input>),
    /// It is answered by any number of `Progress` and `Findings`, and then by `Ran`.
    Run(Box<Order>),
}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    Needs(Result<Needs>),
    /// The query's warnings.
    Planned(Result<Vec<String>>),
    Progress(Progress),
    Findings(Box<Findings>),
    Ran(Result<Option<Box<Table>>>),
}
