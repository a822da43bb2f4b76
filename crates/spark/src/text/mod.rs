//! The user's SQL as text: its statements, its selects, the columns that they name, and their steps.
//!
//! Only the skeleton is parsed. Expressions stay runs of tokens, so any function or literal that
//! Spark knows passes through, and a patch can keep every byte that it does not change.

mod calls;
mod conditions;
mod coverage;
mod draft;
mod expression;
pub mod functions;
mod groups;
mod joins;
pub mod lineage;
mod names;
mod outline;
mod outputs;
mod pairing;
pub mod pins;
mod relations;
mod scope;
mod script;
mod setup;
mod stability;
mod statements;
mod steps;
mod stored_view;
pub mod style;
mod tokens;
mod total;
mod typos;
mod variables;

pub use self::{
    calls::{Frame, OrderKey, WindowCall, window_call},
    conditions::{conjuncts, equality},
    coverage::{ViewUse, deduplications, views_with_shuffles},
    draft::Draft,
    expression::Expression,
    groups::AggregateState,
    names::{ColumnRef, HiddenWork, Names, TableInfo, TableQuery},
    outline::Outline,
    outputs::{Distribution, Write},
    pairing::Pairing,
    relations::{Constraint, Factor, Factors},
    script::{Assignment, Script, assignments, end_of_setup, first_statement_start, statements},
    setup::{Setup, SetupKind, View},
    stability::{Cause, Dependence, Stability},
    statements::Query,
    steps::{Anchor, Detail, Input, Join, KeyText, Step, Subquery, find_steps},
    stored_view::StoredView,
    tokens::{Span, Text},
    total::{can_fail, is_known_to_fail, without_failures},
    variables::expanded,
};
