//! `ranges`: cuts the order into ranges, and gives each what it needs from the others.
//!
//! ```text
//! sum(x), lag(x), rank() over (partition by k order by t)
//!     ⇒   for each range of (k, t), with copies of the rows just before it:
//!         sum(x) from the state of the earlier ranges,   lag(x),   rank() + their rows
//! ```

use std::sync::Arc;

use datafusion::{
    arrow::datatypes::DataType,
    datasource::memory::MemorySourceConfig,
    functions_aggregate::count::count_udaf,
    functions_window::{rank::rank_udwf, row_number::row_number_udwf},
    logical_expr::{
        Expr, WindowFrame, WindowFrameUnits, WindowFunctionDefinition, cast, expr::WindowFunction, lit, when,
    },
};
use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::{Forecast, StepLimits, cost::native as cost},
    words::counted,
};

use super::{
    Window,
    carry::{self, Carried, DISTINCT_BEFORE, IS_COUNTED, KEY_ROWS, ROWS_BEFORE},
    evaluate,
    needs::{Need, Needs},
    reach,
};
use crate::native::{
    engine::{
        Engine,
        functions::Seeded,
        operators::{
            Operator,
            cut::{Cut, IS_LENT, Lending, RANGE},
            tie::TIE,
        },
        order::{Order, SortKey, is_up_to},
        plan::{self, Plan, column},
    },
    mitigation::{
        Offer, Proposal, after,
        cuts::Cuts,
        propose,
        wiring::{Wiring, landing_salts},
    },
    profile::{
        Source,
        sample::{rows_for_ranges, tied},
    },
};

/// Of the rows that the service gathers to copy them across the cuts.
const MAX_EDGE_BYTES: u64 = 32 << 20;

/// A window whose order and arguments are columns.
pub struct Ranged {
    pub source: Source,
    pub functions: Vec<(WindowFunction, String)>,
    pub needs: Needs,
    pub keys: Order,
    pub order: Order,
    /// The keys, the order and the arguments.
    pub used: Vec<String>,
}

impl Ranged {
    fn of(window: &Window) -> Result<Result<Self, String>> {
        let (mut functions, mut computed, mut used) =
            (window.functions.clone(), Vec::new(), window.source.keys.clone());
        let mut name = |value: &mut Expr| {
            if value.try_as_col().is_none() {
                let known = computed.iter().position(|(own, _)| own == value).unwrap_or_else(|| {
                    computed.push((value.clone(), format!("computed{}", computed.len())));
                    computed.len() - 1
                });
                *value = column(&computed[known].1);
            }
            used.extend(value.try_as_col().map(|column| column.name.clone()));
        };
        for (WindowFunction { params, .. }, _) in &mut functions {
            params.order_by.iter_mut().for_each(|key| name(&mut key.expr));
            params.args.iter_mut().filter(|argument| argument.as_literal().is_none()).for_each(&mut name);
        }
        if computed.iter().any(|(value, _)| value.is_volatile()) {
            return Ok(Err("it has random values".into()));
        }
        let key = |key| Some(SortKey::like(key, key.expr.try_as_col()?.name.clone()));
        let (keys, order) = (
            Order::ascending(&window.source.keys),
            Order(functions[0].0.params.order_by.iter().filter_map(key).collect()),
        );
        let (source, used) = (window.source.with_columns(computed)?, used.into_iter().unique().collect_vec());
        if Order::ascending(&used).converter(&source.schema()).is_err() {
            return Ok(Err("it has values of a type that cannot be put in order".into()));
        }
        Ok(Needs::of(&functions).map(|needs| Self { source, functions, needs, keys, order, used }))
    }

    /// The used columns, `more`, and each row's tie, which is the same in every such read.
    pub fn read(&self, more: &[String]) -> Result<Plan> {
        tied(self.source.read(self.used.iter().chain(more))?, &self.used, 0)
    }

    /// The functions as a range computes them, with the helpers that some are worked out from.
    fn in_range(&self) -> Vec<(WindowFunction, String)> {
        let mut all = Vec::new();
        for (((function, name), need), &sees_ties) in
            self.functions.iter().zip(&self.needs.each).zip(&self.needs.sees_ties)
        {
            let mut function = function.clone();
            // Every range must put rows that tie in the same order, or a copy would stand in the wrong place.
            if !sees_ties {
                function.params.order_by.push(column(TIE).sort(true, true));
                if function.params.window_frame.units != WindowFrameUnits::Rows {
                    function.params.window_frame = WindowFrame::new(None);
                }
            }
            let helper = |fun: WindowFunctionDefinition, arguments: Vec<Expr>| {
                let mut helper = WindowFunction { fun, ..function.clone() };
                (helper.params.args, helper.params.window_frame) = (arguments, WindowFrame::new(Some(!sees_ties)));
                (helper, format!("{name}_position"))
            };
            match (need, &function.fun) {
                (Need::PercentRank, _) => all.push(helper(rank_udwf().into(), Vec::new())),
                (Need::CumeDist, _) => all.push(helper(count_udaf().into(), vec![lit(1_i64)])),
                (Need::Ntile(_), _) => all.push(helper(row_number_udwf().into(), Vec::new())),
                (Need::Running, WindowFunctionDefinition::AggregateUDF(inner)) => {
                    function.fun = Seeded::around(inner.clone()).into();
                    function.params.args.extend([column(IS_COUNTED).is_true(), column(&carry::column_for(name))]);
                }
                _ => {}
            }
            all.push((function, name.clone()));
        }
        all.sort_by_key(|(function, _)| std::cmp::Reverse(function.params.order_by.len()));
        all
    }

    fn finish(&self, wiring: &Wiring, stage: usize, cut: Plan) -> Result<Plan> {
        let ranged = evaluate(wiring.shuffle_placed(stage, cut, RANGE, &self.source.keys)?, &self.in_range())?;
        let mut columns = self.source.columns.iter().map(|name| (column(name), name.clone())).collect_vec();
        for ((_, name), &need) in self.functions.iter().zip(&self.needs.each) {
            let value = match in_cut_key(name, need)? {
                Some(value) => when(column(KEY_ROWS).is_null(), column(name)).otherwise(value)?,
                None => column(name),
            };
            columns.push((value, name.clone()));
        }
        wiring.leave(stage, plan::project(plan::filter(ranged, &!column(IS_LENT))?, columns)?)
    }
}

/// A function's value in a key that is cut, if that is not the one that its range gives.
fn in_cut_key(name: &str, need: Need) -> Result<Option<Expr>> {
    let position = cast(column(&format!("{name}_position")), DataType::UInt64) + column(ROWS_BEFORE);
    let (one, rows, float) = (|| lit(1_u64), || column(KEY_ROWS), |number| cast(number, DataType::Float64));
    Ok(Some(match need {
        Need::Rows | Need::Running | Need::Reach => return Ok(None),
        Need::Position => column(name) + column(ROWS_BEFORE),
        Need::DenseRank => column(name) + column(DISTINCT_BEFORE),
        Need::Whole => column(&carry::column_for(name)),
        Need::PercentRank => {
            when(rows().gt(one()), float(position - one()) / float(rows() - one())).otherwise(lit(0.0))?
        }
        Need::CumeDist => float(position) / float(rows()),
        // The first tiles have one row more.
        Need::Ntile(tiles) => {
            let (before, size, larger) = (position - one(), rows() / lit(tiles), rows() % lit(tiles));
            let is_in_larger = before.clone().lt(larger.clone() * (size.clone() + one()));
            when(is_in_larger, before.clone() / (size.clone() + one())).otherwise((before - larger) / size)? + one()
        }
    }))
}

pub async fn offer<'a>(window: &Window, engine: &Engine, terms: &StepLimits) -> Result<Offer<'a>> {
    let ranged = match Ranged::of(window)? {
        Ok(ranged) => ranged,
        Err(why) => return Ok(Err(why)),
    };
    let Ranged { source, needs, keys, .. } = &ranged;
    let kept = 2 * needs.most_rows() * (1 + needs.present.len()) * terms.partitions * source.scans();
    if source.rows.min(kept as u64) * (source.row_bytes() + 32) > MAX_EDGE_BYTES.min(terms.memory / 8) {
        return Ok(Err("it reaches over too many rows".into()));
    }
    let sample =
        source.sample(engine, source.read(&ranged.order.columns())?, rows_for_ranges(terms.partitions), 0).await?;
    let within = ranged.order.then(&Order::ascending(needs.splits_ties().then_some(&TIE.into())));
    let cuts = Cuts::choose(&sample.rows, keys, &within, |_| 1.0, terms.partitions)?;
    let (count, cut_keys) = (cuts.ranges.count(), cuts.ranges.cut_keys().len());
    let own = cuts.by_partition(terms.partitions, |_, rows| rows.len() as f64 * sample.stride);
    let forecast = |copies: Vec<f64>| {
        let (rows, copied_rows) =
            (own.iter().zip(&copies).map(|(own, copies)| 2.0 * own + copies).collect(), copies.iter().sum::<f64>());
        Forecast { rows, copied_rows, copied_bytes: copied_rows as u64 * source.row_bytes(), ..Forecast::default() }
    };
    let method = format!(
        "cuts the order into {}, and carries what the functions need across the cuts in {}",
        counted(count as u64, "range"),
        counted(cut_keys as u64, "key")
    );

    if needs.has(Need::Reach) {
        let reaches = match reach::of_ranges(&ranged, &cuts.ranges)? {
            Ok(reaches) => reaches,
            Err(why) => return Ok(Err(why)),
        };
        let rows = cuts.ranges.order.rows(&sample.rows)?;
        let sorted = cuts.members.iter().flatten().map(|&row| rows.row(row).data()).collect_vec();
        let forecast = forecast(cuts.by_partition(terms.partitions, |range, own| {
            let (first, last) = &reaches[range];
            let needed = sorted.partition_point(|row| is_up_to(row, last))
                - sorted.partition_point(|row| *row < first.as_slice());
            needed.saturating_sub(own.len()) as f64 * sample.stride
        }));
        return Ok(Ok(propose(forecast, terms, cost::RANGES, method, move |wiring| {
            let stage = wiring.stage("window over ranges", wiring.partitions);
            let lending = Some(Lending { stage, high: cuts.ranges.order.clone(), needs: reaches });
            let cut = Cut { lending, ..Cut::new(cuts.ranges, landing_salts(wiring.partitions)?) };
            let rows = ranged.source.read(ranged.used.iter().chain(&ranged.source.columns))?;
            ranged.finish(wiring, stage, Operator::Cut(Arc::new(cut)).over(rows)?)
        })));
    }

    let copies = ((needs.before + needs.after + 2 * needs.ends) as f64).min(source.rows as f64);
    let (forecast, partitions) = (forecast(cuts.by_partition(terms.partitions, |_, _| copies)), terms.partitions);
    let build = after(move |engine| async move {
        let carried = Carried::gather(engine, &ranged, &cuts.ranges, partitions).await?;
        Ok(move |wiring: &mut Wiring| {
            let (stage, salts) = (wiring.stage("window over ranges", partitions), landing_salts(partitions)?);
            let cut = Cut { pieces: carried.pieces.clone(), ..Cut::new(cuts.ranges, salts.clone()) };
            let mut parts = vec![Operator::Cut(Arc::new(cut)).over(ranged.read(&ranged.source.columns)?)?];
            let copies = carried.copies(parts[0].schema(), &salts)?;
            wiring.add_copies(stage, copies.num_rows());
            if copies.num_rows() > 0 {
                parts.push(MemorySourceConfig::try_new_exec(&[vec![copies]], parts[0].schema(), None)?);
            }
            ranged.finish(wiring, stage, plan::union(parts)?)
        })
    });
    Ok(Ok(Proposal::new(forecast, terms, cost::RANGES, method, build)))
}
