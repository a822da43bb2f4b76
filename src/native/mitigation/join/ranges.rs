//! `ranges`: a range or band join that compares only the rows whose [spans](super::band) overlap.
//!
//! ```text
//! L join R on k and l.t between r.start and r.end
//!     ⇒   L cut into ranges of (k, t) of equal work
//!         join   each row of R, copied to the ranges that its span reaches into
//! ```
//!
//! The side that is cut is the *home* side. Each of its rows meets all its partners in one place, so it may be preserved.

use std::sync::Arc;

use datafusion::logical_expr::{Expr, lit, when};
use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::{Forecast, Side, StepLimits, cost::native as cost, join::Kind},
    words::{self, counted},
};

use super::{Join, MARK, Model};
use crate::native::{
    engine::{
        Engine,
        key_set::{columns_of, key_nulls},
        operators::{
            Operator,
            cut::{Cut, IS_LENT, Lending, RANGE, Ranges},
            edges::Edges,
            overlap::{IS_LAST, Overlap},
            settle::{HOLDS, Settle},
            tie::TIE,
        },
        order::{Bytes, Order},
        plan::{self, Plan, column},
    },
    mitigation::{
        Offer, Proposal, after,
        cuts::Cuts,
        wiring::{Wiring, landing_salts},
    },
    profile::sample::{Sample, rows_for_ranges, tied},
};

const ENDS: [[&str; 2]; 2] = [["l_low", "l_high"], ["r_low", "r_high"]];
/// A tie's place in a row's bytes.
const TIE_BYTES: usize = 9;
/// Beside a held row, in its index.
const HELD_BYTES: u64 = 80;

/// A join whose sides have their spans as columns, and where its home side is cut.
pub struct RangeJoin {
    join: Join,
    home: Side,
    cuts: Cuts,
    /// For each partition: its home rows, the other side's, and the pairs that overlap.
    loads: [Vec<f64>; 3],
}

/// The orders of a side's low and high ends.
fn orders(join: &Join, side: Side) -> [Order; 2] {
    ENDS[side].map(|end| Order::ascending(join.sides[side].keys.iter().chain([&end.into()])))
}

/// The columns without which a row has no partner.
fn required(join: &Join, side: Side) -> Vec<String> {
    join.sides[side].keys.iter().filter(|_| !join.nulls_match).cloned().chain(ENDS[side].map(Into::into)).collect()
}

fn read(join: &Join, side: Side, more: &[String]) -> Result<Plan> {
    join.sides[side].read(ENDS[side].map(String::from).iter().chain(more))
}

impl RangeJoin {
    /// `None` unless the condition gives spans.
    pub async fn design(engine: &Engine, join: &Join, partitions: usize) -> Result<Option<Self>> {
        let Some(spans) = join.spans().filter(|_| join.kind != Kind::Full) else { return Ok(None) };
        let (mut join, mut samples) = (join.clone(), Vec::new());
        for (side, ends) in Side::BOTH.into_iter().zip(spans) {
            join.sides[side] = join.sides[side].with_columns(ends.into_iter().zip(ENDS[side].map(Into::into)))?;
            // An end may overflow in a row that the plain join would never have tested.
            let Ok(sample) = join.sides[side]
                .sample(engine, read(&join, side, &[])?, rows_for_ranges(partitions), side as u64)
                .await
            else {
                return Ok(None);
            };
            samples.push(sample);
        }
        let homes = Side::BOTH.into_iter().filter(|side| !join.kind.preserves(side.other()));
        let designs: Vec<Self> = homes.map(|home| Self::with_home(&join, home, &samples, partitions)).try_collect()?;
        Ok(designs.into_iter().min_by_key(|design| design.work().into_iter().fold(0.0, f64::max) as u64))
    }

    fn with_home(join: &Join, home: Side, samples: &[Sample], partitions: usize) -> Result<Self> {
        let (own, other) = (&samples[home], &samples[home.other()]);
        // Each row's span, unless it can have no partner.
        let spans = |side: Side| {
            let ([low, high], rows) = (orders(join, side), &samples[side].rows);
            let (lows, highs) = (low.rows(rows)?, high.rows(rows)?);
            let nulls = key_nulls(&columns_of(rows, &required(join, side))?);
            let span = |row: usize| {
                (
                    Bytes::from(lows.row(row).data()),
                    nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)).then(|| Bytes::from(highs.row(row).data())),
                )
            };
            Result::<Vec<_>>::Ok((0..rows.num_rows()).map(span).collect())
        };
        let own_spans = spans(home)?;
        let (mut lows, mut highs): (Vec<Bytes>, Vec<Bytes>) =
            spans(home.other())?.into_iter().filter_map(|(low, high)| Some((low, high?))).unzip();
        lows.sort_unstable();
        highs.sort_unstable();
        let overlapping = |low: &Bytes, high: &Bytes| {
            lows.partition_point(|own| own <= high).saturating_sub(highs.partition_point(|own| own < low)) as f64
                * other.stride
        };
        let pairs = own_spans
            .iter()
            .map(|(low, high)| high.as_ref().map_or(0.0, |high| overlapping(low, high) * own.stride))
            .collect_vec();
        let mut work = pairs.iter().map(|pairs| pairs + own.stride).collect_vec();
        // Each row of the other side weighs on the next home row, or on an even share of those that are equal.
        let sorted = (0..work.len()).sorted_unstable_by_key(|&row| &own_spans[row].0).collect_vec();
        let mut passed = 0;
        for equal in sorted.chunk_by(|&a, &b| own_spans[a].0 == own_spans[b].0) {
            let reached = lows.partition_point(|low| *low <= own_spans[equal[0]].0);
            equal.iter().for_each(|&row| work[row] += (reached - passed) as f64 * other.stride / equal.len() as f64);
            passed = reached;
        }

        let (keys, within) =
            (Order::ascending(&join.sides[home].keys), Order::ascending(&[ENDS[home][0].into(), TIE.into()]));
        let cuts = Cuts::choose(&own.rows, &keys, &within, |row| work[row], partitions)?;
        let lent = |_, rows: &[usize]| {
            let reach = rows.iter().filter_map(|&row| own_spans[row].1.as_ref()).max();
            reach.map_or(0.0, |high| overlapping(&own_spans[rows[0]].0, high))
        };
        let loads = [
            cuts.by_partition(partitions, |_, rows| rows.len() as f64 * own.stride),
            cuts.by_partition(partitions, lent),
            cuts.by_partition(partitions, |_, rows| rows.iter().map(|&row| pairs[row]).sum()),
        ];
        Ok(Self { join: join.clone(), home, cuts, loads })
    }

    fn work(&self) -> Vec<f64> {
        (0..self.loads[0].len()).map(|partition| self.loads.iter().map(|load| load[partition]).sum()).collect()
    }

    /// The pairs whose spans overlap. No others can match.
    pub fn candidates(&self) -> f64 {
        self.loads[2].iter().sum()
    }

    pub fn offer<'a>(&'a self, model: &Model, terms: &StepLimits) -> Offer<'a> {
        let ([own, lent, pairs], other) = (&self.loads, &self.join.sides[self.home.other()]);
        let memory_bytes = lent.iter().copied().fold(0.0, f64::max) as u64 * (3 * other.row_bytes() + HELD_BYTES);
        if memory_bytes > terms.memory / 4 {
            return Err(format!(
                "one range would hold {} of {}; use more partitions",
                words::size(memory_bytes),
                other.name
            ));
        }
        let shares = if self.join.kind.is_existence_join() { own } else { pairs };
        let per_share = model.output_rows() / shares.iter().sum::<f64>().max(1.0);
        let rows =
            itertools::izip!(own, lent, shares).map(|(own, lent, share)| own + lent + share * per_share).collect();
        let copied_rows = (lent.iter().sum::<f64>() - other.rows as f64).max(0.0);
        let forecast = Forecast {
            rows,
            pairs: Some(self.work()),
            copied_rows,
            copied_bytes: copied_rows as u64 * other.row_bytes(),
            memory_bytes,
            ..Forecast::default()
        };
        let method = format!(
            "cuts {} into {} of the condition's values, and compares each row only with those of {} that overlap it",
            self.join.sides[self.home].name,
            counted(self.cuts.ranges.count() as u64, "range"),
            other.name
        );
        let build = after(move |engine| async move {
            let needs = self.needs(engine).await?;
            Ok(move |wiring: &mut Wiring| self.build(wiring, needs))
        });
        Ok(Proposal::new(forecast, terms, cost::RANGES, method, build))
    }

    fn cut_home(&self, more: &[String], salts: Vec<u32>) -> Result<Plan> {
        let rows = tied(read(&self.join, self.home, more)?, &orders(&self.join, self.home)[0].columns(), 0)?;
        Ok(Operator::Cut(Arc::new(Cut::new(self.cuts.ranges.clone(), salts))).over(rows)?)
    }

    /// From each range's start to the highest end of its rows, which only all of them can tell.
    async fn needs(&self, engine: &Engine) -> Result<Vec<(Bytes, Bytes)>> {
        let ([_, high], ranges) = (orders(&self.join, self.home), &self.cuts.ranges);
        let edges = Operator::Edges(Edges { group: RANGE.into(), order: high, count: 1, present: Vec::new() });
        let batches = engine.collect(edges.over(self.cut_home(&[], (0..ranges.count() as u32).collect())?)?).await?;
        let highest = Edges::read(&batches).into_grouping_map().max();
        let firsts = [&[][..]].into_iter().chain(ranges.starts.iter().map(|start| &start[..start.len() - TIE_BYTES]));
        Ok(firsts
            .enumerate()
            .map(|(range, first)| (first.into(), highest.get(&range).copied().unwrap_or(first).into()))
            .collect())
    }

    fn build(&self, wiring: &mut Wiring, needs: Vec<(Bytes, Bytes)>) -> Result<Plan> {
        let (join, home, other) = (&self.join, self.home, self.home.other());
        let (stage, salts) = (wiring.stage("range join", wiring.partitions), landing_salts(wiring.partitions)?);
        let [low, high] = orders(join, other);
        let is_whole = required(join, other).iter().map(|name| column(name).is_not_null()).fold(lit(true), Expr::and);
        let lent = plan::filter(read(join, other, &plan::names(&join.read(other)?))?, &is_whole)?;
        let ranges = Ranges { order: low, ..Default::default() };
        let lending = Cut { lending: Some(Lending { stage, high, needs }), ..Cut::new(ranges, salts.clone()) };
        let shuffled = |rows: Plan| {
            let kept =
                plan::names(&rows).into_iter().filter(|name| ![TIE, IS_LENT].contains(&name.as_str())).collect_vec();
            wiring.shuffle_placed(stage, plan::select(rows, &kept)?, RANGE, &[])
        };
        let inputs = [
            shuffled(self.cut_home(&plan::names(&join.read(home)?), salts)?)?,
            shuffled(Operator::Cut(Arc::new(lending)).over(lent)?)?,
        ];
        let overlap = Overlap {
            spans: [orders(join, home), orders(join, other)],
            present: required(join, home),
            closes_rows: join.kind != Kind::Inner,
        };
        let (pairs, condition) = (overlap.over(inputs), join.filter.clone().unwrap_or(lit(true)));
        if join.kind == Kind::Inner {
            return wiring.leave(stage, plan::select(plan::filter(pairs, &condition)?, &join.output)?);
        }

        let kept = join.output.iter().map(String::as_str).filter(|name| *name != MARK).chain([IS_LAST]);
        let holds = when(!column(IS_LAST), condition).end()?.is_true();
        let tested = plan::project(pairs, kept.map(|name| (column(name), name.into())).chain([(holds, HOLDS.into())]))?;
        let settle = Settle {
            keeps_pairs: !join.kind.is_existence_join(),
            keeps_matched: matches!(join.kind, Kind::Semi | Kind::Mark),
            keeps_unmatched: join.kind != Kind::Semi,
        };
        let output = join.output.iter().map(|name| (column(if name == MARK { HOLDS } else { name }), name.clone()));
        wiring.leave(stage, plan::project(Operator::Settle(settle).over(tested)?, output)?)
    }
}
