//! `grid`: aggregates over whole keys.
//!
//! ```text
//! sum(x) over (partition by k)   ⇒   rows   join   (select k, sum(x) group by k)   on k, hot keys spread
//! ```

use datafusion::logical_expr::expr::WindowFunction;
use unskew_core::{
    skew::{Forecast, Load, Side, StepLimits, cost::native as cost, placement::SplitRule, report::Strategy},
    words::counted,
};

use super::{Window, as_measure, placed::Placed};
use crate::native::{
    engine::plan::{self, Measure},
    mitigation::{
        Offer, Proposal, after,
        aggregate::{Aggregate, Model, State},
        wiring::Wiring,
    },
    profile::Profiled,
};

impl Window {
    /// If each function has one value for a whole key, and that is no list.
    pub fn as_aggregate(&self) -> Option<Aggregate> {
        let is_whole = |(WindowFunction { params, .. }, _): &(WindowFunction, String)| {
            params.window_frame.start_bound.is_unbounded()
                && params.window_frame.end_bound.is_unbounded()
                && params.order_by.is_empty()
        };
        let measures: Vec<Measure> = self.functions.iter().map(as_measure).collect::<Option<_>>()?;
        let fits = self.functions.iter().all(is_whole) && measures.iter().all(|measure| measure.state() != State::List);
        fits.then(|| Aggregate::new(self.source.clone(), measures, true))
    }
}

pub fn offer<'a>(
    window: &'a Window,
    profile: &'a Profiled,
    whole: Option<(&'a Aggregate, &'a Model<'a>)>,
    terms: &StepLimits,
) -> Offer<'a> {
    let (aggregate, model) = whole.ok_or("the window is not an aggregate over whole keys")?;
    let groups = aggregate.choose(model, Strategy::Auto, terms).map_err(|error| error.detail)?.build;
    let placed =
        Placed::new(profile, terms, SplitRule::Split(Side::Left), |rows| Load { left: rows, right: 1.0, output: rows });
    let forecast = Forecast { rows: placed.rows.clone(), ..Forecast::default() };
    let cut = placed.layouts.iter().filter(|layout| layout.cells() > 1).count();
    let method = format!(
        "aggregates each key once and joins the answer back, with {} spread over several partitions",
        counted(cut as u64, "key")
    );
    let build = after(move |engine| async move {
        let (groups, keys) = (groups(engine).await?, &window.source.keys);
        Ok(move |wiring: &mut Wiring| {
            let (groups, group_keys) = plan::with_own_keys(groups(wiring)?, keys)?;
            let stage = wiring.stage("joined back", wiring.partitions);
            let rows = placed.shuffle(wiring, stage, profile, window.read()?, keys, Side::Left)?;
            let groups = placed.shuffle(wiring, stage, profile, groups, &group_keys, Side::Right)?;
            wiring.leave(stage, plan::attach(rows, keys, groups, &group_keys)?)
        })
    });
    Ok(Proposal::new(forecast, terms, cost::REWRITTEN_WINDOW, method, build))
}
