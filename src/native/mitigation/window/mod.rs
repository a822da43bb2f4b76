//! Mitigations for a window, which plainly needs each key's rows in one place.

mod carry;
mod copies;
mod needs;
mod placed;
mod ranges;
mod reach;
mod rejoined;
mod top;

use std::sync::Arc;

use datafusion::{
    common::DFSchema,
    logical_expr::{
        Expr, WindowFunctionDefinition,
        execution_props::ExecutionProps,
        expr::{AggregateFunction, WindowFunction},
        physical_planning_context::PhysicalPlanningContext,
    },
    physical_expr::{LexOrdering, PhysicalSortExpr},
    physical_plan::{
        InputOrderMode,
        windows::{BoundedWindowAggExec, WindowAggExec},
    },
    physical_planner::create_window_expr_with_name,
};
use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::{Forecast, Situation, StepLimits, choose, cost::native as cost, report::Strategy, window},
};

use super::{
    Chosen,
    aggregate::{Aggregate, Model},
    propose,
    wiring::Wiring,
};
use crate::native::{
    engine::{
        Engine,
        plan::{self, Measure, Plan},
    },
    profile::{Profiled, Source},
};

/// Its output is the source's columns, then the functions.
pub struct Window {
    pub source: Source,
    /// All are partitioned by the source's keys.
    pub functions: Vec<(WindowFunction, String)>,
    /// The function whose value a filter above keeps at or below a limit, and that limit.
    pub top: Option<(usize, u64)>,
}

impl Window {
    pub fn output(&self) -> Vec<String> {
        self.source.columns.iter().chain(self.functions.iter().map(|(_, name)| name)).cloned().collect()
    }

    /// `whole` is the window [as an aggregate](Self::as_aggregate), with its model.
    pub async fn choose<'a>(
        &'a self,
        engine: &Engine,
        profile: &'a Profiled,
        whole: Option<(&'a Aggregate, &'a Model<'a>)>,
        wanted: Strategy,
        terms: &StepLimits,
    ) -> Result<Chosen<'a>> {
        let bytes = profile.partition_bytes(terms.partitions, &[self.source.row_bytes()]);
        let forecast = Forecast { bytes, ..window::plain(profile) };
        let situation = Situation {
            heaviest: window::heaviest(profile, &self.source.name),
            heaviest_in_bytes: profile.heaviest_in_bytes(std::slice::from_ref(&self.source.name)),
            ..Situation::default()
        };
        let ranges = match situation.is_even(&forecast, terms.partitions) {
            true => Err("its rows are level as they are".into()),
            false => ranges::offer(self, engine, terms).await?,
        };
        let method = match self.source.has_keys() {
            true => format!("shuffles by key over {} partitions and sorts each", terms.partitions),
            false => "gathers the rows in one task and sorts them".into(),
        };
        let plain = propose(forecast, terms, cost::PLAIN, method, |wiring| self.plain(wiring, self.read()?));
        let offers = vec![
            (Strategy::None, Ok(plain)),
            (Strategy::TwoPhase, top::offer(self, profile, terms)),
            (Strategy::Grid, rejoined::offer(self, profile, whole, terms)),
            (Strategy::Ranges, ranges),
        ];
        choose(wanted, offers, &situation, terms)
    }

    fn read(&self) -> Result<Plan> {
        self.source.read(&self.source.columns)
    }

    fn plain(&self, wiring: &mut Wiring, rows: Plan) -> Result<Plan> {
        let stage = wiring.stage("window", wiring.partitions);
        wiring.leave(stage, evaluate(wiring.shuffle(stage, rows, &self.source.keys)?, &self.functions)?)
    }
}

/// An aggregate's call, without its window.
fn as_measure((function, name): &(WindowFunction, String)) -> Option<Measure> {
    let (WindowFunctionDefinition::AggregateUDF(func), params) = (&function.fun, &function.params) else { return None };
    let call = AggregateFunction::new_udf(
        func.clone(),
        params.args.clone(),
        params.distinct,
        params.filter.clone(),
        Vec::new(),
        params.null_treatment,
    );
    Some(Measure { expr: Expr::AggregateFunction(call), name: name.clone() })
}

/// Sorts each partition and adds a column for each function. The first has the order.
fn evaluate(rows: Plan, functions: &[(WindowFunction, String)]) -> Result<Plan> {
    let schema = DFSchema::try_from(rows.schema())?;
    let lower = |(function, name): &(WindowFunction, String)| {
        create_window_expr_with_name(
            &function.clone().into(),
            name,
            &schema,
            &ExecutionProps::new(),
            &PhysicalPlanningContext::default(),
        )
    };
    let exprs: Vec<_> = functions.iter().map(lower).try_collect()?;
    let by_key = exprs[0].partition_by().iter().cloned().map(PhysicalSortExpr::new_default);
    let sorted = match LexOrdering::new(by_key.chain(exprs[0].order_by().iter().cloned())) {
        Some(order) => plan::sort_by(rows, order),
        None => rows,
    };
    Ok(if exprs.iter().all(|expr| expr.uses_bounded_memory()) {
        Arc::new(BoundedWindowAggExec::try_new(exprs, sorted, InputOrderMode::Sorted, true)?)
    } else {
        Arc::new(WindowAggExec::try_new(exprs, sorted, true)?)
    })
}
