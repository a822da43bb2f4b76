//! Reads Spark's physical plans, for what only Spark knows: its statistics, and the insides of stored views.

use itertools::Itertools;
use unskew_core::skew::{Side, join::Kind};

use super::{
    patch::keywords,
    stats::InputSql,
    text::{HiddenWork, functions},
};

/// The join alone, with the columns that the query reads.
pub fn join_query(sides: [&InputSql; 2], kind: Kind, nulls_match: &[bool]) -> String {
    let [left, right] = sides.map(|rows| {
        let columns = rows.keys.iter().chain(rows.other_columns.iter().map(|(sql, _)| sql));
        rows.select(&columns.enumerate().map(|(index, sql)| format!("{sql} AS c{index}")).join(", "), None)
    });
    let equal =
        |(key, nulls_match): (usize, &bool)| format!("l.c{key} {} r.c{key}", if *nulls_match { "<=>" } else { "=" });
    format!(
        "SELECT * FROM ({left}) l {} ({right}) r ON {}",
        keywords(kind),
        nulls_match.iter().enumerate().map(equal).format(" AND ")
    )
}

/// For the top join of a plan: the side that is broadcast, and whether a side comes without a shuffle.
pub fn read(plan: &str) -> (Option<Side>, bool) {
    let mut lines = plan.lines().skip_while(|line| !line.contains("Join "));
    let Some(join) = lines.next() else { return (None, false) };
    if join.contains("BroadcastHashJoin") {
        return (Some(Side::right_if(join.contains("BuildRight"))), false);
    }
    let below = lines.collect_vec();
    let Some(indent) = below.first().and_then(|line| line.find(":- ")) else { return (None, false) };
    let right = below.iter().position(|line| line.get(indent..indent + 3) == Some("+- ")).unwrap_or(0);
    let is_shuffled = |child: usize| {
        let first = below[child..].iter().map(|line| line.trim_start_matches([' ', ':', '+', '-', '*', '(', ')']));
        let mut operators =
            first.map(|line| line.trim_start_matches(|letter: char| letter.is_ascii_digit() || ") ".contains(letter)));
        operators.find(|operator| !operator.starts_with("Sort ")).is_some_and(|operator| operator.contains("Exchange"))
    };
    (None, !is_shuffled(0) || !is_shuffled(right))
}

/// What the plan of `SELECT * FROM view` shows the view to do.
pub fn hidden_work(plan: &str) -> HiddenWork {
    let operators = || plan.lines().map(|line| line.trim_start_matches(|letter: char| !letter.is_ascii_alphabetic()));
    let depends_on_order = |operator: &str| {
        let name = operator.split(|letter: char| !letter.is_ascii_alphabetic()).next().unwrap_or_default();
        match name {
            _ if ["Limit", "TakeOrdered", "Sample", "Tail", "Group", "Pandas"]
                .iter()
                .any(|sign| name.contains(sign)) =>
            {
                name != "WindowGroupLimit"
            }
            "Window" => !has_only_stable_windows(operator),
            _ if name.contains("Aggregate") => !has_only_order_free_aggregates(operator),
            _ => false,
        }
    };
    HiddenWork {
        has_shuffle: operators().any(|operator| {
            operator.starts_with("Exchange ")
                || operator.starts_with("CartesianProduct")
                || operator.starts_with("BroadcastNestedLoopJoin")
        }),
        depends_on_order: operators().any(depends_on_order),
    }
}

/// The names of the functions that are called outside brackets in a list.
fn outer_calls(list: &str) -> Vec<&str> {
    let mut depth = 0;
    let mut start = 0;
    let mut names = Vec::new();
    for (at, letter) in list.char_indices() {
        if depth == 0 && letter == '(' {
            names.push(&list[start..at]);
        }
        depth += i32::from(letter == '(') - i32::from(letter == ')');
        if !letter.is_ascii_alphanumeric() && letter != '_' {
            start = at + letter.len_utf8();
        }
    }
    names.retain(|name| !name.is_empty());
    names
}

fn has_only_order_free_aggregates(operator: &str) -> bool {
    let Some((_, list)) = operator.split_once("functions=[") else { return false };
    let is_order_free = |name: &str| {
        let whole = ["partial_", "merge_", "finalmerge_"].iter().find_map(|phase| name.strip_prefix(phase));
        functions::is_order_free_aggregate(whole.unwrap_or(name))
    };
    !list.contains(" more fields") && outer_calls(list).into_iter().all(is_order_free)
}

pub fn has_only_stable_windows(operator: &str) -> bool {
    let counts_rows = |frame: &str| !frame.starts_with(", unboundedpreceding$(), unboundedfollowing$()");
    let is_stable = |call: &str| {
        let names = outer_calls(call);
        let name =
            names.iter().rev().skip_while(|name| **name != "windowspecdefinition").nth(1).copied().unwrap_or_default();
        functions::is_tie_free_rank(name)
            || functions::is_order_free_aggregate(name) && !call.split("RowFrame").skip(1).any(counts_rows)
    };
    let mut calls = operator.split_inclusive(")) AS ").filter(|call| call.contains("windowspecdefinition"));
    !operator.contains(" more fields") && calls.all(is_stable)
}

/// Spark's default parallelism, from the plan of `SELECT * FROM range(1)`.
pub fn parallelism(plan: &str) -> Option<usize> {
    plan.split_once("splits=")?.1.split(')').next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_view_is_stable_only_if_all_its_functions_are_known_to_be() {
        let window = |call: &str, frame: &str| {
            format!(
                "+- Window [{call} windowspecdefinition(k#9L ASC NULLS FIRST, specifiedwindowframe({frame}, currentrow$())) AS n#1], [k#9L]"
            )
        };
        for (plan, depends_on_order) in [
            ("*(1) FileScan parquet limits[k#9L,first#10]".into(), false),
            ("HashAggregate(keys=[k#9L], functions=[partial_sum(abs(k#9L)), count(1)])".into(), false),
            ("SortAggregate(key=[k#9L], functions=[sum(k#9L), partial_first(s#1, false)])".into(), true),
            ("ObjectHashAggregate(keys=[], functions=[my_udaf(k#9L)])".into(), true),
            (window("rank(k#9L)", "RowFrame, unboundedpreceding$()"), false),
            (window("sum(k#9L)", "RangeFrame, unboundedpreceding$()"), false),
            (window("sum(k#9L)", "RowFrame, -1"), true),
            (window("row_number()", "RowFrame, unboundedpreceding$()"), true),
            ("CollectLimit 3".into(), true),
        ] {
            assert_eq!(hidden_work(&plan).depends_on_order, depends_on_order, "{plan}");
        }
    }

    #[test]
    fn a_side_that_is_grouped_by_the_key_has_no_shuffle_of_its_own() {
        let plan = |right: &str| {
            format!(
                "AdaptiveSparkPlan isFinalPlan=false
+- SortMergeJoin [c0#1L], [c0#2L], Inner
   :- Sort [c0#1L ASC NULLS FIRST], false, 0
   :  +- Exchange hashpartitioning(c0#1L, 200)
   :     +- BroadcastHashJoin [a#3], [b#4], Inner, BuildRight, false
   +- Sort [c0#2L ASC NULLS FIRST], false, 0
      +- {right}"
            )
        };
        assert_eq!(read(&plan("Exchange hashpartitioning(c0#2L, 200)")), (None, false));
        assert_eq!(read(&plan("HashAggregate(keys=[c0#2L], functions=[])")), (None, true));
        assert_eq!(read("*(2) BroadcastHashJoin [a#3], [b#4], Inner, BuildLeft, false"), (Some(Side::Left), false));
    }
}
