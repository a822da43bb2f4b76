//! Changes to a physical plan, each for a fault in DataFusion or Ballista that its file names.

mod checkpoints;
mod constant_rows;
mod deep_filters;
mod lone_writers;
mod nullable_casts;
mod unmatched_rows;
mod yielding_projections;

use datafusion::common::Result;

pub use self::deep_filters::without_deep_filter_pushdown;
pub use self::yielding_projections::push_projections_down;
use super::plan::Plan;

pub fn for_embedded(plan: Plan) -> Result<Plan> {
    lone_writers::apply(checkpoints::apply(plan)?)
}

pub fn for_cluster(plan: Plan) -> Result<Plan> {
    nullable_casts::apply(checkpoints::apply(unmatched_rows::apply(constant_rows::apply(plan)?)?)?)
}
