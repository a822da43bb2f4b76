//! Finds what a query in the default dialect would mean otherwise in Spark.

use datafusion::{
    arrow::datatypes::DataType,
    common::{
        DFSchema, Result, ScalarValue,
        tree_node::{TreeNode, TreeNodeRecursion},
    },
    logical_expr::{BinaryExpr, Expr, ExprSchemable, JoinType, LogicalPlan, Operator, SortExpr, utils::merge_schema},
    sql::sqlparser::{keywords::Keyword, tokenizer::Token},
};
use itertools::Itertools;

use super::parse::Text;
use crate::native::{
    engine::table::Table,
    query::lineage::{self, Measurer},
};

pub const CURE: &str = "For Spark's SQL, set `dialect: \"spark\"`.";

/// By DataFusion's own names.
const FUNCTIONS: [(&[&str], &str); 12] = [
    (&["concat"], "`concat` gives null if a part is null"),
    (&["regexp_replace"], "`regexp_replace` replaces every match"),
    (&["regexp_like", "regexp_count"], "regular expressions are Java's"),
    (&["array_element"], "`a[0]` is an array's first item"),
    (&["to_char"], "`date_format` takes patterns such as yyyy-MM"),
    (&["to_date", "to_timestamp"], "`to_date` and `to_timestamp` take patterns such as yyyy-MM-dd"),
    (&["from_unixtime"], "`from_unixtime` gives text"),
    (&["date_trunc"], "`date_trunc` gives a timestamp in the session's zone"),
    (&["trunc"], "`trunc` is for dates"),
    (&["initcap"], "`initcap` starts a word only after a space"),
    (&["array_has"], "`array_contains` gives null where an array with a null lacks the value"),
    (&["array_sort"], "`array_sort` puts nulls last"),
];

/// Whether a column can hold a null.
struct Nulls;

impl Measurer for Nulls {
    type Measure = bool;

    fn source(&self, _: &DataType, stored: Option<(&Table, usize)>) -> bool {
        stored.is_none_or(|(table, column)| table.column_nulls.get(column) != Some(&0))
    }

    fn computed(&mut self, expr: &Expr, operands: &[bool]) -> Result<bool> {
        Ok(match expr {
            Expr::Literal(value, _) => value.is_null(),
            Expr::AggregateFunction(call) if call.func.name() == "count" => false,
            Expr::WindowFunction(call) => !call.params.args.is_empty(),
            Expr::ScalarFunction(call) if call.name() == "coalesce" => !operands.contains(&false),
            Expr::ScalarFunction(call) if call.name() == "nullif" => true,
            Expr::Case(_) | Expr::TryCast(_) | Expr::ScalarSubquery(_) => true,
            _ => operands.contains(&true),
        })
    }

    fn either(&self, first: bool, second: bool) -> bool {
        first || second
    }
}

fn may_be_null(key: &Expr, input: &LogicalPlan) -> Result<bool> {
    let makes_nulls = input.exists(|node| {
        Ok(match node {
            LogicalPlan::Join(join) => matches!(join.join_type, JoinType::Left | JoinType::Right | JoinType::Full),
            LogicalPlan::Aggregate(own) => own.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_))),
            _ => false,
        })
    })?;
    let nulls = lineage::measure(input, &mut Nulls)?;
    let holds_nulls = |column| input.schema().maybe_index_of_column(column).is_none_or(|index| nulls[index]);
    Ok(makes_nulls || key.column_refs().into_iter().any(holds_nulls))
}

fn of_expr(expr: &Expr, schema: &DFSchema) -> Option<&'static str> {
    let kind = |expr: &Expr| expr.get_type(schema).unwrap_or(DataType::Null);
    let is_fraction = |expr: &Expr| matches!(expr, Expr::Literal(ScalarValue::Float64(_), _));
    Some(match expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match (op, kind(left), kind(right)) {
            (Operator::Divide, own, other) if own.is_integer() && other.is_integer() => {
                "`/` of integers keeps the fraction"
            }
            (Operator::Divide, own, other) if own.is_decimal() || other.is_decimal() => {
                "`/` of decimals gives a decimal"
            }
            (Operator::Plus | Operator::Minus | Operator::Multiply | Operator::Modulo, own, other)
                if is_fraction(left) && !other.is_floating() || is_fraction(right) && !own.is_floating() =>
            {
                "a number such as 0.1 is an exact decimal"
            }
            (_, own, other)
                if op.supports_propagation()
                    && own.is_string() != other.is_string()
                    && (own.is_numeric() || other.is_numeric()) =>
            {
                "text is compared with a number as a number"
            }
            _ => return None,
        },
        Expr::Cast(cast) => match (kind(&cast.expr), kind(expr)) {
            (DataType::Timestamp(..), to) if to.is_numeric() => "a timestamp is cast to seconds",
            (DataType::Timestamp(..), to) if to.is_string() => "a timestamp as text has a space for its T",
            (from, to) if from.is_floating() && to.is_string() => "a large or small float as text has an exponent",
            (_, DataType::Decimal128(38, 10)) => "`decimal` alone has no fraction",
            _ => return None,
        },
        Expr::ScalarFunction(call) => match (call.name(), &call.args[..]) {
            ("log", [_]) => "`log` is the natural logarithm",
            ("btrim" | "ltrim" | "rtrim", [_, _]) => "`trim(a, b)` trims a from b",
            ("substr", [_, start, ..]) if !matches!(start, Expr::Literal(ScalarValue::Int64(Some(1..)), _)) => {
                "`substr` counts from the end below 0, and takes 0 as 1"
            }
            ("date_part", [field, _])
                if field.as_literal().is_some_and(|own| own.to_string().eq_ignore_ascii_case("dow")) =>
            {
                "Sunday is day 1"
            }
            (name, _) => FUNCTIONS.iter().find(|(names, _)| names.contains(&name))?.1,
        },
        Expr::AggregateFunction(call) => of_aggregate(call.func.name(), &call.params.args, kind)?,
        Expr::WindowFunction(call) => of_aggregate(call.fun.name(), &call.params.args, kind)?,
        _ => return None,
    })
}

fn of_aggregate(name: &str, args: &[Expr], kind: impl Fn(&Expr) -> DataType) -> Option<&'static str> {
    match (name, args) {
        ("array_agg", _) => Some("`array_agg` skips nulls"),
        ("first_value" | "last_value", [_, _]) => {
            Some("a second argument of `first_value` and `last_value` skips nulls")
        }
        ("avg" | "median", [value]) if kind(value).is_decimal() => {
            Some("`avg` and `median` of decimals are rounded, not cut off")
        }
        _ => None,
    }
}

fn of_token(token: &Token) -> Option<&'static str> {
    match token {
        Token::Word(word) if word.quote_style == Some('"') => Some("double quotes make text, not a name"),
        Token::SingleQuotedString(text) if text.contains("${") => Some("`${…}` is a variable"),
        Token::SingleQuotedString(text) if text.contains('\\') => Some("a backslash in text is an escape"),
        _ => None,
    }
}

/// For a plan that is not yet rewritten.
pub fn warning(text: &Text, plan: &LogicalPlan) -> Result<Option<String>> {
    let mut found = text.tokens().filter_map(of_token).collect_vec();
    let (mut sort_keys, mut sorts_nulls) = (0, false);
    plan.apply_with_subqueries(|node| {
        let (schema, mut keys) = (merge_schema(&node.inputs()), Vec::<SortExpr>::new());
        node.apply_expressions(|expr| {
            expr.apply(|own| {
                found.extend(of_expr(own, &schema));
                if let Expr::WindowFunction(call) = own {
                    keys.extend(call.params.order_by.iter().cloned());
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })?;
        match node {
            LogicalPlan::Sort(sort) => keys.extend(sort.expr.iter().cloned()),
            LogicalPlan::Join(join) => found
                .extend(join.on.iter().filter_map(|(left, right)| of_expr(&left.clone().eq(right.clone()), &schema))),
            _ => {}
        }
        sort_keys += keys.iter().unique().count();
        for key in keys.iter().filter(|key| key.nulls_first != key.asc) {
            sorts_nulls = sorts_nulls || may_be_null(&key.expr, node.inputs()[0])?;
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    let is_told = |(first, second): &(Keyword, Keyword)| {
        *first == Keyword::NULLS && matches!(second, Keyword::FIRST | Keyword::LAST)
    };
    let told = text.words().map(|word| word.keyword).tuple_windows().filter(is_told).count();
    found.extend((sorts_nulls && told < sort_keys).then_some("nulls sort before all values"));
    Ok((!found.is_empty()).then(|| {
        format!("This query means something else in Spark, where {}. {CURE}", found.iter().unique().format("; "))
    }))
}
