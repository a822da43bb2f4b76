//! Tells from a DataFrame's optimized plan which of its columns would have the same values if a task ran again.
//!
//! A salt must be made of such columns. Otherwise a retried task sends a row to another partition than its first
//! attempt did, and the row is lost or doubled. The plan is read as text, which is all that Spark Connect gives.
//! Whatever is not recognized counts as unstable.

use std::collections::HashMap;

use itertools::Itertools;
use serde::Serialize;

use crate::{
    physical,
    plan_text::{attribute, attributes, is_ellipsis, list, split, split_once},
    text::functions,
};

/// The helpers name their own columns so. Their filters only remove the copies that they have made.
const OWN_COLUMNS: &str = "_unskew_";
const LEAVES: [&str; 7] =
    ["HiveTableRelation", "LocalRelation", "LogicalRDD", "OneRowRelation", "Range", "Relation", "RelationV2"];
/// They move or mark rows, and leave their values as they are.
const PASSING: [&str; 6] =
    ["CollectMetrics", "RebalancePartitions", "Repartition", "RepartitionByExpression", "Sort", "WindowGroupLimit"];

/// How a column's value can change when a task is retried, from the least to the most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    #[default]
    Stable,
    /// It is computed from stored values, but of a row that Spark has picked among several, as a dedup does.
    Picked,
    /// It comes from a function that may be random, such as a user-defined one.
    Random,
    /// It depends on the order of the rows, as `row_number()` does, or nothing is known of it.
    ByOrder,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Stability {
    /// One for each of the names that were asked for.
    pub columns: Vec<Level>,
    /// Whether a second read gives the same rows, as far as the stable columns can tell them apart.
    pub is_repeatable: bool,
}

#[derive(Default)]
struct Node {
    depth: usize,
    text: String,
    /// A cached table's own plan, or a subquery's.
    inner_plan: String,
}

/// The window that has computed a column.
#[derive(Clone)]
struct Window {
    partition: Vec<u64>,
    is_row_number: bool,
}

/// What is known of the rows that a node gives.
#[derive(Default)]
struct Rows {
    levels: HashMap<u64, Level>,
    /// The level of a column that no node has named yet. Spark prints only the first columns of a wide table.
    unnamed: Level,
    windows: HashMap<u64, Window>,
    may_differ: bool,
    /// Its columns in their order, where the node lists them.
    output: Vec<u64>,
}

fn nodes(plan: &str) -> Vec<Node> {
    let mut nodes: Vec<Node> = Vec::new();
    for line in plan.lines().filter(|line| !line.trim().is_empty()) {
        let indent = line.len() - line.trim_start_matches([' ', ':', '+', '-']).len();
        let depth = (line[..indent].ends_with("- ") || nodes.is_empty()).then_some(indent / 3);
        match (depth, nodes.last_mut()) {
            // A string constant can hold a line break.
            (None, Some(last)) => last.text += line,
            (Some(depth), Some(last)) if depth > last.depth + 1 => last.inner_plan += &format!("{line}\n"),
            _ => nodes.push(Node { depth: indent / 3, text: line[indent..].into(), ..Node::default() }),
        }
    }
    nodes
}

impl Rows {
    fn level(&self, name: &str, id: u64) -> Level {
        let is_subquery = name.ends_with("subquery") || name.starts_with("dynamicpruning");
        if is_subquery { Level::Random } else { self.levels.get(&id).copied().unwrap_or(self.unnamed) }
    }

    fn level_of_columns(&self, expression: &str) -> Level {
        attributes(expression).map(|(name, id)| self.level(name, id)).max().unwrap_or_default()
    }

    fn level_of(&self, expression: &str, of_aggregate: fn(&str) -> Level) -> Level {
        let of_call = |name: &str| match name {
            _ if functions::is_deterministic_in_plans(name) => Level::Stable,
            _ if functions::depends_on_placement(name) => Level::ByOrder,
            _ if functions::is_aggregate(name) => of_aggregate(name),
            _ => Level::Random,
        };
        let is_boundary = |letter: char| !letter.is_alphanumeric() && letter != '_';
        let calls = expression.match_indices('(').filter_map(|(at, _)| expression[..at].rsplit(is_boundary).next());
        calls.filter(|name| !name.is_empty()).map(of_call).fold(self.level_of_columns(expression), Level::max)
    }

    /// Takes in the `expression AS name#id` items of a list.
    fn define(&mut self, items: &[&str], level_of: impl Fn(&Self, &str) -> Level) {
        for item in items {
            let Some((expression, _, alias)) = split_once(item, &[" AS "]) else { continue };
            let Some((_, id)) = attribute(alias) else { continue };
            self.levels.insert(id, level_of(self, expression));
            let windows = attributes(expression).filter_map(|(_, id)| self.windows.get(&id));
            if let Ok(window) = windows.unique_by(|window| &window.partition).exactly_one() {
                let is_rename = attribute(expression).is_some_and(|(name, _)| !name.contains('#'));
                self.windows.insert(id, Window { is_row_number: window.is_row_number && is_rename, ..window.clone() });
            }
        }
        self.name_columns(&items.join(", "));
        if items.iter().any(|item| is_ellipsis(item)) {
            self.unnamed = Level::ByOrder;
        }
    }

    fn name_columns(&mut self, text: &str) {
        for (_, id) in attributes(text) {
            self.levels.entry(id).or_insert(self.unnamed);
        }
    }

    /// From here on Spark has picked among the rows, and only the columns in `kept` are sure to be the same.
    fn pick(&mut self, kept: &[u64]) {
        for (_, level) in self.levels.iter_mut().filter(|(id, _)| !kept.contains(id)) {
            *level = Level::Picked.max(*level);
        }
        self.unnamed = self.unnamed.max(Level::Picked);
    }

    /// A filter that is random for each row by itself can neither lose nor double a row. One on a rank can.
    fn filter(&mut self, condition: &str) {
        self.name_columns(condition);
        let columns = attributes(condition).filter(|(name, _)| !name.starts_with(OWN_COLUMNS)).collect_vec();
        let (ranks, others): (Vec<_>, Vec<_>) =
            columns.into_iter().partition(|&(name, id)| self.level(name, id) == Level::ByOrder);
        for (_, id) in ranks {
            let window = self.windows.get(&id).cloned();
            self.may_differ |= !window.as_ref().is_some_and(|window| window.is_row_number);
            self.pick(&window.map(|window| window.partition).unwrap_or_default());
        }
        let has_other_calls = Self::default().level_of(condition, |_| Level::Random) > Level::Stable;
        self.may_differ |= has_other_calls || others.iter().any(|&(name, id)| self.level(name, id) > Level::Stable);
    }

    fn window(&mut self, lists: &[&str]) {
        let partition = lists.get(1).map(|keys| list(keys, ", ")).unwrap_or_default();
        let partition = partition.into_iter().filter_map(attribute).map(|(_, id)| id).collect_vec();
        let items = list(lists[0], ", ");
        self.define(&items, |rows, call| match physical::has_only_stable_windows(call) {
            true => rows.level_of_columns(call).max(Level::Picked),
            false => Level::ByOrder,
        });
        for item in items {
            let window = Window { partition: partition.clone(), is_row_number: item.starts_with("row_number() ") };
            self.windows.extend(attribute(item).map(|(_, id)| (id, window)));
        }
    }

    /// Gives the columns in a node's last list a level.
    fn add_columns(&mut self, lists: &[&str], level: Level) {
        self.levels.extend(attributes(lists[lists.len() - 1]).map(|(_, id)| (id, level)));
        if lists.iter().any(|list| list.contains(" more fields")) {
            self.unnamed = Level::ByOrder;
        }
    }

    fn joined(mut self, other: Self) -> Self {
        self.levels.extend(other.levels);
        self.windows.extend(other.windows);
        self.unnamed = self.unnamed.max(other.unnamed);
        self.may_differ |= other.may_differ;
        self
    }

    /// A union's columns have the ids of its first branch.
    fn united(mut self, other: Self) -> Self {
        let worst = other.levels.values().copied().fold(other.unnamed, Level::max);
        let is_listed = !self.output.is_empty() && self.output.len() == other.output.len();
        for (id, level) in &mut self.levels {
            let position = self.output.iter().position(|own| own == id).filter(|_| is_listed);
            *level = position.map_or(worst, |position| other.level("", other.output[position])).max(*level);
        }
        Self { unnamed: self.unnamed.max(worst), may_differ: self.may_differ || other.may_differ, ..self }
    }
}

fn leaf(name: &str, node: &Node) -> Rows {
    let level = match name {
        _ if LEAVES.contains(&name) => Level::Stable,
        "InMemoryRelation" if node.inner_plan.contains("Python") => Level::Random,
        "InMemoryRelation" => {
            let calls = node.inner_plan.split('(').filter_map(|part| part.rsplit([' ', '[', ',']).next());
            match calls.clone().any(functions::is_nondeterministic) || calls.clone().contains(&"UDF") {
                true => Level::Random,
                false if physical::hidden_work(&node.inner_plan).depends_on_order => Level::Picked,
                false => Level::Stable,
            }
        }
        _ => Level::ByOrder,
    };
    Rows { unnamed: level, may_differ: level > Level::Stable, ..Rows::default() }
}

fn apply(node: &Node, inputs: Vec<Rows>) -> Rows {
    let name = node.text.split([' ', '[']).next().unwrap_or_default();
    let arguments = node.text[name.len()..].trim_start();
    let parts = Some(split(arguments, ", ")).filter(|parts| !parts.is_empty()).unwrap_or(vec![""]);
    let is_leaf = inputs.is_empty();
    let combine = if name == "Union" { Rows::united } else { Rows::joined };
    let mut rows = inputs.into_iter().reduce(combine).unwrap_or_else(|| leaf(name, node));
    match name {
        _ if is_leaf || name == "Union" || PASSING.contains(&name) => {}
        "Project" => rows.define(&list(arguments, ", "), |rows, item| rows.level_of(item, |_| Level::Random)),
        "Filter" | "Join" => rows.filter(arguments),
        "Sample" => rows.may_differ = true,
        "Window" => rows.window(&parts),
        "Aggregate" => {
            rows.may_differ |= rows.level_of(parts[0], |_| Level::Random) > Level::Stable;
            let items = parts.get(1).map(|items| list(items, ", ")).unwrap_or_default();
            rows.define(&items, |rows, item| rows.level_of(item, |_| Level::Picked));
        }
        "Generate" => rows.add_columns(&parts, rows.level_of(parts[0], |_| Level::Random)),
        "BatchEvalPython" | "ArrowEvalPython" => {
            let level = rows.level_of_columns(parts[0]).max(Level::Random);
            rows.add_columns(&parts[..parts.len().min(2)], level);
        }
        _ => {
            rows.pick(&[]);
            (rows.unnamed, rows.may_differ) = (Level::ByOrder, true);
        }
    }
    rows.name_columns(arguments);
    if is_leaf || name == "Project" {
        let ids = list(arguments, ",").into_iter().map(|item| Some(attribute(item)?.1));
        rows.output = ids.collect::<Option<_>>().unwrap_or_default();
    } else if !["Filter", "Union"].contains(&name) {
        rows.output.clear();
    }
    rows
}

/// `names` are aliases that the plan defines, each in one select.
pub fn of(plan: &str, names: &[String]) -> Stability {
    // From the last line up, a node's inputs are on top of the stack, with the first one last.
    let mut stack: Vec<(usize, Rows)> = Vec::new();
    for node in nodes(plan).iter().rev() {
        let first_input = stack.iter().rposition(|(depth, _)| *depth <= node.depth).map_or(0, |last| last + 1);
        let inputs = stack.drain(first_input..).rev().map(|(_, rows)| rows).collect();
        stack.push((node.depth, apply(node, inputs)));
    }
    let rows = stack.into_iter().exactly_one().ok().map(|(_, rows)| rows);
    let level = |name: &String| {
        let (_, id) = attributes(plan).find(|(own, _)| own == name)?;
        rows.as_ref()?.levels.get(&id).copied()
    };
    Stability {
        columns: names.iter().map(|name| level(name).unwrap_or(Level::ByOrder)).collect(),
        is_repeatable: rows.as_ref().is_some_and(|rows| !rows.may_differ),
    }
}

#[cfg(test)]
mod tests {
    use super::{Level::*, *};

    const DEDUP: &str = "Window [row_number() windowspecdefinition(id#1L, at#2 DESC NULLS LAST, specifiedwindowframe(RowFrame, unboundedpreceding$(), currentrow$())) AS n#3], [id#1L], [at#2 DESC NULLS LAST]";

    fn check(plan: &str, columns: [Level; 2], is_repeatable: bool) {
        let expected = Stability { columns: columns.into(), is_repeatable };
        assert_eq!(of(plan, &["a".into(), "b".into()]), expected, "{plan}");
    }

    /// A plan of operators with one input each, from the top down.
    fn chain(operators: &[&str]) -> String {
        let line = |(depth, text): (usize, &&str)| match depth {
            0 => text.to_string(),
            _ => format!("{}+- {text}", "   ".repeat(depth - 1)),
        };
        operators.iter().enumerate().map(line).join("\n")
    }

    #[test]
    fn only_known_functions_of_stored_columns_are_stable() {
        let table = "Relation shop.events[c#7,d#8,... 30 more fields] parquet";
        for (expression, level) in [
            ("lower(cast(at#2 as string))", Stable),
            ("CASE WHEN (at#2 IN (1,2)) THEN x\ny END", Stable),
            ("(rand(7) * at#2)", Random),
            ("tokenize(at#2)", Random),
            ("monotonically_increasing_id()", ByOrder),
        ] {
            check(&chain(&[&format!("Project [id#1L AS a#8L, {expression} AS b#9]"), table]), [Stable, level], true);
        }
    }

    #[test]
    fn a_dedup_leaves_only_its_keys_stable() {
        let (top, table) = ("Project [id#1L AS a#8L, at#2 AS b#9]", "Relation [id#1L,at#2] parquet");
        check(&chain(&[top, DEDUP, table]), [Stable, Stable], true);
        check(&chain(&[top, "Filter (n#3 = 1)", DEDUP, table]), [Stable, Picked], true);
        check(&chain(&[top, "Filter ((n#3 = 1) AND (at#2 > 5))", DEDUP, table]), [Stable, Picked], false);
        check(
            &chain(&["Aggregate [id#1L], [id#1L AS a#8L, first(at#2, false) AS b#9]", table]),
            [Stable, Picked],
            true,
        );
        check(&chain(&[top, "GlobalLimit 5", table]), [Picked, Picked], false);
        check(&chain(&[top, "Filter (rand(1) < 0.5)", table]), [Stable, Stable], false);
    }

    #[test]
    fn a_join_keeps_each_side_as_it_is_and_a_union_takes_the_worse() {
        let join = format!(
            "Project [event#5L AS a#8L, at#2 AS b#9]
+- Join LeftOuter, (user#6L = id#1L)
   :- Range (0, 10, step=1, splits=Some(2))
   +- Filter (n#3 = 1)
      +- {DEDUP}
         +- Relation [id#1L,at#2] parquet"
        );
        // `Range` prints no columns, so they cannot be told from those of the other side.
        check(&join, [Picked, Picked], false);
        check(
            &join.replace("Range (0, 10, step=1, splits=Some(2))", "LogicalRDD [event#5L, user#6L], false"),
            [Stable, Picked],
            true,
        );
        let union = "Union false, false
:- Project [id#1L AS a#8L, at#2 AS b#9]
:  +- Relation [id#1L,at#2] parquet
+- Project [id#3L AS a#10L, uuid(Some(1)) AS b#11]
   +- Relation [id#3L] parquet";
        check(union, [Stable, Random], true);
    }

    #[test]
    fn what_is_cut_off_or_unknown_is_unstable() {
        let (top, table) = ("Project [id#1L AS a#8L, x#4 AS b#9]", "Relation [id#1L] parquet");
        check(&chain(&[top, "Project [id#1L, ... 3 more fields]", table]), [Stable, ByOrder], true);
        check(&chain(&[top, "MapInPandas f(id#1L)#2, [x#4], false", table]), [Picked, ByOrder], false);
        check(&chain(&[top, "BatchEvalPython [f(id#1L)#2], [x#4]", table]), [Stable, Random], true);
        check(top, [ByOrder, ByOrder], false);
        check("", [ByOrder, ByOrder], false);
    }
}
