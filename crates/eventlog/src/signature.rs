//! Tells a stage by what it does, since its number changes from run to run.

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{link::PlanLink, names, run::StageRun};

const MAX_TABLES: usize = 16;

/// Stages that do the same work in two runs of a job have the same signature.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[schema(as = StageSignature)]
pub struct Signature {
    /// A hash of the keys of the shuffles that it reads or, for RDDs, of its calls. It is empty for a scan.
    pub shuffles: String,
    /// The tables that its rows come from, without the dates and numbers in their names.
    pub tables: Vec<String>,
}

impl Signature {
    pub fn new<'a>(shuffles: impl Iterator<Item = &'a str>, tables: &[String]) -> Self {
        let shuffles = shuffles.map(names::without_variable_parts).sorted().dedup().collect_vec();
        let tables = tables.iter().map(|table| names::for_display(table)).filter(|table| table != "input");
        Self {
            shuffles: if shuffles.is_empty() { String::new() } else { names::hash(&shuffles.join("\n")) },
            tables: tables.sorted().dedup().take(MAX_TABLES).collect(),
        }
    }

    pub(super) fn of(run: &StageRun, link: Option<&PlanLink>) -> Self {
        match link.map(PlanLink::keys_and_tables) {
            Some((keys, tables)) => Self::new(keys.iter().map(String::as_str), &tables),
            None => Self::new([&run.name].into_iter().chain(&run.call_site).map(String::as_str), &[]),
        }
    }
}
