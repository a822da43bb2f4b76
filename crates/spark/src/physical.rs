//! Asks how Spark would run a join, which depends on statistics that only it has.

use itertools::Itertools;
use unskew_core::skew::{Side, join::Kind};

use super::{patch::keywords, stats::InputSql};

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

#[cfg(test)]
mod tests {
    use super::*;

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
