//! What a job tells its user. These types are served and stored as JSON, so fields are only ever
//! added, with defaults.

pub mod advice;
pub mod keys;
pub mod partitions;
pub mod plan;
pub mod summary;
pub mod verdict;

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// How a step deals with skew.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Strategy {
    #[default]
    Auto,
    None,
    Repartition,
    Broadcast,
    SplitUnion,
    SaltReplicate,
    Grid,
    TwoPhase,
    /// On Spark only: settings under which Spark spreads the rows by itself.
    Adaptive,
    /// On Spark only: the hint of that name.
    ShuffleHash,
    /// A window, a sort or a range join, cut into ranges of its order. It can be forced only on Spark.
    Ranges,
    /// A join on `OR`, as a join for each equality. It can be forced only on Spark.
    OrUnion,
    /// On Spark only: `NOT IN` as `NOT EXISTS`.
    NotExists,
    /// On Spark only: the hint of that name, for a write.
    Rebalance,
}

impl Strategy {
    pub const FOR_JOINS: &[Self] = &[
        Self::Auto,
        Self::None,
        Self::Repartition,
        Self::Broadcast,
        Self::SplitUnion,
        Self::SaltReplicate,
        Self::Grid,
    ];
    pub const FOR_AGGREGATES: &[Self] = &[Self::Auto, Self::None, Self::Repartition, Self::TwoPhase];
    pub const FOR_SQL: &[Self] = &[Self::Auto, Self::None];
    pub const FOR_JOINS_ON_SPARK: &[Self] = &[Self::Adaptive, Self::ShuffleHash];
    /// Each of these fits only one form of step, such as a join on `OR`.
    pub const TARGETED_ON_SPARK: &[Self] = &[Self::Ranges, Self::OrUnion, Self::NotExists, Self::Rebalance];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum StepKind {
    Join,
    Aggregate,
    Window,
    Sort,
    /// On Spark: the shuffle for a write, or the files of its partitions.
    Write,
}

/// Tells the steps of a job apart, in every report.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct StepName {
    pub step: StepKind,
    /// Steps are numbered from 1, in the order they run.
    pub number: usize,
    /// The step in the words of the job: its tables and keys.
    pub label: String,
    /// On Spark: its line in the SQL.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub line: Option<usize>,
}

/// Where a figure comes from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Basis {
    #[default]
    Measured,
    /// On Spark: queries counted the rows that its hash sends to each partition.
    Counted,
    Predicted,
}

/// Writes an enum's unit variant as it is spelled in JSON.
pub fn write_variant(variant: &impl Serialize, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
    let name = serde_json::to_value(variant).map_err(|_| fmt::Error)?;
    formatter.write_str(name.as_str().ok_or(fmt::Error)?)
}

/// Gives enums the `Display` of their JSON spelling.
#[macro_export]
macro_rules! display_as_json {
    ($($name:ty),*) => {$(
        impl std::fmt::Display for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                $crate::skew::report::write_variant(self, formatter)
            }
        }
    )*};
}
pub use display_as_json;

display_as_json!(Basis, Strategy, StepKind);

/// How many times longer than ideal `workers` take over these loads. `copies` of the rows in them
/// are the mitigation's own doing, so they add to the work and not to the even share.
pub fn imbalance(loads: &[f64], copies: f64, workers: usize) -> f64 {
    let total: f64 = loads.iter().sum();
    let even_share = (total - copies) / workers as f64;
    let longest = loads.iter().copied().fold(total / workers as f64, f64::max);
    if even_share > 0.0 { rounded(longest / even_share) } else { 1.0 }
}

/// To the three decimals that reports show.
pub fn rounded(number: f64) -> f64 {
    (number * 1e3).round() / 1e3
}
