//! `two_phase`: a ranking with a limit.
//!
//! ```text
//! rank() over (partition by k order by x) <= n
//!     ⇒   rank within each piece of k, keep the first n, rank the survivors
//! ```

use datafusion::logical_expr::{expr::WindowFunction, lit};
use unskew_core::skew::{Forecast, Load, Side, StepLimits, cost::native as cost, placement::SplitRule};

use super::{Window, evaluate, placed::Placed};
use crate::native::{
    engine::plan::{self, column},
    mitigation::{Offer, propose},
    profile::Profiled,
};

pub fn offer<'a>(window: &'a Window, profile: &'a Profiled, terms: &StepLimits) -> Offer<'a> {
    // A row's rank only grows as rows are added, and depends only on the rows before it.
    let is_ranking =
        |(function, _): &(WindowFunction, String)| matches!(function.fun.name(), "row_number" | "rank" | "dense_rank");
    let top = window.top.filter(|_| window.functions.iter().all(is_ranking));
    let (limited, limit) = top.ok_or("the window is not a ranking with a limit")?;
    let placed = Placed::new(profile, terms, SplitRule::Scatter, |rows| Load {
        left: rows,
        right: 0.0,
        output: 3.0 * rows.min(limit as f64),
    });
    let forecast = Forecast { rows: placed.rows.clone(), ..Forecast::default() };
    let method = format!("keeps the first {limit} of each piece of a key, and ranks only those again");
    Ok(propose(forecast, terms, cost::REWRITTEN_WINDOW, method, move |wiring| {
        let stage = wiring.stage("top of each piece", wiring.partitions);
        let pieces = placed.shuffle(wiring, stage, profile, window.read()?, &window.source.keys, Side::Left)?;
        let (columns, function) = (plan::names(&pieces), &window.functions[limited..=limited]);
        let ranked = evaluate(pieces, function)?;
        let survivors = plan::select(plan::filter(ranked, &column(&function[0].1).lt_eq(lit(limit)))?, &columns)?;
        let survivors = wiring.leave(stage, survivors)?;
        window.plain(wiring, survivors)
    }))
}
