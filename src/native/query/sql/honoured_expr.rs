//! The expressions, and the clauses of calls, that are known to be carried out.

use std::{ops::ControlFlow::Continue, sync::LazyLock};

use datafusion::{
    execution::{SessionState, SessionStateBuilder},
    sql::sqlparser::ast::*,
};

use super::honoured::{Verdict, absent, order, refuse, refuse_for, unset};

/// The aggregates that heed `DISTINCT`, or give the same with it and without.
const DISTINCT_AGGREGATES: [&str; 19] = [
    "approx_distinct",
    "array_agg",
    "avg",
    "bit_and",
    "bit_or",
    "bit_xor",
    "bool_and",
    "bool_or",
    "count",
    "max",
    "median",
    "min",
    "percentile_cont",
    "stddev",
    "stddev_pop",
    "string_agg",
    "sum",
    "var",
    "var_pop",
];
/// The functions that can either skip nulls or keep them.
const NULL_TREATING: [&str; 6] = ["array_agg", "first_value", "lag", "last_value", "lead", "nth_value"];

static FUNCTIONS: LazyLock<SessionState> = LazyLock::new(|| SessionStateBuilder::new().with_default_features().build());

/// Looks at one node. Its operands get their own turn.
pub fn check(expr: &Expr) -> Verdict {
    use Expr::*;
    match expr {
        Identifier(_)
        | CompoundIdentifier(_)
        | Nested(_)
        | Subquery(_)
        | Tuple(_)
        | Dictionary(_)
        | Map(_)
        | Array(_) => {}
        IsFalse(_) | IsNotFalse(_) | IsTrue(_) | IsNotTrue(_) | IsNull(_) | IsNotNull(_) | IsUnknown(_)
        | IsNotUnknown(_) => {}
        IsDistinctFrom(..) | IsNotDistinctFrom(..) | GroupingSets(_) | Cube(_) | Rollup(_) => {}
        InList { expr: _, list: _, negated: _ }
        | InSubquery { expr: _, subquery: _, negated: _ }
        | Between { expr: _, negated: _, low: _, high: _ }
        | Exists { subquery: _, negated: _ }
        | Like { negated: _, any: false, expr: _, pattern: _, escape_char: _ }
        | ILike { negated: _, any: false, expr: _, pattern: _, escape_char: _ }
        | SimilarTo { negated: _, expr: _, pattern: _, escape_char: None }
        | AnyOp { left: _, compare_op: _, right: _, is_some: _ }
        | AllOp { left: _, compare_op: _, right: _ }
        | UnaryOp { op: UnaryOperator::Not | UnaryOperator::Plus | UnaryOperator::Minus, expr: _ }
        | Cast { kind: _, expr: _, data_type: _, array: false, format: None }
        | Extract { field: _, syntax: _, expr: _ }
        | Ceil { expr: _, field: CeilFloorKind::DateTimeField(DateTimeField::NoDateTime) }
        | Floor { expr: _, field: CeilFloorKind::DateTimeField(DateTimeField::NoDateTime) }
        | Position { expr: _, r#in: _ }
        | Substring { expr: _, substring_from: _, substring_for: _, special: _, shorthand: _ }
        | Overlay { expr: _, overlay_what: _, overlay_from: _, overlay_for: _ }
        | Case { case_token: _, end_token: _, operand: _, conditions: _, else_result: _ }
        | Named { expr: _, name: _ }
        | TypedString(self::TypedString { data_type: _, value: _, uses_odbc_syntax: _ })
        | Interval(self::Interval {
            value: _,
            leading_field: _,
            leading_precision: None,
            last_field: None,
            fractional_seconds_precision: None,
        }) => {}
        Lambda(LambdaFunction { params, body: _, syntax: _ }) if params.iter().all(|one| one.data_type.is_none()) => {}
        AtTimeZone { timestamp: _, time_zone } if is_text(time_zone) => {}
        Trim { trim_where: _, trim_what: _, expr: _, trim_characters }
            if trim_characters.iter().flatten().count() <= 1 => {}
        Struct { values: _, fields } if fields.is_empty() => {}
        CompoundFieldAccess { root: _, access_chain: _ } => {}
        Value(value) if is_plain_value(&value.value) => {}
        BinaryOp { left: _, op, right: _ } if is_known_operator(op) => {}
        Function(call) => function(call)?,
        other => refuse(other)?,
    }
    Continue(())
}

fn is_text(expr: &Expr) -> bool {
    matches!(expr, Expr::Value(value) if matches!(value.value, Value::SingleQuotedString(_)))
}

fn is_plain_value(value: &Value) -> bool {
    use Value::*;
    matches!(
        value,
        Number(..)
            | SingleQuotedString(_)
            | DoubleQuotedString(_)
            | DollarQuotedString(_)
            | EscapedStringLiteral(_)
            | HexStringLiteral(_)
            | Boolean(_)
            | Null
    )
}

fn is_known_operator(operator: &BinaryOperator) -> bool {
    use BinaryOperator::*;
    matches!(operator, Plus | Minus | Multiply | Divide | Modulo | StringConcat | And | Or)
        || matches!(operator, Eq | NotEq | Lt | LtEq | Gt | GtEq | Spaceship | AtArrow | ArrowAt)
        || matches!(
            operator,
            BitwiseAnd | BitwiseOr | BitwiseXor | Xor | PGBitwiseXor | PGBitwiseShiftLeft | PGBitwiseShiftRight
        )
        || matches!(operator, PGRegexMatch | PGRegexIMatch | PGRegexNotMatch | PGRegexNotIMatch)
        || matches!(operator, PGLikeMatch | PGILikeMatch | PGNotLikeMatch | PGNotILikeMatch)
}

fn function(call: &Function) -> Verdict {
    let Function { name, uses_odbc_syntax: _, parameters, args, filter, null_treatment, over, within_group } = call;
    let (mut is_distinct, mut is_ordered, mut null_treatment) = (false, !within_group.is_empty(), *null_treatment);
    if *parameters != FunctionArguments::None {
        refuse(call)?;
    }
    order(within_group)?;
    match args {
        FunctionArguments::None => {}
        FunctionArguments::Subquery(_) => refuse(call)?,
        FunctionArguments::List(FunctionArgumentList { duplicate_treatment, args, clauses }) => {
            is_distinct = *duplicate_treatment == Some(DuplicateTreatment::Distinct);
            args.iter().try_for_each(argument)?;
            for clause in clauses {
                match clause {
                    FunctionArgumentClause::IgnoreOrRespectNulls(treatment) => null_treatment = Some(*treatment),
                    FunctionArgumentClause::OrderBy(keys) => {
                        is_ordered = true;
                        order(keys)?;
                    }
                    other => refuse(other)?,
                }
            }
        }
    }
    match over {
        None => {}
        // Those that are defined were written out.
        Some(WindowType::NamedWindow(name)) => {
            refuse_for(format_args!("OVER {name}"), "No WINDOW clause of this SELECT defines it.")?
        }
        Some(WindowType::WindowSpec(WindowSpec { window_name, partition_by: _, order_by, window_frame })) => {
            if let Some(base) = window_name {
                let instead =
                    "A WINDOW clause must define it, and a window may only add an ORDER BY or a frame that it lacks.";
                refuse_for(format_args!("OVER ({base} …)"), instead)?;
            }
            order(order_by)?;
            window_frame.iter().for_each(|WindowFrame { units: _, start_bound: _, end_bound: _ }| {});
        }
    }

    let written =
        name.0.last().and_then(ObjectNamePart::as_ident).map(|name| name.value.to_lowercase()).unwrap_or_default();
    let aggregate = FUNCTIONS.aggregate_functions().get(&written).map(|function| function.name());
    let window = FUNCTIONS.window_functions().get(&written).filter(|_| over.is_some()).map(|function| function.name());
    let is_scalar = FUNCTIONS.scalar_functions().contains_key(&written)
        || FUNCTIONS.higher_order_functions().contains_key(&written)
        || written.starts_with("unnest")
        || written == "make_map";
    let clause = |clause: &str, is_stray: bool| unset(&format!("{clause} on {name}"), is_stray);
    // A name that is unknown gets the planner's error, which suggests another.
    let Some(own) = window.or(aggregate).or(is_scalar.then_some("")) else { return Continue(()) };
    let aggregates = window.is_none() && aggregate.is_some();
    clause("OVER", over.is_some() && own.is_empty())?;
    clause("FILTER", filter.is_some() && !aggregates)?;
    clause("DISTINCT", is_distinct && !(aggregates && DISTINCT_AGGREGATES.contains(&own)))?;
    clause("ORDER BY", is_ordered && (!aggregates || over.is_some()))?;
    // Other aggregates skip nulls anyway.
    let skips_nulls = aggregates && null_treatment == Some(NullTreatment::IgnoreNulls);
    let is_heeded = NULL_TREATING.contains(&own) && (own != "nth_value" || over.is_some());
    absent("", null_treatment.filter(|_| !is_heeded && !skips_nulls).map(|treatment| format!("{treatment} on {name}")))
}

fn argument(argument: &FunctionArg) -> Verdict {
    let (FunctionArg::Named { name: _, arg, operator: _ }
    | FunctionArg::ExprNamed { name: _, arg, operator: _ }
    | FunctionArg::Unnamed(arg)) = argument;
    match arg {
        FunctionArgExpr::Expr(_) | FunctionArgExpr::Wildcard => Continue(()),
        other => refuse(other),
    }
}
