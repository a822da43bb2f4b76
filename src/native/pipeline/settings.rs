use unskew_core::skew::{StepLimits, StrategyRequest, report::Strategy};

use crate::native::{
    engine::Engine,
    profile::{Cache, Profiler},
    query::spark::landmarks::Landmark,
};

#[derive(Clone, Debug)]
pub struct Settings {
    pub terms: StepLimits,
    pub seed: u64,
    pub join: StrategyRequest,
    pub aggregate: StrategyRequest,
    /// For windows and sorts.
    pub ordered: Strategy,
    pub combine: bool,
    pub max_output_rows: u64,
    pub dry_run: bool,
    pub landmarks: Vec<Landmark>,
}

impl Settings {
    pub(super) fn profiler<'a>(&self, engine: &'a Engine, cache: &'a Cache) -> Profiler<'a> {
        // A forced fix, and `drop_keys`, work on the largest keys however small those are.
        let wants_no_keys = |request: &StrategyRequest| {
            matches!(request.strategy, Strategy::Auto | Strategy::None | Strategy::Broadcast)
                && request.drop_keys.is_none()
        };
        Profiler {
            may_stop_early: wants_no_keys(&self.join) && wants_no_keys(&self.aggregate),
            engine,
            cache,
            partitions: self.terms.partitions,
            partitioner: engine.partitioner.clone(),
        }
    }

    pub(super) fn terms_for(&self, request: &StrategyRequest) -> StepLimits {
        StepLimits { salts: request.salts, ..self.terms.clone() }
    }
}
