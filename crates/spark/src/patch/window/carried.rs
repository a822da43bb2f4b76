//! Writes a window's functions over ranges, and the table of what each range takes from the others.

use std::collections::HashMap;

use itertools::Itertools;
use unskew_core::words::quoted;

use crate::{
    declined::{Declinable, StepResult},
    patch::{Prober, Site},
    text::{ColumnRef, Frame, Span, WindowCall},
    types::Type,
};

const MAX_NEIGHBOURS: usize = 1000;
const PICKING: [&str; 6] = ["first", "first_value", "last", "last_value", "lag", "lead"];
/// The widest decimals that Spark averages as doubles, and the widest whose quotient keeps enough places to round it.
const MAX_DIGITS_AVERAGED_AS_DOUBLE: u8 = 11;
const MAX_DIGITS_AVERAGED: u8 = 22;

/// The calls that can be put together from ranges: by function, number of arguments, and type of the first.
fn check_call(call: &WindowCall, kind: Option<&Type>) -> Declinable<()> {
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
        return Err(format!("there is no patch for {} with these arguments", quoted(&call.function)));
    }
    if call.order.is_empty() && call.frame != Frame::Whole {
        return Err("it has a frame but no ORDER BY".into());
    }
    Ok(())
}

pub struct Carried<'a> {
    site: &'a Site<'a>,
    /// One of the calls that have an `ORDER BY`. All of those have the same.
    ordered: Option<&'a WindowCall>,
    /// The values that are taken from single rows. They also break ties, so that every read puts the rows in one order.
    picked: Vec<String>,
    /// The type of each call's first argument, by its SQL.
    types: HashMap<String, Type>,
    /// Those of the picked values whose nulls must sort last, so that `first_value` takes a null only if it has to.
    nulls_last: Vec<String>,
    /// `parts` are aggregates of one range. `carries` combine them over several ranges.
    parts: Vec<String>,
    carries: Vec<String>,
}

fn position(list: &mut Vec<String>, item: String) -> usize {
    list.iter().position(|existing| *existing == item).unwrap_or_else(|| {
        list.push(item);
        list.len() - 1
    })
}

impl<'a> Carried<'a> {
    pub async fn new(site: &'a Site<'a>, prober: &mut Prober<'_, '_>, calls: &'a [WindowCall]) -> StepResult<Self> {
        let ordered = calls.iter().find(|call| !call.order.is_empty());
        let mut carried = Self {
            site,
            ordered,
            picked: Vec::new(),
            types: HashMap::new(),
            nulls_last: Vec::new(),
            parts: Vec::new(),
            carries: Vec::new(),
        };
        if !calls
            .iter()
            .filter(|call| !call.order.is_empty())
            .map(|call| {
                call.order
                    .iter()
                    .map(|key| (carried.identity(key.value), key.is_descending, key.has_least_nulls))
                    .collect_vec()
            })
            .all_equal()
        {
            return Err("its functions have different orders; put each order in a select of its own".into());
        }
        let picks =
            |call: &&WindowCall| PICKING.contains(&call.function.as_str()) || matches!(call.frame, Frame::Rows(..));
        carried.picked = calls.iter().filter(picks).filter_map(|call| carried.argument(call)).unique().collect();
        let mut keys = ordered.iter().flat_map(|call| &call.order);
        if calls.iter().any(|call| picks(&call))
            && !keys.all(|key| key.has_least_nulls && key.is_descending == carried.is_descending())
        {
            return Err("its order mixes directions, or has NULLS FIRST or LAST against the default".into());
        }
        let arguments = calls.iter().filter_map(|call| carried.argument(call)).unique().collect_vec();
        carried.types = arguments.iter().cloned().zip(prober.types(site.rows, &arguments).await?).collect();
        for call in calls {
            check_call(call, carried.argument(call).and_then(|value| carried.types.get(&value)))?;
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
        carried.nulls_last = nulls_last;
        Ok(carried)
    }

    fn text(&self, span: Span) -> String {
        self.site.editor.draft.render(span)
    }

    /// What tells whether two expressions are the same.
    fn identity(&self, value: Span) -> Result<ColumnRef, String> {
        self.site.editor.names.only_column(value).ok_or_else(|| self.text(value))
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

    pub fn first_of_order(&self) -> Option<String> {
        self.order_values().into_iter().next()
    }

    /// The order's values and the picked ones, in a struct that sorts as the rows do, or the other way round.
    fn fields(&self) -> Vec<String> {
        let null_flags = self.nulls_last.iter().map(|value| format!("({value}) IS NULL"));
        self.order_values().into_iter().chain(null_flags).chain(self.picked.clone()).unique().collect()
    }

    fn row(&self) -> String {
        format!(
            "named_struct({})",
            self.fields().iter().enumerate().map(|(index, value)| format!("'c{index}', {value}")).format(", ")
        )
    }

    fn field(&self, value: &str) -> String {
        format!("c{}", self.fields().iter().position(|field| field == value).unwrap_or_default())
    }

    /// A window within one range.
    fn over(&self, is_ordered: bool, breaks_ties: bool, frame: &str) -> String {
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

    fn part(&mut self, aggregate: String) -> String {
        format!("_part{}", position(&mut self.parts, aggregate))
    }

    fn carry(&mut self, value: String) -> String {
        let index = position(&mut self.carries, value);
        self.carry_name(index)
    }

    fn carry_name(&self, index: usize) -> String {
        self.site.helper_name(&format!("carried{}_", index + 1))
    }

    /// A window over a key's ranges.
    fn ranges(&self, frame: &str) -> String {
        let (.., keys) = self.site.renamed_keys();
        let partition = if keys.is_empty() { String::new() } else { format!("PARTITION BY {} ", keys.join(", ")) };
        let direction = self.ordered.map(|call| self.text(call.order[0].direction)).unwrap_or_default();
        let order = format!("{} {direction}", self.site.helper_name("at"));
        format!("OVER ({partition}ORDER BY {} ROWS BETWEEN {frame})", order.trim_end())
    }

    /// Applies `merge` to each range's `aggregate`, over the other ranges that the frame takes in, or over all of them.
    fn merged(&mut self, merge: &str, aggregate: String, frame: Frame) -> String {
        let frame = match frame {
            Frame::Running => "UNBOUNDED PRECEDING AND 1 PRECEDING",
            Frame::Remaining => "1 FOLLOWING AND UNBOUNDED FOLLOWING",
            _ => "UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING",
        };
        let part = self.part(aggregate);
        self.carry(format!("{merge}({part}) {}", self.ranges(frame)))
    }

    /// The `count` rows before or after the range, nearest first, and the row's distance from that edge, from 1.
    fn neighbours(&mut self, count: usize, is_before: bool) -> Result<(String, String), String> {
        if count > MAX_NEIGHBOURS {
            return Err("it reaches over too many rows".into());
        }
        let ascends = is_before == self.is_descending();
        let nearest = |rows: String| format!("slice(sort_array({rows}, {ascends}), 1, {count})");
        let nearest_rows = self.part(match count {
            1 => format!("array({}({}))", if ascends { "min" } else { "max" }, self.row()),
            _ => nearest(format!("collect_list({})", self.row())),
        });
        let frame = if is_before {
            format!("{count} PRECEDING AND 1 PRECEDING")
        } else {
            format!("1 FOLLOWING AND {count} FOLLOWING")
        };
        let rows = self.carry(nearest(format!("flatten(collect_list({nearest_rows}) {})", self.ranges(&frame))));
        let number = format!("row_number() {}", self.over(true, true, ""));
        if is_before {
            return Ok((rows, number));
        }
        let size = self.part("count(*)".into());
        Ok((rows, format!("CAST({} + 1 - {number} AS INT)", self.carry(size))))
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
        let local =
            format!("{aggregate} {}", self.over(!call.order.is_empty(), call.counts_rows, &self.text(call.frame_text)));
        let typed = |sum: String| if function == "sum" { format!("CAST({sum} AS {kind})") } else { sum };
        let others = match call.frame {
            Frame::Other | Frame::Reach { .. } => {
                return Err("its frame is of a kind that cannot be cut, at least beside the other functions".into());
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
        let tied = self.over(true, false, "");
        let untied = self.over(true, true, "");
        let counted = if function == "dense_rank" {
            format!("count(DISTINCT struct({}))", self.order_values().join(", "))
        } else {
            "count(*)".into()
        };
        let before = format!("coalesce({}, 0)", self.merged("sum", counted, Frame::Running));
        match function {
            "row_number" => return format!("CAST(row_number() {untied} + {before} AS INT)"),
            "rank" | "dense_rank" => return format!("CAST({function}() {tied} + {before} AS INT)"),
            _ => {}
        }
        let all = self.merged("sum", "count(*)".into(), Frame::Whole);
        match function {
            "percent_rank" => {
                format!("IF({all} > 1, (rank() {tied} + {before} - 1) / ({all} - 1), percent_rank() {tied})")
            }
            "cume_dist" => format!("coalesce((count(*) {tied} + {before}) / {all}, cume_dist() {tied})"),
            // The first tiles have one row more.
            _ => {
                let rows = format!("row_number() {untied} + {before} - 1");
                let size = format!("{all} DIV ({argument})");
                let tile = format!(
                    "greatest(({rows}) DIV ({size} + 1), ({rows} - {all} % ({argument})) DIV greatest({size}, 1))"
                );
                format!("CAST(coalesce(1 + {tile}, ntile({argument}) {untied}) AS INT)")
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
                format!(
                    "IF({count} - {distance} BETWEEN 0 AND size({rows}) - 1, {rows}[{count} - {distance}].{}, {local})",
                    self.field(&value)
                )
            }
            _ => return Err(format!("there is no patch for this {function}")),
        })
    }

    /// What follows the select's tables, and its hint. `range` is a hot row's range, and `test` tells those rows.
    pub fn joined(&self, range: &str, test: Option<String>) -> (String, String) {
        let site = self.site;
        let (items, mut on, keys) = self.site.renamed_keys();
        let [range_name, at, cut, table] = ["range", "at", "cut", "ranges"].map(|name| site.helper_name(name));
        let [outer, inner] = [1, 2].map(|steps| site.editor.line_break(site.editor.prefix(1).start, steps));
        let of_row = test.as_ref().map_or(range.into(), |test| format!("IF({test}, {range}, 0)"));
        let parts = self.parts.iter().enumerate().map(|(index, part)| format!("{part} AS _part{index}"));
        let parts =
            site.rows.select(&items.into_iter().chain([format!("{range} AS {at}")]).chain(parts).join(", "), test);
        let carries = self
            .carries
            .iter()
            .enumerate()
            .map(|(index, value)| format!("{inner}{value} AS {}", self.carry_name(index)));
        let groups = keys.iter().chain([&at]).join(", ");
        let columns = keys.iter().cloned().chain([at.clone()]).chain(carries).join(", ");
        on.push(format!("{range_name} <=> {at}"));
        let joined = format!(
            "{outer}CROSS JOIN LATERAL (SELECT {of_row} AS {range_name}) AS {cut}{outer}LEFT JOIN (SELECT {}{inner}FROM ({parts} GROUP BY {groups}){outer}) AS {table} ON {}",
            columns.replace(&format!(", {inner}"), &format!(",{inner}")),
            on.join(" AND ")
        );
        (joined, format!("BROADCAST({table})"))
    }
}
