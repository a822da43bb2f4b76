//! What a window's functions need from beyond a range of its order.

use datafusion::{
    arrow::datatypes::DataType,
    common::ScalarValue,
    logical_expr::{
        Expr, WindowFrame, WindowFrameBound, WindowFrameUnits, WindowFunctionDefinition, expr::WindowFunction,
    },
};

use crate::native::engine::functions::{SkippingNulls, exact::stock_name};

/// Their states are small, and merge to what the rows would have given.
const MERGEABLE: [&str; 15] = [
    "avg",
    "bit_and",
    "bit_or",
    "bit_xor",
    "corr",
    "count",
    "covar_pop",
    "covar_samp",
    "max",
    "min",
    "stddev",
    "stddev_pop",
    "sum",
    "var",
    "var_pop",
];
const MAX_NEIGHBOURS: u64 = 100_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// Nothing but copies of some rows.
    Rows,
    /// The rows before the range, counted.
    Position,
    /// The distinct values before it, counted.
    DenseRank,
    /// As `Position`, and the rows of the whole key.
    PercentRank,
    CumeDist,
    Ntile(u64),
    /// The aggregate's state over the rows before it.
    Running,
    /// The aggregate's value over the whole key.
    Whole,
    /// Copies of the rows whose value lies within an offset.
    Reach,
}

#[derive(Default)]
pub struct Needs {
    pub each: Vec<Need>,
    /// For each function, whether it treats rows that tie alike.
    pub sees_ties: Vec<bool>,
    /// How many rows just before a range, just after it, and at each end of the key.
    pub before: usize,
    pub after: usize,
    pub ends: usize,
    /// As many again in which one of these columns is not null.
    pub present: Vec<String>,
}

fn whole_number(value: &ScalarValue) -> Result<i64, String> {
    match value.cast_to(&DataType::Int64) {
        Ok(ScalarValue::Int64(Some(number))) if number.unsigned_abs() <= MAX_NEIGHBOURS => Ok(number),
        _ => Err("it reaches over too many rows".into()),
    }
}

fn constant(arguments: &[Expr], index: usize) -> Result<i64, String> {
    arguments
        .get(index)
        .map_or(Ok(1), |argument| whole_number(argument.as_literal().ok_or("one of its counts is no constant")?))
}

impl Needs {
    /// The functions' arguments must be columns or constants. The error says why they cannot be cut.
    pub fn of(functions: &[(WindowFunction, String)]) -> Result<Self, String> {
        let mut needs = Self::default();
        for (function, _) in functions {
            let (need, sees_ties) = needs.add(function)?;
            needs.each.push(need);
            needs.sees_ties.push(sees_ties);
        }
        match needs.has(Need::Reach) && needs.each.iter().any(|&need| need != Need::Reach) {
            true => Err("a RANGE frame with an offset shares its order with another kind of function".into()),
            false => Ok(needs),
        }
    }

    pub fn has(&self, need: Need) -> bool {
        self.each.contains(&need)
    }

    pub fn splits_ties(&self) -> bool {
        !self.sees_ties.contains(&true)
    }

    pub fn most_rows(&self) -> usize {
        self.before.max(self.after).max(self.ends)
    }

    /// Negative is back.
    fn look(&mut self, rows: i64, further: usize) {
        let side = if rows < 0 { &mut self.before } else { &mut self.after };
        *side = (*side).max(rows.unsigned_abs() as usize + further);
    }

    fn add(&mut self, WindowFunction { fun, params }: &WindowFunction) -> Result<(Need, bool), String> {
        let skipping = SkippingNulls::inner_name(fun.name());
        let name = skipping.unwrap_or(stock_name(fun.name()));
        self.present
            .extend(skipping.and(params.args.first()).and_then(Expr::try_as_col).map(|column| column.name.clone()));
        if params.filter.is_some() {
            return Err(format!("its {name} has a FILTER"));
        }
        let is_aggregate = matches!(fun, WindowFunctionDefinition::AggregateUDF(_));
        Ok(match name {
            _ if is_aggregate => {
                let (need, sees_ties) = self.add_frame(&params.window_frame, None)?;
                if matches!(need, Need::Running | Need::Whole)
                    && (params.distinct || !MERGEABLE.contains(&name) && !name.starts_with("regr_"))
                {
                    return Err(format!("its {name} depends on every value in its frame"));
                }
                (need, sees_ties)
            }
            "row_number" => (Need::Position, false),
            "rank" => (Need::Position, true),
            "dense_rank" => (Need::DenseRank, true),
            "percent_rank" => (Need::PercentRank, true),
            "cume_dist" => (Need::CumeDist, true),
            "ntile" => (
                Need::Ntile(
                    u64::try_from(constant(&params.args, 0)?)
                        .ok()
                        .filter(|&tiles| tiles > 0)
                        .ok_or("it has no tiles")?,
                ),
                false,
            ),
            "lag" | "lead" => {
                self.look(constant(&params.args, 1)? * if name == "lag" { -1 } else { 1 }, 0);
                (Need::Rows, false)
            }
            "first_value" | "last_value" | "nth_value" => {
                self.add_frame(&params.window_frame, Some(constant(&params.args, 1)?.unsigned_abs() as usize))?
            }
            _ => return Err(format!("it is not known what {name} needs")),
        })
    }

    /// `picked` is how far from an edge of the frame a function takes its one value.
    fn add_frame(&mut self, frame: &WindowFrame, picked: Option<usize>) -> Result<(Need, bool), String> {
        let (bounds, further) = ([&frame.start_bound, &frame.end_bound], picked.unwrap_or(0));
        let [from_start, to_end] = bounds.map(WindowFrameBound::is_unbounded);
        for bound in bounds.into_iter().filter(|bound| !bound.is_unbounded()) {
            match (bound, frame.units) {
                (WindowFrameBound::CurrentRow, _) => {}
                (WindowFrameBound::Preceding(rows), WindowFrameUnits::Rows) => self.look(-whole_number(rows)?, further),
                (WindowFrameBound::Following(rows), WindowFrameUnits::Rows) => self.look(whole_number(rows)?, further),
                (_, WindowFrameUnits::Range) if !from_start && !to_end => return Ok((Need::Reach, true)),
                (_, WindowFrameUnits::Range) => {
                    return Err("its RANGE frame has an offset at one end and no bound at the other".into());
                }
                (_, WindowFrameUnits::Groups) => return Err("its frame counts GROUPS".into()),
            }
        }
        let sees_ties = frame.units != WindowFrameUnits::Rows && !(from_start && to_end);
        let need = match (from_start, to_end) {
            _ if picked.is_some() => {
                (self.before, self.after, self.ends) =
                    (self.before.max(further), self.after.max(further), self.ends.max(further));
                Need::Rows
            }
            (true, true) => Need::Whole,
            (true, false) => {
                // The key's first row carries the state.
                self.ends = self.ends.max(1);
                Need::Running
            }
            (false, true) => {
                return Err(
                    "its frame runs to the partition's end (turn the order round, so that it runs from the start)"
                        .into(),
                );
            }
            (false, false) => Need::Rows,
        };
        Ok((need, sees_ties))
    }
}
