//! The code for a DataFrame's window, from the plan's text of it.
//!
//! The Scala cuts each hot key's rows into ranges of the order, copies the rows at each range's edges to the other
//! ranges, and runs the window again over those. The Python helper does the same, for more functions.

use itertools::Itertools;

use super::{Code, PYTHON_START, SCALA_IMPORTS, is_plain, scala_hot_keys, string};
use crate::plan::text::{attribute, bracket, list, split, split_once};

const MAX_RANGES: u32 = 200;
const NO_SCALA: &str =
    "// unskew has no Scala for this window. Write it as SQL, and `unskew sql` gives a patch of that.";

struct Call {
    name: String,
    function: String,
    /// As SQL. Those of a rank are left out.
    arguments: Vec<String>,
    counts_rows: bool,
    /// `None` is unbounded.
    bounds: [Option<i64>; 2],
}

struct Window {
    keys: Vec<String>,
    /// Each column with its direction, such as `ASC NULLS FIRST`.
    order: Vec<(String, String)>,
    calls: Vec<Call>,
}

fn column(text: &str) -> Option<String> {
    attribute(text).map(|(name, _)| name).filter(|name| is_plain(name)).map(Into::into)
}

fn quoted(name: &str) -> String {
    format!("`{name}`")
}

fn bound(text: &str) -> Option<Option<i64>> {
    match text {
        "currentrow$()" => Some(Some(0)),
        _ if text.starts_with("unbounded") => Some(None),
        _ => text.parse::<i32>().ok().map(|offset| Some(offset.into())),
    }
}

impl Call {
    /// Reads `lag(x#1, -1, null) windowspecdefinition(…, specifiedwindowframe(RowFrame, -1, -1)) AS before#2`.
    fn read(text: &str) -> Option<Self> {
        let (call, _, rest) = split_once(text, &[" windowspecdefinition"])?;
        let (function, arguments) = call.split_at(call.find('(')?);
        let frame = bracket(rest.split_once("specifiedwindowframe")?.1)?.0;
        let [unit, start, end] = split(frame, ", ").into_iter().collect_array()?;
        let bounds = [bound(start)?, bound(end)?];
        let arguments = match (function, &split(bracket(arguments)?.0, ", ")[..]) {
            ("row_number" | "rank", _) => Vec::new(),
            ("lag", [value, _, "null"]) => vec![quoted(&column(value)?), (-bounds[0]?).to_string()],
            ("lead", [value, _, "null"]) => vec![quoted(&column(value)?), bounds[0]?.to_string()],
            ("count", ["1"]) => vec!["1".into()],
            ("sum" | "count" | "min" | "max", [value]) => vec![quoted(&column(value)?)],
            _ => return None,
        };
        let name = column(rest.rsplit_once(" AS ")?.1)?;
        Some(Self { name, function: function.into(), arguments, counts_rows: unit == "RowFrame", bounds })
    }

    fn is_rank(&self) -> bool {
        self.arguments.is_empty()
    }

    fn sql(&self) -> String {
        format!("{}({})", self.function, self.arguments.join(", "))
    }

    /// With the space before it. A function with a frame of its own takes none.
    fn frame(&self) -> String {
        let bound = |offset: Option<i64>, unbounded: &str| match offset {
            None => format!("UNBOUNDED {unbounded}"),
            Some(0) => "CURRENT ROW".into(),
            Some(offset) => format!("{} {}", offset.abs(), if offset < 0 { "PRECEDING" } else { "FOLLOWING" }),
        };
        let unit = if self.counts_rows { "ROWS" } else { "RANGE" };
        let [start, end] = [bound(self.bounds[0], "PRECEDING"), bound(self.bounds[1], "FOLLOWING")];
        if self.arguments.len() == 1 { format!(" {unit} BETWEEN {start} AND {end}") } else { String::new() }
    }

    /// The rows that it needs from each earlier range, and from each later one.
    fn edge_rows(&self) -> Option<[i64; 2]> {
        match self.bounds {
            [Some(start), Some(end)] if self.counts_rows => Some([(-start).max(0), end.max(0)]),
            [None, Some(0)] => Some([1, 0]),
            [None, None] => Some([1, 1]),
            _ => None,
        }
    }

    /// What it computes within each range, if anything, and its value over a range with the copies.
    fn passes(&self, part: &str, order: &str) -> (Option<String>, String) {
        let (argument, frame) = (self.arguments.first().cloned().unwrap_or_default(), self.frame());
        let is_summary = "_position = IF(_range < _bucket, _size, 1)";
        if self.is_rank() {
            let local = if self.function == "rank" { "rank() OVER ($inRange)" } else { "_position" };
            let before = format!("sum(IF(_range < _bucket AND {is_summary}, _size, 0)) OVER ($byBucket)");
            return (Some(local.into()), format!("CAST({part} + {before} AS INT)"));
        }
        let window = format!("$byBucket ORDER BY {order}{}{frame}", if self.counts_rows { ", _position" } else { "" });
        if self.bounds[0].is_some() {
            return (None, format!("{} OVER ({window})", self.sql()));
        }
        let (merge, of_row) = match &*self.function {
            "count" => ("sum", format!("IF({argument} IS NULL, 0, 1)")),
            function => (function, argument),
        };
        let value = format!("CASE WHEN _range = _bucket THEN {of_row} WHEN {is_summary} THEN {part} END");
        (Some(format!("{} OVER ($byRange)", self.sql())), format!("{merge}({value}) OVER ({window})"))
    }
}

impl Window {
    fn read(text: &str) -> Option<Self> {
        let lists = split(text, ", ").into_iter().map(|part| list(part, ", ")).collect_vec();
        let order_key = |key: &&str| {
            let (name, direction) = key.split_once(' ')?;
            let is_known = direction.split(' ').all(|word| ["ASC", "DESC", "NULLS", "FIRST", "LAST"].contains(&word));
            Some((column(name).filter(|_| is_known)?, direction.to_owned()))
        };
        Some(Self {
            calls: lists.first()?.iter().map(|call| Call::read(call)).collect::<Option<_>>()?,
            keys: lists.get(1)?.iter().map(|key| column(key)).collect::<Option<_>>()?,
            order: lists.get(2).into_iter().flatten().map(order_key).collect::<Option<_>>()?,
        })
    }

    fn partition(&self) -> String {
        format!("PARTITION BY {}", self.keys.iter().map(|key| quoted(key)).format(", "))
    }

    fn order(&self) -> String {
        self.order.iter().map(|(name, direction)| format!("{} {direction}", quoted(name))).join(", ")
    }

    fn python(&self) -> String {
        let order = if self.order.is_empty() { String::new() } else { format!(" ORDER BY {}", self.order()) };
        let line = |(position, call): (usize, &Call)| {
            let sql = format!("{} OVER ({}{order}{})", call.sql(), self.partition(), call.frame());
            let input = if position == 0 { "df" } else { "result" };
            format!("result = unskew.with_column({input}, {}, {}, hot=hot)", string(&call.name), string(&sql))
        };
        self.calls.iter().enumerate().map(line).join("\n")
    }

    fn scala(&self, ranges: u32) -> Option<String> {
        let (first, direction) = self.order.first()?;
        let edges: Vec<_> = self.calls.iter().map(Call::edge_rows).collect::<Option<_>>()?;
        let [from_earlier, from_later] = [0, 1].map(|side| edges.iter().map(|rows| rows[side]).max().unwrap_or(0));
        let (mut first_pass, mut second_pass, mut parts) = (String::new(), String::new(), String::new());
        for (position, call) in self.calls.iter().enumerate() {
            let part = format!("_part{position}");
            let (local, value) = call.passes(&part, &self.order());
            if let Some(local) = local {
                first_pass += &format!("\n  .withColumn(\"{part}\", expr(s\"{local}\"))");
                parts += &format!(", \"{part}\"");
            }
            second_pass += &format!("\n  .withColumn({}, expr(s\"{value}\"))", string(&call.name));
        }
        Some(format!(
            r#"{SCALA_IMPORTS}

{hot_keys}
// A hot key's rows are cut into ranges of the window's order.
val (isHotRow, at) = (isHot({keys}), col({first}))
val sample = df.where(isHotRow && at.isNotNull).select(at).orderBy(rand()).limit({sampled}).orderBy(at).collect()
val cuts = sample.grouped(20).map(rows => lit(rows.head.get(0))).toList
val range = when(!isHotRow, -1).when(at.isNull, {null_range}).otherwise(size(filter(array(cuts: _*), cut => at {passed} cut)))
val (byRange, byBucket) = ("{partition}, _range", "{partition}, _bucket")
val inRange = s"$byRange ORDER BY {order}"
val numbered = df.withColumn("_range", range)
  .withColumn("_position", expr(s"row_number() OVER ($inRange)"))
  .withColumn("_size", expr(s"count(1) OVER ($byRange)")){first_pass}
// The rows at a range's edges are copied to the other ranges, which complete their values from them.
val firstBucket = when(expr("_range >= 0 AND _position <= {from_later}"), 0).otherwise(col("_range"))
val lastBucket = when(expr("_range >= 0 AND _position > _size - {from_earlier}"), cuts.size).otherwise(col("_range"))
val result = numbered.withColumn("_bucket", explode(sequence(firstBucket, lastBucket))){second_pass}
  .where("_range = _bucket")
  .drop("_range", "_position", "_size", "_bucket"{parts})"#,
            hot_keys = scala_hot_keys("df", &self.keys),
            keys = self.keys.iter().map(|key| format!("col({})", string(key))).format(", "),
            first = string(first),
            sampled = 20 * ranges,
            null_range = if direction.ends_with("FIRST") { "0" } else { "cuts.size" },
            passed = if direction.starts_with("DESC") { "<=" } else { ">=" },
            partition = self.partition(),
            order = self.order(),
        ))
    }
}

pub fn code(text: &str, partitions: u32) -> Code {
    let window = Window::read(text).filter(|window| !window.keys.is_empty() && !window.calls.is_empty());
    let unread =
        "# `name` and `column` are those of your `withColumn`.\nresult = unskew.with_column(df, name, column, hot=hot)";
    Code {
        python: format!("{PYTHON_START}\n{}", window.as_ref().map_or(unread.into(), Window::python)),
        scala: window
            .and_then(|window| window.scala(partitions.saturating_mul(2).min(MAX_RANGES)))
            .unwrap_or(NO_SCALA.into()),
    }
}
