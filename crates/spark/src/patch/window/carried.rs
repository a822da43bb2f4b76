//! Writes a window's functions over ranges: what each gives within a range, and what it takes from the others.

use std::collections::HashMap;

use itertools::Itertools;

use crate::{
    declined::{Declinable, StepResult},
    patch::{Prober, Site, safety::located},
    text::{Frame, Span, WindowCall},
    types::Type,
};

/// Why [`Layout::OnePass`] declines a call that [`Layout::JoinedBack`] can take.
pub const NEEDS_A_SECOND_READ: &str = "one of its functions needs a second read of its input";
const MAX_NEIGHBOURS: usize = 1000;
const PICKING: [&str; 6] = ["first", "first_value", "last", "last_value", "lag", "lead"];
/// The widest decimals that Spark averages as doubles, and the widest whose quotient keeps enough places to round it.
const MAX_DIGITS_AVERAGED_AS_DOUBLE: u8 = 11;
const MAX_DIGITS_AVERAGED: u8 = 22;

/// The calls that can be put together from ranges: by function, number of arguments, and type of the first.
fn check_call(site: &Site, call: &WindowCall, kind: Option<&Type>) -> Declinable<()> {
    let place = located(site.editor.names, call.span.start);
    let is_known = match (&*call.function, call.arguments.len(), kind) {
        ("row_number" | "rank" | "dense_rank" | "percent_rank" | "cume_dist", 0, _) | ("ntile" | "count", 1, _) => true,
        ("count", 2.., _) => true,
        ("min" | "max" | "first" | "first_value" | "last" | "last_value", 1, _) => true,
        ("lag" | "lead", 1..=3, _) => !call.ignores_nulls,
        // Adding two of the widest decimals would cost them a place.
        ("sum", 1, Some(kind)) => {
            !matches!(kind, Type::Decimal(28.., 7..)) && (kind.is_number() || *kind == Type::String)
        }
        ("avg" | "mean", 1, Some(Type::Decimal(precision, _))) => *precision <= MAX_DIGITS_AVERAGED,
        ("avg" | "mean", 1, Some(kind)) => kind.is_number() || *kind == Type::String,
        _ => false,
    };
    if !is_known {
        let is_too_wide = matches!(kind, Some(Type::Decimal(..))) && ["sum", "avg", "mean"].contains(&&*call.function);
        let change = match call.frame {
            _ if is_too_wide => "Cast that to a decimal of at most 22 digits, if its values fit",
            Frame::Whole => "Compute it with GROUP BY, and join that back",
            _ => {
                "If the select has other window functions, move this one to a select of its own, so that those can be cut"
            }
        };
        let fault = if is_too_wide { "would lose digits of its wide decimal if it were" } else { "cannot be" };
        return Err(format!("{place} {fault} put together from ranges. {change}"));
    }
    if call.order.is_empty() && call.frame != Frame::Whole {
        return Err(format!("{place} has a frame but no ORDER BY. Add one"));
    }
    Ok(())
}

/// How a row learns of the other ranges of its key.
#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    /// From a table that a second read of the input makes. See `joined_back`.
    JoinedBack,
    /// From copies of one row of each range. See `one_pass`.
    OnePass,
}

/// A value that a row takes from the ranges of its key.
#[derive(Clone, PartialEq)]
pub enum Carry {
    /// An aggregate of a part, over the ranges before the row's (`Running`), after it (`Remaining`), or all of them.
    Merged { function: String, part: usize, frame: Frame },
    /// A part of the row's own range.
    Own(usize),
    /// So many of the rows before its range or after it, nearest first. They are the smallest if `ascends`.
    Neighbours { part: usize, count: usize, is_before: bool, ascends: bool },
}

pub struct Carried<'a> {
    pub site: &'a Site<'a>,
    layout: Layout,
    /// One of the calls that have an `ORDER BY`. All of those have the same.
    ordered: Option<&'a WindowCall>,
    /// The values that are taken from single rows. They also break ties, so that every read puts the rows in one order.
    picked: Vec<String>,
    /// The type of each call's first argument, by its SQL.
    types: HashMap<String, Type>,
    /// Those of the picked values whose nulls must sort last, so that `first_value` takes a null only if it has to.
    nulls_last: Vec<String>,
    /// The window functions within a range that `one_pass` computes ahead.
    pub locals: Vec<String>,
    /// `parts` are aggregates of one range. `carries` combine them over several ranges.
    pub parts: Vec<String>,
    pub carries: Vec<Carry>,
}

fn position<T: PartialEq>(list: &mut Vec<T>, item: T) -> usize {
    list.iter().position(|existing| *existing == item).unwrap_or_else(|| {
        list.push(item);
        list.len() - 1
    })
}

impl<'a> Carried<'a> {
    /// Those of the `calls` that have an `ORDER BY` must all have the same.
    pub async fn new(
        site: &'a Site<'a>,
        prober: &mut Prober<'_, '_>,
        calls: &'a [WindowCall],
        layout: Layout,
    ) -> StepResult<Self> {
        let ordered = calls.iter().find(|call| !call.order.is_empty());
        let mut carried = Self {
            site,
            layout,
            locals: Vec::new(),
            ordered,
            picked: Vec::new(),
            types: HashMap::new(),
            nulls_last: Vec::new(),
            parts: Vec::new(),
            carries: Vec::new(),
        };
        let picks =
            |call: &&WindowCall| PICKING.contains(&call.function.as_str()) || matches!(call.frame, Frame::Rows(..));
        carried.picked = calls.iter().filter(picks).filter_map(|call| carried.argument(call)).unique().collect();
        let mut keys = ordered.iter().flat_map(|call| &call.order);
        if calls.iter().any(|call| picks(&call))
            && !keys.all(|key| key.has_least_nulls && key.is_descending == carried.is_descending())
        {
            let line = site.editor.names.script.line(ordered.map_or(site.step.token, |call| call.span.start));
            return Err(format!("its order at line {line} mixes directions, or has NULLS FIRST or LAST against the default. Order by values that all rise, such as `-x` for `x DESC`").into());
        }
        let arguments = calls.iter().filter_map(|call| carried.argument(call)).unique().collect_vec();
        carried.types = arguments.iter().cloned().zip(prober.types(site.rows, &arguments).await?).collect();
        for call in calls {
            check_call(site, call, carried.argument(call).and_then(|value| carried.types.get(&value)))?;
        }
        let picked_by = |extreme: &str| {
            let calls = calls.iter().filter(|call| !call.ignores_nulls && carried.extreme(call) == Some(extreme));
            calls.filter_map(|call| carried.argument(call)).unique().collect_vec()
        };
        let nulls_last = picked_by("min");
        if ordered.is_none() && picked_by("max").iter().any(|value| nulls_last.contains(value)) {
            return Err(
                "it takes both the first and the last value without an ORDER BY. Add one, or use min and max".into()
            );
        }
        if layout == Layout::OnePass && calls.iter().any(|call| call.function == "dense_rank") {
            // A set tells apart some values that an order does not, such as 0.0 and -0.0.
            let types = prober.types(site.rows, &carried.order_values()).await?;
            if !types.iter().all(|kind| kind.is_listable() && !kind.is_floating()) {
                return Err(NEEDS_A_SECOND_READ.into());
            }
        }
        carried.nulls_last = nulls_last;
        Ok(carried)
    }

    fn text(&self, span: Span) -> String {
        self.site.editor.draft.render(span)
    }

    /// The value that a call takes from each row. `count(*)` and the ranks take none.
    fn argument(&self, call: &WindowCall) -> Option<String> {
        let values = call.arguments.iter().map(|&value| self.text(value)).collect_vec();
        match (&*call.function, &values[..]) {
            ("ntile", _) | (_, []) => None,
            ("count", [only]) if only == "*" || only.parse::<u64>().is_ok() => None,
            // A row counts only if none of the values is null.
            ("count", [_, _, ..]) => Some(format!(
                "IF({}, 1, NULL)",
                values.iter().map(|value| format!("({value}) IS NOT NULL")).format(" AND ")
            )),
            (_, [first, ..]) => Some(first.clone()),
        }
    }

    /// For `first` and `last`, the aggregate of [`Self::row`] that finds their row.
    fn extreme(&self, call: &WindowCall) -> Option<&'static str> {
        let is_first = call.function.starts_with("first");
        (is_first || call.function.starts_with("last")).then_some(if is_first == self.is_descending() {
            "max"
        } else {
            "min"
        })
    }

    fn order_of(&self, call: &WindowCall) -> String {
        call.order.iter().map(|key| self.text(Span::new(key.value.start, key.direction.end))).join(", ")
    }

    fn is_descending(&self) -> bool {
        self.ordered.is_some_and(|call| call.order[0].is_descending)
    }

    fn order_values(&self) -> Vec<String> {
        self.ordered.iter().flat_map(|call| &call.order).map(|key| self.text(key.value)).collect()
    }

    /// The order's values and the picked ones, in a struct that sorts as the rows do, or the other way round.
    fn fields(&self) -> Vec<String> {
        let null_flags = self.nulls_last.iter().map(|value| format!("({value}) IS NULL"));
        self.order_values().into_iter().chain(null_flags).chain(self.picked.clone()).unique().collect()
    }

    fn row(&self) -> String {
        // A struct's field stays `CHAR`, and is padded under `=`, but the result of a window function is a plain string.
        let field = |(index, value): (usize, &String)| match self.types.get(value) {
            Some(Type::Char(_)) => format!("'c{index}', coalesce({value})"),
            _ => format!("'c{index}', {value}"),
        };
        format!("named_struct({})", self.fields().iter().enumerate().map(field).format(", "))
    }

    fn field(&self, value: &str) -> String {
        format!("c{}", self.fields().iter().position(|field| field == value).unwrap_or_default())
    }

    /// A window within one range.
    pub fn over(&self, is_ordered: bool, breaks_ties: bool, frame: &str) -> String {
        let keys = self.site.rows.keys.iter().cloned().chain([self.site.helper_name("range")]).join(", ");
        let ties = self.fields().into_iter().skip(self.order_values().iter().unique().count()).filter(|_| breaks_ties);
        let ties = ties.map(|value| format!(", ({value}){}", if self.is_descending() { " DESC" } else { "" })).join("");
        let order = self.ordered.filter(|_| is_ordered).map(|call| format!(" ORDER BY {}{ties}", self.order_of(call)));
        format!(
            "OVER (PARTITION BY {keys}{}{}{frame})",
            order.unwrap_or_default(),
            if frame.is_empty() { "" } else { " " }
        )
    }

    /// The SQL by which the select's items get a window function's value within the row's range.
    fn local(&mut self, call: String) -> String {
        match self.layout {
            Layout::JoinedBack => call,
            Layout::OnePass => {
                let index = position(&mut self.locals, call);
                self.name("local", index)
            }
        }
    }

    /// A row's number within its range, as a window function.
    pub fn row_number(&self) -> String {
        match self.ordered {
            Some(_) => format!("row_number() {}", self.over(true, true, "")),
            None => format!("row_number() {}", self.over(false, false, "ORDER BY NULL")),
        }
    }

    fn part(&mut self, aggregate: String) -> usize {
        position(&mut self.parts, aggregate)
    }

    fn carry(&mut self, carry: Carry) -> String {
        let index = position(&mut self.carries, carry);
        self.name("carried", index)
    }

    /// The name of a local, a part or a carry, by its position.
    pub fn name(&self, what: &str, index: usize) -> String {
        self.site.helper_name(&format!("{what}{}_", index + 1))
    }

    /// Applies `function` to each range's `aggregate`, over the other ranges that the frame takes in, or over all of them.
    fn merged(&mut self, function: &str, aggregate: String, frame: Frame) -> String {
        let part = self.part(aggregate);
        self.carry(Carry::Merged { function: function.into(), part, frame })
    }

    /// The `count` rows before or after the range, nearest first, and the row's distance from that edge, from 1.
    fn neighbours(&mut self, count: usize, is_before: bool) -> Result<(String, String), String> {
        if count > MAX_NEIGHBOURS {
            return Err(format!("it reaches over more than {MAX_NEIGHBOURS} rows"));
        }
        let ascends = is_before == self.is_descending();
        let nearest = format!("{}({})", if ascends { "min" } else { "max" }, self.row());
        let part = self.part(match (self.layout, count) {
            (Layout::OnePass, 1) => nearest,
            (Layout::OnePass, _) => {
                return Err(NEEDS_A_SECOND_READ.into());
            }
            (Layout::JoinedBack, 1) => format!("array({nearest})"),
            (Layout::JoinedBack, _) => {
                format!("slice(sort_array(collect_list({}), {ascends}), 1, {count})", self.row())
            }
        });
        let rows = self.carry(Carry::Neighbours { part, count, is_before, ascends });
        let number = self.local(self.row_number());
        if is_before {
            return Ok((rows, number));
        }
        let size = self.part("count(*)".into());
        Ok((rows, format!("CAST({} + 1 - {number} AS INT)", self.carry(Carry::Own(size)))))
    }

    /// `sum`, `count`, `min` or `max` of `value` over the call's frame. `of_row` is that value for a carried `_row`.
    fn aggregate(
        &mut self,
        call: &WindowCall,
        function: &str,
        (value, of_row): (&str, &str),
        kind: &str,
    ) -> Result<String, String> {
        let aggregate = format!("{function}({value})");
        let over = self.over(!call.order.is_empty(), call.counts_rows, &self.text(call.frame_text));
        let local = self.local(format!("{aggregate} {over}"));
        let typed = |sum: String| if function == "sum" { format!("CAST({sum} AS {kind})") } else { sum };
        let others = match call.frame {
            Frame::Other | Frame::Reach { .. } => {
                let place = located(self.site.editor.names, call.span.start);
                return Err(format!(
                    "the frame of {place} is of a kind that cannot be cut. Write it as a join on that range, with GROUP BY"
                ));
            }
            Frame::Rows(0, 0) => return Ok(local),
            Frame::Rows(before, after) => {
                let mut tests = Vec::new();
                let mut lists = Vec::new();
                for (count, is_before) in [(before, true), (after, false)].into_iter().filter(|(count, _)| *count > 0) {
                    let (rows, distance) = self.neighbours(count, is_before)?;
                    tests.push(format!("{rows} IS NOT NULL AND {distance} <= {count}"));
                    lists.push(format!("slice({rows}, 1, greatest({} - {distance}, 0))", count + 1));
                }
                let values = format!("transform(concat({}), _row -> {of_row})", lists.join(", "));
                let folded = match function {
                    "sum" => format!(
                        "aggregate({values}, {}, (_sum, _next) -> {})",
                        typed("NULL".into()),
                        typed("coalesce(_sum + _next, _sum, _next)".into())
                    ),
                    "count" => format!("size(array_compact({values}))"),
                    _ => format!("array_{function}({values})"),
                };
                format!("IF({}, {folded}, NULL)", tests.join(" OR "))
            }
            frame => typed(self.merged(if function == "count" { "sum" } else { function }, aggregate, frame)),
        };
        Ok(match function {
            // A key that is not cut has no such value, and its own range is all of it.
            _ if call.frame == Frame::Whole => format!("coalesce({others}, {local})"),
            "sum" => typed(format!("coalesce({local} + {others}, {local}, {others})")),
            "count" => format!("({local} + coalesce({others}, 0))"),
            "min" => format!("least({local}, {others})"),
            _ => format!("greatest({local}, {others})"),
        })
    }

    fn ranking(&mut self, function: &str, argument: &str) -> String {
        let counted = match (function, self.layout) {
            ("dense_rank", Layout::JoinedBack) => format!("count(DISTINCT struct({}))", self.order_values().join(", ")),
            // A window has no `DISTINCT`. `one_pass` takes the size of this set.
            ("dense_rank", Layout::OnePass) => format!("collect_set(struct({}))", self.order_values().join(", ")),
            _ => "count(*)".into(),
        };
        let before = format!("coalesce({}, 0)", self.merged("sum", counted, Frame::Running));
        let tied = self.over(true, false, "");
        match function {
            "row_number" => return format!("CAST({} + {before} AS INT)", self.local(self.row_number())),
            "rank" | "dense_rank" => {
                return format!("CAST({} + {before} AS INT)", self.local(format!("{function}() {tied}")));
            }
            _ => {}
        }
        let all = self.merged("sum", "count(*)".into(), Frame::Whole);
        match function {
            "percent_rank" => {
                let [rank, own] = ["rank", function].map(|name| self.local(format!("{name}() {tied}")));
                format!("IF({all} > 1, ({rank} + {before} - 1) / ({all} - 1), {own})")
            }
            "cume_dist" => {
                let [peers, own] = ["count(*)", "cume_dist()"].map(|call| self.local(format!("{call} {tied}")));
                format!("coalesce(({peers} + {before}) / {all}, {own})")
            }
            // The first tiles have one row more.
            _ => {
                let rows = format!("{} + {before} - 1", self.local(self.row_number()));
                let size = format!("{all} DIV ({argument})");
                let tile = format!(
                    "greatest(({rows}) DIV ({size} + 1), ({rows} - {all} % ({argument})) DIV greatest({size}, 1))"
                );
                let own = self.local(format!("ntile({argument}) {}", self.over(true, true, "")));
                format!("CAST(coalesce(1 + {tile}, {own}) AS INT)")
            }
        }
    }

    /// Spark's own arithmetic, so that even the last digit is the same. `sum` and `count` are over the frame.
    fn decimal_average(sum: &str, count: &str, precision: u8, scale: i8) -> String {
        let unit = format!("1{}BD", "0".repeat(scale.max(0) as usize));
        let quotient = if precision <= MAX_DIGITS_AVERAGED_AS_DOUBLE {
            format!("CAST({sum} * {unit} AS DOUBLE) / nullif({count}, 0) / {unit}")
        } else {
            // Cutting the quotient off one place beyond the result's last keeps it from being rounded twice.
            let step = format!("CAST(nullif({count}, 0) AS DECIMAL(11, 0)) * 1E-{}BD", scale + 5);
            format!(
                "CAST({sum} - {sum} % ({step}) AS DECIMAL({}, {})) / CAST(nullif({count}, 0) AS DECIMAL(11, 0))",
                precision + 15,
                scale + 5
            )
        };
        format!("CAST({quotient} AS DECIMAL({}, {}))", precision + 4, scale + 4)
    }

    pub fn rewritten(&mut self, call: &WindowCall) -> Result<String, String> {
        let argument = self.argument(call);
        let function = call.function.as_str();
        let of_row = argument.as_ref().map_or("true".into(), |value| format!("_row.{}", self.field(value)));
        let kind = argument.as_ref().and_then(|value| self.types.get(value)).cloned();
        let value = argument.unwrap_or("true".into());
        let sum_type = match kind {
            Some(Type::Integer(_)) => Type::Integer(8),
            Some(Type::Decimal(precision, scale)) => Type::Decimal((precision + 10).min(38), scale),
            _ => Type::Double,
        };
        Ok(match function {
            "row_number" | "rank" | "dense_rank" | "percent_rank" | "cume_dist" | "ntile" => {
                let tiles = call.arguments.first().map(|&tiles| self.text(tiles));
                self.ranking(function, &tiles.unwrap_or_default())
            }
            "count" | "min" | "max" => self.aggregate(call, function, (&value, &of_row), "")?,
            "sum" => self.aggregate(call, function, (&value, &of_row), &sum_type.sql())?,
            "avg" | "mean" if let Some(Type::Decimal(precision, scale)) = kind => {
                let sum = self.aggregate(call, "sum", (&value, &of_row), &sum_type.sql())?;
                Self::decimal_average(&sum, &self.aggregate(call, "count", (&value, &of_row), "")?, precision, scale)
            }
            "avg" | "mean" => {
                let [value, of_row] = [value, of_row].map(|value| format!("CAST({value} AS DOUBLE)"));
                let sum = self.aggregate(call, "sum", (&value, &of_row), "DOUBLE")?;
                format!("try_divide({sum}, {})", self.aggregate(call, "count", (&value, &of_row), "")?)
            }
            "first" | "first_value" | "last" | "last_value" => {
                let present = |value: &str, row: &str| {
                    if call.ignores_nulls { format!("IF(({value}) IS NULL, NULL, {row})") } else { row.into() }
                };
                let extreme = self.extreme(call).unwrap_or_default();
                format!(
                    "{}.{}",
                    self.aggregate(call, extreme, (&present(&value, &self.row()), &present(&of_row, "_row")), "")?,
                    self.field(&value)
                )
            }
            "lag" | "lead" => {
                let count = call.arguments.get(1).map_or(Ok(1), |&count| self.text(count).parse::<usize>());
                let count = count.ok().filter(|&count| count > 0).ok_or("its offset is no plain number")?;
                let (rows, distance) = self.neighbours(count, function == "lag")?;
                let local = format!(
                    "{function}({}) {}",
                    call.arguments.iter().map(|&argument| self.text(argument)).format(", "),
                    self.over(true, true, "")
                );
                let local = self.local(local);
                let field = self.field(&value);
                match count {
                    1 => format!("IF({distance} = 1 AND size({rows}) > 0, {rows}[0].{field}, {local})"),
                    _ => format!(
                        "IF({count} - {distance} BETWEEN 0 AND size({rows}) - 1, {rows}[{count} - {distance}].{field}, {local})"
                    ),
                }
            }
            _ => return Err(format!("there is no patch for this {function}")),
        })
    }
}
