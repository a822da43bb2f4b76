//! The user's SQL as text: its statements, its selects, the columns that they name, and their steps.
//!
//! Only the skeleton is parsed. Expressions stay runs of tokens, so any function or literal that
//! Spark knows passes through, and a patch can keep every byte that it does not change.

mod calls;
mod conditions;
mod coverage;
mod draft;
pub mod functions;
mod groups;
mod joins;
mod names;
mod outline;
mod outputs;
mod pairing;
mod relations;
mod script;
mod setup;
mod stability;
mod steps;
mod tokens;
mod total;
mod variables;

pub use self::{
    calls::{Frame, WindowCall},
    draft::Draft,
    groups::AggregateState,
    names::{ColumnRef, HiddenWork, Names, TableInfo, TableQuery},
    outline::Outline,
    outputs::{Distribution, Write},
    pairing::Pairing,
    relations::{Constraint, Factors},
    script::{Assignment, Script, assignments, first_statement_start, statements},
    setup::{Setup, SetupKind, View},
    stability::{Cause, Dependence, Stability},
    steps::{Anchor, Detail, Input, Join, KeyText, Step, Subquery, find_steps},
    tokens::{Span, Text},
    total::without_failures,
    variables::expanded,
};
