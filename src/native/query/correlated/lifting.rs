//! Follows a subquery's correlated conditions to its top, and refuses it if lifting them would change its rows.

use datafusion::{
    common::{
        Column, Result, plan_err,
        tree_node::{TreeNode, TreeNodeRecursion},
    },
    logical_expr::{Aggregate, Expr, GroupingSet, JoinType, LogicalPlan, SkipType, Subquery, utils::split_conjunction},
};

use super::{
    empty_set::{Fate, LostRow},
    keys::{correlated, equated, is_a_column},
};

/// Checks the subqueries that `plan` itself holds.
pub fn check(plan: &LogicalPlan) -> Result<()> {
    if let LogicalPlan::Join(join) = plan
        && let Some(rows) = lateral(&join.right)
    {
        check_subquery(plan, rows, if join.join_type == JoinType::Left { Use::LeftLateral } else { Use::Lateral })?;
    }
    let check_use = |expr: &Expr| {
        match expr {
            Expr::Exists(test) => check_subquery(plan, &test.subquery, Use::Exists)?,
            Expr::InSubquery(test) => check_subquery(plan, &test.subquery, Use::In)?,
            Expr::ScalarSubquery(rows) => check_subquery(plan, rows, Use::Value)?,
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply_expressions(|expr| expr.apply(check_use)).map(drop)
}

fn lateral(side: &LogicalPlan) -> Option<&Subquery> {
    match side {
        LogicalPlan::Subquery(rows) => Some(rows),
        LogicalPlan::SubqueryAlias(node) => lateral(&node.input),
        _ => None,
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Use {
    Exists,
    In,
    Value,
    Lateral,
    LeftLateral,
}

/// What the operators above can tell of a plan's rows.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Seen {
    WhetherAny,
    Values,
    Repeats,
}

/// The correlated conditions at or below a plan.
#[derive(Default)]
struct Lifted {
    /// The inner columns that they read.
    columns: Vec<Column>,
    /// Whether an outer row fixes each of those columns to one value.
    is_fixed: bool,
    /// Whether the plan is a total, whose row for no input DataFusion has yet to put back.
    is_total: bool,
    /// Whether the columns are new to some grouping sets, which moves the bits that `grouping` reads.
    moves_set_bits: bool,
    /// The columns that only some grouping sets had. They are now in every set, so they lack their nulls.
    never_null: Vec<Column>,
    /// The row that an empty grouping set would have had for no input.
    lost_row: Option<LostRow>,
}

const REFUSAL: [&str; 2] = ["A subquery cannot read the outer query's columns ", ". Write it as a join"];

pub fn refuse<T>(place: &str) -> Result<T> {
    plan_err!("{}", REFUSAL.join(place))
}

/// Where the subquery reads outer columns, if `message` is one of these refusals.
pub fn refused_place(message: &str) -> Option<&str> {
    message.strip_prefix(REFUSAL[0])?.strip_suffix(REFUSAL[1])
}

fn check_subquery(holder: &LogicalPlan, rows: &Subquery, usage: Use) -> Result<()> {
    let seen = match usage {
        Use::Exists => Seen::WhetherAny,
        Use::In => Seen::Values,
        _ => Seen::Repeats,
    };
    let plan = &rows.subquery;
    let ignores_nulls = is_required_to_hold(holder, rows);
    let Some(lifted) = (Walk { holder, rows: plan, usage, ignores_nulls, has_lifted: false }).lift(plan, seen)? else {
        return Ok(());
    };
    if lifted.is_total && seen != Seen::Repeats {
        return refuse(BELOW_A_TOTAL);
    }
    if usage == Use::Value && !lifted.is_total && !lifted.is_fixed && plan.max_rows().is_none_or(|most| most > 1) {
        return refuse("other than by `=`, where it is a value and has groups");
    }
    let is_harmless = |lost: &LostRow| match usage {
        Use::In => lost.is_all_null() && ignores_nulls,
        Use::LeftLateral => lost.is_like_no_match(),
        _ => false,
    };
    if !lifted.lost_row.as_ref().is_none_or(is_harmless) {
        return refuse(BELOW_SETS);
    }
    lifted.check_names(plan)
}

/// Whether `holder` keeps only the rows for which the `IN` over this subquery is true, so that null is as good as false.
fn is_required_to_hold(holder: &LogicalPlan, rows: &Subquery) -> bool {
    let LogicalPlan::Filter(filter) = holder else { return false };
    let is_the_test =
        |own: &Expr| matches!(own, Expr::InSubquery(test) if !test.negated && std::ptr::eq(&test.subquery, rows));
    split_conjunction(&filter.predicate).into_iter().any(is_the_test)
}

const BELOW_A_TOTAL: &str = "below a total that is then joined, grouped or filtered, or has a constant beside it";
const BELOW_SETS: &str = "below `ROLLUP`, `CUBE` or `GROUPING SETS`";

struct Walk<'a> {
    /// The operator whose rows the subquery is run for.
    holder: &'a LogicalPlan,
    /// The whole subquery.
    rows: &'a LogicalPlan,
    usage: Use,
    /// Whether a null among the subquery's values is as good as no row.
    ignores_nulls: bool,
    /// Whether DataFusion, which goes the same way, has met a correlated condition yet.
    has_lifted: bool,
}

impl Walk<'_> {
    fn lift(&mut self, plan: &LogicalPlan, seen: Seen) -> Result<Option<Lifted>> {
        // A lateral subquery's outer columns are those of its own join.
        if matches!(plan, LogicalPlan::Subquery(_)) {
            return Ok(None);
        }
        let mut below: Option<Lifted> = None;
        for (side, input) in plan.inputs().into_iter().enumerate() {
            let Some(mut own) = self.lift(input, seen_below(plan, seen))? else { continue };
            self.check_past(plan, side, &own, seen)?;
            own.lost_row = match own.lost_row.map(|row| row.through(plan)) {
                Some(Fate::Passes(row)) => Some(row),
                Some(Fate::Unknown) => return refuse(BELOW_SETS),
                Some(Fate::FilteredOut) | None => None,
            };
            below = Some(own.and(below));
        }
        match plan {
            LogicalPlan::Filter(filter) if filter.predicate.contains_outer() => {
                self.check_reach(&filter.predicate)?;
                self.has_lifted = true;
                let fixes = |condition: &Expr| {
                    !condition.any_column_refs()
                        || equated(condition).is_some_and(|value| is_a_column(value, filter.input.schema()))
                };
                let columns = correlated(filter).flat_map(Expr::column_refs).cloned().collect();
                let is_fixed = correlated(filter).all(fixes);
                return Ok(Some(Lifted { columns, is_fixed, ..Lifted::default() }.and(below)));
            }
            // From the first correlated condition on, it drops any limit under EXISTS, and takes any total for its own.
            LogicalPlan::Limit(_) if below.is_none() && self.has_lifted && self.usage == Use::Exists => {
                return refuse("before a join to a `LIMIT`");
            }
            LogicalPlan::Aggregate(node)
                if below.is_none() && self.has_lifted && self.usage == Use::Lateral && node.group_expr.is_empty() =>
            {
                return refuse("before a join to a total");
            }
            _ => {}
        }
        let Some(mut lifted) = below else { return Ok(None) };
        match plan {
            LogicalPlan::Aggregate(node) => {
                lifted.is_total = node.group_expr.is_empty();
                lifted.lost_row = LostRow::of(node);
                lifted.never_null = node.group_expr.iter().flat_map(|key| lifted.in_only_some_sets(key)).collect();
                lifted.moves_set_bits =
                    !lifted.never_null.is_empty() || node.group_expr.iter().any(|key| lifted.is_new_to_sets(key));
            }
            LogicalPlan::SubqueryAlias(node) => {
                lifted.check_names(&node.input)?;
                lifted.columns.iter_mut().for_each(|column| column.relation = Some(node.alias.clone()));
            }
            _ => {}
        }
        Ok(Some(lifted))
    }

    fn check_reach(&self, condition: &Expr) -> Result<()> {
        let is_held = |column: &Column| self.holder.inputs().iter().any(|input| input.schema().has_column(column));
        let is_too_far = |expr: &Expr| Ok(matches!(expr, Expr::OuterReferenceColumn(_, column) if !is_held(column)));
        // Nested lateral joins become one tree of joins, where every column is at hand.
        if self.usage != Use::Lateral && condition.exists(is_too_far)? {
            return refuse("from inside another subquery");
        }
        Ok(())
    }

    /// Whether the conditions of the input at `side` mean the same above `plan`.
    fn check_past(&self, plan: &LogicalPlan, side: usize, lifted: &Lifted, seen: Seen) -> Result<()> {
        let keeps_total = match plan {
            LogicalPlan::Projection(node) => node.expr.iter().all(Expr::any_column_refs),
            LogicalPlan::Filter(node) => {
                self.usage == Use::LeftLateral && (!node.predicate.contains_outer() || is_null_for_no_input(self.rows))
            }
            other => matches!(other, LogicalPlan::SubqueryAlias(_)),
        };
        match plan {
            _ if lifted.is_total && !keeps_total => refuse(BELOW_A_TOTAL),
            _ if lifted.moves_set_bits && seen != Seen::WhetherAny && reads_set_bits(plan) => {
                refuse("below `grouping`")
            }
            // `IN` would ignore the nulls that a grouping set has lost, so such a column may be its value.
            LogicalPlan::Projection(node)
                if self.ignores_nulls
                    && std::ptr::eq(plan, self.rows)
                    && !reads_set_bits(plan)
                    && node.expr.iter().all(|own| own.clone().unalias().try_as_col().is_some()) =>
            {
                Ok(())
            }
            _ if seen != Seen::WhetherAny && reads_any(plan, &lifted.never_null) => refuse(BELOW_SETS),
            LogicalPlan::Filter(_) | LogicalPlan::Join(_) if reads_any(plan, &lifted.never_null) => refuse(BELOW_SETS),
            LogicalPlan::Aggregate(node) if !lifted.is_fixed && !may_split_groups(node, lifted, seen) => {
                refuse("below an aggregate or `DISTINCT`, other than by `=`")
            }
            LogicalPlan::Window(node)
                if seen != Seen::WhetherAny && !node.window_expr.iter().all(|own| lifted.partitions(own)) =>
            {
                refuse("below a window, unless it is partitioned by the columns that they are compared with")
            }
            LogicalPlan::Limit(node)
                if seen != Seen::WhetherAny || !matches!(node.get_skip_type()?, SkipType::Literal(0)) =>
            {
                refuse("below a `LIMIT` or `OFFSET`")
            }
            LogicalPlan::Join(node) if !is_preserved(node.join_type, side) => {
                refuse("on the optional side of an outer join, or the tested side of a semi or anti join")
            }
            _ => Ok(()),
        }
    }
}

fn seen_below(plan: &LogicalPlan, seen: Seen) -> Seen {
    match plan {
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => seen,
        LogicalPlan::Limit(_) | LogicalPlan::Window(_) if seen == Seen::WhetherAny => seen,
        LogicalPlan::Aggregate(node) if node.aggr_expr.is_empty() && seen == Seen::WhetherAny => seen,
        LogicalPlan::Aggregate(node) if node.aggr_expr.is_empty() => Seen::Values,
        LogicalPlan::Filter(_) | LogicalPlan::Join(_) if seen < Seen::Repeats => Seen::Values,
        _ => Seen::Repeats,
    }
}

/// The lifted columns become group keys, which splits a group unless they were keys already.
fn may_split_groups(node: &Aggregate, lifted: &Lifted, seen: Seen) -> bool {
    let is_key = |column: &Column| node.group_expr.iter().any(|key| is_in_every_group(column, key));
    node.aggr_expr.is_empty() && seen < Seen::Repeats || lifted.columns.iter().all(is_key)
}

fn is_in_every_group(column: &Column, key: &Expr) -> bool {
    match key {
        Expr::GroupingSet(GroupingSet::GroupingSets(sets)) => {
            sets.iter().all(|set| set.iter().any(|own| own.try_as_col() == Some(column)))
        }
        other => other.try_as_col() == Some(column),
    }
}

fn is_in_some_set(column: &Column, sets: &GroupingSet) -> bool {
    sets.distinct_expr().iter().any(|own| own.try_as_col() == Some(column))
}

fn reads_any(plan: &LogicalPlan, columns: &[Column]) -> bool {
    plan.expressions().iter().flat_map(Expr::column_refs).any(|column| columns.contains(column))
}

fn reads_set_bits(plan: &LogicalPlan) -> bool {
    plan.expressions().iter().flat_map(Expr::column_refs).any(|column| column.name == Aggregate::INTERNAL_GROUPING_ID)
}

/// Whether `plan` shows only aggregates that are null for no input. A left join cannot tell that row from none.
fn is_null_for_no_input(plan: &LogicalPlan) -> bool {
    let LogicalPlan::Projection(shown) = plan else { return false };
    let LogicalPlan::Filter(having) = &*shown.input else { return false };
    let LogicalPlan::Aggregate(total) = &*having.input else { return false };
    let is_null = |value: &Expr| {
        let at = value.clone().unalias().try_as_col().and_then(|column| total.schema.maybe_index_of_column(column));
        let call = at.and_then(|at| total.aggr_expr.get(at)).map(|call| call.clone().unalias_nested().data);
        matches!(call, Some(Expr::AggregateFunction(call)) if matches!(call.func.name(), "min" | "max" | "sum" | "avg"))
    };
    total.group_expr.is_empty() && shown.expr.iter().all(is_null)
}

/// Whether each row of the join comes from one row of that side.
fn is_preserved(kind: JoinType, side: usize) -> bool {
    match kind {
        JoinType::Inner => true,
        JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark => side == 0,
        JoinType::Right | JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => side == 1,
        JoinType::Full => false,
    }
}

impl Lifted {
    fn and(mut self, other: Option<Self>) -> Self {
        if let Some(other) = other {
            self.columns.extend(other.columns);
            self.is_fixed &= other.is_fixed;
            self.moves_set_bits |= other.moves_set_bits;
            self.never_null.extend(other.never_null);
            self.lost_row = self.lost_row.or(other.lost_row);
        }
        self
    }

    fn in_only_some_sets(&self, key: &Expr) -> Vec<Column> {
        let Expr::GroupingSet(sets) = key else { return Vec::new() };
        self.columns.iter().filter(|own| is_in_some_set(own, sets) && !is_in_every_group(own, key)).cloned().collect()
    }

    /// `ROLLUP` and `CUBE` start with their empty set, so new columns come before their own and move no bit.
    fn is_new_to_sets(&self, key: &Expr) -> bool {
        let Expr::GroupingSet(sets @ GroupingSet::GroupingSets(all)) = key else { return false };
        all.len() > 1 && self.columns.iter().any(|column| !is_in_some_set(column, sets))
    }

    /// Whether the conditions keep or drop whole partitions of `window`.
    fn partitions(&self, window: &Expr) -> bool {
        match window {
            Expr::Alias(alias) => self.partitions(&alias.expr),
            Expr::WindowFunction(call) => {
                self.columns.iter().all(|own| call.params.partition_by.iter().any(|key| key.try_as_col() == Some(own)))
            }
            _ => false,
        }
    }

    /// Above an alias, a column has only its bare name.
    fn check_names(&self, rows: &LogicalPlan) -> Result<()> {
        let shown = rows.schema().columns();
        let has_namesake =
            |own: &&Column| shown.iter().chain(&self.columns).any(|other| other.name == own.name && other != *own);
        match self.columns.iter().find(has_namesake) {
            Some(column) => refuse(&format!("beside two of its own that are both named `{}`", column.name)),
            None => Ok(()),
        }
    }
}
