//! The functions that plans need beyond DataFusion's own.

mod bounded;
mod checked;
pub mod exact;
mod keys;
mod seeded;
mod skipping_nulls;
pub mod spark;
mod stoppable;
mod widened;

use std::sync::Arc;

use datafusion::{
    arrow::{datatypes::DataType, util::display::array_value_to_string},
    common::{
        Column, TableReference,
        tree_node::{Transformed, TransformedResult, TreeNode},
    },
    logical_expr::{AggregateUDF, Expr, ScalarUDF},
};

pub use self::{
    bounded::{Bounded, Growth, limit_values_to},
    checked::Checked,
    keys::{CANONICAL_FLOAT, EXACT_TEXT, FLOAT_RANK, RANKED_FLOAT, as_key, canonical, with_one_nan},
    seeded::Seeded,
    skipping_nulls::SkippingNulls,
    stoppable::{STOPPABLE, without_stop},
    widened::{WIDE_INTEGER, WIDENED},
};

/// For the processes of a cluster, which get a function by its name.
pub fn scalar_named(name: &str) -> Option<Arc<ScalarUDF>> {
    let single = [&CANONICAL_FLOAT, &EXACT_TEXT, &FLOAT_RANK, &RANKED_FLOAT, &STOPPABLE, &WIDENED]
        .map(|function| Arc::clone(function));
    single
        .into_iter()
        .chain(Checked::all().map(Arc::new))
        .chain(Bounded::named(name))
        .chain(spark::stock_named(name))
        .find(|function| function.name() == name)
}

pub fn aggregate_named(name: &str) -> Option<Arc<AggregateUDF>> {
    exact::replacing(exact::stock_name(name))
        .into_iter()
        .chain([exact::BRACKETED.clone()])
        .chain(Seeded::named(name))
        .find(|function| function.name() == name)
}

/// The expression that a call stands in for, if it is one that only guards against edge values.
pub fn unguarded(expr: &Expr) -> Option<Expr> {
    let Expr::ScalarFunction(call) = expr else { return None };
    if let Some(bounded) = call.func.inner().downcast_ref::<Bounded>() {
        return Some(bounded.inner.call(call.args.clone()));
    }
    if call.func == *CANONICAL_FLOAT { call.args.first().cloned() } else { Checked::unchecked(call) }
}

/// Parts a name from the number that makes it unique in its plan. Unicode keeps it for a program's own use.
pub const NUMBERED: char = '\u{fdd3}';

pub fn unnumbered(name: &str) -> &str {
    name.split(NUMBERED).next().unwrap_or(name)
}

/// An expression as its author would know it. It is only fit to be shown.
pub fn as_written(expr: &Expr) -> Expr {
    let plain = |expr: &Expr| match expr {
        Expr::ScalarFunction(call) => Some(spark::Kernel::of(&call.func)?.as_written(&call.args)),
        Expr::Column(Column { relation, name, .. }) if !unnumbered(name).is_empty() => {
            let table = relation.as_ref().map(|own| unnumbered(own.table())).filter(|own| !own.starts_with("__"));
            Some(Column::new(table.map(TableReference::bare), unnumbered(name)).into())
        }
        // DataFusion would show its type, as in `Utf8("S")`.
        Expr::Literal(value, _) => Some(
            Column::from_name(match value.data_type() {
                kind if value.is_null() || kind.is_numeric() || kind.is_nested() || kind == DataType::Boolean => value
                    .to_array()
                    .and_then(|own| Ok(array_value_to_string(&own, 0)?))
                    .ok()
                    .filter(|own| !own.is_empty())
                    .unwrap_or("NULL".into()),
                _ => format!("'{value}'"),
            })
            .into(),
        ),
        _ => None,
    };
    let step = |expr| Ok(unguarded(&expr).or_else(|| plain(&expr)).map_or(Transformed::no(expr), Transformed::yes));
    expr.clone().transform_up(step).data().unwrap_or_else(|_| expr.clone())
}
