//! Arranges an optimized plan so that it does less work. A part that is repeated runs once ([`reuse`]), a join that only
//! removes rows runs early ([`join_order`]), and a group-by skips the keys that its join will drop ([`key_filters`]).
//!
//! All of these change which steps a job has. The job's reports therefore store its [`Arrangement`], from which the export gets
//! the same steps again. A query in Spark's dialect is never arranged, since its steps stand for those on Spark.

mod join_order;
mod join_tree;
mod key_filters;
mod merging;
mod reuse;
mod sizes;
mod small_tables;

use datafusion::logical_expr::LogicalPlan;
use serde::{Deserialize, Serialize};
use unskew_core::error::Result;

use self::join_tree::Changes;
pub use self::{reuse::Reused, sizes::scanned_tables};
use super::{engine::Engine, pipeline::count_steps, query};

/// A query as plans that run one after another.
#[derive(Clone)]
pub struct Parts {
    /// Their rows are kept. Later plans read them through [`Reused`].
    pub reused: Vec<LogicalPlan>,
    pub last: LogicalPlan,
}

/// What was done to one query. It is stored as JSON with the job's reports.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Arrangement {
    /// For each tree of joins, in the order in which [`join_tree::rewrite_all`] finds them.
    trees: Vec<Changes>,
}

impl Parts {
    pub fn as_written(plan: LogicalPlan) -> Self {
        Self { reused: Vec::new(), last: plan }
    }

    /// This reads the query's small filtered tables, whose rows the parts then hold.
    pub async fn arranged(plan: LogicalPlan, engine: &Engine) -> Result<(Self, Arrangement)> {
        let (parts, trees) = join_order::improve(reuse::split(plan)?, engine).await?;
        Ok((parts, Arrangement { trees }))
    }

    /// The parts as a job ran them, over the datasets themselves.
    pub fn replayed(plan: LogicalPlan, arrangement: &Arrangement) -> Result<Self> {
        let mut changes = arrangement.trees.iter();
        join_tree::rewrite_all(reuse::split(plan)?, &mut |tree| changes.next().map(|own| tree.after(own)).transpose())
    }

    pub fn into_runnable(self) -> Result<Self> {
        self.map(|plan| Ok(query::runnable(plan)?))
    }

    pub fn all(&self) -> impl Iterator<Item = &LogicalPlan> {
        self.reused.iter().chain([&self.last])
    }

    pub fn count_steps(&self) -> Result<usize> {
        self.all().map(count_steps).sum()
    }

    fn map(self, mut rewrite: impl FnMut(LogicalPlan) -> Result<LogicalPlan>) -> Result<Self> {
        let reused = self.reused.into_iter().map(&mut rewrite).collect::<Result<_>>()?;
        Ok(Self { reused, last: rewrite(self.last)? })
    }
}
