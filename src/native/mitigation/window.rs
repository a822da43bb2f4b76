//! Mitigations for a window. A window needs each key's rows in one place, so only two kinds of
//! window can be helped:
//!
//! ```text
//! rank() over (partition by k order by x) <= n
//!     ⇒   rank within each piece of k, keep the first n, rank the survivors      (two_phase)
//!
//! sum(x) over (partition by k)
//!     ⇒   rows   join   (select k, sum(x) group by k)   on k, hot keys spread    (grid)
//! ```

use std::sync::Arc;

use datafusion::{
    common::DFSchema,
    logical_expr::{
        Expr, WindowFunctionDefinition,
        execution_props::ExecutionProps,
        expr::{AggregateFunction, WindowFunction},
        lit,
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

use super::{
    Chosen, Offer,
    aggregate::{Aggregate, State},
    propose,
    wiring::{Salting, Wiring},
};
use crate::{
    error::Result,
    native::{
        engine::plan::{self, Measure, Plan, column},
        profile::{Profiled, Source},
    },
    skew::{
        Baseline, Forecast, Load, Side, Situation, Terms, choose,
        cost::native as cost,
        placement::{Freedom, Layout, place},
        report::Strategy,
        window,
    },
    words::counted,
};

const SMALLEST_PLACED: f64 = 1.0 / 200.0;
const SALT: &str = "salt";

/// Its output is the source's columns, then the functions.
pub struct Window {
    pub source: Source,
    /// All are partitioned by the source's keys.
    pub functions: Vec<(WindowFunction, String)>,
    /// The function whose value a filter above keeps at or below a limit, and that limit.
    pub top: Option<(usize, u64)>,
}

/// The largest keys, laid out over the partitions.
struct Placed {
    keys: Vec<usize>,
    layouts: Vec<Layout>,
    rows: Vec<f64>,
}

impl Window {
    pub fn output(&self) -> Vec<String> {
        self.source.columns.iter().chain(self.functions.iter().map(|(_, name)| name)).cloned().collect()
    }

    pub fn choose<'a>(&'a self, profile: &'a Profiled, wanted: Strategy, terms: &Terms) -> Result<Chosen<'a>> {
        let method = format!("shuffles by key over {} partitions and sorts each", terms.partitions);
        let plain =
            propose(window::plain(profile), terms, cost::PLAIN, method, |wiring| self.plain(wiring, self.read()?));
        let (top, rejoined) = (self.top_per_key(profile, terms), self.rejoined(profile, terms));

        let heaviest = window::heaviest(profile, &self.source.name);
        let why = "Each row of this window depends on its neighbours in the whole key, so no rewrite is safe";
        let situation = Situation {
            heaviest,
            leave_alone: (top.is_err() && rejoined.is_err()).then(|| why.into()),
            baseline: Baseline::NATIVE,
        };
        choose(
            wanted,
            vec![(Strategy::None, Ok(plain)), (Strategy::TwoPhase, top), (Strategy::Grid, rejoined)],
            &situation,
            terms,
        )
    }

    fn read(&self) -> Result<Plan> {
        self.source.read(&self.source.columns)
    }

    fn plain(&self, wiring: &mut Wiring, rows: Plan) -> Result<Plan> {
        let stage = wiring.stage("window", wiring.partitions);
        wiring.leave(stage, self.evaluate(wiring.shuffle(stage, rows, &self.source.keys)?, &self.functions)?)
    }

    /// Sorts each partition and adds a column for each function.
    fn evaluate(&self, rows: Plan, functions: &[(WindowFunction, String)]) -> Result<Plan> {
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

    /// `load` gives a key's load from its rows; other keys are taken to be of average size.
    fn place(&self, profile: &Profiled, terms: &Terms, freedom: Freedom, load: impl Fn(f64) -> Load) -> Placed {
        let (counts, survey) = (&profile.sides[Side::Left].counts, &profile.sides[Side::Left].survey);
        let smallest = survey.rows() as f64 / terms.partitions as f64 * SMALLEST_PLACED;
        let (keys, small): (Vec<usize>, Vec<usize>) =
            profile.ranked(Side::Left).into_iter().partition(|&key| counts[key] as f64 >= smallest);
        let sampled = profile.sampled_keys().keys;
        let per_row = sampled.iter().map(|(rows, _)| load(rows[0] as f64).total()).sum::<f64>()
            / sampled.iter().map(|(rows, _)| rows[0]).sum::<u64>().max(1) as f64;
        let mut rows = vec![0.0; terms.partitions];
        profile
            .other_rows(Side::Left)
            .into_iter()
            .enumerate()
            .for_each(|(bucket, count)| rows[bucket % terms.partitions] += count as f64 * per_row);
        small.into_iter().for_each(|key| rows[profile.partition(key)] += load(counts[key] as f64).total());

        let loads: Vec<(Load, Freedom)> = keys.iter().map(|&key| (load(counts[key] as f64), freedom)).collect();
        let layouts = place(&rows, &loads, None);
        for (partition, load) in loads.iter().zip(&layouts).flat_map(|((load, _), layout)| layout.loads(*load)) {
            rows[partition] += load.total();
        }
        Placed { keys, layouts, rows }
    }

    fn top_per_key<'a>(&'a self, profile: &'a Profiled, terms: &Terms) -> Offer<'a> {
        // A row's rank only grows as rows are added, and depends only on the rows before it.
        let is_ranking = |(function, _): &(WindowFunction, String)| {
            matches!(function.fun.name(), "row_number" | "rank" | "dense_rank")
        };
        let top = self.top.filter(|_| self.functions.iter().all(is_ranking));
        let (limited, limit) = top.ok_or("the window is not a ranking with a limit")?;
        let placed = self.place(profile, terms, Freedom::Scatter, |rows| Load {
            left: rows,
            right: 0.0,
            output: 3.0 * rows.min(limit as f64),
        });
        let forecast = Forecast { rows: placed.rows.clone(), ..Forecast::default() };
        let method = format!("keeps the first {limit} of each piece of a key, and ranks only those again");
        Ok(propose(forecast, terms, cost::REWRITTEN_WINDOW, method, move |wiring| {
            let stage = wiring.stage("top of each piece", wiring.partitions);
            let pieces = placed.shuffle(wiring, stage, profile, self.read()?, &self.source.keys, Side::Left)?;
            let (columns, function) = (plan::names(&pieces), &self.functions[limited..=limited]);
            let ranked = self.evaluate(pieces, function)?;
            let survivors = plan::select(plan::filter(ranked, &column(&function[0].1).lt_eq(lit(limit)))?, &columns)?;
            let survivors = wiring.leave(stage, survivors)?;
            self.plain(wiring, survivors)
        }))
    }

    fn rejoined<'a>(&'a self, profile: &'a Profiled, terms: &Terms) -> Offer<'a> {
        let measures: Option<Vec<Measure>> = self.functions.iter().map(whole_partition_measure).collect();
        let measures = measures.filter(|measures| measures.iter().all(|measure| measure.state() != State::List));
        let aggregate = Aggregate {
            source: self.source.clone(),
            measures: measures.ok_or("the window is not an aggregate over whole keys")?,
            combine: true,
        };
        let placed = self.place(profile, terms, Freedom::Split(Side::Left), |rows| Load {
            left: rows,
            right: 1.0,
            output: rows,
        });
        let forecast = Forecast { rows: placed.rows.clone(), ..Forecast::default() };
        let cut = placed.layouts.iter().filter(|layout| layout.cells() > 1).count();
        let method = format!(
            "aggregates each key once and joins the answer back, with {} spread over several partitions",
            counted(cut as u64, "key")
        );
        Ok(propose(forecast, terms, cost::REWRITTEN_WINDOW, method, move |wiring| {
            wiring.engine.always_combine();
            let groups = aggregate.ordinary(
                wiring,
                aggregate.read(&aggregate.measures)?,
                "aggregate of each key",
                wiring.partitions,
            )?;
            let (groups, group_keys) = plan::with_own_keys(groups, &self.source.keys)?;
            let stage = wiring.stage("joined back", wiring.partitions);
            let rows = placed.shuffle(wiring, stage, profile, self.read()?, &self.source.keys, Side::Left)?;
            let groups = placed.shuffle(wiring, stage, profile, groups, &group_keys, Side::Right)?;
            wiring.leave(stage, plan::attach(rows, &self.source.keys, groups, &group_keys)?)
        }))
    }
}

impl Placed {
    fn shuffle(
        &self,
        wiring: &Wiring,
        stage: usize,
        profile: &Profiled,
        input: Plan,
        keys: &[String],
        side: Side,
    ) -> Result<Plan> {
        let salting =
            Salting::placed(profile.key_set(self.keys.iter().copied())?, &self.layouts, side, wiring.partitions)?;
        wiring.shuffle_placed(stage, wiring.salt(stage, input, keys, SALT, salting)?, SALT, keys)
    }
}

fn whole_partition_measure((function, name): &(WindowFunction, String)) -> Option<Measure> {
    let (WindowFunctionDefinition::AggregateUDF(func), params) = (&function.fun, &function.params) else { return None };
    let whole = params.window_frame.start_bound.is_unbounded()
        && params.window_frame.end_bound.is_unbounded()
        && params.order_by.is_empty();
    let call = AggregateFunction::new_udf(
        func.clone(),
        params.args.clone(),
        params.distinct,
        params.filter.clone(),
        Vec::new(),
        params.null_treatment,
    );
    whole.then(|| Measure { expr: Expr::AggregateFunction(call), name: name.clone() })
}
